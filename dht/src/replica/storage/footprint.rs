//! Counts what coding has saved on one server, and what is still whole.

use dbqs_config::Range;
use dbqs_store::{Disk, StoreError, Table};
use serde::{Deserialize, Serialize};

use super::{objects, rows::HeaderRow};
use crate::protocol::{coding::Form, object::ObjectKey};

pub(super) const KEY: &[u8] = b"footprint";
const ROWS_COUNTED_PER_STEP: usize = 2048;

/// How one server stores the pieces that are long enough to be coded. At level 1 all sizes are zero.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Footprint {
    /// The length of those that it has whole.
    pub whole_bytes: u64,
    /// The length of its fragments.
    pub fragment_bytes: u64,
    /// The length of the pieces that they are fragments of.
    pub coded_bytes: u64,
    /// The pieces from before level 2 have all been counted.
    pub is_complete: bool,
}

/// Keeps a [`Footprint`] up to date. Level 1 did not, so its rows are counted once, a few at a time.
#[derive(Default, Serialize, Deserialize)]
pub struct FootprintCounter {
    pub footprint: Footprint,
    /// Until the count is complete, it has the whole pieces below this position.
    counted_below: u64,
    #[serde(skip)]
    has_changed: bool,
}

impl FootprintCounter {
    pub fn open(disk: &Disk) -> Result<Self, StoreError> {
        Ok(disk.load(Table::Counters, KEY)?.unwrap_or_default())
    }

    /// Writes the counts, if they have changed. At level 1 they never do.
    pub fn save(&mut self, disk: &mut Disk) {
        if std::mem::take(&mut self.has_changed) {
            disk.save(Table::Counters, KEY, self);
        }
    }

    /// Adds a row to the counts if `sign` is 1, and takes it out if that is -1.
    pub fn count(&mut self, key: &ObjectKey, held: &HeaderRow, sign: i64) {
        let add =
            |sum: &mut u64, bytes: u32| *sum = sum.saturating_add_signed(sign * i64::from(bytes));
        let footprint = &mut self.footprint;
        if held.form() != Form::Whole {
            add(&mut footprint.fragment_bytes, held.length);
            add(&mut footprint.coded_bytes, held.whole_length());
        } else if held.can_shrink(key)
            && (footprint.is_complete || key.position() < self.counted_below)
        {
            add(&mut footprint.whole_bytes, held.length);
        } else {
            return;
        }
        self.has_changed = true;
    }

    /// Counts the next few rows, unless all are counted. Call it only from level 2 on.
    pub fn catch_up(&mut self, disk: &mut Disk) -> Option<()> {
        let rest =
            Range::new(self.counted_below, u64::MAX).filter(|_| !self.footprint.is_complete)?;
        let mut bytes = 0;
        let through = objects::visit(disk, rest, ROWS_COUNTED_PER_STEP, |key, row| {
            let held = objects::piece_row(&key, &row).and_then(Result::ok);
            bytes += held.filter(|it| it.can_shrink(&key)).map_or(0, |it| u64::from(it.length));
            Ok(())
        });
        let next = through.ok()?.checked_add(1);
        self.footprint.whole_bytes += bytes;
        (self.counted_below, self.footprint.is_complete) = (next.unwrap_or(0), next.is_none());
        disk.save(Table::Counters, KEY, self);
        Some(())
    }
}
