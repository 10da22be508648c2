//! What replicas say to each other, and how each kind of proof is checked.

use std::collections::BTreeMap;

use bytes::Bytes;
use dbqs_crypto::{Hash, Invalid, Purpose, Signature, Signed, Verified};
use serde::{Deserialize, Serialize};

use crate::Group;

/// The largest operation that a replica takes for ordering.
pub const MAX_OPERATION_BYTES: usize = 16 << 10;
/// The most bytes of operations in one batch. With the size of the log, this bounds the size of a
/// view change.
pub const MAX_BATCH_BYTES: usize = 32 << 10;
/// The most operations in one batch.
pub const MAX_BATCH_OPERATIONS: usize = 256;

/// A message from one replica to another.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// An operation that the sender wants ordered.
    Request(Bytes),
    /// The paper's pre-prepare.
    Propose { vote: Signed<Vote>, batch: Batch },
    /// A prepare or commit vote.
    Vote(Signed<Vote>),
    /// The sender's vote for a checkpoint.
    Checkpoint(Signed<Checkpoint>),
    /// The sender has left its view. The batch of each prepared proof comes with it.
    ViewChange { change: Signed<ViewChange>, batches: Vec<Batch> },
    /// Begins a view, with the batches that are carried over into it. Anyone may relay it.
    NewView { new_view: Signed<NewView>, batches: Vec<Batch> },
    /// Says how far the sender has come, so that the receiver can send what it lacks.
    Status { view: u64, changing: bool, executed: u64, stable: u64 },
    /// A committed batch, for a member that is catching up.
    Decided(Proven),
    /// A stable checkpoint, for a member that is catching up.
    Stable(Stable),
}

/// The operations that are ordered together in one slot.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch(pub Vec<Bytes>);

/// The two rounds of voting on a batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Phase {
    Prepare,
    Commit,
}

/// A member's vote for the batch with this hash, in one phase, view and slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub phase: Phase,
    pub view: u64,
    pub slot: u64,
    pub batch: Hash,
}

/// The hash of the machine's state after the batch in `slot` has run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub slot: u64,
    pub state: Hash,
}

/// A member's vote to move to `view`, with proofs of all that the new view must keep.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ViewChange {
    pub view: u64,
    pub member: usize,
    /// The proof of the member's latest stable checkpoint.
    pub stable: Option<Proof<Checkpoint>>,
    /// The proofs of the batches that it has prepared since, in the order of their slots.
    pub prepared: Vec<Proof<Vote>>,
}

/// The new primary's proof that a quorum has moved to `view`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewView {
    pub view: u64,
    /// A quorum's view changes, in the order of their members.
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

/// A stable checkpoint: a snapshot of a state that a quorum has reached, with the proof.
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
    /// The hash by which votes name this batch.
    pub fn hash(&self) -> Hash {
        Hash::of("pbft batch", self)
    }

    /// Whether the batch keeps to the limits on its operations and its bytes.
    pub(crate) fn is_within_limits(&self) -> bool {
        self.0.len() <= MAX_BATCH_OPERATIONS
            && self.0.iter().map(Bytes::len).sum::<usize>() <= MAX_BATCH_BYTES
    }
}

impl Checkpoint {
    /// The checkpoint for a snapshot that was taken after `slot`.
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

    /// Checks that exactly a quorum of members has signed, and returns the statement.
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
    /// The slot of the member's stable checkpoint, or 0 if it has none.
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
