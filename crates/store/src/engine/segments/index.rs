//! The index: from each key to its row and to its items, in an LSM tree without a journal.
//!
//! The segments are its journal. A *checkpoint* flushes the tree with a row that says how far in the
//! log it has come, so the two are durable together. The index holds nothing that the segments lack:
//! after any error it is deleted, and built again.

use std::{
    collections::BTreeSet,
    fs,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::{
        Arc, RwLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bytes::{Buf, BufMut, Bytes};
use dbqs_crypto::codec;
use lsm_tree::{
    AbstractTree, AnyTree, Cache, Config, DescriptorTable, Guard, SeqNo, SequenceNumberCounter,
    compaction::Leveled,
    config::{PinningPolicy, RestartIntervalPolicy},
};
use serde::{Deserialize, Serialize};

use super::{files::Location, log::Position, usage::Usage};
use crate::{StoreError, Table, engine::row_cache::RowCache};

const BLOCK_CACHE_BYTES: u64 = 96 << 20;
const OPEN_FILES: usize = 256;
const TABLE_BYTES: u64 = 16 << 20;
/// Each flush adds a run of tables, until a compaction merges them.
const RUNS_PER_MERGE: u8 = 8;
const MANY_RUNS: usize = 32;
/// The tree stores their number in one byte.
const MAX_RUNS: usize = 200;
/// Removed rows are purged once they are this many, and this part of all rows.
const LEAST_PURGED: u64 = 4096;
const PURGED_PART: u64 = 4;
const PURGED_PART_WHEN_IDLE: u64 = 32;
/// No table has this number.
const CHECKPOINT_KEY: &[u8] = &[u8::MAX];

/// What the index knows of one key. An object's header and value share one, so one lookup finds both.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Entry {
    pub row_at: Option<Location>,
    pub value_at: Option<Location>,
    /// The item at `row_at` has a name, and a row of the names table.
    pub is_named: bool,
    pub row: Bytes,
}

/// What the index knows of one name. It has the item's location, so that a listing needs no lookup
/// for each name.
pub struct Named {
    pub at: Location,
    /// The key of the object.
    pub owner: Bytes,
}

/// How far the flushed index has come.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Checkpoint {
    pub end: Position,
    pub usage: Usage,
}

/// Safe to read from any thread, while one thread writes.
pub struct Index {
    tree: AnyTree,
    sequence: SequenceNumberCounter,
    /// The entries of objects, which every request looks up.
    objects: RowCache,
    is_damaged: AtomicBool,
    tables_folder: PathBuf,
    /// Shared by the calls that write tables, and held alone to delete what a failed one has left.
    writing: RwLock<()>,
}

/// The key in the tree.
pub fn key_of(table: Table, key: &[u8]) -> Vec<u8> {
    let family = if table == Table::Values { Table::Headers } else { table };
    [&[family as u8], key].concat()
}

fn is_object(key: &[u8]) -> bool {
    key.first() == Some(&(Table::Headers as u8))
}

fn put_location(bytes: &mut Vec<u8>, at: &Location) {
    [at.segment, at.offset, at.length].iter().for_each(|it| bytes.put_u32_le(*it));
}

fn get_location(bytes: &mut Bytes) -> Result<Location, StoreError> {
    let mut next = || bytes.try_get_u32_le().or(Err(StoreError::Damaged));
    Ok(Location { segment: next()?, offset: next()?, length: next()? })
}

impl Named {
    pub fn decode(mut bytes: Bytes) -> Result<Self, StoreError> {
        Ok(Self { at: get_location(&mut bytes)?, owner: bytes })
    }
}

impl Entry {
    /// The location that items of this table have.
    pub fn at(&mut self, table: Table) -> &mut Option<Location> {
        if table == Table::Values { &mut self.value_at } else { &mut self.row_at }
    }

    /// `None` if nothing is left of it.
    fn encode(&self) -> Option<Vec<u8>> {
        self.row_at.or(self.value_at)?;
        let mut bytes = Vec::with_capacity(25 + self.row.len());
        let flags = [self.row_at.is_some(), self.value_at.is_some(), self.is_named];
        bytes.put_u8(flags.iter().rfold(0, |bits, flag| bits << 1 | u8::from(*flag)));
        self.row_at.iter().chain(&self.value_at).for_each(|at| put_location(&mut bytes, at));
        bytes.put_slice(&self.row);
        Some(bytes)
    }

