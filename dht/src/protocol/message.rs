//! What clients and replicas say to each other.

use bytes::Bytes;
use dbqs_crypto::{Hash, PublicKey, Purpose, Signature, Signed, forward::EpochProof};
use serde::{Deserialize, Serialize};

use super::{
    listing::{Listed, Listing},
    manifest::Link,
    object::{ChunkName, Class, Header, Kind, Name, Object, ObjectKey, SignedHeader, Stamp},
};

/// Random for each phase. With the authenticated channel, it does the work of the paper's nonces.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestId(#[serde(with = "serde_bytes")] pub [u8; 16]);

dbqs_crypto::order_by_bytes!(RequestId);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub id: RequestId,
    /// The client has the replica's key for this epoch, so a [`Binding`] need not prove it again.
    pub has_epoch_key: bool,
    /// For another account's bucket.
    pub token: Option<Box<Signed<ReadToken>>>,
    pub action: Action,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// The answer has the value too, unless it is longer than `value_up_to`.
    Read {
        target: Target,
        value_up_to: u32,
    },
    Write {
        object: Object,
        intent: Intent,
    },
    /// Gives a chunk a newer header. A replica that does not hold the chunk answers "absent".
    Seal(SignedHeader),
    List(Listing),
    /// For a record's stamp alone.
    #[serde(rename = "Glance")]
    DigestRead(Name),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Intent {
    Write,
    /// There was no read phase, so the answer must show the replica's header if that is newer.
    OnlyWriter,
    /// Part of a read, so it may use the disk's reserve.
    WriteBack,
}

/// A record is asked for by name, so that the replica can tell whose it is even if it is absent.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    Record(Name),
    Blob(Hash),
    Chunk(ChunkName),
    /// For servers, which know only the id of a chunk's record.
    RecordId(Hash),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    pub id: RequestId,
    pub answer: Answer,
    /// Present where freshness is by forgetting.
    pub binding: Option<Box<Binding>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Absent,
    Found {
        signed: SignedHeader,
        value: Option<Bytes>,
    },
    /// The replica holds this version or a higher one, synced.
    Written {
        newer: Option<SignedHeader>,
    },
    Refused(Refusal),
    Listed(Listed),
    Stamp(Stamp),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("is in another epoch")]
    WrongEpoch,
    #[error("has not synced this range yet")]
    NotReady,
    #[error("is overloaded")]
    Busy,
    #[error("cannot read its copy")]
    Unreadable,
    #[error("does not allow this account to do that")]
    Forbidden,
    #[error("finds the object malformed")]
    Malformed,
    #[error("is out of disk space")]
    DiskFull,
}

/// An owner's word that another account may read one bucket. It is of no use to anyone else.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReadToken {
    pub owner: PublicKey,
    pub bucket: String,
    pub reader: PublicKey,
}

impl Purpose for ReadToken {
    const TAG: &str = "dbqs read token";
}

/// Ties a reply to its epoch; see [`crate::protocol::binding`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Binding {
    pub(crate) signature: Signature,
    pub(crate) proof: Option<EpochProof>,
}

impl Refusal {
    /// Whether asking again soon is pointless.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Forbidden | Self::Malformed | Self::DiskFull)
    }
}

impl Target {
    pub fn of(header: &Header) -> Self {
        match &header.kind {
            Kind::Record(record) => Self::Record(Name {
                account: header.account,
                bucket: record.bucket.clone(),
                key: record.key.clone(),
            }),
            Kind::Blob | Kind::BlobNode => Self::Blob(header.object_key().id),
            Kind::Chunk(chunk) => Self::Chunk(header.chunk_name(chunk)),
        }
    }

    pub fn chunk(record: &Name, link: &Link) -> Self {
        let (account, bucket) = (record.account, record.bucket.clone());
        Self::Chunk(ChunkName {
            account,
            bucket,
            record: record.object_key().id,
            content: link.content,
        })
    }

    /// Its owner and its bucket, if it has them.
    pub fn bucket(&self) -> Option<(&PublicKey, &str)> {
        match self {
            Self::Record(name) => Some((&name.account, &name.bucket)),
            Self::Chunk(name) => Some((&name.account, &name.bucket)),
            Self::Blob(_) | Self::RecordId(_) => None,
        }
    }

    pub fn object_key(&self) -> ObjectKey {
        match self {
            Self::Record(name) => name.object_key(),
            Self::Blob(id) => ObjectKey { id: *id, class: Class::Blob },
            Self::Chunk(name) => name.object_key(),
            Self::RecordId(id) => ObjectKey { id: *id, class: Class::Record },
        }
    }
}
