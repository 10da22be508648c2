//! Misbehaviour that one process has seen for itself, kept so that the operator can act on it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Configuration, ServerId};

/// No correct server does any of these, whatever the network does.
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

#[derive(Default)]
pub struct Accusations(BTreeMap<ServerId, BTreeSet<Offence>>);

impl Accusations {
    pub fn accuse(&mut self, configuration: &Configuration, server: ServerId, offence: Offence) {
        if self.0.entry(server).or_default().insert(offence) {
            let name = configuration.name_of(server);
            tracing::warn!("{name} {offence}; consider `dbqs admin remove {name}`");
        }
    }

    /// Those against servers that have not been removed.
    pub fn standing(&self, configuration: &Configuration) -> Vec<(ServerId, Offence)> {
        let peers = self.0.iter().filter(|(server, _)| configuration.peer(**server).is_some());
        peers.flat_map(|(server, offences)| offences.iter().map(|it| (*server, *it))).collect()
    }
}
