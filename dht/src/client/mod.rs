//! The client's side of reads and writes (the paper's figures 4 and 5).
//!
//! A [`Task`] is run by an `operation`, which says what comes next. Each step is a `phase`: one
//! request to one epoch's group, until enough have answered. `running` drives the two. [`jobs`] are
//! made of several tasks.
//!
//! Invariants:
//! - A quorum is made of one epoch's members, all answering in that epoch. In a new epoch the phase
//!   starts again.
//! - A write is signed once, so that it cannot take effect twice.
//! - A read returns a version only once a quorum holds it.

mod flows;
pub mod jobs;
mod operation;
mod phase;
mod running;
mod selector;
mod stragglers;
mod task;

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Configuration, Post, ServerId, Time, Tip, Traffic, UnixTime};
use dbqs_crypto::{Rng, SecretKey, Signed};
pub use task::{
    Base, Done, Failure, Found, Inspected, Item, Located, OperationError, Outcome, Page, Shortfall,
    Stretch, Task, Ticket,
};

use self::{
    operation::Leads,
    running::{Progress, Running},
    selector::ReplicaSelector,
};
use crate::protocol::{
    binding::EpochKeys,
    message::{ReadToken, Reply, Request, RequestId},
    object::Draft,
};

/// Keeps a record's path to the signed root short.
const MAX_HEADERS_PER_SIGNATURE: usize = 64;
/// With this many operations under way, the client prefers less work to the fastest answer.
const BUSY_FROM: usize = 16;

/// What operations work with, lent for one call. It exists only while the configuration is known
/// to be fresh, so no phase starts or completes at any other time.
pub struct Context<'a> {
    pub now: Time,
    pub wall_clock: UnixTime,
    pub configuration: &'a Configuration,
    /// The keys with which replicas sign their replies in this epoch.
    pub epoch_keys: &'a mut EpochKeys,
    pub rng: &'a mut Rng,
    /// The outbox for requests to replicas.
    pub out: &'a mut dyn Post<Request>,
}

/// All operations of one account.
///
/// After any `start` or `handle_*`, call `flush`, and then `poll_finished` until it gives nothing.
pub struct Operations {
    key: SecretKey,
    running: BTreeMap<Ticket, Box<Running>>,
    by_request: BTreeMap<RequestId, Ticket>,
    /// Operations whose phase has no round yet.
    unsent: Vec<Ticket>,
    unsigned: Vec<(Ticket, Draft)>,
    /// Operations that pause, each with for how long, and since when once a `flush` has seen it.
    paused: Vec<(Ticket, Duration, Option<Time>)>,
    finished: Vec<(Ticket, Outcome)>,
    selector: ReplicaSelector,
    leads: Leads,
    /// The read tokens that this account holds for other accounts' buckets.
    pub tokens: Vec<Signed<ReadToken>>,
}

impl Operations {
    /// Creates an idle client for the account that signs with `key`.
    pub fn new(key: SecretKey) -> Self {
        Self {
            key,
            running: BTreeMap::new(),
            by_request: BTreeMap::new(),
            unsent: Vec::new(),
            unsigned: Vec::new(),
            paused: Vec::new(),
            finished: Vec::new(),
            selector: ReplicaSelector::default(),
            leads: Leads::default(),
            tokens: Vec::new(),
        }
    }

    /// Whether no operation is under way.
    pub fn is_idle(&self) -> bool {
        self.running.is_empty()
    }

    /// Starts a task. Nothing is sent until `flush`, and the outcome comes from `poll_finished`
    /// under the same `ticket`. It fails once it has made no progress for `timeout`.
    pub fn start(
        &mut self,
        now: Time,
        ticket: Ticket,
        task: Task,
        timeout: Duration,
        rng: &mut Rng,
    ) {
        let bucket = match &task {
            Task::Read { target, .. }
            | Task::Fetch(target)
            | Task::FetchStretch(target, _)
            | Task::Locate(target) => target.bucket(),
            Task::List(listing) => listing.bucket().map(|bucket| (&listing.account, bucket)),
            _ => None,
        };
        let token = self
            .tokens
            .iter()
            .find(|it| bucket == Some((&it.unverified().owner, &it.unverified().bucket)));
        let (operation, progress) = Running::new(
            operation::for_task(task, &mut self.leads),
            token.cloned().map(Box::new),
            (now, timeout),
            rng,
        );
        self.running.insert(ticket, operation.into());
        self.advance(ticket, progress);
    }

    /// Ends the pauses that are over, signs the writes that are ready, and sends the phases that are.
    pub fn flush(&mut self, cx: &mut Context) {
        let is_over = |(_, length, since): &mut (_, Duration, Option<Time>)| {
            *since.get_or_insert(cx.now) + *length <= cx.now
        };
        for (ticket, ..) in Vec::from_iter(self.paused.extract_if(.., is_over)) {
            if let Some(operation) = self.running.get_mut(&ticket) {
                let progress = operation.resume(cx, &self.selector);
                self.advance(ticket, progress);
            }
        }
        while !self.unsigned.is_empty() {
            let count = self.unsigned.len().min(MAX_HEADERS_PER_SIGNATURE);
            let at_level =
                |(ticket, draft): (_, Draft)| (ticket, draft.at_level(cx.configuration.level()));
            let (tickets, drafts): (Vec<_>, _) = self.unsigned.drain(..count).map(at_level).unzip();
            let objects = Draft::sign_all(drafts, cx.configuration.cluster(), &self.key);
            for (ticket, object) in tickets.into_iter().zip(objects) {
                if let Some(operation) = self.running.get_mut(&ticket) {
                    operation.signed(object);
                    self.unsent.push(ticket);
                }
            }
        }
        self.selector.is_busy = self.running.len() >= BUSY_FROM;
        let reads_piece = |ticket| self.running.get(ticket).is_some_and(|it| it.reads_piece());
        if self.unsent.iter().any(reads_piece) {
            self.count_owed();
        }
        for ticket in self.unsent.drain(..) {
            if let Some(operation) = self.running.get_mut(&ticket) {
                self.by_request
                    .extend(operation.begin_round(cx, &mut self.selector).map(|id| (id, ticket)));
                operation.count_owed(&mut self.selector.flows);
            }
        }
    }

