//! A server's local state: its objects, its range map, and which single objects are damaged or were
//! synced ahead of their range.
//!
//! Invariants:
//! - A failure to read an object is an error, and is never turned into "absent".
//! - The sets of damaged objects and of objects synced ahead are bounded, and kept only in memory.

pub mod ballots;
mod entries;
pub mod fingerprints;
pub mod footprint;
pub mod objects;
pub mod range_map;
pub mod rows;

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Configuration, Epoch, ServerId, Tip};
use dbqs_crypto::codec;
use dbqs_store::{Batch, Disk, StoreError, Table};

use self::{objects::ObjectTable, range_map::RangeMap, rows::HeaderRow};
use crate::protocol::{
    blob,
    coding::{Label, rules::Holding},
    object::{Object, ObjectKey, Stamp, VerifiedHeader},
};

const RANGE_MAP_KEY: &[u8] = b"ledger";
const MAX_SYNCED_AHEAD: usize = 65_536;
const MAX_DAMAGED: usize = 4096;

/// The error for a copy that cannot be read or verified. It is never passed off as "absent", which
/// would count towards a quorum that forgets the object.
pub struct Unreadable;

/// All that one replica holds. Client requests, sync and the background work all act on it.
pub struct LocalState {
    pub me: ServerId,
    pub objects: ObjectTable,
    pub range_map: RangeMap,
    /// Objects that wait to be replaced by a good copy, each with the configuration in which
    /// healing first saw it. No client can read them. The map is bounded, and the scrub finds again
    /// any that did not fit.
    pub damaged: BTreeMap<ObjectKey, Option<Tip>>,
    /// A scan has failed. Unlike damage to one row, that cannot be healed.
    is_unscannable: bool,
    /// Objects that were synced before the rest of their range, each with the first epoch of the
    /// group that it was synced for. Forgetting one only makes it unready again.
    synced_ahead: BTreeMap<ObjectKey, Epoch>,
}

impl LocalState {
    /// Writes an empty range map. After the first epoch, a missing one is taken for damage.
    pub fn provision(batch: &mut Batch) {
        batch.write(Table::Meta, RANGE_MAP_KEY, Some(codec::encode(&RangeMap::default()).into()));
    }

    /// After writes were lost: gives up every range, and keeps the objects.
    pub fn forget_ranges(disk: &mut Disk) -> Result<(), StoreError> {
        disk.save(Table::Meta, RANGE_MAP_KEY, &RangeMap::default());
        ObjectTable::open(disk)?.recount(disk)
    }

    /// Loads the state from disk. A missing range map is an error, except in the first epoch.
    pub fn open(
        me: ServerId,
        configuration: &Configuration,
        disk: &Disk,
    ) -> Result<Self, StoreError> {
        let range_map = match disk.load(Table::Meta, RANGE_MAP_KEY)? {
            Some(range_map) => range_map,
            None if configuration.epoch() == Epoch::FIRST => RangeMap::first(configuration, me),
            None => return Err(StoreError::Damaged),
        };
        let mut objects = ObjectTable::open(disk)?;
        objects.level = configuration.level();
        objects.fingerprints.place(configuration.ring(), me);
        Ok(Self {
            me,
            objects,
            range_map,
            damaged: BTreeMap::new(),
            is_unscannable: false,
            synced_ahead: BTreeMap::new(),
        })
    }

    /// Writes the range map, and forgets the objects synced ahead whose range has caught up.
    pub fn save_range_map(&mut self, disk: &mut Disk) {
        disk.save(Table::Meta, RANGE_MAP_KEY, &self.range_map);
        let range_map = &self.range_map;
        self.synced_ahead.retain(|key, _| {
            range_map.at(key.position()).is_some_and(|it| !it.unsynced.is_empty())
        });
    }

    /// The first epoch of the latest group for which this object was synced ahead of its range.
    pub fn synced_through(&self, key: &ObjectKey) -> Option<Epoch> {
        self.synced_ahead.get(key).copied()
    }