    pub fn decode(mut bytes: Bytes) -> Result<Self, StoreError> {
        let flags = bytes.try_get_u8().or(Err(StoreError::Damaged))?;
        let mut location =
            |bit: u8| (flags & bit != 0).then(|| get_location(&mut bytes)).transpose();
        Ok(Self {
            row_at: location(1)?,
            value_at: location(2)?,
            is_named: flags & 4 != 0,
            row: bytes,
        })
    }
}

/// The tree does not check its list of tables, and a changed one could hide rows.
fn has_intact_manifest(folder: &Path) -> Option<bool> {
    let current = fs::read(folder.join("current")).ok()?;
    let mut fields = current.as_slice();
    let (version, checksum) = (fields.try_get_u64_le().ok()?, fields.try_get_u128_le().ok()?);
    Some(
        twox_hash::XxHash3_128::oneshot(&fs::read(folder.join(format!("v{version}"))).ok()?)
            == checksum,
    )
}

/// Calls the tree. It may panic on a damaged file.
fn call<T>(work: impl FnOnce() -> lsm_tree::Result<T>) -> Result<T, StoreError> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(result)) => Ok(result),
        Ok(Err(lsm_tree::Error::Io(error))) => Err(super::log::before_flush(error)),
        _ => Err(StoreError::Damaged),
    }
}

impl Index {
    /// The index in `folder` with its last checkpoint, unless that is missing or damaged.
    pub fn open(folder: &Path) -> Option<(Self, Checkpoint)> {
        let index = has_intact_manifest(folder)?.then(|| Self::open_tree(folder))?.ok()?;
        let checkpoint = codec::decode(&index.get(CHECKPOINT_KEY).ok()??).ok()?;
        Some((index, checkpoint))
    }

    /// An empty index, in the place of whatever `folder` holds.
    pub fn create(folder: &Path) -> Result<Self, StoreError> {
        if folder.exists() {
            fs::remove_dir_all(folder)?;
        }
        Self::open_tree(folder)
    }

    fn open_tree(folder: &Path) -> Result<Self, StoreError> {
        let sequence = SequenceNumberCounter::default();
        let config = Config::new(folder, sequence.clone(), SequenceNumberCounter::default())
            .use_cache(Arc::new(Cache::with_capacity_bytes(BLOCK_CACHE_BYTES)))
            .use_descriptor_table(Some(Arc::new(DescriptorTable::new(OPEN_FILES))))
            .data_block_restart_interval_policy(RestartIntervalPolicy::all(4))
            // Filters and block indexes take about two bytes for each key, and every lookup needs them.
            .filter_block_partitioning_policy(PinningPolicy::all(false))
            .index_block_partitioning_policy(PinningPolicy::all(false));
        let tree = call(|| config.open())?;
        sequence.set(call(|| Ok(tree.get_highest_seqno()))?.map_or(1, |highest| highest + 1));
        Ok(Self {
            tree,
            sequence,
            objects: RowCache::new(),
            is_damaged: AtomicBool::new(false),
            tables_folder: folder.join("tables"),
            writing: RwLock::default(),
        })
    }

    /// Whether a call has failed, so that it must be built again.
    pub fn is_damaged(&self) -> bool {
        self.is_damaged.load(Relaxed)
    }

    fn call<T>(&self, work: impl FnOnce(&AnyTree) -> lsm_tree::Result<T>) -> Result<T, StoreError> {
        call(|| work(&self.tree)).inspect_err(|error| {
            let is_harmless = matches!(error, StoreError::Full | StoreError::Unavailable(_));
            self.is_damaged.fetch_or(!is_harmless, Relaxed);
        })
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let read = || Ok(self.call(|tree| tree.get(key, SeqNo::MAX))?.map(Bytes::from_owner));
        if is_object(key) { self.objects.get(key, read) } else { read() }
    }

    pub fn entry(&self, key: &[u8]) -> Result<Entry, StoreError> {
        self.get(key)?.map_or(Ok(Entry::default()), Entry::decode)
    }

