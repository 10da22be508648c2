//! ed25519 keys and signatures.
//!
//! Invariants:
//! - Signatures are checked only by the strict rules, so all replicas agree on which are valid.
//! - A secret key has no `Debug` and no `Display`.

use std::{fmt, str::FromStr};

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use rand::Rng as _;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Hash, Invalid, Rng, memo::Memo};

static VERIFIED: Memo<Result<(), Invalid>, 8192> = Memo::new();

/// An ed25519 public key: the identity of a server, an account or the authority.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PublicKey(#[serde(with = "serde_bytes")] pub [u8; 32]);

crate::order_by_bytes!(PublicKey);

/// An ed25519 signature.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature(#[serde(with = "serde_bytes")] pub [u8; 64]);

/// An ed25519 secret key.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

/// The text of a key or a hash is not 64 hexadecimal digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("expected 64 hexadecimal digits")]
pub struct BadHex;

impl PublicKey {
    /// Whether some secret key has this public key. Anyone can sign for a weak key, and nobody for
    /// most mistyped ones.
    pub fn is_sound(&self) -> bool {
        VerifyingKey::from_bytes(&self.0)
            .is_ok_and(|key| !key.is_weak() && key.to_edwards().is_torsion_free())
    }

    /// Checks this key's signature over a digest. Recent results are cached.
    pub fn verify(&self, digest: &Hash, signature: &Signature) -> Result<(), Invalid> {
        VERIFIED.get(&(self, digest, signature), || {
            // Only the strict check: the lenient ones accept signatures that this one rejects,
            // and replicas that disagree on a signature disagree on the data.
            let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
            VerifyingKey::from_bytes(&self.0)
                .and_then(|key| key.verify_strict(&digest.0, &signature))
                .or(Err(Invalid))
        })
    }
}

impl SecretKey {
    /// Makes a new key from the generator's randomness.
    pub fn generate(rng: &mut Rng) -> Self {
        Self::from_seed(&Zeroizing::new(rng.r#gen()))
    }

    /// The key that these 32 secret bytes stand for.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(seed))
    }

    /// The 32 secret bytes from which the whole key follows.
    pub fn seed(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }

    /// The seed in hexadecimal, which `FromStr` reads back. It is wiped when dropped.
    pub fn to_hex(&self) -> Zeroizing<String> {
        Zeroizing::new(hex::encode(self.seed()))
    }

    /// The public key that checks this key's signatures.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    /// Signs a digest. Prefer [`Signed`](crate::Signed), which binds the purpose and the scope too.
    pub fn sign(&self, digest: &Hash) -> Signature {
        let signature = Signature(self.0.sign(&digest.0).to_bytes());
        // Our own votes come back to us in proofs, and need no check then.
        VERIFIED.get(&(self.public(), digest, signature), || Ok(())).ok();
        signature
    }

    /// A secret that only the holders of this key and of `other` can compute, by X25519.
    pub(crate) fn agree(&self, other: &PublicKey) -> Result<Zeroizing<[u8; 32]>, Invalid> {
        let other =
            VerifyingKey::from_bytes(&other.0).ok().filter(|key| !key.is_weak()).ok_or(Invalid)?;
        Ok(Zeroizing::new(other.to_montgomery().mul_clamped(self.0.to_scalar_bytes()).to_bytes()))
    }

    /// Derives a secret for another use, which reveals nothing of this key.
    pub fn derive(&self, domain: &str, label: &[u8]) -> Zeroizing<[u8; 32]> {
        derive(domain, self.seed(), label)
    }
}

/// Derives a secret from another. Each domain and label gives an independent one.
pub(crate) fn derive(domain: &str, secret: &[u8; 32], label: &[u8]) -> Zeroizing<[u8; 32]> {
    let key = Zeroizing::new(blake3::derive_key(domain, secret));
    Zeroizing::new(blake3::keyed_hash(&key, label).into())
}

/// Reads 32 bytes from hexadecimal, ignoring white space around it.
pub(crate) fn parse_hex(text: &str) -> Result<[u8; 32], BadHex> {
    let mut bytes = [0; 32];
    hex::decode_to_slice(text.trim(), &mut bytes).map_err(|_| BadHex)?;
    Ok(bytes)
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&Hash(self.0), f)
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&Hash(self.0), f)
    }
}

impl FromStr for PublicKey {
    type Err = BadHex;

    fn from_str(text: &str) -> Result<Self, BadHex> {
        parse_hex(text).map(Self)
    }
}

impl FromStr for SecretKey {
    type Err = BadHex;

    fn from_str(text: &str) -> Result<Self, BadHex> {
        Ok(Self::from_seed(&Zeroizing::new(parse_hex(text)?)))
    }
}
