//! Servers as a configuration lists them, their states, and the checks on their names and
//! addresses.

use std::{net::Ipv6Addr, str::FromStr};

use dbqs_crypto::{Hash, PublicKey};
use serde::{Deserialize, Serialize};

use crate::Epoch;

/// A server's id: the hash of its [`Admission`]. It survives a change of address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ServerId(pub Hash);

/// A server's entry in the roster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Server {
    pub name: String,
    pub key: PublicKey,
    /// The root of the server's forward-secure key.
    pub forward_key: Hash,
    pub address: String,
    /// Its failure domain, such as a site. Groups are spread over zones.
    pub zone: Option<String>,
    /// How much data it takes, relative to other servers.
    pub weight: u16,
    pub roles: Roles,
    pub state: State,
    /// The epoch in which `state` began.
    pub since: Epoch,
    /// The server that leaves when this one turns active.
    pub replaces: Option<ServerId>,
}

/// Where a server stands in its life in the cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    /// Added, but yet to answer a probe. Holds nothing.
    Joining,
    /// Answering probes, and in its groups.
    Active,
    /// Silent, but kept in its groups because the cluster cannot spare it.
    Unreachable,
    /// Evicted. It may come back.
    Inactive,
    /// Removed, and still a source for the ranges that it held.
    Retiring,
    /// Gone. The entry stays so that the key never returns.
    Removed,
    /// Gone, and the authority has accepted that its data went with it.
    Lost,
}

/// What a server may be used for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roles {
    /// It holds objects.
    pub storage: bool,
    /// It may be drawn for the membership service or a committee.
    pub membership: bool,
}

/// What the authority says about a server that it adds.
///
/// Apart from the salt, the fields are those of [`Server`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admission {
    /// Chosen by the authority, so that nobody picks a place on the ring by picking a key.
    pub salt: [u8; 16],
    pub name: String,
    pub key: PublicKey,
    pub forward_key: Hash,
    pub address: String,
    pub zone: Option<String>,
    pub weight: u16,
    pub roles: Roles,
    pub replaces: Option<ServerId>,
}

/// A name, address, weight or set of roles that is not valid, with the text that was given.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum BadField {
    #[error(
        "{0:?} is not a valid name: use 1 to 63 letters, digits, '-', '_' or '.', starting with a letter or digit"
    )]
    Name(String),
    #[error(
        "{0:?} is not a valid address: write HOST:PORT or [IPV6]:PORT, with a port from 1 to 65535"
    )]
    Address(String),
    #[error("{0:?} is not a valid weight: use a whole number from 1 to {max}", max = Admission::MAX_WEIGHT)]
    Weight(String),
    #[error("{0:?} is not a valid set of roles: use storage, membership or storage+membership")]
    Roles(String),
}

impl State {
    /// Whether the server has its place in groups, and may be drawn for a role.
    pub fn is_placed(self) -> bool {
        matches!(self, Self::Active | Self::Unreachable)
    }

    /// Whether the server has not been removed.
    pub fn is_member(self) -> bool {
        self.is_placed() || matches!(self, Self::Joining | Self::Inactive)
    }

    /// Whether other servers still talk to it.
    pub fn is_peer(self) -> bool {
        self.is_member() || self == Self::Retiring
    }

    /// The state's name in lower case, as it is shown to users.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Joining => "joining",
            Self::Active => "active",
            Self::Unreachable => "unreachable",
            Self::Inactive => "inactive",
            Self::Retiring => "retiring",
            Self::Removed => "removed",
            Self::Lost => "lost",
        }
    }
}

impl Server {
    /// Whether it is on the ring: it has the storage role, and is active or unreachable.
    pub fn stores(&self) -> bool {
        self.roles.storage && self.state.is_placed()
    }

    /// Whether it may be drawn for the membership service.
    pub fn may_serve_membership(&self) -> bool {
        self.roles.membership && self.state.is_placed()
    }
}

impl Roles {
    /// Both storage and membership.
    pub const ALL: Self = Self { storage: true, membership: true };
}

impl FromStr for Roles {
    type Err = BadField;

    fn from_str(text: &str) -> Result<Self, BadField> {
        let mut roles = Self { storage: false, membership: false };
        for role in text.split(['+', ',']) {
            match role.trim() {
                "storage" => roles.storage = true,
                "membership" => roles.membership = true,
                _ => return Err(BadField::Roles(text.into())),
            }
        }
        Ok(roles)
    }
}

impl Admission {
    /// The highest weight that a server may have.
    pub const MAX_WEIGHT: u16 = 1000;

    /// The id that the server has once it is admitted.
    pub fn id(&self) -> ServerId {
        ServerId(Hash::of("dbqs server id", self))
    }

    /// Checks that the name, address, zone and weight are valid.
    pub fn check(&self) -> Result<(), BadField> {
        check_name(&self.name)?;
        check_address(&self.address)?;
        Self::check_place(self.weight, self.zone.as_ref())
    }

    /// Checks that a weight and a zone are valid.
    pub fn check_place(weight: u16, zone: Option<&String>) -> Result<(), BadField> {
        zone.map_or(Ok(()), |zone| check_name(zone))?;
        if !(1..=Self::MAX_WEIGHT).contains(&weight) {
            return Err(BadField::Weight(weight.to_string()));
        }
        Ok(())
    }

    /// The server's entry for the roster, in `state` from the epoch `since`.
    pub fn into_server(self, state: State, since: Epoch) -> Server {
        let Self { salt: _, name, key, forward_key, address, zone, weight, roles, replaces } = self;
        Server { name, key, forward_key, address, zone, weight, roles, state, since, replaces }
    }
}

/// Checks the name of a server, an account or a zone. A server's name is also a folder's.
pub fn check_name(name: &str) -> Result<(), BadField> {
    let valid = name.len() <= 63
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if valid { Ok(()) } else { Err(BadField::Name(name.into())) }
}

/// Folds case and punctuation, so that names which people take for one, such as `us-east` and
/// `US_East`, compare equal.
pub fn fold_name(name: &str) -> String {
    name.to_lowercase().replace(['_', '.'], "-")
}

/// Checks a `HOST:PORT`, and gives its two parts. An IPv6 host comes without its brackets.
pub fn check_address(address: &str) -> Result<(&str, u16), BadField> {
    let parts = || {
        let (host, port) = address.rsplit_once(':')?;
        let port = port.parse().ok().filter(|port| *port != 0)?;
        if let Some(literal) = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            return literal.parse::<Ipv6Addr>().is_ok().then_some((literal, port));
        }
        let named = host.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        (named && (1..=253).contains(&host.len())).then_some((host, port))
    };
    parts().ok_or_else(|| BadField::Address(address.into()))
}

/// A `HOST:PORT` that has been checked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address(String);

impl FromStr for Address {
    type Err = BadField;

    fn from_str(text: &str) -> Result<Self, BadField> {
        check_address(text).map(|_| Self(text.into()))
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.0
    }
}
