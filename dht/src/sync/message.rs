//! What replicas ask of each other. State transfer, repair and release all use these questions.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use dbqs_config::{Epoch, Range, RangeSet};
use dbqs_crypto::{Hash, PublicKey};
use serde::{Deserialize, Serialize};

use crate::protocol::object::{Object, ObjectKey, Stamp};

/// In a question about standing. An answer may cut them into a few times as many.
pub const MAX_RANGES: usize = 1024;
pub const MAX_PARTS: usize = 64;
/// The rows that one comparison scans, on either side. It holds up the server for milliseconds.
pub const MAX_ROWS_COMPARED: usize = 8192;
pub const ENTRIES_PER_PAGE: usize = 256;
pub const MAX_FETCHED_BYTES: usize = 2 << 20;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// `first` is the first epoch of the group that the asker syncs for.
    Ask {
        id: u64,
        first: Epoch,
        question: Question,
    },
    Tell {
        id: u64,
        answer: Answer,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Question {
    #[serde(rename = "Standing")]
    Status(RangeSet),
    Compare(Vec<Part>),
    List(Range),
    Fetch(Vec<ObjectKey>),
    /// Listing and fetching in one, for a single object.
    Pull {
        key: ObjectKey,
        have: Option<Stamp>,
    },
}

/// Whatever an answer shows comes with the source's standing at that very moment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    #[serde(rename = "Standing")]
    Status(RangesByStatus),
    /// For each part: whether the source holds just the same.
    Compared(Vec<(Statuses, bool)>),
    /// All that the source holds from the start of the range `through` this position.
    Listed {
        #[serde(rename = "standing")]
        statuses: Statuses,
        through: u64,
        entries: Vec<Entry>,
    },
    /// For as many keys from the front as fit. `None` is "absent", "released" or "unreadable".
    Fetched(Vec<Option<Box<Object>>>),
    /// The object, if it is newer than the asker's. `current` says that the source is a ready
    /// member of the object's group now.
    Pulled {
        #[serde(rename = "standing")]
        statuses: Statuses,
        current: bool,
        object: Option<Object>,
        age: Duration,
    },
    Failed,
}

/// A reason why what a source holds may count. Each implies that it has entered epoch `first`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum SourceStatus {
    /// It is ready in the group before.
    Ready,
    /// It is synced for the group itself.
    Synced,
    /// For recovery: it is synced for every group before, or has released the range.
    Final,
    /// For recovery: it holds whatever it holds.
    Present,
}

pub type Statuses = BTreeSet<SourceStatus>;
pub type RangesByStatus = BTreeMap<SourceStatus, RangeSet>;

/// What the asker holds in a range.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub range: Range,
    pub count: u32,
    pub fingerprint: Hash,
}

/// It needs no signature: it counts for nothing until the signed object is in hand.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub key: ObjectKey,
    pub stamp: Stamp,
    pub account: PublicKey,
    pub length: u32,
    /// A chunk's record.
    pub record: Option<Hash>,
    /// How much of a pending chunk's lease has passed, so that sync never renews one.
    pub age: Duration,
}
