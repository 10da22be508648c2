//! The replica's state, and the interface through which its caller drives it.
//!
//! Invariants:
//! - Each [`Output`] holds the changes to the log that its messages depend on.
//! - A vote is counted only after its signature has been checked, and once for each member.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use dbqs_crypto::{Invalid, Purpose, SecretKey, Signed, Verified, codec::Malformed};

use crate::{
    Group, Machine, Record, RecordKey,
    catch_up::Retransmission,
    checkpoint::Checkpoints,
    log::Log,
    message::{Message, Phase, Vote},
    pool::Pool,
    view_change::ViewChanges,
};

/// What a replica wants done. The log's changes must be durable before any of the messages leaves.
#[derive(Default)]
pub struct Output {
    /// The records to store. `None` removes the record.
    pub log: Vec<(RecordKey, Option<Record>)>,
    /// The messages to send, each with the index of its receiver.
    pub messages: Vec<(usize, Message)>,
    /// Members that signed two votes for one slot, view and phase.
    pub equivocators: Vec<usize>,
}

/// One member of one instance.
///
/// Call `submit` and `handle_message` in any order and number, then `poll_output`; call that at
/// least several times per time-out too. Times are durations since any fixed moment. The normal
/// case is in `agreement.rs`; `view_change.rs`, `checkpoint.rs` and `catch_up.rs` have the rest.
pub struct Replica<M> {
    pub(crate) group: Group,
    /// Our index among the members.
    pub(crate) me: usize,
    key: SecretKey,
    pub(crate) machine: M,
    pub(crate) log: Log,
    /// The last slot that has been executed.
    pub(crate) executed: u64,
    pub(crate) pool: Pool,
    /// Each member's vote from the latest view that it voted in, by slot, phase and member.
    pub(crate) votes: BTreeMap<(u64, Phase, usize), Verified<Vote>>,
    pub(crate) checkpoints: Checkpoints,
    pub(crate) view_changes: ViewChanges,
    pub(crate) retransmission: Retransmission,
    pub(crate) output: Output,
}

impl<M: Machine> Replica<M> {
    /// Starts member `me`. `machine` must be in its initial state, and `records` are the log of an
    /// earlier run, if any, which is replayed.
    pub fn new(
        group: Group,
        me: usize,
        key: SecretKey,
        machine: M,
        records: impl IntoIterator<Item = Record>,
    ) -> Result<Self, Malformed> {
        let mut replica = Self {
            group,
            me,
            key,
            machine,
            log: Log::recover(records),
            executed: 0,
            pool: Pool::default(),
            votes: BTreeMap::new(),
            checkpoints: Checkpoints::default(),
            view_changes: ViewChanges::default(),
            retransmission: Retransmission::default(),
            output: Output::default(),
        };
        if let Some(stable) = replica.log.stable() {
            replica.machine.restore(&stable.snapshot)?;
            replica.executed = stable.proof.statement.slot;
        }
        replica.resume_view().or(Err(Malformed))?;
        replica.resume_votes();
        replica.execute_decided();
        Ok(replica)
    }

    /// The state machine, with every batch so far executed.
    pub fn machine(&self) -> &M {
        &self.machine
    }

    /// How many batches have run.
    pub fn executed(&self) -> u64 {
        self.executed
    }

    /// The view that this replica is in, or is changing to.
    pub fn view(&self) -> u64 {
        self.log.view()
    }

    /// Gets an operation ordered, if the machine wants it. A restart forgets it, so submit it again
    /// until it has run.
    pub fn submit(&mut self, now: Duration, operation: Bytes) {
        if self.admit(now, self.me, &operation) {
            self.broadcast(&Message::Request(operation));
        }
    }

    /// Handles a message from the member `from`, which the channel must have authenticated. A
    /// message that does not verify is dropped, with an error.
    pub fn handle_message(
        &mut self,
        now: Duration,
        from: usize,
        message: Message,
    ) -> Result<(), Invalid> {
        if from == self.me || from >= self.group.members.len() {
            return Err(Invalid);
        }
        match message {
            Message::Request(operation) => {
                self.admit(now, from, &operation);
                Ok(())
            }
            Message::Propose { vote, batch } => self.handle_proposal(from, vote, batch),
            Message::Vote(vote) => self.handle_vote(from, vote),
            Message::Checkpoint(checkpoint) => self.handle_checkpoint(from, checkpoint),
            Message::ViewChange { change, batches } => {
                self.handle_view_change(from, change, batches)
            }
            Message::NewView { new_view, batches } => self.handle_new_view(new_view, batches),
            Message::Status { view, changing, executed, stable } => {
                self.handle_status(now, from, (view, changing), executed, stable);
                Ok(())
            }
            Message::Decided(proven) => self.handle_decided(proven),
            Message::Stable(stable) => self.handle_stable(stable),
        }
    }

    /// Runs the timers, proposes what is waiting, and returns all that is to be stored and sent.
    pub fn poll_output(&mut self, now: Duration) -> Output {
        self.watch_primary(now);
        self.propose();
        self.retransmit(now);
        Output { log: self.log.take_changes(), ..std::mem::take(&mut self.output) }
    }

    fn admit(&mut self, now: Duration, origin: usize, operation: &Bytes) -> bool {
        let admitted = self.pool.has_room_for(origin, operation) && self.machine.wants(operation);
        if admitted {
            self.pool.add(now, origin, operation.clone());
        }
        admitted
    }

    /// Whether the slot lies between the low and the high watermark.
    pub(crate) fn is_in_window(&self, slot: u64) -> bool {
        self.group.window(self.log.stable_slot()).contains(&slot)
    }

    /// Whether we are the primary of our current view.
    pub(crate) fn is_primary(&self) -> bool {
        self.group.primary(self.log.view()) == self.me
    }

    /// Signs a statement for this instance.
    pub(crate) fn sign<T: Purpose>(&self, body: T) -> Verified<T> {
        Verified::sign(body, &self.group.scope, &self.key)
    }

    /// Checks that `member` signed a statement for this instance.
    pub(crate) fn verify<T: Purpose>(
        &self,
        member: usize,
        signed: Signed<T>,
    ) -> Result<Verified<T>, Invalid> {
        signed.verify(&self.group.scope, self.group.members.get(member).ok_or(Invalid)?)
    }

    /// Queues a message for every other member.
    pub(crate) fn broadcast(&mut self, message: &Message) {
        let others = (0..self.group.members.len()).filter(|member| *member != self.me);
        self.output.messages.extend(others.map(|member| (member, message.clone())));
    }
}
