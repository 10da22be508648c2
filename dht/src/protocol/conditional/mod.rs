//! Conditional writes: Paxos, which the writer runs over the record's group.
//!
//! A conditional write replaces one version, its *base*, by the very next in the order, the base's
//! *successor*. For each base, one instance of Paxos decides which write that is:
//!
//! 1. *Prepare:* a quorum promises to accept no lower *ballot*, and shows its proposals for the successor.
//! 2. *Propose:* a quorum accepts the shown write with the highest ballot, or else the writer's own.
//! 3. *Commit:* the writer signs the decided write as a record, and stores it like any other.
//!
//! A promise and a proposal are objects, which the writer signs. So a liar can hide one and never make one
//! up, and sync, healing and the scrub treat them like the rest. With their record they make a *family*.
//!
//! Invariants:
//! - A proposal is not of the kind of a record, so nobody can pass one off as that.
//! - A proposal is stored or shown without its value only beside a record that has reached its version.

pub mod rules;

use bytes::Bytes;
use dbqs_crypto::Hash;
use serde::{Deserialize, Serialize};

use super::{
    message::{Intent, Target},
    object::{Class, Draft, Header, Kind, Name, Object, ObjectKey, Record, Version},
};

/// The most plain text that a proposal holds. A longer value is stored as chunks, so that a whole family
/// fits in one message.
pub const MAX_PROPOSED_BYTES: usize = 96 << 10;
/// How many of the first bytes of their ids the objects of a family share.
const FAMILY_BYTES: usize = 20;

/// Orders the attempts on one key. Like a version it names its epoch, so one that is used up is free again
/// in the next.
pub type Ballot = Version;

/// Names a record together with its promise and its proposals.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Family([u8; FAMILY_BYTES]);

/// The header fields of a promise. A key has one, whatever the base.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Promise {
    pub bucket: String,
    pub key: String,
    pub ballot: Ballot,
}

/// The header fields of a proposal. Its other fields are those that the record would have.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    pub ballot: Ballot,
    pub record: Record,
}

/// The request of the first phase.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Prepare {
    pub promise: Object,
    /// The version that is to be decided.
    pub successor: Version,
    pub unless: Unless,
}

/// When a replica shows its record in place of a promise. A writer that has already lost then outbids
/// nobody, and waits for no disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Unless {
    /// If the record has reached the successor.
    Reached,
    /// If the record is the successor, and so shows what was decided. One that was may be shown too.
    Decided,
    Never,
}

/// A replica's promise.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Promised {
    pub record: Standing,
    /// Its highest proposal for the successor.
    pub proposal: Option<Backed>,
}

/// Where a replica's record stands. No signature proves it, so it takes the word of `b + 1` members.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// It has none, not even a tombstone.
    Unwritten,
    /// It has a value, of the base's version.
    AtBase,
    Elsewhere,
}

/// A proposal with all that it takes to propose it again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backed {
    pub proposal: Object,
    /// If the proposal lacks its value: a record that has reached its version.
    pub record: Option<Object>,
}

/// The request of the second phase.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Propose {
    /// The promise of the same ballot, for a replica that has missed the first phase.
    pub promise: Object,
    pub backed: Backed,
    pub intent: Intent,
}

impl Unless {
    /// Whether it applies to a replica whose record has this version.
    pub fn applies(self, record: Version, successor: Version) -> bool {
        match self {
            Self::Reached => record >= successor,
            Self::Decided => record == successor,
            Self::Never => false,
        }
    }
}

impl ObjectKey {
    /// The first and the last key that a member of its family can have.
    pub(crate) fn family_keys(&self) -> std::ops::RangeInclusive<Self> {
        let padded = |byte, class| {
            let mut id = self.id;
            id.0.iter_mut().skip(FAMILY_BYTES).for_each(|it| *it = byte);
            Self { id, class }
        };
        padded(0, Class::Record)..=padded(0xff, Class::Proposal)
    }

    /// The object's family, if it is a record, a promise or a proposal.
    pub fn family(&self) -> Option<Family> {
        let has_one = matches!(self.class, Class::Record | Class::Promise | Class::Proposal);
        self.id.0.first_chunk().copied().map(Family).filter(|_| has_one)
    }

    /// The key of this record's promise.
    pub fn promise(&self) -> Self {
        Self { id: self.id, class: Class::Promise }
    }

    /// The key of this record's proposal for `successor`.
    pub fn proposal(&self, successor: Version) -> Self {
        let mut id = Hash::of("dbqs proposal id", &(self.id, successor));
        id.0[..FAMILY_BYTES].copy_from_slice(&self.id.0[..FAMILY_BYTES]);
        Self { id, class: Class::Proposal }
    }
}

impl Header {
    /// The ballot, if this is the header of a promise or a proposal.
    pub fn ballot(&self) -> Option<Ballot> {
        match &self.kind {
            Kind::Promise(Promise { ballot, .. }) | Kind::Proposal(Proposal { ballot, .. }) => {
                Some(*ballot)
            }
            _ => None,
        }
    }

    /// The key of the record that a promise or a proposal belongs to. For any other object it is its own.
    pub fn owner_key(&self) -> ObjectKey {
        Target::of(self).object_key()
    }

    /// The fields of the record that is proposed, if this is the header of a proposal.
    pub fn proposed(&self) -> Option<&Record> {
        if let Kind::Proposal(proposal) = &self.kind { Some(&proposal.record) } else { None }
    }

    /// Whether this is a proposal, and `value_bytes` are too few to be its value.
    pub fn is_bare(&self, value_bytes: usize) -> bool {
        self.proposed().is_some() && value_bytes == 0 && self.length > 0
    }

    /// The header of the record, once this proposal is decided. It is the same whoever commits it.
    pub fn decided(&self) -> Option<Self> {
        Some(Self { kind: Kind::Record(self.proposed()?.clone()), ..self.clone() })
    }
}

impl Draft {
    /// The promise that a writer of this record asks for.
    pub fn promise(Name { account, bucket, key }: Name, ballot: Ballot) -> Self {
        Self::new(account, Kind::Promise(Promise { bucket, key, ballot }), Bytes::new())
    }

    /// The proposal of this record. Any other kind of draft is left as it is.
    pub fn proposed_under(mut self, ballot: Ballot) -> Self {
        if let Kind::Record(record) = self.header.kind {
            self.header.kind = Kind::Proposal(Proposal { ballot, record });
            // A lock comes with the record, once that is decided.
            self.lock = None;
        }
        self
    }
}
