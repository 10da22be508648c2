//! Objects on a disk: headers in one table, in ring order, and values in another.

use std::time::Duration;

use bytes::Bytes;
use dbqs_config::{Range, Time};
use dbqs_crypto::{Hash, codec};
use dbqs_store::{Disk, StoreError, Table};
use serde::{Deserialize, Serialize};

use crate::{
    listing,
    object::{
        Class, Header, Kind, ObjectKey, SignedHeader, Stamp, VerifiedHeader, VerifiedObject,
        Version,
    },
};

const STORED_KEY: &[u8] = b"stored";
const SAVE_UPTIME_EVERY_MS: i64 = 30_000;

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
        Some((id, [2])) => (id, Class::Chunk),
        _ => return Err(StoreError::Damaged),
    };
    Ok(ObjectKey { id: Hash(*id), class })
}

/// Ends each row. It catches a row that has rotted or lies under the wrong key, and so spares the
/// check of the signature.
fn checksum(key: &ObjectKey, row: &[u8]) -> [u8; 8] {
    xxhash_rust::xxh3::xxh3_64_with_seed(row, key.position()).to_be_bytes()
}

impl Held {
    pub fn decode(key: &ObjectKey, row: &[u8]) -> Result<Self, StoreError> {
        let intact = row.split_last_chunk().filter(|(row, sum)| checksum(key, row) == **sum);
        Ok(codec::decode(intact.ok_or(StoreError::Damaged)?.0)?)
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

/// A row of the chunks table.
#[derive(Serialize, Deserialize)]
pub struct ChunkRow {
    pub seal: Version,
    /// The uptime at which its lease began.
    pub since: i64,
}

fn chunk_key(record: &Hash, key: &ObjectKey) -> Vec<u8> {
    [record.0, key.id.0].concat()
}

/// Changes objects, and keeps their indexes and counts.
pub struct Shelf {
    stored: Stored,
    /// In milliseconds, over all runs. Leases and graces are measured in it, so no change of the
    /// wall clock can shorten one, and restarts do not put them off for ever.
    uptime: i64,
    saved_uptime: i64,
    last_tick: Option<Time>,
}

impl Shelf {
    pub fn open(disk: &Disk) -> Result<Self, StoreError> {
        let (stored, uptime) = disk.load(Table::Counters, STORED_KEY)?.unwrap_or_default();
        Ok(Self { stored, uptime, saved_uptime: uptime, last_tick: None })
    }

    pub fn stored(&self) -> Stored {
        self.stored
    }

    pub fn uptime(&self) -> i64 {
        self.uptime
    }

    pub fn age(&self, since: i64) -> Duration {
        Duration::from_millis(self.uptime.saturating_sub(since).max(0).unsigned_abs())
    }

    /// How long ago the lease of a pending chunk began. Zero for any other object.
    pub fn lease_age(&self, disk: &Disk, key: &ObjectKey, header: &Header) -> Duration {
        let pending = header.chunk().filter(|chunk| chunk.seal.is_pending());
        let row = pending.and_then(|chunk| {
            disk.load::<ChunkRow>(Table::Chunks, &chunk_key(&chunk.record, key)).ok()?
        });
        row.map_or(Duration::ZERO, |row| self.age(row.since))
    }

    pub fn handle_tick(&mut self, now: Time, disk: &mut Disk) {
        let passed = self
            .last_tick
            .replace(now)
            .map_or(0, |last| now.as_millis().saturating_sub(last.as_millis()));
        self.uptime = self.uptime.saturating_add(passed as i64);
        if self.stored.chunks > 0
            && self.uptime.saturating_sub(self.saved_uptime) >= SAVE_UPTIME_EVERY_MS
        {
            self.save_counters(disk);
        }
    }

    fn save_counters(&mut self, disk: &mut Disk) {
        self.saved_uptime = self.uptime;
        disk.save(Table::Counters, STORED_KEY, &(self.stored, self.uptime));
    }

    /// `old` is the row that is there, if it can be read.
    pub fn remove(&mut self, disk: &mut Disk, key: &ObjectKey, old: Option<&Held>) {
        disk.remove(Table::Headers, &disk_key(key));
        disk.remove(Table::Values, &disk_key(key));
        let old = old.map(|old| &old.signed.header);
        match old.map(|header| (&header.account, &header.kind)) {
            Some((account, Kind::Record(record))) => disk.remove(
                Table::Names,
                &listing::index_key(account, listing::path(record).as_bytes()),
            ),
            Some((_, Kind::Chunk(chunk))) => {
                disk.remove(Table::Chunks, &chunk_key(&chunk.record, key))
            }
            _ => {}
        }
        match old {
            Some(old) => self.count(key.class, old, -1),
            None if key.class == Class::Record => {
                self.stored.records = self.stored.records.saturating_sub(1)
            }
            None => self.stored.chunks = self.stored.chunks.saturating_sub(1),
        }
        self.save_counters(disk);
    }

    /// `age` is how much of a pending chunk's lease has passed on the replica that it comes from.
    pub fn replace(
        &mut self,
        disk: &mut Disk,
        old: Option<&Held>,
        object: &VerifiedObject,
        age: Duration,
    ) {
        let key = disk_key(&object.header().key());
        match object.header().length {
            0 => disk.remove(Table::Values, &key),
            _ => disk.put(Table::Values, &key, object.value().clone()),
        }
        self.replace_header(disk, old, object.header(), age);
    }

    /// By itself only for a header that names the same value.
    pub fn replace_header(
        &mut self,
        disk: &mut Disk,
        old: Option<&Held>,
        header: &VerifiedHeader,
        age: Duration,
    ) {
        let key = header.key();
        let mut row =
            codec::encode_after(Vec::with_capacity(640), &(header.stamp(), header.signed()));
        row.extend(checksum(&key, &row));
        disk.put(Table::Headers, &disk_key(&key), row.into());
        match &header.kind {
            Kind::Record(record) if old.is_none() => {
                let name = listing::index_key(&header.account, listing::path(record).as_bytes());
                disk.put(Table::Names, &name, Bytes::copy_from_slice(&key.id.0));
            }
            Kind::Chunk(chunk) if old.is_none_or(|old| old.stamp != header.stamp()) => {
                let since =
                    self.uptime.saturating_sub(age.as_millis().try_into().unwrap_or(i64::MAX));
                disk.save(
                    Table::Chunks,
                    &chunk_key(&chunk.record, &key),
                    &ChunkRow { seal: chunk.seal, since },
                );
            }
            _ => {}
        }
        if let Some(old) = old {
            self.count(key.class, &old.signed.header, -1);
        }
        self.count(key.class, header, 1);
        self.save_counters(disk);
    }

    fn count(&mut self, class: Class, header: &Header, sign: i64) {
        let stored = &mut self.stored;
        let counter = match class {
            Class::Record if header.is_tombstone() => &mut stored.tombstones,
            Class::Record => &mut stored.records,
            Class::Blob | Class::Chunk => &mut stored.chunks,
        };
        *counter = counter.saturating_add_signed(sign);
        stored.bytes = stored.bytes.saturating_add_signed(sign * i64::from(header.length));
    }
}
