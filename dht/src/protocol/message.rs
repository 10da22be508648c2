//! What clients and replicas say to each other.

use std::ops::Range;

use bytes::Bytes;
use dbqs_crypto::{Hash, PublicKey, Purpose, Signature, Signed, forward::EpochProof};
use serde::{Deserialize, Serialize};

use super::{
    coding::{Label, Slice},
    conditional::{Prepare, Promise, Promised, Proposal, Propose},
    entry::{Removal, Survey, Surveyed, Tag},
    listing::{Listed, Listing},
    object::{
        ChunkName, Class, Header, Kind, Name, Object, ObjectKey, Record, SignedHeader, Stamp,
    },
    upload::UploadId,
};

/// Matches replies to their request. It is random for each phase, so with the authenticated channel
/// it does the work of the paper's nonces.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestId(#[serde(with = "serde_bytes")] pub [u8; 16]);

dbqs_crypto::order_by_bytes!(RequestId);

/// A client's request to one replica.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub id: RequestId,
    /// The client has the replica's key for this epoch, so a [`Binding`] need not prove it again.
    pub has_epoch_key: bool,
    /// The owner's permission, if the request reads another account's bucket.
    pub token: Option<Box<Signed<ReadToken>>>,
    pub action: Action,
}

/// What a client asks a replica to do.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Reads an object's signed header. The answer has the value too, or the replica's fragment of
    /// it, unless that is longer than `value_up_to` bytes.
    Read { target: Target, value_up_to: u32 },
    /// Stores the object, unless the replica holds a newer version. In place of a chunk's value it may
    /// have the replica's own fragment, if the chunk's id commits to that.
    Write { object: Object, intent: Intent },
    /// Gives a chunk a newer header. A replica that does not hold the chunk answers "absent".
    Seal(SignedHeader),
    /// Lists one page of the records that the replica holds.
    List(Listing),
    /// Reads only a record's stamp.
    #[serde(rename = "Glance")]
    DigestRead(Name),
    /// Reads a piece. A replica that has it whole sends only this fragment, if it is long enough to be
    /// coded.
    ReadFragment { target: Target, label: Label },
    /// Reads a range of a chunk's body. A replica that lacks any of it answers "absent".
    ReadSlice { target: Target, range: Range<usize> },
    /// The first phase of a conditional write. A replica to which its `unless` applies answers "found".
    Prepare(Box<Prepare>),
    /// Its second phase.
    Propose(Box<Propose>),
    /// Asks whether an entry needs the chunks of an upload. Only servers may use this.
    Survey(Survey),
}

/// Why an object is being written, which affects how the replica checks and answers the write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Intent {
    /// An ordinary write.
    Write,
    /// A write that skipped its read phase, so the answer must show the replica's header if that is
    /// newer.
    OnlyWriter,
    /// The write-back of a read. It may use the disk's reserve, so that reads still work when the
    /// disk is nearly full.
    WriteBack,
}

/// The object that a read asks for. A record is asked for by name, so that the replica can tell
/// whose it is even if it is absent.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    Record(Name),
    Blob(Hash),
    Chunk(ChunkName),
    /// A record by its id. Only servers may use this: they know no more of a chunk's record.
    RecordId(Hash),
    /// A chunk that names its upload.
    UploadChunk(ChunkName, UploadId),
    /// An entry of a record, or its removal.
    Entry(Name, Tag),
}

/// A replica's reply to the request with the same `id`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    pub id: RequestId,
    pub answer: Answer,
    /// The signature that ties the reply to its epoch, if the cluster uses freshness by forgetting.
    pub binding: Option<Box<Binding>>,
}

/// The result of a request at one replica.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// The replica does not hold the object.
    Absent,
    /// The replica's copy. The value is left out if it is longer than the request allowed.
    Found {
        signed: SignedHeader,
        #[serde(with = "dbqs_crypto::shared_bytes::optional_field")]
        value: Option<Bytes>,
    },
    /// The replica holds this version or a higher one, whole and on disk. `newer` shows a higher one, but
    /// only to a write with [`Intent::OnlyWriter`].
    Written {
        newer: Option<SignedHeader>,
    },
    Refused(Refusal),
    Listed(Listed),
    /// The answer to a digest read of a record that the replica holds.
    Stamp(Stamp),
    /// Like `Written`, from a replica that holds only its own fragment of the chunk.
    WrittenFragment,
    /// The fragment that was asked for, from a replica that has the piece whole.
    Cut(Object),
    Slice(Slice),
    Promised(Box<Promised>),
    /// The replica has accepted the proposal, and has none for a higher version. So this is also its promise,
    /// under the same ballot, for the version after.
    Accepted,
    /// It has given this promise, whose ballot is higher.
    Outbid(SignedHeader),
    /// It has so many proposals for higher versions that it keeps none for this one.
    Forgotten,
    /// It has accepted the proposal, and has one for a higher version too.
    AcceptedLate,
    /// Like `Written`, for a kept version that is stored only as an entry, since the record has moved past it.
    /// Garbage collection may have judged its chunks already, so its writer must seal them again.
    Overtaken,
    Surveyed(Surveyed),
}

