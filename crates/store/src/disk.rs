use std::{ops::Bound, sync::Arc};

use bytes::Bytes;
use dbqs_crypto::{PublicKey, codec};
use serde::{Serialize, de::DeserializeOwned};
use zeroize::Zeroizing;

use crate::{
    Batch, Scan, Store, StoreError, Table,
    batch::{LOST_WRITES_KEY, Writes},
};

/// Past this many unsynced bytes, writes that can be refused are.
const MAX_UNSYNCED_BYTES: usize = 64 << 20;

/// How much of the disk is free.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Space {
    Enough,
    /// Less than the reserve.
    Reserve,
    /// Less than half the reserve.
    Exhausted,
}

/// How many bytes are free, for work that needs more than [`Space`] tells.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Room {
    /// What is free beyond the reserve. It is negative once that is touched.
    pub spare_bytes: i64,
    pub reserve_bytes: i64,
    /// The store is giving space back, and has more to give.
    pub is_cleaning: bool,
}

impl Room {
    /// That of a disk which never fills.
    pub const AMPLE: Self = Self { spare_bytes: i64::MAX, reserve_bytes: 0, is_cleaning: false };

    /// Whether writes are refused, or soon could be.
    pub fn is_tight(&self) -> bool {
        self.spare_bytes < self.reserve_bytes.saturating_mul(2)
    }
}

/// A store as protocol code sees it: what is synced, under what has been written since.
///
/// One batch syncs while the next fills, which is all that group commit takes.
pub struct Disk {
    store: Arc<dyn Store>,
    syncing: Option<Arc<Batch>>,
    open: Batch,
    pub space: Space,
    pub room: Room,
}

