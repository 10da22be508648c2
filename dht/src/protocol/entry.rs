//! Kept versions: the entries that stand beside a record, their locks, and their removals.
//!
//! An *entry* is one version of a record under a key of its own. It has the record's signature, so a replica
//! derives it from a kept write, and nobody signs twice. A *lock* is a further signature that gives it a time.
//! A *removal* takes its place, and stays like a tombstone.
//!
//! Invariants:
//! - The states of an entry are ordered by time, and the removal wins a tie. Who signed a state never counts.
//! - A removal is valid only once the agreed time has reached its own. So it cannot beat a running lock.
//! - A record's entries are adjacent on a disk, and among them those of one upload.

use std::{fmt, ops::RangeInclusive, str::FromStr};

use bytes::Bytes;
use dbqs_config::UnixTime;
use dbqs_crypto::{Hash, PublicKey};
use serde::{Deserialize, Serialize};

use super::{
    object::{
        Class, Draft, Header, Kind, Name, NotAVersion, ObjectKey, Record, SignedHeader, Stamp,
        VerifiedHeader, VerifiedObject, Version,
    },
    upload::UploadId,
};

/// The time of an entry that has no lock.
pub const UNLOCKED: UnixTime = UnixTime(1);

/// The bytes that the ids of a record's entries have in common, and those of one upload's.
const RECORD_BYTES: usize = 16;
const UPLOAD_BYTES: usize = 20;

/// What a write in a bucket with versioning is. It is inside the header's hash.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kept {
    /// A version, which replicas also store as an entry.
    Version(Origin),
    /// It has no value, and stands for the highest live entry below it. As a tombstone it says that there is
    /// none.
    Pointer,
}

/// Where a kept version comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// The key that wrote it. Signers are outside the hash, so without this another key could pass for it.
    pub author: PublicKey,
    /// By its writer's clock.
    pub written: UnixTime,
    /// It was written while versioning was suspended, so the next such write replaces it.
    pub is_null: bool,
}

/// The header fields of a removal. Its header names the entry's upload too.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Removal {
    pub bucket: String,
    pub key: String,
    /// The entry's stamp as a record.
    pub stamp: Stamp,
    pub time: UnixTime,
}

/// A question of garbage collection, about a record that no longer names an upload.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Survey {
    /// The record's id.
    pub record: Hash,
    pub upload: UploadId,
    /// A replica answers only once its record has reached this. It then tells the writer of any version up to
    /// this that it is overtaken, so a write is either seen here or sealed again.
    pub reached: Version,
}

/// What a replica holds of a record's entries. The variants rise with the reason to keep the upload's chunks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Surveyed {
    /// The record has no entries at all.
    NoEntries,
    /// Some name the upload, and a quorum is known to hold the removal of each.
    Removed,
    /// None names the upload. Its write may be under way.
    Unnamed,
    Needed,
}

impl Survey {
    /// The key of the record.
    pub fn record_key(&self) -> ObjectKey {
        ObjectKey { id: self.record, class: Class::Record }
    }
}

/// Tells an entry from the others of its record. A version does not: a writer can sign two values for one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tag(#[serde(with = "serde_bytes")] [u8; 16]);

impl Tag {
    /// The tag of the version that has this stamp as a record.
    pub fn of(upload: Option<UploadId>, stamp: Stamp) -> Self {
        let (upload, stamp) =
            (Hash::of("dbqs entry upload", &upload), Hash::of("dbqs entry stamp", &stamp));
        Self(joined(&upload.0, UPLOAD_BYTES - RECORD_BYTES, &stamp.0))
    }
}