    /// Notes that this one object is synced for the group that began in epoch `first`.
    pub fn mark_synced_ahead(&mut self, key: ObjectKey, first: Epoch) {
        if self.synced_ahead.len() >= MAX_SYNCED_AHEAD {
            self.synced_ahead.clear();
        }
        let through = self.synced_ahead.entry(key).or_insert(first);
        *through = first.max(*through);
    }

    /// Whether this server may answer for the object in the group of `epoch`, of which it is or was
    /// a member.
    pub fn is_ready(&self, key: &ObjectKey, epoch: Epoch) -> bool {
        self.range_map
            .at(key.position())
            .is_some_and(|it| it.is_ready(self.me, epoch, self.synced_through(key)))
    }

    /// Whether this server is in the object's current group.
    pub fn is_member(&self, key: &ObjectKey) -> bool {
        self.range_map.at(key.position()).is_some_and(|range_state| !range_state.left)
    }

    /// The label of this server's fragment of a piece, if it is in the piece's group and that is coded.
    pub fn own_label(&self, configuration: &Configuration, key: &ObjectKey) -> Option<Label> {
        Label::of(&configuration.ring().group(key.position()), key, self.me)
    }

    /// What this server has of a piece, for shrinking. `held` is the piece's header row.
    pub fn holding(
        &self,
        configuration: &Configuration,
        key: &ObjectKey,
        held: &HeaderRow,
    ) -> Holding<Stamp> {
        let range_state = self.range_map.at(key.position());
        Holding {
            is_synced: range_state
                .is_some_and(|it| !it.left && it.is_synced(configuration.epoch())),
            own: self.own_label(configuration, key),
            form: held.form(),
            seal: held.stamp,
        }
    }

    /// Passes on the result of reading an object. If that failed, it marks the object as damaged,
    /// so that it gets healed.
    pub fn checked<T>(
        &mut self,
        key: &ObjectKey,
        read: Result<T, StoreError>,
    ) -> Result<T, Unreadable> {
        read.map_err(|error| {
            if self.damaged.len() < MAX_DAMAGED && !self.damaged.contains_key(key) {
                self.damaged.insert(*key, None);
                tracing::warn!(object = %key.id, %error, "cannot read a stored object; fetching it again");
            }
            Unreadable
        })
    }

    /// Logs a failed scan, the first time only, and returns the error to answer with.
    pub fn scan_failed(&mut self, error: &StoreError) -> Unreadable {
        let is_lasting = !matches!(error, StoreError::Unavailable(_));
        if is_lasting && !std::mem::replace(&mut self.is_unscannable, true) {
            tracing::error!(%error, "cannot scan the stored objects; replace this server");
        }
        Unreadable
    }

    /// The header row, for a client. Fails if the copy is damaged, because healing may roll it
    /// back.
    pub fn sound_header_row(
        &mut self,
        disk: &Disk,
        key: &ObjectKey,
    ) -> Result<Option<HeaderRow>, Unreadable> {
        if self.damaged.contains_key(key) { Err(Unreadable) } else { self.header_row(disk, key) }
    }

    /// The header row, even if the object is marked as damaged. Marks it so if the row itself
    /// cannot be read.
    pub fn header_row(
        &mut self,
        disk: &Disk,
        key: &ObjectKey,
    ) -> Result<Option<HeaderRow>, Unreadable> {
        self.checked(key, objects::header_row(disk, key))
    }

    /// The header row of an object of which another copy has arrived. If that shows a second owner of a blob,
    /// ours is made permanent first.
    pub fn header_row_beside(
        &mut self,
        disk: &mut Disk,
        other: &VerifiedHeader,
    ) -> Result<Option<HeaderRow>, Unreadable> {
        let held = self.header_row(disk, &other.key())?;
        let joined =
            held.as_ref().and_then(|held| Some((held, blob::joined(held.piece()?, other)?)));
        let Some((old, joined)) = joined else { return Ok(held) };
        self.objects.reseal(disk, old, &joined, Duration::ZERO);
        self.header_row(disk, &other.key())
    }

    /// Reads the object, or our fragment of it.
    pub fn object(&mut self, disk: &Disk, key: &ObjectKey) -> Result<Option<Object>, Unreadable> {
        let held = self.header_row(disk, key)?;
        self.checked(key, held.map(|held| objects::object(disk, key, &held)).transpose())
    }
}
