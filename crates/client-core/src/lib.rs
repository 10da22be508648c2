//! A client's protocol state, without any I/O. The SDK and the simulator both drive it.
//!
//! Internal to dbqs. Start with [`ClientCore`].

mod follower;
mod rejection;

use std::{sync::Arc, time::Duration};

use dbqs_aggregator::Lease;
use dbqs_config::{Configuration, Freshness, Peer, Post, Time, follow};
use dbqs_crypto::{PublicKey, Rng, SecretKey};
use dbqs_dht::{
    binding::EpochKeys,
    client::{Context, Failure, Operations, Outcome, Task, Ticket, Trouble},
};
use dbqs_wire::{Body, Envelope, Outbox, Transmit};

use self::{follower::Follower, rejection::Rejection};

const BUSY_TICK: Duration = Duration::from_millis(10);
const IDLE_TICK: Duration = Duration::from_millis(100);
/// After this long without progress, the client looks for other ways in.
const LOST_AFTER: Duration = Duration::from_millis(500);

pub enum Event {
    Finished(Ticket, Outcome),
    NewConfiguration(Arc<Configuration>),
    /// The known servers may all be gone: try the seed addresses.
    Lost,
    /// The cluster says that it does not know this key.
    Rejected,
    /// A message for whoever uses [`ClientCore::post`].
    Other(Peer, Box<Envelope>),
}

/// What a client wants done.
#[derive(Default)]
pub struct Output {
    pub transmits: Vec<Transmit>,
    pub events: Vec<Event>,
}

/// Call `start` and the `handle_*` methods in any order and number, then `poll_output`; and call
/// `handle_tick` once `next_tick` has come. The time must be read after a message has arrived.
pub struct ClientCore {
    account: PublicKey,
    follower: Follower,
    rejection: Rejection,
    lease: Lease,
    operations: Operations,
    epoch_keys: EpochKeys,
    /// Whether operations could go on when they last tried.
    was_fresh: bool,
    /// Whether to keep asking for new epochs while idle.
    pub watching: bool,
    rng: Rng,
    out: Outbox,
    events: Vec<Event>,
    last_tick: Time,
    last_progress: Time,
}

impl ClientCore {
    pub fn new(
        now: Time,
        key: SecretKey,
        authority: PublicKey,
        remembered: Option<Arc<Configuration>>,
        rng: Rng,
    ) -> Self {
        let tip = remembered.as_ref().map(|it| it.tip()).unwrap_or_default();
        let mut core = Self {
            account: key.public(),
            follower: Follower::new(authority, remembered),
            rejection: Rejection::default(),
            lease: Lease::default(),
            operations: Operations::new(key),
            epoch_keys: EpochKeys::default(),
            was_fresh: false,
            watching: false,
            rng,
            out: Outbox { tip, ..Outbox::default() },
            events: Vec::new(),
            last_tick: now,
            last_progress: now,
        };
        core.look_around();
        core
    }

    pub fn configuration(&self) -> Option<&Arc<Configuration>> {
        self.follower.current()
    }

    /// Whether the answers of this epoch's servers can be trusted now.
    pub fn is_fresh(&self, now: Time) -> bool {
        self.configuration().is_some_and(|configuration| match configuration.policy().freshness {
            Freshness::Lease => self.lease.holds(now, configuration.tip()),
            // Each answer proves it by itself.
            Freshness::Forgetting => true,
        })
    }

    pub fn start(&mut self, now: Time, ticket: Ticket, task: Task, timeout: Duration) {
        if !self.is_waiting() {
            self.last_progress = now;
        }
        self.operations.start(ticket, task, now.saturating_add(timeout), &mut self.rng);
    }

    pub fn post(&mut self, to: Peer, body: Body) {
        self.out.post(to, body);
    }

    pub fn handle_connected(&mut self, now: Time, peer: Peer, again: bool) {
        self.follower.handle_connected(peer, &mut self.out);
        if again && let Some(server) = self.configuration().and_then(|it| it.peer_id(&peer.key)) {
            self.operations.handle_reconnected(now, server);
        }
    }

