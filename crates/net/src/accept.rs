//! Connections that others open, and how many of them each may have.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use dbqs_config::Peer;
use dbqs_crypto::PublicKey;
use quinn::{Connection, Endpoint, Incoming};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::budget::{Allowance, Room};
use crate::endpoint::Handshake;
use crate::link::Link;
use crate::queue::Queue;
use crate::{Bundle, Handler, PeerClass, limits, tls};

const NOT_LISTED: &str = "not in the configuration";

/// Accepts connections until it is dropped.
pub struct Listener(Endpoint);

impl Listener {
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.0.close(0u32.into(), b"");
    }
}

pub struct Acceptor {
    handler: Arc<dyn Handler>,
    handshake: watch::Receiver<Handshake>,
    accounts: Arc<Allowance>,
    pub strangers: Arc<Allowance>,
    inbound: Mutex<Inbound>,
}

#[derive(Default)]
struct Inbound {
    queues: HashMap<Peer, Queue>,
    last_link: u64,
    /// An entry for each key that has ever been let in, so no more than the configuration has.
    /// They outlive connections, as the frames that count against them do.
    allowances: HashMap<PublicKey, Arc<Allowance>>,
    strangers: VecDeque<Connection>,
    /// By source. `None` is for addresses that may be forged.
    handshakes: HashMap<Option<IpAddr>, usize>,
}

/// An IPv6 site has a whole /48 to choose from.
fn source_of(incoming: &Incoming) -> Option<IpAddr> {
    incoming.remote_address_validated().then(|| {
        match incoming.remote_address().ip().to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 80 << 80).into(),
            address => address,
        }
    })
}

impl Acceptor {
    pub fn new(handler: Arc<dyn Handler>, handshake: watch::Receiver<Handshake>) -> Arc<Self> {
        let (accounts, strangers) = (
            Allowance::new(&limits::ALL_ACCOUNTS, None),
            Allowance::new(&limits::ALL_STRANGERS, None),
        );
        Arc::new(Self { handler, handshake, accounts, strangers, inbound: Mutex::default() })
    }

    fn inbound(&self) -> MutexGuard<'_, Inbound> {
        self.inbound.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn send(&self, to: Peer, bundle: Bundle) {
        if let Some(queue) = self.inbound().queues.get(&to) {
            queue.push(to.key, bundle);
        }
    }

    /// Each connection ends once what is queued for it has arrived.
    pub fn close(&self) {
        self.inbound().queues.clear();
    }

    pub fn open(self: Arc<Self>, endpoint: Endpoint) -> Listener {
        let listener = Listener(endpoint.clone());
        tokio::spawn(async move {
            while let Some(incoming) = endpoint.accept().await {
                let (source, handshakes) = (source_of(&incoming), &mut self.inbound().handshakes);
                let allowed = match handshakes.values().sum() {
                    ..limits::CROWD_OF_HANDSHAKES => limits::MAX_HANDSHAKES_PER_SOURCE,
                    limits::CROWD_OF_HANDSHAKES..limits::MAX_HANDSHAKES => 1,
                    _ => 0,
                };
                if handshakes.get(&source).copied().unwrap_or(0) < allowed {
                    *handshakes.entry(source).or_default() += 1;
                    tokio::spawn(self.clone().accept(incoming, source));
                } else if source.is_none() {
                    // Forged source addresses never come back.
                    incoming.retry().ok();
                } else {
                    incoming.refuse();
                }
            }
        });
        listener
    }

    async fn accept(self: Arc<Self>, incoming: Incoming, source: Option<IpAddr>) -> Option<()> {
        let server = self.handshake.borrow().server.clone();
        let connecting = async { incoming.accept_with(server)?.await };
        let connection = timeout(limits::HANDSHAKE_TIMEOUT, connecting).await;
        self.inbound().handshakes.retain(|other, count| {
            *count -= usize::from(*other == source);
            *count > 0
        });
        let connection = connection.ok()?.ok()?;
        let key = tls::peer_key(&connection)?;
        let (queue, backlog) = Queue::new(self.strangers.clone());
        let peer = {
            let mut inbound = self.inbound();
            inbound.last_link += 1;
            let peer = Peer { key, link: inbound.last_link };
            inbound.queues.insert(peer, queue);
            peer
        };
        let (handler, strangers) = (self.handler.clone(), self.strangers.clone());
        let link = Link {
            connection,
            peer,
            handler,
            allowance: OnceLock::new(),
            strangers,
            wide: OnceLock::new(),
        };
        let seated = async {
            let seat = self.seat(&link).await;
            // The key may be revoked or removed. It gets a while to learn of that.
            let mut checks_failed = 0;
            while seat.is_ok() && checks_failed < 2 {
                sleep(limits::STRANGER_LIFETIME).await;
                checks_failed += usize::from(self.handler.class(&key) == PeerClass::Stranger);
            }
            link.connection.close(1u32.into(), seat.err().unwrap_or(NOT_LISTED).as_bytes());
            std::future::pending::<()>().await;
        };
        tokio::select! {
            biased;
            () = seated => {}
            () = link.run(backlog, self.handshake.clone()) => {}
        }
        let mut inbound = self.inbound();
        inbound.strangers.retain(|it| it.stable_id() != link.connection.stable_id());
        inbound.queues.remove(&peer).map(drop)
    }

    /// Gives the connection its key's allowance. A stranger may be listed in an epoch that we have
    /// yet to see, so it gets a moment to show that.
    async fn seat(&self, link: &Link) -> Result<Room, &'static str> {
        let class = || self.handler.class(&link.peer.key);
        if class() == PeerClass::Stranger {
            self.admit_stranger(&link.connection);
            let listed = async {
                while class() == PeerClass::Stranger {
                    sleep(Duration::from_millis(20)).await;
                }
            };
            timeout(limits::STRANGER_LIFETIME, listed).await.or(Err(NOT_LISTED))?;
        }
        let mut inbound = self.inbound();
        inbound.strangers.retain(|it| it.stable_id() != link.connection.stable_id());
        let allowance = inbound
            .allowances
            .entry(self.handler.owner(&link.peer.key))
            .or_insert_with(|| match class() {
                PeerClass::Server => Allowance::new(&limits::EACH_SERVER, None),
                _ => Allowance::new(&limits::EACH_ACCOUNT, Some(&self.accounts)),
            });
        let allowance = allowance.clone();
        let seat = allowance.connections.try_take(1).ok_or("too many connections")?;
        inbound
            .queues
            .get_mut(&link.peer)
            .into_iter()
            .for_each(|it| it.allowance = allowance.clone());
        link.allowance.set(allowance).ok();
        Ok(seat)
    }

    fn admit_stranger(&self, connection: &Connection) {
        let strangers = &mut self.inbound().strangers;
        if strangers.len() >= limits::ALL_STRANGERS.connections
            && let Some(oldest) = strangers.pop_front()
        {
            oldest.close(1u32.into(), b"too many strangers");
        }
        strangers.push_back(connection.clone());
    }
}
