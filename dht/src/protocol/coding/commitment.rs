//! How the id of a chunk of level 2 commits to each of its fragments, so that a replica can check the one
//! that it is sent without the others.
//!
//! Such a chunk's value is its body, followed by its *commitment*: a digest of each shard, the body's
//! length in four bytes, and the layout in two. Its header has the hash of the commitment. A shard's
//! digest is over the hashes of its blocks, so that a reader can check a few blocks by themselves.
//!
//! Nothing proves that the parity belongs to the body. A writer that lies about it may lose the chunk.

use bytes::Bytes;
use dbqs_crypto::Hash;

use super::{LONGEST_UNCODED_BYTES, Label, Layout, fragment};

pub const BLOCK_BYTES: usize = 32 << 10;
const DIGEST_BYTES: usize = size_of::<Hash>();

/// A commitment that is well formed.
#[derive(Clone, Copy)]
pub struct Commitment<'a> {
    pub layout: Layout,
    pub body_bytes: usize,
    pub encoded: &'a [u8],
}

/// The value of a new chunk, the hash for its header, and its fragments if it has several.
pub struct Committed {
    pub value: Bytes,
    pub content: Hash,
    pub fragments: Vec<Bytes>,
}

pub fn block_hashes(shard: &[u8]) -> Vec<Hash> {
    shard.chunks(BLOCK_BYTES).map(Hash::of_bytes).collect()
}

fn digest(block_hashes: &[Hash]) -> Hash {
    Hash::of("dbqs shard", block_hashes)
}

fn content(commitment: &[u8]) -> Hash {
    Hash::of("dbqs chunk commitment", serde_bytes::Bytes::new(commitment))
}

/// Encodes a body, and commits to its shards. One that is too short to be coded has only one.
pub fn commit(mut body: Vec<u8>, layout: Layout) -> Committed {
    let is_long = body.len() > LONGEST_UNCODED_BYTES as usize;
    let layout = if is_long { layout } else { Layout::UNCODED };
    let (commitment, fragments) = describe(&body, layout).unwrap_or_default();
    body.extend_from_slice(&commitment);
    Committed { value: body.into(), content: content(&commitment), fragments }
}

/// The commitment to the shards of a body, and the fragments that carry them.
fn describe(body: &[u8], layout: Layout) -> Option<(Vec<u8>, Vec<Bytes>)> {
    let ending = [&(body.len() as u32).to_le_bytes()[..], &[layout.data, layout.total]].concat();
    if layout == Layout::UNCODED {
        return Some(([&digest(&block_hashes(body)).0[..], &ending].concat(), Vec::new()));
    }
    let (labels, length) = (
        (0..layout.total).map(|index| Label { layout, index }),
        usize::from(layout.total) * DIGEST_BYTES + ending.len(),
    );
    let shards: Vec<_> =
        labels.clone().map(|it| fragment::begin(body, it, length)).collect::<Option<_>>()?;
    let commitment =
        Vec::from_iter(shards.iter().flat_map(|it| digest(&block_hashes(it)).0).chain(ending));
    let fragments =
        shards.into_iter().zip(labels).map(|(it, label)| fragment::finish(it, &commitment, label));
    let fragments = fragments.collect();
    Some((commitment, fragments))
}

impl<'a> Commitment<'a> {
    /// Splits off the commitment that ends `bytes`, if it is the one whose hash is `hash`.
    pub fn split(bytes: &'a [u8], hash: &Hash) -> Option<(&'a [u8], Self)> {
        let (rest, &[a, b, c, d, data, total]) = bytes.split_last_chunk()?;
        let start = rest.len().checked_sub(usize::from(total) * DIGEST_BYTES)?;
        let ((before, encoded), layout) = (bytes.split_at(start), Layout { data, total });
        let body_bytes = u32::from_le_bytes([a, b, c, d]) as usize;
        (layout.is_valid() && content(encoded) == *hash)
            .then_some((before, Self { layout, body_bytes, encoded }))
    }

    /// Whether the shard `index` has these hashes of its blocks.
    pub fn has_blocks(&self, index: u8, block_hashes: &[Hash]) -> bool {
        self.encoded.chunks(DIGEST_BYTES).nth(index.into()) == Some(&digest(block_hashes).0[..])
    }

    pub fn has_shard(&self, index: u8, shard: &[u8]) -> bool {
        self.has_blocks(index, &block_hashes(shard))
    }

    pub fn has_body(&self, body: &[u8]) -> bool {
        body.len() == self.body_bytes
            && (0..).zip(self.layout.data_shards(body)).all(|(index, it)| self.has_shard(index, it))
    }
}
