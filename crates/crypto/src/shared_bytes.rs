//! Lets a long value stay where it is, in a frame that arrives or leaves, where the codec would copy it.
//!
//! serde hands over only a field's bytes, so their owner is passed beside them, for the length of one call.

use std::{cell::RefCell, fmt};

use bytes::{Bytes, BytesMut};
use postcard::ser_flavors::Flavor;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Visitor};

use crate::codec::Malformed;

/// A shorter value is cheaper to copy.
const LEAST_LENT_BYTES: usize = 32 << 10;

thread_local! {
    static FRAME: RefCell<Bytes> = const { RefCell::new(Bytes::new()) };
    static LENT: RefCell<Bytes> = const { RefCell::new(Bytes::new()) };
}

/// Runs `decode` on the frame. A field that is marked for it then shares the frame's memory, if it is most
/// of that. A shorter one is copied, or it would keep much alive that nothing counts.
pub fn within<T>(frame: &Bytes, decode: impl FnOnce(&[u8]) -> T) -> T {
    FRAME.set(frame.clone());
    let decoded = decode(frame);
    FRAME.take();
    decoded
}

struct Shared(Bytes);

struct SharedVisitor;

impl Visitor<'_> for SharedVisitor {
    type Value = Shared;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("bytes")
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Shared, E> {
        Ok(Shared(FRAME.with_borrow(|frame| {
            let (outer, inner) = (frame.as_ptr_range(), bytes.as_ptr_range());
            let is_inside = outer.start <= inner.start && inner.end <= outer.end;
            match is_inside && bytes.len() > frame.len() / 8 * 7 {
                true => frame.slice_ref(bytes),
                false => Bytes::copy_from_slice(bytes),
            }
        })))
    }
}

impl<'de> Deserialize<'de> for Shared {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(SharedVisitor)
    }
}

/// Encodes `value` after `prefix`, in pieces. A long field that is marked for it is a piece of its own,
/// which shares the field's memory. The other pieces take no more memory than their length.
pub fn encode_in_pieces(prefix: &[u8], value: &impl Serialize) -> Result<Vec<Bytes>, Malformed> {
    let copied = postcard::serialize_with_flavor(value, Copied(prefix.len())).or(Err(Malformed))?;
    let mut open = BytesMut::with_capacity(copied);
    open.extend_from_slice(prefix);
    postcard::serialize_with_flavor(value, Pieces { ended: Vec::new(), open }).or(Err(Malformed))
}

fn is_lent(bytes: &[u8]) -> bool {
    bytes.len() >= LEAST_LENT_BYTES && LENT.with_borrow(|it| std::ptr::eq(&**it, bytes))
}

/// Counts the bytes that are not lent.
struct Copied(usize);

impl Flavor for Copied {
    type Output = usize;

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.try_extend(&[byte])
    }

    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.0 += if is_lent(bytes) { 0 } else { bytes.len() };
        Ok(())
    }

    fn finalize(self) -> postcard::Result<usize> {
        Ok(self.0)
    }
}

struct Pieces {
    ended: Vec<Bytes>,
    open: BytesMut,
}

impl Flavor for Pieces {
    type Output = Vec<Bytes>;

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.try_extend(&[byte])
    }

    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        match is_lent(bytes) {
            true => self.ended.extend([self.open.split().freeze(), LENT.take()]),
            false => self.open.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn finalize(mut self) -> postcard::Result<Vec<Bytes>> {
        self.ended.push(self.open.freeze());
        Ok(self.ended)
    }
}

struct Lent<'a>(&'a Bytes);

impl Serialize for Lent<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0.len() < LEAST_LENT_BYTES {
            return serializer.serialize_bytes(self.0);
        }
        LENT.set(self.0.clone());
        let serialized = serializer.serialize_bytes(self.0);
        LENT.take();
        serialized
    }
}

/// For serde's `with`, on a field of the type `Bytes`.
pub mod field {
    use super::*;

    /// Lends the field to [`encode_in_pieces`].
    pub fn serialize<S: Serializer>(field: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
        Lent(field).serialize(serializer)
    }

    /// Leaves the field in the frame of [`within`].
    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
        Ok(Shared::deserialize(deserializer)?.0)
    }
}

/// The same for an `Option<Bytes>`.
pub mod optional_field {
    use super::*;

    /// See [`field::serialize`].
    pub fn serialize<S: Serializer>(
        field: &Option<Bytes>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        field.as_ref().map(Lent).serialize(serializer)
    }

    /// See [`field::deserialize`].
    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<Bytes>, D::Error> {
        Ok(Option::<Shared>::deserialize(deserializer)?.map(|it| it.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;

    #[derive(Serialize, Deserialize)]
    struct Pair(#[serde(with = "field")] Bytes, #[serde(with = "field")] Bytes);

    #[test]
    fn pieces_make_up_the_encoding_and_share_a_long_value() {
        let values = (Bytes::from(vec![1; LEAST_LENT_BYTES]), Bytes::from(vec![2; 1000]));
        let pieces = encode_in_pieces(&[7], &Pair(values.0.clone(), values.1.clone())).unwrap();
        assert_eq!(pieces.concat(), codec::encode_after(vec![7], &values));
        assert_eq!((pieces.len(), pieces[1].as_ptr()), (3, values.0.as_ptr()));
    }

    #[test]
    fn what_is_copied_takes_no_more_memory_than_its_length() {
        let lent = Pair(vec![1; LEAST_LENT_BYTES].into(), vec![2; 1000].into());
        let message = (vec![3u8; 70_001], lent, vec![4u8; 90_001]);
        let last = encode_in_pieces(&[7], &message).unwrap().pop().unwrap();
        // With the other pieces gone, it has the rest of their buffer to itself.
        let last = last.try_into_mut().unwrap();
        assert!(last.len() > 91_001);
        assert_eq!(last.capacity(), last.len());
    }

    #[test]
    fn only_a_value_that_is_most_of_its_frame_stays_in_it() {
        let values = (Bytes::from(vec![1; 10]), Bytes::from(vec![2; 1000]));
        let frame = Bytes::from(codec::encode(&values));
        let is_inside = |it: &Bytes| frame.as_ptr_range().contains(&it.as_ptr());
        let Pair(short, long) = within(&frame, codec::decode).unwrap();
        assert!(!is_inside(&short) && is_inside(&long));
        assert_eq!((short, long), values);
        assert!(!is_inside(&codec::decode::<Pair>(&frame).unwrap().1));
    }
}
