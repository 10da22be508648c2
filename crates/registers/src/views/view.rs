//! Views, their quorum sizes, and when two of them are of one generation.
//!
//! A *view* is a numbered set of servers that the administrator has signed. A *generation* is a run
//! of views whose quorums all overlap enough, so that the value need not be copied between them.

use std::{collections::BTreeSet, sync::Arc};

use dbqs_crypto::{PublicKey, Purpose, Signed};
use serde::{Deserialize, Serialize};

use crate::{Error, entry::Owners, error::require, role::Contact};

/// So that a request with its view fits the frames that a stranger may send.
const MAX_SERVERS: usize = 48;

/// How a reader tells a true value from a lie. Besides their bounds, this is all that the protocols
/// differ in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rule {
    /// Writers sign, so one copy proves a value.
    Dissemination,
    /// A value counts once more servers show it than may lie.
    Masking,
    /// Masking, and a write must show that its timestamp skips few, so writers may be faulty too.
    Phalanx,
}

/// The facts about a register that are fixed when it is founded.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charter {
    pub owners: Owners,
    pub rule: Rule,
    pub allows_liars: bool,
    pub allows_crashes: bool,
    /// Where a client whose servers are all gone finds the newest view.
    pub publishers: Vec<Contact>,
}

/// The faults that a view tolerates.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bounds {
    /// How many servers may lie: `b`.
    pub byzantine: u8,
    /// How many more may crash: `f`.
    pub crash: u8,
    /// The paper's `m`. It makes quorums larger, so that more can change within one generation.
    pub spread: u8,
}

/// The servers of a view, with the number that may lie and the size of a quorum.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// The servers, each with the key that it signs its replies with.
    pub seats: Vec<(Contact, PublicKey)>,
    pub byzantine: usize,
    pub quorum: usize,
}

/// One numbered configuration of a register, which the administrator signs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub number: u64,
    pub bounds: Bounds,
    pub group: Group,
    /// The servers of the view before, with the keys that they sign the hand-over with.
    pub previous: Option<Group>,
    /// Whether it begins a generation, so that its members copy the value from the view before.
    pub copies: bool,
    /// Whether a quorum of its members is ready. Every quorum meets that one, so nobody need copy
    /// any more.
    pub mature: bool,
}

/// A view with the administrator's signature, cheap to clone.
pub type SignedView = Arc<Signed<View>>;

impl Purpose for View {
    const TAG: &str = "dbqs register view";
}

/// What the administrator remembers of each view of the current generation.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Footprint {
    pub servers: BTreeSet<PublicKey>,
    pub byzantine: usize,
    pub quorum: usize,
}

impl Rule {
    /// How many servers any two quorums must have in common.
    pub fn overlap(self, byzantine: usize) -> usize {
        if self == Self::Dissemination { byzantine + 1 } else { 2 * byzantine + 1 }
    }
}

impl Bounds {
    /// The size of a quorum among this many servers. Fails if they are too few for the bounds, or
    /// too many.
    pub fn quorum(self, rule: Rule, servers: usize) -> Result<usize, Error> {
        let [b, f, m] = [self.byzantine, self.crash, self.spread].map(usize::from);
        let quorum = (2 * (servers + rule.overlap(b)) + m).div_ceil(4);
        let factor = if rule == Rule::Dissemination { 3 } else { 4 };
        require(quorum + b + f <= servers, || {
            format!("n >= 2f + {factor}b + 1 + m/2, with n = {servers}, f = {f}, b = {b}, m = {m},")
        })?;
        require(servers <= MAX_SERVERS, || format!("n <= {MAX_SERVERS}, with n = {servers},"))
            .map(|()| quorum)
    }
}

impl Charter {
    /// Like [`Bounds::quorum`], and also refuses the kinds of fault that this protocol does not
    /// tolerate.
    pub fn quorum(&self, bounds: Bounds, servers: usize) -> Result<usize, Error> {
        require(self.allows_liars || bounds.byzantine == 0, || {
            "b = 0, as it tolerates only crashes,".into()
        })?;
        require(self.allows_crashes || bounds.crash == 0, || {
            "f = 0, as only its hybrid tolerates further crashes,".into()
        })?;
        bounds.quorum(self.rule, servers)
    }

    /// Takes `offered` in the place of `known` if it is newer and signed, and says whether it did.
    pub(super) fn update(&self, known: &mut SignedView, offered: &SignedView) -> bool {
        let newer = offered.unverified().step() > known.unverified().step()
            && offered.check(&self.owners.scope(), &self.owners.administrator).is_ok();
        if newer {
            *known = offered.clone();
        }
        newer
    }
}

impl Group {
    /// The group's servers, without their signing keys.
    pub fn contacts(&self) -> impl Iterator<Item = &Contact> {
        self.seats.iter().map(|(contact, _)| contact)
    }

    /// The key that a server signs its replies with, or `None` if it is not in the group.
    pub fn key_of(&self, server: &PublicKey) -> Option<&PublicKey> {
        self.seats.iter().find(|(contact, _)| contact.key == *server).map(|(_, key)| key)
    }

    /// The part of the group that decides whether its quorums overlap with another's.
    pub fn footprint(&self) -> Footprint {
        Footprint {
            servers: self.contacts().map(|it| it.key).collect(),
            byzantine: self.byzantine,
            quorum: self.quorum,
        }
    }
}

impl View {
    /// The step of the ratchet whose key signs for this view. The one before signs the hand-over to
    /// it.
    pub fn serving_step(&self) -> u64 {
        self.number.saturating_mul(2)
    }

    /// Where the ratchet of a server that knows this view stands. It also orders views.
    pub fn step(&self) -> u64 {
        self.serving_step().saturating_sub(u64::from(!self.mature))
    }
}

impl Footprint {
    /// Whether all quorums of the two views have enough servers in common. It is the exact form of
    /// the paper's `a + d + c <= m`, and holds for masking too, where a change of `b` counts twice.
    pub fn meets(&self, other: &Self, rule: Rule) -> bool {
        let all = self.servers.union(&other.servers).count();
        self.quorum + other.quorum >= all + rule.overlap(self.byzantine.max(other.byzantine))
    }
}
