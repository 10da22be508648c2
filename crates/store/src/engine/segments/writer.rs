//! The one thread at a time that changes the store: its commits, and the index's checkpoints.

use std::{
    sync::Arc,
    thread::JoinHandle,
    time::{Duration, Instant},
};

use super::{
    Shared,
    apply::apply,
    cleaning::Cleaning,
    index::{self, Checkpoint, Index},
    item::{Item, Kind},
    log::{Log, Position},
    recovery::{self, Recovered},
    spares::Spares,
    usage::Usage,
};
use crate::{Batch, Load, Space, StoreError, Table};

/// After a crash, about this many segments are read again at most.
const SEGMENTS_PER_CHECKPOINT: u32 = 8;
/// With this many times the usual in memory, writes wait for the flush that is under way.
const MAX_FLUSH_BACKLOG: u64 = 3;
const REST_WHEN_FULL: Duration = Duration::from_secs(5);

/// All that only the writing thread touches.
pub struct Writer {
    pub log: Log,
    pub usage: Usage,
    pub cleaning: Option<Cleaning>,
    pub spares: Spares,
    /// The batch's rows are durable, and only its secrets are left for the next try.
    pub has_committed_rows: bool,
    /// A durable batch has not been applied in full, so the index must never be flushed again.
    pub is_ahead_of_index: bool,
    /// How far the last checkpoint that was begun has come, and the last that is durable.
    sealed: Position,
    pub flushed: Position,
    flush: Option<JoinHandle<Result<(), StoreError>>>,
    compaction: Option<JoinHandle<()>>,
    is_compaction_due: bool,
    is_purge_due: bool,
    rest_until: Option<Instant>,
}

/// The writes of a batch as items, an object's value just before its header. `horizons` is only room
/// for the rows of removals.
fn items_of<'a>(
    batch: &'a Batch,
    index: &Index,
    horizons: &'a mut Vec<[u8; 4]>,
) -> Result<Vec<Item<'a>>, StoreError> {
    let tables = batch.tables.iter().filter(|(table, _)| **table != Table::Names);
    let mut writes: Vec<_> = tables
        .flat_map(|(table, writes)| writes.iter().map(|(key, row)| (*table, key, row)))
        .collect();
    writes.sort_by_key(|(table, key, _)| match table {
        Table::Values => (Table::Headers, *key, false),
        table => (*table, *key, true),
    });
    let mut items = Vec::with_capacity(writes.len());
    for (table, key, row) in writes {
        items.push(match (table, row) {
            (Table::Values, Some(value)) => {
                Item { body: value, ..Item::new(Kind::Put, table, key, &[]) }
            }
            (_, Some(row)) => {
                let name = batch.names.get(key).filter(|_| table == Table::Headers);
                let named = name.and_then(|name| {
                    Some((&name[..], &batch.get(Table::Names, name)?.as_ref()?[..]))
                });
                let (name, body) = named.unwrap_or_default();
                Item { name, body, ..Item::new(Kind::Put, table, key, row) }
            }
            (_, None) => {
                let Some(old) = *index.entry(&index::key_of(table, key))?.at(table) else {
                    continue;
                };
                horizons.push(old.segment.to_le_bytes());
                Item::new(Kind::Remove, table, key, &[])
            }
        });
    }
    let removals = items.iter_mut().filter(|item| item.kind == Kind::Remove);
    removals.zip(horizons.iter()).for_each(|(item, horizon)| item.row = horizon);
    let names =
        batch.tables.get(&Table::Names).into_iter().flatten().filter(|(_, row)| row.is_none());
    items.splice(..0, names.map(|(name, _)| Item::new(Kind::Remove, Table::Names, name, &[])));
    Ok(items)
}

impl Writer {
    pub fn new(shared: &Shared, recovered: Recovered) -> Result<Self, StoreError> {
        let Recovered { index, reached: Checkpoint { end, mut usage }, flushed, gaps, .. } =
            recovered;
        let log = Log::resume(&shared.options, &shared.segments, end)?;
        let present = shared.segments.all();
        // One that was cleaned since the checkpoint has nothing live. Any other is missing.
        usage.0.retain(|segment, it| present.contains_key(segment) || it.live > 0);
        usage.0.keys().filter(|it| !present.contains_key(it)).for_each(|it| shared.suspect(*it));
        // One that a crash has brought back has nothing live either.
        present.keys().for_each(|segment| _ = usage.of(*segment));
        gaps.iter().for_each(|segment| shared.suspect(*segment));
        shared.set_index(Some(index));
        Ok(Self {
            log,
            usage,
            cleaning: None,
            spares: Spares::new(&shared.segments.folder, shared.options.spare_bytes),
            has_committed_rows: false,
            is_ahead_of_index: false,
            sealed: flushed,
            flushed,
            flush: None,
            compaction: None,
            is_compaction_due: true,
            is_purge_due: false,
            rest_until: None,
        })
    }

    /// Runs `work`, and again for as long as a spare file or a new index may make it succeed.
    pub fn persist<T>(
        &mut self,
        shared: &Shared,
        mut work: impl FnMut(&mut Self, &Arc<Index>) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut has_rebuilt = false;
        loop {
            let index = shared.index().ok().filter(|index| !index.is_damaged());
            let result = index.as_ref().map(|index| work(self, index));
            let is_damaged = index.is_none_or(|index| index.is_damaged());
            match result {
                Some(Err(StoreError::Full)) if self.spares.release() => {}
                Some(Err(_)) | None if is_damaged && !has_rebuilt => {
                    has_rebuilt = true;
                    self.rebuild(shared)?;
                }
                result => return result.unwrap_or(Err(StoreError::Damaged)),
            }
        }
    }