impl Disk {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self {
            store,
            syncing: None,
            open: Batch::default(),
            space: Space::Enough,
            room: Room::AMPLE,
        }
    }

    /// The newest first.
    fn unsynced(&self) -> impl DoubleEndedIterator<Item = &Batch> {
        std::iter::once(&self.open).chain(self.syncing.as_deref())
    }

    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        match self.unsynced().find_map(|batch| batch.get(table, key)) {
            Some(written) => Ok(written.clone()),
            None => self.store.get(table, key),
        }
    }

    /// The row of the names table that belongs to the object `owner`.
    pub fn name_row(&self, owner: &[u8], name: &[u8]) -> Result<Option<Bytes>, StoreError> {
        match self.unsynced().find_map(|batch| batch.get(Table::Names, name)) {
            Some(written) => Ok(written.clone()),
            None => self.store.name_row(owner, name),
        }
    }

    /// See [`Store::name_row_and_value`].
    pub fn name_row_and_value(
        &self,
        owner: &[u8],
        name: &[u8],
    ) -> Result<[Option<Bytes>; 2], StoreError> {
        match self.unsynced().any(|batch| batch.get(Table::Headers, owner).is_some()) {
            true => Ok([self.name_row(owner, name)?, self.get(Table::Values, owner)?]),
            false => self.store.name_row_and_value(owner, name),
        }
    }

    /// See [`Store::has_value`].
    pub fn has_value(&self, owner: &[u8]) -> Result<bool, StoreError> {
        match self.unsynced().find_map(|batch| batch.get(Table::Values, owner)) {
            Some(written) => Ok(written.is_some()),
            None => self.store.has_value(owner),
        }
    }

    pub fn load<T: DeserializeOwned>(
        &self,
        table: Table,
        key: &[u8],
    ) -> Result<Option<T>, StoreError> {
        Ok(self.get(table, key)?.map(|bytes| codec::decode(&bytes)).transpose()?)
    }

    pub fn scan(&self, table: Table, start: &[u8]) -> Scan<'_> {
        let layers = self.unsynced().rev().filter_map(|batch| batch.tables.get(&table));
        layers.fold(self.store.scan(table, start), |below, writes| overlay(below, writes, start))
    }

    pub fn put(&mut self, table: Table, key: &[u8], value: Bytes) {
        self.open.write(table, key, Some(value));
    }

    /// See [`Batch::write_named`].
    pub fn put_named(&mut self, header: (&[u8], Bytes), name: (Vec<u8>, Bytes)) {
        self.open.write_named(header, name);
    }

    pub fn save(&mut self, table: Table, key: &[u8], value: &impl Serialize) {
        self.put(table, key, codec::encode(value).into());
    }

    pub fn remove(&mut self, table: Table, key: &[u8]) {
        self.open.write(table, key, None);
    }

    /// For start-up: it does not see a secret that is still unsynced.
    pub fn load_secret<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, StoreError> {
        Ok(self.store.secret(name)?.map(|bytes| codec::decode(&bytes)).transpose()?)
    }

    /// The old secret is erased once the writes so far are synced.
    pub fn save_secret(&mut self, name: &'static str, secret: &impl Serialize) {
        // Room for it all at once, since a vector that grows leaves copies behind.
        let bytes = codec::encode_after(Vec::with_capacity(16 << 10), secret);
        self.open.replace_secret(name, Zeroizing::new(bytes));
    }

    /// Whether the store has lost committed writes, so that any row may be missing or old. Its
    /// secrets are current. This holds, also across restarts, until `clear_lost_writes`.
    pub fn has_lost_writes(&self) -> Result<bool, StoreError> {
        Ok(self.get(Table::Meta, LOST_WRITES_KEY)?.is_some())
    }

    /// Call it in the batch from which on nothing rests on what was lost.
    pub fn clear_lost_writes(&mut self) {
        self.remove(Table::Meta, LOST_WRITES_KEY);
    }

    pub fn reclaim_space(&mut self) {
        self.open.reclaim = true;
    }

    /// Whether an answer about this key rests on synced state alone, and so need not wait.
    pub fn is_settled(&self, table: Table, key: &[u8]) -> bool {
        self.unsynced().all(|batch| {
            batch.get(table, key).is_none() && !batch.tables.contains_key(&Table::Meta)
        })
    }

    /// The bytes of the writes that are not synced yet.
    pub fn backlog(&self) -> usize {
        self.unsynced().map(|batch| batch.bytes).sum()
    }

    /// Whether so much waits for the disk that work which can wait should.
    pub fn is_backlogged(&self) -> bool {
        self.backlog() > MAX_UNSYNCED_BYTES
    }

    /// Counts a write towards a client's part of the backlog.
    pub fn charge(&mut self, client: &PublicKey, bytes: usize) {
        *self.open.charged.entry(*client).or_default() += bytes;
    }

    /// Whether this client must wait. One that has less than an equal part of the backlog need not,
    /// until the backlog is twice its usual bound.
    pub fn is_backlogged_for(&self, client: &PublicKey) -> bool {
        let is_over_its_part = || {
            let own: usize = self.unsynced().filter_map(|batch| batch.charged.get(client)).sum();
            let clients = self.unsynced().map(|batch| batch.charged.len()).max().unwrap_or(0);
            own >= MAX_UNSYNCED_BYTES / (clients + 1)
        };
        self.is_backlogged() && (self.backlog() > 2 * MAX_UNSYNCED_BYTES || is_over_its_part())
    }

    pub fn is_nearly_full(&self) -> bool {
        self.space != Space::Enough
    }

    pub fn has_open_writes(&self) -> bool {
        !self.open.is_empty()
    }

    pub fn is_syncing(&self) -> bool {
        self.syncing.is_some()
    }

    /// The next batch to commit, unless one is under way or there is nothing to write.
    pub fn poll_batch(&mut self) -> Option<Arc<Batch>> {
        if self.is_syncing() || self.open.is_empty() {
            return None;
        }
        self.syncing = Some(Arc::new(std::mem::take(&mut self.open)));
        self.syncing.clone()
    }

    pub fn handle_synced(&mut self) {
        self.syncing = None;
    }
}

fn overlay<'a>(below: Scan<'a>, writes: &'a Writes, start: &[u8]) -> Scan<'a> {
    let mut below = below.peekable();
    let mut above = writes.range::<[u8], _>((Bound::Included(start), Bound::Unbounded)).peekable();
    Box::new(std::iter::from_fn(move || {
        loop {
            let written = above.next_if(|(key, _)| match below.peek() {
                Some(Ok((stored, _))) => key.as_slice() <= stored.as_ref(),
                Some(Err(_)) => false,
                None => true,
            });
            let Some((key, value)) = written else { return below.next() };
            below.next_if(|entry| entry.as_ref().is_ok_and(|(stored, _)| stored == key));
            if let Some(value) = value {
                return Some(Ok((Bytes::copy_from_slice(key), value.clone())));
            }
        }
    }))
}
