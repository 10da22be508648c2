//! The decisions on which the safety of conditional writes rests. They are kept apart from all I/O, so
//! that the model checker runs these very functions.
//!
//! `V` is a version, `B` a ballot and `W` a write.

use dbqs_config::Resilience;

/// For each key a replica keeps the proposals for so many successors, the highest ones.
///
/// Only higher successors make it forget one, and it then says so. If time did, a replica that had synced
/// from it would answer as if nothing had been proposed, and a second write could be decided.
pub const KEPT_PROPOSALS: usize = 16;

/// What one replica has of one key.
#[derive(Debug, Clone, Copy)]
pub struct Acceptor<'a, V, B> {
    pub promise: Option<B>,
    /// Each successor for which it has a proposal, with the ballot of that. The lowest comes first.
    pub proposals: &'a [(V, B)],
    /// [`KEPT_PROPOSALS`], or less in a model.
    pub kept: usize,
}

/// What a replica says to a prepare, or to a proposal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// It raises its promise to the ballot.
    Granted,
    Outbid,
    Forgotten,
}

impl<V: Ord, B: Ord> Acceptor<'_, V, B> {
    /// Whether it may once have had a proposal for `successor`, and has dropped that.
    pub fn has_forgotten(&self, successor: &V) -> bool {
        self.proposals.iter().filter(|(other, _)| other > successor).count() >= self.kept
    }

    /// Only the promise decides. Holding this very proposal is no reason to accept it, as repair may
    /// have brought it after a higher promise was given.
    pub fn judge(&self, successor: &V, ballot: &B) -> Verdict {
        match () {
            () if self.has_forgotten(successor) => Verdict::Forgotten,
            () if self.promise.as_ref() > Some(ballot) => Verdict::Outbid,
            () => Verdict::Granted,
        }
    }

    /// The proposals that it drops.
    pub fn surplus(&self) -> impl Iterator<Item = &V> {
        self.proposals.iter().rev().skip(self.kept).map(|(successor, _)| successor)
    }
}

/// What the members of one epoch's group have said to one request of a writer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Tally<B, W> {
    granted: u8,
    forgotten: u8,
    /// The proposal with the highest ballot that a promise has shown.
    highest: Option<(B, W)>,
}

impl<B, W> Default for Tally<B, W> {
    fn default() -> Self {
        Self { granted: 0, forgotten: 0, highest: None }
    }
}

impl<B: Ord, W> Tally<B, W> {
    /// Counts one more member, and the proposal that it has shown.
    pub fn add(&mut self, verdict: Verdict, shown: Option<(B, W)>) {
        self.granted = self.granted.saturating_add((verdict == Verdict::Granted).into());
        self.forgotten = self.forgotten.saturating_add((verdict == Verdict::Forgotten).into());
        if shown.as_ref().map(|it| &it.0) > self.highest.as_ref().map(|it| &it.0) {
            self.highest = shown;
        }
    }

    /// Whether a quorum has promised, or has accepted.
    pub fn is_granted(&self, resilience: Resilience) -> bool {
        usize::from(self.granted) >= resilience.quorum()
    }

    /// Whether some correct member has forgotten the successor. Liars alone cannot end a write so.
    pub fn is_forgotten(&self, resilience: Resilience) -> bool {
        usize::from(self.forgotten) >= resilience.one_correct()
    }

    /// The write that must be proposed once a quorum has promised, unless the writer is free to choose.
    pub fn bound_write(self) -> Option<W> {
        self.highest.map(|(_, write)| write)
    }
}
