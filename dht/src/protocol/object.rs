//! What is stored: a header that an account signed, and the value that it names by hash.

use std::{ops::Deref, sync::Arc};

use bytes::Bytes;
use dbqs_crypto::{Hash, Invalid, PublicKey, Purpose, SecretKey, Signature, merkle};
use serde::{Deserialize, Serialize};

use super::{
    extension::EncodedHeader,
    manifest::{self, Link},
};
pub use super::{extension::Extension, version::Version};

pub const MAX_KEY_BYTES: usize = 1024;
/// Of plain text, in one object.
pub const MAX_VALUE_BYTES: usize = 1 << 20;
pub const MAX_METADATA_BYTES: usize = 8 << 10;

/// Names a record.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Name {
    pub account: PublicKey,
    pub bucket: String,
    pub key: String,
}

/// Names a piece of one upload of one record. Encryption makes every upload's contents differ.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkName {
    pub account: PublicKey,
    pub bucket: String,
    pub record: Hash,
    pub content: Hash,
}

/// Orders the copies of an object: by version, and then by the header's hash, so that even a
/// writer that signs two values for one version cannot split the replicas.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub version: Version,
    pub hash: Hash,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Class {
    Record,
    Blob,
    Chunk,
}

/// Where an object lives, on the ring and on a disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ObjectKey {
    pub id: Hash,
    pub class: Class,
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(from = "EncodedHeader")]
pub struct Header {
    /// The signer: a record's owner, or whoever stored a blob.
    pub account: PublicKey,
    /// The length and the plain BLAKE3 hash of the stored value.
    pub length: u32,
    pub content: Hash,
    pub kind: Kind,
    pub extensions: Vec<Extension>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Record(Record),
    Blob,
    /// A manifest of blobs, which together are a larger one.
    BlobNode,
    Chunk(Chunk),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub bucket: String,
    /// The id of its record.
    pub record: Hash,
    /// The version of the record that needs it. While it is pending, its nonce
    /// numbers the renewals of its lease.
    pub seal: Version,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub bucket: String,
    pub key: String,
    pub version: Version,
    /// The size of the value as its owner sees it.
    pub size: u64,
    pub tombstone: bool,
    /// The stored value is a manifest of chunks.
    pub chunked: bool,
    /// Encrypted.
    pub metadata: Bytes,
}

/// The signature covers the root of a tree of headers, so concurrent writes share it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedHeader {
    pub header: Header,
    pub path: merkle::Path,
    pub signature: Signature,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub signed: SignedHeader,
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

/// An object that is yet to be signed. A record's version is chosen then.
#[derive(Debug, Clone)]
pub struct Draft {
    header: Header,
    /// `None` for a seal, whose chunk the replicas have already.
    value: Option<Bytes>,
}

/// A signed draft.
#[derive(Debug, Clone)]
pub struct Payload {
    pub header: VerifiedHeader,
    pub value: Option<Bytes>,
}

#[derive(Serialize)]
pub(crate) struct HeaderRoot(pub Hash);

impl Purpose for HeaderRoot {
    const TAG: &str = "dbqs headers";
}

fn record_key(account: &PublicKey, bucket: &str, key: &str) -> ObjectKey {
    ObjectKey { id: Hash::of("dbqs record id", &(account, bucket, key)), class: Class::Record }
}

impl Name {
    pub fn object_key(&self) -> ObjectKey {
        record_key(&self.account, &self.bucket, &self.key)
    }
}

impl ChunkName {
    /// It covers the account, so that nobody else can seal the chunk.
    pub fn object_key(&self) -> ObjectKey {
        ObjectKey { id: Hash::of("dbqs chunk id", self), class: Class::Chunk }
    }
}

/// A node hashes in a domain of its own, so that no blob's bytes can pass for a manifest.
pub fn blob_id(content: Hash, is_node: bool) -> Hash {
    if is_node { Hash::of("dbqs blob node", &content) } else { content }
}

impl ObjectKey {
    pub fn position(&self) -> u64 {
        self.id.prefix()
    }
}

impl Header {
    pub fn object_key(&self) -> ObjectKey {
        match &self.kind {
            Kind::Record(record) => record_key(&self.account, &record.bucket, &record.key),
            Kind::Blob | Kind::BlobNode => ObjectKey {
                id: blob_id(self.content, self.kind == Kind::BlobNode),
                class: Class::Blob,
            },
            Kind::Chunk(chunk) => self.chunk_name(chunk).object_key(),
        }
    }

    pub(crate) fn chunk_name(&self, chunk: &Chunk) -> ChunkName {
        ChunkName {
            account: self.account,
            bucket: chunk.bucket.clone(),
            record: chunk.record,
            content: self.content,
        }
    }

    pub fn chunk(&self) -> Option<&Chunk> {
        if let Kind::Chunk(chunk) = &self.kind { Some(chunk) } else { None }
    }

    /// Whether the value is a manifest.
    pub fn is_manifest(&self) -> bool {
        self.kind == Kind::BlobNode || self.record().is_some_and(|record| record.chunked)
    }

    pub fn record(&self) -> Option<&Record> {
        if let Kind::Record(record) = &self.kind { Some(record) } else { None }
    }

    pub fn is_tombstone(&self) -> bool {
        self.record().is_some_and(|record| record.tombstone)
    }

    /// No less than the header takes in a message, with its signature.
    pub(crate) fn size_bound(&self) -> usize {
        1280 + self.record().map_or(0, |record| record.key.len() + record.metadata.len())
    }

