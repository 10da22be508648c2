//! Which ranges a server holds, and for which of their groups it is synced or ready.
//!
//! A range passes through a sequence of groups. Each that this server belongs to is an
//! `Assignment`, which stays in the range map until it is synced or the range is released, however
//! many epochs overtake it. *Synced* means that the server holds every write that completed before
//! the group began. *Ready* means that it may answer for the range, which a member that stays may
//! do while it still syncs.
//!
//! Invariants:
//! - The ranges in the map do not overlap.
//! - A range's unsynced assignments are in the order of their epochs.
//! - Being synced for a group implies being synced for all earlier ones.

use std::collections::BTreeMap;

use dbqs_config::{Configuration, Epoch, Group, Range, RangeSet, ServerId};
use serde::{Deserialize, Serialize};

/// This server's membership of one group of a range.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    /// The epoch in which the group began.
    pub first: Epoch,
    pub group: Group,
    /// The group that held the range until then.
    pub previous: Group,
}

impl Assignment {
    /// Whether readiness carries over from the previous group. It does for a member that stays,
    /// while the quorums of both groups are sure to intersect: so not when `b` or `c` has changed.
    pub fn carries_readiness(&self, me: ServerId) -> bool {
        self.previous.has(me) && self.previous.resilience == self.group.resilience
    }

    /// Whether the group has not changed, so that only this server syncs: it has lost writes.
    pub fn is_ours_alone(&self) -> bool {
        self.previous == self.group
    }
}

/// How far this server has synced one range, and whether it is still a member.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RangeState {
    /// Whether any assignment has been synced since the range was last released. It is true from
    /// the start for a range held in the cluster's first epoch.
    founded: bool,
    /// The assignments that are not synced yet, the oldest first. All before them are synced.
    pub unsynced: Vec<Assignment>,
    /// This server is a former member, and keeps the data until a later group has it.
    pub left: bool,
}

impl RangeState {
    /// The state of a range that is held from the cluster's first epoch. Nothing was written before that.
    pub fn first() -> Self {
        Self { founded: true, ..Self::default() }
    }

    /// Notes that this server is in a new group of the range.
    pub fn assign(&mut self, assignment: Assignment) {
        self.left = false;
        self.unsynced.push(assignment);
    }

    /// Notes that it is synced for the group that began in epoch `first`, and so for those before.
    pub fn mark_synced(&mut self, first: Epoch) {
        self.founded = true;
        self.unsynced.retain(|assignment| assignment.first > first);
    }

    /// Whether this server may answer for the group of `epoch`, of which it is or was a member.
    /// Assignments up to `synced_through` count as synced, for an object that was fetched ahead.
    pub fn is_ready(&self, me: ServerId, epoch: Epoch, synced_through: Option<Epoch>) -> bool {
        let mut open =
            self.unsynced.iter().filter(|it| it.first <= epoch && Some(it.first) > synced_through);
        (self.founded || synced_through.is_some())
            && open.all(|assignment| assignment.carries_readiness(me))
    }

    /// Whether this server has lost writes, and with them what it had yet to sync here.
    pub fn is_forgotten(&self, me: ServerId) -> bool {
        !self.founded && self.unsynced.first().is_none_or(|first| first.previous.has(me))
    }

    /// Whether this server holds every write that completed before the group of `epoch` began.
    /// Staying in a group is not enough for that, and nor is an epoch in which nothing changed.
    pub fn is_synced(&self, epoch: Epoch) -> bool {
        self.founded && self.unsynced.iter().all(|assignment| assignment.first > epoch)
    }
}

/// The state of every range that this server holds. It is kept on disk, so that sync resumes after
/// a crash.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct RangeMap {
    /// The ranges, keyed by their first position. Neighbours in the same state are merged.
    ranges: BTreeMap<u64, (Range, RangeState)>,
    /// Ranges that have been released, and whose objects are not all deleted yet.
    pub garbage: RangeSet,
}

impl RangeMap {
    /// The map of a server in the cluster's first epoch.
    pub fn first(configuration: &Configuration, me: ServerId) -> Self {
        let mut range_map = Self::default();
        range_map.alter(configuration.ring().ranges_of(me).iter(), |it| *it = RangeState::first());
        range_map
    }

    /// Every range that is held, in ring order, with its state.
    pub fn iter(&self) -> impl Iterator<Item = (Range, &RangeState)> + Clone {
        self.ranges.values().map(|(range, range_state)| (*range, range_state))
    }

