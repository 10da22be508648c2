//! Authenticated encryption of the values and metadata that clients store, and of the keys to them.

use std::{ops::Range, str::FromStr};

use bytes::{Bytes, BytesMut};
use zeroize::Zeroizing;

use crate::{
    BadHex, Hash, Invalid, PublicKey, SecretKey, gcm,
    keys::{derive, parse_hex},
};

const SALT_BYTES: usize = 24;
const TAG_BYTES: usize = 16;
/// The plain text in each block of [`EncryptionKey::encrypt_blocks`]. It is part of the stored format.
const BLOCK_BYTES: usize = 32 << 10;
const SEALED_BLOCK_BYTES: usize = BLOCK_BYTES + EncryptionKey::OVERHEAD;

/// A symmetric key for AES-256-GCM. Each message has a key of its own, derived from a random salt,
/// so there is no limit on how many messages one key may protect.
#[derive(Clone)]
pub struct EncryptionKey(Zeroizing<[u8; 32]>);

/// The secret from which the keys of all an account's buckets follow. Nothing can be signed with it.
#[derive(Clone)]
pub struct EncryptionRoot(Zeroizing<[u8; 32]>);

impl EncryptionRoot {
    /// The root of the account with this first key. It is a step on the way that level 1 takes from that key
    /// to a bucket's, so the buckets' keys are the same at every level.
    pub fn of(first_key: &SecretKey) -> Self {
        Self(Zeroizing::new(blake3::derive_key("dbqs bucket key", first_key.seed())))
    }

    /// The key of one bucket.
    pub fn bucket(&self, bucket: &str) -> EncryptionKey {
        EncryptionKey(Zeroizing::new(blake3::keyed_hash(&self.0, bucket.as_bytes()).into()))
    }

    /// What `FromStr` reads back.
    pub fn to_hex(&self) -> Zeroizing<String> {
        Zeroizing::new(hex::encode(*self.0))
    }
}

impl FromStr for EncryptionRoot {
    type Err = BadHex;

    fn from_str(text: &str) -> Result<Self, BadHex> {
        Ok(Self(Zeroizing::new(parse_hex(text)?)))
    }
}

impl FromStr for EncryptionKey {
    type Err = BadHex;

    fn from_str(text: &str) -> Result<Self, BadHex> {
        Ok(Self(Zeroizing::new(parse_hex(text)?)))
    }
}

impl EncryptionKey {
    /// How much longer a ciphertext is than its plain text.
    pub const OVERHEAD: usize = SALT_BYTES + TAG_BYTES;

    /// A key for another use, which reveals nothing of this one.
    pub fn derived(&self, domain: &str) -> Self {
        Self(derive(domain, &self.0, &[]))
    }

    /// The key that only the holders of `own` and of `other` can compute.
    pub fn between(own: &SecretKey, other: &PublicKey) -> Result<Self, Invalid> {
        own.agree(other).map(Self)
    }

    /// The key that a passphrase stands for. It takes 64 MiB and a moment, by Argon2id, to make guessing dear.
    pub(crate) fn from_passphrase(passphrase: &str, salt: &[u8]) -> Result<Self, Invalid> {
        use argon2::{Algorithm, Argon2, Params, Version};
        let (cost, mut key) = (Params::new(64 << 10, 3, 1, None), Zeroizing::new([0; 32]));
        let hasher = Argon2::new(Algorithm::Argon2id, Version::V0x13, cost.or(Err(Invalid))?);
        hasher.hash_password_into(passphrase.as_bytes(), salt, &mut *key).or(Err(Invalid))?;
        Ok(Self(key))
    }

    /// What `FromStr` reads back.
    pub fn to_hex(&self) -> Zeroizing<String> {
        Zeroizing::new(hex::encode(*self.0))
    }

    /// This key, encrypted so that only `sender` and `receiver` can open it.
    pub fn wrap(
        &self,
        context: &Hash,
        sender: &SecretKey,
        receiver: &PublicKey,
        salt: [u8; SALT_BYTES],
    ) -> Result<Vec<u8>, Invalid> {
        Self::between(sender, receiver)?.encrypt(context, &*self.0, salt)
    }

    /// Opens a key that [`EncryptionKey::wrap`] encrypted, in the same `context`.
    pub fn unwrap(
        context: &Hash,
        sender: &PublicKey,
        receiver: &SecretKey,
        wrapped: Vec<u8>,
    ) -> Result<Self, Invalid> {
        let plain = Zeroizing::new(Self::between(receiver, sender)?.decrypt(context, wrapped)?);
        Ok(Self(Zeroizing::new(plain.as_slice().try_into().or(Err(Invalid))?)))
    }

    fn message_key(&self, salt: &[u8]) -> Zeroizing<[u8; 32]> {
        derive("dbqs message key", &self.0, salt)
    }

    /// Encrypts `plain`, and returns the ciphertext, the tag and the salt. It decrypts only in the
    /// same `context`. The salt must be random, and never used again.
    pub fn encrypt(
        &self,
        context: &Hash,
        plain: &[u8],
        salt: [u8; SALT_BYTES],
    ) -> Result<Vec<u8>, Invalid> {
        let mut sealed = Vec::with_capacity(plain.len() + Self::OVERHEAD);
        self.append_sealed(context, plain, salt, &mut sealed).map(|()| sealed)
    }

