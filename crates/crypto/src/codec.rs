//! The byte layout of everything that is sent, stored, hashed or signed.
//!
//! postcard decodes several spellings of one value but encodes only one. So hashes and signatures
//! always cover a value's own encoding, never the bytes that it arrived in.

use serde::{Serialize, de::DeserializeOwned};

use postcard::de_flavors::{Flavor, Slice};

/// The most numbers, tags and lengths that [`decode_bounded`] reads from one input.
pub const MAX_VALUES: usize = 1 << 19;

/// The bytes are not exactly one value of the expected type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("malformed data")]
pub struct Malformed;

/// Encodes a value. Equal values always give the same bytes.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    encode_after(Vec::new(), value)
}

/// Appends the encoding of `value` to `prefix`.
#[expect(clippy::expect_used, reason = "fails only for sequences of unknown length; we have none")]
pub fn encode_after<T: Serialize + ?Sized>(prefix: Vec<u8>, value: &T) -> Vec<u8> {
    postcard::serialize_with_flavor(value, Append(prefix)).expect("every dbqs type encodes")
}

/// An output buffer that appends whole slices. postcard's own appends through an iterator, a byte
/// at a time unless it is fully optimised.
struct Append(Vec<u8>);

impl postcard::ser_flavors::Flavor for Append {
    type Output = Vec<u8>;

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<Vec<u8>> {
        Ok(self.0)
    }
}

/// Decodes exactly one value, and rejects trailing bytes. Use [`decode_bounded`] for a peer's
/// frame.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        _ => Err(Malformed),
    }
}

/// Like [`decode`], for what a peer sent: it also bounds the number of values. The length of a
/// frame is no such bound, since one byte can stand for an element that takes dozens in memory.
pub fn decode_bounded<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    let mut source =
        postcard::Deserializer::from_flavor(Counted { rest: Slice::new(bytes), values: 0 });
    match (T::deserialize(&mut source), source.finalize()) {
        (Ok(value), Ok([])) => Ok(value),
        _ => Err(Malformed),
    }
}

struct Counted<'a> {
    rest: Slice<'a>,
    values: usize,
}

impl<'a> Flavor<'a> for Counted<'a> {
    type Remainder = &'a [u8];
    type Source = &'a [u8];

    /// Every number, tag and length ends with a byte whose highest bit is clear.
    #[inline]
    fn pop(&mut self) -> postcard::Result<u8> {
        let byte = self.rest.pop()?;
        self.values += usize::from(byte < 0x80);
        if self.values > MAX_VALUES {
            Err(postcard::Error::DeserializeBadEncoding)
        } else {
            Ok(byte)
        }
    }

    fn size_hint(&self) -> Option<usize> {
        self.rest.size_hint()
    }

    #[inline]
    fn try_take_n(&mut self, count: usize) -> postcard::Result<&'a [u8]> {
        self.rest.try_take_n(count)
    }

    fn finalize(self) -> postcard::Result<&'a [u8]> {
        self.rest.finalize()
    }
}

/// Decodes only the leading fields of a longer value.
pub fn decode_prefix<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    postcard::from_bytes(bytes).map_err(|_| Malformed)
}

/// The length of the value's encoding, computed without allocating it.
pub fn encoded_size<T: Serialize + ?Sized>(value: &T) -> usize {
    postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default()).unwrap_or(0)
}
