//! What a client can ask for, and how it can end.

use std::ops::Range;

use bytes::Bytes;
use dbqs_config::{Configuration, Epoch};

use crate::protocol::{
    entry::{Survey, Surveyed},
    listing::Listing,
    message::{Refusal, Target},
    object::{Draft, Name, VerifiedHeader, Version},
};

/// The caller's number for an operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// One quorum operation that a client can start.
#[derive(Debug, Clone)]
pub enum Task {
    /// A linearizable read of an object's header, and of its value if `with_value` is set.
    Read { target: Target, with_value: bool },
    /// Writes an object. With `after`, the caller claims that no write has followed that version,
    /// and the read phase is left out.
    Write { draft: Draft, after: Option<Version> },
    /// Reads an object that never changes and is named by its hash, from the first copy that
    /// verifies.
    Fetch(Target),
    /// Like `Fetch`, for a chunk that names its upload and of which a stretch of the body is wanted.
    /// That may be all of it.
    FetchStretch(Target, Stretch),
    /// Picks a record's next version: a write's first phase, by itself.
    NextVersion(Name),
    /// Like `NextVersion`, and also brings the header that the version is above.
    Inspect(Name),
    /// Stores a draft that has its version, or is a seal: a write's second phase, by itself.
    Store(Draft),
    /// Lists one page.
    List(Listing),
    /// Asks each member of the group what it holds, and changes nothing.
    Locate(Target),
    /// Has a record's successor decided, and stores that. The draft is our own write, at that version. It
    /// ends as `Written` if that was decided, as `Read` if a quorum holds another version than the base, and
    /// else as `Overtaken`.
    Agree { draft: Draft, base: Base },
    /// Asks whether an entry needs an upload's chunks.
    Survey(Survey),
}

/// What a conditional writer knows of the version that it means to replace.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Base {
    /// Its caller says that the key has a value of this version, or has never been written. The first phase
    /// is also the read that checks this.
    Assumed(Version),
    /// A read has returned it.
    Read,
    /// A read has returned it again, although some replica had shown a higher one.
    Disputed,
}

/// A range of a chunk's body.
#[derive(Debug, Clone)]
pub struct Stretch {
    /// The length of the whole body.
    pub body_bytes: usize,
    pub range: Range<usize>,
}

impl Stretch {
    /// Whether it is all of the body.
    pub(super) fn is_whole(&self) -> bool {
        self.range.len() == self.body_bytes
    }

    /// Cuts it from a body in consecutive parts. `None` if that has another length.
    pub fn cut(&self, body: Vec<Bytes>) -> Option<Vec<Bytes>> {
        if body.iter().map(Bytes::len).sum::<usize>() != self.body_bytes {
            return None;
        }
        let mut offset = 0;
        let cut = |part: Bytes| {
            let within = |at: usize| at.saturating_sub(offset).min(part.len());
            let range = within(self.range.start)..within(self.range.end);
            offset += part.len();
            (!range.is_empty()).then(|| part.slice(range))
        };
        Some(body.into_iter().filter_map(cut).collect())
    }
}

/// How a task has ended.
pub type Outcome = Result<Done, Failure>;

/// The result of a task that did not fail.
#[derive(Debug, Clone)]
pub enum Done {
    /// What a read found, or `None` if the object is absent. A tombstone is found like any other
    /// version.
    Read(Option<Box<Found>>),
    /// Just the stretch that was asked for, in consecutive parts. There are none if the body has another
    /// length than was said.
    Stretch(Vec<Bytes>),
    /// A quorum holds this version, or a higher one.
    Written(Version),
    /// Like `Written`, for a kept version or an entry.
    Kept {
        stored: Box<Found>,
        /// Some replica's record had moved past it.
        is_overtaken: bool,
    },
    /// A version above all that a quorum has shown.
    NextVersion(Version),
    Inspected(Box<Inspected>),
    /// Too few members hold the chunk that was to be sealed, or too few of them have it whole.
    Unsealed,
    /// Another conditional write was decided, or may have been. Ours will never be.
    Overtaken,
    Listed(Page),
    Located(Located),
    Surveyed(Surveyed),
}

/// An object that a read has found.
#[derive(Debug, Clone)]
pub struct Found {
    pub header: VerifiedHeader,
    /// The stored value. It is always present if the task asked for it.
    pub value: Option<Bytes>,
}

