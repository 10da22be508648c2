use std::collections::BTreeMap;

use bytes::Bytes;
use zeroize::Zeroizing;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    /// What decides whether the server may answer: its configuration and its sync state.
    Meta,
    Counters,
    /// Each epoch's delta.
    Epochs,
    /// The PBFT log of the current epoch.
    Log,
    /// A row for each object, in ring order.
    Headers,
    /// Read by key only, never scanned.
    Values,
    /// Records' signed headers, in the order of their names.
    Names,
    /// Chunks in the order of their records.
    Chunks,
    /// For each record, below which version its chunks are garbage.
    Watermarks,
}

impl Table {
    pub const ALL: [Self; 9] = [
        Self::Meta,
        Self::Counters,
        Self::Epochs,
        Self::Log,
        Self::Headers,
        Self::Values,
        Self::Names,
        Self::Chunks,
        Self::Watermarks,
    ];
}

/// `None` removes the key.
pub(crate) type Writes = BTreeMap<Vec<u8>, Option<Bytes>>;

/// Writes that share one sync.
#[derive(Default)]
pub struct Batch {
    pub(crate) tables: BTreeMap<Table, Writes>,
    pub(crate) secrets: BTreeMap<&'static str, Zeroizing<Vec<u8>>>,
    pub(crate) bytes: usize,
    /// Much has been removed: give the space back without waiting for further writes.
    pub(crate) reclaim: bool,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.tables.is_empty() && self.secrets.is_empty() && !self.reclaim
    }

    pub fn write(&mut self, table: Table, key: &[u8], value: Option<Bytes>) {
        self.bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
        self.tables.entry(table).or_default().insert(key.to_vec(), value);
    }

    pub fn replace_secret(&mut self, name: &'static str, secret: Zeroizing<Vec<u8>>) {
        self.secrets.insert(name, secret);
    }

    pub(crate) fn get(&self, table: Table, key: &[u8]) -> Option<&Option<Bytes>> {
        self.tables.get(&table)?.get(key)
    }
}