    fn append_sealed(
        &self,
        context: &Hash,
        plain: &[u8],
        salt: [u8; SALT_BYTES],
        sealed: &mut Vec<u8>,
    ) -> Result<(), Invalid> {
        let start = sealed.len();
        sealed.extend_from_slice(plain);
        let body = sealed.get_mut(start..).ok_or(Invalid)?;
        let tag = gcm::seal(&self.message_key(&salt), &context.0, body)?;
        sealed.extend_from_slice(&tag);
        sealed.extend_from_slice(&salt);
        Ok(())
    }

    /// Decrypts what [`EncryptionKey::encrypt`] returned. Fails if it was altered, or if the key or
    /// the context differs.
    pub fn decrypt(&self, context: &Hash, mut sealed: Vec<u8>) -> Result<Vec<u8>, Invalid> {
        let length = self.open_within(context, &mut sealed, 0)?;
        sealed.truncate(length);
        Ok(sealed)
    }

    /// Decrypts what `buffer` has from `start` on, to its very beginning. Returns the plain text's length.
    fn open_within(
        &self,
        context: &Hash,
        buffer: &mut [u8],
        start: usize,
    ) -> Result<usize, Invalid> {
        let (body, salt) = buffer.split_last_chunk_mut::<SALT_BYTES>().ok_or(Invalid)?;
        gcm::open(&self.message_key(salt), &context.0, body, start)
    }

    /// Like [`EncryptionKey::encrypt`], in blocks that decrypt each by itself. Nothing here protects
    /// their order or their number, so the caller must have a hash of the result.
    pub fn encrypt_blocks(
        &self,
        context: &Hash,
        plain: &[u8],
        salt: [u8; SALT_BYTES],
    ) -> Result<Vec<u8>, Invalid> {
        // With room for what the caller appends.
        let mut sealed = Vec::with_capacity(Self::blocks_length(plain.len()) + 512);
        for (number, block) in (0u32..).zip(plain.chunks(BLOCK_BYTES)) {
            let mut salt = salt;
            salt.iter_mut().zip(number.to_le_bytes()).for_each(|(byte, mask)| *byte ^= mask);
            self.append_sealed(context, block, salt, &mut sealed)?;
        }
        Ok(sealed)
    }

    /// Decrypts consecutive blocks of [`EncryptionKey::encrypt_blocks`], which may be split into `parts`
    /// anywhere. A part that nobody else holds is decrypted where it lies.
    pub fn decrypt_blocks(&self, context: &Hash, parts: Vec<Bytes>) -> Result<Vec<Bytes>, Invalid> {
        // `seam` gathers a block that lies in several parts.
        let (mut runs, mut seam) = (Vec::new(), BytesMut::new());
        let last = parts.len().saturating_sub(1);
        for (index, mut part) in parts.into_iter().map(BytesMut::from).enumerate() {
            let lacking = seam.len().next_multiple_of(SEALED_BLOCK_BYTES) - seam.len();
            seam.extend_from_slice(&part.split_to(lacking.min(part.len())));
            if !part.is_empty() {
                let rest = if index == last { 0 } else { part.len() % SEALED_BLOCK_BYTES };
                let next = BytesMut::from(&*part.split_off(part.len() - rest));
                runs.extend([std::mem::replace(&mut seam, next), part]);
            }
        }
        let runs = runs.into_iter().chain([seam]).filter(|it| !it.is_empty());
        runs.map(|run| self.decrypt_run(context, run)).collect()
    }

    /// Decrypts blocks that lie in one buffer, and closes the gaps that their tags and salts leave.
    fn decrypt_run(&self, context: &Hash, mut sealed: BytesMut) -> Result<Bytes, Invalid> {
        let (total, mut plain) = (sealed.len(), 0);
        for start in (0..total).step_by(SEALED_BLOCK_BYTES) {
            let buffer = sealed.get_mut(plain..total.min(start + SEALED_BLOCK_BYTES));
            plain += self.open_within(context, buffer.ok_or(Invalid)?, start - plain)?;
        }
        sealed.truncate(plain);
        Ok(sealed.freeze())
    }

    /// The length of the blocks for so many bytes of plain text.
    pub fn blocks_length(plain_bytes: usize) -> usize {
        plain_bytes + plain_bytes.div_ceil(BLOCK_BYTES) * Self::OVERHEAD
    }

    /// Where the blocks lie that hold `wanted`, of a plain text of `plain_bytes`; and which part of
    /// the plain text they hold.
    pub fn blocks_around(wanted: &Range<usize>, plain_bytes: usize) -> [Range<usize>; 2] {
        let start = wanted.start / BLOCK_BYTES * BLOCK_BYTES;
        let end = wanted.end.next_multiple_of(BLOCK_BYTES).min(plain_bytes);
        [Self::blocks_length(start)..Self::blocks_length(end), start..end]
    }
}
