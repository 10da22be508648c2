//! The transport, as both servers and clients use it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use dbqs_config::{Peer, Time};
use dbqs_crypto::{PublicKey, SecretKey, codec};
use dbqs_net::{Bundle, Event, Lanes, PeerClass, Transport, now};
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::{mpsc, watch};

use dbqs_registers::Error;
use dbqs_registers::role::{Outgoing, TICK};

const TURN: Duration = Duration::from_millis(1);

struct Inbox {
    events: mpsc::UnboundedSender<Event>,
    acquaintances: watch::Receiver<BTreeSet<PublicKey>>,
}

impl dbqs_net::Handler for Inbox {
    fn protocols(&self) -> &[&str] {
        &["dbqs-register/1"]
    }

    fn class(&self, key: &PublicKey) -> PeerClass {
        if self.acquaintances.borrow().contains(key) {
            PeerClass::Account
        } else {
            PeerClass::Stranger
        }
    }

    fn handle(&self, event: Event) {
        self.events.send(event).ok();
    }
}

pub struct Wire {
    pub transport: Transport,
    pub acquaintances: watch::Sender<BTreeSet<PublicKey>>,
    /// It has no bound of its own: frames hold room that their sender's allowance must give.
    events: mpsc::UnboundedReceiver<Event>,
    lanes: Lanes,
    next_tick: Time,
}

impl Wire {
    pub fn new(key: &SecretKey) -> Result<Self, Error> {
        let ((sender, events), (acquaintances, watched)) =
            (mpsc::unbounded_channel(), watch::channel(BTreeSet::new()));
        let transport =
            Transport::new(key, Arc::new(Inbox { events: sender, acquaintances: watched }))
                .map_err(Error::local)?;
        Ok(Self {
            transport,
            acquaintances,
            events,
            lanes: Lanes::default(),
            next_tick: Time::ZERO,
        })
    }

    /// Waits until there are frames or a tick is due, and says whether one is.
    pub async fn wait(&mut self) -> bool {
        tokio::task::yield_now().await;
        let patience = if self.lanes.is_empty() {
            self.next_tick.saturating_sub(now())
        } else {
            Duration::ZERO
        };
        let mut first = tokio::time::timeout(patience, self.events.recv()).await.ok().flatten();
        while let Some(event) = first.take().or_else(|| self.events.try_recv().ok()) {
            if let Event::Frames(frames) = event {
                self.lanes.push(frames);
            }
        }
        let is_due = self.next_tick <= now();
        if is_due {
            self.next_tick = now() + TICK;
        }
        is_due
    }

    pub fn receive<M: DeserializeOwned>(&mut self, mut handle: impl FnMut(Peer, M)) {
        self.lanes.serve(TURN, |_, frame| {
            codec::decode_bounded(&frame.bytes)
                .into_iter()
                .for_each(|message| handle(frame.from, message))
        });
    }

    pub fn send<M: Serialize>(&self, messages: Vec<Outgoing<M>>) {
        let mut bundles = BTreeMap::<_, Bundle>::new();
        for (to, address, message) in messages {
            bundles.entry((to, address)).or_default().push(&message);
        }
        bundles.into_iter().for_each(|((to, address), bundle)| {
            self.transport.send(to, address.as_deref(), bundle)
        });
    }
}
