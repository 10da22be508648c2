//! The layout of level 2: append-only segments, and an index that can be built again from them.
//!
//! Every write goes once into the newest segment, as an `item` with its own checksums, and one flush
//! to disk commits a batch (`log`). The `index` maps each key to its items, and keeps a copy of every
//! row but the values and the signed headers. `cleaning` gives space back, and `recovery` opens the
//! store after a crash or damage.
//!
//! Invariants:
//! - Replaying the segments in order gives the store's contents. The index only makes that quick.
//! - A read gives the row that was last committed, or an error. A row that is lost never reads as
//!   absent or as an older one, but for the value or the name of an object whose header row remains.
//!   After a gap in the log any row may be missing or old, and [`crate::Disk::has_lost_writes`] says so.

mod apply;
mod cleaning;
mod files;
mod index;
pub mod item;
mod log;
mod recovery;
mod spares;
mod usage;
mod writer;

use std::{
    collections::BTreeSet,
    fs::{self, File},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock},
};

use bytes::Bytes;
pub use files::{Device, RealDevice};
use zeroize::Zeroizing;

use self::{
    files::{Location, Segments},
    index::{Entry, Index, Named},
    writer::Writer,
};
use super::{miss_rate::MissRate, secrets::SecretFiles};
use crate::{Batch, Load, Scan, Space, Store, StoreError, Table};

const INDEX: &str = "index";
const SEGMENTS_PER_RESERVE: u64 = 8;
const LEAST_SEGMENT_BYTES: u64 = 4 << 20;

/// The sizes that a store works with. Tests make them small.
#[derive(Clone)]
pub struct Options {
    /// A segment that has reached this size takes no further batch.
    pub segment_bytes: u32,
    /// The index is flushed once it has this much in memory.
    pub flush_bytes: u64,
    /// The size of each of the files that are deleted when the disk is full.
    pub spare_bytes: usize,
    /// How many zeroes are written ahead of small batches.
    pub padding_bytes: usize,
    pub device: Arc<dyn Device>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            segment_bytes: 32 << 20,
            flush_bytes: 16 << 20,
            spare_bytes: 512 << 10,
            padding_bytes: 128 << 10,
            device: Arc::new(RealDevice),
        }
    }
}

impl Options {
    /// The sizes for a disk on which so many bytes are kept free. Cleaning needs room for one segment,
    /// also once a hand-over has borrowed most of that reserve.
    pub fn for_reserve(reserve_bytes: u64) -> Self {
        let usual = Self::default();
        let sizes = (LEAST_SEGMENT_BYTES, usual.segment_bytes.into());
        let segment_bytes = (reserve_bytes / SEGMENTS_PER_RESERVE).clamp(sizes.0, sizes.1) as u32;
        Self { segment_bytes, ..usual }
    }
}

/// What readers and the writer both use.
struct Shared {
    options: Options,
    segments: Segments,
    index_folder: PathBuf,
    /// `None` while it is being built again.
    index: RwLock<Option<Arc<Index>>>,
    /// The segments in which a read has met damage.
    suspects: Mutex<BTreeSet<u32>>,
}

