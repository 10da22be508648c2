//! The messages of the membership service, and the operations that its log orders.

use dbqs_config::{
    Cosigned, ServerId, UnixTime, account::AccountRequest, ceremony::JointKey, request::Request,
    upgrade::Upgrade,
};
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
    /// The authority's request for a change.
    Request(Signed<Request>),
    /// A statement and its signer. Each is ordered and counted by itself, where the paper collects
    /// `f + 1` of them into one operation.
    Statement(ServerId, Signed<Statement>),
    /// The cluster key's signature over the current attempt's [`Beacon`].
    Beacon(ThresholdSignature),
    /// The authority's request for a higher level, with the servers' signed support.
    Upgrade(Box<Upgrade>),
    /// From level 2: a request that names its signers.
    Cosigned(Box<Cosigned<Request>>),
    /// From level 2: an account's change to itself.
    Manage(Box<Signed<AccountRequest>>),
    /// From level 2: a new cluster key, with the request that has asked for it.
    Adopt(Box<JointKey>),
}

/// Something that one server tells the service. It is signed for one epoch, and counts in no other.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Statement {
    /// A prober's findings. They count towards the paper's EVICT and RECONNECT.
    Probed { silent: Vec<ServerId>, answering: Vec<ServerId> },
    /// A retiring server holds nothing any more.
    Released,
    /// A member's vote to end the epoch. It counts towards the paper's MOVEEPOCH.
    EndEpoch { redraw_committees: bool },
    /// A candidate for the next group is up, and answers its invitation.
    Present { attempt: u8 },
    /// An old member has dealt its key share to the candidates, with this commitment.
    Dealt { attempt: u8, dealing: Dealing },
    /// The signer, as candidate `member`, has stored a valid row of this dealing.
    Acknowledged { attempt: u8, dealer: usize, member: usize, dealing: Hash },
    /// A member's vote to abandon an attempt at a move that is taking too long.
    GiveUp { attempt: u8 },
    /// A member's reading of its wall clock, which counts towards the next epoch's agreed time.
    Clock(UnixTime),
}

impl Purpose for Statement {
    const TAG: &str = "dbqs statement";
}

/// What the cluster key signs to make the random number that draws an attempt's candidates. There
/// is only one valid signature, so nobody can bias the draw.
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
    /// The [`Beacon`] of the attempt with this number.
    Beacon(u8),
    /// The certificate of the next epoch.
    Certificate,
}

/// An attempt at moving the service, with the proof that the service has reached it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attempt {
    pub number: u8,
    /// The cluster key's signature over the [`Beacon`] with this number.
    pub beacon: ThresholdSignature,
}

/// A message to or from a member of the service. It has no `Debug`, since some carry secrets.
#[derive(Serialize, Deserialize)]
pub enum Message {
    /// Agreement among the members.
    Pbft(dbqs_pbft::message::Message),
    /// A statement by the sender, for a member to submit to the log.
    Statement(Signed<Statement>),
    /// The sender's signature share, for the other members to combine.
    SignatureShare(Subject, ThresholdSignature),
    /// Tells a server that it has been drawn as a candidate. It answers with `Present`.
    Invite(Attempt),
    /// A dealer's secret row for the candidate with index `member`, and the commitment to check it
    /// against.
    Row { attempt: Attempt, member: usize, dealing: Dealing, row: Row },
    /// Asks another member for the points from which the sender can rebuild its missing rows.
    WantPoints,
    /// The answer to `WantPoints`: one point for each dealer whose row the sender holds.
    Points(Vec<(usize, RowPoint)>),
    /// A key share from the authority, when it founds the service again after a disaster.
    Dealt(Share),
    /// Tells the other members which digest the sender would sign. It is sent from level 2 on.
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
    /// Whether the message carries secret key material, and so must travel on a connection of its
    /// own.
    pub fn is_secret(&self) -> bool {
        matches!(self, Self::Row { .. } | Self::Points(_) | Self::Dealt(_))
    }
}
