//! Objects on disk: their header and name rows, their values, and the index of chunks.
//!
//! Invariants:
//! - A value is returned only if it has the length and the hash that its header gives, and a
//!   fragment only if it has the checksum in its row.
//! - A record's signed header is returned only if its name row and its header row have one stamp.
//! - Storing a chunk again under the same stamp does not renew its lease, unless it was removed
//!   first.

use std::{collections::BTreeSet, ops::RangeInclusive, time::Duration};

use bytes::Bytes;
use dbqs_config::{Level, Range, Time};
use dbqs_crypto::{Hash, PublicKey};
use dbqs_store::{Disk, StoreError, Table};
use serde::{Deserialize, Serialize};

use super::{
    ballots::{self, BallotCache, HeldProposal},
    fingerprints::Fingerprints,
    footprint::FootprintCounter,
    rows::{self, Detail, HeaderRow, NameRow},
};
use crate::protocol::{
    coding::{Form, Label, VerifiedCopy},
    entry::Survey,
    object::{
        Chunk, Class, Object, ObjectKey, SignedHeader, Stamp, VerifiedHeader, VerifiedObject,
        Version,
    },
    upload::UploadId,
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
    /// The total length of the stored values and fragments.
    pub bytes: u64,
}

/// An object's key in the headers and values tables: its id, then its class. The id comes first, so
/// that the rows are in ring order.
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
        Some((id, [3])) => (id, Class::Promise),
        Some((id, [4])) => (id, Class::Proposal),
        Some((id, [5])) => (id, Class::Entry),
        _ => return Err(StoreError::Damaged),
    };
    Ok(ObjectKey { id: Hash(*id), class })
}

/// The key in the names table that goes with a row of the headers table, if that is a record's.
pub fn name_of_row(disk_key: &[u8], row: &[u8]) -> Option<Vec<u8>> {
    HeaderRow::decode(&object_key(disk_key).ok()?, row).ok()?.name()
}

/// Reads an object's header row. `None` means that the object is absent.
pub fn header_row(disk: &Disk, key: &ObjectKey) -> Result<Option<HeaderRow>, StoreError> {
    disk.get(Table::Headers, &disk_key(key))?.map(|row| HeaderRow::decode(key, &row)).transpose()
}

/// Decodes a header row, if it is a chunk's or a blob's.
pub fn piece_row(key: &ObjectKey, row: &[u8]) -> Option<Result<HeaderRow, StoreError>> {
    key.class.is_piece().then(|| HeaderRow::decode(key, row))
}

/// Reads the signed header that a header row stands for.
pub fn header(disk: &Disk, key: &ObjectKey, held: &HeaderRow) -> Result<SignedHeader, StoreError> {
    let disk_key = disk_key(key);
    let (row, name) = match (&held.detail, held.name()) {
        (Detail::Piece(signed) | Detail::Fragment { signed, .. } | Detail::Ballot(signed), _) => {
            return Ok(signed.clone());
        }
        (_, Some(name)) => (disk.name_row(&disk_key, &name)?, name),
        (_, None) => (disk.get(Table::Values, &disk_key)?, disk_key.into()),
    };
    decode_name_row(&name, row, held)
}

fn decode_name_row(
    name: &[u8],
    row: Option<Bytes>,
    held: &HeaderRow,
) -> Result<SignedHeader, StoreError> {
    let named = NameRow::decode(name, &row.ok_or(StoreError::Damaged)?)?;
    if named.stamp == held.stamp { Ok(named.signed) } else { Err(StoreError::Damaged) }
}

