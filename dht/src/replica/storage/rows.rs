//! The rows that describe a stored object.
//!
//! The headers table is in ring order, for sync. A record's signed header is in the names table
//! instead, so that a page of a listing is one short scan, however many keys there are.

use bytes::Bytes;
use dbqs_config::Level;
use dbqs_crypto::{PublicKey, codec};
use dbqs_store::StoreError;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::protocol::{
    coding::{Form, Label, is_codable},
    entry::Tag,
    listing,
    object::{Chunk, ObjectKey, Record, SignedHeader, Stamp, VerifiedHeader},
};

/// What any object counts for in a quota, beyond its value and its name. It includes a little metadata.
const BYTES_PER_ROW: u64 = 512;
const METADATA_INCLUDED: usize = 256;

/// A row of the headers table. The stamp comes first, so that sync need not decode the rest.
#[derive(Clone, Serialize, Deserialize)]
pub struct HeaderRow {
    /// Orders this copy among the other copies of the object.
    pub stamp: Stamp,
    pub account: PublicKey,
    /// The length of the stored value or fragment, in bytes.
    pub length: u32,
    pub detail: Detail,
}

/// The part of a header row that depends on the kind of object.
#[derive(Clone, Serialize, Deserialize)]
pub enum Detail {
    /// A record or an entry, whose signed header is in the names table under this path. A removal counts as
    /// a tombstone, and the entry of a delete marker does not.
    Record { path: String, tombstone: bool },
    /// A whole blob or chunk, with its signed header.
    Piece(SignedHeader),
    /// From level 2: a record that has a manifest or much metadata. Otherwise it is like `Record`.
    Large { path: String, is_manifest: bool, metadata_bytes: u32 },
    /// A tombstone that a quorum is known to hold, so that listings leave it out. Its name row is in
    /// the values table.
    Confirmed,
    /// One fragment of a blob or chunk. The header may have no hash of it, so it has a checksum.
    Fragment { label: Label, checksum: [u8; 8], signed: SignedHeader },
    /// A promise or a proposal. The row of a bare one has the length zero.
    Ballot(SignedHeader),
    /// A record whose value is stored only once, under the key of its entry. Otherwise it is like `Record`.
    Borrowing { path: String, is_manifest: bool, entry: Tag },
}

/// A row of the names table: a record's signed header, keyed by its account and path.
#[derive(Deserialize)]
pub struct NameRow {
    pub stamp: Stamp,
    pub signed: SignedHeader,
}

/// The checksum that ends each row. It catches a row that is damaged or lies under the wrong key,
/// so the signature need not be checked again on every read.
pub(super) fn checksum(key: &[u8], row: &[u8]) -> [u8; 8] {
    use twox_hash::XxHash3_64;
    XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(key), row).to_be_bytes()
}

fn encode(key: &[u8], contents: &impl Serialize) -> Bytes {
    let mut row =
        codec::encode_after(Vec::with_capacity(codec::encoded_size(contents) + 8), contents);
    row.extend(checksum(key, &row));
    row.into()
}

fn decode<T: DeserializeOwned>(key: &[u8], row: &[u8]) -> Result<T, StoreError> {
    let intact = row.split_last_chunk().filter(|(row, sum)| checksum(key, row) == **sum);
    Ok(codec::decode(intact.ok_or(StoreError::Damaged)?.0)?)
}

impl HeaderRow {
    /// The row that describes `header`.
    pub(crate) fn of(header: &VerifiedHeader, level: Level) -> Self {
        let is_large = |it: &Record| it.chunked || it.metadata.len() > METADATA_INCLUDED;
        let large = header
            .record_or_entry()
            .filter(|it| level >= Level::TWO && is_large(it) && !it.tombstone);
        let detail = match header.path() {
            Some(path) => match large {
                Some(Record { chunked, metadata, .. }) => Detail::Large {
                    path,
                    is_manifest: *chunked,
                    metadata_bytes: metadata.len() as u32,
                },
                None => Detail::Record { path, tombstone: header.is_erasure() },
            },
            None if header.ballot().is_some() => Detail::Ballot(header.signed().clone()),
            None => Detail::Piece(header.signed().clone()),
        };
        Self { stamp: header.stamp(), account: header.account, length: header.length, detail }
    }

    /// The row of a record whose entry holds its value.
    pub(super) fn borrowing(header: &VerifiedHeader) -> Option<Self> {
        let entry = Tag::of(header.upload, header.stamp());
        let detail =
            Detail::Borrowing { path: header.path()?, is_manifest: header.is_manifest(), entry };
        Some(Self { stamp: header.stamp(), account: header.account, length: header.length, detail })
    }

