//! Misbehaviour that one process has seen for itself, kept so that the operator can act on it.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_crypto::PublicKey;
use serde::{Deserialize, Serialize};

use crate::{Configuration, ServerId};

/// A kind of misbehaviour. No correct server does any of these, whatever the network does.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, thiserror::Error,
)]
pub enum Offence {
    #[error("signed two different votes for one slot")]
    TwoVotes,
    #[error("sent a vote or a proof that does not verify")]
    ForgedProof,
    #[error("dealt a share of the cluster key that does not match its commitment")]
    BadDealing,
    #[error("sent a share of a signature that does not verify")]
    BadSignatureShare,
    #[error("sent an object that its owner did not sign, or that does not match its hash")]
    ForgedObject,
}

/// The offences that this process has seen, and the complaints that others have sent it.
#[derive(Default)]
pub struct Accusations {
    seen: BTreeMap<ServerId, BTreeSet<Offence>>,
    /// The servers that others have complained of, by reporter, the latest last. Clients meet most
    /// lies, and have no status of their own in which to show them.
    complaints: BTreeMap<PublicKey, Vec<ServerId>>,
}

const MAX_REPORTERS: usize = 64;
const COMPLAINTS_PER_REPORTER: usize = 8;

fn reporter_name(configuration: &Configuration, key: &PublicKey) -> String {
    match (configuration.roster().accounts.get(key), configuration.server_by_key(key)) {
        (Some(account), _) => format!("account {}", account.name),
        (_, Some((_, server))) => server.name.clone(),
        _ => "the authority".into(),
    }
}

impl Accusations {
    /// Records an offence that we have seen ourselves, and logs it the first time.
    pub fn accuse(&mut self, configuration: &Configuration, server: ServerId, offence: Offence) {
        if self.seen.entry(server).or_default().insert(offence) {
            let name = configuration.label_of(server);
            tracing::warn!("{name} {offence}; see `dbqs doctor`");
        }
    }

    /// Records another's complaint that `server` sent a forged object. Nothing proves a complaint,
    /// so only a bounded number are kept.
    pub fn hear(&mut self, configuration: &Configuration, reporter: PublicKey, server: ServerId) {
        if configuration.peer(server).is_none()
            || (self.complaints.len() >= MAX_REPORTERS && !self.complaints.contains_key(&reporter))
        {
            return;
        }
        let accused = self.complaints.entry(reporter).or_default();
        accused.retain(|earlier| configuration.peer(*earlier).is_some());
        if !accused.contains(&server) && accused.len() < COMPLAINTS_PER_REPORTER {
            accused.push(server);
            let (name, reporter) =
                (configuration.label_of(server), reporter_name(configuration, &reporter));
            tracing::warn!("{name} {}, according to {reporter}", Offence::ForgedObject);
        }
    }

    /// Each complaint as the names of the accused and of the reporter, as long as both are in the
    /// cluster.
    pub fn complaints(&self, configuration: &Configuration) -> Vec<(String, String)> {
        let known = self.complaints.iter().filter(|(reporter, _)| configuration.knows(reporter));
        let pairs =
            known.flat_map(|(reporter, accused)| accused.iter().map(move |it| (*it, reporter)));
        let standing = pairs.filter(|(server, _)| configuration.peer(*server).is_some());
        standing
            .map(|(server, reporter)| {
                (configuration.label_of(server), reporter_name(configuration, reporter))
            })
            .collect()
    }

    /// The offences that we have seen of servers that are still peers.
    pub fn standing(&self, configuration: &Configuration) -> Vec<(ServerId, Offence)> {
        let peers = self.seen.iter().filter(|(server, _)| configuration.peer(**server).is_some());
        peers.flat_map(|(server, offences)| offences.iter().map(|it| (*server, *it))).collect()
    }
}
