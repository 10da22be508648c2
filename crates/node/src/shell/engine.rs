//! The thread that owns the [`Node`], and the thread that commits its batches.

use std::{
    path::PathBuf,
    sync::{Arc, mpsc},
    time::Duration,
};

use dbqs_config::{Configuration, Peer, Time};
use dbqs_crypto::PublicKey;
use dbqs_net::{Event, Transport, now};
use dbqs_store::{Batch, Space, Store, StoreError};
use dbqs_wire::Envelope;
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};

use super::ServerError;
use crate::{Node, TICK, folder::Folder};

/// Bounds how long the first input of a turn waits for its answer.
const INPUTS_PER_TURN: usize = 256;
const LAST_RESERVE_BYTES: u64 = 128 << 20;
const CHORES_EVERY: Duration = Duration::from_millis(500);

/// The queue has no bound of its own: each message holds room that its connection must give.
enum Input {
    Message(Peer, Box<Envelope>, Option<OwnedSemaphorePermit>),
    Connected(Peer),
    Synced(Result<(), StoreError>),
    Inspect(Box<dyn FnOnce(&Node) + Send>),
    Stop,
}

#[derive(Clone)]
pub struct Handle {
    inputs: mpsc::Sender<Input>,
    pub configuration: watch::Receiver<Arc<Configuration>>,
    pub transport: Transport,
}

impl Handle {
    /// `None` once the server has stopped.
    pub async fn inspect<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> Option<T> {
        let (seen, result) = oneshot::channel();
        self.inputs.send(Input::Inspect(Box::new(|node| drop(seen.send(look(node)))))).ok()?;
        result.await.ok()
    }

    pub fn stop(&self) {
        self.inputs.send(Input::Stop).ok();
    }
}

struct Inbox {
    inputs: mpsc::Sender<Input>,
    configuration: watch::Receiver<Arc<Configuration>>,
}

impl dbqs_net::Handler for Inbox {
    fn knows(&self, key: &PublicKey) -> bool {
        self.configuration.borrow().knows(key)
    }

    fn handle(&self, event: Event) {
        let input = match event {
            Event::Connected { peer, .. } => Input::Connected(peer),
            Event::Frame(frame) => match Envelope::decode(&frame.bytes) {
                Ok(envelope) => Input::Message(frame.from, envelope.into(), Some(frame.room)),
                Err(error) => return tracing::debug!(peer = %frame.from.key, %error),
            },
        };
        self.inputs.send(input).ok();
    }
}

pub struct Engine {
    node: Node,
    store: Arc<dyn Store>,
    inputs: mpsc::Receiver<Input>,
    handle: Handle,
    configuration: watch::Sender<Arc<Configuration>>,
    seeds: Vec<String>,
    data: PathBuf,
    reserve_bytes: u64,
}

impl Engine {
    pub fn new(
        node: Node,
        store: Arc<dyn Store>,
        folder: &Folder,
    ) -> std::io::Result<(Self, Handle)> {
        let (sender, inputs) = mpsc::channel();
        let (configuration, watched) = watch::channel(node.configuration().clone());
        let inbox = Inbox { inputs: sender.clone(), configuration: watched.clone() };
        let transport = Transport::new(&folder.key, Arc::new(inbox))?;
        let handle = Handle { inputs: sender, configuration: watched, transport };
        let engine = Self {
            node,
            store,
            inputs,
            handle: handle.clone(),
            configuration,
            seeds: folder.settings.seeds.iter().map(|seed| seed.0.clone().into()).collect(),
            data: folder.data.clone(),
            reserve_bytes: folder.settings.reserve_mib.saturating_mul(1 << 20),
        };
        Ok((engine, handle))
    }

    pub fn run(mut self) -> Result<(), ServerError> {
        let (batches, to_commit) = mpsc::channel::<Arc<Batch>>();
        let (store, synced) = (self.store.clone(), self.handle.inputs.clone());
        let committer = std::thread::Builder::new().name("commit".into()).spawn(move || {
            for batch in to_commit {
                synced.send(Input::Synced(store.commit(&batch))).ok();
            }
        })?;
        let (mut next_tick, mut next_chores) = (Time::ZERO, Time::ZERO);
        let ended = loop {
            if next_chores <= now() {
                next_chores = now() + CHORES_EVERY;
                self.do_chores();
                if committer.is_finished() {
                    break Err(ServerError::Crashed);
                }
            }
            if next_tick <= now() {
                next_tick = now() + TICK;
                self.node.handle_tick(now());
            }
            self.flush(&batches);
            if let Some(ended) = self.take_turn(next_tick.saturating_sub(now())) {
                break ended;
            }
        };
        drop(batches);
        committer.join().map_err(|_| ServerError::Crashed).and(ended)
    }

    fn take_turn(&mut self, patience: Duration) -> Option<Result<(), ServerError>> {
        let first = self.inputs.recv_timeout(patience).ok();
        for input in first.into_iter().chain(self.inputs.try_iter()).take(INPUTS_PER_TURN) {
            match input {
                Input::Message(from, envelope, _room) => {
                    self.node.handle_message(now(), from, *envelope)
                }
                Input::Connected(peer) => self.node.handle_connected(peer),
                Input::Synced(Ok(())) => self.node.handle_synced(),
                // After a failed sync, the system may have dropped the writes and marked them clean.
                Input::Synced(Err(error)) => return Some(Err(ServerError::Sync(error))),
                Input::Inspect(look) => look(&self.node),
                Input::Stop => return Some(Ok(())),
            }
        }
        None
    }

    fn flush(&mut self, batches: &mpsc::Sender<Arc<Batch>>) {
        let output = self.node.poll_output(now());
        output.batch.map(|batch| batches.send(batch));
        let configuration = self.node.configuration();
        if self.configuration.borrow().tip() != configuration.tip() {
            self.configuration.send_replace(configuration.clone());
        }
        for transmit in output.transmits {
            let (to, frame) = (transmit.to, transmit.envelope.encode());
            let server = (to.link == 0).then(|| configuration.server_by_key(&to.key)).flatten();
            let address = server.map(|(_, server)| server.address.as_str());
            match address {
                // Its own address need not lead back to a server, as behind a NAT.
                _ if server.is_some_and(|(id, _)| id == self.node.id()) => {
                    self.handle
                        .inputs
                        .send(Input::Message(to, transmit.envelope.into(), None))
                        .ok();
                }
                Some(address) if transmit.is_secret() => {
                    self.handle.transport.send_privately(to.key, address, frame)
                }
                _ if transmit.is_secret() => {}
                _ => self.handle.transport.send(to, address, frame),
            }
        }
    }

    fn do_chores(&mut self) {
        if let Ok(space) = rustix::fs::statvfs(&self.data) {
            let free = space.f_bavail.saturating_mul(space.f_frsize);
            self.node.set_disk_space(match free {
                _ if free >= self.reserve_bytes => Space::Enough,
                _ if free >= (self.reserve_bytes / 2).min(LAST_RESERVE_BYTES) => Space::Reserve,
                _ => Space::Exhausted,
            });
        }
        if self.node.is_lost(now()) {
            self.seeds.iter().for_each(|seed| self.handle.transport.dial(seed));
        }
    }
}