/// The first `count` bytes of `head`, and then as many of `tail` as there is room for.
fn joined<const N: usize>(head: &[u8], count: usize, tail: &[u8]) -> [u8; N] {
    let mut bytes = head.iter().take(count).chain(tail);
    std::array::from_fn(|_| bytes.next().copied().unwrap_or_default())
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// Reads just what `Display` writes.
impl FromStr for Tag {
    type Err = NotAVersion;

    fn from_str(text: &str) -> Result<Self, NotAVersion> {
        let tag = u128::from_str_radix(text, 16).map(|number| Self(number.to_be_bytes()));
        tag.ok().filter(|tag| tag.to_string() == text).ok_or(NotAVersion)
    }
}

impl ObjectKey {
    /// The key of this record's entry with the tag. It has the record's position, and so its group.
    pub fn entry(&self, tag: Tag) -> Self {
        let record: [u8; RECORD_BYTES] =
            joined(&self.id.0, 8, &Hash::of("dbqs entries", &self.id).0);
        Self { id: Hash(joined(&record, RECORD_BYTES, &tag.0)), class: Class::Entry }
    }

    /// The keys of all of this record's entries.
    pub(crate) fn entries(&self) -> RangeInclusive<Self> {
        self.entry(Tag([0; 16])).sharing(RECORD_BYTES)
    }

    /// The keys of this record's entries that name `upload`. A writer can grind out another upload whose entries
    /// are among them.
    pub(crate) fn entries_of(&self, upload: UploadId) -> RangeInclusive<Self> {
        let any = Stamp { version: Version::default(), hash: Hash::default() };
        self.entry(Tag::of(Some(upload), any)).sharing(UPLOAD_BYTES)
    }

    fn sharing(&self, count: usize) -> RangeInclusive<Self> {
        let padded = |byte| Self { id: Hash(joined(&self.id.0, count, &[byte; 32])), ..*self };
        padded(0)..=padded(0xff)
    }
}

impl Stamp {
    /// The stamp of a state of the entry that has this stamp as a record. Whatever compares stamps thus
    /// compares time, and then removal.
    pub(super) fn of_entry(self, time: UnixTime, is_removed: bool) -> Self {
        let state: [u8; 9] = joined(&time.0.to_be_bytes(), 8, &[is_removed.into()]);
        Self { hash: Hash(joined(&state, state.len(), &self.hash.0)), ..self }
    }

    /// The time in the stamp of an entry or a removal.
    pub fn entry_time(&self) -> UnixTime {
        UnixTime(self.hash.prefix())
    }

    /// Whether the stamp of an entry or a removal is that of a removal.
    pub fn is_of_removal(&self) -> bool {
        self.hash.0.get(8) == Some(&1)
    }
}

impl Header {
    /// The version's fields, if this is the header of an entry.
    pub fn entry(&self) -> Option<&Record> {
        if let Kind::Entry(record) = &self.kind { Some(record) } else { None }
    }

    /// The version's fields, if this is the header of a record or of an entry.
    pub fn record_or_entry(&self) -> Option<&Record> {
        self.record().or(self.entry())
    }

    /// The removal's fields, if this is the header of one.
    pub fn removal(&self) -> Option<&Removal> {
        if let Kind::Removal(removal) = &self.kind { Some(removal) } else { None }
    }

    /// Where it comes from, if it was written as a kept version.
    pub fn origin(&self) -> Option<Origin> {
        if let Some(Kept::Version(origin)) = self.kept { Some(origin) } else { None }
    }

    /// Whether a reader must look for the highest live entry in its place.
    pub fn is_pointer(&self) -> bool {
        self.kept == Some(Kept::Pointer) && self.record().is_some_and(|it| !it.tombstone)
    }

    /// Whether it is a record that has a value, and was written without versioning.
    pub fn is_unkept_value(&self) -> bool {
        self.kept.is_none() && self.record().is_some_and(|it| !it.tombstone)
    }

    /// Whether it is a record that a listing of versions shows: a value, or a delete marker.
    pub fn is_version(&self) -> bool {
        self.is_unkept_value() || self.origin().is_some()
    }

    /// Whether it is a version that S3 calls null: one written without versioning, or while that was suspended.
    pub fn is_null(&self) -> bool {
        self.origin().is_none_or(|origin| origin.is_null)
    }

    /// The tag of the entry that it is, removes, or would have as a kept record.
    pub fn tag(&self) -> Option<Tag> {
        let stamp = match self.removal() {
            Some(removal) => removal.stamp,
            None => Stamp { version: self.record_or_entry()?.version, hash: self.hash() },
        };
        Some(Tag::of(self.upload, stamp))
    }

    /// The same version as a record, which is the form that is signed.
    pub(super) fn to_record(&self) -> Option<Self> {
        Some(Self { kind: Kind::Record(self.entry()?.clone()), ..self.clone() })
    }
}

impl SignedHeader {
    /// The time of the entry that it is or brings, or of the removal that it is.
    pub fn keep_until(&self) -> UnixTime {
        let removed = self.header.removal().map(|removal| removal.time);
        removed.or(self.lock().map(|lock| lock.keep_until)).unwrap_or(UNLOCKED)
    }

    /// Whether its version is kept. One that was written without versioning is so once it has a lock, even
    /// one with the time [`UNLOCKED`].
    pub fn is_kept(&self) -> bool {
        self.header.origin().is_some() || self.lock().is_some()
    }

    /// The same version as an entry, if it is a record or an entry.
    pub(super) fn to_entry(&self) -> Option<Self> {
        let mut entry = self.clone();
        entry.header.kind = Kind::Entry(self.header.record_or_entry()?.clone());
        Some(entry)
    }
}

impl VerifiedHeader {
    /// The record that it was, with the lock that it has now, if it is an entry.
    pub fn entry_as_record(&self) -> Option<Self> {
        let signed = SignedHeader { header: self.to_record()?, ..self.signed().clone() };
        Some(Self::new(signed.header.object_key(), signed.header.hash(), signed))
    }

    /// The entry that a replica stores along with it, if it is a kept record.
    pub fn derived_entry(&self) -> Option<Self> {
        self.record().filter(|_| self.signed().is_kept())?;
        let key = self.key().entry(Tag::of(self.upload, self.stamp()));
        Some(Self::new(key, self.stamp().hash, self.signed().to_entry()?))
    }
}

impl Draft {
    /// Makes a record a kept version, with a lock if `keep_until` is above [`UNLOCKED`]. Any other kind of
    /// draft, and a pointer, is left as it is.
    pub fn kept(mut self, origin: Origin, keep_until: UnixTime) -> Self {
        if self.header.record().is_some() && self.header.kept.is_none() {
            self.header.kept = Some(Kept::Version(origin));
            self.lock = (keep_until > UNLOCKED).then_some(keep_until);
        }
        self
    }

    /// The entry of a stored version, with a new lock. The version keeps the signature that it has.
    pub fn locked(version: &VerifiedObject, keep_until: UnixTime) -> Option<Self> {
        let signed = version.header().signed().to_entry()?;
        let draft = Self::of(signed.header.clone(), Some(version.value().clone()));
        Some(Self { lock: Some(keep_until), signed: Some(signed.into()), ..draft })
    }

    /// A record that stands for the highest live entry below it, or says that there is none.
    pub fn pointer(name: Name, has_entry: bool) -> Self {
        let mut draft = Self::tombstone(name).with_record(|record| record.tombstone = !has_entry);
        draft.header.kept = Some(Kept::Pointer);
        draft
    }

    /// The removal of `version`, which is a record or an entry. It takes the entry's time.
    pub fn removal(version: &SignedHeader) -> Option<Self> {
        let header = &version.header;
        let Record { bucket, key, version: number, .. } = header.record_or_entry()?.clone();
        let stamp = Stamp { version: number, hash: header.hash() };
        let removal = Removal { bucket, key, stamp, time: version.keep_until() };
        let mut draft = Self::new(header.account, Kind::Removal(removal), Bytes::new());
        draft.header.upload = header.upload;
        Some(draft)
    }
}
