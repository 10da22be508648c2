//! The chunks of one upload of a large value, and how they are tied to their record.

use bytes::Bytes;
use dbqs_crypto::Hash;
use serde::{Deserialize, Serialize};

use super::{
    coding::{
        Layout,
        commitment::{self, Committed},
    },
    manifest::{self, Link},
    message::Target,
    object::{Chunk, ChunkName, Draft, Header, Kind, Name, Version},
};

/// Tells one upload from every other of its record. It is random.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UploadId(#[serde(with = "serde_bytes")] pub [u8; 16]);

/// Why a chunk is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Seal {
    /// No record names it yet, and it lasts for a lease. The number rises with each renewal.
    Pending(u128),
    /// This version of its record needs it.
    Plain(Version),
}

/// One upload of a record.
#[derive(Debug, Clone)]
pub struct UploadName {
    pub record: Name,
    /// `None` for one that began at level 1, whose chunks have the format of that level.
    pub id: Option<UploadId>,
}

impl Seal {
    /// Its place in the order of seals. A pending one is below every record's version.
    pub fn version(self) -> Version {
        match self {
            Self::Pending(renewal) => {
                Version { nonce: renewal.to_be_bytes(), ..Version::default() }
            }
            Self::Plain(version) => version,
        }
    }

    /// The seal that has this place in the order.
    pub fn at(version: Version) -> Self {
        match version.is_pending() {
            true => Self::Pending(u128::from_be_bytes(version.nonce)),
            false => Self::Plain(version),
        }
    }

    /// Whether no record names the chunk yet.
    pub fn is_pending(self) -> bool {
        matches!(self, Self::Pending(_))
    }
}

/// Encodes a seal as level 1 does, which has only its place in the order.
pub(super) mod seal_as_version {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::{Seal, Version};

    pub fn serialize<S: Serializer>(seal: &Seal, serializer: S) -> Result<S::Ok, S::Error> {
        seal.version().serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Seal, D::Error> {
        Version::deserialize(deserializer).map(Seal::at)
    }
}

impl UploadName {
    /// The upload whose chunks a record's manifest lists.
    pub fn named_by(header: &Header) -> Option<Self> {
        let (Target::Record(record) | Target::Entry(record, _)) = Target::of(header) else {
            return None;
        };
        Some(Self { record, id: header.upload })
    }

    fn kind(&self, seal: Seal) -> Kind {
        let (bucket, record) = (self.record.bucket.clone(), self.record.object_key().id);
        Kind::Chunk(Chunk { bucket, record, seal })
    }

    fn header(&self, seal: Seal, content: Hash, length: u32) -> Header {
        let (account, kind) = (self.record.account, self.kind(seal));
        Header {
            account,
            length,
            content,
            kind,
            upload: self.id,
            is_revocable: false,
            kept: None,
            extensions: Vec::new(),
        }
    }

    /// A new, pending chunk. From level 2 it comes with its fragments for `layout`.
    pub fn chunk(&self, body: Vec<u8>, layout: Layout) -> Draft {
        if self.id.is_none() {
            return Draft::new(self.record.account, self.kind(Seal::Pending(0)), body.into());
        }
        let Committed { value, content, fragments } = commitment::commit(body, layout);
        let length = u32::try_from(value.len()).unwrap_or(u32::MAX);
        Draft {
            fragments,
            ..Draft::of(self.header(Seal::Pending(0), content, length), Some(value))
        }
    }

    /// A newer header for a chunk that is stored already.
    pub fn seal(&self, seal: Seal, link: &Link) -> Draft {
        let header = self.header(seal, link.content, link.length);
        Draft::of(header, None)
    }

    /// The record, which holds only the links to the chunks.
    pub fn manifest(&self, metadata: Bytes, links: &[Link]) -> Draft {
        let size = links.iter().fold(0, |size, link| link.size.saturating_add(size));
        let mut draft = Draft::record(self.record.clone(), size, metadata, manifest::encode(links));
        draft.header.upload = self.id;
        draft.with_record(|record| record.chunked = true)
    }

    /// The target that reads the chunk to which `link` points.
    pub fn target(&self, link: &Link) -> Target {
        let (account, bucket) = (self.record.account, self.record.bucket.clone());
        let record = self.record.object_key().id;
        Target::chunk(ChunkName { account, bucket, record, content: link.content }, self.id)
    }
}
