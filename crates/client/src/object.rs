//! What reads give back.

use std::{cmp::Ordering, collections::BTreeMap, fmt, str::FromStr, time::SystemTime};

use bytes::Bytes;
use dbqs_dht::protocol::{
    entry::Tag,
    object::{self, VerifiedHeader},
};

use crate::Error;

/// Names and values that are stored with an object, encrypted. At most 8 KiB in all.
pub type Metadata = BTreeMap<String, String>;

/// Identifies one write of a key. A later write has a greater version.
///
/// The text of a kept version ends with a dot and a tag, by which it is found in one round. Versions compare
/// without that.
#[derive(Debug, Clone, Copy)]
pub struct Version {
    pub(crate) raw: object::Version,
    pub(crate) tag: Option<Tag>,
    /// It is known to have been written while versioning was on.
    pub(crate) is_versioned: bool,
}

impl Version {
    /// That of a write that is not kept.
    pub(crate) fn plain(raw: object::Version) -> Self {
        Self { raw, tag: None, is_versioned: false }
    }

    /// That of a record or an entry.
    pub(crate) fn of(header: &VerifiedHeader) -> Self {
        let tag = header.signed().is_kept().then(|| header.tag()).flatten();
        Self { raw: header.stamp().version, tag, is_versioned: !header.is_null() }
    }
}

impl PartialEq for Version {
    fn eq(&self, other: &Self) -> bool {
        self.raw == other.raw
    }
}

impl Eq for Version {}

impl PartialOrd for Version {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Version {
    fn cmp(&self, other: &Self) -> Ordering {
        self.raw.cmp(&other.raw)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.tag {
            Some(tag) => write!(f, "{}.{tag}", self.raw),
            None => self.raw.fmt(f),
        }
    }
}

/// Reads the text that `Display` gives.
impl FromStr for Version {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (raw, tag) = text.split_once('.').map_or((text, None), |(raw, tag)| (raw, Some(tag)));
        let parsed = raw
            .parse()
            .and_then(|raw| Ok(Self { tag: tag.map(str::parse).transpose()?, ..Self::plain(raw) }));
        parsed.map_err(|error| Error::InvalidArgument(format!("{error}")))
    }
}

/// All about an object but its value.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// The key within its bucket.
    pub key: String,
    /// The length of the value, in bytes.
    pub size: u64,
    /// The write that this is.
    pub version: Version,
    /// When it was written, by the writer's clock. Nothing depends on it.
    pub modified: SystemTime,
    /// What the writer stored with it.
    pub metadata: Metadata,
    /// Set only in a listing, for a record that its owner signed and that does not decrypt with the
    /// bucket's key. It has no metadata, and its time is the Unix epoch. It can be deleted or
    /// written again; reading it fails.
    pub unreadable: bool,
}

/// A value, verified and decrypted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Object {
    pub(crate) info: ObjectInfo,
    pub(crate) value: Bytes,
}

impl Object {
    /// Its size, version and metadata.
    pub fn info(&self) -> &ObjectInfo {
        &self.info
    }

    /// The value.
    pub fn bytes(&self) -> &Bytes {
        &self.value
    }

    /// The value, without a copy.
    pub fn into_bytes(self) -> Bytes {
        self.value
    }
}

impl AsRef<[u8]> for Object {
    fn as_ref(&self) -> &[u8] {
        &self.value
    }
}

/// Where a key lives, and what each of its replicas says that it holds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Location {
    /// The epoch whose group this is.
    pub epoch: u64,
    /// Each member of the group, by name.
    pub replicas: Vec<(String, ReplicaState)>,
}

/// What one replica holds for a key.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReplicaState {
    /// Nothing.
    Absent,
    /// A value.
    Holds(Version),
    /// A tombstone.
    Deleted(Version),
    /// Not known, for this reason.
    Unknown(String),
}