    pub fn handle_message(&mut self, now: Time, from: Peer, envelope: Envelope) {
        let Envelope { tip, body } = envelope;
        if tip >= self.out.tip {
            self.rejection.observe(now, &from.key, &body);
        }
        let body = match body {
            Body::Follow(message) if !matches!(message, follow::Message::History(_)) => {
                for configuration in self.follower.handle(from, message, &mut self.out) {
                    self.enter(now, configuration);
                }
                None
            }
            other => Some(other),
        };
        self.follower.handle_tip(now, from, tip, &mut self.out);
        let Some(configuration) = self.follower.current() else { return };
        let Some(server) = configuration.peer_id(&from.key) else { return };
        self.operations.handle_heard(now, server);
        self.lease.handle_heard(server);
        match body {
            None => {}
            Some(Body::Reply(reply)) => {
                self.while_fresh(now, |operations, cx| {
                    operations.handle_reply(cx, server, tip, reply)
                });
            }
            Some(Body::Freshness(message)) => {
                // It may be for an epoch that we have just left, so nobody is blamed.
                self.lease.handle_message(configuration, from, message).ok();
            }
            Some(body) => self.events.push(Event::Other(from, Envelope { tip, body }.into())),
        }
    }

    pub fn next_tick(&self) -> Time {
        self.last_tick + if self.is_waiting() { BUSY_TICK } else { IDLE_TICK }
    }

    pub fn handle_tick(&mut self, now: Time) {
        self.last_tick = now;
        self.while_fresh(now, Operations::handle_tick);
        let configuration = self.follower.current().map(Arc::as_ref);
        self.operations.expire(now, configuration.filter(|_| self.was_fresh));
        if self.rejection.is_certain(configuration) {
            self.operations.fail_all();
            self.rejection = Rejection::default();
            self.events.push(Event::Rejected);
        }
        if !self.is_waiting() && !self.watching {
            self.last_progress = now;
        } else if self.last_progress + LOST_AFTER <= now {
            self.last_progress = now;
            self.look_around();
        } else if !self.is_waiting() {
            self.follower.greet(1, &mut self.rng, &mut self.out);
        }
    }

    pub fn poll_output(&mut self, now: Time) -> Output {
        if let Some(configuration) = self.follower.current().filter(|it| self.needs_lease(it)) {
            self.lease.poll(now, configuration, &mut self.rng, &mut self.out);
        }
        self.while_fresh(now, Operations::flush);
        while let Some((ticket, mut outcome)) = self.operations.poll_finished() {
            match &mut outcome {
                Ok(_) => self.last_progress = now,
                Err(failure) => self.explain(failure),
            }
            self.events.push(Event::Finished(ticket, outcome));
        }
        Output {
            transmits: std::mem::take(&mut self.out.transmits),
            events: std::mem::take(&mut self.events),
        }
    }

    fn needs_lease(&self, configuration: &Configuration) -> bool {
        configuration.policy().freshness == Freshness::Lease
            && configuration.is_account(&self.account)
    }

    /// Adds what operations cannot know about why no configuration was fresh.
    fn explain(&self, failure: &mut Failure) {
        let Trouble::NotFresh(silent) = &mut failure.trouble else { return };
        match self.configuration() {
            Some(configuration) if configuration.is_account(&self.account) => {
                let members = self.lease.silent_members(configuration).into_iter();
                silent.extend(members.map(|member| configuration.name_of(member)));
                silent.sort();
            }
            _ if self.rejection.was_heard() => failure.trouble = Trouble::NotAnAccount,
            _ => {}
        }
    }

    fn is_waiting(&self) -> bool {
        !self.operations.is_idle()
            || self
                .configuration()
                .is_none_or(|it| self.needs_lease(it) && self.lease.is_challenging())
    }

    fn enter(&mut self, now: Time, configuration: Arc<Configuration>) {
        self.out.tip = configuration.tip();
        self.operations.restart_phases();
        self.epoch_keys = EpochKeys::default();
        self.lease.enter(now, &configuration);
        self.events.push(Event::NewConfiguration(configuration));
    }

    fn look_around(&mut self) {
        self.follower.greet(Follower::SERVERS_GREETED, &mut self.rng, &mut self.out);
        self.events.push(Event::Lost);
    }

    /// The one door to the operations: without a fresh configuration, no phase starts or completes.
    fn while_fresh(&mut self, now: Time, work: impl FnOnce(&mut Operations, &mut Context)) {
        let fresh = self.is_fresh(now);
        if std::mem::replace(&mut self.was_fresh, fresh) && !fresh {
            self.operations.restart_phases();
        }
        if let Some(configuration) = self.follower.current().filter(|_| fresh) {
            let Self { operations, epoch_keys, rng, out, .. } = self;
            work(operations, &mut Context { now, configuration, epoch_keys, rng, out });
        }
    }
}
