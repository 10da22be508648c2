use dbqs_crypto::{resharing::Dealing, threshold::Commitment};
use serde::{Deserialize, Serialize};

use crate::{Epoch, Policy, ServerId};

/// The part of a configuration that does not grow with the cluster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub policy: Policy,
    pub service: Service,
    pub committees: Committees,
}

/// The group that runs the membership service.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Service {
    /// A member's place here is the index of its share.
    pub members: Vec<ServerId>,
    pub commitment: Commitment,
    /// The group's first epoch.
    pub formed: Epoch,
    /// The attempt, at the end of the epoch before, that handed the key over.
    pub attempt: u8,
    /// What the shares are made from. Empty when the authority dealt them.
    pub dealings: Vec<FixedDealing>,
    /// A move is due, and failed at the end of the epoch before this one.
    pub move_deferred: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FixedDealing {
    /// The dealer's index in the group before.
    pub dealer: usize,
    pub dealing: Dealing,
}

/// Who probes whom.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Committees {
    pub seats: Vec<Vec<ServerId>>,
    /// The epoch of the last full draw. Between draws, only empty seats are filled.
    pub drawn: Epoch,
}

impl Service {
    /// How many of the members may be faulty.
    pub fn faults(&self) -> usize {
        self.members.len().saturating_sub(1) / 3
    }

    pub fn index_of(&self, server: ServerId) -> Option<usize> {
        self.members.iter().position(|member| *member == server)
    }
}

impl Committees {
    /// The committee whose slice holds `server`.
    pub fn watching(&self, server: ServerId) -> Option<&[ServerId]> {
        let slice = (u128::from(server.0.prefix()) * self.seats.len() as u128) >> 64;
        self.seats.get(slice as usize).map(Vec::as_slice)
    }

    pub fn has_seat(&self, server: ServerId) -> bool {
        self.seats.iter().any(|committee| committee.contains(&server))
    }
}
