//! Views, their quorum sizes, and when two of them are of one generation.

use std::{collections::BTreeSet, sync::Arc};

use dbqs_crypto::{PublicKey, Purpose, Signed};
use serde::{Deserialize, Serialize};

use crate::{Error, entry::Owners, error::require, role::Contact};

/// So that a request with its view fits the frames that a stranger may send.
const MAX_SERVERS: usize = 48;

/// All that the protocols differ in, besides their bounds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rule {
    /// Writers sign, so one copy proves a value.
    Dissemination,
    /// A value counts once more servers show it than may lie.
    Masking,
    /// Masking, and a write must show that its timestamp skips few, so writers may be faulty too.
    Phalanx,
}

/// What never changes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charter {
    pub owners: Owners,
    pub rule: Rule,
    pub allows_liars: bool,
    pub allows_crashes: bool,
    /// Where a client whose servers are all gone finds the newest view.
    pub publishers: Vec<Contact>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bounds {
    pub byzantine: u8,
    pub crash: u8,
    pub spread: u8,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// Each with the key that its replies are signed with.
    pub seats: Vec<(Contact, PublicKey)>,
    pub byzantine: usize,
    pub quorum: usize,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub number: u64,
    pub bounds: Bounds,
    pub group: Group,
    /// The view before, with the keys that it hands over with.
    pub previous: Option<Group>,
    /// It begins a generation, so its members copy the value from the view before.
    pub copies: bool,
    /// A quorum of its members is ready. Every quorum meets that one, so nobody need copy any more.
    pub mature: bool,
}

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
    /// How many servers any two quorums must share.
    pub fn overlap(self, byzantine: usize) -> usize {
        if self == Self::Dissemination { byzantine + 1 } else { 2 * byzantine + 1 }
    }
}

impl Bounds {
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
    pub fn contacts(&self) -> impl Iterator<Item = &Contact> {
        self.seats.iter().map(|(contact, _)| contact)
    }

    pub fn key_of(&self, server: &PublicKey) -> Option<&PublicKey> {
        self.seats.iter().find(|(contact, _)| contact.key == *server).map(|(_, key)| key)
    }

    pub fn footprint(&self) -> Footprint {
        Footprint {
            servers: self.contacts().map(|it| it.key).collect(),
            byzantine: self.byzantine,
            quorum: self.quorum,
        }
    }
}

impl View {
    /// The step of the ratchet whose key signs for this view. The one before signs the hand-over to it.
    pub fn serving_step(&self) -> u64 {
        self.number.saturating_mul(2)
    }

    /// Where the ratchet of a server that knows this view stands. It also orders views.
    pub fn step(&self) -> u64 {
        self.serving_step().saturating_sub(u64::from(!self.mature))
    }
}

impl Footprint {
    /// Whether all quorums of the two views share enough servers. It is the exact form of the paper's
    /// `a + d + c <= m`, and holds for masking too, where a change of `b` counts twice.
    pub fn meets(&self, other: &Self, rule: Rule) -> bool {
        let all = self.servers.union(&other.servers).count();
        self.quorum + other.quorum >= all + rule.overlap(self.byzantine.max(other.byzantine))
    }
}
