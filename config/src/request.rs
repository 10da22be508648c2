//! What the authority asks of the membership service, and what it may be told.

use dbqs_crypto::{Hash, PublicKey, Purpose, Signed};
use serde::{Deserialize, Serialize};

use crate::{
    Admission, Cosigned, Epoch, Level, ServerId, Succession, UnixTime,
    account::{AccountChange, AccountRequest, MAX_KEYS, MAX_SHARINGS},
    ceremony::{Charter, Contribution, JointKey, Summons},
    upgrade::{Support, Upgrade},
};

/// Begins a nonce that holds a time. Those of the first release are all random.
const TIME_FOLLOWS: [u8; 3] = *b"at:";

/// A change that the authority asks for, with the epochs in which it may run.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// The request can run in the epochs from `from` to `until`, and once only.
    pub from: Epoch,
    pub until: Epoch,
    /// Tells apart two requests for the same change. See [`Request::nonce`].
    pub nonce: [u8; 16],
    pub change: Change,
}

impl Request {
    /// A nonce that also tells when the request was made.
    pub fn nonce(time: UnixTime, random: [u8; 5]) -> [u8; 16] {
        let (mut nonce, time) = ([0; 16], time.0.to_be_bytes());
        let bytes = TIME_FOLLOWS.iter().chain(&time).chain(&random);
        nonce.iter_mut().zip(bytes).for_each(|(slot, byte)| *slot = *byte);
        nonce
    }

    /// When it was made, by its first signer's clock, if it tells.
    pub fn time(&self) -> Option<UnixTime> {
        Some(UnixTime(u64::from_be_bytes(*self.nonce.strip_prefix(&TIME_FOLLOWS)?.first_chunk()?)))
    }

    /// Orders two requests of which neither was made in knowledge of the other's effect.
    pub fn place(&self) -> (UnixTime, Epoch) {
        (self.time().unwrap_or_default(), self.from)
    }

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
    /// Revokes an account. From level 2 that can be undone during `revoke_grace`.
    Revoke(PublicKey),
    /// Changes the policy. Each string is a `KEY=VALUE`.
    Set(Vec<String>),
    /// Gives these servers up, with all that only they held. The settings can lower the policy to
    /// what the survivors can meet.
    Recover { lost: Vec<ServerId>, settings: Vec<String> },
    /// Raises the cluster's level. It runs only as part of an [`Upgrade`].
    Upgrade(Level),
    /// Like `Revoke`, and gives up the account's blobs too. This and all that follow need level 2.
    RevokeWithBlobs(PublicKey),
    /// Undoes the revoking of an account.
    Reinstate(PublicKey),
    /// Sets an account's quota in bytes, or lifts it.
    Quota(PublicKey, Option<u64>),
    /// Adds or retires one of an account's keys.
    Account(PublicKey, AccountChange),
    /// Hands the cluster to another authority.
    Succeed(Box<Succession>),
    /// Has a new cluster key made. It runs only as part of that [`JointKey`].
    Rekey(Charter),
    /// Like `Recover`, and the charter's members found the service again. `base` is the hash of the last
    /// certificate. No service runs this.
    Refound { charter: Charter, base: Hash, lost: Vec<ServerId>, settings: Vec<String> },
    /// Founds a cluster by the plan with this hash. No service runs this.
    Found { charter: Charter, plan: Hash },
    /// Gives a server another weight and zone. Data moves to match.
    Place { server: ServerId, weight: u16, zone: Option<String> },
}

impl Change {
    /// The lowest level that has this change.
    pub fn level(&self) -> Level {
        match self {
            Self::Add(_)
            | Self::Remove(_)
            | Self::Dismiss(_)
            | Self::Readdress(..)
            | Self::Grant { .. }
            | Self::Revoke(_)
            | Self::Set(_)
            | Self::Recover { .. }
            | Self::Upgrade(_) => Level::ONE,
            _ => Level::TWO,
        }
    }

    /// Who is to make a new cluster key, if it asks for one.
    pub fn charter(&self) -> Option<&Charter> {
        match self {
            Self::Rekey(charter) | Self::Refound { charter, .. } | Self::Found { charter, .. } => {
                Some(charter)
            }
            _ => None,
        }
    }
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
    #[error("a newer request has changed the same thing; if this is still wanted, make it again")]
    Outdated,
    #[error("the account has no such key, or it has been retired")]
    NoSuchKey,
    #[error("this key lacks the right `manage`, or some right or bucket of what it would change")]
    BeyondOwnRights,
    #[error(
        "the account has had {MAX_KEYS} keys; only the authority can add more, with `dbqs admin key add`"
    )]
    TooManyKeys,
    #[error("the account has shared buckets {MAX_SHARINGS} times, which is the limit")]
    TooManySharings,
    #[error("the account is not revoked, or `revoke_grace` has passed")]
    NothingToUndo,
    #[error(
        "the servers that were to make the key are not a membership service that the policy allows"
    )]
    UnfitMembers,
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
    #[error("a key needs a valid name, a right, and all buckets or 1 to 16 with valid names")]
    Grant,
    #[error(
        "an authority has 1 to 16 keys and needs at least one of them, and can be changed 100 times"
    )]
    Authority,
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
    /// From level 2: like `Submit`, for a request that names its signers.
    SubmitCosigned(Box<Cosigned<Request>>),
    /// Submits an account's own change to a member of the service. The configuration is its only answer.
    Manage(Box<Signed<AccountRequest>>),
    /// Asks a server for its next part in making a cluster key.
    Summon(Box<Summons>),
    /// The answer, in the ceremony for the request with this hash.
    Contribute(Hash, Box<Contribution>),
    /// Submits the key that a rekey has made to a member of the service.
    Adopt(Box<JointKey>),
    /// Tells a member of the service that a removal waits for the agreed time to reach this.
    AwaitTime(crate::UnixTime),
}

impl Message {
    /// The message that submits a request. If the root key alone has signed it, any release can read that.
    pub fn submitting(request: &Cosigned<Request>, root: &PublicKey) -> Self {
        match request.to_single(root) {
            Some(signed) => Self::Submit(signed.into()),
            None => Self::SubmitCosigned(request.clone().into()),
        }
    }
}
