//! Lets a long value stay in the frame that it has arrived in, where decoding would copy it.
//!
//! serde hands a field only its bytes, so the frame is passed beside them, for the length of one call.

use std::{cell::RefCell, fmt};

use bytes::Bytes;
use serde::{Deserialize, Deserializer, de::Visitor};

thread_local! {
    static FRAME: RefCell<Bytes> = const { RefCell::new(Bytes::new()) };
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

/// For `deserialize_with`, on a field of the type `Bytes`.
pub fn field<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
    Ok(Shared::deserialize(deserializer)?.0)
}

/// The same for an `Option<Bytes>`.
pub fn optional_field<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Bytes>, D::Error> {
    Ok(Option::<Shared>::deserialize(deserializer)?.map(|it| it.0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;

    #[derive(Deserialize)]
    struct Pair(
        #[serde(deserialize_with = "field")] Bytes,
        #[serde(deserialize_with = "field")] Bytes,
    );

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
