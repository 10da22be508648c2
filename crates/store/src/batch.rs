use std::collections::BTreeMap;

use bytes::Bytes;
use dbqs_crypto::PublicKey;
use zeroize::Zeroizing;

/// A table of keys and rows. Its place in this list is stored, so new ones go last.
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
    /// The objects' values, under the keys of their headers. For a tombstone that has left `Names`, it has
    /// that row instead. Never scanned.
    Values,
    /// Records' signed headers, in the order of their names. Each belongs to one row of `Headers`,
    /// and is written and removed only in a batch that writes or removes that: see [`Batch::write_named`].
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

/// The row of `Meta` that says that committed writes are missing, and nobody knows which.
pub(crate) const LOST_WRITES_KEY: &[u8] = b"lost writes";

/// `None` removes the key.
pub(crate) type Writes = BTreeMap<Vec<u8>, Option<Bytes>>;

/// Writes that share one sync.
#[derive(Default)]
pub struct Batch {
    pub(crate) tables: BTreeMap<Table, Writes>,
    /// For each key of `Headers` that has one, its key in `Names`.
    pub(crate) names: BTreeMap<Vec<u8>, Vec<u8>>,
    pub(crate) secrets: BTreeMap<&'static str, Zeroizing<Vec<u8>>>,
    pub(crate) bytes: usize,
    /// The bytes that each client has added.
    pub(crate) charged: BTreeMap<PublicKey, usize>,
    /// Much has been removed: give the space back without waiting for further writes.
    pub(crate) reclaim: bool,
}

impl Batch {
    /// What a store commits when it finds that it has lost writes.
    pub fn lost_writes() -> Self {
        let mut batch = Self::default();
        batch.write(Table::Meta, LOST_WRITES_KEY, Some(Bytes::from_static(&[1])));
        batch
    }

    pub fn is_empty(&self) -> bool {
        self.tables.is_empty() && self.secrets.is_empty() && !self.reclaim
    }

    /// The size of its keys and rows.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn write(&mut self, table: Table, key: &[u8], value: Option<Bytes>) {
        self.bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
        self.tables.entry(table).or_default().insert(key.to_vec(), value);
    }

    /// Writes an object's row of `Headers`, together with its row of `Names`.
    pub fn write_named(&mut self, (key, row): (&[u8], Bytes), (name, name_row): (Vec<u8>, Bytes)) {
        self.write(Table::Headers, key, Some(row));
        self.write(Table::Names, &name, Some(name_row));
        self.names.insert(key.to_vec(), name);
    }

    pub fn replace_secret(&mut self, name: &'static str, secret: Zeroizing<Vec<u8>>) {
        self.secrets.insert(name, secret);
    }

    pub(crate) fn get(&self, table: Table, key: &[u8]) -> Option<&Option<Bytes>> {
        self.tables.get(&table)?.get(key)
    }
}