    /// Readers get errors meanwhile, as they would for a damaged copy.
    fn rebuild(&mut self, shared: &Shared) -> Result<(), StoreError> {
        tracing::warn!("the index is damaged");
        shared.set_index(None);
        self.wait_for_background();
        let recovered =
            recovery::rebuild(&shared.index_folder, &shared.segments, shared.options.flush_bytes)?;
        // The server has answered from what is now lost, so it must start again.
        if recovered.reached.end != self.log.end || !recovered.gaps.is_empty() {
            let cure = "start the server again, and it fetches them from the others";
            return Err(StoreError::Io(format!("it has lost writes; {cure}")));
        }
        *self =
            Self { has_committed_rows: self.has_committed_rows, ..Self::new(shared, recovered)? };
        Ok(())
    }

    pub fn commit(
        &mut self,
        shared: &Shared,
        index: &Arc<Index>,
        batch: &Batch,
    ) -> Result<(), StoreError> {
        let mut horizons = Vec::new();
        let items = items_of(batch, index, &mut horizons)?;
        if items.is_empty() { Ok(()) } else { self.append(shared, index, &items, None) }
    }

    /// Makes the items durable, and applies them. `leaving` is a segment that is deleted next.
    pub fn append(
        &mut self,
        shared: &Shared,
        index: &Arc<Index>,
        items: &[Item],
        leaving: Option<u32>,
    ) -> Result<(), StoreError> {
        if !self.log.has_segment() || self.log.end.offset >= shared.options.segment_bytes {
            match self.roll(shared) {
                // With no inode left, the segment grows past its size.
                Err(StoreError::Full) if self.log.has_segment() => {}
                rolled => rolled?,
            }
        }
        let count = self.usage.0.len() - usize::from(leaving.is_some());
        let locations = self.log.append(items, count as u32)?;
        apply(items.iter().copied().zip(locations), index, &shared.segments, &mut self.usage)
            .inspect_err(|_| self.is_ahead_of_index = true)?;
        self.usage.of(self.log.end.segment).total = self.log.end.offset.into();
        let unsealed = index.unsealed_bytes();
        if unsealed >= MAX_FLUSH_BACKLOG * shared.options.flush_bytes {
            self.finish_flush();
        }
        if unsealed >= shared.options.flush_bytes
            || self.log.end.segment >= self.sealed.segment + SEGMENTS_PER_CHECKPOINT
        {
            self.checkpoint(index);
        }
        Ok(())
    }

    pub fn roll(&mut self, shared: &Shared) -> Result<(), StoreError> {
        self.log.roll(&shared.segments)?;
        self.usage.of(self.log.end.segment);
        Ok(())
    }

    /// Begins a checkpoint in the background, unless one is under way or nothing has changed.
    pub fn checkpoint(&mut self, index: &Arc<Index>) {
        if self.flush.as_ref().is_some_and(JoinHandle::is_finished) {
            self.finish_flush();
        }
        let is_resting = self.rest_until.is_some_and(|until| Instant::now() < until);
        if self.flush.is_some()
            || self.flushed == self.log.end
            || is_resting
            || self.is_ahead_of_index
        {
            return;
        }
        self.sealed = self.log.end;
        index.seal(Some(&Checkpoint { end: self.sealed, usage: self.usage.clone() }));
        let index = index.clone();
        self.flush = spawn("index flush", move || index.flush());
    }

    pub fn finish_flush(&mut self) {
        self.is_compaction_due |= self.flush.is_some();
        match self.flush.take().map(JoinHandle::join) {
            Some(Ok(Ok(()))) => self.flushed = self.sealed,
            Some(Ok(Err(StoreError::Full))) if self.spares.release() => {}
            Some(_) => self.rest_until = Some(Instant::now() + REST_WHEN_FULL),
            None => {}
        }
    }

    /// Keeps the index's background work going.
    pub fn tend_index(&mut self, shared: &Shared, index: &Arc<Index>, load: Load) {
        if load.is_idle {
            self.checkpoint(index);
        }
        if self.flush.as_ref().is_some_and(JoinHandle::is_finished) {
            self.finish_flush();
        }
        self.compaction.take_if(|it| it.is_finished());
        // A compaction needs room for the tables that it merges, which the reserve is large enough for.
        let may_compact = load.space != Space::Exhausted || index.is_fragmented();
        if self.compaction.is_some() {
            return;
        }
        if self.is_compaction_due && may_compact {
            self.is_compaction_due = false;
            let index = index.clone();
            self.compaction =
                spawn("index compaction", move || while index.compact() == Ok(true) {});
            self.is_purge_due = true;
        } else if self.is_purge_due
            && index.is_littered(load.is_idle)
            && shared.has_room_for(2 * index.disk_bytes())
        {
            self.is_purge_due = false;
            let index = index.clone();
            self.compaction = spawn("index compaction", move || _ = index.purge());
        }
    }

    pub fn wait_for_background(&mut self) {
        self.finish_flush();
        self.compaction.take().map(JoinHandle::join);
    }
}

fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<JoinHandle<T>> {
    std::thread::Builder::new().name(name.into()).spawn(work).ok()
}
