use std::fmt;

use dbqs_config::request::Refusal;
use dbqs_dht::client::{Failure, OperationError};

use crate::{Rights, Version};

pub(crate) const OTHER_CLUSTER: &str = "belongs to another cluster";
pub(crate) const SUPERSEDED: &str = "has been left behind by a recovery of the cluster";

/// Why a call failed. Each message names the cause, on one line.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The profile cannot be read, or is not valid.
    #[error("{0}")]
    Profile(String),
    /// A bucket name, key, id or address is not valid. Nothing was sent.
    #[error("{0}")]
    InvalidArgument(String),
    /// A value or its metadata is over the limit. Nothing was stored.
    #[error("the {what} is larger than the limit of {limit} bytes; nothing was stored")]
    #[non_exhaustive]
    TooLarge {
        /// What is too large.
        what: &'static str,
        /// In bytes.
        limit: u64,
    },
    /// Too few servers answered in time.
    #[error("no quorum in time, {needed} of {group} servers are needed: {}{}; see `dbqs status`", List(problems), unknown(*outcome_unknown))]
    #[non_exhaustive]
    NoQuorum {
        /// The size of a quorum.
        needed: usize,
        /// The size of the object's group.
        group: usize,
        /// The members that did not count.
        problems: Vec<ServerProblem>,
        /// See [`Error::outcome_unknown`].
        outcome_unknown: bool,
    },
    /// No configuration that is known to be current could be had in time.
    #[error("no fresh configuration in time: {}{}; {}", List(problems), unknown(*outcome_unknown), way_to_freshness(problems))]
    #[non_exhaustive]
    NotFresh {
        /// The servers or addresses that did not help.
        problems: Vec<ServerProblem>,
        /// See [`Error::outcome_unknown`].
        outcome_unknown: bool,
    },
    /// Time ran out while the call waited behind others of this client. Nothing was written.
    #[error("time ran out behind this client's other calls; nothing was written")]
    Busy,
    /// So many servers refused that no quorum is left.
    #[error("refused: {}{}; see `dbqs doctor`", List(problems), unknown(*outcome_unknown))]
    #[non_exhaustive]
    Refused {
        /// The members that did not count.
        problems: Vec<ServerProblem>,
        /// See [`Error::outcome_unknown`].
        outcome_unknown: bool,
    },
    /// The key is retired, or its account is revoked, not granted yet, or of another cluster.
    #[error("the servers do not know this account: they belong to another cluster, or the account was revoked or never granted, or its key is retired or mistyped{}", unknown(*outcome_unknown))]
    #[non_exhaustive]
    UnknownAccount {
        /// See [`Error::outcome_unknown`].
        outcome_unknown: bool,
    },
    /// A handle from [`Bucket::only_writer`](crate::Bucket::only_writer) met another writer's
    /// version. The outcome is unknown; writing again is safe.
    #[error("this handle is not the key's only writer{}", unknown(true))]
    OtherWriter,
    /// The condition of a write did not hold. Nothing was written.
    #[error("the condition does not hold, as the key {}; nothing was written", holds(*current))]
    #[non_exhaustive]
    ConditionFailed {
        /// The version that the key had instead, or `None` if it had no value.
        current: Option<Version>,
    },
    /// Other conditional writers of the key kept getting in first.
    #[error("too many others are writing this key{}", if *outcome_unknown { unknown(true) } else { "; nothing was written" })]
    #[non_exhaustive]
    Contended {
        /// See [`Error::outcome_unknown`].
        outcome_unknown: bool,
    },
    /// The cluster is still at format level 1. Nothing was written.
    #[error("{feature} need level 2, and the cluster is at level 1; see `dbqs admin upgrade`")]
    #[non_exhaustive]
    NeedsUpgrade {
        /// What was asked for, in the plural.
        feature: &'static str,
    },
    /// The object was overwritten or deleted while it was being read, longer ago than the
    /// cluster's `gc_grace`. All that was handed over before is of the old version.
    #[error("the object was overwritten or deleted during the download; read it again")]
    Changed,
    /// A quorum says that a piece of a current object does not exist or cannot be decoded, as may follow a recovery.
    #[error("a piece of the object is missing from the cluster; write the object again")]
    PieceMissing,
    /// The upload stood still for longer than the cluster's `upload_lease`. Nothing was written.
    #[error("the upload has expired, and its pieces have been collected; upload it again")]
    UploadExpired,
    /// The bucket belongs to another account, which has shared it for reading.
    #[error("the bucket is shared for reading only")]
    ReadOnly,
    /// The key lacks a right. Nothing was sent.
    #[error("this key lacks the right {}; see `dbqs whoami`", Vec::from_iter(any_of.names()).join(" or "))]
    #[non_exhaustive]
    MissingRight {
        /// Any one of these would do.
        any_of: Rights,
    },
    /// The key is not for this bucket. Nothing was sent.
    #[error("this key has no right to {}; see `dbqs whoami`", bucket.as_ref().map_or("all buckets, which this needs".into(), |it| format!("the bucket {it}, which is outside its scope")))]
    #[non_exhaustive]
    OutOfScope {
        /// `None` if the call needs a key for all buckets.
        bucket: Option<String>,
    },
    /// The account has used up its quota. Deleting still works.
    #[error("the account is over its quota{}; delete something, or ask for more with `dbqs admin quota`", unknown(*outcome_unknown))]
    #[non_exhaustive]
    OverQuota {
        /// See [`Error::outcome_unknown`].
        outcome_unknown: bool,
    },
    /// The version cannot be removed yet, and its lock cannot be shortened.
    #[error("the version is locked until {}", humantime::format_rfc3339_seconds(*until))]
    #[non_exhaustive]
    Locked {
        /// When the lock ends.
        until: std::time::SystemTime,
    },
    /// A version or its lock was stored, and then its pieces could not be secured. Do it again.
    #[error("{0}; outcome unknown: the version was stored, but may not be whole")]
    Unfinished(Box<Error>),
    /// A change to the account's keys or shares, or to how a bucket keeps versions, cannot be made. Nothing was changed.
    #[error("refused: {0}")]
    ChangeRefused(String),
    /// The account signed something that this SDK cannot read or follow.
    #[error("the object is signed by its owner, but {0}")]
    Unusable(&'static str),
    /// The client has been closed, or its runtime has stopped.
    #[error("the client has been closed")]
    Closed,
    /// A local socket, reader or writer failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// What was wrong with one server.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerProblem {
    /// The server's name, or its address if no name is known.
    pub server: String,
    /// For people to read, such as "did not answer".
    pub problem: String,
}

