//! What a client can ask for, and how it can end.

use bytes::Bytes;
use dbqs_config::Epoch;

use crate::{
    message::{Refusal, Target},
    object::{Draft, VerifiedHeader, Version},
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
    /// Asks each member of the group what it holds, and changes nothing.
    Locate(Target),
}

pub type Outcome = Result<Done, Failure>;

#[derive(Debug, Clone)]
pub enum Done {
    /// A tombstone is found like any other version.
    Read(Option<Box<Found>>),
    Written(Version),
    Located(Located),
}

#[derive(Debug, Clone)]
pub struct Found {
    pub header: VerifiedHeader,
    /// Present if the task asked for it.
    pub value: Option<Bytes>,
}

#[derive(Debug, Clone)]
pub struct Located {
    pub epoch: Epoch,
    /// Each member's name, with what it holds or why that is not known.
    pub replicas: Vec<(String, Result<Option<VerifiedHeader>, Shortfall>)>,
}

#[derive(Debug, Clone)]
pub struct Failure {
    pub trouble: Trouble,
    /// The write was sent, so it may have taken effect, or may yet.
    pub outcome_unknown: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Trouble {
    /// Time ran out. The members that did not count are named.
    NoQuorum {
        needed: usize,
        group: usize,
        missing: Vec<(String, Shortfall)>,
    },
    /// So many members refused for good that no quorum is left.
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
}

/// Why a member did not count towards a quorum.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Shortfall {
    #[error("did not answer")]
    Silent,
    #[error(transparent)]
    Refused(Refusal),
    #[error("sent an answer that does not verify")]
    Forged,
    #[error("did not send the value that it claims to hold")]
    Withheld,
}
