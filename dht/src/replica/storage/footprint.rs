//! Counts what coding has saved on one server, what is still whole, and what each account has there.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_config::Range;
use dbqs_crypto::{PublicKey, codec};
use dbqs_store::{Disk, StoreError, Table};
use serde::{Deserialize, Serialize};

use super::{objects, rows::HeaderRow};
use crate::protocol::{coding::Form, object::ObjectKey};

const KEY: &[u8] = b"footprint";
/// Followed by an account, it is the key of that account's count.
const ACCOUNT_PREFIX: &[u8] = b"account ";
const ROWS_COUNTED_PER_STEP: usize = 2048;

/// How one server stores the pieces that are long enough to be coded. At level 1 all sizes are zero.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Footprint {
    /// The length of those that it has whole.
    pub whole_bytes: u64,
    /// The length of its fragments.
    pub fragment_bytes: u64,
    /// The length of the pieces that they are fragments of.
    pub coded_bytes: u64,
    /// The pieces from before level 2 have all been counted.
    pub is_complete: bool,
}

/// Keeps a [`Footprint`] up to date. Level 1 did not, so its rows are counted once, a few at a time.
#[derive(Default, Serialize, Deserialize)]
pub struct FootprintCounter {
    pub footprint: Footprint,
    /// Until the count is complete, it has the whole pieces and the accounts' objects below this position.
    counted_below: u64,
    #[serde(skip)]
    has_changed: bool,
    #[serde(skip)]
    by_account: BTreeMap<PublicKey, u64>,
    #[serde(skip)]
    changed_accounts: BTreeSet<PublicKey>,
}

fn account_key(account: &PublicKey) -> Vec<u8> {
    [ACCOUNT_PREFIX, &account.0].concat()
}

fn stored_accounts(disk: &Disk) -> impl Iterator<Item = (PublicKey, u64)> {
    disk.scan(Table::Counters, ACCOUNT_PREFIX).map_while(Result::ok).map_while(|(key, row)| {
        let account = PublicKey(key.strip_prefix(ACCOUNT_PREFIX)?.try_into().ok()?);
        Some((account, codec::decode(&row).unwrap_or(0)))
    })
}

impl FootprintCounter {
    pub fn open(disk: &Disk) -> Result<Self, StoreError> {
        let counter = disk.load(Table::Counters, KEY)?.unwrap_or_default();
        Ok(Self { by_account: stored_accounts(disk).collect(), ..counter })
    }

    /// Removes the stored counts, so that all rows are counted again.
    pub fn erase(disk: &mut Disk) {
        let accounts = Vec::from_iter(stored_accounts(disk).map(|it| account_key(&it.0)));
        accounts.iter().for_each(|key| disk.remove(Table::Counters, key));
        disk.remove(Table::Counters, KEY);
    }

    /// Writes the counts that have changed. At level 1 none does.
    pub fn save(&mut self, disk: &mut Disk) {
        if std::mem::take(&mut self.has_changed) {
            disk.save(Table::Counters, KEY, self);
        }
        while let Some(account) = self.changed_accounts.pop_first() {
            disk.save(Table::Counters, &account_key(&account), &self.bytes_of(&account));
        }
    }

    /// The sum of the weights of the account's objects.
    pub fn bytes_of(&self, account: &PublicKey) -> u64 {
        self.by_account.get(account).copied().unwrap_or(0)
    }

    /// The same for every account that has anything.
    pub fn accounts(&self) -> impl Iterator<Item = (PublicKey, u64)> {
        self.by_account.iter().map(|(account, bytes)| (*account, *bytes)).filter(|it| it.1 > 0)
    }

    fn has_reached(&self, key: &ObjectKey) -> bool {
        self.footprint.is_complete || key.position() < self.counted_below
    }

    fn add_weight(&mut self, account: &PublicKey, weight: i64) {
        let sum = self.by_account.entry(*account).or_default();
        *sum = sum.saturating_add_signed(weight);
        self.changed_accounts.insert(*account);
    }

    /// Adds an object's weight to its account, or takes it out.
    pub fn count_weight(&mut self, key: &ObjectKey, account: &PublicKey, weight: i64) {
        if self.has_reached(key) {
            self.add_weight(account, weight);
        }
    }

    /// Adds a row to the counts if `sign` is 1, and takes it out if that is -1.
    pub fn count(&mut self, key: &ObjectKey, held: &HeaderRow, sign: i64) {
        self.count_weight(key, &held.account, sign * held.weight() as i64);
        let has_reached = self.has_reached(key);
        let add =
            |sum: &mut u64, bytes: u32| *sum = sum.saturating_add_signed(sign * i64::from(bytes));
        let footprint = &mut self.footprint;
        if held.form() != Form::Whole {
            add(&mut footprint.fragment_bytes, held.length);
            add(&mut footprint.coded_bytes, held.whole_length());
        } else if held.can_shrink(key) && has_reached {
            add(&mut footprint.whole_bytes, held.length);
        } else {
            return;
        }
        self.has_changed = true;
    }

    /// Counts the next few rows, unless all are counted. Call it only from level 2 on.
    pub fn catch_up(&mut self, disk: &mut Disk) -> Option<()> {
        let rest =
            Range::new(self.counted_below, u64::MAX).filter(|_| !self.footprint.is_complete)?;
        let mut rows = Vec::new();
        let through = objects::visit(disk, rest, ROWS_COUNTED_PER_STEP, |key, row| {
            rows.extend(HeaderRow::decode(&key, &row).map(|held| (key, held)));
            Ok(())
        });
        let next = through.ok()?.checked_add(1);
        for (key, held) in rows {
            self.footprint.whole_bytes +=
                if held.can_shrink(&key) { held.length.into() } else { 0 };
            self.add_weight(&held.account, held.weight() as i64);
        }
        (self.counted_below, self.footprint.is_complete) = (next.unwrap_or(0), next.is_none());
        self.has_changed = true;
        self.save(disk);
        Some(())
    }
}
