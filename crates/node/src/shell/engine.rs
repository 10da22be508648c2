//! The task that owns the [`Node`].

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use dbqs_config::{Configuration, Peer, Time};
use dbqs_crypto::PublicKey;
use dbqs_dht::replica::ChoreResult;
use dbqs_net::{Bundle, Event, Frame, Frames, Lanes, PeerClass, Transport, now};
use dbqs_store::{Disk, Store, StoreError};
use dbqs_wire::{Body, Envelope, report};
use tokio::sync::{Semaphore, mpsc, oneshot, watch};

use super::{
    ServerError,
    committer::{Committer, DiskState, Work},
    free_space::FreeSpace,
    inbound::{Inbound, ReadAhead},
    metrics::{Metrics, Stopwatch},
    status_poll::StatusPoll,
    workers::{self, Workers},
};
use crate::{
    Machine, Node, TICK,
    folder::{Folder, FormatMark},
};

/// Bounds how long the first message of a turn waits for its answer.
const TURN: Duration = Duration::from_millis(1);
/// An idle engine handles so many frames and bytes by itself, since a worker would only delay them.
const FEW_FRAMES: usize = 2;
const FEW_BYTES: usize = 16 << 10;
/// How many frames one worker takes. While reads wait for the disk, they should do so side by side.
const FRAMES_PER_JOB: usize = 128;
const FRAMES_PER_JOB_WHEN_COLD: usize = 8;
const STOP_PATIENCE: Duration = Duration::from_secs(5);
const UPKEEP_EVERY: Duration = Duration::from_millis(500);

/// The queue has no bound of its own: frames hold room that their sender's allowance must give.
enum Input {
    Network(Event),
    Prepared(Inbound),
    ChoreDone(ChoreResult),
    FromItself(Peer, Box<Envelope>),
    Synced(Result<(), StoreError>),
    Inspect(Box<dyn FnOnce(&Node) + Send>),
    Stop,
}

#[derive(Clone)]
pub struct Handle {
    inputs: mpsc::UnboundedSender<Input>,
    /// One at a time, so that the status pages cannot crowd out the protocols.
    inspections: Arc<Semaphore>,
    pub configuration: watch::Receiver<Arc<Configuration>>,
    pub transport: Transport,
    pub metrics: Metrics,
    pub disk: DiskState,
    pub status_poll: StatusPoll,
}

impl Handle {
    /// `None` once the server has stopped.
    pub async fn inspect<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> Option<T> {
        let (seen, result) = oneshot::channel();
        let turn = self.inspections.clone().acquire_owned().await.ok()?;
        self.inputs
            .send(Input::Inspect(Box::new(|node| drop((seen.send(look(node)), turn)))))
            .ok()?;
        result.await.ok()
    }

    pub fn stop(&self) {
        self.inputs.send(Input::Stop).ok();
    }
}

/// An account gets no more of a server by having more keys.
fn owner(configuration: &Configuration, key: &PublicKey) -> PublicKey {
    configuration.roster().credential(key).map_or(*key, |it| it.account)
}

struct Inbox {
    inputs: mpsc::UnboundedSender<Input>,
    configuration: watch::Receiver<Arc<Configuration>>,
}

impl dbqs_net::Handler for Inbox {
    fn class(&self, key: &PublicKey) -> PeerClass {
        match self.configuration.borrow() {
            configuration if configuration.is_account(key) => PeerClass::Account,
            // The authority too, so that no crowd of clients shuts it out.
            configuration if configuration.knows(key) => PeerClass::Server,
            _ => PeerClass::Stranger,
        }
    }

    fn owner(&self, key: &PublicKey) -> PublicKey {
        owner(&self.configuration.borrow(), key)
    }

    fn handle(&self, event: Event) {
        self.inputs.send(Input::Network(event)).ok();
    }
}

pub struct Engine {
    node: Node,
    store: Arc<dyn Store>,
    inputs: mpsc::UnboundedReceiver<Input>,
    lanes: Lanes<Inbound>,
    workers: Workers,
    read_ahead: ReadAhead,
    handle: Handle,
    configuration: watch::Sender<Arc<Configuration>>,
    seeds: Vec<String>,
    free_space: FreeSpace,
    format: FormatMark,
    machine: Machine,
    stopwatch: Stopwatch,
}

