//! What is stored: a header that an account signed, and the value that it names by hash.
//!
//! There are three classes of object. A *record* is a named value with versions. A *blob* never
//! changes, and is named by its hash. A *chunk* is one piece of a record's large value. Conditional
//! writes add two more, *promises* and *proposals*, and versioning adds *entries*.
//!
//! Invariants:
//! - An object's key and stamp follow from its header alone.
//! - The value of a [`VerifiedObject`] has the length and the hash that its header gives. Only a
//!   proposal may be *bare*, with an empty one in its place.

use std::{ops::Deref, sync::Arc};

use bytes::Bytes;
use dbqs_crypto::{Hash, Invalid, PublicKey, Purpose, Signature, merkle};
use serde::{Deserialize, Serialize};

use super::{
    blob,
    coding::commitment::Commitment,
    conditional::{Promise, Proposal},
    entry::{Kept, Removal, Tag, UNLOCKED},
    extension::{EncodedHeader, EncodedSignedHeader},
    message::Target,
    signers::Signers,
    upload::{Seal, UploadId},
};
pub use super::{
    draft::{Draft, Payload},
    extension::Extension,
    version::{NotAVersion, Version},
};

/// The longest key of a record, in bytes.
pub const MAX_KEY_BYTES: usize = 1024;
/// The most plain text that one object holds, in bytes. A longer value is cut into chunks.
pub const MAX_VALUE_BYTES: usize = 1 << 20;
/// The most metadata that a record holds, in bytes before encryption.
pub const MAX_METADATA_BYTES: usize = 8 << 10;
/// The most that a signature takes with its path, and some room for the fields of a header.
/// Servers and clients of all releases must agree on it, since it decides when a page of a listing is full.
const SIGNATURE_BYTES: usize = 1280;
const KEPT_BYTES: usize = 64;

/// The full name of a record: its owner, its bucket and its key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Name {
    pub account: PublicKey,
    pub bucket: String,
    pub key: String,
}

/// The name of one chunk of one upload of a record. Encryption makes every upload's contents
/// differ, so no two uploads have a chunk in common.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkName {
    pub account: PublicKey,
    pub bucket: String,
    /// The id of the record that the chunk belongs to.
    pub record: Hash,
    /// The `content` of its header.
    pub content: Hash,
}

/// Orders the copies of an object: by version, and then by the header's hash, so that even a
/// writer that signs two values for one version cannot split the replicas.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub version: Version,
    pub hash: Hash,
}

/// The class of an object. It is part of the key, so objects of different classes never collide.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Class {
    Record,
    Blob,
    Chunk,
    Promise,
    Proposal,
    /// An entry, or its removal.
    Entry,
}

impl Class {
    /// Whether it is a chunk or a blob.
    pub fn is_piece(self) -> bool {
        matches!(self, Self::Blob | Self::Chunk)
    }
}

/// Where an object lives, on the ring and on a disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ObjectKey {
    pub id: Hash,
    pub class: Class,
}

/// The signed description of an object: whose it is, what kind it is, and which value it has.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(from = "EncodedHeader")]
pub struct Header {
    /// A record's owner, or whoever stored a blob.
    pub account: PublicKey,
    /// The length of the stored value, in bytes.
    pub length: u32,
    /// The plain BLAKE3 hash of the stored value. For a chunk that names its upload, it is the hash of
    /// the commitment that ends the value.
    pub content: Hash,
    pub kind: Kind,
    /// From level 2: the upload that a chunk is part of, or whose chunks a record's manifest lists.
    /// Every conditional write has one, which tells it from another of the same value.
    pub upload: Option<UploadId>,
    /// It is a blob that was stored at level 2 or later, and so can be given up with its account.
    pub is_revocable: bool,
    /// From level 2: it is a record, or the proposal or entry of one, in a bucket with versioning.
    pub kept: Option<Kept>,
    /// Further fields, which this build does not know.
    pub extensions: Vec<Extension>,
}

