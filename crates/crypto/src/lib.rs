//! Hashes, signatures, encryption and the one encoding that they cover.
//!
//! Internal to dbqs. Start with [`Signed`]: checking one yields a [`Verified`]. Nothing here reads
//! a clock or draws randomness of its own; callers bring an [`Rng`].

pub mod codec;
mod encryption;
pub mod forward;
mod gcm;
mod hash;
mod keys;
mod locked;
mod memo;
pub mod merkle;
mod order;
pub mod resharing;
pub mod shared_bytes;
mod signed;
pub mod threshold;

pub use encryption::{EncryptionKey, EncryptionRoot};
pub use gcm::is_aws_lc_faster;
pub use hash::{Hash, Hasher};
pub use keys::{BadHex, PublicKey, SecretKey, Signature};
pub use locked::LockedKey;
pub use signed::{Purpose, Signed, Verified};

/// The generator behind every random choice, so that one seed replays a whole run.
pub type Rng = rand_chacha::ChaCha20Rng;

/// A generator seeded by the operating system. For the I/O shells only.
pub fn system_rng() -> Rng {
    rand::SeedableRng::from_entropy()
}

/// Bytes straight from the operating system, for a salt or a nonce. For the I/O shells only.
///
/// A generator in memory would not do: after a fork, both halves would draw the same bytes from it.
pub fn system_bytes<const N: usize>() -> std::io::Result<[u8; N]> {
    let mut bytes = [0; N];
    rand::RngCore::try_fill_bytes(&mut rand::rngs::OsRng, &mut bytes)?;
    Ok(bytes)
}

/// A signature, key share, proof or ciphertext did not verify.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a signature or proof does not verify")]
pub struct Invalid;