    /// Whether no range is held, and none is waiting to be cleared.
    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty() && self.garbage.is_empty()
    }

    /// The state of the range that contains `position`, if it is held.
    pub fn at(&self, position: u64) -> Option<&RangeState> {
        self.within(Range::point(position)).next().map(|(_, range_state)| range_state)
    }

    /// The parts of `range` that are held.
    pub fn within(&self, range: Range) -> impl Iterator<Item = (Range, &RangeState)> {
        let start = self
            .ranges
            .range(..=range.first())
            .next_back()
            .map_or(range.first(), |(first, _)| *first);
        let touching = self.ranges.range(start..=range.last()).map(|(_, held)| held);
        touching.filter_map(move |(held, range_state)| Some((held.intersect(range)?, range_state)))
    }

    /// Applies a change of epoch: marks the ranges that we have left, and adds an assignment
    /// wherever we are in a new group. Returns `false` if the ring is the same, and so nothing
    /// changed.
    pub fn enter(&mut self, old: &Configuration, new: &Configuration, me: ServerId) -> bool {
        if std::sync::Arc::ptr_eq(old.ring(), new.ring()) {
            return false;
        }
        let mine = new.ring().ranges_of(me);
        let left = old.ring().ranges_of(me).minus(&mine);
        self.alter(left.iter(), |range_state| range_state.left = true);
        self.assign(old, new, &mine, |previous, group| previous != group);
        // What is left of a range that returns is valid, and need not be fetched again.
        self.garbage = self.garbage.minus(&mine);
        true
    }

    /// The map of a server that has lost writes, as it enters `new` from `old`. It is like a new
    /// member of each of its groups, and may have leftovers of any other range.
    pub fn after_loss(old: &Configuration, new: &Configuration, me: ServerId) -> Self {
        let (mut range_map, mine) = (Self::default(), new.ring().ranges_of(me));
        range_map.alter(RangeSet::from(Range::ALL).minus(&mine).iter(), |it| it.left = true);
        range_map.assign(old, new, &mine, |_, _| true);
        range_map
    }

    /// Adds an assignment for each part of `ranges` whose previous and new group are `wanted`.
    fn assign(
        &mut self,
        old: &Configuration,
        new: &Configuration,
        ranges: &RangeSet,
        wanted: fn(&Group, &Group) -> bool,
    ) {
        for (part, group) in ranges.iter().flat_map(|range| new.ring().groups_over(range)) {
            let pieces = old.ring().groups_over(part).into_iter();
            for (piece, previous) in pieces.filter(|(_, previous)| wanted(previous, &group)) {
                let assignment = Assignment { first: new.epoch(), group: group.clone(), previous };
                self.alter([piece], |range_state| range_state.assign(assignment.clone()));
            }
        }
    }

    /// Marks `ranges` as synced for the group that began in epoch `first`, and so also for the
    /// groups before it.
    pub fn mark_synced(&mut self, ranges: &RangeSet, first: Epoch) {
        self.alter(ranges.iter(), |range_state| range_state.mark_synced(first));
    }

    /// Gives up `ranges`, and queues their objects for deletion.
    pub fn release(&mut self, ranges: &RangeSet) {
        debug_assert!(ranges.iter().flat_map(|range| self.within(range)).all(|(_, it)| it.left));
        for range in ranges.iter() {
            self.cut_out(range);
        }
        self.garbage = self.garbage.union(ranges);
    }

    /// Removes and returns the entries within `range`, splitting those that reach beyond it.
    fn cut_out(&mut self, range: Range) -> Vec<(Range, RangeState)> {
        for boundary in [range.first().checked_sub(1), Some(range.last())].into_iter().flatten() {
            if let Some((_, (held, range_state))) = self.ranges.range_mut(..=boundary).next_back()
                && let (Some(before), Some(after)) = (held.through(boundary), held.after(boundary))
            {
                *held = before;
                let range_state = range_state.clone();
                self.ranges.insert(after.first(), (after, range_state));
            }
        }
        self.ranges
            .extract_if(range.first()..=range.last(), |_, _| true)
            .map(|(_, held)| held)
            .collect()
    }

    /// Changes every position of `ranges`. One that is not held starts from the default.
    fn alter(&mut self, ranges: impl IntoIterator<Item = Range>, change: impl Fn(&mut RangeState)) {
        for range in ranges {
            let mut parts = self.cut_out(range);
            let gaps = RangeSet::from(range).minus(&parts.iter().map(|(part, _)| *part).collect());
            parts.extend(gaps.iter().map(|gap| (gap, RangeState::default())));
            for (part, mut range_state) in parts {
                change(&mut range_state);
                self.insert_merging(part, range_state);
            }
        }
    }

    fn insert_merging(&mut self, mut range: Range, range_state: RangeState) {
        debug_assert!(self.within(range).next().is_none(), "two ranges overlap");
        let before = self.ranges.range(..range.first()).next_back();
        let after = self.ranges.range(range.first()..).next();
        let alike = before.into_iter().chain(after).filter(|(_, (_, other))| *other == range_state);
        for neighbour in alike.map(|(_, (neighbour, _))| *neighbour).collect::<Vec<_>>() {
            if let Some(joined) = neighbour.join(range).or(range.join(neighbour)) {
                self.ranges.remove(&neighbour.first());
                range = joined;
            }
        }
        self.ranges.insert(range.first(), (range, range_state));
    }
}
