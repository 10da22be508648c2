//! What a client can ask for, and how it can end.

use bytes::Bytes;
use dbqs_config::Epoch;

use crate::protocol::{
    listing::Listing,
    message::{Refusal, Target},
    object::{Draft, Name, VerifiedHeader, Version},
};

/// The caller's number for an operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

#[derive(Debug, Clone)]
pub enum Task {
    Read {
        target: Target,
        with_value: bool,
    },
    /// With `after`, the caller claims that no write has followed that version, and the read phase
    /// is left out.
    Write {
        draft: Draft,
        after: Option<Version>,
    },
    /// For what never changes and is named by its hash: the first copy that verifies.
    Fetch(Target),
    /// A write's first phase, by itself.
    NextVersion(Name),
    /// A write's second phase, by itself: the draft has its version, or is a seal.
    Store(Draft),
    /// One page.
    List(Listing),
    /// Asks each member of the group what it holds, and changes nothing.
    Locate(Target),
}

pub type Outcome = Result<Done, Failure>;

#[derive(Debug, Clone)]
pub enum Done {
    /// A tombstone is found like any other version.
    Read(Option<Box<Found>>),
    Written(Version),
    NextVersion(Version),
    /// Too few members hold the chunk that was to be sealed.
    Unsealed,
    Listed(Page),
    Located(Located),
}

#[derive(Debug, Clone)]
pub struct Found {
    pub header: VerifiedHeader,
    /// Present if the task asked for it.
    pub value: Option<Bytes>,
}

#[derive(Debug, Clone, Default)]
pub struct Page {
    /// In order. It may be empty although more follows.
    pub items: Vec<Item>,
    /// The start of the next page.
    pub next: Option<Vec<u8>>,
}

#[derive(Debug, Clone)]
pub enum Item {
    Record(VerifiedHeader),
    /// Live paths roll up to this.
    Prefix(String),
    /// The quorum disagrees, so a read must settle it.
    Disputed(Name),
}

#[derive(Debug, Clone)]
pub struct Located {
    pub epoch: Epoch,
    /// Each member's name, with what it holds or why that is not known.
    pub replicas: Vec<(String, Result<Option<VerifiedHeader>, Shortfall>)>,
}

#[derive(Debug, Clone)]
pub struct Failure {
    pub error: OperationError,
    /// The write was sent, so it may have taken effect, or may yet.
    pub outcome_unknown: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum OperationError {
    /// Time ran out. The members that did not count are named.
    NoQuorum {
        needed: usize,
        group: usize,
        missing: Vec<(String, Shortfall)>,
    },
    /// So many members refused for good that no quorum is left. The others were not waited for, so
    /// only those that answered are named.
    Refused(Vec<(String, Shortfall)>),
    /// Time ran out without a configuration that is known to be fresh. Where it is known who could
    /// have vouched for one and did not, they are named.
    NotFresh(Vec<String>),
    /// Time ran out before the phase could begin.
    Queued,
    NotAnAccount,
    /// A write that claimed to be the only one met a newer version.
    OtherWriter,
    VersionsExhausted,
    /// A chunk of an upload was collected before the upload could be committed.
    ChunkLost,
}

/// Why a member did not count towards a quorum.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Shortfall {
    #[error("did not answer")]
    Silent,
    /// It is answering, and time ran out just after it was asked.
    #[error("was asked too late to answer")]
    Late,
    #[error(transparent)]
    Refused(Refusal),
    #[error("sent an answer that does not verify")]
    Forged,
    #[error("did not send the value that it claims to hold")]
    Withheld,
}

impl Listing {
    /// The listing for what follows `page`.
    pub fn after(&self, page: &Page) -> Option<Self> {
        let start = page.next.clone()?;
        // The page has ended within a folder that may be empty. A liar that replays its deleted
        // keys could otherwise make us walk through them one page at a time.
        let exhaustive = str::from_utf8(&start).is_ok_and(|path| self.roll_up(path).is_some());
        Some(Self { start, exhaustive, ..self.clone() })
    }
}
