use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The faults that each group tolerates: `b` servers that lie and `c` more that have crashed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resilience {
    pub byzantine: u8,
    pub crash: u8,
}

impl Resilience {
    pub fn group_size(self) -> usize {
        3 * usize::from(self.byzantine) + 2 * usize::from(self.crash) + 1
    }

    /// Any two quorums share a correct server, and the correct servers are one.
    pub fn quorum(self) -> usize {
        2 * usize::from(self.byzantine) + usize::from(self.crash) + 1
    }

    /// The fewest servers among which one is correct.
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
    pub fn new(needed: usize) -> Self {
        Self { needed, votes: BTreeMap::new() }
    }

    /// A voter's first vote stands.
    pub fn add(&mut self, voter: K, vote: V) {
        self.votes.entry(voter).or_insert(vote);
    }

    pub fn has(&self, voter: &K) -> bool {
        self.votes.contains_key(voter)
    }

    pub fn reached(&self) -> bool {
        self.votes.len() >= self.needed
    }

    /// Whether the votes that `counts` accepts are enough by themselves.
    pub fn reached_by(&self, counts: impl Fn(&V) -> bool) -> bool {
        self.votes.values().filter(|vote| counts(vote)).count() >= self.needed
    }

    pub fn votes(&self) -> impl Iterator<Item = (&K, &V)> {
        self.votes.iter()
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.votes.retain(|voter, vote| keep(voter, vote));
    }
}