/// A server's store at level 2.
pub struct SegmentStore {
    shared: Shared,
    writer: Mutex<Writer>,
    miss_rate: MissRate,
    secrets: SecretFiles,
    /// Keeps other processes out for as long as it is open.
    _lock: File,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shared {
    fn index(&self) -> Result<Arc<Index>, StoreError> {
        let index = self.index.read().unwrap_or_else(PoisonError::into_inner).clone();
        index.ok_or_else(|| StoreError::Unavailable("the index is being built again".into()))
    }

    fn set_index(&self, index: Option<Index>) {
        *self.index.write().unwrap_or_else(PoisonError::into_inner) = index.map(Arc::new);
    }

    fn has_room_for(&self, bytes: u64) -> bool {
        self.options.device.free_bytes(&self.segments.folder).ok().is_none_or(|free| bytes <= free)
    }

    fn suspect(&self, segment: u32) {
        lock(&self.suspects).insert(segment);
    }

    fn clear_suspicion(&self, segment: u32) {
        lock(&self.suspects).remove(&segment);
    }

    fn first_suspect(&self, exists: impl Fn(u32) -> bool) -> Option<u32> {
        let mut suspects = lock(&self.suspects);
        suspects.retain(|segment| exists(*segment));
        suspects.first().copied()
    }

    /// The body of the item that `locate` picks from an object's entry.
    fn body(
        &self,
        key: &[u8],
        locate: fn(&Entry) -> Option<Location>,
    ) -> Result<Option<Bytes>, StoreError> {
        let (key, mut failed) = (index::key_of(Table::Headers, key), None);
        // Cleaning may move the item between the lookup and the read.
        while let Some(at) = locate(&self.index()?.entry(&key)?) {
            match self.segments.read(at) {
                Ok((_, body)) => return Ok(Some(body)),
                Err(error @ StoreError::Unavailable(_)) => return Err(error),
                Err(error) if failed.replace(at) == Some(at) => {
                    self.suspect(at.segment);
                    return Err(error);
                }
                Err(_) => {}
            }
        }
        Ok(None)
    }
}

impl SegmentStore {
    /// The folder within `data` that holds the segments.
    pub const SEGMENTS: &str = "segments";

    /// Opens or creates the store in `data`, with its secrets in `keys`, and finishes whatever a
    /// crash cut short.
    pub fn open(data: &Path, keys: &Path, options: Options) -> Result<Self, StoreError> {
        let folder = data.join(Self::SEGMENTS);
        fs::create_dir_all(&folder)?;
        options.device.flush_folder(data)?;
        let lock = File::open(&folder)?;
        lock.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => StoreError::Locked,
            fs::TryLockError::Error(error) => error.into(),
        })?;
        let (segments, index_folder) =
            (Segments::list(folder, options.device.clone())?, data.join(INDEX));
        let recovered = recovery::recover(&index_folder, &segments, options.flush_bytes)?;
        let has_gap = !recovered.gaps.is_empty();
        let shared = Shared {
            options,
            segments,
            index_folder,
            index: RwLock::default(),
            suspects: Mutex::default(),
        };
        let mut writer = Writer::new(&shared, recovered)?;
        if has_gap {
            // Before there is a store, whose last checkpoint would pass over the gap.
            writer.persist(&shared, |writer, index| {
                writer.commit(&shared, index, &Batch::lost_writes())
            })?;
        }
        let (writer, secrets) = (Mutex::new(writer), SecretFiles::open(keys)?);
        let store = Self { shared, writer, miss_rate: MissRate::default(), secrets, _lock: lock };
        // No later start would know of these gaps, and a rebuild would take them for new ones.
        let busy = Load::BUSY;
        while has_gap && store.shared.first_suspect(|_| true).is_some() && store.maintain(busy)? {}
        Ok(store)
    }

    /// A row of the names table.
    fn listed(&self, named: &Named) -> Result<Option<Bytes>, StoreError> {
        match self.miss_rate.time(|| self.shared.segments.read(named.at)) {
            Ok((_, row)) => Ok(Some(row)),
            // It is damaged, or cleaning has moved it.
            Err(_) => self.name_row(&named.owner, &[]),
        }
    }

    /// Waits for the index's flushes and compactions that are under way.
    pub fn wait_for_background(&self) {
        lock(&self.writer).wait_for_background();
    }
}

impl Drop for SegmentStore {
    /// A last checkpoint, so that the next start has nothing to replay.
    fn drop(&mut self) {
        let writer = self.writer.get_mut().unwrap_or_else(PoisonError::into_inner);
        writer.finish_flush();
        if let Some(index) = self.shared.index().ok().filter(|index| !index.is_damaged()) {
            writer.checkpoint(&index);
        }
        writer.wait_for_background();
    }
}

