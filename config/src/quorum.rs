//! The sizes of groups and quorums, and the collector that counts votes towards a quorum.
//!
//! Invariants:
//! - Any two quorums of a group have at least `b + 1` servers in common.
//! - A [`Quorum`] counts each voter once.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The faults that each group tolerates: `b` servers that lie and `c` more that have crashed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resilience {
    pub byzantine: u8,
    pub crash: u8,
}

impl Resilience {
    /// How many servers hold each object: `3b + 2c + 1`.
    pub fn group_size(self) -> usize {
        3 * usize::from(self.byzantine) + 2 * usize::from(self.crash) + 1
    }

    /// How many servers make a quorum: `2b + c + 1`. Any two quorums have a correct server in
    /// common, and the correct servers alone make a quorum.
    pub fn quorum(self) -> usize {
        2 * usize::from(self.byzantine) + usize::from(self.crash) + 1
    }

    /// How many members of any quorum are correct: `b + c + 1`. So many fragments must give a chunk
    /// back.
    pub fn correct_in_quorum(self) -> usize {
        self.quorum() - usize::from(self.byzantine)
    }

    /// Whether groups of this size are coded, if the policy asks for it. One member has nobody to
    /// share with, and above ten a reader could have too many sets of fragments to try.
    pub fn allows_coding(self) -> bool {
        (2..=10).contains(&self.group_size())
    }

    /// The fewest servers among which one is sure not to lie: `b + 1`.
    pub fn one_correct(self) -> usize {
        usize::from(self.byzantine) + 1
    }
}

/// Collects one vote from each voter until enough have voted. Callers check who may vote.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quorum<K: Ord, V = ()> {
    needed: usize,
    votes: BTreeMap<K, V>,
}

impl<K: Ord, V> Quorum<K, V> {
    /// An empty collector that is reached with `needed` voters.
    pub fn new(needed: usize) -> Self {
        Self { needed, votes: BTreeMap::new() }
    }

    /// Records a vote. If the voter has voted already, its first vote stands.
    pub fn add(&mut self, voter: K, vote: V) {
        self.votes.entry(voter).or_insert(vote);
    }

    /// Whether this voter has voted.
    pub fn has(&self, voter: &K) -> bool {
        self.votes.contains_key(voter)
    }

    /// Whether enough voters have voted, whatever their votes say.
    pub fn reached(&self) -> bool {
        self.votes.len() >= self.needed
    }

    /// Whether the votes that `counts` accepts are enough by themselves.
    pub fn reached_by(&self, counts: impl Fn(&V) -> bool) -> bool {
        self.votes.values().filter(|vote| counts(vote)).count() >= self.needed
    }

    /// Every vote so far, in the order of the voters.
    pub fn votes(&self) -> impl Iterator<Item = (&K, &V)> {
        self.votes.iter()
    }

    /// Drops the votes that `keep` rejects. Their voters may then vote again.
    pub fn retain(&mut self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.votes.retain(|voter, vote| keep(voter, vote));
    }
}
