//! The layout of level 1: fjall, with large values and secrets in files beside it.

mod high_water_mark;
mod keyspaces;
mod value_files;

use std::{
    fs,
    path::Path,
    sync::{Mutex, PoisonError},
};

use bytes::Bytes;
use dbqs_crypto::codec;
use fjall::{OwnedWriteBatch, PersistMode};
use zeroize::Zeroizing;

use self::{
    high_water_mark::HighWaterMark,
    keyspaces::{Tables, Upkeep},
    value_files::{Journal, SMALLEST_FILE_BYTES, ValueFiles},
};
use super::{miss_rate::MissRate, row_cache::RowCache, secrets::SecretFiles, sync_folder};
use crate::{Batch, Scan, Store, StoreError, Table};

pub const JOURNAL_KEY: &[u8] = b"journal";
const VALUES: &str = "values";
const COMMITS: &str = "commits";

pub struct FjallStore {
    tables: Tables,
    headers: RowCache,
    miss_rate: MissRate,
    files: ValueFiles,
    last_commit: Mutex<(Journal, HighWaterMark, Upkeep)>,
    secrets: SecretFiles,
}

impl From<fjall::Error> for StoreError {
    fn from(error: fjall::Error) -> Self {
        match error {
            fjall::Error::Locked => Self::Locked,
            fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => {
                error.into()
            }
            other => Self::Io(other.to_string()),
        }
    }
}

impl FjallStore {
    /// The folder within `data` that holds fjall's files.
    pub const TABLES: &str = "tables";

    /// Opens or creates the store in `data`, with its secrets in `keys`, and finishes whatever a
    /// crash cut short.
    pub fn open(data: &Path, keys: &Path) -> Result<Self, StoreError> {
        let tables = Tables::open(&data.join(Self::TABLES))?;
        // A killed process leaves writes that the system holds but has not synced. Recovery has
        // just made them readable.
        tables.database.persist(PersistMode::SyncAll)?;
        let journal = tables.get(Table::Counters)?.get(JOURNAL_KEY)?;
        let journal: Journal =
            journal.map(|it| codec::decode(&it)).transpose()?.unwrap_or_default();
        let high_water_mark = HighWaterMark::open(&data.join(COMMITS), journal.commits)?
            .ok_or(StoreError::WritesLost)?;
        let files = ValueFiles::open(data.join(VALUES))?;
        sync_folder(data)?;
        files.recover(&journal)?;
        let last_commit = Mutex::new((journal, high_water_mark, Upkeep::default()));
        Ok(Self {
            tables,
            headers: RowCache::new(),
            miss_rate: MissRate::default(),
            files,
            last_commit,
            secrets: SecretFiles::open(keys)?,
        })
    }

    /// The bytes that a table takes inside fjall.
    pub(super) fn size_of(&self, table: Table) -> Result<u64, StoreError> {
        Ok(self.tables.get(table)?.disk_space())
    }

    /// Deletes the files of these keys' large values, which must never be read again.
    pub(super) fn discard_files<'a>(
        &self,
        keys: impl Iterator<Item = &'a Vec<u8>>,
    ) -> Result<(), StoreError> {
        Ok(self.files.delete(keys.filter_map(|key| self.file_of(key).ok()?).collect())?)
    }

    /// Drops fjall's files that hold only small values with keys below `end`, which must never be read
    /// again. Their space is free once the store is closed.
    pub(super) fn discard_values_before(&self, end: &[u8]) -> Result<(), StoreError> {
        let dropped = fjall::AbstractTree::drop_range(&self.tables.get(Table::Values)?.tree, ..end);
        Ok(dropped.map_err(fjall::Error::from)?)
    }

    /// Deletes a closed store. Its tables go last, since they show that it exists.
    pub(super) fn delete(data: &Path) -> Result<(), StoreError> {
        if data.join(VALUES).exists() {
            fs::remove_dir_all(data.join(VALUES))?;
        }
        if data.join(COMMITS).exists() {
            fs::remove_file(data.join(COMMITS))?;
        }
        fs::remove_dir_all(data.join(Self::TABLES))?;
        Ok(sync_folder(data)?)
    }

    fn file_of(&self, key: &[u8]) -> Result<Option<u64>, StoreError> {
        Ok(self.tables.files.get(key)?.map(|number| codec::decode(&number)).transpose()?)
    }

    /// Puts a large value in a file. Gives what is left for the values table.
    fn place_value<'a>(
        &self,
        (key, value): (&[u8], Option<&'a Bytes>),
        writes: &mut OwnedWriteBatch,
        journal: &mut Journal,
    ) -> Result<Option<&'a Bytes>, StoreError> {
        // An unreadable number must not stop the write that repairs it.
        let old = self.file_of(key);
        journal.doomed.extend(old.iter().flatten());
        if let Some(large) = value.filter(|it| it.len() >= SMALLEST_FILE_BYTES) {
            self.files.write(journal.next, large)?;
            writes.insert(&self.tables.files, key, codec::encode(&journal.next));
            journal.next += 1;
            return Ok(None);
        }
        if old != Ok(None) {
            writes.remove(&self.tables.files, key);
        }
        Ok(value)
    }
}

