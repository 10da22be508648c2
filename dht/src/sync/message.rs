//! What replicas ask of each other. State transfer, repair and release all use these questions.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use dbqs_config::{Epoch, Range, RangeSet};
use dbqs_crypto::{Hash, PublicKey};
use serde::{Deserialize, Serialize};

use crate::protocol::{
    object::{Object, ObjectKey, Stamp},
    upload::UploadId,
};

/// The most ranges in a [`Question::Status`]. An answer may cut them into a few times as many.
pub const MAX_RANGES: usize = 1024;
/// The most parts in a [`Question::Compare`].
pub const MAX_PARTS: usize = 64;
/// The most rows in one part of a comparison, whose parts have at most twice as many together. To
/// scan that many holds up a server for milliseconds.
pub const MAX_ROWS_COMPARED: usize = 8192;
/// The usual number of entries in a full page, and the most keys in any other message.
pub const ENTRIES_PER_PAGE: usize = 256;
/// The size at which a source stops adding objects to an [`Answer::Fetched`].
pub const MAX_FETCHED_BYTES: usize = 2 << 20;

/// A sync message between two replicas: the *asker*, which wants data, and the *source*.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// A question. `first` is the first epoch of the group that the asker syncs for.
    Ask { id: u64, first: Epoch, question: Question },
    /// The answer to the question with the same `id`.
    Tell { id: u64, answer: Answer },
    /// From level 2: these records have had a large value replaced, so their chunks may be garbage.
    /// It is only a hint.
    Replaced(Vec<Hash>),
}

/// What a replica can ask of a source.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Question {
    /// Asks which statuses the source has in these ranges.
    #[serde(rename = "Standing")]
    Status(RangeSet),
    /// Asks whether the source holds the same as the asker in each part.
    Compare(Vec<Part>),
    /// Asks for one page of entries, from the start of the range.
    List(Range),
    /// Asks for these objects, with their values or the fragments that the source has of them.
    Fetch(Vec<ObjectKey>),
    /// Lists and fetches a single object in one step. `have` is the stamp of the asker's copy,
    /// if that is whole.
    Pull { key: ObjectKey, have: Option<Stamp> },
    /// From level 2: asks which of these stamps the source holds, or has a higher one than.
    Holds(Vec<(ObjectKey, Stamp)>),
    /// Asks which of these pieces the source holds with a seal as high, so that the asker may shrink
    /// its own.
    Vouch(Vec<(ObjectKey, Stamp)>),
    /// Lists a page of a crowded position, from after a key. `ours` is the fingerprint of the asker's next objects.
    ListCrowd { position: u64, after: Option<ObjectKey>, ours: Option<Hash> },
}

/// A source's answer. One that shows what the source holds also gives its statuses at that very
/// moment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// Where, within the ranges asked about, the source has each status.
    #[serde(rename = "Standing")]
    Status(RangesByStatus),
    /// For each part, the source's statuses and whether it holds exactly the same objects.
    Compared(Vec<(Statuses, bool)>),
    /// All that the source holds from the start of the range `through` this position.
    Listed {
        #[serde(rename = "standing")]
        statuses: Statuses,
        through: u64,
        entries: Vec<Entry>,
    },
    /// The objects, for as many of the first keys as fit. `None` is "absent", "released" or
    /// "unreadable".
    Fetched(Vec<Option<Box<Object>>>),
    /// The object, if it is newer than the asker's. `current` says that the source is a ready
    /// member of the object's group now.
    Pulled {
        #[serde(rename = "standing")]
        statuses: Statuses,
        current: bool,
        object: Option<Object>,
        age: Duration,
        /// The rest of the object's family. Level 1 has no such field, so it is sent as `PulledFamily`.
        #[serde(skip)]
        family: Vec<Object>,
    },
    /// The source cannot or will not answer: for example, it has not entered epoch `first` yet.
    Failed,
    /// Those that the source holds, as a ready member of their group in its current epoch.
    Holds(Vec<(ObjectKey, Stamp)>),
    /// For each piece, whether the source holds it as a synced member of its current group.
    Vouched(Vec<bool>),
    /// Like `Listed`, for a page on which some chunk names its upload.
    ListedUploads { statuses: Statuses, through: u64, entries: Vec<(Entry, Option<UploadId>)> },
    /// Like `Pulled`, for an object whose family has more than that.
    PulledFamily { statuses: Statuses, current: bool, object: Option<Object>, family: Vec<Object> },
    /// The range that was to be listed begins with a position that has more objects than a page holds.
    Crowded,
    /// What the source holds of a crowded position, through the key `last` or to its end. It has no entries if
    /// the fingerprints were equal.
    ListedCrowd {
        statuses: Statuses,
        last: Option<ObjectKey>,
        entries: Vec<(Entry, Option<UploadId>)>,
    },
}

/// The state of a source in a range, which decides whether copying from it counts. It is relative
/// to the group that began in the question's epoch `first`, and implies that the source has entered
/// that epoch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum SourceStatus {
    /// The source is ready in the previous group.
    Ready,
    /// The source is synced for the group itself.
    Synced,
    /// The source is synced for every earlier group, or has released the range. This counts only in
    /// recovery.
    Final,
    /// The source answers, and promises nothing about what it holds. This counts only in recovery.
    Present,
}

/// All the statuses that a source has throughout some range.
pub type Statuses = BTreeSet<SourceStatus>;
/// A set of ranges for each source status.
pub type RangesByStatus = BTreeMap<SourceStatus, RangeSet>;

/// A summary of what the asker holds in a range, for the source to compare with its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub range: Range,
    /// The number of objects in the range.
    pub count: u32,
    /// A hash of their keys and stamps.
    pub fingerprint: Hash,
}

/// One object in a source's listing. It needs no signature, since nothing is stored until the
/// signed object has arrived.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub key: ObjectKey,
    pub stamp: Stamp,
    pub account: PublicKey,
    /// The length of the value or fragment that the source has.
    pub length: u32,
    /// The id of its record, if the object is a chunk.
    pub record: Option<Hash>,
    /// How much of a pending chunk's lease has passed, so that sync never renews one.
    pub age: Duration,
    /// The upload that a chunk names. Level 1 has no such field, so it is sent beside the entry.
    #[serde(skip)]
    pub upload: Option<UploadId>,
}

impl Answer {
    /// The answer that carries a page.
    pub(super) fn page(statuses: Statuses, through: u64, entries: Vec<Entry>) -> Self {
        if entries.iter().all(|entry| entry.upload.is_none()) {
            return Self::Listed { statuses, through, entries };
        }
        let entries = entries.into_iter().map(|entry| (entry, entry.upload)).collect();
        Self::ListedUploads { statuses, through, entries }
    }

    /// Turns `Pulled` into the answer that can carry its family, if it has any.
    pub fn packed(self) -> Self {
        match self {
            Self::Pulled { statuses, current, object, family, .. } if !family.is_empty() => {
                Self::PulledFamily { statuses, current, object, family }
            }
            other => other,
        }
    }

    /// Turns any page into `Listed`, with the uploads in its entries, and any pull's answer into `Pulled`.
    pub fn unpacked(self) -> Self {
        match self {
            Self::ListedUploads { statuses, through, entries } => {
                let entries = entries.into_iter().map(|(entry, upload)| Entry { upload, ..entry });
                Self::Listed { statuses, through, entries: entries.collect() }
            }
            Self::PulledFamily { statuses, current, object, family } => {
                Self::Pulled { statuses, current, object, age: Duration::ZERO, family }
            }
            other => other,
        }
    }
}
