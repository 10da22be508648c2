use dbqs_crypto::{PublicKey, Purpose, Signed};
use serde::{Deserialize, Serialize};

use super::view::{Charter, Group, SignedView};
use crate::{
    entry::{Entry, LONGEST_LEAD, Stamp},
    poll::Nonce,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Message {
    Ask {
        nonce: Nonce,
        view: SignedView,
        request: Request,
    },
    /// With the entry that it vouches for, unless it answers a write.
    Answer(Signed<Vouch>, Entry),
    /// Tells of a view, and asks for the newest.
    Consult(SignedView),
    /// The sender has entered this view durably.
    Newest(SignedView),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Read,
    Write(Entry, Option<Vouchers>),
    /// From a member that joins the view, to those of the view before.
    HandOver,
}

/// The paper's tag. Its key shows that the server had not left the view when it answered.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Vouch {
    pub nonce: Nonce,
    pub held: Stamp,
    /// Above `held` if the server knows of a newer write, but not its value.
    pub highest: Stamp,
}

impl Purpose for Vouch {
    const TAG: &str = "dbqs register vouch";
}

/// Answers to a read in the current view, in the order of the servers' keys.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Vouchers(pub Vec<(PublicKey, Signed<Vouch>)>);

impl Vouchers {
    /// Whether a correct server has come close to this counter. It need not be the one just before,
    /// since a write keeps its stamp in a later view, which may not have heard of unfinished writes.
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
