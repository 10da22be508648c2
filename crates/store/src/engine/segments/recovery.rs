//! Brings the index up to the end of the log, from its last checkpoint or from nothing.
//!
//! A flaw in the log is one of three things:
//! - A torn last batch, which was never acknowledged. It is dropped.
//! - A damaged row or value, whose key is known. It reads as damaged, and is healed from other servers.
//! - A gap. Nobody knows what it held, so the store keeps the whole batches around it, and says
//!   that it has lost writes. Until that is durable, nothing may remove the signs of the gap.

use std::{collections::BTreeSet, path::Path};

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
    /// The segments that have a gap, or that border on one.
    pub gaps: BTreeSet<u32>,
    /// The segment of the last whole batch, and how many segments that batch says there were.
    counted: (u32, u32),
}

/// Opens the index in `folder`, and builds it again if it cannot be used.
pub fn recover(
    folder: &Path,
    segments: &Segments,
    flush_bytes: u64,
) -> Result<Recovered, StoreError> {
    if let Some((index, checkpoint)) = Index::open(folder) {
        let mut recovered = Recovered::at(index, checkpoint);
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
    let mut recovered = Recovered::at(Index::create(folder)?, Checkpoint::default());
    recovered.replay(segments, flush_bytes)?;
    let (segment, count) = recovered.counted;
    recovered.gaps.extend((all.range(..=segment).count() < count as usize).then_some(segment));
    Ok(recovered)
}

impl Recovered {
    fn at(index: Index, reached: Checkpoint) -> Self {
        Self { index, flushed: reached.end, reached, gaps: BTreeSet::new(), counted: (0, 0) }
    }

    fn replay(&mut self, segments: &Segments, flush_bytes: u64) -> Result<(), StoreError> {
        let (all, mark) = (segments.all(), log::read_mark(&segments.folder));
        // Cleaning has deleted segments only before the last checkpoint.
        let is_rebuilding = self.reached.end == Position::default();
        if !is_rebuilding && mark == 0 && !all.contains_key(&self.reached.end.segment) {
            self.gaps.insert(self.reached.end.segment);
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
            for batch in found.chunk_by(|one, next| one.batch == next.batch) {
                let may_be_torn = is_last && self.reached.end.batch >= durable;
                self.replay_batch(batch, may_be_torn, segments)?;
            }
            // A segment is begun only once the one before has a batch.
            let end = &mut self.reached.end;
            let is_cut_short = match is_last {
                true => end.batch < mark,
                false => end.offset == 0 || (end.offset as usize) < bytes.len(),
            };
            self.gaps.extend(is_cut_short.then_some(*number));
            if is_last && self.gaps.contains(number) {
                end.offset = end.offset.max(bytes.len() as u32);
                end.batch = found.last().map_or(0, |last| last.batch).max(end.batch);
            }
            let may_flush = !is_last && (is_rebuilding || self.gaps.is_empty());
            if may_flush && self.index.unsealed_bytes() >= flush_bytes {
                self.flush_part(is_rebuilding)?;
            }
        }
        if self.reached.end.batch < mark {
            self.reached.end.batch = mark;
            self.gaps.insert(self.reached.end.segment);
        }
        Ok(())
    }

    /// Applies what was found of one batch, if that is all of it.
    fn replay_batch(
        &mut self,
        batch: &[Found],
        may_be_torn: bool,
        segments: &Segments,
    ) -> Result<(), StoreError> {
        let (Checkpoint { end, usage }, Some(last)) = (&mut self.reached, batch.last()) else {
            return Ok(());
        };
        let after = |found: &Found| found.offset + found.length;
        let starts = std::iter::once(end.offset).chain(batch.iter().map(after));
        let is_whole = last.item.kind == Kind::Commit
            && starts.zip(batch).all(|(start, found)| found.offset == start);
        let is_next = is_whole && last.batch == end.batch + 1;
        if may_be_torn && !(is_next && batch.iter().all(|found| found.is_intact)) {
            return Ok(());
        }
        self.gaps.extend((!is_next).then_some(end.segment));
        *end = Position { offset: after(last), batch: last.batch, ..*end };
        if !is_whole {
            return Ok(());
        }
        self.counted = last.item.number().map_or(self.counted, |count| (end.segment, count));
        let locate =
            |it: &Found| Location { segment: end.segment, offset: it.offset, length: it.length };
        apply(batch.iter().map(|found| (found.item, locate(found))), &self.index, segments, usage)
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
