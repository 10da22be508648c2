//! Runs quorum operations, but only while the configuration is known to be fresh.
//!
//! Invariants:
//! - Operations send requests and take replies only through `while_fresh`.
//! - When the lease is found to have lapsed, or a new epoch begins, every phase starts again.

use std::time::Duration;

use dbqs_aggregator::Lease;
use dbqs_config::{Configuration, Freshness, Peer, Time, Tip, UnixTime};
use dbqs_config::{Post, accusation::Offence};
use dbqs_crypto::{Rng, SecretKey};
use dbqs_dht::{
    client::{self, Failure, OperationError, Operations, Outcome, Task, Ticket},
    protocol::{binding::EpochKeys, message::Reply},
};
use dbqs_wire::Outbox;
use dbqs_wire::report;

/// The operations under way, together with the lease that lets them go on. Clients have one, and so
/// do servers, which read records to collect their old chunks.
pub struct Requester {
    pub operations: Operations,
    /// The latest reading of the wall clock, for the versions of writes.
    pub wall_clock: UnixTime,
    lease: Lease,
    epoch_keys: EpochKeys,
    /// Whether operations could go on when they last tried.
    was_fresh: bool,
}

/// What a requester works with, lent for one call.
pub struct Context<'a> {
    pub now: Time,
    pub configuration: &'a Configuration,
    pub rng: &'a mut Rng,
    pub out: &'a mut Outbox,
}

impl Requester {
    /// A requester that acts with this key, and has no lease yet.
    pub fn new(key: SecretKey) -> Self {
        Self {
            operations: Operations::new(key),
            wall_clock: UnixTime::default(),
            lease: Lease::default(),
            epoch_keys: EpochKeys::default(),
            was_fresh: false,
        }
    }

    /// Whether the answers of this epoch's servers can be trusted now.
    pub fn is_fresh(&self, now: Time, configuration: &Configuration) -> bool {
        match configuration.policy().freshness {
            Freshness::Lease => self.lease.holds(now, configuration.tip()),
            // Each answer proves it by itself.
            Freshness::Forgetting => true,
        }
    }

    /// Whether it is waiting for a lease to be granted or renewed.
    pub fn is_challenging(&self) -> bool {
        self.lease.is_challenging()
    }

    /// Starts a task, which fails after `timeout` without progress. `flush` sends its requests.
    pub fn start(
        &mut self,
        now: Time,
        ticket: Ticket,
        task: Task,
        timeout: Duration,
        rng: &mut Rng,
    ) {
        self.operations.start(now, ticket, task, timeout, rng);
    }

    /// Enters a new epoch. Every phase starts again, since a quorum must be of one epoch.
    pub fn enter(&mut self, now: Time, configuration: &Configuration) {
        self.operations.restart_phases();
        self.epoch_keys = EpochKeys::default();
        self.lease.enter(now, configuration);
    }

    /// Notes that a server is alive, which guides the choice of whom to ask.
    pub fn handle_heard(&mut self, now: Time, configuration: &Configuration, from: Peer) {
        if let Some(server) = configuration.peer_id(&from.key) {
            self.operations.handle_heard(now, server);
            self.lease.handle_heard(server);
        }
    }

    /// Passes a server's reply to its operation. It is dropped unless the configuration is fresh.
    pub fn handle_reply(&mut self, cx: Context, from: Peer, tip: Tip, reply: Reply) {
        if let Some(server) = cx.configuration.peer_id(&from.key) {
            self.while_fresh(cx, |operations, cx| operations.handle_reply(cx, server, tip, reply));
        }
    }

    /// Passes a message of the lease protocol to the lease.
    pub fn handle_freshness(
        &mut self,
        configuration: &Configuration,
        from: Peer,
        message: dbqs_aggregator::Message,
    ) {
        // It may be for an epoch that we have just left, so nobody is blamed.
        self.lease.handle_message(configuration, from, message).ok();
    }

    /// Runs the operations' timers, and fails those whose time is up.
    pub fn handle_tick(&mut self, cx: Context) {
        let (now, configuration) = (cx.now, cx.configuration);
        self.while_fresh(cx, Operations::handle_tick);
        self.operations.expire(now, self.was_fresh.then_some(configuration));
    }

    /// Sends whatever is due: a challenge for the lease, complaints of forgeries, and the
    /// operations' requests. With `keep_lease`, it holds a lease also while it is idle.
    pub fn flush(&mut self, cx: Context, keep_lease: bool) {
        if cx.configuration.policy().freshness == Freshness::Lease
            && (keep_lease || !self.operations.is_idle())
        {
            self.lease.poll(cx.now, cx.configuration, cx.rng, cx.out);
        } else {
            self.lease.stop_challenging();
        }
        while let Some(forger) = self.operations.poll_forger() {
            let name = cx.configuration.name_of(forger);
            tracing::warn!("{name} {}; see `dbqs status`", Offence::ForgedObject);
            cx.configuration
                .service_peers()
                .for_each(|it| cx.out.post(it, report::Message::Complain(forger)));
        }
        self.while_fresh(cx, Operations::flush);
    }

    /// Takes the next task that has ended. If it failed for want of a lease, the names of the
    /// silent members of the service are added to its error.
    pub fn poll_finished(
        &mut self,
        configuration: Option<&Configuration>,
    ) -> Option<(Ticket, Outcome)> {
        let (ticket, mut outcome) = self.operations.poll_finished()?;
        if let (Err(Failure { error: OperationError::NotFresh(silent), .. }), Some(configuration)) =
            (&mut outcome, configuration)
        {
            silent.extend(
                self.lease
                    .silent_members(configuration)
                    .into_iter()
                    .map(|it| configuration.name_of(it)),
            );
            silent.sort();
        }
        Some((ticket, outcome))
    }

    fn while_fresh(
        &mut self,
        cx: Context,
        work: impl FnOnce(&mut Operations, &mut client::Context),
    ) {
        let Context { now, configuration, rng, out } = cx;
        let fresh = self.is_fresh(now, configuration);
        if std::mem::replace(&mut self.was_fresh, fresh) && !fresh {
            self.operations.restart_phases();
        }
        if fresh {
            let (wall_clock, epoch_keys) = (self.wall_clock, &mut self.epoch_keys);
            let cx = &mut client::Context { now, wall_clock, configuration, epoch_keys, rng, out };
            work(&mut self.operations, cx);
        }
    }
}
