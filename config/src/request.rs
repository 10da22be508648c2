//! What the authority asks of the membership service, and what it may be told.

use dbqs_crypto::{Hash, PublicKey, Purpose, Signed};
use serde::{Deserialize, Serialize};

use crate::{
    Admission, Epoch, Level, ServerId,
    upgrade::{Support, Upgrade},
};

/// A change that the authority asks for, with the epochs in which it may run.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// The request can run in the epochs from `from` to `until`, and once only.
    pub from: Epoch,
    pub until: Epoch,
    /// Tells apart two requests for the same change.
    pub nonce: [u8; 16],
    pub change: Change,
}

impl Request {
    /// The hash by which the service remembers the request, so that it runs only once.
    pub fn hash(&self) -> Hash {
        Hash::of("dbqs request hash", self)
    }

    /// Whether the epoch lies in the request's interval.
    pub fn may_run_in(&self, epoch: Epoch) -> bool {
        (self.from..=self.until).contains(&epoch)
    }
}

impl Purpose for Request {
    const TAG: &str = "dbqs request";
}

/// A change to the cluster that only the authority can ask for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// Adds a server. It is joining until it answers probes.
    Add(Box<Admission>),
    /// Removes a server. If it has been active, it is retiring until its data has moved.
    Remove(ServerId),
    /// Stops waiting for a retiring server to report that it is released.
    Dismiss(ServerId),
    /// Gives a server a new `HOST:PORT`.
    Readdress(ServerId, String),
    /// Adds an account.
    Grant { name: String, key: PublicKey },
    /// Revokes an account for good.
    Revoke(PublicKey),
    /// Changes the policy. Each string is a `KEY=VALUE`.
    Set(Vec<String>),
    /// Gives these servers up, with all that only they held. The settings can lower the policy to
    /// what the survivors can meet.
    Recover { lost: Vec<ServerId>, settings: Vec<String> },
    /// Raises the cluster's level. It runs only as part of an [`Upgrade`].
    Upgrade(Level),
}

/// Why a request changed nothing. It is signed with the next configuration, so from level 2 it
/// holds no prose: builds that word a message differently must still sign the same bytes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// Level 1's form of `Malformed`.
    #[error("{0}")]
    Invalid(String),
    #[error("the name {0} is taken")]
    NameTaken(String),
    #[error("the address is taken by {0}")]
    AddressTaken(String),
    #[error("this key is or was in the cluster, and a key never returns; make a new one")]
    KeyUsed,
    #[error("there is no such server, or it has been removed")]
    NoSuchServer,
    #[error("there is no such account, or it has been revoked")]
    NoSuchAccount,
    #[error("a replacement for {0} is joining already; start it, or remove it first")]
    AlreadyReplaced(String),
    #[error("groups need {needed} storage servers and this would leave {left}; add servers first")]
    TooFewForGroups { needed: usize, left: usize },
    #[error(
        "the membership service needs {needed} servers and this would leave {left}; add servers first"
    )]
    TooFewForService { needed: usize, left: usize },
    #[error(
        "this would empty zone {0}, which groups need to stay spread; add a server there first"
    )]
    EmptiesZone(String),
    #[error("it is still a member of the membership service; wait until that has moved")]
    StillInService,
    #[error(transparent)]
    Malformed(Flaw),
    #[error(
        "this would remove the last server without a zone, which groups need to stay spread; add a server first"
    )]
    EmptiesUnzoned,
    #[error(
        "the zones {0} and {1} would count as two, so one site could hold two copies; write {0} for the same site, or choose a clearly different name"
    )]
    ZonesAlike(String, String),
}

/// Which part of a request is not valid.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Flaw {
    #[error("a name or a zone is not valid")]
    Name,
    #[error("the address is not valid")]
    Address,
    #[error("the weight is not valid")]
    Weight,
    #[error("the roles are not valid")]
    Roles,
    #[error("a replacement must have its predecessor's zone and roles")]
    UnlikePredecessor,
    /// The setting with this index, counted from 0.
    #[error("the servers do not know the key, or accept the value, of setting number {}", .0.saturating_add(1))]
    Setting(usize),
}

/// A message about a request of the authority.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// Submits a request to any server, which passes it on to the membership service.
    Submit(Box<Signed<Request>>),
    /// From a member of the service: how a request ran. The next configuration proves it.
    Outcome { request: Hash, outcome: Result<(), Refusal> },
    /// Shows a request for an upgrade to a server, which answers with its `Support`.
    AskSupport(Box<Signed<Request>>),
    /// A server's signed statement that it runs the level that was asked for.
    Support(Signed<Support>),
    /// Submits an upgrade, with the support gathered for it, to a member of the service.
    Upgrade(Box<Upgrade>),
}
