//! What replicas say to each other, and how each kind of proof is checked.

use std::collections::BTreeMap;

use bytes::Bytes;
use dbqs_crypto::{Hash, Invalid, Purpose, Signature, Signed, Verified};
use serde::{Deserialize, Serialize};

use crate::Group;

pub const MAX_OPERATION_BYTES: usize = 16 << 10;
/// With the size of the log, this bounds a view change.
pub const MAX_BATCH_BYTES: usize = 32 << 10;
pub const MAX_BATCH_OPERATIONS: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Request(Bytes),
    /// The paper's pre-prepare.
    Propose {
        vote: Signed<Vote>,
        batch: Batch,
    },
    Vote(Signed<Vote>),
    Checkpoint(Signed<Checkpoint>),
    /// With the batch of each prepared proof.
    ViewChange {
        change: Signed<ViewChange>,
        batches: Vec<Batch>,
    },
    /// With the batches that the view must begin with. Anyone may relay it.
    NewView {
        new_view: Signed<NewView>,
        batches: Vec<Batch>,
    },
    /// Asks for whatever the sender lacks.
    Status {
        view: u64,
        changing: bool,
        executed: u64,
        stable: u64,
    },
    Decided(Proven),
    Stable(Stable),
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch(pub Vec<Bytes>);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Phase {
    Prepare,
    Commit,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub phase: Phase,
    pub view: u64,
    pub slot: u64,
    pub batch: Hash,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub slot: u64,
    pub state: Hash,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ViewChange {
    pub view: u64,
    pub member: usize,
    pub stable: Option<Proof<Checkpoint>>,
    /// In the order of their slots.
    pub prepared: Vec<Proof<Vote>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewView {
    pub view: u64,
    /// In the order of their members.
    pub changes: Vec<Signed<ViewChange>>,
}

/// A statement with the signatures of a quorum, by member.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof<T> {
    pub statement: T,
    pub signatures: BTreeMap<usize, Signature>,
}

/// A batch with a quorum's votes for it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proven {
    pub proof: Proof<Vote>,
    pub batch: Batch,
}

/// A state that a quorum has reached.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stable {
    pub proof: Proof<Checkpoint>,
    pub snapshot: Bytes,
}

impl Purpose for Vote {
    const TAG: &str = "pbft vote";
}

impl Purpose for Checkpoint {
    const TAG: &str = "pbft checkpoint";
}

impl Purpose for ViewChange {
    const TAG: &str = "pbft view change";
}

impl Purpose for NewView {
    const TAG: &str = "pbft new view";
}

impl Batch {
    pub fn hash(&self) -> Hash {
        Hash::of("pbft batch", self)
    }

    pub(crate) fn is_within_limits(&self) -> bool {
        self.0.len() <= MAX_BATCH_OPERATIONS
            && self.0.iter().map(Bytes::len).sum::<usize>() <= MAX_BATCH_BYTES
    }
}

impl Checkpoint {
    pub fn new(slot: u64, snapshot: &[u8]) -> Self {
        Self { slot, state: Hash::of_bytes(snapshot) }
    }
}

impl<T: Purpose + PartialEq> Proof<T> {
    /// A proof of `statement`, if a quorum of the votes is for it.
    pub(crate) fn gather<'a>(
        group: &Group,
        statement: T,
        votes: impl Iterator<Item = (usize, &'a Verified<T>)>,
    ) -> Option<Self>
    where
        T: 'a,
    {
        let matching = votes.filter(|(_, vote)| ***vote == statement).take(group.quorum());
        let signatures: BTreeMap<_, _> =
            matching.map(|(member, it)| (member, it.signature())).collect();
        (signatures.len() == group.quorum()).then_some(Self { statement, signatures })
    }

    pub(crate) fn check(&self, group: &Group) -> Result<&T, Invalid> {
        if self.signatures.len() != group.quorum() {
            return Err(Invalid);
        }
        let digest = self.statement.digest(&group.scope);
        for (member, signature) in &self.signatures {
            group.members.get(*member).ok_or(Invalid)?.verify(&digest, signature)?;
        }
        Ok(&self.statement)
    }
}

impl ViewChange {
    pub(crate) fn stable_slot(&self) -> u64 {
        self.stable.as_ref().map_or(0, |proof| proof.statement.slot)
    }

    /// Checks the signature and every proof inside.
    pub(crate) fn check<'a>(signed: &'a Signed<Self>, group: &Group) -> Result<&'a Self, Invalid> {
        let signer = group.members.get(signed.unverified().member).ok_or(Invalid)?;
        let change = signed.check(&group.scope, signer)?;
        change.stable.iter().try_for_each(|proof| proof.check(group).map(drop))?;
        let window = group.window(change.stable_slot());
        let mut before = 0;
        for proof in &change.prepared {
            let Vote { phase, view, slot, .. } = proof.statement;
            if phase != Phase::Prepare
                || view >= change.view
                || slot <= before
                || !window.contains(&slot)
            {
                return Err(Invalid);
            }
            proof.check(group)?;
            before = slot;
        }
        Ok(change)
    }
}
