//! The roster of a configuration: its servers, accounts and remembered requests.
//!
//! It is sent and hashed as a list of entries, and a delta holds only those that have changed.
//!
//! Invariants:
//! - Servers and accounts are never dropped from a roster, so that their keys cannot return.

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock},
};

use dbqs_crypto::{Hash, PublicKey};
use serde::{Deserialize, Serialize};

use crate::{
    Amendment, Epoch, Level, Parameter, Parameters, Server, ServerId, State, UnixTime,
    account::{Account, Key, Share, ShareName, Terms},
    request::Refusal,
};

/// The part of a configuration that grows: with the cluster, and with new kinds of [`Entry`].
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Roster {
    pub servers: BTreeMap<ServerId, Arc<Server>>,
    pub accounts: BTreeMap<PublicKey, Account>,
    /// The requests that have run and have not yet expired, by hash.
    pub requests: BTreeMap<Hash, Remembered>,
    pub parameters: Parameters,
    /// From level 2: the agreed time at which each evicted server was evicted.
    pub evicted_at: BTreeMap<ServerId, UnixTime>,
    pub keys: BTreeMap<PublicKey, Arc<Key>>,
    pub terms: BTreeMap<PublicKey, Terms>,
    pub shares: BTreeMap<ShareName, Share>,
    /// By the hash of what was changed.
    pub last_changes: BTreeMap<Hash, LastChange>,
    /// From level 2: only in the one epoch that brings a new authority or a new cluster key.
    pub amendment: Option<(Epoch, Arc<Amendment>)>,
}

/// From level 2: the request that last changed a server, an account or a policy key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastChange {
    /// The first epoch that held it.
    pub epoch: Epoch,
    /// See [`Request::place`](crate::request::Request::place).
    pub place: (UnixTime, Epoch),
}

/// The record of a request that has run, or been refused. It keeps the request from running again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remembered {
    /// The last epoch of the request's interval.
    pub until: Epoch,
    pub outcome: Result<(), Refusal>,
}

/// One item of a [`Roster`]: the unit of which pages and deltas are made.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Entry {
    Server(ServerId, Arc<Server>),
    Account(PublicKey, Account),
    Request(Hash, Remembered),
    Parameter(Parameter),
    EvictedAt(ServerId, UnixTime),
    Key(PublicKey, Arc<Key>),
    Terms(PublicKey, Terms),
    Share(ShareName, Share),
    LastChange(Hash, LastChange),
    Amendment(Epoch, Arc<Amendment>),
}

impl Roster {
    /// Adds an entry, replacing any that has the same key.
    pub fn insert(&mut self, entry: Entry) {
        match entry {
            Entry::Server(id, server) => drop(self.servers.insert(id, server)),
            Entry::Account(key, account) => drop(self.accounts.insert(key, account)),
            Entry::Request(hash, request) => drop(self.requests.insert(hash, request)),
            Entry::Parameter(parameter) => self.parameters.insert(parameter),
            Entry::EvictedAt(id, time) => drop(self.evicted_at.insert(id, time)),
            Entry::Key(key, listed) => drop(self.keys.insert(key, listed)),
            Entry::Terms(account, terms) => drop(self.terms.insert(account, terms)),
            Entry::Share(name, share) => drop(self.shares.insert(name, share)),
            Entry::LastChange(subject, it) => drop(self.last_changes.insert(subject, it)),
            Entry::Amendment(epoch, amendment) => self.amendment = Some((epoch, amendment)),
        }
    }

    /// Every entry, in the order of the pages.
    pub fn entries(&self) -> impl Iterator<Item = Entry> + '_ {
        static EMPTY: LazyLock<Roster> = LazyLock::new(Roster::default);
        self.differences(&EMPTY)
    }

    /// The entries that `base` lacks, or holds with another value.
    pub fn changes_from(&self, base: &Self) -> Vec<Entry> {
        self.differences(base).collect()
    }

    fn differences<'a>(&'a self, base: &'a Self) -> impl Iterator<Item = Entry> + 'a {
        fn changed<'a, K: Ord + Clone, V: PartialEq + Clone>(
            new: &'a BTreeMap<K, V>,
            old: &'a BTreeMap<K, V>,
            entry: fn(K, V) -> Entry,
        ) -> impl Iterator<Item = Entry> + 'a {
            let changed = new.iter().filter(|(key, value)| old.get(key) != Some(value));
            changed.map(move |(key, value)| entry(key.clone(), value.clone()))
        }
        let amendment = self.amendment.iter().filter(|_| self.amendment != base.amendment);
        changed(&self.servers, &base.servers, Entry::Server)
            .chain(changed(&self.accounts, &base.accounts, Entry::Account))
            .chain(changed(&self.requests, &base.requests, Entry::Request))
            .chain(self.parameters.changes_from(&base.parameters).map(Entry::Parameter))
            .chain(changed(&self.evicted_at, &base.evicted_at, Entry::EvictedAt))
            .chain(changed(&self.keys, &base.keys, Entry::Key))
            .chain(changed(&self.terms, &base.terms, Entry::Terms))
            .chain(changed(&self.shares, &base.shares, Entry::Share))
            .chain(changed(&self.last_changes, &base.last_changes, Entry::LastChange))
            .chain(amendment.map(|(epoch, amendment)| Entry::Amendment(*epoch, amendment.clone())))
    }

    /// The roster of `epoch`, given its changes. A request is kept for one epoch past its interval,
    /// so that the outcome of one that ran in the last is still published.
    pub fn advanced(&self, epoch: Epoch, changes: impl IntoIterator<Item = Entry>) -> Self {
        let mut next = self.clone();
        changes.into_iter().for_each(|entry| next.insert(entry));
        next.requests.retain(|_, request| epoch <= request.until.next());
        let is_evicted =
            |id: &_| next.servers.get(id).is_some_and(|it| it.state == State::Inactive);
        next.evicted_at.retain(|id, _| is_evicted(id));
        next.amendment.take_if(|(only_in, _)| *only_in != epoch);
        next
    }

    /// Lists a new account. The caller has checked its name and its key.
    pub fn grant(&mut self, name: String, key: PublicKey) {
        self.accounts.insert(key, Account { name, revoked: false });
        if self.parameters.level >= Level::TWO {
            self.terms.insert(key, Terms { is_of_level_2: true, ..Terms::default() });
        }
    }

    /// Every server ever listed, including removed ones, in the order of their ids.
    pub fn iter_servers(&self) -> impl Iterator<Item = (ServerId, &Server)> + Clone {
        self.servers.iter().map(|(id, server)| (*id, &**server))
    }
}
