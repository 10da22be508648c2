//! Brings the index up to the end of the log, from its last checkpoint or from nothing.
//!
//! A flaw in the log is one of three things:
//! - A torn last batch, which was never acknowledged. It is dropped.
//! - A damaged row or value, whose key is known. It reads as damaged, and is healed from other servers.
//! - A gap. Nobody knows what it held, so the store refuses to open.

use std::path::Path;

use super::{
    apply::apply,
    files::{Location, Segments},
    index::{Checkpoint, Index},
    item::{self, Found, Kind},
    log::{self, Position},
};
use crate::StoreError;

/// An index that has reached the end of the log.
pub struct Recovered {
    pub index: Index,
    pub reached: Checkpoint,
    /// How far it would get again after a crash.
    pub flushed: Position,
}

/// Opens the index in `folder`, and builds it again if it cannot be used.
pub fn recover(
    folder: &Path,
    segments: &Segments,
    flush_bytes: u64,
) -> Result<Recovered, StoreError> {
    if let Some((index, checkpoint)) = Index::open(folder) {
        let mut recovered = Recovered { index, flushed: checkpoint.end, reached: checkpoint };
        let replayed = recovered.replay(segments, flush_bytes);
        if !recovered.index.is_damaged() {
            return replayed.map(|()| recovered);
        }
    }
    rebuild(folder, segments, flush_bytes)
}

/// Builds the index from the segments alone.
pub fn rebuild(
    folder: &Path,
    segments: &Segments,
    flush_bytes: u64,
) -> Result<Recovered, StoreError> {
    let all = segments.all();
    if all.len() > 1 {
        tracing::warn!("building the index again from {} segments", all.len());
    }
    // The newest commit says how many segments there should be.
    let mut newest_first = all.iter().rev().map(|(number, salt)| {
        let bytes = segments.read_whole(*number, *salt)?;
        let commits = item::read_all(&bytes, *salt, 0).filter(|it| it.item.kind == Kind::Commit);
        let count = commits.filter_map(|it| it.item.number()).last();
        Ok::<_, StoreError>(count.map(|count| all.range(..=number).count() < count as usize))
    });
    if newest_first.find_map(Result::transpose).transpose()? == Some(true) {
        return Err(StoreError::WritesLost);
    }
    let (index, reached) = (Index::create(folder)?, Checkpoint::default());
    let mut recovered = Recovered { index, flushed: reached.end, reached };
    recovered.replay(segments, flush_bytes).map(|()| recovered)
}

impl Recovered {
    fn replay(&mut self, segments: &Segments, flush_bytes: u64) -> Result<(), StoreError> {
        let (all, mark) = (segments.all(), log::read_mark(&segments.folder));
        // Cleaning has deleted segments only before the last checkpoint.
        let is_rebuilding = self.reached.end == Position::default();
        if !is_rebuilding && mark == 0 && !all.contains_key(&self.reached.end.segment) {
            return Err(StoreError::WritesLost);
        }
        for (number, salt) in all.range(self.reached.end.segment..) {
            let is_last = all.range(number + 1..).next().is_none();
            let bytes = segments.read_whole(*number, *salt)?;
            let end = &mut self.reached.end;
            let may_skip = is_rebuilding && *number != end.segment + 1 && *number != end.segment;
            if *number != end.segment {
                (end.segment, end.offset) = (*number, 0);
            }
            let found: Vec<_> = item::read_all(&bytes, *salt, end.offset).collect();
            if let Some(first) = found.first().filter(|_| may_skip) {
                end.batch = first.batch - 1;
            }
            self.reached.usage.of(*number);
            // A batch is begun only once the one before is durable.
            let durable = found.last().map_or(0, |last| last.batch - 1).max(mark);
            for batch in found.split_inclusive(|it| it.item.kind == Kind::Commit) {
                let may_be_torn = is_last && self.reached.end.batch >= durable;
                if !self.replay_batch(batch, may_be_torn, segments)? {
                    break;
                }
            }
            // A segment is begun only once the one before has a batch.
            let end = self.reached.end.offset as usize;
            if !is_last && (end == 0 || end < bytes.len()) {
                return Err(StoreError::WritesLost);
            }
            if !is_last && self.index.unsealed_bytes() >= flush_bytes {
                self.flush_part(is_rebuilding)?;
            }
        }
        if self.reached.end.batch < mark { Err(StoreError::WritesLost) } else { Ok(()) }
    }

    /// Says whether the batch was whole.
    fn replay_batch(
        &mut self,
        batch: &[Found],
        may_be_torn: bool,
        segments: &Segments,
    ) -> Result<bool, StoreError> {
        let Checkpoint { end, usage } = &mut self.reached;
        let mut next = Position { batch: end.batch + 1, ..*end };
        let has_no_gap = batch.iter().all(|found| {
            let follows = (found.offset, found.batch) == (next.offset, next.batch);
            next.offset = found.offset + found.length;
            follows
        });
        let is_whole = has_no_gap && batch.last().is_some_and(|it| it.item.kind == Kind::Commit);
        if may_be_torn && !(is_whole && batch.iter().all(|found| found.is_intact)) {
            return Ok(false);
        }
        if !is_whole {
            return Err(StoreError::WritesLost);
        }
        let locate =
            |it: &Found| Location { segment: next.segment, offset: it.offset, length: it.length };
        apply(batch.iter().map(|found| (found.item, locate(found))), &self.index, segments, usage)?;
        *end = next;
        Ok(true)
    }

    /// Keeps the index's memory bounded during a long replay.
    fn flush_part(&mut self, is_rebuilding: bool) -> Result<(), StoreError> {
        // A rebuild that is cut short begins again, so its parts carry no checkpoint.
        self.index.seal((!is_rebuilding).then_some(&self.reached));
        match self.index.flush() {
            Ok(()) => while self.index.compact() == Ok(true) {},
            Err(StoreError::Full) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
