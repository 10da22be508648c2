//! Work on the local disk alone: clearing released ranges, and checking stored bytes.

use dbqs_config::{Range, Time};
use dbqs_store::StoreError;
use rand::Rng as _;

use super::{
    gc,
    storage::{LocalState, objects, rows::HeaderRow},
};
use crate::Context;

const ROWS_SWEPT_PER_TICK: usize = 1024;
const ROWS_SCRUBBED_PER_TICK: usize = 8;
const SCRUB_BYTES_PER_MILLISECOND: u64 = 4 << 10;
/// The pause between two rounds of the scrub, in periods of `repair_every`.
const REST_BETWEEN_SCRUBS: u32 = 6;

/// Deletes the objects of released ranges, and slowly reads all others to find damaged copies. It
/// also deletes the records and chunks of revoked accounts as it meets them.
#[derive(Default)]
pub struct Scrubber {
    /// How many objects have been removed since disk space was last reclaimed.
    removed: u64,
    /// The ranges that this round of the scrub has yet to check. The next one is last.
    unscrubbed: Vec<Range>,
    next_scrub: Option<Time>,
}

impl Scrubber {
    /// Does a bounded amount of deleting and checking, unless the disk is behind with its writes.
    pub fn handle_tick(&mut self, cx: &mut Context, local: &mut LocalState) {
        if !cx.disk.is_backlogged() {
            self.sweep(cx, local);
            self.scrub(cx, local);
        }
    }

    /// Deletes some of the objects in released ranges.
    fn sweep(&mut self, cx: &mut Context, local: &mut LocalState) {
        let mut budget = ROWS_SWEPT_PER_TICK;
        while let Some(&range) = local.range_map.garbage.ranges().first().filter(|_| budget > 0) {
            let mut rows = Vec::new();
            let visited = objects::visit(cx.disk, range, budget, |key, row| {
                rows.push((key, HeaderRow::decode(&key, &row).ok()));
                Ok(())
            });
            rows.iter().for_each(|(key, held)| local.objects.remove(cx.disk, key, held.as_ref()));
            (self.removed, budget) =
                (self.removed + rows.len() as u64, budget.saturating_sub(rows.len() + 8));
            if matches!(visited, Err(StoreError::Unavailable(_))) {
                return;
            }
            // Rows that cannot be scanned are left: they must not keep a server from retiring.
            let cleared = visited.ok().and_then(|through| range.through(through)).unwrap_or(range);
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
        let stored = local.objects.stored();
        if self.removed * 10
            > stored.records.saturating_add(stored.tombstones).saturating_add(stored.chunks)
        {
            self.removed = 0;
            cx.disk.reclaim_space();
        }
    }

    fn scrub(&mut self, cx: &mut Context, local: &mut LocalState) {
        let repair_every = cx.configuration.policy().repair_every;
        let next = self.next_scrub.get_or_insert(cx.now + repair_every);
        *next = (*next).min(cx.now + repair_every * REST_BETWEEN_SCRUBS + Time::from_secs(10));
        if cx.now < *next {
            return;
        }
        if self.unscrubbed.is_empty() {
            // Start at a random position, so that a server that is often restarted still checks
            // everything.
            let start = cx.rng.r#gen();
            self.unscrubbed
                .extend([Range::ALL.through(start), Range::ALL.after(start)].into_iter().flatten());
        }
        let Some(range) = self.unscrubbed.pop() else { return };
        let (mut bytes, mut given_up) = (0, Vec::new());
        let visited = objects::visit(cx.disk, range, ROWS_SCRUBBED_PER_TICK, |key, row| {
            let checked = HeaderRow::decode(&key, &row).and_then(|held| {
                if gc::is_given_up(cx.configuration, &key, &held.account) {
                    given_up.push((key, held));
                    return Ok(());
                }
                objects::object(cx.disk, &key, &held).map(|_| bytes += u64::from(held.length))
            });
            local.checked(&key, checked).ok();
            Ok(())
        });
        given_up.iter().for_each(|(key, held)| local.objects.remove(cx.disk, key, Some(held)));
        self.removed += given_up.len() as u64;
        match visited {
            Ok(through) => self.unscrubbed.extend(range.after(through)),
            Err(error) => _ = local.scan_failed(&error),
        }
        *next = cx.now + Time::from_millis(bytes / SCRUB_BYTES_PER_MILLISECOND);
        if self.unscrubbed.is_empty() {
            *next += repair_every * REST_BETWEEN_SCRUBS;
            self.reclaim(cx, local);
        }
    }
}
