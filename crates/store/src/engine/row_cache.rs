//! Rows of the headers table, which every request looks up. fjall caches only whole blocks, and
//! searches its write buffers and each level before it gets to one.

use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use quick_cache::{Weighter, unsync::Cache};

use crate::{StoreError, batch::Writes};

const CAPACITY_BYTES: u64 = 32 << 20;
const OVERHEAD_BYTES: usize = 96;

#[derive(Clone)]
struct BySize;

impl Weighter<Box<[u8]>, Box<[u8]>> for BySize {
    fn weight(&self, key: &Box<[u8]>, row: &Box<[u8]>) -> u64 {
        (OVERHEAD_BYTES + key.len() + row.len()) as u64
    }
}

type Rows = Cache<Box<[u8]>, Box<[u8]>, BySize>;

/// It keeps copies, since a row from fjall keeps its whole block alive.
pub struct RowCache(Mutex<Rows>);

impl RowCache {
    pub fn new() -> Self {
        Self(Mutex::new(Cache::with_weighter(
            CAPACITY_BYTES as usize / 256,
            CAPACITY_BYTES,
            BySize,
        )))
    }

    fn rows(&self) -> MutexGuard<'_, Rows> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The lock is held while `read` runs, so that its row cannot replace a newer one.
    pub fn get(
        &self,
        key: &[u8],
        read: impl FnOnce() -> Result<Option<Bytes>, StoreError>,
    ) -> Result<Option<Bytes>, StoreError> {
        let mut rows = self.rows();
        if let Some(row) = rows.get(key) {
            return Ok(Some(Bytes::copy_from_slice(row)));
        }
        Ok(read()?.inspect(|row| rows.insert(key.into(), row.as_ref().into())))
    }

    /// For writes that have been committed.
    pub fn update(&self, writes: &Writes) {
        let mut rows = self.rows();
        for (key, row) in writes {
            match row {
                Some(row) => rows.insert(key.as_slice().into(), row.as_ref().into()),
                None => drop(rows.remove(key.as_slice())),
            }
        }
    }
}
