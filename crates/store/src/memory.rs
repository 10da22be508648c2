use std::{
    collections::BTreeMap,
    ops::Bound,
    sync::{Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;
use zeroize::Zeroizing;

use crate::{Batch, Scan, Store, StoreError, Table};

/// A store in memory. To crash it, drop the [`Disk`](crate::Disk) above it: whatever has not been
/// committed is lost.
#[derive(Default)]
pub struct MemoryStore(Mutex<Contents>);

#[derive(Default, Clone)]
struct Contents {
    tables: BTreeMap<Table, BTreeMap<Bytes, Bytes>>,
    secrets: BTreeMap<&'static str, Zeroizing<Vec<u8>>>,
}

impl MemoryStore {
    fn lock(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The first half of a commit: a crash can come before the secrets are replaced.
    pub fn commit_tables(&self, batch: &Batch) {
        let mut contents = self.lock();
        for (table, writes) in &batch.tables {
            let table = contents.tables.entry(*table).or_default();
            for (key, value) in writes {
                match value {
                    Some(value) => table.insert(Bytes::copy_from_slice(key), value.clone()),
                    None => table.remove(key.as_slice()),
                };
            }
        }
    }
}

impl Clone for MemoryStore {
    fn clone(&self) -> Self {
        Self(Mutex::new(self.lock().clone()))
    }
}

impl Store for MemoryStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.lock().tables.get(&table).and_then(|table| table.get(key)).cloned())
    }

    fn scan(&self, table: Table, start: &[u8]) -> Scan<'_> {
        let mut from = Bound::Included(Bytes::copy_from_slice(start));
        Box::new(std::iter::from_fn(move || {
            let contents = self.lock();
            let mut rest = contents.tables.get(&table)?.range((from.clone(), Bound::Unbounded));
            let (key, value) = rest.next()?;
            from = Bound::Excluded(key.clone());
            Some(Ok((key.clone(), value.clone())))
        }))
    }

    fn secret(&self, name: &str) -> Result<Option<Zeroizing<Vec<u8>>>, StoreError> {
        Ok(self.lock().secrets.get(name).cloned())
    }

    fn commit(&self, batch: &Batch) -> Result<(), StoreError> {
        self.commit_tables(batch);
        self.lock().secrets.extend(batch.secrets.clone());
        Ok(())
    }
}
