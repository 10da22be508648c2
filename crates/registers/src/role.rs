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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    pub name: Arc<str>,
    pub address: Arc<str>,
    pub key: PublicKey,
}

impl Contact {
    /// A name always gives the same key, so that a server's folder can be written before it is added.
    /// That is why no name is used twice.
    pub fn secret(administrator: &SecretKey, name: &str) -> SecretKey {
        SecretKey::from_seed(&administrator.derive("dbqs register server", name.as_bytes()))
    }

    pub fn new(administrator: &SecretKey, name: &str, address: &str) -> Self {
        Self {
            name: name.into(),
            address: address.into(),
            key: Self::secret(administrator, name).public(),
        }
    }
}

/// With an address, it is dialled if need be.
pub type Outgoing<M> = (Peer, Option<Arc<str>>, M);

pub struct Context<'a, M> {
    pub now: Time,
    pub rng: &'a mut Rng,
    pub out: Vec<Outgoing<M>>,
    /// The state must be saved before anything in `out` leaves.
    pub changed: bool,
}

impl<'a, M> Context<'a, M> {
    pub fn new(now: Time, rng: &'a mut Rng) -> Self {
        Self { now, rng, out: Vec::new(), changed: false }
    }

    pub fn send(&mut self, to: &Contact, message: M) {
        self.out.push((Peer::server(to.key), Some(to.address.clone()), message));
    }

    pub fn reply(&mut self, to: Peer, message: M) {
        self.out.push((to, None, message));
    }
}

pub trait Server: Sized + Send + 'static {
    type Message: Serialize + DeserializeOwned + Clone + Send;

    /// `None` if the store holds no register.
    fn open(key: SecretKey, store: &dyn Store) -> Result<Option<Self>, StoreError>;
    fn save(&self) -> Batch;
    fn handle(&mut self, cx: &mut Context<Self::Message>, from: Peer, message: Self::Message);
    fn handle_tick(&mut self, _: &mut Context<Self::Message>) {}
    /// The keys that are no strangers to it.
    fn acquaintances(&self) -> Vec<PublicKey>;
    /// Its place in the register, for the log.
    fn standing(&self) -> &'static str;

    /// The only way out for a server's messages, so that none can leave ahead of its writes.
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

pub(crate) fn save_state(state: &impl Serialize) -> Batch {
    let mut batch = Batch::default();
    batch.write(Table::Meta, STATE_KEY, Some(codec::encode(state).into()));
    batch
}

pub(crate) fn load_state<T: DeserializeOwned>(store: &dyn Store) -> Result<Option<T>, StoreError> {
    Ok(store.get(Table::Meta, STATE_KEY)?.map(|bytes| codec::decode(&bytes)).transpose()?)
}

/// What the administrator asks for. Each family refuses the parts that it has not got.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Change {
    pub add: Vec<Contact>,
    pub remove: Vec<String>,
    pub byzantine: Option<u8>,
    pub crash: Option<u8>,
    pub spread: Option<u8>,
}

#[derive(Debug, Clone)]
pub enum Task {
    Read,
    Write(Bytes),
    Change(Change),
}

/// The value, if the task was a read and the register has been written.
pub type Outcome = Result<Option<Bytes>, Error>;

pub type MessageOf<C> = <<C as Client>::Server as Server>::Message;

/// It runs one task at a time: `start` abandons the one before. Each call gives the outcome once there is one.
pub trait Client: Sized + Send + 'static {
    type Server: Server;
    /// What it keeps between runs.
    type Known: Serialize + DeserializeOwned + Clone;

    fn new(key: SecretKey, known: Self::Known) -> Self;
    fn known(&self) -> &Self::Known;
    fn start(&mut self, cx: &mut Context<MessageOf<Self>>, task: Task) -> Option<Outcome>;
    fn handle(
        &mut self,
        cx: &mut Context<MessageOf<Self>>,
        from: &PublicKey,
        message: MessageOf<Self>,
    ) -> Option<Outcome>;
    fn handle_tick(&mut self, cx: &mut Context<MessageOf<Self>>);

    /// For the administrator: whether a change is allowed, as far as it knows.
    fn check(&self, change: &Change) -> Result<(), Error>;
    /// For the administrator: what a new server's store starts out with.
    fn provision(&self, server: &Contact) -> Batch;
}
