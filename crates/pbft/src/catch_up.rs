//! Retransmission. Members tell each other where they stand, and answer with what the other lacks.
//! Every answer carries its own proof, so one that lies is simply ignored.

use std::{collections::BTreeMap, time::Duration};

use dbqs_crypto::Invalid;

use crate::{
    Machine, Replica,
    message::{Message, Phase, Proven},
};

const OPERATIONS_RESENT: usize = 32;

/// The timers that limit how often statuses are sent and answered.
#[derive(Default)]
pub struct Retransmission {
    last_status: Option<Duration>,
    last_answered: BTreeMap<usize, Duration>,
    /// Another member says that it is ahead of us.
    behind: bool,
}

impl<M: Machine> Replica<M> {
    fn resend_every(&self) -> Duration {
        self.group.timeout / 4
    }

    fn has_unfinished_work(&self) -> bool {
        self.retransmission.behind
            || self.pool.oldest().is_some()
            || self.log.is_changing_view()
            || self.checkpoints.is_pending()
            || self.votes.last_key_value().is_some_and(|(key, _)| key.0 > self.executed)
    }

    /// When it is due, broadcasts our status and the operations that have waited too long. It is
    /// due less often while there is no unfinished work.
    pub(crate) fn retransmit(&mut self, now: Duration) {
        let every = self.resend_every();
        let gap = if self.has_unfinished_work() { every } else { 16 * every };
        if self.retransmission.last_status.is_some_and(|last| now < last + gap) {
            return;
        }
        (self.retransmission.last_status, self.retransmission.behind) = (Some(now), false);
        self.broadcast(&Message::Status {
            view: self.log.view(),
            changing: self.log.is_changing_view(),
            executed: self.executed,
            stable: self.log.stable_slot(),
        });
        // To everyone, so that all suspect a primary that leaves one out.
        let waiting =
            self.pool.iter().take_while(|it| it.arrived + every <= now).take(OPERATIONS_RESENT);
        let waiting: Vec<_> = waiting.map(|it| Message::Request(it.operation.clone())).collect();
        waiting.iter().for_each(|request| self.broadcast(request));
    }

    /// Sends a member what its status shows it to lack: checkpoints, decisions, the view and our
    /// votes.
    pub(crate) fn handle_status(
        &mut self,
        now: Duration,
        from: usize,
        (view, changing): (u64, bool),
        executed: u64,
        stable: u64,
    ) {
        let (ours, gap) = (self.log.view(), self.resend_every() / 2);
        self.retransmission.behind |= executed > self.executed || view > ours;
        if self.retransmission.last_answered.get(&from).is_some_and(|last| now < *last + gap) {
            return;
        }
        self.retransmission.last_answered.insert(from, now);

        let mut lacking = Vec::new();
        if stable < self.log.stable_slot() {
            lacking.extend(self.log.stable().cloned().map(Message::Stable));
        }
        let later = self.log.slots().iter().filter(|(slot, _)| **slot > executed);
        lacking.extend(later.filter_map(|(_, slot)| slot.decided.clone()).map(Message::Decided));
        lacking.extend(self.checkpoints.votes_of(self.me));
        if view < ours || (view == ours && changing) {
            lacking.extend(self.log.announcement().cloned());
        }
        let open = |slot: u64| slot > executed && self.log.decided(slot).is_none();
        let own = self
            .votes
            .iter()
            .filter(|(key, it)| key.2 == self.me && it.view == ours && open(key.0));
        lacking.extend(own.filter(|_| view <= ours).map(|(_, vote)| self.message_for(vote)));
        self.output.messages.extend(lacking.into_iter().map(|message| (from, message)));
    }

    /// Takes a committed batch that another member relays, if its proof verifies.
    pub(crate) fn handle_decided(&mut self, proven: Proven) -> Result<(), Invalid> {
        let slot = proven.proof.statement.slot;
        if !self.is_in_window(slot) || self.log.decided(slot).is_some() {
            return Ok(());
        }
        let vote = proven.proof.check(&self.group)?;
        if vote.phase != Phase::Commit || vote.batch != proven.batch.hash() {
            return Err(Invalid);
        }
        self.decide(proven);
        Ok(())
    }
}