impl Store for SegmentStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let (index, row) = (|| self.shared.index(), |entry: Entry| entry.row_at.map(|_| entry.row));
        match table {
            Table::Values => self.miss_rate.time(|| self.shared.body(key, |it| it.value_at)),
            Table::Names => match index()?.get(&index::key_of(table, key))? {
                Some(named) => self.listed(&Named::decode(named)?),
                None => Ok(None),
            },
            _ => self.miss_rate.time(|| Ok(row(index()?.entry(&index::key_of(table, key))?))),
        }
    }

    fn name_row(&self, owner: &[u8], _: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.miss_rate.time(|| self.shared.body(owner, |it| it.row_at.filter(|_| it.is_named)))
    }

    fn name_row_and_value(
        &self,
        owner: &[u8],
        name: &[u8],
    ) -> Result<[Option<Bytes>; 2], StoreError> {
        let entry = self.shared.index()?.entry(&index::key_of(Table::Headers, owner))?;
        let both = entry.value_at.zip(entry.row_at.filter(|_| entry.is_named));
        let read =
            |(value, row)| self.miss_rate.time(|| self.shared.segments.read_adjacent(value, row));
        match both.and_then(read) {
            Some([value, row]) => Ok([Some(row), Some(value)]),
            None => Ok([self.name_row(owner, name)?, self.get(Table::Values, owner)?]),
        }
    }

    fn has_value(&self, owner: &[u8]) -> Result<bool, StoreError> {
        Ok(self.shared.index()?.entry(&index::key_of(Table::Values, owner))?.value_at.is_some())
    }

    fn is_cold(&self) -> bool {
        self.miss_rate.is_cold()
    }

    /// A row of the names table that cannot be read is given as empty, so that the caller learns
    /// which it is.
    fn scan(&self, table: Table, start: &[u8]) -> Scan<'_> {
        let rows = match self.shared.index() {
            Ok(index) if start.len() <= item::MAX_KEY_BYTES && table != Table::Values => {
                index.scan(table, start)
            }
            index => {
                return Box::new(std::iter::once(Err(index.err().unwrap_or(StoreError::Damaged))));
            }
        };
        let resolve = move |(key, held): (Bytes, Bytes)| {
            let row = match table {
                Table::Names => self.listed(&Named::decode(held)?).unwrap_or(Some(Bytes::new())),
                _ => Entry::decode(held).map(|entry| entry.row_at.map(|_| entry.row))?,
            };
            Ok(row.map(|row| (key, row)))
        };
        Box::new(rows.filter_map(move |row| row.and_then(resolve).transpose()))
    }

    fn secret(&self, name: &str) -> Result<Option<Zeroizing<Vec<u8>>>, StoreError> {
        Ok(self.secrets.read(name)?)
    }

    fn commit(&self, batch: &Batch) -> Result<(), StoreError> {
        lock(&self.writer).persist(&self.shared, |writer, index| {
            if !writer.has_committed_rows {
                writer.commit(&self.shared, index, batch)?;
                writer.has_committed_rows = true;
            }
            for (name, secret) in &batch.secrets {
                self.secrets.replace(name, secret).map_err(log::before_flush)?;
            }
            writer.has_committed_rows = false;
            Ok(())
        })
    }

    fn maintain(&self, load: Load) -> Result<bool, StoreError> {
        let mut writer = lock(&self.writer);
        let maintained = writer.persist(&self.shared, |writer, index| {
            writer.tend_index(&self.shared, index, load);
            writer.clean(&self.shared, index, load)
        });
        if maintained.is_ok() && load.space == Space::Enough {
            writer.spares.refill();
        }
        match maintained {
            Err(StoreError::Full | StoreError::Unavailable(_)) if !writer.is_ahead_of_index => {
                // Deletes may meanwhile make another segment cheaper to clean.
                writer.cleaning = None;
                Ok(false)
            }
            maintained => maintained,
        }
    }

    fn freeing_bytes(&self) -> u64 {
        lock(&self.writer).cleaning.as_ref().map_or(0, |cleaning| cleaning.bytes_passed())
    }
}
