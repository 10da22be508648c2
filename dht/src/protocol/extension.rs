//! How new fields are added to a header. Its own fields are fixed, since stored signatures cover
//! their bytes.
//!
//! A header with extensions is encoded with one more variant of its kind, which holds the real kind
//! and the list. A header with none keeps the bytes of format level 1, unless its kind is newer.
//!
//! | Tag | Holds | In the header of |
//! |---|---|---|
//! | 1 | The id of an upload | A record with a manifest, a conditional write, or the proposal, entry or removal of one |
//! | 2 | The id of an upload, and the seal. The seal's field of level 1 is zero | A chunk |
//! | 3 | Nothing | A blob that can be given up |
//! | 4 | The signers. It comes last, and is left out of the header's hash | Any |
//! | 5 | How it is kept. It follows tag 1 | A record, its proposal or its entry |

use std::borrow::Cow;

use bytes::Bytes;
use dbqs_crypto::{Hash, PublicKey, Signature, codec, merkle};
use serde::{Deserialize, Serialize, Serializer, ser::SerializeStruct};

use super::{
    object::{Chunk, Header, Kind, Record, SignedHeader},
    signers::Signers,
    upload::Seal,
};

const UPLOAD_OF_RECORD: u16 = 1;
const UPLOAD_OF_CHUNK: u16 = 2;
const REVOCABLE: u16 = 3;
const SIGNERS: u16 = 4;
const KEPT: u16 = 5;

/// A further field of a header. A build can decode it even if it does not know the tag, and so can
/// answer with a refusal.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extension {
    /// Says which field this is.
    pub tag: u16,
    pub value: Bytes,
}

/// A header as it is sent and stored, with any extensions inside its kind.
#[derive(Deserialize)]
pub(crate) struct EncodedHeader {
    account: PublicKey,
    length: u32,
    content: Hash,
    kind: EncodedKind,
}

#[derive(Deserialize)]
enum EncodedKind {
    Record(Record),
    Blob,
    BlobNode,
    Chunk(Chunk),
    Extended((Kind, Vec<Extension>)),
}

/// A signed header as it is sent and stored, with its signers among the extensions.
#[derive(Deserialize)]
pub(crate) struct EncodedSignedHeader {
    header: Header,
    path: merkle::Path,
    signature: Signature,
}

/// Encodes as an [`EncodedHeader`].
#[derive(Clone, Copy)]
struct WithSigners<'a>(&'a Header, Option<&'a Signers>);

/// Encodes as [`EncodedKind::Extended`].
struct Extended<'a>(WithSigners<'a>);

impl Serialize for Extended<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let WithSigners(Header { kind, upload, is_revocable, kept, extensions, .. }, signers) =
            self.0;
        let mut kind = Cow::Borrowed(kind);
        let known = upload.map(|upload| match &*kind {
            Kind::Chunk(chunk) => {
                let value = codec::encode(&(upload, chunk.seal)).into();
                kind = Cow::Owned(Kind::Chunk(Chunk { seal: Seal::Pending(0), ..chunk.clone() }));
                Extension { tag: UPLOAD_OF_CHUNK, value }
            }
            _ => Extension { tag: UPLOAD_OF_RECORD, value: codec::encode(&upload).into() },
        });
        let known =
            known.or(is_revocable.then(|| Extension { tag: REVOCABLE, value: Bytes::new() }));
        let kept = kept.map(|it| Extension { tag: KEPT, value: codec::encode(&it).into() });
        let last = signers.map(|it| Extension { tag: SIGNERS, value: codec::encode(it).into() });
        let contents =
            (kind, Vec::from_iter(known.iter().chain(&kept).chain(extensions).chain(&last)));
        serializer.serialize_newtype_variant("EncodedKind", 4, "Extended", &contents)
    }
}

impl Serialize for WithSigners<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(header, signers) = *self;
        let mut fields = serializer.serialize_struct("Header", 4)?;
        fields.serialize_field("account", &header.account)?;
        fields.serialize_field("length", &header.length)?;
        fields.serialize_field("content", &header.content)?;
        let has_known = header.upload.is_some()
            || header.is_revocable
            || header.kept.is_some()
            || signers.is_some();
        let is_of_level_1 =
            matches!(header.kind, Kind::Record(_) | Kind::Blob | Kind::BlobNode | Kind::Chunk(_));
        match has_known || !header.extensions.is_empty() || !is_of_level_1 {
            true => fields.serialize_field("kind", &Extended(*self))?,
            false => fields.serialize_field("kind", &header.kind)?,
        }
        fields.end()
    }
}

impl Serialize for Header {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        WithSigners(self, None).serialize(serializer)
    }
}

impl Serialize for SignedHeader {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("SignedHeader", 3)?;
        fields.serialize_field("header", &WithSigners(&self.header, self.signers.as_deref()))?;
        fields.serialize_field("path", &self.path)?;
        fields.serialize_field("signature", &self.signature)?;
        fields.end()
    }
}

impl From<EncodedSignedHeader> for SignedHeader {
    fn from(EncodedSignedHeader { mut header, path, signature }: EncodedSignedHeader) -> Self {
        let last = header.extensions.last().filter(|it| it.tag == SIGNERS);
        let signers = last.and_then(|it| codec::decode(&it.value).ok());
        header.extensions.pop_if(|_| signers.is_some());
        Self { header, path, signature, signers }
    }
}

impl From<EncodedHeader> for Header {
    fn from(EncodedHeader { account, length, content, kind }: EncodedHeader) -> Self {
        let (mut kind, mut extensions) = match kind {
            EncodedKind::Record(record) => (Kind::Record(record), Vec::new()),
            EncodedKind::Blob => (Kind::Blob, Vec::new()),
            EncodedKind::BlobNode => (Kind::BlobNode, Vec::new()),
            EncodedKind::Chunk(chunk) => (Kind::Chunk(chunk), Vec::new()),
            EncodedKind::Extended(extended) => extended,
        };
        let upload = extensions.first().and_then(|first| match (first.tag, &mut kind) {
            (
                UPLOAD_OF_RECORD,
                Kind::Record(_) | Kind::Proposal(_) | Kind::Entry(_) | Kind::Removal(_),
            ) => codec::decode(&first.value).ok(),
            (UPLOAD_OF_CHUNK, Kind::Chunk(chunk)) => {
                let (upload, seal) = codec::decode(&first.value).ok()?;
                chunk.seal = seal;
                Some(upload)
            }
            _ => None,
        });
        let is_revocable = matches!(kind, Kind::Blob | Kind::BlobNode)
            && extensions.first().is_some_and(|it| it.tag == REVOCABLE && it.value.is_empty());
        extensions.drain(..usize::from(upload.is_some() || is_revocable));
        let first = extensions.first().filter(|it| it.tag == KEPT);
        let kept = first.and_then(|it| codec::decode(&it.value).ok());
        extensions.drain(..usize::from(kept.is_some()));
        Self { account, length, content, kind, upload, is_revocable, kept, extensions }
    }
}
