//! One fragment, as it is sent and stored: its shard, the chunk's commitment if that has one, and the
//! three bytes of its label.

use bytes::Bytes;
use dbqs_crypto::Invalid;

use super::{Form, Label, Layout, commitment::Commitment, is_codable};
use crate::protocol::object::{Header, VerifiedHeader, VerifiedObject};

/// A fragment that has the right shape for its header. Whether it is true may not be known.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fragment {
    pub label: Label,
    value: Bytes,
    shard_bytes: usize,
    /// Whether the chunk's id commits to it. `None` if it commits to no fragments of this layout.
    pub is_committed: Option<bool>,
}

/// What a peer has sent of an object, under a verified header.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum VerifiedCopy {
    Whole(VerifiedObject),
    Fragment(VerifiedHeader, Fragment),
}

/// The start of a fragment of `body`, which is its shard. It has room for a commitment of so many bytes.
pub(super) fn begin(
    body: &[u8],
    Label { layout, index }: Label,
    commitment_bytes: usize,
) -> Option<Vec<u8>> {
    let length = layout.shard_bytes(body.len(), index) + commitment_bytes + size_of::<Label>();
    let mut shard = Vec::with_capacity(length);
    layout.append_shard(body, index, &mut shard).map(|()| shard)
}

/// The fragment that has this shard.
pub(super) fn finish(
    mut shard: Vec<u8>,
    commitment: &[u8],
    Label { layout, index }: Label,
) -> Bytes {
    shard.extend(commitment.iter().chain(&[layout.data, layout.total, index]));
    shard.into()
}

/// The label that ends a fragment, and what is before it.
pub(super) fn split_label(value: &[u8]) -> Option<(&[u8], Label)> {
    let (rest, &[data, total, index]) = value.split_last_chunk()?;
    Some((rest, Label { layout: Layout { data, total }, index })).filter(|it| it.1.is_valid())
}

/// Splits off the commitment that ends `bytes`, if the header calls for one.
fn split_commitment<'a>(
    header: &Header,
    bytes: &'a [u8],
) -> Option<(&'a [u8], Option<Commitment<'a>>)> {
    match header.has_commitment() {
        true => Commitment::split(bytes, &header.content).map(|(rest, it)| (rest, Some(it))),
        false => Some((bytes, None)),
    }
}

impl Fragment {
    /// Cuts one fragment from the whole value that `header` names, and returns its bytes.
    pub fn cut(header: &Header, whole: &[u8], label: Label) -> Option<Bytes> {
        let (body, commitment) = split_commitment(header, whole).filter(|_| label.is_valid())?;
        let commitment = commitment.map_or(&[][..], |it| it.encoded);
        Some(finish(begin(body, label, commitment.len())?, commitment, label))
    }

    fn parse(header: &VerifiedHeader, value: Bytes) -> Option<Self> {
        let (rest, label) =
            split_label(&value).filter(|_| is_codable(&header.key(), header.length))?;
        let (shard, commitment) = split_commitment(header, rest)?;
        let body_bytes = (header.length as usize).checked_sub(rest.len() - shard.len())?;
        let fits = shard.len() == label.layout.shard_bytes(body_bytes, label.index)
            && commitment.is_none_or(|it| it.body_bytes == body_bytes);
        let same_layout = commitment.filter(|it| fits && it.layout == label.layout);
        let (shard_bytes, is_committed) =
            (shard.len(), same_layout.map(|it| it.has_shard(label.index, shard)));
        fits.then_some(Self { label, value, shard_bytes, is_committed })
    }

    /// The bytes that are sent and stored.
    pub fn value(&self) -> &Bytes {
        &self.value
    }

    /// Its shard, and the commitment that follows that.
    pub(super) fn parts(&self) -> (&[u8], &[u8]) {
        let unlabelled = split_label(&self.value).map_or(&[][..], |it| it.0);
        unlabelled.split_at_checked(self.shard_bytes).unwrap_or_default()
    }
}

impl VerifiedCopy {
    /// Joins a header with its value, or with a fragment of that. Fails if it is neither.
    pub fn new(header: VerifiedHeader, value: Bytes) -> Result<Self, Invalid> {
        if value.len() == header.length as usize || header.is_bare(value.len()) {
            return header.with_value(value).map(Self::Whole);
        }
        Fragment::parse(&header, value).map(|it| Self::Fragment(header, it)).ok_or(Invalid)
    }

    /// The verified header.
    pub fn header(&self) -> &VerifiedHeader {
        match self {
            Self::Whole(object) => object.header(),
            Self::Fragment(header, _) => header,
        }
    }

    /// The whole value, or the fragment's bytes.
    pub fn value(&self) -> &Bytes {
        match self {
            Self::Whole(object) => object.value(),
            Self::Fragment(_, fragment) => fragment.value(),
        }
    }

    /// Whether it is whole, or which fragment it is.
    pub fn form(&self) -> Form {
        match self {
            Self::Whole(_) => Form::Whole,
            Self::Fragment(_, fragment) => Form::Fragment(fragment.label),
        }
    }
}
