//! Keeps members whose builds decide differently from signing two configurations for one epoch.
//!
//! `f + 1` signature shares make a signature, and two sets of `f + 1` members need not overlap. So
//! from level 2 a member releases its signature share only for a digest that `2f + 1` members stand
//! behind. First, each member *announces* the digest that its own execution gave. Then a member
//! that sees its digest announced by `2f + 1` *locks* it, on disk, and says so.
//!
//! A digest that `2f + 1` have locked is *endorsed*. Two such sets have a correct member in common,
//! which locks only once, so at most one digest is endorsed. Announcements alone would not do, as a
//! member that restarts with another build announces anew. That must stay possible: it is how a
//! disagreement between builds is mended.
//!
//! Invariants:
//! - A member locks at most one digest for each subject in an epoch, also across restarts.
//! - A lock that we have heard of is never replaced by a later announcement.

use std::collections::BTreeMap;

use dbqs_config::{Configuration, Tip};
use dbqs_crypto::Hash;
use dbqs_store::{Disk, StoreError, Table};

use crate::{
    message::{Announcement, Subject},
    replicated::handover::MAX_ATTEMPTS,
};

const LOCKS_KEY: &[u8] = b"locked-digests";

/// One member's view of the announcements of one epoch.
pub struct Endorsements {
    tip: Tip,
    me: usize,
    faults: usize,
    locks: BTreeMap<Subject, Hash>,
    /// Each member's latest announcement, including our own, by subject and member index.
    heard: BTreeMap<Subject, BTreeMap<usize, Announcement>>,
}

impl Endorsements {
    /// Starts the record of member `me` for this epoch, with the locks that it has on disk.
    pub fn open(configuration: &Configuration, me: usize, disk: &Disk) -> Result<Self, StoreError> {
        let (tip, faults) = (configuration.tip(), configuration.service().faults());
        let stored: Option<(Tip, _)> = disk.load(Table::Meta, LOCKS_KEY)?;
        let locks = stored.filter(|it| it.0 == tip).map(|(_, locks)| locks).unwrap_or_default();
        Ok(Self { tip, me, faults, locks, heard: BTreeMap::new() })
    }

    /// Records a member's announcement. One for an attempt that cannot exist is ignored.
    pub fn hear(&mut self, subject: Subject, member: usize, announcement: Announcement) {
        if !matches!(subject, Subject::Beacon(MAX_ATTEMPTS..)) {
            let heard =
                self.heard.entry(subject).or_default().entry(member).or_insert(announcement);
            // A message from before its sender locked may arrive after one from since.
            *heard = Announcement { locked: heard.locked.or(announcement.locked), ..announcement };
        }
    }

    fn count(&self, subject: Subject, counts: impl Fn(&Announcement) -> bool) -> usize {
        self.heard.get(&subject).map_or(0, |heard| heard.values().filter(|it| counts(it)).count())
    }

    /// Records our own digest, and locks it if `2f + 1` members have announced it. Returns the
    /// announcement to send to the others.
    pub fn announce(&mut self, subject: Subject, digest: Hash, disk: &mut Disk) -> Announcement {
        self.hear(subject, self.me, Announcement { digest, locked: None });
        if !self.locks.contains_key(&subject)
            && self.count(subject, |it| it.digest == digest) > 2 * self.faults
        {
            self.locks.insert(subject, digest);
            disk.save(Table::Meta, LOCKS_KEY, &(self.tip, &self.locks));
        }
        let own = Announcement { digest, locked: self.locks.get(&subject).copied() };
        self.hear(subject, self.me, own);
        own
    }

    /// Whether `2f + 1` members have locked this digest, so that the cluster key may sign it.
    pub fn is_endorsed(&self, subject: Subject, digest: Hash) -> bool {
        self.count(subject, |it| it.locked == Some(digest)) > 2 * self.faults
    }

    /// Whether more than `f` members, and so a correct one, have announced a next configuration
    /// that differs from ours.
    pub fn is_contradicted(&self) -> bool {
        let own = self.heard.get(&Subject::Certificate).and_then(|heard| heard.get(&self.me));
        own.is_some_and(|own| {
            self.count(Subject::Certificate, |other| other.digest != own.digest) > self.faults
        })
    }
}
