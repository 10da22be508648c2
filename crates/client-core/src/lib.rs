//! A client's protocol state, without any I/O. The SDK and the simulator both drive it.
//!
//! Internal to dbqs. Start with [`ClientCore`].

mod follower;
mod rejection;

use std::{sync::Arc, time::Duration};

use dbqs_config::{Configuration, Peer, Post, Time, follow};
use dbqs_crypto::{PublicKey, Rng, SecretKey};
use dbqs_dht::client::{Context, Operations, Outcome, Task, Ticket, Trouble};
use dbqs_wire::{Body, Envelope, Outbox, Transmit};

use self::{follower::Follower, rejection::Rejection};

const BUSY_TICK: Duration = Duration::from_millis(10);
const IDLE_TICK: Duration = Duration::from_millis(250);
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
    follower: Follower,
    rejection: Rejection,
    operations: Operations,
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
            follower: Follower::new(authority, remembered),
            rejection: Rejection::default(),
            operations: Operations::new(key),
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

    pub fn start(&mut self, now: Time, ticket: Ticket, task: Task, timeout: Duration) {
        if self.operations.is_idle() {
            self.last_progress = now;
        }
        self.operations.start(ticket, task, now.saturating_add(timeout), &mut self.rng);
    }

    pub fn post(&mut self, to: Peer, body: Body) {
        self.out.post(to, body);
    }

    pub fn handle_connected(&mut self, now: Time, peer: Peer, again: bool) {
        self.out.post(peer, follow::Message::Hello);
        if again && let Some(server) = self.configuration().and_then(|it| it.peer_id(&peer.key)) {
            self.operations.handle_reconnected(now, server);
        }
    }

    pub fn handle_message(&mut self, now: Time, from: Peer, envelope: Envelope) {
        let Envelope { tip, body } = envelope;
        self.rejection.observe(now, &from.key, &body);
        let body = match body {
            Body::Follow(message) => {
                for configuration in self.follower.handle(from, message, &mut self.out) {
                    self.enter(configuration);
                }
                None
            }
            other => Some(other),
        };
        self.follower.handle_tip(now, from, tip, &mut self.out);
        let Some(server) = self.configuration().and_then(|it| it.peer_id(&from.key)) else {
            return;
        };
        self.operations.handle_heard(now, server);
        match body {
            None => {}
            Some(Body::Reply(reply)) => {
                self.while_fresh(now, |operations, cx| {
                    operations.handle_reply(cx, server, tip, reply)
                });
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
        self.operations.expire(now, self.follower.current().map(Arc::as_ref));
        if self.rejection.is_certain(now, self.follower.current().map(Arc::as_ref)) {
            self.operations.fail_all();
            self.rejection = Rejection::default();
            self.events.push(Event::Rejected);
        }
        if !self.is_waiting() {
            self.last_progress = now;
        } else if self.last_progress + LOST_AFTER <= now {
            self.last_progress = now;
            self.look_around();
        }
    }

    pub fn poll_output(&mut self, now: Time) -> Output {
        self.while_fresh(now, Operations::flush);
        while let Some((ticket, mut outcome)) = self.operations.poll_finished() {
            match &mut outcome {
                Ok(_) => self.last_progress = now,
                Err(failure) if self.configuration().is_none() && self.rejection.was_heard() => {
                    failure.trouble = Trouble::NotAnAccount;
                }
                Err(_) => {}
            }
            self.events.push(Event::Finished(ticket, outcome));
        }
        Output {
            transmits: std::mem::take(&mut self.out.transmits),
            events: std::mem::take(&mut self.events),
        }
    }

    fn is_waiting(&self) -> bool {
        !self.operations.is_idle() || self.configuration().is_none()
    }

    fn enter(&mut self, configuration: Arc<Configuration>) {
        self.out.tip = configuration.tip();
        self.operations.restart_phases();
        self.events.push(Event::NewConfiguration(configuration));
    }

    fn look_around(&mut self) {
        self.follower.greet(&mut self.rng, &mut self.out);
        self.events.push(Event::Lost);
    }

    fn while_fresh(&mut self, now: Time, work: impl FnOnce(&mut Operations, &mut Context)) {
        if let Some(configuration) = self.follower.current() {
            let mut cx = Context { now, configuration, rng: &mut self.rng, out: &mut self.out };
            work(&mut self.operations, &mut cx);
        }
    }
}
