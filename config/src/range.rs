//! Ranges of positions on the ring, and sets of them.
//!
//! Invariants, which hold for decoded values too:
//! - A [`Range`] is never empty: `first <= last`.
//! - The ranges of a [`RangeSet`] are in order, and neither overlap nor touch.

use serde::{Deserialize, Serialize};

/// Positions on the ring from `first` to `last`, both included. A range never wraps around.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "(u64, u64)", into = "(u64, u64)")]
pub struct Range {
    first: u64,
    last: u64,
}

impl Range {
    /// The whole ring.
    pub const ALL: Self = Self { first: 0, last: u64::MAX };

    /// The range from `first` to `last`, or `None` if it would end before it begins.
    pub fn new(first: u64, last: u64) -> Option<Self> {
        (first <= last).then_some(Self { first, last })
    }

    /// The range that holds only this position.
    pub fn point(position: u64) -> Self {
        Self { first: position, last: position }
    }

    /// The lowest position in the range.
    pub fn first(self) -> u64 {
        self.first
    }

    /// The highest position in the range.
    pub fn last(self) -> u64 {
        self.last
    }

    /// Whether the position lies in the range, which includes both its ends.
    pub fn contains(self, position: u64) -> bool {
        (self.first..=self.last).contains(&position)
    }

    /// The positions that lie in both ranges, if there are any.
    pub fn intersect(self, other: Self) -> Option<Self> {
        Self::new(self.first.max(other.first), self.last.min(other.last))
    }

    /// The part up to and including `position`.
    pub fn through(self, position: u64) -> Option<Self> {
        Self::new(self.first, self.last.min(position))
    }

    /// The part past `position`.
    pub fn after(self, position: u64) -> Option<Self> {
        Self::new(self.first.max(position.checked_add(1)?), self.last)
    }

    /// One range for both, if `next` begins within this one or right after it.
    pub fn join(self, next: Self) -> Option<Self> {
        (self.first..=self.last.saturating_add(1))
            .contains(&next.first)
            .then_some(Self { first: self.first, last: self.last.max(next.last) })
    }

    /// The fraction of the ring that the range covers, from 0 to 1.
    pub fn share(self) -> f64 {
        ((self.last - self.first) as f64 + 1.0) / 2f64.powi(64)
    }
}

impl TryFrom<(u64, u64)> for Range {
    type Error = &'static str;

    fn try_from((first, last): (u64, u64)) -> Result<Self, Self::Error> {
        Self::new(first, last).ok_or("a range ends before it begins")
    }
}

impl From<Range> for (u64, u64) {
    fn from(range: Range) -> Self {
        (range.first, range.last)
    }
}

/// A set of positions, as ranges in order that neither overlap nor touch.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Range>")]
pub struct RangeSet(Vec<Range>);

impl RangeSet {
    /// The set's ranges as a slice, in order.
    pub fn ranges(&self) -> &[Range] {
        &self.0
    }

    /// Iterates over the set's ranges, in order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Range> + '_ {
        self.0.iter().copied()
    }

    /// Whether the set holds no position.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The number of separate ranges, not of positions.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The parts of the set that lie within `range`.
    pub fn within(&self, range: Range) -> impl Iterator<Item = Range> + '_ {
        let start = self.0.partition_point(|own| own.last < range.first);
        self.0.iter().skip(start).map_while(move |own| own.intersect(range))
    }

    /// Whether every position of `range` is in the set.
    pub fn covers(&self, range: Range) -> bool {
        self.within(range).next() == Some(range)
    }

    /// Whether the position lies in one of the set's ranges.
    pub fn contains(&self, position: u64) -> bool {
        self.covers(Range::point(position))
    }

    /// Adds a range, merging it with those that it overlaps or touches.
    pub fn insert(&mut self, range: Range) {
        let start = self.0.partition_point(|own| own.last.saturating_add(1) < range.first);
        let end = self.0.partition_point(|own| own.first <= range.last.saturating_add(1));
        let merged = self.0.drain(start..end).fold(range, |merged, own| Range {
            first: merged.first.min(own.first),
            last: merged.last.max(own.last),
        });
        self.0.insert(start, merged);
    }

    /// The positions that are in either set.
    pub fn union(&self, other: &Self) -> Self {
        self.iter().chain(other.iter()).collect()
    }

    /// The positions that are in both sets.
    pub fn intersect(&self, other: &Self) -> Self {
        Self(self.iter().flat_map(|range| other.within(range)).collect())
    }

    /// The positions that are in this set and not in `other`.
    pub fn minus(&self, other: &Self) -> Self {
        let mut gaps = Vec::new();
        let mut rest = Some(Range::ALL);
        for range in other.iter() {
            gaps.extend(range.first.checked_sub(1).and_then(|before| rest?.through(before)));
            rest = Range::ALL.after(range.last);
        }
        gaps.extend(rest);
        self.intersect(&Self(gaps))
    }

    /// The positions of `range` that lie in at least `needed` of `sets`.
    pub fn covered_by<'a>(
        range: Range,
        sets: impl IntoIterator<Item = &'a Self>,
        needed: usize,
    ) -> Self {
        // Entry k holds the positions seen in at least k sets so far.
        let mut depths = vec![Self::default(); needed];
        depths.insert(0, range.into());
        for set in sets {
            let mut rising = Self::default();
            for depth in &mut depths {
                let next = depth.intersect(set);
                *depth = depth.union(&rising);
                rising = next;
            }
        }
        depths.pop().unwrap_or_default()
    }
}

impl From<Range> for RangeSet {
    fn from(range: Range) -> Self {
        Self(vec![range])
    }
}

impl From<Vec<Range>> for RangeSet {
    fn from(mut ranges: Vec<Range>) -> Self {
        ranges.sort();
        ranges.dedup_by(|next, kept| kept.join(*next).map(|joined| *kept = joined).is_some());
        Self(ranges)
    }
}

impl FromIterator<Range> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range>>(ranges: I) -> Self {
        Vec::from_iter(ranges).into()
    }
}
