//! Objects on a disk: headers in one table, in ring order, and values in another.

use bytes::Bytes;
use dbqs_config::Range;
use dbqs_crypto::{Hash, codec};
use dbqs_store::{Disk, StoreError, Table};
use serde::{Deserialize, Serialize};

use crate::object::{Class, Header, ObjectKey, SignedHeader, Stamp, VerifiedObject};

const STORED_KEY: &[u8] = b"stored";

/// How much a server holds. Tombstones are not counted as records.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stored {
    pub records: u64,
    pub tombstones: u64,
    /// Blobs, and the pieces of large values.
    pub chunks: u64,
    pub bytes: u64,
}

/// A row of the headers table. The stamp comes first, so that sync need not decode the rest.
#[derive(Serialize, Deserialize)]
pub struct Held {
    pub stamp: Stamp,
    pub signed: SignedHeader,
}

pub fn disk_key(key: &ObjectKey) -> [u8; 33] {
    let mut bytes = [key.class as u8; 33];
    bytes[..32].copy_from_slice(&key.id.0);
    bytes
}

fn object_key(disk_key: &[u8]) -> Result<ObjectKey, StoreError> {
    let (id, class) = match disk_key.split_first_chunk() {
        Some((id, [0])) => (id, Class::Record),
        Some((id, [1])) => (id, Class::Blob),
        _ => return Err(StoreError::Damaged),
    };
    Ok(ObjectKey { id: Hash(*id), class })
}

impl Held {
    pub fn decode(key: &ObjectKey, row: &[u8]) -> Result<Self, StoreError> {
        let held: Self = codec::decode(row)?;
        let header = &held.signed.header;
        let intact = header.stamp(header.hash()) == held.stamp && header.object_key() == *key;
        if intact { Ok(held) } else { Err(StoreError::Damaged) }
    }
}

pub fn header(disk: &Disk, key: &ObjectKey) -> Result<Option<Held>, StoreError> {
    disk.get(Table::Headers, &disk_key(key))?.map(|row| Held::decode(key, &row)).transpose()
}

/// The rows within a range, in order and not yet decoded.
pub fn rows(
    disk: &Disk,
    range: Range,
) -> impl Iterator<Item = Result<(ObjectKey, Bytes), StoreError>> {
    let rows = disk.scan(Table::Headers, &range.first().to_be_bytes());
    let keyed = rows.map(|row| row.and_then(|(key, row)| Ok((object_key(&key)?, row))));
    keyed
        .take_while(move |row| row.as_ref().map_or(true, |(key, _)| range.contains(key.position())))
}

/// Visits the first `most` rows of a range or so, and gives the last position that it has covered.
/// It never stops between two objects of one position, since ranges cannot tell those apart.
pub fn visit(
    disk: &Disk,
    range: Range,
    most: usize,
    mut visit: impl FnMut(ObjectKey, Bytes) -> Result<(), StoreError>,
) -> Result<u64, StoreError> {
    let mut last = None;
    for (count, row) in rows(disk, range).enumerate() {
        let (key, row) = row?;
        if let Some(last) = last.filter(|last| count >= most && *last != key.position()) {
            return Ok(last);
        }
        last = Some(key.position());
        visit(key, row)?;
    }
    Ok(range.last())
}

/// Whether `object` is newer than what is held, or is the same and the held copy is damaged.
pub fn is_improved_by(disk: &Disk, held: Option<&Held>, object: &VerifiedObject) -> bool {
    let (key, stamp) = (object.header().key(), object.header().stamp());
    held.is_none_or(|held| {
        held.stamp < stamp
            || (held.stamp == stamp && value(disk, &key, &held.signed.header).is_err())
    })
}

pub fn value(disk: &Disk, key: &ObjectKey, header: &Header) -> Result<Bytes, StoreError> {
    let value = match header.length {
        0 => Some(Bytes::new()),
        _ => disk.get(Table::Values, &disk_key(key))?,
    };
    value.filter(|value| header.names(value)).ok_or(StoreError::Damaged)
}

/// Changes objects, and keeps count of them.
pub struct Shelf {
    stored: Stored,
}

impl Shelf {
    pub fn open(disk: &Disk) -> Result<Self, StoreError> {
        Ok(Self { stored: disk.load(Table::Counters, STORED_KEY)?.unwrap_or_default() })
    }

    pub fn stored(&self) -> Stored {
        self.stored
    }

    /// `old` is the row that is there, if it can be read.
    pub fn remove(&mut self, disk: &mut Disk, key: &ObjectKey, old: Option<&Held>) {
        disk.remove(Table::Headers, &disk_key(key));
        disk.remove(Table::Values, &disk_key(key));
        match old {
            Some(old) => self.count(key.class, &old.signed.header, -1),
            None if key.class == Class::Record => {
                self.stored.records = self.stored.records.saturating_sub(1)
            }
            None => self.stored.chunks = self.stored.chunks.saturating_sub(1),
        }
        disk.save(Table::Counters, STORED_KEY, &self.stored);
    }

    pub fn replace(&mut self, disk: &mut Disk, old: Option<&Held>, object: &VerifiedObject) {
        let header = object.header();
        let key = disk_key(&header.key());
        let row = codec::encode_after(Vec::with_capacity(512), &(header.stamp(), header.signed()));
        disk.put(Table::Headers, &key, row.into());
        match header.length {
            0 => disk.remove(Table::Values, &key),
            _ => disk.put(Table::Values, &key, object.value().clone()),
        }
        if let Some(old) = old {
            self.count(header.key().class, &old.signed.header, -1);
        }
        self.count(header.key().class, header, 1);
        disk.save(Table::Counters, STORED_KEY, &self.stored);
    }

    fn count(&mut self, class: Class, header: &Header, sign: i64) {
        let stored = &mut self.stored;
        let counter = match class {
            Class::Record if header.is_tombstone() => &mut stored.tombstones,
            Class::Record => &mut stored.records,
            Class::Blob => &mut stored.chunks,
        };
        *counter = counter.saturating_add_signed(sign);
        stored.bytes = stored.bytes.saturating_add_signed(sign * i64::from(header.length));
    }
}
