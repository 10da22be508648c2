//! Gives space back, one segment at a time: its live items are appended again, and it is deleted.
//!
//! So the headroom that the store needs is the live part of one segment. A segment in which a read has
//! met damage is cleaned first, so that the log holds no gap that a rebuild would trip over.
//!
//! Invariant: a segment is cleaned only once the flushed index has passed it. So recovery from a
//! checkpoint finds every later segment.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    Shared,
    files::Location,
    index::{self, Entry, Index, Named},
    item::{self, Item, Kind},
    writer::Writer,
};
use crate::{Load, StoreError, Table};

/// One step reads this part of a segment's size, which bounds how long a commit waits behind it.
const STEPS_PER_SEGMENT: u32 = 16;
/// Less garbage than this part of a segment's size is left alone.
const LEAST_GARBAGE_PART: u32 = 64;

/// A segment that is being cleaned.
pub struct Cleaning {
    segment: u32,
    /// Empty if nothing in it is needed, or it cannot be read.
    bytes: Arc<Vec<u8>>,
    next: u32,
}

impl Cleaning {
    /// How much of the segment it has been through.
    pub fn bytes_passed(&self) -> u64 {
        self.bytes.len().min(self.next as usize) as u64
    }
}

impl Writer {
    /// Does one step, and says whether there is more to do.
    pub fn clean(
        &mut self,
        shared: &Shared,
        index: &Arc<Index>,
        load: Load,
    ) -> Result<bool, StoreError> {
        let Some(Cleaning { segment, bytes, next }) = &self.cleaning else {
            return self.begin_cleaning(shared, index, load);
        };
        let (segment, bytes, start) = (*segment, bytes.clone(), *next);
        if start as usize >= bytes.len() {
            self.salvage(shared, index, segment)?;
            self.append(shared, index, &[], Some(segment))?;
            shared.segments.delete(segment)?;
            self.usage.0.remove(&segment);
            shared.clear_suspicion(segment);
            self.cleaning = None;
            return Ok(true);
        }
        let end = start.saturating_add(shared.options.segment_bytes / STEPS_PER_SEGMENT);
        let (mut needed, mut next) = (Vec::new(), u32::MAX);
        for found in
            item::read_all(&bytes, shared.segments.salt(segment).unwrap_or_default(), start)
        {
            if found.offset >= end {
                next = found.offset;
                break;
            }
            let (item, here) =
                (found.item, Location { segment, offset: found.offset, length: found.length });
            let current = || {
                Ok::<_, StoreError>(
                    *index.entry(&index::key_of(item.table, item.key))?.at(item.table),
                )
            };
            let is_needed = match item.kind {
                Kind::Put => found.is_intact && current()? == Some(here),
                // A rebuild can read the name from the item that had it.
                Kind::Remove if item.table == Table::Names => false,
                // Once the key has been written again, the removal would undo that.
                Kind::Remove => {
                    self.usage.needs_removal(segment, item.number().unwrap_or(segment))
                        && current()?.is_none()
                }
                Kind::Commit => false,
            };
            needed.extend(is_needed.then_some(item));
        }
        if !needed.is_empty() {
            self.append(shared, index, &needed, None)?;
        }
        self.cleaning = Some(Cleaning { segment, bytes: bytes.clone(), next });
        Ok(true)
    }

    fn begin_cleaning(
        &mut self,
        shared: &Shared,
        index: &Arc<Index>,
        load: Load,
    ) -> Result<bool, StoreError> {
        let (active, least) =
            (self.log.end.segment, shared.options.segment_bytes / LEAST_GARBAGE_PART);
        // A busy store fills its newest segment soon enough, and by then more of that is garbage.
        let is_patient = !load.is_idle && self.usage.has_room_to_wait(load);
        let before = if is_patient { self.flushed.segment } else { u32::MAX };
        let suspect = shared.first_suspect(|segment| self.usage.0.contains_key(&segment));
        let best =
            || self.usage.best_to_clean(self.usage.threshold(load), least.into(), active, before);
        // One that cannot be finished would take the last room that deletes have.
        let fits = |segment: &u32| shared.has_room_for(self.usage.needed(*segment));
        let Some(segment) = suspect.filter(fits).or_else(|| best().filter(fits)) else {
            return Ok(false);
        };
        if segment == active {
            self.roll(shared)?;
        }
        for _ in 0..2 {
            if segment >= self.flushed.segment {
                self.checkpoint(index);
                self.finish_flush();
            }
        }
        if segment >= self.flushed.segment {
            return Ok(false);
        }
        let salt = shared.segments.salt(segment).filter(|_| self.usage.needed(segment) > 0);
        let read = salt.map(|salt| shared.segments.read_whole(segment, salt).map_err(Into::into));
        let bytes = match read {
            Some(Err(error @ StoreError::Unavailable(_))) => return Err(error),
            read => read.and_then(Result::ok),
        };
        self.cleaning =
            Some(Cleaning { segment, bytes: bytes.unwrap_or_default().into(), next: 0 });
        Ok(true)
    }

    /// Writes again, from the index, what is live in the segment and could not be read there. An
    /// object keeps its header row and its name, and so is known to need healing.
    fn salvage(
        &mut self,
        shared: &Shared,
        index: &Arc<Index>,
        segment: u32,
    ) -> Result<(), StoreError> {
        if self.usage.of(segment).live == 0 {
            return Ok(());
        }
        tracing::warn!(
            segment,
            "a segment is damaged or missing; its objects will be fetched again"
        );
        let is_here = |at: Option<Location>| at.is_some_and(|at| at.segment == segment);
        let mut stranded = Vec::new();
        for table in Table::ALL.into_iter().filter(|it| !matches!(it, Table::Values | Table::Names))
        {
            for row in index.clone().scan(table, &[]) {
                let (key, entry) = row.and_then(|(key, entry)| Ok((key, Entry::decode(entry)?)))?;
                if is_here(entry.row_at) || is_here(entry.value_at) {
                    // Copies, since each would keep a block of the index in memory.
                    stranded.push((
                        table,
                        key.to_vec(),
                        Entry { row: entry.row.to_vec().into(), ..entry },
                    ));
                }
            }
        }
        let mut names = BTreeMap::new();
        for row in index.clone().scan(Table::Names, &[]) {
            let (name, named) = row.and_then(|(name, row)| Ok((name, Named::decode(row)?)))?;
            if named.at.segment == segment {
                names.insert(named.owner.to_vec(), name.to_vec());
            }
        }
        let horizon = segment.to_le_bytes();
        let items = stranded.iter().flat_map(|(table, key, entry)| {
            let value = is_here(entry.value_at)
                .then(|| Item::new(Kind::Remove, Table::Values, key, &horizon));
            let name = names.get(key).filter(|_| entry.is_named).map_or(&[][..], Vec::as_slice);
            let row = Item { name, ..Item::new(Kind::Put, *table, key, &entry.row) };
            value.into_iter().chain(is_here(entry.row_at).then_some(row))
        });
        self.append(shared, index, &Vec::from_iter(items), None)
    }
}