    fn count_owed(&mut self) {
        self.selector.flows.owed.clear();
        self.selector.flows.maybe_owed.clear();
        self.running.values().for_each(|it| it.count_owed(&mut self.selector.flows));
    }

    /// Takes the counts of all connections, which must include every request so far. Call it before
    /// `handle_tick`; without it, time-outs and resends go by the clock alone.
    pub fn handle_traffic(&mut self, now: Time, counts: impl Iterator<Item = (ServerId, Traffic)>) {
        for server in self.selector.flows.update(now, counts) {
            self.selector.heard(now, server);
        }
        self.count_owed();
    }

    /// When an operation that is under way last had bytes on their way.
    pub fn moved_at(&self) -> Time {
        self.running.values().map(|it| it.moved_at).max().unwrap_or_default()
    }

    /// Takes a replica's reply. `tip` identifies the configuration under which it was sent. A reply
    /// to a phase that has ended is ignored.
    pub fn handle_reply(&mut self, cx: &mut Context, from: ServerId, tip: Tip, reply: Reply) {
        let Some(&ticket) = self.by_request.get(&reply.id) else { return };
        let Some(operation) = self.running.get_mut(&ticket) else { return };
        let progress = operation.handle_reply(cx, from, tip, reply, &mut self.selector);
        self.advance(ticket, progress);
    }

    /// Notes that a server has just been heard from, which guides the choice of replicas.
    pub fn handle_heard(&mut self, now: Time, server: ServerId) {
        self.selector.heard(now, server);
    }

    /// Asks a server again for all that it has not answered, since whatever was sent on its earlier
    /// connection may be lost.
    pub fn handle_reconnected(&mut self, now: Time, server: ServerId) {
        self.running.values_mut().for_each(|operation| operation.hurry(now, server));
    }

    /// Makes the next `flush` start every phase again. Call it when the epoch has changed or the
    /// lease has run out, since no answer so far counts then.
    pub fn restart_phases(&mut self) {
        for ticket in std::mem::take(&mut self.by_request).into_values() {
            self.unsent.push(ticket);
        }
        // Request ids are random, and older operations should go first.
        self.unsent.sort_unstable();
    }

    /// Resends the requests that are due, and ends the waits that have lasted too long.
    pub fn handle_tick(&mut self, cx: &mut Context) {
        let progress: Vec<_> = (self.running.iter_mut())
            .filter(|(_, it)| it.request_id().is_some_and(|id| self.by_request.contains_key(&id)))
            .map(|(ticket, operation)| (*ticket, operation.handle_tick(cx, &mut self.selector)))
            .filter(|(_, progress)| !matches!(progress, Progress::Waiting))
            .collect();
        progress.into_iter().for_each(|(ticket, progress)| self.advance(ticket, progress));
    }

    /// Fails the operations that are out of time. `fresh` is the configuration, if it is fresh.
    pub fn expire(&mut self, now: Time, fresh: Option<&Configuration>) {
        let late = self.running.iter_mut().filter(|(_, operation)| operation.is_out_of_time(now));
        let late: Vec<_> =
            late.map(|(ticket, it)| (*ticket, it.expire(now, fresh, &self.selector))).collect();
        if !late.is_empty() {
            late.into_iter().for_each(|(ticket, it)| self.advance(ticket, Progress::Finished(it)));
            self.unsent.retain(|ticket| self.running.contains_key(ticket));
            self.unsigned.retain(|(ticket, _)| self.running.contains_key(ticket));
            self.paused.retain(|(ticket, ..)| self.running.contains_key(ticket));
        }
    }

    /// Fails every operation, as the cluster does not know this account.
    pub fn fail_all(&mut self) {
        for (ticket, operation) in std::mem::take(&mut self.running) {
            self.finished.push((ticket, Err(operation.failure(OperationError::NotAnAccount))));
        }
        self.by_request.clear();
        self.unsent.clear();
        self.unsigned.clear();
        self.paused.clear();
    }

    /// The next server that was caught sending what no correct one does. Each is returned once.
    pub fn poll_forger(&mut self) -> Option<ServerId> {
        self.selector.forgers.pop()
    }

    /// The next operation that has ended, with its outcome.
    pub fn poll_finished(&mut self) -> Option<(Ticket, Outcome)> {
        self.finished.pop()
    }

    fn advance(&mut self, ticket: Ticket, progress: Progress) {
        if matches!(progress, Progress::Waiting) {
            return;
        }
        if let Some(id) = self.running.get_mut(&ticket).and_then(|it| it.end_round()) {
            self.by_request.remove(&id);
        }
        match progress {
            Progress::Waiting => {}
            Progress::NextPhase => self.unsent.push(ticket),
            Progress::Sign(draft) => self.unsigned.push((ticket, *draft)),
            Progress::Pause(length) => self.paused.push((ticket, length, None)),
            Progress::Finished(outcome) => {
                let lead = self.running.remove(&ticket).and_then(|mut it| it.operation.take_lead());
                lead.into_iter().for_each(|lead| self.leads.keep(lead));
                self.finished.push((ticket, outcome));
            }
        }
    }
}
