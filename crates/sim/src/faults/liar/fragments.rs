//! Lies about fragments, which are the same to clients and to other replicas.

use bytes::Bytes;
use dbqs_dht::protocol::{
    coding::{Fragment, Label},
    object::Header,
};

use super::Lie;

/// The label of the fragment that `value` is, if it is not whole.
pub fn label_of(header: &Header, value: &[u8]) -> Option<Label> {
    Label::ending(value).filter(|_| value.len() != header.length as usize)
}

/// Changes a piece's value or fragment, and leaves its shape right. `whole` is the piece, if the liar knows
/// that.
pub fn distort(lie: Lie, header: &Header, value: &mut Bytes, whole: Option<&[u8]>) {
    let (Some(own), mut bytes) = (label_of(header, value), value.to_vec()) else { return };
    let other = Label { index: (own.index + 1) % own.layout.total, ..own };
    match (lie, whole.and_then(|whole| Fragment::cut(header, whole, other))) {
        (Lie::FalseFragment, _) => bytes[0] ^= 1,
        (Lie::OtherFragment, Some(true_one)) => bytes = true_one.into(),
        (Lie::OtherFragment, None) => *bytes.last_mut().unwrap() = other.index,
        _ => return,
    }
    *value = bytes.into();
}
