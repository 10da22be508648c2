//! What each family's server and client are to whoever drives them: the shell, or the simulator.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use dbqs_config::{Peer, Time};
use dbqs_crypto::{PublicKey, Rng, SecretKey, codec};
use dbqs_store::{Batch, Store, StoreError, Table};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::Error;

/// How often `handle_tick` is due.
pub const TICK: Duration = Duration::from_millis(50);
const STATE_KEY: &[u8] = b"register";

/// A register server's name, address and public key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    pub name: Arc<str>,
    pub address: Arc<str>,
    pub key: PublicKey,
}

impl Contact {
    /// Derives a server's secret key. A name always gives the same key, so that a server's folder
    /// can be written before it is added. That is why no name is used twice.
    pub fn secret(administrator: &SecretKey, name: &str) -> SecretKey {
        SecretKey::from_seed(&administrator.derive("dbqs register server", name.as_bytes()))
    }

    /// The contact of the server with this name, whose key is derived from the administrator's.
    pub fn new(administrator: &SecretKey, name: &str, address: &str) -> Self {
        Self {
            name: name.into(),
            address: address.into(),
            key: Self::secret(administrator, name).public(),
        }
    }
}

/// A message to send: its receiver, the address to dial if there is no connection, and the message.
pub type Outgoing<M> = (Peer, Option<Arc<str>>, M);

/// What a server or client works with during one call, and where it leaves its output.
pub struct Context<'a, M> {
    pub now: Time,
    pub rng: &'a mut Rng,
    pub out: Vec<Outgoing<M>>,
    /// Set if the state has changed, and so must be saved before anything in `out` leaves.
    pub changed: bool,
}

impl<'a, M> Context<'a, M> {
    /// A context with nothing to send and nothing to save.
    pub fn new(now: Time, rng: &'a mut Rng) -> Self {
        Self { now, rng, out: Vec::new(), changed: false }
    }

    /// Queues a message for a server, which is dialled if need be.
    pub fn send(&mut self, to: &Contact, message: M) {
        self.out.push((Peer::server(to.key), Some(to.address.clone()), message));
    }

    /// Queues a message on the connection that a peer already has to us.
    pub fn reply(&mut self, to: Peer, message: M) {
        self.out.push((to, None, message));
    }
}

/// A register's server, without I/O. After each `handle` or `handle_tick`, call `release`.
pub trait Server: Sized + Send + 'static {
    type Message: Serialize + DeserializeOwned + Clone + Send;

    /// Loads the server's state. Returns `None` if the store holds no register.
    fn open(key: SecretKey, store: &dyn Store) -> Result<Option<Self>, StoreError>;
    /// The writes that store the server's whole state.
    fn save(&self) -> Batch;
    /// Handles a message from an authenticated peer.
    fn handle(&mut self, cx: &mut Context<Self::Message>, from: Peer, message: Self::Message);
    /// Sends whatever is due. Call it every [`TICK`].
    fn handle_tick(&mut self, _: &mut Context<Self::Message>) {}
    /// The keys of the peers that it knows. Anyone else is a stranger.
    fn acquaintances(&self) -> Vec<PublicKey>;
    /// Its state in a few words, such as "joining" or "ready", for the log.
    fn standing(&self) -> &'static str;

    /// Makes any change durable, and returns the messages to send. This is the only way out for a
    /// server's messages, so that none can leave ahead of its writes.
    fn release(
        &self,
        store: &dyn Store,
        cx: Context<Self::Message>,
    ) -> Result<Vec<Outgoing<Self::Message>>, StoreError> {
        if cx.changed {
            store.commit(&self.save())?;
        }
        Ok(cx.out)
    }
}

/// The write that stores a server's state, all of which is under one key.
pub(crate) fn save_state(state: &impl Serialize) -> Batch {
    let mut batch = Batch::default();
    batch.write(Table::Meta, STATE_KEY, Some(codec::encode(state).into()));
    batch
}

/// Reads what `save_state` stored, or `None` if the store holds no register.
pub(crate) fn load_state<T: DeserializeOwned>(store: &dyn Store) -> Result<Option<T>, StoreError> {
    Ok(store.get(Table::Meta, STATE_KEY)?.map(|bytes| codec::decode(&bytes)).transpose()?)
}

/// A reconfiguration that the administrator asks for. Each family refuses the parts that it does
/// not support.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Change {
    pub add: Vec<Contact>,
    /// The names of the servers to remove.
    pub remove: Vec<String>,
    pub byzantine: Option<u8>,
    pub crash: Option<u8>,
    pub spread: Option<u8>,
}

/// What a client is asked to do.
#[derive(Debug, Clone)]
pub enum Task {
    Read,
    Write(Bytes),
    Change(Change),
}

/// How a task ended. It holds a value if the task was a read and the register has been written.
pub type Outcome = Result<Option<Bytes>, Error>;

/// The type of the messages between a client and its servers.
pub type MessageOf<C> = <<C as Client>::Server as Server>::Message;

/// A register's client, without I/O. It runs one task at a time: `start` abandons the one before.
/// `start` and `handle` return the outcome once there is one.
pub trait Client: Sized + Send + 'static {
    type Server: Server;
    /// What it keeps between runs.
    type Known: Serialize + DeserializeOwned + Clone;

    /// A client that acts with this key, and starts from what it knew before.
    fn new(key: SecretKey, known: Self::Known) -> Self;
    /// What to save for the next run.
    fn known(&self) -> &Self::Known;
    /// Starts a task.
    fn start(&mut self, cx: &mut Context<MessageOf<Self>>, task: Task) -> Option<Outcome>;
    /// Handles a message from the server with this key.
    fn handle(
        &mut self,
        cx: &mut Context<MessageOf<Self>>,
        from: &PublicKey,
        message: MessageOf<Self>,
    ) -> Option<Outcome>;
    /// Sends whatever is due. Call it every [`TICK`].
    fn handle_tick(&mut self, cx: &mut Context<MessageOf<Self>>);

    /// Checks that the administrator may make a change, as far as this client knows.
    fn check(&self, change: &Change) -> Result<(), Error>;
    /// The writes with which the administrator sets up a new server's store.
    fn provision(&self, server: &Contact) -> Batch;
}