/// The kind of an object, with the header fields that only this kind has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A named value with versions.
    Record(Record),
    /// An immutable value that is named by its hash.
    Blob,
    /// A manifest of blobs, which together are a larger one.
    BlobNode,
    /// A piece of a record's large value.
    Chunk(Chunk),
    /// From level 2: the highest ballot that a record's conditional writers have prepared.
    Promise(Promise),
    /// From level 2: a conditional write that may not be decided.
    Proposal(Proposal),
    /// From level 2: a kept version. It is hashed and signed as the record that it was.
    Entry(Record),
    /// From level 2: what is left of an entry that has been removed.
    Removal(Removal),
}

/// The header fields of a chunk.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub bucket: String,
    /// The id of its record.
    pub record: Hash,
    #[serde(with = "super::upload::seal_as_version")]
    pub seal: Seal,
}

/// The header fields of a record.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub bucket: String,
    pub key: String,
    pub version: Version,
    /// The size of the value as its owner sees it.
    pub size: u64,
    /// This version deletes the record.
    pub tombstone: bool,
    /// The stored value is a manifest of chunks.
    pub chunked: bool,
    /// The owner's metadata, encrypted.
    pub metadata: Bytes,
}

/// A header with its signature, which has not necessarily been checked.
///
/// The signature covers the root of a Merkle tree of headers, so that concurrent writes need only
/// one between them.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(from = "EncodedSignedHeader")]
pub struct SignedHeader {
    pub header: Header,
    /// The path from this header to the signed root. It is empty for a lone write.
    pub path: merkle::Path,
    pub signature: Signature,
    /// `None` if the account's first key has signed it alone.
    pub signers: Option<Box<Signers>>,
}

/// A signed header and its value, or a fragment of that, as they are sent. Neither has necessarily been checked.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub signed: SignedHeader,
    #[serde(with = "dbqs_crypto::shared_bytes::field")]
    pub value: Bytes,
}

/// A header that [`SignedHeader::verify`] has passed, here or on a correct server.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VerifiedHeader {
    signed: Arc<SignedHeader>,
    key: ObjectKey,
    stamp: Stamp,
}

/// A verified header with the value that it names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VerifiedObject {
    header: VerifiedHeader,
    value: Bytes,
}

/// What an account signs: the root of a Merkle tree of header hashes.
#[derive(Serialize)]
pub(crate) struct HeaderRoot(pub Hash);

impl Purpose for HeaderRoot {
    const TAG: &str = "dbqs headers";
}

fn record_key(account: &PublicKey, bucket: &str, key: &str) -> ObjectKey {
    ObjectKey { id: Hash::of("dbqs record id", &(account, bucket, key)), class: Class::Record }
}

impl Name {
    /// The key of the record with this name.
    pub fn object_key(&self) -> ObjectKey {
        record_key(&self.account, &self.bucket, &self.key)
    }
}

impl ChunkName {
    /// The key of the chunk of level 1 with this name. Its hash covers the account, so that nobody else
    /// can seal the chunk.
    pub fn object_key(&self) -> ObjectKey {
        ObjectKey { id: Hash::of("dbqs chunk id", self), class: Class::Chunk }
    }

    /// The same for a chunk that names its upload.
    pub fn object_key_in(&self, upload: UploadId) -> ObjectKey {
        ObjectKey { id: Hash::of("dbqs upload chunk id", &(self, upload)), class: Class::Chunk }
    }
}

/// The id of a blob whose bytes hash to `content`. A node of a manifest hashes in a domain of its
/// own, so that no blob's bytes can pass for a manifest.
pub fn blob_id(content: Hash, is_node: bool) -> Hash {
    if is_node { Hash::of("dbqs blob node", &content) } else { content }
}

impl ObjectKey {
    /// The object's position on the ring, which decides its group.
    pub fn position(&self) -> u64 {
        self.id.prefix()
    }
}

