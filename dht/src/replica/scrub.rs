//! Work on the local disk alone: clearing released ranges, and checking stored bytes.

use std::time::Duration;

use dbqs_config::{Configuration, Level, Range, Time};
use dbqs_store::{Disk, StoreError};
use rand::Rng as _;

use super::{
    gc::{self, Ownership},
    storage::{
        LocalState,
        objects::{self, Stored},
        rows::HeaderRow,
    },
};
use crate::{
    Context,
    protocol::object::{Class, ObjectKey, Stamp},
};

/// Few, since clients' writes wait behind the removals. On a nearly full disk they wait for them anyway.
const ROWS_SWEPT_PER_TICK: usize = 128;
const ROWS_SWEPT_PER_TICK_WHEN_FULL: usize = 1024;
/// The pause between two rounds of the scrub, in periods of `repair_every`.
const REST_BETWEEN_SCRUBS: u32 = 6;
/// The scrub's pace is given for each period of `repair_every`, or of this if that is longer.
const LONGEST_PERIOD: Duration = Duration::from_secs(600);
/// The least that it checks in a period.
const ROWS_PER_PERIOD: u64 = 1 << 16;
const BYTES_PER_PERIOD: u64 = 2 << 30;
/// On a large disk it goes faster, so that a round takes at most this many periods: three days.
const PERIODS_PER_ROUND: u64 = 432;
const LEAST_ROWS_PER_STEP: u64 = 32;
/// In three days, one every quarter of a second.
const STEPS_PER_ROUND: u64 = 1 << 20;

/// A step of the scrub. It only reads, so it may run on any thread.
pub struct ScrubStep {
    range: Range,
    rows: usize,
}

/// What a [`ScrubStep`] has found. The store may have changed under it, so the replica looks again
/// at each object before it acts.
pub struct Scrubbed {
    range: Range,
    through: Result<u64, StoreError>,
    /// `None` for an object that could not be read.
    objects: Vec<(ObjectKey, Option<Sound>)>,
}

struct Sound {
    ownership: Ownership,
    length: u32,
    unconfirmed: Option<Stamp>,
    /// It is a proposal with a value, which its record may have outdated.
    may_be_spent: bool,
}

impl ScrubStep {
    /// Reads the step's objects, and checks each against its header.
    pub fn run(self, disk: &Disk) -> Scrubbed {
        let mut found = Vec::new();
        let through = objects::visit(disk, self.range, self.rows, |key, row| {
            let held = HeaderRow::decode(&key, &row).ok();
            let sound = held.filter(|held| objects::object(disk, &key, held).is_ok()).map(|held| {
                let unconfirmed = held.is_unconfirmed().then_some(held.stamp);
                let may_be_spent = key.class == Class::Proposal && held.length > 0;
                Sound {
                    ownership: Ownership::of(key, &held),
                    length: held.length,
                    unconfirmed,
                    may_be_spent,
                }
            });
            found.push((key, sound));
            Ok(())
        });
        Scrubbed { range: self.range, through, objects: found }
    }
}

fn count(stored: Stored) -> u64 {
    stored.records.saturating_add(stored.tombstones).saturating_add(stored.chunks)
}

/// How long checking so many rows and bytes should take, of a store that holds `stored`.
fn pace(repair_every: Duration, stored: Stored, rows: u64, bytes: u64) -> Duration {
    // Rows and bytes get half of the round each.
    let periods = |done: u64, all: u64, least: u64| {
        done as f64 / least.max(all / (PERIODS_PER_ROUND / 2)) as f64
    };
    repair_every.min(LONGEST_PERIOD).mul_f64(
        periods(rows, count(stored), ROWS_PER_PERIOD)
            + periods(bytes, stored.bytes, BYTES_PER_PERIOD),
    )
}

/// Deletes the objects of released ranges, and slowly reads all others to find damaged copies. It
/// also deletes the objects of accounts that are given up, as it meets them.
#[derive(Default)]
pub struct Scrubber {
    /// How many objects have been removed since disk space was last reclaimed.
    removed: u64,
    /// The ranges that this round of the scrub has yet to check. The next one is last.
    unscrubbed: Vec<Range>,
    next_scrub: Option<Time>,
    /// When the step that is under way began.
    step_began: Option<Time>,
    /// The step that the caller has yet to run.
    pub step: Option<ScrubStep>,
}

impl Scrubber {
    /// Begins a new round at once, if an account has just been given up.
    pub fn enter(&mut self, cx: &Context, left: &Configuration) {
        let roster = cx.configuration.roster();
        let is_new = |account| roster.is_given_up(account) && !left.roster().is_given_up(account);
        if left.level() >= Level::TWO && roster.terms.keys().any(is_new) {
            (self.next_scrub, self.unscrubbed) = (Some(cx.now), vec![Range::ALL]);
        }
    }

    /// Does a bounded amount of deleting and checking, unless the disk is behind with its writes.
    pub fn handle_tick(&mut self, cx: &mut Context, local: &mut LocalState) {
        if !cx.disk.is_backlogged() {
            self.sweep(cx, local);
            self.begin_step(cx, local);
        }
    }

