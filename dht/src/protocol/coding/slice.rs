//! A stretch of a chunk's body, with the proof that the chunk's id commits to it.

use std::ops::Range;

use bytes::Bytes;
use dbqs_crypto::Hash;
use serde::{Deserialize, Serialize};

use super::{
    commitment::{BLOCK_BYTES, Commitment, block_hashes},
    fragment::split_label,
};
use crate::protocol::object::Header;

/// The blocks that cover a range of a body.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slice {
    commitment: Bytes,
    /// For each data shard that the range touches: the hashes of all its blocks, and those it touches.
    shards: Vec<(Vec<Hash>, Bytes)>,
}

/// The part of one data shard that a range touches. Both ranges are within the shard.
struct Touch {
    index: u8,
    wanted: Range<usize>,
    blocks: Range<usize>,
}

fn touches(commitment: &Commitment, range: &Range<usize>) -> Option<Vec<Touch>> {
    let Commitment { layout, body_bytes, .. } = *commitment;
    let touch = |index| {
        let shard = layout.data_range(body_bytes, index);
        let within = |at: usize| at.clamp(shard.start, shard.end) - shard.start;
        let wanted = within(range.start)..within(range.end);
        let end = wanted.end.next_multiple_of(BLOCK_BYTES).min(shard.len());
        let blocks = wanted.start / BLOCK_BYTES * BLOCK_BYTES..end;
        (!wanted.is_empty()).then_some(Touch { index, wanted, blocks })
    };
    (range.end <= body_bytes).then(|| (0..layout.data).filter_map(touch).collect())
}

impl Slice {
    /// Cuts it from a replica's copy, if that is whole or is the data fragment that has all of `range`.
    pub fn cut(header: &Header, copy: &Bytes, range: &Range<usize>) -> Option<Self> {
        let (unlabelled, label) = match copy.len() == header.length as usize {
            true => (&copy[..], None),
            false => split_label(copy).map(|(rest, label)| (rest, Some(label)))?,
        };
        let (bytes, commitment) = Commitment::split(unlabelled, &header.content)?;
        let cut = |Touch { index, blocks, .. }| {
            let shard = match label {
                None => commitment.layout.data_shards(bytes).nth(index.into())?,
                Some(it) => {
                    ((it.layout, it.index) == (commitment.layout, index)).then_some(bytes)?
                }
            };
            Some((block_hashes(shard), copy.slice_ref(shard.get(blocks)?)))
        };
        let shards = touches(&commitment, range)?.into_iter().map(cut).collect::<Option<_>>()?;
        Some(Self { commitment: copy.slice_ref(commitment.encoded), shards })
    }

    /// The bytes of `range`, if the slice proves them for the chunk whose header has `content`.
    pub fn open(&self, content: &Hash, range: &Range<usize>) -> Option<Vec<u8>> {
        let (_, commitment) = Commitment::split(&self.commitment, content)?;
        let touches = touches(&commitment, range).filter(|it| it.len() == self.shards.len())?;
        let mut opened = Vec::with_capacity(range.len());
        for (Touch { index, wanted, blocks }, (hashes, bytes)) in
            touches.into_iter().zip(&self.shards)
        {
            let listed =
                hashes.get(blocks.start / BLOCK_BYTES..blocks.end.div_ceil(BLOCK_BYTES))?;
            if !commitment.has_blocks(index, hashes) || listed != block_hashes(bytes) {
                return None;
            }
            opened.extend_from_slice(
                bytes.get(wanted.start - blocks.start..wanted.end - blocks.start)?,
            );
        }
        Some(opened)
    }
}
