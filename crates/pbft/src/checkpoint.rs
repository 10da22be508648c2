//! Checkpoints, which move the watermarks and trim the log.
//!
//! Invariants:
//! - A checkpoint becomes stable only with a quorum's signatures over its snapshot's hash.
//! - The stable checkpoint only moves forwards.

use std::collections::BTreeMap;

use bytes::Bytes;
use dbqs_crypto::{Invalid, Signed, Verified};

use crate::{
    Machine, Replica,
    message::{Checkpoint, Message, Proof, Stable},
};

/// The checkpoints that are not stable yet: our snapshots, and the members' votes.
#[derive(Default)]
pub struct Checkpoints {
    snapshots: BTreeMap<u64, Bytes>,
    /// The votes, by slot and member.
    votes: BTreeMap<(u64, usize), Verified<Checkpoint>>,
}

impl Checkpoints {
    /// A member's votes for these checkpoints, as messages to send again.
    pub fn votes_of(&self, member: usize) -> impl Iterator<Item = Message> + '_ {
        let votes = self.votes.iter().filter(move |((_, voter), _)| *voter == member);
        votes.map(|(_, vote)| Message::Checkpoint(vote.signed().clone()))
    }

    /// Whether we have taken a checkpoint that is not stable yet.
    pub fn is_pending(&self) -> bool {
        !self.snapshots.is_empty()
    }
}

impl<M: Machine> Replica<M> {
    /// Takes a snapshot of the machine, and votes for its hash.
    pub(crate) fn take_checkpoint(&mut self) {
        let snapshot = Bytes::from(self.machine.snapshot());
        let vote = self.sign(Checkpoint::new(self.executed, &snapshot));
        self.checkpoints.snapshots.insert(self.executed, snapshot);
        self.broadcast(&Message::Checkpoint(vote.signed().clone()));
        self.record_checkpoint(self.me, vote);
    }

    /// Checks and counts a member's vote for a checkpoint, which becomes stable once a quorum
    /// agrees with ours.
    pub(crate) fn handle_checkpoint(
        &mut self,
        from: usize,
        vote: Signed<Checkpoint>,
    ) -> Result<(), Invalid> {
        let vote = self.verify(from, vote)?;
        self.record_checkpoint(from, vote);
        Ok(())
    }

    fn record_checkpoint(&mut self, member: usize, vote: Verified<Checkpoint>) -> Option<()> {
        let slot = Some(vote.slot).filter(|slot| self.is_in_window(*slot))?;
        let Checkpoints { snapshots, votes } = &mut self.checkpoints;
        votes.entry((slot, member)).or_insert(vote);
        let own = **votes.get(&(slot, self.me))?;
        let votes = votes.range((slot, 0)..=(slot, usize::MAX)).map(|(key, vote)| (key.1, vote));
        let proof = Proof::gather(&self.group, own, votes)?;
        let snapshot = snapshots.get(&slot)?.clone();
        self.stabilize(Stable { proof, snapshot });
        Some(())
    }

    /// Takes a stable checkpoint from another member, and restores its snapshot if we are behind
    /// it. One reply is enough, since a quorum has signed its hash.
    pub(crate) fn handle_stable(&mut self, stable: Stable) -> Result<(), Invalid> {
        let slot = stable.proof.statement.slot;
        if slot <= self.log.stable_slot() {
            return Ok(());
        }
        if *stable.proof.check(&self.group)? != Checkpoint::new(slot, &stable.snapshot) {
            return Err(Invalid);
        }
        if slot > self.executed {
            self.machine.restore(&stable.snapshot).or(Err(Invalid))?;
            self.executed = slot;
        }
        self.stabilize(stable);
        self.execute_decided();
        Ok(())
    }

    fn stabilize(&mut self, stable: Stable) {
        let slot = stable.proof.statement.slot;
        self.log.set_stable(stable);
        self.votes.retain(|key, _| key.0 > slot);
        self.checkpoints.votes.retain(|key, _| key.0 > slot);
        self.checkpoints.snapshots.retain(|taken, _| *taken > slot);
        self.accept_carried_over();
    }
}