impl Header {
    /// The key of the object that this header describes.
    pub fn object_key(&self) -> ObjectKey {
        match &self.kind {
            Kind::Record(record) => record_key(&self.account, &record.bucket, &record.key),
            Kind::Blob | Kind::BlobNode => ObjectKey {
                id: blob_id(self.content, self.kind == Kind::BlobNode),
                class: Class::Blob,
            },
            Kind::Chunk(chunk) => Target::chunk(self.chunk_name(chunk), self.upload).object_key(),
            Kind::Promise(it) => record_key(&self.account, &it.bucket, &it.key).promise(),
            Kind::Proposal(Proposal { record, .. }) => {
                record_key(&self.account, &record.bucket, &record.key).proposal(record.version)
            }
            Kind::Entry(Record { bucket, key, version, .. }) => {
                let stamp = Stamp { version: *version, hash: self.hash() };
                record_key(&self.account, bucket, key).entry(Tag::of(self.upload, stamp))
            }
            Kind::Removal(Removal { bucket, key, stamp, .. }) => {
                record_key(&self.account, bucket, key).entry(Tag::of(self.upload, *stamp))
            }
        }
    }

    /// The name of the chunk that this header describes. `chunk` is from its own `kind`.
    pub(crate) fn chunk_name(&self, chunk: &Chunk) -> ChunkName {
        ChunkName {
            account: self.account,
            bucket: chunk.bucket.clone(),
            record: chunk.record,
            content: self.content,
        }
    }

    /// The chunk's fields, if this is the header of a chunk.
    pub fn chunk(&self) -> Option<&Chunk> {
        if let Kind::Chunk(chunk) = &self.kind { Some(chunk) } else { None }
    }

    /// Whether the value is a manifest.
    pub fn is_manifest(&self) -> bool {
        self.kind == Kind::BlobNode || self.record_or_entry().is_some_and(|record| record.chunked)
    }

    /// The record's fields, if this is the header of a record.
    pub fn record(&self) -> Option<&Record> {
        if let Kind::Record(record) = &self.kind { Some(record) } else { None }
    }

    /// Whether this header deletes a record.
    pub fn is_tombstone(&self) -> bool {
        self.record().is_some_and(|record| record.tombstone)
    }

    /// An upper bound on the bytes that the header takes in a message, with its signature.
    pub(crate) fn size_bound(&self) -> usize {
        SIGNATURE_BYTES
            + self.kept.map_or(0, |_| KEPT_BYTES)
            + match &self.kind {
                Kind::Record(record)
                | Kind::Entry(record)
                | Kind::Proposal(Proposal { record, .. }) => {
                    record.key.len() + record.metadata.len()
                }
                Kind::Promise(Promise { key, .. }) | Kind::Removal(Removal { key, .. }) => {
                    key.len()
                }
                Kind::Blob | Kind::BlobNode | Kind::Chunk(_) => 0,
            }
    }

    /// The hash of the header: its leaf in the signed tree, and the tie-breaker in its stamp.
    pub fn hash(&self) -> Hash {
        Hash::of("dbqs header", self.to_record().as_ref().unwrap_or(self))
    }

    /// The stamp that orders this copy of the object. `hash` must be [`Header::hash`], which
    /// callers usually have already.
    pub fn stamp(&self, hash: Hash) -> Stamp {
        match &self.kind {
            Kind::Record(record) => Stamp { version: record.version, hash },
            Kind::Chunk(chunk) => Stamp { version: chunk.seal.version(), hash },
            // See `blob` for the stamp of one that has an owner.
            Kind::Blob | Kind::BlobNode => {
                Stamp { version: Version::default(), hash: self.content }
            }
            Kind::Promise(promise) => Stamp { version: promise.ballot, hash },
            // All copies are for one version, so the ballot takes the place that orders them.
            Kind::Proposal(Proposal { ballot, record }) => {
                Stamp { version: record.version, hash: Hash(ballot.to_ordered_bytes()) }
            }
            // Its lock, which is outside the header, may raise this.
            Kind::Entry(record) => {
                Stamp { version: record.version, hash }.of_entry(UNLOCKED, false)
            }
            Kind::Removal(removal) => removal.stamp.of_entry(removal.time, true),
        }
    }

    /// Whether `value` has the length and the hash that this header gives, or makes a proposal bare.
    pub(crate) fn names(&self, value: &[u8]) -> bool {
        if self.is_bare(value.len()) {
            return true;
        }
        let is_committed = |(body, commitment): (_, Commitment)| commitment.has_body(body);
        value.len() == self.length as usize
            && match self.has_commitment() {
                true => Commitment::split(value, &self.content).is_some_and(is_committed),
                false => Hash::of_bytes(value) == self.content,
            }
    }