impl Engine {
    pub fn new(
        node: Node,
        store: Arc<dyn Store>,
        folder: &Folder,
    ) -> std::io::Result<(Self, Handle)> {
        let (sender, inputs) = mpsc::unbounded_channel();
        let (configuration, watched) = watch::channel(node.configuration().clone());
        let inbox = Inbox { inputs: sender.clone(), configuration: watched.clone() };
        let transport = Transport::new(&folder.key, Arc::new(inbox))?;
        transport.set_protocols(dbqs_net::protocols_from(node.configuration().level()))?;
        let (metrics, status_poll) =
            (Metrics::new().map_err(std::io::Error::other)?, StatusPoll::default());
        let handle = Handle {
            inputs: sender,
            inspections: Semaphore::new(1).into(),
            configuration: watched,
            transport,
            metrics,
            disk: DiskState::new(),
            status_poll,
        };
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let engine = Self {
            node,
            workers: Workers::start(cores.max(workers::LEAST_THREADS))?,
            read_ahead: ReadAhead::default(),
            store,
            inputs,
            lanes: Lanes::default(),
            handle: handle.clone(),
            configuration,
            seeds: folder.settings.seeds.0.iter().cloned().map(String::from).collect(),
            free_space: FreeSpace::new(folder.data.clone(), folder.settings.reserve_bytes()),
            format: folder.format.clone(),
            machine: Machine {
                has_old_layout: folder.has_old_layout(),
                lacks_inodes: false,
                host: report::Host {
                    free_bytes: 0,
                    reserve_bytes: folder.settings.reserve_bytes(),
                    udp_buffer_bytes: dbqs_net::udp_buffer_bytes()? as u64,
                },
            },
            stopwatch: handle.metrics.stopwatch(),
        };
        Ok((engine, handle))
    }

