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
pub use disk::{Disk, Space};
#[cfg(feature = "engine")]
pub use engine::FjallStore;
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

    /// Whether many lookups of late have had to wait for the disk.
    fn is_cold(&self) -> bool {
        false
    }

    /// The entries from `start` on.
    fn scan(&self, table: Table, start: &[u8]) -> Scan<'_>;

    fn secret(&self, name: &str) -> Result<Option<Zeroizing<Vec<u8>>>, StoreError>;

    /// Syncs the batch's writes, all or none, and then replaces its secrets, one by one. After an
    /// error nothing is known about the disk, and the server must stop.
    fn commit(&self, batch: &Batch) -> Result<(), StoreError>;
}