    /// Whether the value ends with a commitment to its fragments.
    pub(crate) fn has_commitment(&self) -> bool {
        self.upload.is_some() && self.chunk().is_some()
    }

    /// What the writer stored, which is the value without its commitment.
    pub fn body(&self, mut value: Bytes) -> Bytes {
        let split = self.has_commitment().then(|| Commitment::split(&value, &self.content));
        value.truncate(split.flatten().map_or(value.len(), |(body, _)| body.len()));
        value
    }
}

impl SignedHeader {
    /// An upper bound on the bytes that it takes in a message.
    pub(crate) fn size_bound(&self) -> usize {
        let further = usize::from(self.second().is_some()) + usize::from(self.lock().is_some());
        self.header.size_bound() + further * SIGNATURE_BYTES
    }

    /// Accepts the header without checking its signature. Rely on the result only once `b + 1`
    /// replicas have shown this header for `key`, since then a correct one has verified it, or if
    /// it is from our own store.
    pub(crate) fn vouched_for(self, key: ObjectKey) -> VerifiedHeader {
        VerifiedHeader::new(key, self.header.hash(), self)
    }
}

impl Object {
    /// An upper bound on the bytes that the object takes in a message.
    pub fn size_bound(&self) -> usize {
        self.value.len() + self.signed.size_bound()
    }
}

impl VerifiedHeader {
    /// Wraps a header that the caller knows to be valid. `key` and `hash` must be the header's own.
    pub(crate) fn new(key: ObjectKey, hash: Hash, signed: SignedHeader) -> Self {
        let mut stamp = signed.header.stamp(hash);
        if signed.header.is_revocable && signed.second().is_none() {
            stamp.hash = blob::owner_hash(&signed.header.account);
        }
        if let Some(entry) = signed.header.entry() {
            stamp = Stamp { version: entry.version, hash }.of_entry(signed.keep_until(), false);
        }
        Self { key, stamp, signed: Arc::new(signed) }
    }

    /// Joins the header with its value. Fails if the length or the hash does not match.
    pub fn with_value(self, value: Bytes) -> Result<VerifiedObject, Invalid> {
        if self.names(&value) { Ok(VerifiedObject { header: self, value }) } else { Err(Invalid) }
    }

    /// The header with its signature, as it is sent and stored.
    pub fn signed(&self) -> &SignedHeader {
        &self.signed
    }

    /// The key of the object.
    pub fn key(&self) -> ObjectKey {
        self.key
    }

    /// The stamp that orders this copy of the object.
    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// Whether this record may have been written at level 1. Its version alone does not tell, since a
    /// successor stays in the level of its base.
    pub(crate) fn is_of_level_1(&self) -> bool {
        self.stamp.version.is_of_level_1() && self.upload.is_none()
    }
}

impl Deref for VerifiedHeader {
    type Target = Header;

    fn deref(&self) -> &Header {
        &self.signed.header
    }
}

impl VerifiedObject {
    /// Joins a header with a value that the caller knows it to name.
    pub(crate) fn new(header: VerifiedHeader, value: Bytes) -> Self {
        Self { header, value }
    }

    /// The same piece under `other`, if that is a higher header of it.
    pub(crate) fn resealed(self, other: &VerifiedHeader) -> Self {
        let is_same = other.key.class.is_piece()
            && (other.key, other.length) == (self.header.key, self.header.length);
        if is_same && other.stamp > self.header.stamp {
            Self { header: other.clone(), ..self }
        } else {
            self
        }
    }

    /// The object's verified header.
    pub fn header(&self) -> &VerifiedHeader {
        &self.header
    }

    /// The value as it is stored, which for a record or a chunk is not yet decrypted.
    pub fn value(&self) -> &Bytes {
        &self.value
    }

    /// Makes the object the payload of a write phase, as for a write-back.
    pub fn into_payload(self) -> Payload {
        Payload { header: self.header, value: Some(self.value), fragments: Vec::new() }
    }
}
