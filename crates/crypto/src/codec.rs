//! The byte layout of everything that is sent, stored, hashed or signed.
//!
//! postcard decodes several spellings of one value but encodes only one. So hashes and signatures
//! always cover a value's own encoding, never the bytes that it arrived in.

use serde::{Serialize, de::DeserializeOwned};

/// The bytes are not exactly one value of the expected type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("malformed data")]
pub struct Malformed;

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    encode_after(Vec::new(), value)
}

/// Appends the encoding of `value` to `prefix`.
#[expect(clippy::expect_used, reason = "fails only for sequences of unknown length; we have none")]
pub fn encode_after<T: Serialize + ?Sized>(prefix: Vec<u8>, value: &T) -> Vec<u8> {
    postcard::to_extend(value, prefix).expect("every dbqs type encodes")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        _ => Err(Malformed),
    }
}

/// Decodes only the leading fields of a longer value.
pub fn decode_prefix<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    postcard::from_bytes(bytes).map_err(|_| Malformed)
}

pub fn encoded_size<T: Serialize + ?Sized>(value: &T) -> usize {
    postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default()).unwrap_or(0)
}
