//! The promise and the proposals that a replica holds for each record, and when they go.
//!
//! Invariant: what is cached of a family is what a scan would give. The scan of a busy key steps over every
//! proposal that has been dropped since the index was last compacted, so it must be rare.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use dbqs_crypto::PublicKey;
use dbqs_store::{Disk, StoreError, Table};

use super::{
    LocalState, Unreadable,
    objects::{self, ObjectTable, disk_key},
    rows::{Detail, HeaderRow},
};
use crate::protocol::{
    conditional::{
        Ballot, Family,
        rules::{Acceptor, KEPT_PROPOSALS},
    },
    object::{Class, Header, ObjectKey, Version},
};

/// About 10 MB, if each has all its proposals.
const MAX_CACHED_FAMILIES: usize = 4096;
/// This long after a proposal is stored, its value is dropped if it is *spent*: if the record has reached it.
/// On a busy key the whole proposal is gone by then, which saves a write. What is spent only later is left to
/// the scrub.
const VALUE_STAYS_MS: i64 = 3000;
const MAX_WITH_VALUES: usize = 65_536;
const DROPS_PER_TICK: usize = 1024;

/// What it takes to drop a proposal, without reading its row.
#[derive(Clone, Copy)]
pub(super) struct HeldProposal {
    pub key: ObjectKey,
    /// Of its stored value.
    pub length: u32,
    pub weight: u64,
}

/// What is held for one record.
#[derive(Default)]
pub struct Ballots {
    promise: Option<Ballot>,
    /// The lowest successor first.
    proposals: Vec<(Version, Ballot)>,
    /// In the same order.
    rows: Vec<HeldProposal>,
    /// The rows that cannot be read.
    unreadable: Vec<ObjectKey>,
}

/// The families that have had a conditional write of late.
#[derive(Default)]
pub struct BallotCache {
    families: BTreeMap<Family, Ballots>,
    /// The latest proposals with a value, each with the uptime at which it was stored.
    with_values: VecDeque<(i64, ObjectKey)>,
}

/// Whether an object may be stored with this value: a bare proposal needs a record that has reached it.
pub fn is_backed(disk: &Disk, header: &Header, value: &[u8]) -> Result<bool, StoreError> {
    if header.is_bare(value.len()) { is_reached(disk, header) } else { Ok(true) }
}

fn is_reached(disk: &Disk, proposal: &Header) -> Result<bool, StoreError> {
    let record = objects::header_row(disk, &proposal.owner_key())?;
    Ok(record.map(|it| it.stamp.version) >= proposal.proposed().map(|it| it.version))
}

/// The keys and rows of all that is held of an object's family.
pub fn family_rows(disk: &Disk, member: &ObjectKey) -> Result<Vec<(ObjectKey, Bytes)>, StoreError> {
    let rows = objects::rows_between(disk, member.family_keys());
    rows.filter(|row| row.as_ref().map_or(true, |it| it.0.family() == member.family())).collect()
}

impl Ballots {
    /// What the rules see of it.
    pub fn acceptor(&self) -> Acceptor<'_, Version, Ballot> {
        Acceptor { promise: self.promise, proposals: &self.proposals, kept: KEPT_PROPOSALS }
    }

    /// The ballot of the proposal for `successor`, if it has one.
    pub fn proposal(&self, successor: Version) -> Option<Ballot> {
        self.proposals.iter().rfind(|it| it.0 == successor).map(|it| it.1)
    }

    fn note(&mut self, key: &ObjectKey, held: Option<&HeaderRow>) {
        self.unreadable.retain(|it| it != key);
        if key.class == Class::Promise {
            return self.promise = held.map(|it| it.stamp.version);
        }
        if let Some(at) = self.rows.iter().position(|it| it.key == *key) {
            self.proposals.remove(at);
            self.rows.remove(at);
        }
        if let Some(held @ HeaderRow { stamp, length, detail: Detail::Ballot(signed), .. }) = held {
            let at = self.proposals.partition_point(|it| it.0 < stamp.version);
            self.proposals.insert(at, (stamp.version, signed.header.ballot().unwrap_or_default()));
            self.rows
                .insert(at, HeldProposal { key: *key, length: *length, weight: held.weight() });
        }
    }
}

