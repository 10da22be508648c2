//! The paper's `Server_Changes`: who has entered, joined and left.
//!
//! Invariants:
//! - The record only grows: no event is ever forgotten.
//! - An event from a peer is merged only if its signature verifies.

use std::collections::BTreeMap;

use dbqs_crypto::{Hash, Invalid, PublicKey, Purpose, SecretKey, Signature};
use serde::{Deserialize, Serialize};

use super::constraints::Parameters;
use crate::{entry::Owners, role::Contact};

/// A step in a server's life. It is *present* once it has entered, and a *member* once it has
/// joined, until it leaves.
#[derive(Clone, Copy, Serialize)]
pub(super) enum Event {
    /// Signed by the administrator, so that nobody can make up servers.
    Entered,
    /// Signed by the server.
    Joined,
    /// Signed by the administrator, so that a dead server can leave too.
    Left,
}

#[derive(Serialize)]
struct Statement<'a>(Event, &'a Contact);

impl Purpose for Statement<'_> {
    const TAG: &'static str = "dbqs register change";
}

/// One server's history, as the signature of each event that has happened to it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub contact: Contact,
    pub entered: Signature,
    pub joined: Option<Signature>,
    pub left: Option<Signature>,
}

/// What a server or a client knows of the register: its owners, its parameters, and every server
/// that it has heard of.
#[derive(Clone, Serialize, Deserialize)]
pub struct Known {
    pub owners: Owners,
    pub parameters: Parameters,
    pub records: BTreeMap<PublicKey, Record>,
}

impl Known {
    /// What is known of a new register. Its first servers are joined from the start.
    pub fn found(
        administrator: &SecretKey,
        owners: Owners,
        parameters: Parameters,
        servers: &[Contact],
    ) -> Self {
        let mut known = Self { owners, parameters, records: BTreeMap::new() };
        for server in servers {
            let joined = Some(known.sign(
                Event::Joined,
                server,
                &Contact::secret(administrator, &server.name),
            ));
            known
                .records
                .insert(server.key, Record { joined, ..known.admit(administrator, server) });
        }
        known
    }

    /// Signs that an event has happened to a server.
    pub(super) fn sign(&self, event: Event, server: &Contact, key: &SecretKey) -> Signature {
        key.sign(&Statement(event, server).digest(&self.owners.scope()))
    }

    /// The record of a server that has entered, and has yet to join.
    pub(super) fn admit(&self, administrator: &SecretKey, server: &Contact) -> Record {
        Record {
            contact: server.clone(),
            entered: self.sign(Event::Entered, server, administrator),
            joined: None,
            left: None,
        }
    }

    /// Checks a record from a peer, and adds its events to ours. Returns whether any of it was
    /// news.
    pub(super) fn merge(&mut self, offered: &Record) -> Result<bool, Invalid> {
        let held = self.records.get(&offered.contact.key);
        let mut merged =
            held.cloned().unwrap_or_else(|| Record { joined: None, left: None, ..offered.clone() });
        let verify = |event, key: &PublicKey, signature: &Signature| {
            key.verify(&Statement(event, &merged.contact).digest(&self.owners.scope()), signature)
        };
        if held.is_none() {
            verify(Event::Entered, &self.owners.administrator, &merged.entered)?;
        }
        for (event, signer, held, offered) in [
            (Event::Joined, merged.contact.key, &mut merged.joined, offered.joined),
            (Event::Left, self.owners.administrator, &mut merged.left, offered.left),
        ] {
            if let (None, Some(signature)) = (&held, offered) {
                verify(event, &signer, &signature)?;
                *held = offered;
            }
        }
        let is_news = held != Some(&merged);
        self.records.insert(merged.contact.key, merged);
        Ok(is_news)
    }

    /// Merges several records, and returns whether any was news. It stops at the first forgery, so
    /// that a liar costs one check.
    pub(super) fn merge_all(&mut self, offered: &[Record]) -> bool {
        offered
            .iter()
            .map_while(|record| self.merge(record).ok())
            .filter(|is_news| *is_news)
            .count()
            > 0
    }

    /// A hash of the events that we know. Peers with equal digests need not exchange their records.
    pub(super) fn digest(&self) -> Hash {
        let events =
            self.records.iter().map(|(key, it)| (key, it.joined.is_some(), it.left.is_some()));
        Hash::of("dbqs register changes", &events.collect::<Vec<_>>())
    }

    /// The servers that have entered and have not left.
    pub fn present(&self) -> impl Iterator<Item = &Contact> {
        self.records.values().filter(|it| it.left.is_none()).map(|it| &it.contact)
    }

    /// Whether the server has entered and has not left.
    pub(super) fn is_present(&self, server: &PublicKey) -> bool {
        self.records.get(server).is_some_and(|it| it.left.is_none())
    }

    /// Whether the server has joined and has not left.
    pub(super) fn is_member(&self, server: &PublicKey) -> bool {
        self.records.get(server).is_some_and(|it| it.joined.is_some() && it.left.is_none())
    }

    /// How many servers have joined and have not left.
    pub(super) fn members(&self) -> usize {
        self.records.keys().filter(|key| self.is_member(key)).count()
    }
}