    /// The key under which the value of the object at `key` is stored.
    pub fn value_key(&self, key: &ObjectKey) -> ObjectKey {
        if let Detail::Borrowing { entry, .. } = self.detail { key.entry(entry) } else { *key }
    }

    /// Whether its value is stored, and counted, as another object's.
    pub(super) fn is_borrowing(&self) -> bool {
        matches!(self.detail, Detail::Borrowing { .. })
    }

    /// Encodes the row, with a checksum that ties it to `key`.
    pub(crate) fn encode(&self, key: &ObjectKey) -> Bytes {
        encode(&key.id.0, self)
    }

    /// Decodes a row. Fails if it is damaged, or was written for another key.
    pub(crate) fn decode(key: &ObjectKey, row: &[u8]) -> Result<Self, StoreError> {
        decode(&key.id.0, row)
    }

    /// The signed header, if the object is a blob or a chunk.
    pub fn piece(&self) -> Option<&SignedHeader> {
        match &self.detail {
            Detail::Piece(signed) | Detail::Fragment { signed, .. } => Some(signed),
            _ => None,
        }
    }

    /// The chunk's own fields, if the object is a chunk.
    pub fn chunk(&self) -> Option<&Chunk> {
        self.piece()?.header.chunk()
    }

    /// Whether the object is stored whole, or as which fragment.
    pub fn form(&self) -> Form {
        match self.detail {
            Detail::Fragment { label, .. } => Form::Fragment(label),
            _ => Form::Whole,
        }
    }

    /// The length of the whole value.
    pub(crate) fn whole_length(&self) -> u32 {
        self.piece().map_or(self.length, |signed| signed.header.length)
    }

    /// What the object counts for in its account's quota. No tombstone counts for more than what it deletes.
    pub(crate) fn weight(&self) -> u64 {
        let described = match &self.detail {
            Detail::Borrowing { .. } => return BYTES_PER_ROW,
            Detail::Record { path, tombstone: false } => path.len(),
            Detail::Large { path, metadata_bytes, .. } => path.len() + *metadata_bytes as usize,
            Detail::Ballot(signed) => signed.header.proposed().map_or(0, |it| it.metadata.len()),
            _ => 0,
        };
        BYTES_PER_ROW + described as u64 + u64::from(self.whole_length())
    }

    /// Whether the object is stored whole, and a coded group would cut it.
    pub fn can_shrink(&self, key: &ObjectKey) -> bool {
        self.form() == Form::Whole && is_codable(key, self.length)
    }

    /// This row, for when `value` is stored in the given form.
    pub(super) fn in_form(self, key: &ObjectKey, form: Form, value: &[u8]) -> Self {
        let detail = match (self.piece().cloned(), form) {
            (None, _) => self.detail,
            (Some(signed), Form::Whole) => Detail::Piece(signed),
            (Some(signed), Form::Fragment(label)) => {
                Detail::Fragment { label, checksum: checksum(&key.id.0, value), signed }
            }
        };
        Self { length: value.len() as u32, detail, ..self }
    }

    /// This row of a piece, under another header.
    pub(super) fn resealed(mut self, header: &VerifiedHeader) -> Self {
        if let Detail::Piece(signed) | Detail::Fragment { signed, .. } = &mut self.detail {
            (*signed, self.stamp) = (header.signed().clone(), header.stamp());
        }
        self
    }

    /// Whether the object is a record that has a value, or an entry that has not been removed.
    pub(crate) fn is_live_record(&self) -> bool {
        matches!(
            self.detail,
            Detail::Record { tombstone: false, .. }
                | Detail::Large { .. }
                | Detail::Borrowing { .. }
        )
    }

    /// Whether the object is a tombstone that listings still show.
    pub(crate) fn is_unconfirmed(&self) -> bool {
        matches!(self.detail, Detail::Record { tombstone: true, .. })
    }

    /// A record's key in the names table, if it is listed.
    pub(crate) fn name(&self) -> Option<Vec<u8>> {
        match &self.detail {
            Detail::Record { path, .. }
            | Detail::Large { path, .. }
            | Detail::Borrowing { path, .. } => {
                Some(listing::index_key(&self.account, path.as_bytes()))
            }
            Detail::Piece(_) | Detail::Fragment { .. } | Detail::Confirmed | Detail::Ballot(_) => {
                None
            }
        }
    }
}

impl NameRow {
    /// Encodes a row, with a checksum that ties it to the key `name`.
    pub fn encode(name: &[u8], stamp: Stamp, signed: &SignedHeader) -> Bytes {
        encode(name, &(stamp, signed))
    }

    /// Decodes a row. Fails if it is damaged, or was written for another key.
    pub fn decode(name: &[u8], row: &[u8]) -> Result<Self, StoreError> {
        decode(name, row)
    }
}
