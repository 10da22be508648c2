//! A cheap first try at a record's read phase.
//!
//! It asks just one quorum, and for stamps alone, except that one member sends the record if that
//! is wanted. It concludes only if they all agree. Then a quorum holds that version, and a correct
//! member has checked its signature. Anything else leads to the full read phase.

use dbqs_config::{Group, Quorum, ServerId};

use crate::{
    client::{Found, selector::SMALL_VALUE_BYTES},
    protocol::{
        message::{Action, Answer, Target},
        object::{Name, ObjectKey, Stamp},
    },
};

/// How much of the record a digest read must bring.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Want {
    Stamp,
    Header,
    Value,
}

/// A digest read within one epoch.
pub struct DigestRead {
    name: Name,
    key: ObjectKey,
    want: Want,
    /// The member that is asked for the record itself, if more than the stamp is wanted.
    deliverer: Option<ServerId>,
    /// Each member's stamp, where `None` is "absent".
    stamps: Quorum<ServerId, Option<Stamp>>,
    found: Option<Box<Found>>,
}

/// What follows from a digest read's answers so far.
pub enum DigestOutcome {
    /// More answers are needed.
    Pending,
    /// The whole quorum has shown this stamp. The record is included if it exists and was wanted.
    Agreed(Option<Stamp>, Option<Box<Found>>),
    /// The full read phase is needed. The members that are to blame are named, if that is clear.
    Unclear(Vec<ServerId>),
}

impl DigestRead {
    /// Begins a digest read. `asked` is exactly a quorum, and `draw` picks the member that sends
    /// the record.
    pub fn new(name: Name, key: ObjectKey, want: Want, asked: &Group, draw: usize) -> Self {
        let deliverer =
            asked.members.iter().cycle().nth(draw).copied().filter(|_| want != Want::Stamp);
        Self { name, key, want, deliverer, stamps: Quorum::new(asked.quorum()), found: None }
    }

    /// What to ask of this server: the record if it is the chosen one, and otherwise the stamp.
    pub fn action(&self, server: ServerId) -> Action {
        if Some(server) != self.deliverer {
            return Action::DigestRead(self.name.clone());
        }
        let value_up_to = if self.want == Want::Value { SMALL_VALUE_BYTES } else { 0 };
        Action::Read { target: Target::Record(self.name.clone()), value_up_to }
    }

    /// Takes a member's answer, and says what follows. Only its first answer counts.
    pub fn add(&mut self, from: ServerId, answer: Answer) -> DigestOutcome {
        let delivers = Some(from) == self.deliverer;
        let stamp = match answer {
            _ if self.stamps.has(&from) => return DigestOutcome::Pending,
            Answer::Absent => None,
            Answer::Stamp(stamp) if !delivers => Some(stamp),
            Answer::Found { signed, value } if delivers && signed.header.record().is_some() => {
                // It is handed out only if the others show the hash of this very header.
                let header = signed.vouched_for(self.key);
                let is_withheld = self.want == Want::Value && header.length <= SMALL_VALUE_BYTES;
                if value.as_ref().map_or(is_withheld, |value| !header.names(value)) {
                    return DigestOutcome::Unclear(vec![from]);
                }
                Some(self.found.insert(Found { header, value }.into()).header.stamp())
            }
            _ => return DigestOutcome::Unclear(vec![from]),
        };
        self.stamps.add(from, stamp);
        if !self.stamps.reached() {
            return DigestOutcome::Pending;
        }
        if !self.stamps.reached_by(|other| *other == stamp) {
            return DigestOutcome::Unclear(self.minority());
        }
        match self.found.take() {
            Some(found) if self.want == Want::Value && found.value.is_none() => {
                DigestOutcome::Unclear(Vec::new())
            }
            found => DigestOutcome::Agreed(stamp, found),
        }
    }

    fn minority(&self) -> Vec<ServerId> {
        let votes = || self.stamps.votes();
        let is_rare = |stamp| 2 * votes().filter(|(_, it)| *it == stamp).count() <= votes().count();
        votes().filter(|(_, stamp)| is_rare(*stamp)).map(|(server, _)| *server).collect()
    }
}
