//! Authenticated encryption of the values and metadata that clients store, and of the keys to them.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use zeroize::Zeroizing;

use crate::{Hash, Invalid, PublicKey, SecretKey, keys::derive};

const SALT_BYTES: usize = 24;
const TAG_BYTES: usize = 16;

/// A symmetric key for AES-256-GCM. Each message has a key of its own, derived from a random salt,
/// so there is no limit on how many messages one key may protect.
#[derive(Clone)]
pub struct EncryptionKey(Zeroizing<[u8; 32]>);

impl EncryptionKey {
    /// How much longer a ciphertext is than its plain text.
    pub const OVERHEAD: usize = SALT_BYTES + TAG_BYTES;

    /// Derives the key of one of an account's buckets from the account's secret key.
    pub fn for_bucket(account: &SecretKey, bucket: &str) -> Self {
        Self(account.derive("dbqs bucket key", bucket.as_bytes()))
    }

    /// This key, encrypted so that only `sender` and `receiver` can open it.
    pub fn wrap(
        &self,
        context: &Hash,
        sender: &SecretKey,
        receiver: &PublicKey,
        salt: [u8; SALT_BYTES],
    ) -> Result<Vec<u8>, Invalid> {
        Self(sender.agree(receiver)?).encrypt(context, &*self.0, salt)
    }

    /// Opens a key that [`EncryptionKey::wrap`] encrypted, in the same `context`.
    pub fn unwrap(
        context: &Hash,
        sender: &PublicKey,
        receiver: &SecretKey,
        wrapped: Vec<u8>,
    ) -> Result<Self, Invalid> {
        let plain = Zeroizing::new(Self(receiver.agree(sender)?).decrypt(context, wrapped)?);
        Ok(Self(Zeroizing::new(plain.as_slice().try_into().or(Err(Invalid))?)))
    }

    fn cipher(&self, salt: &[u8]) -> Result<(LessSafeKey, Nonce), Invalid> {
        let key = derive("dbqs message key", &self.0, salt);
        let key = UnboundKey::new(&AES_256_GCM, &*key).map_err(|_| Invalid)?;
        Ok((LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12])))
    }

    /// Encrypts `plain`, and returns the ciphertext, the tag and the salt. It decrypts only in the
    /// same `context`. The salt must be random, and never used again.
    pub fn encrypt(
        &self,
        context: &Hash,
        plain: &[u8],
        salt: [u8; SALT_BYTES],
    ) -> Result<Vec<u8>, Invalid> {
        let (cipher, nonce) = self.cipher(&salt)?;
        let mut sealed = Vec::with_capacity(plain.len() + Self::OVERHEAD);
        sealed.extend_from_slice(plain);
        cipher
            .seal_in_place_append_tag(nonce, Aad::from(context.0), &mut sealed)
            .map_err(|_| Invalid)?;
        sealed.extend_from_slice(&salt);
        Ok(sealed)
    }

    /// Decrypts what [`EncryptionKey::encrypt`] returned. Fails if it was altered, or if the key or
    /// the context differs.
    pub fn decrypt(&self, context: &Hash, mut sealed: Vec<u8>) -> Result<Vec<u8>, Invalid> {
        let (body, salt) = sealed.split_last_chunk_mut::<SALT_BYTES>().ok_or(Invalid)?;
        let (cipher, nonce) = self.cipher(salt)?;
        let plain = cipher.open_in_place(nonce, Aad::from(context.0), body).map_err(|_| Invalid)?;
        let length = plain.len();
        sealed.truncate(length);
        Ok(sealed)
    }
}
