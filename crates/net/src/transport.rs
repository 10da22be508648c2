use std::{
    collections::{HashMap, HashSet, VecDeque},
    io,
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bytes::Bytes;
use dbqs_config::Peer;
use dbqs_crypto::{PublicKey, SecretKey};
use quinn::{Connection, Endpoint, Incoming};
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::{sleep, timeout},
};

use crate::{
    endpoint::Endpoints,
    limits,
    link::{self, Queue},
    tls,
};

/// The process above the transport. Its methods must not block.
pub trait Handler: Send + Sync + 'static {
    /// Whether the key is in the configuration. A stranger gets tight limits.
    fn knows(&self, key: &PublicKey) -> bool;

    fn handle(&self, event: Event);
}

pub enum Event {
    /// We have reached a server. With `again`, an earlier attempt or connection lost frames.
    Connected {
        peer: Peer,
        again: bool,
    },
    Frame(Frame),
}

pub struct Frame {
    pub from: Peer,
    pub bytes: Bytes,
    /// Hold it until the frame has been handled: that is what makes a fast sender wait.
    pub room: OwnedSemaphorePermit,
}

/// All connections of one process. Cheap to clone, and usable from any thread.
#[derive(Clone)]
pub struct Transport(Arc<Shared>);

struct Shared {
    endpoints: Endpoints,
    handler: Arc<dyn Handler>,
    runtime: Handle,
    links: Mutex<Links>,
    /// Each established connection of ours holds a receiver.
    established: watch::Sender<()>,
}

/// An address, with a key if the connection that we have to it reached someone else. That may be a
/// server that has died since, and been replaced.
type Destination = (String, Option<PublicKey>);

#[derive(Default)]
struct Links {
    /// Ours, from the first attempt on. `None` if there was one before.
    dialled: HashMap<Destination, Option<Queue>>,
    /// Those of `dialled` that someone has answered.
    answered: HashSet<Destination>,
    /// Ours, by the key that answered.
    reached: HashMap<PublicKey, Queue>,
    accepted: HashMap<PublicKey, HashMap<u64, Queue>>,
    last_accepted: u64,
    strangers: VecDeque<Connection>,
    closed: bool,
}

/// Accepts connections until it is dropped.
pub struct Listener(Endpoint);

impl Drop for Listener {
    fn drop(&mut self) {
        self.0.close(0u32.into(), b"");
    }
}

impl Transport {
    /// Must be called within a tokio runtime.
    pub fn new(key: &SecretKey, handler: Arc<dyn Handler>) -> io::Result<Self> {
        Ok(Self(Arc::new(Shared {
            endpoints: Endpoints::new(key)?,
            handler,
            runtime: Handle::try_current().map_err(io::Error::other)?,
            links: Mutex::default(),
            established: watch::Sender::new(()),
        })))
    }

    fn links(&self) -> MutexGuard<'_, Links> {
        self.0.links.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues a frame. For a server that we are not connected to, `address` is dialled.
    pub fn send(&self, to: Peer, address: Option<&str>, frame: Bytes) {
        let mut links = self.links();
        let open = match to.link {
            0 => links.reached.get(&to.key),
            link => links.accepted.get(&to.key).and_then(|links| links.get(&link)),
        };
        if let Some(queue) = open {
            queue.push(to.key, frame);
        } else if let Some(address) = address.filter(|_| to.link == 0) {
            let mut destination = (address.to_owned(), None);
            destination.1 = links.answered.contains(&destination).then_some(to.key);
            self.queue_for(&mut links, destination)
                .into_iter()
                .for_each(|it| it.push(to.key, frame.clone()));
        }
    }