    /// Deletes some of the objects in released ranges.
    fn sweep(&mut self, cx: &mut Context, local: &mut LocalState) {
        let mut budget = if cx.disk.is_nearly_full() {
            ROWS_SWEPT_PER_TICK_WHEN_FULL
        } else {
            ROWS_SWEPT_PER_TICK
        };
        while let Some(&range) = local.range_map.garbage.ranges().first().filter(|_| budget > 0) {
            let mut rows = Vec::new();
            let visited = objects::rows(cx.disk, range).take(budget).try_for_each(|row| {
                row.map(|(key, row)| rows.push((key, HeaderRow::decode(&key, &row).ok())))
            });
            // More may be left at the last position, which a key's versions all share.
            let unfinished = rows.get(budget - 1).map(|it| it.0.position());
            rows.iter().for_each(|(key, held)| local.objects.remove(cx.disk, key, held.as_ref()));
            (self.removed, budget) =
                (self.removed + rows.len() as u64, budget.saturating_sub(rows.len() + 8));
            if matches!(visited, Err(StoreError::Unavailable(_))) {
                return;
            }
            // Rows that cannot be scanned are left: they must not keep a server from retiring.
            let cleared = match unfinished {
                Some(position) => position.checked_sub(1).and_then(|before| range.through(before)),
                None => Some(range),
            };
            let Some(cleared) = cleared else { return };
            local.range_map.garbage = local.range_map.garbage.minus(&cleared.into());
            if local.range_map.garbage.is_empty() {
                local.save_range_map(cx.disk);
                self.reclaim(cx, local);
            }
        }
    }

    /// Compacts the store once the objects removed exceed a tenth of those that are left. It waits
    /// that long because compaction rewrites all that is left.
    fn reclaim(&mut self, cx: &mut Context, local: &LocalState) {
        if self.removed * 10 > count(local.objects.stored()) {
            self.removed = 0;
            cx.disk.reclaim_space();
        }
    }

    fn begin_step(&mut self, cx: &mut Context, local: &LocalState) {
        let repair_every = cx.configuration.policy().repair_every;
        let next = self.next_scrub.get_or_insert(cx.now + repair_every);
        *next = (*next).min(cx.now + repair_every * REST_BETWEEN_SCRUBS + Time::from_secs(10));
        if cx.now < *next || self.step_began.is_some() {
            return;
        }
        if self.unscrubbed.is_empty() {
            // Start at a random position, so that a server that is often restarted still checks
            // everything.
            let start = cx.rng.r#gen();
            self.unscrubbed
                .extend([Range::ALL.through(start), Range::ALL.after(start)].into_iter().flatten());
        }
        let rows =
            LEAST_ROWS_PER_STEP.max(count(local.objects.stored()) / STEPS_PER_ROUND) as usize;
        self.step = self.unscrubbed.pop().map(|range| ScrubStep { range, rows });
        self.step_began = Some(cx.now);
    }

    /// Acts on what a step has found, and sets the time of the next.
    pub fn handle_scrubbed(&mut self, cx: &mut Context, local: &mut LocalState, found: Scrubbed) {
        let (mut rows, mut bytes) = (0, 0);
        for (key, sound) in found.objects {
            match sound
                .filter(|it| !it.may_be_spent && !gc::is_given_up(cx.configuration, it.ownership))
            {
                Some(sound) => {
                    (rows, bytes) = (rows + 1, bytes + u64::from(sound.length));
                    local.objects.unconfirmed.extend(sound.unconfirmed.map(|stamp| (key, stamp)));
                }
                None => self.look_again(cx, local, &key),
            }
        }
        match found.through {
            Ok(through) => {
                self.unscrubbed.extend(found.range.after(through));
                // So that repair sees what the disk holds, even if it has lost a row unnoticed.
                local
                    .objects
                    .fingerprints
                    .forget(found.range.through(through).unwrap_or(found.range));
            }
            Err(error) => _ = local.scan_failed(&error),
        }
        let repair_every = cx.configuration.policy().repair_every;
        let began = self.step_began.take().unwrap_or(cx.now);
        let mut next = began + pace(repair_every, local.objects.stored(), rows, bytes);
        if self.unscrubbed.is_empty() {
            next += repair_every * REST_BETWEEN_SCRUBS;
            self.reclaim(cx, local);
        }
        self.next_scrub = Some(next);
    }

    /// Removes the object if it is given up, marks it if it is damaged, and drops a proposal's value if
    /// that is spent.
    fn look_again(&mut self, cx: &mut Context, local: &mut LocalState, key: &ObjectKey) {
        let Ok(Some(held)) = local.header_row(cx.disk, key) else { return };
        if gc::is_given_up(cx.configuration, Ownership::of(*key, &held)) {
            local.objects.remove(cx.disk, key, Some(&held));
            self.removed += 1;
        } else if local.checked(key, objects::object(cx.disk, key, &held)).is_ok() {
            local.objects.drop_spent_value(cx.disk, key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn round_takes_at_most_three_days_however_much_is_stored() {
        let day = Duration::from_secs(86_400);
        for (records, bytes) in
            [(20_000_000, 20 << 40), (4_000_000_000, 4 << 40), (1 << 20, 1 << 30)]
        {
            for repair_every in [LONGEST_PERIOD, day] {
                let stored = Stored { records, bytes, ..Stored::default() };
                let round = pace(repair_every, stored, records, bytes);
                assert!(day / 24 < round && round <= 3 * day + day / 1000, "{round:?}");
            }
        }
    }
}
