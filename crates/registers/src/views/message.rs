//! The messages of the protocols with views, and the signed tags that servers answer with.

use dbqs_crypto::{PublicKey, Purpose, Signed};
use serde::{Deserialize, Serialize};

use super::view::{Charter, Group, SignedView};
use crate::{
    entry::{Entry, LONGEST_LEAD, Stamp},
    poll::Nonce,
};

/// A message between the clients, servers and publishers of a register with views.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Message {
    /// A request, with the newest view that the sender knows.
    Ask { nonce: Nonce, view: SignedView, request: Request },
    /// A server's tag, with the entry that it vouches for, or an empty one if it answers a write.
    Answer(Signed<Vouch>, Entry),
    /// Tells of a view, and asks for the newest.
    Consult(SignedView),
    /// The sender has entered this view durably.
    Newest(SignedView),
}

/// What a server is asked to do.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Read,
    /// Stores an entry. Under the Phalanx rule, vouchers must justify its timestamp.
    Write(Entry, Option<Vouchers>),
    /// Asks a member of the view before for its entry, on behalf of a member that joins the new
    /// view.
    HandOver,
}

/// What a server signs in each answer: the paper's tag. The key that signs it shows that the server
/// had not left the view when it answered.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Vouch {
    pub nonce: Nonce,
    /// The stamp of the entry that the server holds.
    pub held: Stamp,
    /// The highest stamp that it knows of. This is above `held` if it knows of a newer write, but
    /// not its value.
    pub highest: Stamp,
}

impl Purpose for Vouch {
    const TAG: &str = "dbqs register vouch";
}

/// The proof that a write's timestamp skips few: answers to a read in the current view, in the
/// order of the servers' keys.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Vouchers(pub Vec<(PublicKey, Signed<Vouch>)>);

impl Vouchers {
    /// Whether a correct server has come close to this counter. It need not be the one just before,
    /// since a write keeps its stamp in a later view, which may not have heard of unfinished
    /// writes.
    pub(super) fn justify(&self, charter: &Charter, group: &Group, counter: u64) -> bool {
        let reaches = |(server, vouch): &(PublicKey, Signed<Vouch>)| {
            let vouch =
                group.key_of(server).and_then(|key| vouch.check(&charter.owners.scope(), key).ok());
            vouch.is_some_and(|it| it.highest.counter.saturating_add(LONGEST_LEAD) >= counter)
        };
        self.0.len() > group.byzantine
            && self.0.is_sorted_by(|a, b| a.0 < b.0)
            && self.0.iter().all(reaches)
    }
}
