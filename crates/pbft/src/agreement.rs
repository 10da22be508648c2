//! The normal case: propose, prepare, commit, execute.
//!
//! Invariants:
//! - A replica accepts at most one batch for a slot in each view.
//! - It votes to commit only with a quorum's prepare votes, which it keeps in its log.
//! - Batches are executed in the order of their slots, each only with a quorum's commit votes.

use dbqs_crypto::{Invalid, Signed, Verified};

use crate::{
    Machine, Replica,
    message::{Batch, Message, Phase, Proof, Proven, Vote},
};

/// While this many batches are under way, operations gather for the next.
const MAX_BATCHES_UNDER_WAY: usize = 2;

impl<M: Machine> Replica<M> {
    /// If we are the primary, proposes waiting operations in as many batches as there is room for.
    pub(crate) fn propose(&mut self) {
        while self.is_primary() && !self.log.is_changing_view() && self.pool.oldest().is_some() {
            let slots = self.log.slots().range(self.executed + 1..).map(|(slot, _)| *slot);
            let (slots, under_way): (Vec<_>, Vec<_>) =
                slots.filter_map(|slot| Some((slot, self.log.accepted(slot)?))).unzip();
            let last = slots.last().copied().unwrap_or(self.executed);
            let slot = last.max(self.view_changes.last_carried_over()) + 1;
            if under_way.len() >= MAX_BATCHES_UNDER_WAY || !self.is_in_window(slot) {
                return;
            }
            let batch = self.pool.next_batch(&under_way);
            if batch.0.is_empty() {
                return;
            }
            self.accept(slot, batch);
        }
    }

    /// Checks a primary's proposal, and votes for it if it is for a free slot of the current view.
    pub(crate) fn handle_proposal(
        &mut self,
        from: usize,
        vote: Signed<Vote>,
        batch: Batch,
    ) -> Result<(), Invalid> {
        let vote = self.verify(from, vote)?;
        let Vote { phase, view, slot, batch: named } = *vote;
        if phase != Phase::Prepare
            || from != self.group.primary(view)
            || !batch.is_within_limits()
            || batch.hash() != named
        {
            return Err(Invalid);
        }
        self.record(from, vote);
        // The slots that a view change carried over are not the primary's to fill.
        if view == self.log.view() && slot > self.view_changes.last_carried_over() {
            self.accept(slot, batch);
        }
        Ok(())
    }

    /// Checks a member's prepare or commit vote, and counts it.
    pub(crate) fn handle_vote(&mut self, from: usize, vote: Signed<Vote>) -> Result<(), Invalid> {
        let vote = self.verify(from, vote)?;
        self.record(from, vote);
        Ok(())
    }

    /// Votes for the batch, unless the slot has one in this view already.
    pub(crate) fn accept(&mut self, slot: u64, batch: Batch) {
        if self.log.is_changing_view()
            || !self.is_in_window(slot)
            || self.log.accepted(slot).is_some()
        {
            return;
        }
        let vote = Vote { phase: Phase::Prepare, view: self.log.view(), slot, batch: batch.hash() };
        self.log.edit(slot).accepted = Some((vote.view, batch));
        self.cast(vote);
    }

    /// Casts again the votes of this view that the log holds. They are the same votes as before.
    pub(crate) fn resume_votes(&mut self) {
        let view = self.log.view();
        let mut votes = Vec::new();
        for (&slot, entry) in self.log.slots() {
            let Some(batch) = self.log.accepted(slot).map(Batch::hash) else { continue };
            votes.push(Vote { phase: Phase::Prepare, view, slot, batch });
            if entry.prepared.as_ref().is_some_and(|it| it.proof.statement.view == view) {
                votes.push(Vote { phase: Phase::Commit, view, slot, batch });
            }
        }
        votes.into_iter().for_each(|vote| self.cast(vote));
    }

    fn cast(&mut self, vote: Vote) {
        let vote = self.sign(vote);
        self.broadcast(&self.message_for(&vote));
        self.record(self.me, vote);
    }

    /// The message that carries one of our votes. The primary's prepare vote for a new batch is its
    /// proposal, and so goes with the batch.
    pub(crate) fn message_for(&self, vote: &Verified<Vote>) -> Message {
        let proposes = vote.phase == Phase::Prepare
            && self.is_primary()
            && vote.slot > self.view_changes.last_carried_over();
        match self.log.accepted(vote.slot).filter(|_| proposes) {
            Some(batch) => Message::Propose { vote: vote.signed().clone(), batch: batch.clone() },
            None => Message::Vote(vote.signed().clone()),
        }
    }

    fn record(&mut self, member: usize, vote: Verified<Vote>) {
        let (slot, key) = (vote.slot, (vote.slot, vote.phase, member));
        match self.votes.get(&key) {
            _ if !self.is_in_window(slot) => {}
            Some(held) if held.view == vote.view && held.batch != vote.batch => {
                self.output.equivocators.push(member);
            }
            Some(held) if held.view >= vote.view => {}
            _ => {
                self.votes.insert(key, vote);
                self.count_votes(slot);
            }
        }
    }

    /// Proves the accepted batch in this phase, if a quorum has voted for it in the current view.
    fn prove(&self, phase: Phase, slot: u64) -> Option<Proven> {
        let batch = self.log.accepted(slot)?;
        let wanted = Vote { phase, view: self.log.view(), slot, batch: batch.hash() };
        let votes = self.votes.range((slot, phase, 0)..=(slot, phase, usize::MAX));
        let proof = Proof::gather(&self.group, wanted, votes.map(|(key, vote)| (key.2, vote)))?;
        Some(Proven { proof, batch: batch.clone() })
    }

    fn count_votes(&mut self, slot: u64) {
        let prepared = self.log.slots().get(&slot).and_then(|entry| entry.prepared.as_ref());
        if prepared.is_none_or(|it| it.proof.statement.view < self.log.view())
            && let Some(proven) = self.prove(Phase::Prepare, slot)
        {
            let commit = Vote { phase: Phase::Commit, ..proven.proof.statement };
            self.log.edit(slot).prepared = Some(proven);
            self.cast(commit);
        }
        if self.log.decided(slot).is_none()
            && let Some(proven) = self.prove(Phase::Commit, slot)
        {
            self.decide(proven);
        }
    }

    /// Records a committed batch, and executes whatever is now in order. The caller has checked the
    /// proof.
    pub(crate) fn decide(&mut self, proven: Proven) {
        let slot = proven.proof.statement.slot;
        self.log.edit(slot).decided = Some(proven);
        self.execute_decided();
    }

    /// Executes decided batches up to the first gap, and takes the checkpoints that fall due.
    pub(crate) fn execute_decided(&mut self) {
        while let Some(Proven { batch, .. }) = self.log.decided(self.executed + 1) {
            batch.0.iter().for_each(|operation| self.machine.execute(operation));
            self.executed += 1;
            if self.executed.is_multiple_of(self.group.checkpoint_every) {
                self.take_checkpoint();
            }
        }
        self.pool.retain(|operation| self.machine.wants(operation));
    }
}
