//! The task that moves bytes and time between a [`ClientCore`] and the network.

use std::{
    collections::{BTreeMap, HashMap},
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use dbqs_client_core::{ClientCore, Event};
use dbqs_config::{Configuration, Peer, Time};
use dbqs_crypto::Signed;
use dbqs_dht::{
    client::{Done, Task, Ticket},
    protocol::message::ReadToken,
};
use dbqs_net::{Bundle, Lanes, Transport, now};
use dbqs_wire::{Body, Envelope, Transmit};
use tokio::{
    sync::{broadcast, mpsc, oneshot, watch},
    task::JoinHandle,
};

use crate::{Result, diagnosis::Diagnosis, profile::Profile, remembered, window::Place};

/// Writes that start within one turn share a signature.
const INPUTS_PER_TURN: usize = 1024;
const TURN: Duration = Duration::from_millis(1);
/// How long what is still queued gets at the end, beyond two round trips, if it matters that it
/// arrives; and how long otherwise.
const CLOSE_PATIENCE: Duration = Duration::from_millis(300);
const CLOSE_PATIENCE_OF_READER: Duration = Duration::from_millis(5);
const NOTICES_KEPT: usize = 1024;

pub enum Input {
    Start { task: Box<Task>, timeout: Duration, caller: Caller },
    Post(Peer, Box<Body>),
    AddToken(Box<Signed<ReadToken>>),
    Diagnose(Box<dyn FnOnce(&Diagnosis) + Send>),
    Network(dbqs_net::Event),
    Close(Option<oneshot::Sender<()>>),
}

/// What the driver hears besides the outcomes of operations.
#[derive(Clone)]
#[doc(hidden)]
pub enum Notice {
    Entered(Arc<Configuration>),
    Message(Peer, Arc<Envelope>),
    Rejected,
}

/// Who waits for a task.
pub struct Caller {
    pub done: oneshot::Sender<Result<(Done, Option<Place>)>>,
    /// It stays taken while the task runs, also if the caller has gone.
    pub place: Option<Place>,
}

/// What the driver knows of the network, for any thread to read.
#[derive(Default)]
pub struct Gauges {
    progressed_at_ms: AtomicU64,
    distance_ms: AtomicU64,
}

impl Gauges {
    /// When any operation last succeeded, or had bytes on their way.
    pub fn progressed_at(&self) -> Time {
        Time::from_millis(self.progressed_at_ms.load(Relaxed))
    }

    /// See [`Transport::distance`].
    pub fn distance(&self) -> Duration {
        Duration::from_millis(self.distance_ms.load(Relaxed))
    }

    fn note_progress(&self, at: Time) {
        self.progressed_at_ms.fetch_max(at.as_millis() as u64, Relaxed);
    }
}

/// The way to a running driver, which stops when this is dropped.
pub struct Handle {
    pub inputs: mpsc::UnboundedSender<Input>,
    pub configuration: watch::Receiver<Option<Arc<Configuration>>>,
    pub notices: broadcast::Sender<Notice>,
    pub gauges: Arc<Gauges>,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.inputs.send(Input::Close(None)).ok();
    }
}

struct Inbox(mpsc::UnboundedSender<Input>);

impl dbqs_net::Handler for Inbox {
    fn handle(&self, event: dbqs_net::Event) {
        self.0.send(Input::Network(event)).ok();
    }
}

struct Driver {
    core: ClientCore,
    transport: Transport,
    seeds: Vec<String>,
    waiting: HashMap<Ticket, Caller>,
    last_ticket: u64,
    /// Only then does anyone read the answers. A liar could make us keep gibibytes of them.
    has_posted: bool,
    has_written: bool,
    gauges: Arc<Gauges>,
    configuration: watch::Sender<Option<Arc<Configuration>>>,
    notices: broadcast::Sender<Notice>,
}

pub fn spawn(profile: &Profile, remember_at: PathBuf) -> std::io::Result<Handle> {
    let known = remembered::load(&remember_at, &profile.cluster).map(Arc::new);
    let (inputs, receiver) = mpsc::unbounded_channel();
    let (configuration, watched) = watch::channel(known.clone());
    let notices = broadcast::Sender::new(NOTICES_KEPT);
    let (rng, gauges) = (dbqs_crypto::system_rng(), Arc::<Gauges>::default());
    let mut core = ClientCore::new(now(), profile.key.clone(), profile.cluster.root, known, rng);
    core.pin(profile.cluster.pin);
    let driver = Driver {
        core,
        transport: Transport::new(&profile.key, Arc::new(Inbox(inputs.clone())))?,
        seeds: profile.cluster.seeds.clone(),
        waiting: HashMap::new(),
        last_ticket: 0,
        has_posted: false,
        has_written: false,
        gauges: gauges.clone(),
        configuration,
        notices: notices.clone(),
    };
    let remembering = tokio::spawn(remember(remember_at, watched.clone()));
    tokio::spawn(driver.run(receiver, remembering));
    Ok(Handle { inputs, configuration: watched, notices, gauges })
}

