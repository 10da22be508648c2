//! Durable storage, and an in-memory twin of it for the simulator.
//!
//! Internal to dbqs. Protocol code reads and writes a [`Disk`], which collects its writes in a
//! [`Batch`]. Whoever drives that code hands each batch to [`Store::commit`], and says when it is
//! synced.

mod batch;
mod disk;
#[cfg(feature = "engine")]
mod engine;
mod memory;

pub use batch::{Batch, Table};
use bytes::Bytes;
pub use disk::{Disk, Room, Space};
#[cfg(feature = "engine")]
pub use engine::{
    FjallStore, migration,
    segments::{self, SegmentStore},
};
pub use memory::MemoryStore;
use zeroize::Zeroizing;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("another process is using it")]
    Locked,
    #[error("stored data is damaged")]
    Damaged,
    #[error(
        "it has lost writes that were acknowledged; put a new server in this one's place with `dbqs admin replace`"
    )]
    WritesLost,
    #[error("the disk is full")]
    Full,
    /// It says nothing of the data, and the same call may succeed later.
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Io(String),
}

impl From<dbqs_crypto::codec::Malformed> for StoreError {
    fn from(_: dbqs_crypto::codec::Malformed) -> Self {
        Self::Damaged
    }
}

/// Keys and their values, in the order of the keys.
pub type Scan<'a> = Box<dyn Iterator<Item = Result<(Bytes, Bytes), StoreError>> + 'a>;

/// Holds only what is synced.
pub trait Store: Send + Sync {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    /// The row of the names table that belongs to the object `owner`. A store may find it sooner by
    /// that than by its name.
    fn name_row(&self, _owner: &[u8], name: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.get(Table::Names, name)
    }

    /// Gives what `name_row` does, and the value of `owner`. A store may get both by one read.
    fn name_row_and_value(
        &self,
        owner: &[u8],
        name: &[u8],
    ) -> Result<[Option<Bytes>; 2], StoreError> {
        Ok([self.name_row(owner, name)?, self.get(Table::Values, owner)?])
    }

    /// Whether the object `owner` has a value. A store may know that without reading it.
    fn has_value(&self, owner: &[u8]) -> Result<bool, StoreError> {
        Ok(self.get(Table::Values, owner)?.is_some())
    }

    /// Whether many lookups of late have had to wait for the disk.
    fn is_cold(&self) -> bool {
        false
    }

    /// The entries from `start` on.
    fn scan(&self, table: Table, start: &[u8]) -> Scan<'_>;

    fn secret(&self, name: &str) -> Result<Option<Zeroizing<Vec<u8>>>, StoreError>;

    /// Makes the batch's writes durable, all or none, and then replaces its secrets, one by one.
    ///
    /// After [`StoreError::Full`], the same batch must be committed again before any other. After any
    /// other error nothing is known about the disk, and the server must stop.
    fn commit(&self, batch: &Batch) -> Result<(), StoreError>;

    /// Does one bounded step of the store's own work, such as giving space back, and says whether
    /// more is waiting. Call it between commits, and a few times a second while there are none.
    fn maintain(&self, _load: Load) -> Result<bool, StoreError> {
        Ok(false)
    }

    /// How many bytes it will give back once the work that `maintain` has begun is done. They are at least
    /// as many as that work has taken.
    fn freeing_bytes(&self) -> u64 {
        0
    }
}

/// What decides how eagerly a store does its own work.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Load {
    /// Nothing has been committed for a while.
    pub is_idle: bool,
    pub space: Space,
    pub room: Room,
}

impl Load {
    /// That of a store which takes writes, and has room for them.
    pub const BUSY: Self = Self { is_idle: false, space: Space::Enough, room: Room::AMPLE };
}
