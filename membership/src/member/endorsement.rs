//! Keeps members whose builds decide differently from signing two configurations for one epoch.
//!
//! `f + 1` shares make a signature, and two groups of `f + 1` need not overlap. So from level 2 a
//! member releases its share only for a digest that `2f + 1` members stand behind, in two steps:
//!
//! 1. Each member *announces* the digest that its own execution gave.
//! 2. A member that sees its digest announced by `2f + 1` *locks* it, on disk, and says so.
//!
//! A digest that `2f + 1` have locked is *endorsed*. Two such sets share a correct member, which
//! locks once, so at most one digest is. Announcements alone would not do, as a member that restarts
//! with another build announces anew. That must stay possible: it is how a split is mended.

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
    /// The latest of each member, our own too.
    heard: BTreeMap<Subject, BTreeMap<usize, Announcement>>,
}

impl Endorsements {
    pub fn open(configuration: &Configuration, me: usize, disk: &Disk) -> Result<Self, StoreError> {
        let (tip, faults) = (configuration.tip(), configuration.service().faults());
        let stored: Option<(Tip, _)> = disk.load(Table::Meta, LOCKS_KEY)?;
        let locks = stored.filter(|it| it.0 == tip).map(|(_, locks)| locks).unwrap_or_default();
        Ok(Self { tip, me, faults, locks, heard: BTreeMap::new() })
    }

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

    /// Takes our own digest, locks it if it is time to, and gives what to tell the others.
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

    pub fn is_endorsed(&self, subject: Subject, digest: Hash) -> bool {
        self.count(subject, |it| it.locked == Some(digest)) > 2 * self.faults
    }

    /// Whether more members than may lie have announced another configuration than we have.
    pub fn is_contradicted(&self) -> bool {
        let own = self.heard.get(&Subject::Certificate).and_then(|heard| heard.get(&self.me));
        own.is_some_and(|own| {
            self.count(Subject::Certificate, |other| other.digest != own.digest) > self.faults
        })
    }
}