/// Reads the signed header and the value or fragment that a header row stands for.
pub fn object(disk: &Disk, key: &ObjectKey, held: &HeaderRow) -> Result<Object, StoreError> {
    let (signed, value) = match held.name() {
        _ if held.length == 0 => (header(disk, key, held)?, Some(Bytes::new())),
        Some(name) if !held.is_borrowing() => {
            let [row, value] = disk.name_row_and_value(&disk_key(key), &name)?;
            (decode_name_row(&name, row, held)?, value)
        }
        _ => (header(disk, key, held)?, disk.get(Table::Values, &disk_key(&held.value_key(key)))?),
    };
    let is_sound = |value: &Bytes| match held.detail {
        Detail::Fragment { checksum, .. } => rows::checksum(&key.id.0, value) == checksum,
        _ => signed.header.names(value),
    };
    let value = value.filter(is_sound).ok_or(StoreError::Damaged)?;
    // Healing may have set the record back, and the proposal must then be healed too.
    if !ballots::is_backed(disk, &signed.header, &value)? {
        return Err(StoreError::Damaged);
    }
    Ok(Object { signed, value })
}

/// The header rows within a range, in ring order and not yet decoded.
pub fn rows(
    disk: &Disk,
    range: Range,
) -> impl Iterator<Item = Result<(ObjectKey, Bytes), StoreError>> {
    let rows = disk.scan(Table::Headers, &range.first().to_be_bytes());
    let keyed = rows.map(|row| row.and_then(|(key, row)| Ok((object_key(&key)?, row))));
    keyed
        .take_while(move |row| row.as_ref().map_or(true, |(key, _)| range.contains(key.position())))
}

/// Header rows that are not yet decoded.
pub type Rows<'a> = Box<dyn Iterator<Item = Result<(ObjectKey, Bytes), StoreError>> + 'a>;

/// The header rows from one key to another, in ring order and not yet decoded.
pub fn rows_between(
    disk: &Disk,
    keys: RangeInclusive<ObjectKey>,
) -> impl Iterator<Item = Result<(ObjectKey, Bytes), StoreError>> {
    let rows = disk.scan(Table::Headers, &disk_key(keys.start()));
    let keyed = rows.map(|row| row.and_then(|(key, row)| Ok((object_key(&key)?, row))));
    keyed.take_while(move |row| row.as_ref().map_or(true, |(key, _)| keys.contains(key)))
}

/// Visits about the first `most` header rows of a range, and returns the last position that it has
/// covered. It never stops between two objects of one position, since ranges cannot tell those
/// apart.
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

/// Whether `other` should replace our copy: we have none or only a fragment, ours is older, or ours has
/// the same stamp and is damaged.
pub fn is_improved_by(disk: &Disk, held: Option<&HeaderRow>, other: &VerifiedObject) -> bool {
    let (key, stamp) = (other.header().key(), other.header().stamp());
    Form::Whole.replaces(held.map(HeaderRow::form))
        || held.is_some_and(|held| {
            held.stamp < stamp || (held.stamp == stamp && object(disk, &key, held).is_err())
        })
}

/// Takes a tombstone out of the names table. A quorum must hold it, or a later version.
pub fn confirm(disk: &mut Disk, key: &ObjectKey, held: HeaderRow) -> Result<(), StoreError> {
    let (signed, disk_key) = (header(disk, key, &held)?, disk_key(key));
    held.name().iter().for_each(|name| disk.remove(Table::Names, name));
    disk.put(Table::Values, &disk_key, NameRow::encode(&disk_key, held.stamp, &signed));
    disk.put(
        Table::Headers,
        &disk_key,
        HeaderRow { detail: Detail::Confirmed, ..held }.encode(key),
    );
    Ok(())
}

/// The object that `old` stands for, if it is a record's manifest and `new` is of level 2.
fn manifest_replaced_by(disk: &Disk, old: &HeaderRow, new: &VerifiedHeader) -> Option<Object> {
    // A row of level 1 does not say whether it is a manifest's.
    let may_be_one = matches!(
        old.detail,
        Detail::Large { is_manifest: true, .. } | Detail::Borrowing { is_manifest: true, .. }
    ) || (old.is_live_record() && old.stamp.version.is_of_level_1());
    // A longer lock frees nothing.
    if !may_be_one || new.is_of_level_1() || new.entry().is_some() {
        return None;
    }
    header(disk, &new.key(), old).ok().filter(|it| it.header.is_manifest())?;
    object(disk, &new.key(), old).ok()
}

