//! A client's protocol state, without any I/O. The SDK and the simulator both drive it.
//!
//! Internal to dbqs. Start with [`ClientCore`].
//!
//! Invariants:
//! - Operations are never sent under a configuration whose cluster key is known to be replaced.
//! - A reply counts only if it comes from a server of the current configuration.

mod follower;
mod rejection;
mod requester;

use std::{sync::Arc, time::Duration};

use dbqs_config::{Configuration, Peer, Pin, Post, Time, Traffic, UnixTime, follow};
use dbqs_crypto::{PublicKey, Rng, SecretKey, Signed};
use dbqs_dht::{
    client::{Failure, OperationError, Outcome, Task, Ticket},
    protocol::message::ReadToken,
};
use dbqs_wire::{Body, Envelope, Outbox, Transmit};
pub use requester::{Context, Requester};

use self::{follower::Follower, rejection::Rejection};

const BUSY_TICK: Duration = Duration::from_millis(10);
const IDLE_TICK: Duration = Duration::from_millis(100);
/// After this long without progress, the client looks for other ways in.
const LOST_AFTER: Duration = Duration::from_millis(500);

/// Something that the client's driver must know of, or act on.
pub enum Event {
    /// The task that was started with this ticket has ended.
    Finished(Ticket, Outcome),
    /// The client has entered a newer configuration.
    NewConfiguration(Arc<Configuration>),
    /// The known servers may all be gone: try the seed addresses.
    Lost,
    /// The cluster says that it does not know this key.
    Rejected,
    /// A message that the core does not handle itself, such as an answer to [`ClientCore::post`].
    Other(Peer, Box<Envelope>),
}

/// What a client wants done.
#[derive(Default)]
pub struct Output {
    pub transmits: Vec<Transmit>,
    pub events: Vec<Event>,
}

/// A client: it follows the configurations, keeps a lease, and runs operations on quorums.
///
/// Call `start` and the `handle_*` methods in any order and number, then `poll_output`; and call
/// `handle_tick` once `next_tick` has come. The time must be read after a message has arrived.
pub struct ClientCore {
    key: PublicKey,
    follower: Follower,
    rejection: Rejection,
    requester: Requester,
    /// Whether to keep asking for new epochs while idle.
    pub watching: bool,
    rng: Rng,
    out: Outbox,
    events: Vec<Event>,
    last_tick: Time,
    last_progress: Time,
}