    /// The keys of a table from `start` on, each with what the tree holds for it.
    pub fn scan(
        self: Arc<Self>,
        table: Table,
        start: &[u8],
    ) -> impl Iterator<Item = Result<(Bytes, Bytes), StoreError>> + use<> {
        let range = key_of(table, start)..vec![table as u8 + 1];
        let mut rows = Some(self.call(|tree| Ok(tree.range(range, SeqNo::MAX, None))));
        std::iter::from_fn(move || {
            let next = match rows.as_mut()? {
                Ok(rows) => self.call(|_| rows.next().map(Guard::into_inner).transpose()),
                Err(error) => Err(error.clone()),
            };
            rows.take_if(|_| next.is_err());
            let owned = |(key, row)| (Bytes::from_owner(key).slice(1..), Bytes::from_owner(row));
            next.map(|next| next.map(owned)).transpose()
        })
    }

    /// `None` removes the key.
    pub fn put(&self, key: &[u8], row: Option<&[u8]>) {
        match row {
            Some(row) => self.tree.insert(key, row, self.sequence.next()),
            None => self.tree.remove(key, self.sequence.next()),
        };
        if is_object(key) {
            self.objects.update([(key, row)]);
        }
    }

    pub fn put_entry(&self, key: &[u8], entry: &Entry) {
        self.put(key, entry.encode().as_deref());
    }

    pub fn put_name(&self, name: &[u8], at: Location, owner: &[u8]) {
        let mut row = Vec::with_capacity(12 + owner.len());
        put_location(&mut row, &at);
        row.put_slice(owner);
        self.put(&key_of(Table::Names, name), Some(&row));
    }

    /// The bytes of the rows that have been written since the last `seal`.
    pub fn unsealed_bytes(&self) -> u64 {
        self.tree.active_memtable().size()
    }

    /// Sets the rows so far aside for `flush`.
    pub fn seal(&self, checkpoint: Option<&Checkpoint>) {
        if let Some(checkpoint) = checkpoint {
            self.put(CHECKPOINT_KEY, Some(&codec::encode(checkpoint)));
        }
        self.tree.rotate_memtable();
    }

    /// Whether a compaction is needed even though the disk has little room.
    pub fn is_fragmented(&self) -> bool {
        self.tree.l0_run_count() >= MANY_RUNS
    }

    fn table_files(&self) -> BTreeSet<u64> {
        let entries = fs::read_dir(&self.tables_folder).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
    }

    /// The tree would keep the tables of a failed call until it is opened again, and on a full disk
    /// those hold all the space that there was.
    fn write_tables<T>(
        &self,
        work: impl FnOnce(&AnyTree) -> lsm_tree::Result<T>,
    ) -> Result<T, StoreError> {
        let (before, shared) = (self.table_files(), self.writing.read());
        let result = self.call(work);
        drop(shared);
        if result.is_err() && !self.is_damaged() {
            let _alone = self.writing.write();
            let used = self.tree.current_version().iter_tables().map(|it| it.id()).collect();
            for id in self.table_files().difference(&(&before | &used)) {
                fs::remove_file(self.tables_folder.join(id.to_string())).ok();
            }
        }
        result
    }

    /// Makes the sealed rows durable.
    pub fn flush(&self) -> Result<(), StoreError> {
        if self.tree.l0_run_count() >= MAX_RUNS {
            return Err(StoreError::Full);
        }
        self.write_tables(|tree| tree.flush(&tree.get_flush_lock(), SeqNo::MAX).map(drop))
    }

    /// Whether so many rows have been removed that it pays to `purge` them.
    pub fn is_littered(&self, is_idle: bool) -> bool {
        let part = if is_idle { PURGED_PART_WHEN_IDLE } else { PURGED_PART };
        let removed = self.tree.tombstone_count();
        removed >= LEAST_PURGED && removed >= self.tree.approximate_len() as u64 / part
    }

    /// The size of its tables.
    pub fn disk_bytes(&self) -> u64 {
        self.tree.disk_space()
    }

    /// Merges all tables. Until then, scans step over each row that has been removed.
    pub fn purge(&self) -> Result<(), StoreError> {
        self.write_tables(|tree| tree.major_compact(TABLE_BYTES, SeqNo::MAX))
    }

    /// Merges some tables if that is due, and says whether it was.
    pub fn compact(&self) -> Result<bool, StoreError> {
        let strategy = Arc::new(
            Leveled::default()
                .with_table_target_size(TABLE_BYTES)
                .with_l0_threshold(RUNS_PER_MERGE),
        );
        self.write_tables(|tree| {
            let before = tree.current_version().id();
            tree.compact(strategy, SeqNo::MAX)?;
            Ok(tree.current_version().id() != before)
        })
    }
}
