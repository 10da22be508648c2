//! A secret key under a passphrase.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{EncryptionKey, Hash, Invalid, PublicKey, SecretKey};

/// A secret key, encrypted. Its public key can be read without the passphrase.
#[derive(Serialize, Deserialize)]
pub struct LockedKey {
    pub public: PublicKey,
    salt: [u8; 24],
    sealed: Vec<u8>,
}

impl LockedKey {
    /// The salt must be random.
    pub fn lock(key: &SecretKey, passphrase: &str, salt: [u8; 24]) -> Result<Self, Invalid> {
        let (public, lock) = (key.public(), EncryptionKey::from_passphrase(passphrase, &salt)?);
        Ok(Self { public, salt, sealed: lock.encrypt(&Hash(public.0), key.seed(), salt)? })
    }

    /// Fails if the passphrase is wrong, or anything has been altered.
    pub fn unlock(&self, passphrase: &str) -> Result<SecretKey, Invalid> {
        let lock = EncryptionKey::from_passphrase(passphrase, &self.salt)?;
        let seed = Zeroizing::new(lock.decrypt(&Hash(self.public.0), self.sealed.clone())?);
        Ok(SecretKey::from_seed(seed.as_slice().try_into().or(Err(Invalid))?))
    }
}
