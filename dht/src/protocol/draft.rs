//! An object on its way from its writer to a write phase.

use bytes::Bytes;
use dbqs_config::{Level, UnixTime};
use dbqs_crypto::{Hash, PublicKey, Purpose, SecretKey, merkle};

use super::{
    coding::{Label, Layout},
    manifest::Link,
    object::{
        Extension, Header, HeaderRoot, Kind, Name, Record, SignedHeader, VerifiedHeader, Version,
    },
    signers::{Lock, SecondSignature, Signers},
    upload::Seal,
};

/// An object that is yet to be signed. A record's version is chosen then.
#[derive(Debug, Clone)]
pub struct Draft {
    pub header: Header,
    /// `None` for a seal, whose chunk the replicas have already.
    pub value: Option<Bytes>,
    /// The fragments that a chunk's id commits to, by their index. Any other object has none.
    pub fragments: Vec<Bytes>,
    /// For another's conditional write: its author's signature.
    pub author: Option<Box<SecondSignature>>,
    /// The time of a lock that is to be signed with it.
    pub lock: Option<UnixTime>,
    /// For a stored version that only gets a lock: its header with the signatures that it has.
    pub signed: Option<Box<SignedHeader>>,
}

/// A signed object or seal, ready for a write phase.
#[derive(Debug, Clone)]
pub struct Payload {
    pub header: VerifiedHeader,
    /// The value, or `None` for a seal.
    pub value: Option<Bytes>,
    pub fragments: Vec<Bytes>,
}

impl Payload {
    /// The layout of its fragments, if it has any.
    pub fn layout(&self) -> Option<Layout> {
        Label::ending(self.fragments.first()?).map(|label| label.layout)
    }
}

impl Draft {
    /// An object whose header has the plain hash of its value.
    pub(super) fn new(account: PublicKey, kind: Kind, value: Bytes) -> Self {
        let length = u32::try_from(value.len()).unwrap_or(u32::MAX);
        let (content, upload, extensions) = (Hash::of_bytes(&value), None, Vec::new());
        let header = Header {
            account,
            length,
            content,
            kind,
            upload,
            is_revocable: false,
            kept: None,
            extensions,
        };
        Self::of(header, Some(value))
    }

    /// An object with this header, and no fragments.
    pub fn of(header: Header, value: Option<Bytes>) -> Self {
        Self { header, value, fragments: Vec::new(), author: None, lock: None, signed: None }
    }

    /// Gives a blob the form that it has at this level. Any other kind of draft is left as it is.
    pub fn at_level(mut self, level: Level) -> Self {
        self.header.is_revocable = level >= Level::TWO && self.header.bucket().is_none();
        self
    }

    /// A record that holds its value itself. `size` is the value's length before encryption.
    pub fn record(name: Name, size: u64, metadata: Bytes, value: Bytes) -> Self {
        let Name { account, bucket, key } = name;
        let version = Version::default();
        let record =
            Record { bucket, key, version, size, tombstone: false, chunked: false, metadata };
        Self::new(account, Kind::Record(record), value)
    }

    pub(super) fn with_record(mut self, change: impl FnOnce(&mut Record)) -> Self {
        if let Kind::Record(record) = &mut self.header.kind {
            change(record);
        }
        self
    }

    /// A record that deletes `name`.
    pub fn tombstone(name: Name) -> Self {
        Self::record(name, 0, Bytes::new(), Bytes::new())
            .with_record(|record| record.tombstone = true)
    }

    /// A blob that fits in one object, to be signed by `account`.
    pub fn blob(account: PublicKey, value: Bytes) -> Self {
        Self::new(account, Kind::Blob, value)
    }

    /// A node of a large blob's tree. `node` is an encoded manifest.
    pub fn blob_node(account: PublicKey, node: Bytes) -> Self {
        Self::new(account, Kind::BlobNode, node)
    }

    /// The link to this piece, which stands for `size` bytes of a large value.
    pub fn link(&self, size: u64, is_node: bool) -> Link {
        Link { content: self.header.content, length: self.header.length, size, is_node }
    }

    /// Sets a chunk's seal. Any other kind of draft is left as it is.
    pub fn with_seal(mut self, seal: Seal) -> Self {
        if let Kind::Chunk(chunk) = &mut self.header.kind {
            chunk.seal = seal;
        }
        self
    }

    /// The length of the value that goes with it, which a seal has not.
    pub fn value_bytes(&self) -> usize {
        self.value.as_ref().map_or(0, Bytes::len)
    }

    /// Sets a record's version. Any other kind of draft is left as it is.
    pub fn at_version(self, version: Version) -> Self {
        self.with_record(|record| record.version = version)
    }

    /// Adds an extension to the header. Replicas refuse one that no format level defines.
    pub fn with_extension(mut self, extension: Extension) -> Self {
        self.header.extensions.push(extension);
        self
    }

    /// Signs drafts of one account, all with one signature of one of its keys.
    pub fn sign_all(drafts: Vec<Self>, cluster: &Hash, key: &SecretKey) -> Vec<Payload> {
        let hashes: Vec<_> = drafts.iter().map(|draft| draft.header.hash()).collect();
        let locks =
            drafts.iter().zip(&hashes).filter_map(|(it, hash)| Some(Lock::leaf(*hash, it.lock?)));
        let tree = merkle::Tree::new(hashes.iter().copied().chain(locks).collect());
        let signature = key.sign(&HeaderRoot(tree.root()).digest(cluster));
        let (signer, mut next_lock) = (key.public(), drafts.len());
        let objects = drafts.into_iter().zip(hashes).enumerate().map(|(index, (draft, hash))| {
            let Self { header, value, fragments, author, lock, signed } = draft;
            let key = header.object_key();
            let signers = (signer != header.account || author.is_some())
                .then(|| Signers { key: signer, second: author.map(|it| *it), lock: None }.into());
            let own = || SignedHeader { header, path: tree.path(index), signature, signers };
            let mut signed = signed.map_or_else(own, |it| *it);
            if let Some(keep_until) = lock {
                signed.set_lock(Lock {
                    key: signer,
                    keep_until,
                    path: tree.path(next_lock),
                    signature,
                });
                next_lock += 1;
            }
            Payload { header: VerifiedHeader::new(key, hash, signed), value, fragments }
        });
        objects.collect()
    }
}