    /// It reads the store without leaving its thread, as a worker has filled the caches for most reads.
    pub async fn run(mut self) -> Result<(), ServerError> {
        let inputs = self.handle.inputs.clone();
        let committer = Committer::start(Work {
            store: self.store.clone(),
            format: self.format.clone(),
            state: self.handle.disk.clone(),
            durations: self.handle.metrics.commits.clone(),
            report: Box::new(move |result| drop(inputs.send(Input::Synced(result)))),
        })?;
        let (mut next_tick, mut next_upkeep) = (Time::ZERO, Time::ZERO);
        let mut timer = std::pin::pin!(tokio::time::sleep(TICK));
        let ended = loop {
            if next_upkeep <= now() {
                next_upkeep = now() + UPKEEP_EVERY;
                self.do_upkeep();
                if committer.has_ended() || self.workers.has_lost_a_thread() {
                    break self.take_turn(None).unwrap_or(Err(ServerError::Crashed));
                }
            }
            if next_tick <= now() {
                next_tick = now() + TICK;
                timer.as_mut().reset(tokio::time::Instant::now() + TICK);
                self.node.set_wall_clock(dbqs_net::wall_clock());
                self.node.handle_tick(now());
            }
            if let Err(error) = self.flush(&committer) {
                break Err(error.into());
            }
            let first = tokio::select! {
                biased;
                input = self.inputs.recv(), if self.lanes.is_empty() => input,
                () = &mut timer, if self.lanes.is_empty() => None,
                // Lets the answers so far leave.
                else => (tokio::task::yield_now().await, None).1,
            };
            if let Some(ended) = self.take_turn(first) {
                break ended;
            }
        };
        // What has not been synced was never acknowledged, so a thread may be left behind.
        let (committer, deadline) = (committer.stop(), now() + STOP_PATIENCE);
        self.workers.stop();
        while !(committer.is_finished() && self.workers.has_ended()) {
            if deadline <= now() {
                return ended.and(Err(ServerError::DiskStuck));
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        ended
    }

    fn take_turn(&mut self, mut first: Option<Input>) -> Option<Result<(), ServerError>> {
        while let Some(input) = first.take().or_else(|| self.inputs.try_recv().ok()) {
            match input {
                Input::Network(Event::Frames(frames)) => self.take_frames(frames),
                Input::Prepared(frames) => self.lanes.push(frames),
                Input::ChoreDone(result) => self.node.handle_chore(now(), result),
                Input::Network(Event::Connected { peer, .. }) => self.node.handle_connected(peer),
                Input::FromItself(from, envelope) => {
                    self.node.handle_message(now(), from, *envelope)
                }
                Input::Synced(Ok(())) => {
                    self.node.handle_synced();
                    self.free_space.handle_synced();
                }
                // After a failed sync, the system may have dropped the writes and marked them clean.
                Input::Synced(Err(error)) => return Some(Err(ServerError::Sync(error))),
                Input::Inspect(look) => {
                    look(&self.node);
                    break;
                }
                Input::Stop => return Some(Ok(())),
            }
        }
        self.serve_frames();
        None
    }

    /// Queues frames, by way of the workers if there is much to do for them.
    fn take_frames(&mut self, mut frames: Frames) {
        let (configuration, is_cold) = (self.node.configuration(), self.store.is_cold());
        let work = frames.preview().filter(|it| Envelope::is_for_replica(it)).take(FEW_FRAMES + 1);
        let (count, bytes) = work.fold((0, 0), |(count, bytes), it| (count + 1, bytes + it.len()));
        let is_little =
            count <= FEW_FRAMES && bytes <= FEW_BYTES && self.lanes.is_empty() && !is_cold;
        if count == 0 || is_little || !configuration.knows(&frames.from.key) {
            return self.lanes.push(frames.into());
        }
        let per_job = if is_cold { FRAMES_PER_JOB_WHEN_COLD } else { FRAMES_PER_JOB };
        while let Some(part) = frames.split_off(per_job) {
            let (store, configuration) = (self.store.clone(), configuration.clone());
            let (inputs, read_ahead) = (self.handle.inputs.clone(), self.read_ahead.clone());
            self.workers.run(Some(owner(&configuration, &part.from.key)), move || {
                let prepared = Inbound::prepare(part, store, &configuration, read_ahead);
                inputs.send(Input::Prepared(prepared)).ok();
            });
        }
    }

    fn serve_frames(&mut self) {
        self.lanes.serve(TURN, |now, (Frame { from, arrived, bytes }, prepared)| {
            let (envelope, prepared) = prepared.unzip();
            match envelope.map_or_else(|| Envelope::decode_shared(&bytes), Ok) {
                Ok(Envelope { tip, body: Body::Report(told @ (report::Message::Tell(_) | report::Message::Details(_))) }) => {
                    if let Some(server) = self.node.configuration().peer_id(&from.key) {
                        self.handle.status_poll.hear(server, tip, told);
                    }
                }
                Ok(envelope) => {
                    if let Body::Request(request) = &envelope.body
                        && self.node.configuration().is_account(&from.key)
                    {
                        self.stopwatch.start(arrived, request);
                    }
                    self.node.handle_prepared(now, from, envelope, prepared.unwrap_or_default())
                }
                Err(error) => tracing::debug!(peer = %from.key, %error),
            }
        });
    }

    fn flush(&mut self, committer: &Committer) -> std::io::Result<()> {
        let now = now();
        let output = self.node.poll_output(now);
        if let Some(batch) = output.batch {
            self.free_space.handle_batch(batch.bytes());
            committer.commit(output.level, batch);
        }
        self.free_space.handle_cleaning(self.handle.disk.freeing_bytes());
        let space = self.free_space.space(self.node.backlog());
        self.node.set_disk_space(space);
        let room = self.handle.disk.set_space(space, self.free_space.room(self.node.backlog()));
        self.node.set_disk_room(room);
        // With it, so that a report never has the refusal of writes without its cause.
        self.machine.host.free_bytes = self.free_space.bytes;
        self.machine.lacks_inodes = self.free_space.lacks_inodes();
        self.node.set_machine(self.machine);
        for chore in output.chores {
            let (store, inputs) = (self.store.clone(), self.handle.inputs.clone());
            self.workers.run(None, move || {
                inputs.send(Input::ChoreDone(chore.run(&Disk::new(store)))).ok();
            });
        }
        let configuration = self.node.configuration();
        if self.configuration.borrow().tip() != configuration.tip() {
            self.configuration.send_replace(configuration.clone());
            // So that a build which lacks the level looks crashed, and is told why.
            self.handle.transport.set_protocols(dbqs_net::protocols_from(configuration.level()))?;
        }
        let server =
            |to: Peer| (to.link == 0).then(|| configuration.server_by_key(&to.key)).flatten();
        let mut bundles = BTreeMap::<Peer, Bundle>::new();
        for transmit in output.transmits {
            if let Body::Reply(reply) = &transmit.envelope.body {
                self.stopwatch.stop(now, reply);
            }
            match server(transmit.to) {
                // Its own address need not lead back to a server, as behind a NAT.
                Some((id, _)) if id == self.node.id() => {
                    self.handle
                        .inputs
                        .send(Input::FromItself(transmit.to, transmit.envelope.into()))
                        .ok();
                }
                Some((_, server)) if transmit.is_secret() => {
                    let mut bundle = Bundle::default();
                    bundle.push(&transmit.envelope);
                    self.handle.transport.send_privately(server.key, &server.address, bundle);
                }
                _ if transmit.is_secret() => {}
                _ => bundles.entry(transmit.to).or_default().push(&transmit.envelope),
            }
        }
        for (to, bundle) in bundles {
            self.handle.transport.send(to, server(to).map(|(_, it)| it.address.as_str()), bundle);
        }
        Ok(())
    }

    fn do_upkeep(&mut self) {
        self.free_space.measure();
        self.stopwatch.forget_unanswered(now());
        if self.node.is_lost(now()) {
            self.seeds.iter().for_each(|seed| self.handle.transport.dial(seed));
        }
    }
}