/// What the first phase of a write has shown.
#[derive(Debug, Clone)]
pub struct Inspected {
    /// A version above all that a quorum has shown.
    pub next: Version,
    /// The highest of those. It may be one that no quorum holds.
    pub highest: Option<VerifiedHeader>,
}

/// One page of a listing.
#[derive(Debug, Clone, Default)]
pub struct Page {
    /// The items, in the order of their paths. There may be none although more pages follow.
    pub items: Vec<Item>,
    /// The start of the next page, or `None` if this is the last.
    pub next: Option<Vec<u8>>,
}

/// One entry of a listing.
#[derive(Debug, Clone)]
pub enum Item {
    /// A live record or entry, on which a quorum agrees.
    Record(VerifiedHeader),
    /// A common prefix, to which at least one live path is rolled up.
    Prefix(String),
    /// A path on which the quorum disagrees, or a pointer, so that a read must settle it.
    Disputed(Target),
}

/// What each member of an object's group holds, in one epoch.
#[derive(Debug, Clone)]
pub struct Located {
    pub epoch: Epoch,
    /// Each member's name, with what it holds or why that is not known.
    pub replicas: Vec<(String, Result<Option<VerifiedHeader>, Shortfall>)>,
}

/// Why a task failed, and whether it may have changed anything.
#[derive(Debug, Clone)]
pub struct Failure {
    pub error: OperationError,
    /// The write was sent, so it may have taken effect, or may yet.
    pub outcome_unknown: bool,
}

/// The reason why a task failed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum OperationError {
    /// Time ran out. The members that did not count are named.
    NoQuorum { needed: usize, group: usize, missing: Vec<(String, Shortfall)> },
    /// So many members refused for good that no quorum is left. The others were not waited for, so
    /// only those that answered are named.
    Refused(Vec<(String, Shortfall)>),
    /// Time ran out without a configuration that is known to be fresh. Where it is known who could
    /// have vouched for one and did not, they are named.
    NotFresh(Vec<String>),
    /// Time ran out before the phase could begin.
    Queued,
    /// The cluster does not know the client's key as an account.
    NotAnAccount,
    /// A write that claimed to be the only one met a newer version.
    OtherWriter,
    /// The record's counter is at its maximum, so no higher version can be picked in this epoch.
    VersionsExhausted,
    /// A chunk of an upload was collected before the upload could be committed.
    ChunkLost,
    /// Other conditional writers of the key kept getting in first, until time ran out or the replicas had
    /// forgotten the base.
    Contended,
    /// A version was named without its tag, and the key has several of it.
    Ambiguous,
}

/// Why a member did not count towards a quorum.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Shortfall {
    #[error("did not answer")]
    Silent,
    /// The member is alive, but time ran out just after it was asked.
    #[error("was asked too late to answer")]
    Late,
    #[error(transparent)]
    Refused(Refusal),
    #[error("sent an answer that does not verify")]
    Forged,
    #[error("did not send the value that it claims to hold")]
    Withheld,
}

impl Task {
    /// Gives a write its read phase back, if a key of the account has been retired since the version that it
    /// follows. Its own version would else keep that one's epoch, in which the key still counts. A kept write always has it
    /// back, since one that turned out too low would stay as a version.
    pub fn drop_unsafe_shortcut(&mut self, configuration: &Configuration) {
        if let Self::Write { draft, after } = self {
            let mut keys = configuration.roster().keys_of(draft.header.account);
            after.take_if(|it| {
                draft.header.kept.is_some()
                    || (it.epoch < configuration.epoch()
                        && keys.any(|key| key.1.retired > Some(it.epoch)))
            });
        }
    }
}

impl Listing {
    /// The listing for what follows `page`, or `None` if that was the last.
    pub fn after(&self, page: &Page) -> Option<Self> {
        let start = page.next.clone()?;
        // If the page has ended within a common prefix that may be empty, ask for all that is under
        // it. A liar that replays its deleted keys could otherwise make us walk through them one
        // page at a time.
        let exhaustive = str::from_utf8(&start).is_ok_and(|path| self.roll_up(path).is_some());
        Some(Self { start, exhaustive, ..self.clone() })
    }
}