impl ClientCore {
    /// Starts a client with this key, for the cluster with this `root`. `remembered` is the
    /// configuration that an earlier run saved, if any.
    pub fn new(
        now: Time,
        key: SecretKey,
        root: PublicKey,
        remembered: Option<Arc<Configuration>>,
        rng: Rng,
    ) -> Self {
        let tip = remembered.as_ref().map(|it| it.tip()).unwrap_or_default();
        let mut core = Self {
            key: key.public(),
            follower: Follower::new(root, remembered),
            rejection: Rejection::default(),
            requester: Requester::new(key),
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

    /// Makes it refuse every authority and every cluster key from before the pin. That must admit a remembered
    /// configuration.
    pub fn pin(&mut self, pin: Pin) {
        self.follower.pin = pin;
    }

    /// The newest configuration that the client has verified, if any.
    pub fn configuration(&self) -> Option<&Arc<Configuration>> {
        self.follower.current()
    }

    /// Whether the answers of this epoch's servers can be trusted now.
    pub fn is_fresh(&self, now: Time) -> bool {
        let configuration = self.follower.unsuperseded();
        configuration.is_some_and(|configuration| self.requester.is_fresh(now, configuration))
    }

    /// Whether the cluster has been founded again, and no server has sent its configuration yet.
    pub fn is_superseded(&self) -> bool {
        self.follower.is_superseded()
    }

    /// Whether the server with this key has shown itself to be of another cluster.
    pub fn is_foreign(&self, server: &PublicKey) -> bool {
        self.follower.is_foreign(server)
    }

    /// Sets the wall-clock time, from which the versions of writes take their counters. Call it
    /// before messages are handled.
    pub fn set_wall_clock(&mut self, reading: UnixTime) {
        self.requester.wall_clock = reading;
    }

    /// Adds a read token for another account's bucket. It is shown with every request for that
    /// bucket.
    pub fn add_token(&mut self, token: Signed<ReadToken>) {
        self.requester.operations.tokens.push(token);
    }

    /// Starts a task. Its outcome comes as an [`Event::Finished`] with the same ticket.
    pub fn start(&mut self, now: Time, ticket: Ticket, mut task: Task, timeout: Duration) {
        if !self.is_waiting() {
            self.last_progress = now;
        }
        self.configuration().into_iter().for_each(|it| task.drop_unsafe_shortcut(it));
        self.requester.start(now, ticket, task, timeout, &mut self.rng);
    }

    /// Sends a message that is no part of an operation. Answers come as [`Event::Other`].
    pub fn post(&mut self, to: Peer, body: Body) {
        self.out.post(to, body);
    }

    /// Handles a new connection. `again` says that it replaces an earlier one to the same peer, on
    /// which requests may have been lost.
    pub fn handle_connected(&mut self, now: Time, peer: Peer, again: bool) {
        self.follower.handle_connected(peer, &mut self.out);
        let Some(configuration) = self.follower.current() else { return };
        self.requester.handle_heard(now, configuration, peer);
        if again && let Some(server) = configuration.peer_id(&peer.key) {
            self.requester.operations.handle_reconnected(now, server);
        }
    }

    /// Takes what each connection has carried, which must include all that `poll_output` has given.
    /// Call it before `handle_tick`, so that an operation does not time out while its bytes move.
    pub fn handle_traffic(&mut self, now: Time, counts: &[(PublicKey, Traffic)]) {
        let Some(configuration) = self.follower.current() else { return };
        let of_server = |(key, counts): &(_, Traffic)| Some((configuration.peer_id(key)?, *counts));
        self.requester.operations.handle_traffic(now, counts.iter().filter_map(of_server));
    }

    /// When an operation that is under way last had bytes on their way.
    pub fn moved_at(&self) -> Time {
        self.requester.operations.moved_at()
    }

    /// Handles a message from an authenticated peer. From a peer that is not a server of the
    /// cluster, only news of configurations counts.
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
        let Some(configuration) =
            self.follower.current().filter(|it| it.peer_id(&from.key).is_some())
        else {
            return;
        };
        self.requester.handle_heard(now, configuration, from);
        match body {
            None => {}
            Some(Body::Reply(reply)) => {
                self.request(now, |requester, cx| requester.handle_reply(cx, from, tip, reply))
            }
            Some(Body::Freshness(message)) => {
                self.requester.handle_freshness(configuration, from, message)
            }
            Some(body) => self.events.push(Event::Other(from, Envelope { tip, body }.into())),
        }
    }

    /// When `handle_tick` is next due. That is sooner while the client waits for something.
    pub fn next_tick(&self) -> Time {
        self.last_tick + if self.is_waiting() { BUSY_TICK } else { IDLE_TICK }
    }

    /// Runs the timers: resends, expires operations, and looks for other servers if nothing
    /// progresses.
    pub fn handle_tick(&mut self, now: Time) {
        self.last_tick = now;
        self.request(now, Requester::handle_tick);
        let configuration = self.follower.current().map(Arc::as_ref);
        if self.follower.unsuperseded().is_none() {
            self.requester.operations.expire(now, None);
        }
        if self.rejection.is_certain(configuration) {
            self.requester.operations.fail_all();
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

    /// Moves the operations on, and returns the messages to send and the events since the last
    /// call.
    pub fn poll_output(&mut self, now: Time) -> Output {
        let is_account = self.configuration().is_some_and(|it| it.is_account(&self.key));
        self.request(now, |requester, cx| requester.flush(cx, is_account));
        while let Some((ticket, mut outcome)) =
            self.requester.poll_finished(self.follower.current().map(Arc::as_ref))
        {
            match &mut outcome {
                Ok(_) => self.last_progress = now,
                Err(Failure { error: error @ OperationError::NotFresh(_), .. })
                    if !is_account && self.rejection.was_heard() =>
                {
                    *error = OperationError::NotAnAccount;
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
        !self.requester.operations.is_idle()
            || self.requester.is_challenging()
            || self.configuration().is_none()
    }

    fn enter(&mut self, now: Time, configuration: Arc<Configuration>) {
        debug_assert!(configuration.tip() > self.out.tip, "a client goes back");
        self.out.tip = configuration.tip();
        self.requester.enter(now, &configuration);
        self.events.push(Event::NewConfiguration(configuration));
    }

    fn look_around(&mut self) {
        self.follower.greet(Follower::SERVERS_GREETED, &mut self.rng, &mut self.out);
        self.events.push(Event::Lost);
    }

    /// Runs `work` on the requester, if it may ask servers. Without a configuration there is nobody
    /// to ask, and the servers of a superseded one must not be asked.
    fn request(&mut self, now: Time, work: impl FnOnce(&mut Requester, Context)) {
        if let Some(configuration) = self.follower.unsuperseded() {
            work(
                &mut self.requester,
                Context { now, configuration, rng: &mut self.rng, out: &mut self.out },
            );
        }
    }
}