    pub fn hash(&self) -> Hash {
        Hash::of("dbqs header", self)
    }

    /// `hash` is [`Header::hash`].
    pub fn stamp(&self, hash: Hash) -> Stamp {
        match &self.kind {
            Kind::Record(record) => Stamp { version: record.version, hash },
            Kind::Chunk(chunk) => Stamp { version: chunk.seal, hash },
            // All copies of a blob are equal, whoever signed them.
            Kind::Blob | Kind::BlobNode => {
                Stamp { version: Version::default(), hash: self.content }
            }
        }
    }

    pub(crate) fn names(&self, value: &[u8]) -> bool {
        value.len() == self.length as usize && Hash::of_bytes(value) == self.content
    }
}

impl SignedHeader {
    /// For one that `b + 1` replicas have shown for `key`: a correct one has verified it.
    pub(crate) fn vouched_for(self, key: ObjectKey) -> VerifiedHeader {
        VerifiedHeader::new(key, self.header.hash(), self)
    }
}

impl Object {
    /// No less than it takes in a message.
    pub fn size_bound(&self) -> usize {
        self.value.len() + self.signed.header.size_bound()
    }
}

impl VerifiedHeader {
    pub(crate) fn new(key: ObjectKey, hash: Hash, signed: SignedHeader) -> Self {
        Self { key, stamp: signed.header.stamp(hash), signed: Arc::new(signed) }
    }

    pub fn with_value(self, value: Bytes) -> Result<VerifiedObject, Invalid> {
        if self.names(&value) { Ok(VerifiedObject { header: self, value }) } else { Err(Invalid) }
    }

    pub fn signed(&self) -> &SignedHeader {
        &self.signed
    }

    pub fn key(&self) -> ObjectKey {
        self.key
    }

    pub fn stamp(&self) -> Stamp {
        self.stamp
    }
}

impl Deref for VerifiedHeader {
    type Target = Header;

    fn deref(&self) -> &Header {
        &self.signed.header
    }
}

impl VerifiedObject {
    pub fn header(&self) -> &VerifiedHeader {
        &self.header
    }

    pub fn value(&self) -> &Bytes {
        &self.value
    }

    pub fn into_payload(self) -> Payload {
        Payload { header: self.header, value: Some(self.value) }
    }
}

impl Draft {
    fn new(account: PublicKey, kind: Kind, value: Bytes) -> Self {
        let length = u32::try_from(value.len()).unwrap_or(u32::MAX);
        let (content, extensions) = (Hash::of_bytes(&value), Vec::new());
        Self { header: Header { account, length, content, kind, extensions }, value: Some(value) }
    }

    pub fn record(name: Name, size: u64, metadata: Bytes, value: Bytes) -> Self {
        let Name { account, bucket, key } = name;
        let version = Version::default();
        let record =
            Record { bucket, key, version, size, tombstone: false, chunked: false, metadata };
        Self::new(account, Kind::Record(record), value)
    }

    fn with_record(mut self, change: impl FnOnce(&mut Record)) -> Self {
        if let Kind::Record(record) = &mut self.header.kind {
            change(record);
        }
        self
    }

    pub fn tombstone(name: Name) -> Self {
        Self::record(name, 0, Bytes::new(), Bytes::new())
            .with_record(|record| record.tombstone = true)
    }

    pub fn manifest(name: Name, metadata: Bytes, links: &[Link]) -> Self {
        let size = links.iter().fold(0, |size, link| link.size.saturating_add(size));
        Self::record(name, size, metadata, manifest::encode(links))
            .with_record(|record| record.chunked = true)
    }

    pub fn blob(account: PublicKey, value: Bytes) -> Self {
        Self::new(account, Kind::Blob, value)
    }

    pub fn blob_node(account: PublicKey, node: Bytes) -> Self {
        Self::new(account, Kind::BlobNode, node)
    }

    fn chunk_kind(record: &Name, seal: Version) -> Kind {
        Kind::Chunk(Chunk { bucket: record.bucket.clone(), record: record.object_key().id, seal })
    }

    pub fn chunk(record: &Name, seal: Version, value: Bytes) -> Self {
        Self::new(record.account, Self::chunk_kind(record, seal), value)
    }

    /// A newer header for a chunk that is stored already.
    pub fn seal(record: &Name, seal: Version, link: &Link) -> Self {
        let kind = Self::chunk_kind(record, seal);
        Self {
            header: Header {
                account: record.account,
                length: link.length,
                content: link.content,
                kind,
                extensions: Vec::new(),
            },
            value: None,
        }
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn at_version(self, version: Version) -> Self {
        self.with_record(|record| record.version = version)
    }

    pub fn with_extension(mut self, extension: Extension) -> Self {
        self.header.extensions.push(extension);
        self
    }

    /// Signs drafts of one account, all with one signature.
    pub fn sign_all(drafts: Vec<Self>, cluster: &Hash, key: &SecretKey) -> Vec<Payload> {
        let hashes: Vec<_> = drafts.iter().map(|draft| draft.header.hash()).collect();
        let tree = merkle::Tree::new(hashes.clone());
        let signature = key.sign(&HeaderRoot(tree.root()).digest(cluster));
        let objects = drafts.into_iter().zip(hashes).enumerate().map(|(index, (draft, hash))| {
            let Self { header, value } = draft;
            let key = header.object_key();
            let signed = SignedHeader { header, path: tree.path(index), signature };
            Payload { header: VerifiedHeader::new(key, hash, signed), value }
        });
        objects.collect()
    }
}
