//! How new fields are added to a header. Its own fields are fixed, since stored signatures cover
//! their bytes.
//!
//! A header with extensions is encoded with one more variant of its kind, which holds the real kind
//! and the list. A header with none keeps the bytes of format level 1, unless its kind is newer.
//!
//! | Tag | Holds | In the header of |
//! |---|---|---|
//! | 1 | The id of an upload | A record with a manifest, a conditional write, or its proposal |
//! | 2 | The id of an upload, and the seal. The seal's field of level 1 is zero | A chunk |

use bytes::Bytes;
use dbqs_crypto::{Hash, PublicKey, codec};
use serde::{Deserialize, Serialize, Serializer, ser::SerializeStruct};

use super::{
    object::{Chunk, Header, Kind, Record},
    upload::Seal,
};

const UPLOAD_OF_RECORD: u16 = 1;
const UPLOAD_OF_CHUNK: u16 = 2;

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

/// Encodes as [`EncodedKind::Extended`].
struct Extended<'a>(&'a Header);

impl Serialize for Extended<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Header { kind, upload, extensions, .. } = self.0;
        let mut kind = kind.clone();
        let known = upload.map(|upload| match &mut kind {
            Kind::Chunk(chunk) => {
                let seal = std::mem::replace(&mut chunk.seal, Seal::Pending(0));
                Extension { tag: UPLOAD_OF_CHUNK, value: codec::encode(&(upload, seal)).into() }
            }
            _ => Extension { tag: UPLOAD_OF_RECORD, value: codec::encode(&upload).into() },
        });
        let contents = (kind, Vec::from_iter(known.iter().chain(extensions)));
        serializer.serialize_newtype_variant("EncodedKind", 4, "Extended", &contents)
    }
}

impl Serialize for Header {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Header", 4)?;
        fields.serialize_field("account", &self.account)?;
        fields.serialize_field("length", &self.length)?;
        fields.serialize_field("content", &self.content)?;
        match self.upload.is_none() && self.extensions.is_empty() && self.ballot().is_none() {
            true => fields.serialize_field("kind", &self.kind)?,
            false => fields.serialize_field("kind", &Extended(self))?,
        }
        fields.end()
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
            (UPLOAD_OF_RECORD, Kind::Record(_) | Kind::Proposal(_)) => {
                codec::decode(&first.value).ok()
            }
            (UPLOAD_OF_CHUNK, Kind::Chunk(chunk)) => {
                let (upload, seal) = codec::decode(&first.value).ok()?;
                chunk.seal = seal;
                Some(upload)
            }
            _ => None,
        });
        extensions.drain(..usize::from(upload.is_some()));
        Self { account, length, content, kind, upload, extensions }
    }
}
