use std::collections::{HashMap, HashSet};
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use dbqs_config::{Peer, Traffic};
use dbqs_crypto::{PublicKey, SecretKey};
use quinn::Connection;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::{sleep_until, timeout};
use zeroize::Zeroizing;

use crate::accept::Acceptor;
use crate::budget::Allowance;
use crate::link::Link;
use crate::queue::{Backlog, Queue};
use crate::{Bundle, Endpoints, Frames, Listener, limits};

/// The process above the transport. Its methods must not block.
pub trait Handler: Send + Sync + 'static {
    /// The versions of the wire format that it speaks, the preferred one first.
    fn protocols(&self) -> &[&str] {
        crate::PROTOCOLS
    }

    /// It decides which limits a key gets.
    fn class(&self, _: &PublicKey) -> PeerClass {
        PeerClass::Stranger
    }

    /// Whose limits a key shares.
    fn owner(&self, key: &PublicKey) -> PublicKey {
        *key
    }

    fn handle(&self, event: Event);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PeerClass {
    Stranger,
    Account,
    Server,
}

pub enum Event {
    /// We have reached a server. With `again`, an earlier attempt or connection lost frames.
    Connected {
        peer: Peer,
        again: bool,
    },
    Frames(Frames),
}

/// How the latest attempt to connect to an address ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialled {
    /// The holder of this key answered.
    Reached(PublicKey),
    NoAnswer,
    /// The host name does not resolve.
    Unresolved,
    /// Someone answered, and speaks none of our versions of the wire format.
    OtherProtocol,
}

/// All connections of one process. Cheap to clone, and usable from any thread.
#[derive(Clone)]
pub struct Transport(Arc<Shared>);

struct Shared {
    endpoints: Endpoints,
    handler: Arc<dyn Handler>,
    runtime: Handle,
    acceptor: Arc<Acceptor>,
    links: Mutex<Links>,
    /// Each established connection of ours holds a receiver.
    established: watch::Sender<()>,
}

/// An address, with a key if the connection that we have to it reached someone else. That may be a
/// server that has died since, and been replaced.
type Destination = (String, Option<PublicKey>);

/// The connections that we open.
#[derive(Default)]
struct Links {
    /// From the first attempt on. `None` if there was one before.
    dialled: HashMap<Destination, Option<Queue>>,
    /// Those of `dialled` that someone has answered.
    answered: HashSet<Destination>,
    /// By the key that answered, each with the address that led there.
    reached: HashMap<PublicKey, Vec<(String, Queue)>>,
    /// By address. They outlive connections, as the frames that count against them do.
    allowances: HashMap<String, Arc<Allowance>>,
    /// By address.
    outcomes: HashMap<String, Dialled>,
    distance: Duration,
    closed: bool,
}

impl Transport {
    /// Must be called within a tokio runtime.
    pub fn new(key: &SecretKey, handler: Arc<dyn Handler>) -> io::Result<Self> {
        let endpoints = Endpoints::new(key, handler.protocols())?;
        Ok(Self(Arc::new(Shared {
            acceptor: Acceptor::new(handler.clone(), endpoints.handshake.subscribe()),
            endpoints,
            handler,
            runtime: Handle::try_current().map_err(io::Error::other)?,
            links: Mutex::default(),
            established: watch::Sender::new(()),
        })))
    }

    /// From now on it speaks only these versions, and it ends the connections that speak another.
    pub fn set_protocols(&self, protocols: &[&str]) -> io::Result<()> {
        self.0.endpoints.set_protocols(protocols)
    }

    fn links(&self) -> MutexGuard<'_, Links> {
        self.0.links.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn listen(&self, address: SocketAddr) -> io::Result<Listener> {
        let _runtime = self.0.runtime.enter();
        Ok(self.0.acceptor.clone().open(self.0.endpoints.listen(address)?))
    }

    /// Queues frames. For a server that we are not connected to, `address` is dialled.
    pub fn send(&self, to: Peer, address: Option<&str>, bundle: Bundle) {
        if to.link != 0 {
            return self.0.acceptor.send(to, bundle);
        }
        let mut links = self.links();
        let routes = links.reached.get(&to.key).map(Vec::as_slice).unwrap_or_default();
        if let Some((_, queue)) = routes.iter().find(|(at, _)| Some(at.as_str()) == address) {
            return queue.push(to.key, bundle);
        }
        // Whoever is at another address may be relaying, and can throttle what it relays. So that
        // route serves only until the server's own address answers.
        let detour = routes.first().map(|(_, queue)| queue.clone());
        let direct = address.and_then(|address| {
            let mut destination = (address.to_owned(), None);
            destination.1 = links.answered.contains(&destination).then_some(to.key);
            self.queue_for(&mut links, destination)
        });
        if let Some(queue) = detour.or(direct) {
            queue.push(to.key, bundle);
        }
    }

    /// Sends one short secret on a connection of its own, whose keys are gone once it has arrived.
    pub fn send_privately(&self, to: PublicKey, address: &str, bundle: Bundle) {
        let (shared, address) = (self.0.clone(), address.to_owned());
        let frame = Bytes::from_owner(Zeroizing::new(bundle.short));
        self.0.runtime.spawn(async move {
            let Ok((connection, key)) = shared.endpoints.connect(&address).await else { return };
            let write = async {
                let mut stream = connection.open_uni().await?;
                stream.write_chunk(frame).await?;
                stream.finish()?;
                io::Result::Ok(stream.stopped().await?)
            };
            if key == to {
                timeout(limits::SILENCE_TIMEOUT, write).await.ok();
            }
            connection.close(0u32.into(), b"");
        });
    }