/// A row of the chunks table, which indexes chunks by their record for garbage collection.
#[derive(Serialize, Deserialize)]
pub struct ChunkRow {
    /// The place of its seal in the order of seals.
    pub seal: Version,
    /// The uptime at which its lease began.
    pub since: i64,
}

fn chunk_key(record: &Hash, key: &ObjectKey) -> Vec<u8> {
    [record.0, key.id.0].concat()
}

/// Stores and removes objects, and keeps their indexes and counts up to date.
#[derive(Default)]
pub struct ObjectTable {
    /// The cluster's, which decides the form of new rows.
    pub level: Level,
    stored: Stored,
    /// How long the server has run, in milliseconds, summed over all its runs. Leases and grace
    /// periods are measured in it, so no change of the wall clock can shorten one, and restarts do
    /// not put them off for ever.
    uptime: i64,
    saved_uptime: i64,
    last_tick: Option<Time>,
    pub fingerprints: Fingerprints,
    pub counter: FootprintCounter,
    pub(super) ballots: BallotCache,
    /// The positions of pieces that have been stored or sealed whole, for `sync::shrinking` to take.
    pub unshrunk: Vec<u64>,
    /// Tombstones that have been stored or met, for `sync::confirmation` to take.
    pub unconfirmed: Vec<(ObjectKey, Stamp)>,
    /// Manifests that have been replaced, for garbage collection to take.
    pub replaced: Vec<Object>,
    /// Surveys on whose old verdicts a repair has relied, for garbage collection to make again.
    pub doubted: Vec<Survey>,
    /// The uploads, with their records, whose chunks a survey that is under way may drop. Nobody may rely on us
    /// to hold those.
    pub under_survey: BTreeSet<(Hash, UploadId)>,
}

impl ObjectTable {
    /// Loads the counts and the uptime from disk.
    pub fn open(disk: &Disk) -> Result<Self, StoreError> {
        let (stored, uptime) = disk.load(Table::Counters, STORED_KEY)?.unwrap_or_default();
        let counter = FootprintCounter::open(disk)?;
        Ok(Self { stored, uptime, saved_uptime: uptime, counter, ..Self::default() })
    }

    /// After writes were lost: makes the counts and the index of chunks agree with the header rows.
    /// It removes the objects that lack their value, or sync would take them for present.
    pub fn recount(&mut self, disk: &mut Disk) -> Result<(), StoreError> {
        let (mut unindexed, mut hollow) = (Vec::new(), Vec::new());
        (self.stored, self.counter) = Default::default();
        for row in rows(disk, Range::ALL) {
            let (key, row) = row?;
            let Ok(held) = HeaderRow::decode(&key, &row) else { continue };
            self.count(&key, &held, 1);
            if held.length > 0 && !disk.has_value(&disk_key(&held.value_key(&key)))? {
                hollow.push((key, held));
                continue;
            }
            let Some(chunk) = held.chunk() else { continue };
            let key = chunk_key(&chunk.record, &key);
            let indexed = disk.load::<ChunkRow>(Table::Chunks, &key).ok().flatten();
            if indexed.is_none_or(|it| it.seal != held.stamp.version) {
                unindexed.push((key, ChunkRow { seal: held.stamp.version, since: self.uptime }));
            }
        }
        FootprintCounter::erase(disk);
        hollow.iter().for_each(|(key, held)| self.remove(disk, key, Some(held)));
        unindexed.iter().for_each(|(key, row)| disk.save(Table::Chunks, key, row));
        self.save_counters(disk);
        Ok(())
    }

    /// How many objects and bytes the table holds.
    pub fn stored(&self) -> Stored {
        self.stored
    }

    /// How long the server has run, in milliseconds, summed over all its runs.
    pub fn uptime(&self) -> i64 {
        self.uptime
    }