async fn remember(path: PathBuf, mut watched: watch::Receiver<Option<Arc<Configuration>>>) {
    while watched.changed().await.is_ok() {
        let Some(configuration) = watched.borrow_and_update().clone() else { continue };
        let path = path.clone();
        tokio::task::spawn_blocking(move || remembered::store(&path, &configuration)).await.ok();
    }
}

impl Driver {
    async fn run(
        mut self,
        mut inputs: mpsc::UnboundedReceiver<Input>,
        remembering: JoinHandle<()>,
    ) {
        let (mut turn, mut lanes) = (Vec::new(), <Lanes>::default());
        let closed = 'running: loop {
            if self.core.next_tick() <= now() {
                self.tick();
            }
            self.flush();
            if lanes.is_empty() {
                let wait = self.core.next_tick().saturating_sub(now());
                tokio::time::timeout(wait, inputs.recv_many(&mut turn, INPUTS_PER_TURN)).await.ok();
            } else {
                tokio::task::yield_now().await;
                turn.extend(std::iter::from_fn(|| inputs.try_recv().ok()).take(INPUTS_PER_TURN));
            }
            self.core.set_wall_clock(dbqs_net::wall_clock());
            for input in turn.drain(..) {
                match input {
                    Input::Close(closed) => break 'running closed,
                    Input::Start { task, timeout, caller } => {
                        self.has_written |= matches!(
                            *task,
                            Task::Write { .. } | Task::Store(_) | Task::Agree { .. }
                        );
                        self.last_ticket += 1;
                        self.waiting.insert(Ticket(self.last_ticket), caller);
                        self.core.start(now(), Ticket(self.last_ticket), *task, timeout);
                    }
                    Input::Diagnose(look) => look(&self.diagnosis()),
                    Input::AddToken(token) => self.core.add_token(*token),
                    Input::Post(to, body) => {
                        self.has_posted = true;
                        self.core.post(to, *body);
                    }
                    Input::Network(dbqs_net::Event::Connected { peer, again }) => {
                        let distance = self.transport.distance().as_millis() as u64;
                        self.gauges.distance_ms.store(distance, Relaxed);
                        self.core.handle_connected(now(), peer, again);
                    }
                    Input::Network(dbqs_net::Event::Frames(frames)) => lanes.push(frames),
                }
            }
            lanes.serve(TURN, |now, frame| {
                if let Ok(envelope) = Envelope::decode_shared(&frame.bytes) {
                    self.core.handle_message(now, frame.from, envelope);
                }
            });
        };
        self.flush();
        let transport = self.transport.clone();
        let patience = match self.has_written || self.has_posted {
            true => CLOSE_PATIENCE + 2 * transport.distance(),
            false => CLOSE_PATIENCE_OF_READER,
        };
        drop((self, inputs, lanes));
        transport.close(patience).await;
        remembering.await.ok();
        closed.map(|closed| closed.send(()));
    }

    fn tick(&mut self) {
        self.flush();
        self.core.watching = self.notices.receiver_count() > 0;
        self.core.handle_traffic(now(), &self.transport.traffic());
        self.core.handle_tick(now());
        self.gauges.note_progress(self.core.moved_at());
    }

    fn diagnosis(&self) -> Diagnosis<'_> {
        Diagnosis { core: &self.core, transport: &self.transport, seeds: &self.seeds }
    }

    fn flush(&mut self) {
        let output = self.core.poll_output(now());
        let mut bundles = BTreeMap::<Peer, Bundle>::new();
        for Transmit { to, envelope } in output.transmits {
            bundles.entry(to).or_default().push(&envelope);
        }
        for (to, bundle) in bundles {
            let server = self.core.configuration().and_then(|it| it.server_by_key(&to.key));
            let address = server.map(|(_, server)| server.address.as_str());
            self.transport.send(to, address, bundle);
        }
        if output.events.iter().any(|it| matches!(it, Event::Finished(_, Ok(_)))) {
            self.gauges.note_progress(now());
        }
        for event in output.events {
            let notice = match event {
                Event::Finished(ticket, outcome) => {
                    let outcome = outcome.map_err(|failure| self.diagnosis().explain(failure));
                    if let Some(Caller { done, place }) = self.waiting.remove(&ticket) {
                        done.send(outcome.map(|it| (it, place))).ok();
                    }
                    continue;
                }
                Event::Lost => {
                    self.seeds.iter().for_each(|seed| self.transport.dial(seed));
                    continue;
                }
                Event::NewConfiguration(configuration) => {
                    self.configuration.send_replace(Some(configuration.clone()));
                    Notice::Entered(configuration)
                }
                Event::Rejected => Notice::Rejected,
                Event::Other(..) if !self.has_posted => continue,
                Event::Other(from, envelope) => Notice::Message(from, envelope.into()),
            };
            self.notices.send(notice).ok();
        }
    }
}
