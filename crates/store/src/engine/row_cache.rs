//! Rows of the headers table, which every request looks up. fjall caches only whole blocks, and
//! searches its write buffers and each level before it gets to one.

use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use quick_cache::{Weighter, unsync::Cache};

use crate::StoreError;

const CAPACITY_BYTES: u64 = 32 << 20;
const OVERHEAD_BYTES: usize = 96;

/// That a row is absent is kept too, since a new key's write follows its read.
type Row = Option<Box<[u8]>>;

#[derive(Clone)]
struct BySize;

impl Weighter<Box<[u8]>, Row> for BySize {
    fn weight(&self, key: &Box<[u8]>, row: &Row) -> u64 {
        (OVERHEAD_BYTES + key.len() + row.as_ref().map_or(0, |it| it.len())) as u64
    }
}

struct Contents {
    rows: Cache<Box<[u8]>, Row, BySize>,
    updates: u64,
}

/// It keeps copies, since a row from fjall keeps its whole block alive.
pub struct RowCache(Mutex<Contents>);

impl RowCache {
    pub fn new() -> Self {
        let rows = Cache::with_weighter(CAPACITY_BYTES as usize / 256, CAPACITY_BYTES, BySize);
        Self(Mutex::new(Contents { rows, updates: 0 }))
    }

    fn lock(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get(
        &self,
        key: &[u8],
        read: impl FnOnce() -> Result<Option<Bytes>, StoreError>,
    ) -> Result<Option<Bytes>, StoreError> {
        let before = {
            let contents = self.lock();
            if let Some(row) = contents.rows.get(key) {
                return Ok(row.as_deref().map(Bytes::copy_from_slice));
            }
            contents.updates
        };
        read().inspect(|row| {
            let mut contents = self.lock();
            // Else a commit may have outdated the row while we read it.
            if contents.updates == before {
                contents.rows.insert(key.into(), row.as_deref().map(Box::from));
            }
        })
    }

    /// For writes that have been committed.
    pub fn update<'a>(&self, writes: impl IntoIterator<Item = (&'a [u8], Option<&'a [u8]>)>) {
        let Contents { rows, updates } = &mut *self.lock();
        *updates += 1;
        for (key, row) in writes {
            match row {
                Some(row) => rows.insert(key.into(), Some(row.into())),
                None => drop(rows.remove(key)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn row_that_a_commit_outdates_during_its_read_is_not_kept() {
        let cache = RowCache::new();
        let overtaken = || {
            cache.update([(&b"key"[..], None)]);
            Ok(Some("old".into()))
        };
        assert_eq!(cache.get(b"key", overtaken), Ok(Some("old".into())));
        assert_eq!(cache.get(b"key", || Ok(None)), Ok(None));
    }
}