    /// How long the server has run since its uptime was `since`.
    pub fn age(&self, since: i64) -> Duration {
        Duration::from_millis(self.uptime.saturating_sub(since).max(0).unsigned_abs())
    }

    /// How long ago the lease of a pending chunk began. Zero for any other object.
    pub fn lease_age(&self, disk: &Disk, key: &ObjectKey, chunk: Option<&Chunk>) -> Duration {
        let pending = chunk.filter(|chunk| chunk.seal.is_pending());
        let row = pending.and_then(|chunk| {
            disk.load::<ChunkRow>(Table::Chunks, &chunk_key(&chunk.record, key)).ok()?
        });
        row.map_or(Duration::ZERO, |row| self.age(row.since))
    }

    /// Advances the uptime, and saves it now and then while there are chunks. Drops spent values.
    pub fn handle_tick(&mut self, now: Time, disk: &mut Disk) {
        let passed = self
            .last_tick
            .replace(now)
            .map_or(0, |last| now.as_millis().saturating_sub(last.as_millis()));
        self.uptime = self.uptime.saturating_add(passed as i64);
        self.drop_spent_values(disk);
        if self.stored.chunks > 0
            && self.uptime.saturating_sub(self.saved_uptime) >= SAVE_UPTIME_EVERY_MS
        {
            self.save_counters(disk);
        }
    }

    fn save_counters(&mut self, disk: &mut Disk) {
        self.saved_uptime = self.uptime;
        disk.save(Table::Counters, STORED_KEY, &(self.stored, self.uptime));
        self.counter.save(disk);
    }

    /// Removes an object's header row and its value, and leaves the counts to the caller.
    pub(super) fn remove_rows(&mut self, disk: &mut Disk, key: &ObjectKey) {
        self.fingerprints.forget(Range::point(key.position()));
        self.ballots.note(key, None, self.uptime);
        disk.remove(Table::Headers, &disk_key(key));
        disk.remove(Table::Values, &disk_key(key));
    }

    /// Takes a proposal out of the counts, without its row.
    pub(super) fn uncount(
        &mut self,
        disk: &mut Disk,
        account: &PublicKey,
        proposal: &HeldProposal,
    ) {
        let HeldProposal { key, length, weight } = *proposal;
        self.counter.count_weight(&key, account, -(weight as i64));
        self.stored.bytes = self.stored.bytes.saturating_sub(length.into());
        self.save_counters(disk);
    }

    /// Removes an object and its index rows. `old` is its header row, if that can be read.
    pub fn remove(&mut self, disk: &mut Disk, key: &ObjectKey, old: Option<&HeaderRow>) {
        self.remove_rows(disk, key);
        if let Some(name) = old.and_then(HeaderRow::name) {
            disk.remove(Table::Names, &name);
        }
        if let Some(chunk) = old.and_then(HeaderRow::chunk) {
            disk.remove(Table::Chunks, &chunk_key(&chunk.record, key));
        }
        match old {
            Some(old) => self.count(key, old, -1),
            None if key.class == Class::Record => {
                self.stored.records = self.stored.records.saturating_sub(1)
            }
            None if key.class.is_piece() => {
                self.stored.chunks = self.stored.chunks.saturating_sub(1)
            }
            None => {}
        }
        self.save_counters(disk);
    }

