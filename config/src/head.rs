//! The head of a configuration: its policy, its membership service and its committees.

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
    /// The members. A member's place here is the index of its key share.
    pub members: Vec<ServerId>,
    /// The public commitment against which each member's key share and signature shares are
    /// checked.
    pub commitment: Commitment,
    /// The group's first epoch.
    pub formed: Epoch,
    /// The number of the attempt, at the end of the epoch before `formed`, that handed the key
    /// over.
    pub attempt: u8,
    /// The dealings that the key shares are made from. Empty for the first group of a cluster key.
    pub dealings: Vec<FixedDealing>,
    /// A move is due, and failed at the end of the epoch before this one.
    pub move_deferred: bool,
}

/// A dealing that the log has chosen as one of those from which the new key shares are made.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FixedDealing {
    /// The dealer's index in the group before.
    pub dealer: usize,
    pub dealing: Dealing,
}

/// The committees, each of which probes one slice of the servers.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Committees {
    /// The members of each committee.
    pub seats: Vec<Vec<ServerId>>,
    /// The epoch of the last full draw. Between draws, only empty seats are filled.
    pub drawn: Epoch,
}

impl Service {
    /// The first group of a cluster key.
    pub fn without_dealings(members: Vec<ServerId>, commitment: Commitment, formed: Epoch) -> Self {
        Self { members, commitment, formed, attempt: 0, dealings: Vec::new(), move_deferred: false }
    }

    /// How many of the members may be faulty.
    pub fn faults(&self) -> usize {
        self.members.len().saturating_sub(1) / 3
    }

    /// The server's index among the members, or `None` if it is not one.
    pub fn index_of(&self, server: ServerId) -> Option<usize> {
        self.members.iter().position(|member| *member == server)
    }
}

impl Committees {
    /// The members of the committee that probes `server`, or `None` if there are no committees.
    pub fn watching(&self, server: ServerId) -> Option<&[ServerId]> {
        let slice = (u128::from(server.0.prefix()) * self.seats.len() as u128) >> 64;
        self.seats.get(slice as usize).map(Vec::as_slice)
    }

    /// Whether the server is a member of any committee.
    pub fn has_seat(&self, server: ServerId) -> bool {
        self.seats.iter().any(|committee| committee.contains(&server))
    }
}
