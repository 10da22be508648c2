use std::{collections::BTreeMap, sync::Arc};

use dbqs_crypto::{Hash, PublicKey};
use serde::{Deserialize, Serialize};

use crate::{Epoch, Server, ServerId, request::Refusal};

/// The part of a configuration that grows with the cluster.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Roster {
    pub servers: BTreeMap<ServerId, Arc<Server>>,
    pub accounts: BTreeMap<PublicKey, Account>,
    pub requests: BTreeMap<Hash, Remembered>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub name: String,
    /// A revoked account stays listed: its key never returns, and its blobs stay valid.
    pub revoked: bool,
}

/// A request of the authority that has had its one chance.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remembered {
    /// The last epoch of the request's interval.
    pub until: Epoch,
    pub outcome: Result<(), Refusal>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Entry {
    Server(ServerId, Arc<Server>),
    Account(PublicKey, Account),
    Request(Hash, Remembered),
}

impl Roster {
    pub fn insert(&mut self, entry: Entry) {
        match entry {
            Entry::Server(id, server) => drop(self.servers.insert(id, server)),
            Entry::Account(key, account) => drop(self.accounts.insert(key, account)),
            Entry::Request(hash, request) => drop(self.requests.insert(hash, request)),
        }
    }

    /// Every entry, in the order of the pages.
    pub fn entries(&self) -> impl Iterator<Item = Entry> + '_ {
        let servers = self.servers.iter().map(|(id, server)| Entry::Server(*id, server.clone()));
        let accounts = self.accounts.iter().map(|(key, it)| Entry::Account(*key, it.clone()));
        let requests = self.requests.iter().map(|(hash, it)| Entry::Request(*hash, it.clone()));
        servers.chain(accounts).chain(requests)
    }

    /// The entries that `base` lacks, or holds otherwise.
    pub fn changes_from(&self, base: &Self) -> Vec<Entry> {
        let changed = |entry: &Entry| match entry {
            Entry::Server(id, server) => base.servers.get(id) != Some(server),
            Entry::Account(key, account) => base.accounts.get(key) != Some(account),
            Entry::Request(hash, request) => base.requests.get(hash) != Some(request),
        };
        self.entries().filter(changed).collect()
    }

    /// The roster of `epoch`, given its changes. A request is kept for one epoch past its interval,
    /// so that the outcome of one that ran in the last is still published.
    pub fn advanced(&self, epoch: Epoch, changes: impl IntoIterator<Item = Entry>) -> Self {
        let mut next = self.clone();
        changes.into_iter().for_each(|entry| next.insert(entry));
        next.requests.retain(|_, request| epoch <= request.until.next());
        next
    }

    pub fn iter_servers(&self) -> impl Iterator<Item = (ServerId, &Server)> + Clone {
        self.servers.iter().map(|(id, server)| (*id, &**server))
    }
}