    /// Sends a secret on a connection of its own, whose keys are gone once it has arrived.
    pub fn send_privately(&self, to: PublicKey, address: &str, frame: Bytes) {
        let (shared, address) = (self.0.clone(), address.to_owned());
        self.0.runtime.spawn(async move {
            if let Ok((connection, key)) = shared.endpoints.connect(&address).await {
                if key == to {
                    timeout(limits::SILENCE_TIMEOUT, link::write_alone(&connection, frame))
                        .await
                        .ok();
                }
                connection.close(0u32.into(), b"");
            }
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
        let (queue, frames) = Queue::new();
        links.dialled.insert(destination.clone(), Some(queue.clone()));
        let transport = self.clone();
        self.0.runtime.spawn(async move {
            match transport.0.endpoints.connect(&destination.0).await {
                Ok((connection, key)) => {
                    let _established = transport.0.established.subscribe();
                    transport.reach(&destination, key);
                    link::widen_window(&connection);
                    let (peer, handler) = (Peer::server(key), transport.0.handler.clone());
                    handler.handle(Event::Connected { peer, again });
                    link::run(connection, peer, frames, handler).await;
                    transport.forget(&destination, Some(key));
                }
                Err(error) => {
                    tracing::debug!(%error, address = destination.0, "cannot connect");
                    drop(frames);
                    sleep(limits::REDIAL_PAUSE).await;
                    transport.forget(&destination, None);
                }
            }
        });
        Some(queue)
    }

    fn reach(&self, destination: &Destination, key: PublicKey) {
        let mut links = self.links();
        if let Some(queue) = links.dialled.get(destination).cloned().flatten() {
            links.answered.insert(destination.clone());
            links.reached.insert(key, queue);
        }
    }

    fn forget(&self, destination: &Destination, key: Option<PublicKey>) {
        let mut links = self.links();
        links.answered.remove(destination);
        if let Some(queue) = links.dialled.get_mut(destination).and_then(Option::take)
            && let Some(key) = key
            && links.reached.get(&key).is_some_and(|reached| reached.is_same(&queue))
        {
            links.reached.remove(&key);
        }
    }

    pub fn listen(&self, address: SocketAddr) -> io::Result<Listener> {
        let _runtime = self.0.runtime.enter();
        let endpoint = self.0.endpoints.listen(address)?;
        let (transport, accepting) = (self.clone(), endpoint.clone());
        self.0.runtime.spawn(async move {
            let handshakes = Arc::new(Semaphore::new(limits::MAX_HANDSHAKES));
            while let Some(incoming) = accepting.accept().await {
                let crowded = handshakes.available_permits() < limits::MAX_HANDSHAKES / 2;
                if crowded && incoming.may_retry() {
                    // Forged source addresses never come back.
                    incoming.retry().ok();
                } else if let Ok(handshake) = handshakes.clone().try_acquire_owned() {
                    tokio::spawn(transport.clone().accept(incoming, handshake));
                } else {
                    incoming.refuse();
                }
            }
        });
        Ok(Listener(endpoint))
    }

    async fn accept(self, incoming: Incoming, handshake: OwnedSemaphorePermit) -> Option<()> {
        let connection = timeout(limits::HANDSHAKE_TIMEOUT, incoming).await.ok()?.ok()?;
        drop(handshake);
        let key = tls::peer_key(&connection)?;
        let (queue, frames) = Queue::new();
        let peer = {
            let mut links = self.links();
            links.last_accepted += 1;
            let link = links.last_accepted;
            let of_key = links.accepted.entry(key).or_default();
            if of_key.len() >= limits::MAX_CONNECTIONS_PER_KEY {
                connection.close(1u32.into(), b"too many connections for this key");
                return None;
            }
            of_key.insert(link, queue);
            Peer { key, link }
        };
        if self.0.handler.knows(&key) {
            link::widen_window(&connection);
        } else {
            self.admit_stranger(connection.clone(), key);
        }
        link::run(connection, peer, frames, self.0.handler.clone()).await;
        let mut links = self.links();
        let of_key = links.accepted.get_mut(&key)?;
        of_key.remove(&peer.link);
        if of_key.is_empty() {
            links.accepted.remove(&key);
        }
        Some(())
    }

    /// A stranger may be listed in an epoch that we have yet to see, so it gets a moment to show
    /// that. The oldest makes room, so that a crowd of strangers cannot shut the door.
    fn admit_stranger(&self, connection: Connection, key: PublicKey) {
        let mut links = self.links();
        if links.strangers.len() >= limits::MAX_STRANGERS
            && let Some(oldest) = links.strangers.pop_front()
        {
            oldest.close(1u32.into(), b"too many strangers");
        }
        links.strangers.push_back(connection.clone());
        let transport = self.clone();
        tokio::spawn(async move {
            let listed = async {
                while !transport.0.handler.knows(&key) && connection.close_reason().is_none() {
                    sleep(Duration::from_millis(100)).await;
                }
            };
            match timeout(limits::STRANGER_LIFETIME, listed).await {
                Ok(()) => link::widen_window(&connection),
                Err(_) => connection.close(1u32.into(), b"not in the configuration"),
            }
            transport.links().strangers.retain(|it| it.stable_id() != connection.stable_id());
        });
    }

    /// Gives what is queued up to `patience` to arrive, then closes our connections.
    pub async fn close(&self, patience: Duration) {
        *self.links() = Links { closed: true, ..Links::default() };
        timeout(patience, self.0.established.closed()).await.ok();
        self.0.endpoints.close();
        // Lets the endpoints send their goodbyes.
        tokio::task::yield_now().await;
    }
}
