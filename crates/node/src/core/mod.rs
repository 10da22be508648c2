//! A server's protocol state: it hands each message to its role, and holds back what they send
//! until what they wrote is synced.

mod gate;
mod history;
mod provision;

use std::{sync::Arc, time::Duration};

use dbqs_config::{Configuration, Delta, Epoch, Peer, Post, ServerId, Time, follow};
use dbqs_crypto::{Rng, SecretKey};
use dbqs_dht::Replica;
use dbqs_store::{Batch, Disk, Store, StoreError};
use dbqs_wire::{
    Body, Envelope, Outbox, Transmit,
    report::{self, Report},
};
pub use provision::{FORWARD_KEY_SECRET, OpenError, Provision};

use self::{gate::Gate, history::History};

/// How often [`Node::handle_tick`] is due.
pub const TICK: Duration = Duration::from_millis(25);

/// What a server wants done. The messages are free to leave; none depends on the batch.
pub struct Output {
    /// Commit it, then call [`Node::handle_synced`].
    pub batch: Option<Arc<Batch>>,
    pub transmits: Vec<Transmit>,
}

/// Call the `handle_*` methods in any order and number, then [`Node::poll_output`].
pub struct Node {
    id: ServerId,
    disk: Disk,
    rng: Rng,
    history: History,
    replica: Replica,
    out: Outbox,
    gate: Gate,
}

impl Node {
    pub fn open(
        now: Time,
        key: SecretKey,
        store: Arc<dyn Store>,
        rng: Rng,
    ) -> Result<Self, OpenError> {
        let disk = Disk::new(store);
        let (id, configuration) = provision::load(&disk, &key.public())?;
        Ok(Self {
            id,
            replica: Replica::open(id, &disk)?,
            out: Outbox { tip: configuration.tip(), ..Outbox::default() },
            history: History::new(now, id, configuration),
            disk,
            rng,
            gate: Gate::default(),
        })
    }

    pub fn id(&self) -> ServerId {
        self.id
    }

    pub fn configuration(&self) -> &Arc<Configuration> {
        self.history.current()
    }

    /// The stored deltas from `first` on.
    pub fn deltas(&self, first: Epoch) -> impl Iterator<Item = Result<Delta, StoreError>> + '_ {
        history::deltas(&self.disk, first).map(|stored| Ok(stored?.0))
    }

    /// Whether the servers in the configuration may all be gone, so that seeds should be tried.
    pub fn is_lost(&self, now: Time) -> bool {
        self.history.is_lost(now)
    }

    pub fn report(&self) -> Report {
        let state = self.configuration().server(self.id).map(|server| server.state);
        Report {
            version: env!("CARGO_PKG_VERSION").into(),
            ready: state.is_some_and(|state| state.is_placed()),
            stored: self.replica.stored(),
            disk_nearly_full: self.disk.is_nearly_full(),
            can_switch_off: false,
        }
    }

    pub fn set_disk_nearly_full(&mut self, nearly_full: bool) {
        self.disk.set_nearly_full(nearly_full);
    }

    pub fn handle_connected(&mut self, peer: Peer) {
        self.out.post(peer, follow::Message::Hello);
    }

    pub fn handle_message(&mut self, now: Time, from: Peer, Envelope { tip, body }: Envelope) {
        let body = match body {
            Body::Follow(follow::Message::Deltas(deltas)) => {
                self.follow(deltas);
                None
            }
            other => Some(other),
        };
        self.history.handle_tip(now, &self.disk, from, tip, &mut self.out);
        let configuration = self.configuration().clone();
        let Some(body) = body else { return };
        if !configuration.knows(&from.key) {
            // Only on its own connection, or two servers would tell each other so for ever.
            if from.link != 0 {
                self.out.post(from, follow::Message::Stranger);
            }
            return;
        }
        match body {
            Body::Follow(message) => self.history.handle(from, tip, &message, &mut self.out),
            Body::Request(request) => {
                let disk = &mut self.disk;
                let cx = &mut dbqs_dht::Context { now, configuration: &configuration, disk };
                let (reply, settled) = self.replica.handle_request(cx, &from.key, tip, request);
                self.out.post(from, reply);
                if settled {
                    self.gate.pass(self.out.transmits.pop());
                }
            }
            Body::Report(report::Message::Ask) => {
                let report = report::Message::Tell(self.report().into());
                self.out.post(from, report);
            }
            Body::Reply(_) | Body::Report(_) => {}
        }
    }

    pub fn handle_tick(&mut self, now: Time) {
        self.history.handle_tick(now, &mut self.rng, &mut self.out);
    }

    pub fn handle_synced(&mut self) {
        self.disk.handle_synced();
        self.gate.handle_synced();
    }

    pub fn poll_output(&mut self, _now: Time) -> Output {
        self.gate.poll(&mut self.disk, std::mem::take(&mut self.out.transmits))
    }

    fn follow(&mut self, deltas: Vec<Delta>) {
        for delta in deltas {
            if delta.certificate.claim.tip <= self.configuration().tip() {
                continue;
            }
            if self.history.advance(&mut self.disk, delta).is_err() {
                break;
            }
            self.out.tip = self.configuration().tip();
        }
    }
}