impl BallotCache {
    /// Takes an object's new header row, or notes that it is removed.
    pub fn note(&mut self, key: &ObjectKey, held: Option<&HeaderRow>, uptime: i64) {
        let family = key.family().filter(|_| key.class != Class::Record);
        if let Some(ballots) = family.and_then(|it| self.families.get_mut(&it)) {
            ballots.note(key, held);
        }
        let has_value = key.class == Class::Proposal && held.is_some_and(|it| it.length > 0);
        if has_value && self.with_values.len() < MAX_WITH_VALUES {
            self.with_values.push_back((uptime, *key));
        }
    }

    fn load(&mut self, disk: &Disk, member: &ObjectKey) -> Result<&Ballots, StoreError> {
        let family = member.family().ok_or(StoreError::Damaged)?;
        if !self.families.contains_key(&family) {
            let mut ballots = Ballots::default();
            for (key, row) in family_rows(disk, member)? {
                match HeaderRow::decode(&key, &row) {
                    _ if key.class == Class::Record => {}
                    Ok(held) => ballots.note(&key, Some(&held)),
                    Err(_) => ballots.unreadable.push(key),
                }
            }
            if self.families.len() >= MAX_CACHED_FAMILIES {
                // Ids are random, so the next one is as good to drop as any.
                let next =
                    self.families.range(family..).chain(&self.families).next().map(|it| *it.0);
                next.map(|it| self.families.remove(&it));
            }
            self.families.insert(family, ballots);
        }
        self.families.get(&family).ok_or(StoreError::Damaged)
    }

    fn has_value(&self, proposal: &ObjectKey) -> Option<bool> {
        let ballots = self.families.get(&proposal.family()?)?;
        Some(ballots.rows.iter().any(|it| it.key == *proposal && it.length > 0))
    }
}

impl ObjectTable {
    /// Drops the lowest proposals of this one's family, if it has too many.
    pub(super) fn drop_surplus(
        &mut self,
        disk: &mut Disk,
        account: &PublicKey,
        proposal: &ObjectKey,
    ) -> Option<()> {
        let ballots = self.ballots.load(disk, proposal).ok()?;
        for surplus in ballots.rows.get(..ballots.acceptor().surplus().count())?.to_vec() {
            self.remove_rows(disk, &surplus.key);
            self.uncount(disk, account, &surplus);
        }
        Some(())
    }

    /// Makes a proposal bare, if its record has reached it.
    pub fn drop_spent_value(&mut self, disk: &mut Disk, key: &ObjectKey) -> Option<()> {
        let held = objects::header_row(disk, key).ok()?.filter(|it| it.length > 0)?;
        let Detail::Ballot(signed) = &held.detail else { return None };
        is_reached(disk, &signed.header).ok()?.then_some(())?;
        disk.remove(Table::Values, &disk_key(key));
        let bare = HeaderRow { length: 0, ..held.clone() };
        self.put_row(disk, key, Some(&held), (bare, signed), Default::default());
        Some(())
    }

    /// Drops the spent values of the proposals that are due.
    pub(super) fn drop_spent_values(&mut self, disk: &mut Disk) {
        let before = self.uptime() - VALUE_STAYS_MS;
        for _ in 0..DROPS_PER_TICK {
            let Some((_, key)) = self.ballots.with_values.pop_front_if(|it| it.0 <= before) else {
                return;
            };
            if self.ballots.has_value(&key) != Some(false) {
                self.drop_spent_value(disk, &key);
            }
        }
    }

    /// Whether the proposals that can be read leave no place for this one.
    pub fn has_forgotten(&mut self, disk: &Disk, proposal: &ObjectKey, successor: Version) -> bool {
        self.ballots.load(disk, proposal).is_ok_and(|it| it.acceptor().has_forgotten(&successor))
    }
}

impl LocalState {
    /// A record's promise and proposals, for a client. Fails if any of its family is damaged, because healing
    /// may set that back.
    pub fn sound_ballots(
        &mut self,
        disk: &Disk,
        record: &ObjectKey,
    ) -> Result<&Ballots, Unreadable> {
        let unreadable = self.objects.ballots.load(disk, record).map(|it| it.unreadable.clone());
        let unreadable = unreadable.map_err(|error| self.scan_failed(&error))?;
        if !unreadable.is_empty() {
            // The cause may pass, so the next request scans again.
            record.family().map(|it| self.objects.ballots.families.remove(&it));
            unreadable.iter().for_each(|key| drop(self.header_row(disk, key)));
            return Err(Unreadable);
        }
        if self.damaged.keys().any(|it| it.family() == record.family()) {
            return Err(Unreadable);
        }
        self.objects.ballots.load(disk, record).or(Err(Unreadable))
    }
}
