//! An account's keys, its shares, and the terms that the authority has set for it.
//!
//! An account is named by its first public key for good, also once that key is retired.
//!
//! Invariants:
//! - A key's grant never changes, and a key that has been retired stays so.
//! - Keys and shares are never dropped from a roster.

mod change;
mod rights;

use std::sync::LazyLock;

pub use change::{AccountChange, AccountRequest, MAX_KEYS, MAX_SHARINGS};
use dbqs_crypto::PublicKey;
pub use rights::{Grant, NotARight, Rights, annex_of, annexed_to};
use serde::{Deserialize, Serialize};

use crate::{Epoch, Roster, UnixTime};

static FIRST_GRANT: LazyLock<Grant> =
    LazyLock::new(|| Grant { name: Grant::FIRST.into(), buckets: None, rights: Rights::ALL });

/// A client identity that the authority has admitted. The roster lists it by its first public key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub name: String,
    /// A revoked account stays listed: its keys never go to another, and its blobs stay valid.
    pub revoked: bool,
}

/// From level 2: one key of an account. A first key is listed only once it is retired.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub account: PublicKey,
    pub grant: Grant,
    /// The first epoch in which it no longer counts.
    pub retired: Option<Epoch>,
    /// The agreed time of that epoch. For a retired key it is `None` only in the draft.
    pub retired_at: Option<UnixTime>,
}

/// What a key may do, as things stand.
#[derive(Debug, Clone, Copy)]
pub struct Credential<'a> {
    pub account: PublicKey,
    pub grant: &'a Grant,
    /// The first epoch in which it no longer counts, since it is retired or its account is revoked.
    pub retired: Option<Epoch>,
    /// The agreed time of that epoch.
    pub retired_at: Option<UnixTime>,
}

/// From level 2: what an [`Account`] has no room for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// It was granted at level 2 or later, so none of its blobs can have the form of level 1.
    pub is_of_level_2: bool,
    /// In bytes as users count them.
    pub quota: Option<u64>,
    /// An account that was revoked at level 1 has none, and is given up.
    pub revocation: Option<Revocation>,
    /// How often it has begun a share, or ended one that was not listed.
    pub sharings: u32,
}

/// How far the revoking of an account has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revocation {
    /// The first epoch in which its keys no longer count.
    pub epoch: Epoch,
    /// The agreed time of that epoch. It is `None` only in the draft.
    pub time: Option<UnixTime>,
    /// Its blobs are given up with the rest.
    pub with_blobs: bool,
    /// `revoke_grace` has passed, so it cannot be undone.
    pub is_final: bool,
}

/// Names a share: an owner's permission for another account to read one bucket.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ShareName {
    pub owner: PublicKey,
    pub bucket: String,
    pub reader: PublicKey,
}

/// From level 2: the state of a share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    /// The key that made it, with which it ends. `None` once it has been taken back.
    pub by: Option<PublicKey>,
    /// The epoch in which this state began.
    pub since: Epoch,
}

impl Roster {
    /// The account's terms.
    pub fn terms_of(&self, account: &PublicKey) -> Terms {
        self.terms.get(account).copied().unwrap_or_default()
    }

    /// What this key may do or once could, if it is an account's.
    pub fn credential(&self, key: &PublicKey) -> Option<Credential<'_>> {
        let (account, grant, retired, retired_at) = match self.keys.get(key) {
            Some(listed) => (listed.account, &listed.grant, listed.retired, listed.retired_at),
            None => (*key, &*FIRST_GRANT, None, None),
        };
        let revocation =
            self.accounts.get(&account)?.revoked.then(|| self.terms_of(&account).revocation);
        let revoked = revocation.map(|it| it.map_or(Epoch::FIRST, |it| it.epoch));
        let revoked_at = revocation.flatten().and_then(|it| it.time);
        let retired = retired.into_iter().chain(revoked).min();
        Some(Credential {
            account,
            grant,
            retired,
            retired_at: retired_at.into_iter().chain(revoked_at).min(),
        })
    }

    /// The same, if the key still counts.
    pub fn live_credential(&self, key: &PublicKey) -> Option<Credential<'_>> {
        self.credential(key).filter(|it| it.retired.is_none())
    }

    /// Every key that an account has or had, its first key first.
    pub fn keys_of(&self, account: PublicKey) -> impl Iterator<Item = (PublicKey, Credential<'_>)> {
        let later = self.keys.iter().filter(move |it| it.1.account == account && *it.0 != account);
        let keys = std::iter::once(account).chain(later.map(|it| *it.0));
        keys.filter_map(|key| Some((key, self.credential(&key)?)))
    }

    /// The account that has this name now.
    pub fn account_named(&self, name: &str) -> Option<PublicKey> {
        self.accounts.iter().find(|(_, it)| it.name == name && !it.revoked).map(|it| *it.0)
    }

    /// Whether anything in the roster has or had this key.
    pub fn has_key(&self, key: &PublicKey) -> bool {
        self.credential(key).is_some() || self.servers.values().any(|server| server.key == *key)
    }

    /// Whether the account is revoked for good, so that its records and chunks need not be kept.
    pub fn is_given_up(&self, account: &PublicKey) -> bool {
        self.accounts.get(account).is_some_and(|it| it.revoked)
            && self.terms_of(account).revocation.is_none_or(|it| it.is_final)
    }

    /// Whether the same goes for the blobs that only this account has stored.
    pub fn are_blobs_given_up(&self, account: &PublicKey) -> bool {
        self.terms_of(account).revocation.is_some_and(|it| it.is_final && it.with_blobs)
    }

    /// Whether a share is in force. `None` if the roster says nothing of it, so that a token decides.
    pub fn is_shared(&self, name: &ShareName) -> Option<bool> {
        let share = self.shares.get(name)?;
        Some(share.by.is_some_and(|key| self.live_credential(&key).is_some()))
    }
}
