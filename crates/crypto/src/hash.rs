//! BLAKE3 hashes, kept apart by domain so that a hash of one kind cannot pass for another.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{BadHex, codec, keys::parse_hex};

/// A BLAKE3 hash.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Hash(#[serde(with = "serde_bytes")] pub [u8; 32]);

crate::order_by_bytes!(Hash);

impl Hash {
    /// The plain BLAKE3 hash, as `b3sum` prints it. It never equals a hash made by [`Hash::of`].
    pub fn of_bytes(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    /// The hash of a value within a domain, which keeps values of different meaning apart.
    pub fn of<T: Serialize + ?Sized>(domain: &str, value: &T) -> Self {
        let encoded = codec::encode_after(Vec::with_capacity(256), value);
        Self(blake3::keyed_hash(&domain_key(domain), &encoded).into())
    }

    /// The first eight bytes as a number, which orders hashes as the whole does.
    pub fn prefix(&self) -> u64 {
        let [a, b, c, d, e, f, g, h, ..] = self.0;
        u64::from_be_bytes([a, b, c, d, e, f, g, h])
    }
}

/// A short domain is its own key, padded with zeros, which saves hashing it on every call.
fn domain_key(domain: &str) -> [u8; 32] {
    let mut key = [0; 32];
    match key.get_mut(..domain.len()) {
        Some(front) => front.copy_from_slice(domain.as_bytes()),
        None => key = blake3::hash(domain.as_bytes()).into(),
    }
    key
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.prefix() >> 32)
    }
}

impl FromStr for Hash {
    type Err = BadHex;

    fn from_str(text: &str) -> Result<Self, BadHex> {
        parse_hex(text).map(Self)
    }
}

/// Hashes a stream of bytes within a domain.
#[derive(Clone)]
pub struct Hasher(blake3::Hasher);

impl Hasher {
    /// Starts a hash in this domain.
    pub fn new(domain: &str) -> Self {
        Self(blake3::Hasher::new_keyed(&domain_key(domain)))
    }

    /// Adds bytes to the stream.
    pub fn update(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.update(bytes);
        self
    }

    /// The hash of the bytes so far.
    pub fn finish(&self) -> Hash {
        Hash(self.0.finalize().into())
    }
}
