//! Objects on a disk: headers in one table, in ring order, and values in another.

use bytes::Bytes;
use dbqs_crypto::codec;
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

pub fn header(disk: &Disk, key: &ObjectKey) -> Result<Option<Held>, StoreError> {
    let held: Option<Held> = disk.load(Table::Headers, &disk_key(key))?;
    let intact = |Held { stamp, signed: SignedHeader { header, .. } }: &Held| {
        header.stamp(header.hash()) == *stamp && header.object_key() == *key
    };
    if held.as_ref().is_none_or(intact) { Ok(held) } else { Err(StoreError::Damaged) }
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

    /// Stores the object unless the same or a newer one is held, which is then returned.
    pub fn keep_newest(
        &mut self,
        disk: &mut Disk,
        object: &VerifiedObject,
    ) -> Result<Option<Held>, StoreError> {
        match header(disk, &object.header().key())? {
            Some(held) if held.stamp >= object.header().stamp() => Ok(Some(held)),
            old => {
                self.replace(disk, old.as_ref(), object);
                Ok(None)
            }
        }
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
