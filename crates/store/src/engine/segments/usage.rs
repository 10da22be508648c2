//! How much of each segment is still needed, and which is worth cleaning.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::files::Location;
use crate::{Load, Space};

/// The bytes of one segment.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentUsage {
    pub total: u64,
    /// Of the items that the index points to.
    pub live: u64,
    /// Of removals. A rebuild needs them while a segment up to `horizon` exists, as that may still
    /// hold what they removed.
    removals: u64,
    horizon: u32,
}

/// The usage of every segment, by its number.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage(pub BTreeMap<u32, SegmentUsage>);

impl Usage {
    /// Whether there is more room above the reserve than garbage.
    pub fn has_room_to_wait(&self, Load { space, room, .. }: Load) -> bool {
        let garbage: u64 = self.0.values().map(|it| it.total.saturating_sub(it.live)).sum();
        space == Space::Enough && room.spare_bytes >= garbage.try_into().unwrap_or(i64::MAX)
    }

    /// The least percentage of garbage at which a segment is cleaned. Cleaning rewrites the rest, so a
    /// store waits until that is little, unless the garbage would fill the disk first.
    pub fn threshold(&self, load: Load) -> u64 {
        match self.has_room_to_wait(load) {
            true if load.is_idle => 35,
            true => 75,
            // A hand-over leaves a little garbage in every segment, and goes on only once that is freed.
            false if load.room.spare_bytes < -load.room.reserve_bytes / 4 => 1,
            false => 5,
        }
    }

    pub fn of(&mut self, segment: u32) -> &mut SegmentUsage {
        self.0.entry(segment).or_default()
    }

    /// Takes note that an index row now points to `new`, and no longer to `old`.
    pub fn repoint(&mut self, old: Option<Location>, new: Option<Location>) {
        if let Some((old, usage)) = old.and_then(|old| Some((old, self.0.get_mut(&old.segment)?))) {
            usage.live = usage.live.saturating_sub(old.length.into());
        }
        if let Some(new) = new {
            self.of(new.segment).live += u64::from(new.length);
        }
    }

    pub fn add_removal(&mut self, at: Location, horizon: u32) {
        let usage = self.of(at.segment);
        usage.removals += u64::from(at.length);
        usage.horizon = usage.horizon.max(horizon);
    }

    /// Whether a removal in `segment` must outlive it.
    pub fn needs_removal(&self, segment: u32, horizon: u32) -> bool {
        self.0.keys().next().is_some_and(|oldest| *oldest <= horizon && *oldest != segment)
    }

    /// The bytes of a segment that cleaning it may have to write again.
    pub fn needed(&self, segment: u32) -> u64 {
        self.0.get(&segment).map_or(0, |it| {
            it.live + if self.needs_removal(segment, it.horizon) { it.removals } else { 0 }
        })
    }

    /// The segment below `before` that frees most for what it costs, if enough of it is garbage. Less than
    /// `least_bytes` of garbage are not worth the trouble, unless that is all there is in it.
    pub fn best_to_clean(
        &self,
        percent: u64,
        least_bytes: u64,
        active: u32,
        before: u32,
    ) -> Option<u32> {
        let rated = self.0.range(..before).filter_map(|(segment, usage)| {
            let needed = self.needed(*segment);
            let garbage = usage.total.saturating_sub(needed);
            let is_worth_it = garbage * 100 >= usage.total * percent && garbage >= least_bytes;
            (is_worth_it || (needed == 0 && *segment != active))
                .then(|| (needed * 1000 / usage.total.max(1), *segment))
        });
        let oldest = self.0.keys().next().copied().filter(|oldest| *oldest < before);
        let best = rated.min().map(|(_, segment)| segment);
        best.or(oldest.filter(|_| self.has_many_removals(percent, least_bytes)))
    }

    /// Removals become garbage only once the older segments are gone, however live those are. Says
    /// whether they take so much of the store that it pays to rewrite it from its oldest segment on.
    fn has_many_removals(&self, percent: u64, least_bytes: u64) -> bool {
        let live: u64 = self.0.values().map(|it| it.live).sum();
        let needed: u64 = self.0.keys().map(|segment| self.needed(*segment)).sum();
        needed - live >= least_bytes.max(needed * percent / 100).max(1)
    }
}