    /// Stores a copy in place of `old`, its present header row. The caller has decided that it should.
    /// `age` is how much of a pending chunk's lease has passed on the replica that it comes from.
    pub fn replace(
        &mut self,
        disk: &mut Disk,
        old: Option<&HeaderRow>,
        copy: &VerifiedCopy,
        age: Duration,
    ) {
        let (header, key) = (copy.header(), copy.header().key());
        self.replaced.extend(old.and_then(|old| manifest_replaced_by(disk, old, header)));
        self.hand_value_back(disk, header);
        let borrowing = self.store_entry_of(disk, copy);
        match copy.value().len() {
            0 if key.class == Class::Promise => {}
            1.. if borrowing.is_none() => {
                disk.put(Table::Values, &disk_key(&key), copy.value().clone())
            }
            _ => disk.remove(Table::Values, &disk_key(&key)),
        }
        // A whole copy replaces a fragment whatever their seals, and the higher seal stays.
        let higher = old.filter(|old| old.form() != Form::Whole && old.stamp > header.stamp());
        let row =
            higher.cloned().or(borrowing).unwrap_or_else(|| HeaderRow::of(header, self.level));
        let row = row.in_form(&key, copy.form(), copy.value());
        self.put_row(disk, &key, old, (row, header.signed()), age);
        if key.class == Class::Proposal {
            self.drop_surplus(disk, &header.account, &key);
        }
    }

    /// Gives a piece a higher header, and leaves its value or fragment alone.
    pub fn reseal(
        &mut self,
        disk: &mut Disk,
        old: &HeaderRow,
        header: &VerifiedHeader,
        age: Duration,
    ) {
        let row = old.clone().resealed(header);
        self.put_row(disk, &header.key(), Some(old), (row, header.signed()), age);
    }

    /// Replaces a whole piece by a fragment that has been cut from it.
    pub fn shrink(
        &mut self,
        disk: &mut Disk,
        key: &ObjectKey,
        old: &HeaderRow,
        (label, fragment): (Label, Bytes),
    ) {
        let Some(signed) = old.piece() else { return };
        let row = old.clone().in_form(key, Form::Fragment(label), &fragment);
        disk.put(Table::Values, &disk_key(key), fragment);
        self.put_row(disk, key, Some(old), (row, signed), Duration::ZERO);
    }

    /// Stores a header row and its index rows. `signed` goes into a record's name row.
    pub(super) fn put_row(
        &mut self,
        disk: &mut Disk,
        key: &ObjectKey,
        old: Option<&HeaderRow>,
        (held, signed): (HeaderRow, &SignedHeader),
        age: Duration,
    ) {
        debug_assert!(old.is_none_or(|old| old.stamp <= held.stamp), "a stamp falls");
        self.fingerprints.forget(Range::point(key.position()));
        self.ballots.note(key, Some(&held), self.uptime);
        self.unconfirmed.extend(held.is_unconfirmed().then_some((*key, held.stamp)));
        self.unshrunk.extend(held.can_shrink(key).then(|| key.position()));
        match held.name() {
            Some(name) => {
                let name_row = NameRow::encode(&name, held.stamp, signed);
                disk.put_named((&disk_key(key), held.encode(key)), (name, name_row));
            }
            None => disk.put(Table::Headers, &disk_key(key), held.encode(key)),
        }
        if let Some(chunk) = held.chunk().filter(|_| old.is_none_or(|old| old.stamp != held.stamp))
        {
            let since = self.uptime.saturating_sub(age.as_millis().try_into().unwrap_or(i64::MAX));
            let row = ChunkRow { seal: held.stamp.version, since };
            disk.save(Table::Chunks, &chunk_key(&chunk.record, key), &row);
        }
        if let Some(old) = old {
            self.count(key, old, -1);
        }
        self.count(key, &held, 1);
        self.save_counters(disk);
    }

    fn count(&mut self, key: &ObjectKey, held: &HeaderRow, sign: i64) {
        let stored = &mut self.stored;
        let counter = match key.class {
            Class::Blob | Class::Chunk => Some(&mut stored.chunks),
            Class::Record if held.is_live_record() => Some(&mut stored.records),
            Class::Record => Some(&mut stored.tombstones),
            Class::Promise | Class::Proposal | Class::Entry => None,
        };
        if let Some(counter) = counter {
            *counter = counter.saturating_add_signed(sign);
        }
        let length = if held.is_borrowing() { 0 } else { held.length };
        stored.bytes = stored.bytes.saturating_add_signed(sign * i64::from(length));
        self.counter.count(key, held, sign);
    }
}