/// Why a replica did not carry out a request. Each message is written to follow a server's name.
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
    #[error("finds the account over quota")]
    OverQuota,
}

/// An owner's permission for another account to read one bucket, signed by its first key. It names that reader,
/// so it is of no use to anyone else. It counts only while the configuration does not list the share.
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

impl Action {
    /// The object that it reads, if it is a read that names a target.
    pub fn target(&self) -> Option<&Target> {
        match self {
            Self::Read { target, .. }
            | Self::ReadFragment { target, .. }
            | Self::ReadSlice { target, .. } => Some(target),
            _ => None,
        }
    }

    /// The object for which a replica must be ready, unless it is a listing.
    pub fn object_key(&self) -> Option<ObjectKey> {
        match self {
            Self::Write { object: Object { signed, .. }, .. } | Self::Seal(signed) => {
                Some(signed.header.object_key())
            }
            Self::DigestRead(name) => Some(name.object_key()),
            Self::Survey(survey) => Some(survey.record_key()),
            other => other
                .promise()
                .map(|it| it.signed.header.owner_key())
                .or_else(|| other.target().map(Target::object_key)),
        }
    }

    /// The promise that it asks for, if it is a phase of a conditional write.
    pub fn promise(&self) -> Option<&Object> {
        match self {
            Self::Prepare(prepare) => Some(&prepare.promise),
            Self::Propose(propose) => Some(&propose.promise),
            _ => None,
        }
    }
}

impl Refusal {
    /// Whether asking again soon is pointless.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Forbidden | Self::Malformed | Self::DiskFull | Self::OverQuota)
    }
}

impl Target {
    /// The target that reads the object which `header` describes, or the record of a promise or a proposal.
    pub fn of(header: &Header) -> Self {
        let name = |bucket: &str, key: &str| Name {
            account: header.account,
            bucket: bucket.into(),
            key: key.into(),
        };
        match &header.kind {
            Kind::Record(Record { bucket, key, .. })
            | Kind::Promise(Promise { bucket, key, .. })
            | Kind::Proposal(Proposal { record: Record { bucket, key, .. }, .. }) => {
                Self::Record(name(bucket, key))
            }
            Kind::Entry(Record { bucket, key, version, .. }) => {
                let stamp = Stamp { version: *version, hash: header.hash() };
                Self::Entry(name(bucket, key), Tag::of(header.upload, stamp))
            }
            Kind::Removal(Removal { bucket, key, stamp, .. }) => {
                Self::Entry(name(bucket, key), Tag::of(header.upload, *stamp))
            }
            Kind::Blob | Kind::BlobNode => Self::Blob(header.object_key().id),
            Kind::Chunk(chunk) => Self::chunk(header.chunk_name(chunk), header.upload),
        }
    }

    /// The target that reads a chunk of this upload.
    pub fn chunk(name: ChunkName, upload: Option<UploadId>) -> Self {
        match upload {
            Some(upload) => Self::UploadChunk(name, upload),
            None => Self::Chunk(name),
        }
    }

    /// Whether it is a chunk or a blob.
    pub fn is_piece(&self) -> bool {
        !matches!(self, Self::Record(_) | Self::RecordId(_) | Self::Entry(..))
    }

    /// The object's owner and bucket, if the target names them.
    pub fn bucket(&self) -> Option<(&PublicKey, &str)> {
        match self {
            Self::Record(name) | Self::Entry(name, _) => Some((&name.account, &name.bucket)),
            Self::Chunk(name) | Self::UploadChunk(name, _) => Some((&name.account, &name.bucket)),
            Self::Blob(_) | Self::RecordId(_) => None,
        }
    }

    /// The key of the object that is asked for.
    pub fn object_key(&self) -> ObjectKey {
        match self {
            Self::Record(name) => name.object_key(),
            Self::Blob(id) => ObjectKey { id: *id, class: Class::Blob },
            Self::Chunk(name) => name.object_key(),
            Self::UploadChunk(name, upload) => name.object_key_in(*upload),
            Self::Entry(name, tag) => name.object_key().entry(*tag),
            Self::RecordId(id) => ObjectKey { id: *id, class: Class::Record },
        }
    }
}