fn unknown(outcome_unknown: bool) -> &'static str {
    if outcome_unknown { "; outcome unknown: the write may or may not have happened" } else { "" }
}

fn holds(current: Option<Version>) -> String {
    current.map_or("has no value".into(), |version| format!("has version {version}"))
}

fn way_to_freshness(problems: &[ServerProblem]) -> &'static str {
    let any = |problem| problems.iter().any(|it| it.problem == problem);
    if any(SUPERSEDED) {
        "name a server of the recovered cluster with --seed"
    } else if any(OTHER_CLUSTER) {
        "check the profile's `authority` and `servers`, or use another profile"
    } else if problems.is_empty() {
        "see `dbqs doctor`"
    } else {
        "check that the servers run and can be reached, or name one with --seed"
    }
}

/// A problem as it is said of several servers.
fn plural(problem: &str) -> String {
    let (verb, rest) = problem.split_once(' ').unwrap_or((problem, ""));
    let verb = match verb {
        "is" => "are",
        "was" => "were",
        "has" => "have",
        "does" => "do",
        other => other.strip_suffix('s').unwrap_or(other),
    };
    format!("{verb} {}", rest.replace("its ", "their ").replace("it claims", "they claim"))
}

/// Names together the servers that have the same problem.
struct List<'a>(&'a [ServerProblem]);

impl fmt::Display for List<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut kinds: Vec<(&str, Vec<&str>)> = Vec::new();
        for ServerProblem { server, problem } in self.0 {
            match kinds.iter_mut().find(|(kind, _)| kind == problem) {
                Some((_, servers)) => servers.push(server),
                None => kinds.push((problem, vec![server])),
            }
        }
        let parts = kinds.into_iter().map(|(problem, servers)| match servers.as_slice() {
            [one] => format!("{one} {problem}"),
            several => format!("{} {}", several.join(", "), plural(problem)),
        });
        match parts.collect::<Vec<_>>().join(", and ") {
            text if text.is_empty() => f.write_str("the servers answer, but too late"),
            text => f.write_str(&text),
        }
    }
}

impl Error {
    /// Whether a write was sent before it failed. It may have taken effect, or may do so later.
    pub fn outcome_unknown(&self) -> bool {
        match self {
            Self::NoQuorum { outcome_unknown, .. }
            | Self::NotFresh { outcome_unknown, .. }
            | Self::Refused { outcome_unknown, .. }
            | Self::Contended { outcome_unknown }
            | Self::OverQuota { outcome_unknown }
            | Self::UnknownAccount { outcome_unknown } => *outcome_unknown,
            Self::OtherWriter | Self::Unfinished(_) | Self::Closed => true,
            _ => false,
        }
    }

    /// Whether time ran out for lack of servers, or behind other calls, so that trying again may succeed.
    pub fn is_unavailable(&self) -> bool {
        matches!(
            self,
            Self::NoQuorum { .. }
                | Self::NotFresh { .. }
                | Self::Busy
                | Self::Contended { .. }
                | Self::Unfinished(_)
        )
    }

    /// `problems` stand for the servers that the failure names.
    pub(crate) fn from_failure(failure: Failure, problems: Vec<ServerProblem>) -> Self {
        let Failure { error, outcome_unknown } = failure;
        match error {
            OperationError::NoQuorum { needed, group, .. } => {
                Self::NoQuorum { needed, group, problems, outcome_unknown }
            }
            OperationError::Refused(_) => Self::Refused { problems, outcome_unknown },
            OperationError::NotFresh(_) => Self::NotFresh { problems, outcome_unknown },
            OperationError::NotAnAccount => Self::UnknownAccount { outcome_unknown },
            OperationError::Queued => Self::Busy,
            OperationError::ChunkLost => Self::UploadExpired,
            OperationError::Contended => Self::Contended { outcome_unknown },
            OperationError::Ambiguous => Self::InvalidArgument(
                "several values were signed for this version; name one as the listing of versions does".into(),
            ),
            OperationError::OtherWriter => Self::OtherWriter,
            OperationError::VersionsExhausted => Self::Unusable(
                "a writer has used up its versions; from level 2 they are free again in the next epoch",
            ),
        }
    }
}

impl From<dbqs_files::FileError> for Error {
    fn from(error: dbqs_files::FileError) -> Self {
        Self::Profile(error.to_string())
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::ChangeRefused(refusal.to_string())
    }
}