    /// Connects to whoever is at `address`, unless we are connected already.
    pub fn dial(&self, address: &str) {
        self.queue_for(&mut self.links(), (address.into(), None));
    }

    fn queue_for(&self, links: &mut Links, destination: Destination) -> Option<Queue> {
        if links.closed {
            return None;
        }
        let again = match links.dialled.get(&destination) {
            Some(Some(queue)) => return Some(queue.clone()),
            before => before.is_some(),
        };
        let allowance = links.allowances.entry(destination.0.clone());
        let (queue, backlog) = Queue::new(
            allowance.or_insert_with(|| Allowance::new(&limits::EACH_DIALLED, None)).clone(),
        );
        links.dialled.insert(destination.clone(), Some(queue.clone()));
        let transport = self.clone();
        self.0.runtime.spawn(async move {
            let connected = transport.0.endpoints.connect(&destination.0).await;
            let began = tokio::time::Instant::now();
            let key = connected.as_ref().ok().map(|(_, key)| *key);
            transport.note_outcome(&destination.0, &connected);
            match connected {
                Ok(connected) => transport.run(&destination, connected, backlog, again).await,
                Err(_) => drop(backlog),
            }
            sleep_until(began + limits::REDIAL_PAUSE).await;
            transport.forget(&destination, key);
        });
        Some(queue)
    }

    fn note_outcome(&self, address: &str, connected: &io::Result<(Connection, PublicKey)>) {
        let outcome = match connected {
            Ok((_, key)) => Dialled::Reached(*key),
            Err(error) if crate::tls::is_version_mismatch(error) => Dialled::OtherProtocol,
            Err(error) if error.kind() == io::ErrorKind::NotFound => Dialled::Unresolved,
            Err(_) => Dialled::NoAnswer,
        };
        let before = self.links().outcomes.insert(address.into(), outcome);
        if outcome == Dialled::OtherProtocol && before != Some(outcome) {
            let ours = self.0.endpoints.handshake.borrow().protocols.join(", ");
            tracing::warn!(
                "{address} speaks no protocol version of ours ({ours}); upgrade the older side"
            );
        } else if let Err(error) = connected {
            tracing::debug!(%error, address, "cannot connect");
        }
    }

    /// What our connection to each server has carried so far.
    pub fn traffic(&self) -> Vec<(PublicKey, Traffic)> {
        let links = self.links();
        let busiest = |(key, routes): (&PublicKey, &Vec<(String, Queue)>)| {
            let all = routes.iter().filter_map(|(_, queue)| queue.traffic());
            Some((*key, all.max_by_key(|it| it.queued.iter().sum::<u64>())?))
        };
        links.reached.iter().filter_map(busiest).collect()
    }

    /// The longest round trip that a server has had when we connected to it.
    pub fn distance(&self) -> Duration {
        self.links().distance
    }

    /// How the latest attempt to connect to `address` ended, to tell a person why it is silent.
    pub fn dialled(&self, address: &str) -> Dialled {
        self.links().outcomes.get(address).copied().unwrap_or(Dialled::NoAnswer)
    }

    async fn run(
        &self,
        destination: &Destination,
        (connection, key): (Connection, PublicKey),
        backlog: Backlog,
        again: bool,
    ) {
        let (_established, allowance) = (self.0.established.subscribe(), OnceLock::new());
        {
            let mut links = self.links();
            links.distance = links.distance.max(connection.rtt());
            if let Some(queue) = links.dialled.get(destination).cloned().flatten() {
                allowance.get_or_init(|| queue.allowance.clone());
                links.answered.insert(destination.clone());
                links.reached.entry(key).or_default().push((destination.0.clone(), queue));
            }
        }
        let (peer, handler, strangers) =
            (Peer::server(key), self.0.handler.clone(), self.0.acceptor.strangers.clone());
        let link = Link { connection, peer, handler, allowance, strangers, wide: OnceLock::new() };
        link.widen();
        link.handler.handle(Event::Connected { peer, again });
        link.run(backlog, self.0.endpoints.handshake.subscribe()).await;
    }

    fn forget(&self, destination: &Destination, key: Option<PublicKey>) {
        let mut links = self.links();
        links.answered.remove(destination);
        if let Some(queue) = links.dialled.get_mut(destination).and_then(Option::take)
            && let Some(key) = key
            && let Some(routes) = links.reached.get_mut(&key)
        {
            routes.retain(|(_, other)| !other.is_same(&queue));
            if routes.is_empty() {
                links.reached.remove(&key);
            }
        }
    }

    /// Gives what is queued up to `patience` to arrive, then closes our connections.
    pub async fn close(&self, patience: Duration) {
        *self.links() = Links { closed: true, ..Links::default() };
        self.0.acceptor.close();
        timeout(patience, self.0.established.closed()).await.ok();
        self.0.endpoints.close();
        // Lets the endpoints send their goodbyes.
        tokio::task::yield_now().await;
    }
}