impl Drop for FjallStore {
    fn drop(&mut self) {
        let (last, high_water_mark, _) =
            self.last_commit.get_mut().unwrap_or_else(PoisonError::into_inner);
        high_water_mark.write(last.commits).ok();
    }
}

impl Store for FjallStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let row = || Ok(self.tables.get(table)?.get(key)?.map(Bytes::from_owner));
        match table {
            Table::Headers => self.miss_rate.time(|| self.headers.get(key, row)),
            Table::Values => match self.miss_rate.time(row)? {
                None => Ok(self.file_of(key)?.map(|number| self.files.read(number)).transpose()?),
                small => Ok(small),
            },
            _ => row(),
        }
    }

    fn is_cold(&self) -> bool {
        self.miss_rate.is_cold()
    }

    fn scan(&self, table: Table, start: &[u8]) -> Scan<'_> {
        // fjall panics on a longer one, and no key of ours comes near it.
        match self
            .tables
            .get(table)
            .and_then(|it| u16::try_from(start.len()).map(|_| it).or(Err(StoreError::Damaged)))
        {
            Err(error) => Box::new(std::iter::once(Err(error))),
            Ok(keyspace) => Box::new(keyspace.range(start..).map(|entry| {
                let (key, value) = entry.into_inner()?;
                Ok((Bytes::from_owner(key), Bytes::from_owner(value)))
            })),
        }
    }

    fn secret(&self, name: &str) -> Result<Option<Zeroizing<Vec<u8>>>, StoreError> {
        Ok(self.secrets.read(name)?)
    }

    fn commit(&self, batch: &Batch) -> Result<(), StoreError> {
        let mut last_commit = self.last_commit.lock().unwrap_or_else(PoisonError::into_inner);
        let (last, high_water_mark, upkeep) = &mut *last_commit;
        let mut journal =
            Journal { commits: last.commits + 1, next: last.next, doomed: Vec::new() };
        let mut writes = self.tables.database.batch().durability(Some(PersistMode::SyncData));
        for (table, entries) in &batch.tables {
            let keyspace = self.tables.get(*table)?;
            for (key, value) in entries {
                let value = match table {
                    Table::Values => {
                        self.place_value((key, value.as_ref()), &mut writes, &mut journal)?
                    }
                    _ => value.as_ref(),
                };
                upkeep.count(*table, key.len() + value.map_or(0, Bytes::len));
                match value {
                    Some(value) => writes.insert(keyspace, key.as_slice(), value.as_ref()),
                    None => writes.remove(keyspace, key.as_slice()),
                }
            }
        }
        self.files.sync_folders(last.next..journal.next)?;
        writes.insert(self.tables.get(Table::Counters)?, JOURNAL_KEY, codec::encode(&journal));
        writes.commit()?;
        batch.tables.get(&Table::Headers).into_iter().for_each(|rows| {
            self.headers.update(rows.iter().map(|(key, row)| (&key[..], row.as_deref())))
        });
        self.files.delete(std::mem::take(&mut journal.doomed))?;
        high_water_mark.observe(journal.commits)?;
        *last = journal;
        for (name, secret) in &batch.secrets {
            self.secrets.replace(name, secret)?;
        }
        upkeep.after_commit(&self.tables, batch.reclaim)
    }
}
