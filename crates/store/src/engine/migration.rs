//! Converts a store from the layout of level 1 to segments, in place, before the server serves.
//!
//! Rows are copied in order, a batch at a time, and each batch says how far the copy has come. So a
//! crash costs one batch. Values are deleted from the old layout as they go, which bounds the extra
//! space by the size of the headers and names, and a constant.

use std::path::Path;

use bytes::Bytes;
use dbqs_crypto::codec;
use serde::{Deserialize, Serialize};

use super::{
    FjallStore,
    segments::{Options, SegmentStore},
    tables::JOURNAL_KEY,
};
use crate::{Batch, Load, Store, StoreError, Table};

const CURSOR_KEY: &[u8] = b"migration";
/// The headers bring their values and names along.
const COPIED: [Table; 7] = [
    Table::Meta,
    Table::Counters,
    Table::Epochs,
    Table::Log,
    Table::Chunks,
    Table::Watermarks,
    Table::Headers,
];
/// In segments: how much one batch copies, as a divisor, and after how many fjall's files are dropped.
const BATCHES_PER_SEGMENT: usize = 4;
const SEGMENTS_PER_DISCARD: usize = 8;

/// Gives the key in the names table of the object with this key and header row.
pub type NameOf = fn(&[u8], &[u8]) -> Option<Vec<u8>>;

/// The next row to copy.
#[derive(Default, Serialize, Deserialize)]
struct Cursor {
    /// An index into `COPIED`. Past its end, only the old files are left to delete.
    table: usize,
    key: Vec<u8>,
}

/// Why a store of level 1 has been left as it is.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("that takes {} MiB of free space", .0.div_ceil(1 << 20))]
    Space(u64),
    #[error("a table cannot be read: {0}")]
    Unreadable(StoreError),
}

/// Whether `data` holds a store of level 1 that nothing has begun to convert.
pub fn is_untouched(data: &Path) -> bool {
    data.join(FjallStore::TABLES).exists() && !data.join(SegmentStore::SEGMENTS).exists()
}

/// Checks that a conversion can reach its end, since from its first step on there is no way back.
pub fn check(old: &FjallStore, free_bytes: u64, options: &Options) -> Result<(), Obstacle> {
    // Twice what is dropped at a time, for the files that hold keys on both sides of the cursor.
    let window = 2 * SEGMENTS_PER_DISCARD as u64 * u64::from(options.segment_bytes);
    let mut needed = old.size_of(Table::Values).map_err(Obstacle::Unreadable)?.min(window);
    for table in COPIED.into_iter().chain([Table::Names]) {
        for row in old.scan(table, &[]) {
            let (key, row) = row.map_err(Obstacle::Unreadable)?;
            // Once in a segment, and once in the index.
            needed += 2 * (key.len() + row.len()) as u64;
        }
    }
    needed += 2 * u64::from(options.segment_bytes);
    if needed <= free_bytes { Ok(()) } else { Err(Obstacle::Space(needed)) }
}

/// Opens the store in `data`, and first converts whatever is left there of level 1.
pub fn open(
    data: &Path,
    keys: &Path,
    options: Options,
    name_of: NameOf,
) -> Result<SegmentStore, StoreError> {
    let batch_bytes = options.segment_bytes as usize / BATCHES_PER_SEGMENT;
    let new = SegmentStore::open(data, keys, options)?;
    if !data.join(FjallStore::TABLES).exists() {
        return Ok(new);
    }
    tracing::info!("converting the data to the layout of level 2");
    let stored = new.get(Table::Counters, CURSOR_KEY)?;
    let mut cursor: Cursor = stored.map(|it| codec::decode(&it)).transpose()?.unwrap_or_default();
    while cursor.table < COPIED.len() {
        let old = FjallStore::open(data, keys)?;
        for _ in 0..SEGMENTS_PER_DISCARD * BATCHES_PER_SEGMENT {
            let Some(table) = COPIED.get(cursor.table) else { break };
            let mut batch = next_batch(&old, *table, &mut cursor, batch_bytes, name_of)?;
            batch.write(Table::Counters, CURSOR_KEY, Some(codec::encode(&cursor).into()));
            new.commit(&batch)?;
            new.maintain(Load::BUSY)?;
            old.discard_files(
                batch.tables.get(&Table::Values).into_iter().flat_map(|it| it.keys()),
            )?;
        }
        if COPIED.get(cursor.table) == Some(&Table::Headers) {
            old.discard_values_before(&cursor.key)?;
        }
    }
    FjallStore::delete(data)?;
    Ok(new)
}

/// A value or a name that cannot be read is left out. Its object is then damaged, and gets healed.
fn next_batch(
    old: &FjallStore,
    table: Table,
    cursor: &mut Cursor,
    bytes: usize,
    name_of: NameOf,
) -> Result<Batch, StoreError> {
    let mut batch = Batch::default();
    let readable = |table, key: &[u8]| match old.get(table, key) {
        Err(error @ StoreError::Unavailable(_)) => Err(error),
        read => Ok(read.ok().flatten()),
    };
    for row in old.scan(table, &cursor.key) {
        let (key, row) = row?;
        if batch.bytes >= bytes {
            cursor.key = key.into();
            return Ok(batch);
        }
        let (is_object, row) = (table == Table::Headers, Bytes::copy_from_slice(&row));
        if let Some(value) = is_object.then(|| readable(Table::Values, &key)).transpose()?.flatten()
        {
            batch.write(Table::Values, &key, Some(value));
        }
        match is_object.then(|| name_of(&key, &row)).flatten() {
            Some(name) => {
                let name_row = readable(Table::Names, &name)?.unwrap_or_default();
                batch.write_named((&key, row), (name, name_row));
            }
            None if (table, &key[..]) == (Table::Counters, JOURNAL_KEY) => {}
            None => batch.write(table, &key, Some(row)),
        }
    }
    *cursor = Cursor { table: cursor.table + 1, key: Vec::new() };
    Ok(batch)
}
