//! What is said to and within the membership service.

use dbqs_config::{ServerId, UnixTime, request::Request, upgrade::Upgrade};
use dbqs_crypto::{
    Hash, Purpose, Signed,
    resharing::{Dealing, Row, RowPoint},
    threshold::{Share, ThresholdSignature},
};
use serde::{Deserialize, Serialize};

/// The most servers that one prober may report in one epoch. The rest wait for the next.
pub const MAX_REPORTED: usize = 256;

/// An entry of the replicated log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    Request(Signed<Request>),
    /// The log counts these, where the paper collects `f + 1` of them into one operation.
    Statement(ServerId, Signed<Statement>),
    /// The cluster key's signature over the current attempt's [`Beacon`].
    Beacon(ThresholdSignature),
    Upgrade(Box<Upgrade>),
}

/// One server's word. It is signed for one epoch, and counts in no other.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Statement {
    /// Towards EVICT and RECONNECT.
    Probed {
        silent: Vec<ServerId>,
        answering: Vec<ServerId>,
    },
    /// A retiring server holds nothing any more.
    Released,
    /// Towards MOVEEPOCH.
    EndEpoch {
        redraw_committees: bool,
    },
    Present {
        attempt: u8,
    },
    Dealt {
        attempt: u8,
        dealing: Dealing,
    },
    /// The signer, as candidate `member`, has stored a valid row of this dealing.
    Acknowledged {
        attempt: u8,
        dealer: usize,
        member: usize,
        dealing: Hash,
    },
    GiveUp {
        attempt: u8,
    },
    /// A member's reading, towards the next epoch's agreed time.
    Clock(UnixTime),
}

impl Purpose for Statement {
    const TAG: &str = "dbqs statement";
}

/// The signature over this is the random number of an attempt. It is unique, so nobody can bias it.
#[derive(Serialize)]
pub struct Beacon {
    pub attempt: u8,
}

impl Purpose for Beacon {
    const TAG: &str = "dbqs beacon";
}

/// What the cluster key signs in the course of one epoch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Subject {
    Beacon(u8),
    Certificate,
}

/// An attempt, with the proof that the service has reached it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attempt {
    pub number: u8,
    pub beacon: ThresholdSignature,
}

/// It has no `Debug`, since some carry secrets.
#[derive(Serialize, Deserialize)]
pub enum Message {
    Pbft(dbqs_pbft::message::Message),
    Statement(Signed<Statement>),
    SignatureShare(Subject, ThresholdSignature),
    Invite(Attempt),
    Row {
        attempt: Attempt,
        member: usize,
        dealing: Dealing,
        row: Row,
    },
    WantPoints,
    /// By dealer.
    Points(Vec<(usize, RowPoint)>),
    /// From the authority, when it founds the service again.
    Dealt(Share),
    Announce(Subject, Announcement),
}

/// What a member would have the cluster key sign for a [`Subject`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announcement {
    /// The result of its own execution. It may change when the member restarts with another build.
    pub digest: Hash,
    /// The digest that it has seen `2f + 1` members announce. It never changes.
    pub locked: Option<Hash>,
}

impl Message {
    /// Such a message must travel on a connection of its own.
    pub fn is_secret(&self) -> bool {
        matches!(self, Self::Row { .. } | Self::Points(_) | Self::Dealt(_))
    }
}
