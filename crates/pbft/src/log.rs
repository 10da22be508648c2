//! What a replica must still know after a crash, so that it never votes twice.
//!
//! Invariants:
//! - Every change is reported by the next `take_changes`.
//! - Setting a stable checkpoint removes every slot that it covers.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::message::{Batch, Message, Proven, Stable};

/// The key under which the caller stores a [`Record`]. A later record replaces one with the same
/// key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RecordKey {
    View,
    Stable,
    Slot(u64),
}

/// One entry of the log. Only [`Replica`](crate::Replica) looks inside.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record(Entry);

#[derive(Debug, Clone, Serialize, Deserialize)]
enum Entry {
    View(View),
    Stable(Stable),
    Slot(u64, Slot),
}

/// The view that the replica is in, or is changing to.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct View {
    pub number: u64,
    /// Our view change while we wait for this view, and its new-view message once we are in it.
    pub announcement: Option<Message>,
}

/// What the replica has voted for and learnt in one slot, which is the paper's sequence number.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Slot {
    /// The batch that we sent a prepare vote for, and in which view.
    pub accepted: Option<(u64, Batch)>,
    /// The prepared batch and its proof, from the latest view in which we sent a commit vote.
    pub prepared: Option<Proven>,
    /// The committed batch and its proof.
    pub decided: Option<Proven>,
}

/// The durable state of a replica, as it is held in memory. Every change goes through a method that
/// marks it for the next `take_changes`.
#[derive(Default)]
pub struct Log {
    view: View,
    stable: Option<Stable>,
    slots: BTreeMap<u64, Slot>,
    changed: BTreeSet<RecordKey>,
}

impl Log {
    /// Rebuilds the log from the records that were stored, in any order.
    pub fn recover(records: impl IntoIterator<Item = Record>) -> Self {
        let mut log = Self::default();
        for Record(entry) in records {
            match entry {
                Entry::View(view) => log.view = view,
                Entry::Stable(stable) => log.stable = Some(stable),
                Entry::Slot(number, slot) => drop(log.slots.insert(number, slot)),
            }
        }
        log
    }

    /// The number of the view that we are in, or are changing to.
    pub fn view(&self) -> u64 {
        self.view.number
    }

    /// Our view-change message while we wait for the view, and its new-view message once we are in
    /// it.
    pub fn announcement(&self) -> Option<&Message> {
        self.view.announcement.as_ref()
    }

    /// Whether we have left the view before, and still wait for the new-view message.
    pub fn is_changing_view(&self) -> bool {
        matches!(self.view.announcement, Some(Message::ViewChange { .. }))
    }

    /// Moves to a view, with the view-change or new-view message that took us there.
    pub fn set_view(&mut self, number: u64, announcement: Message) {
        self.view = View { number, announcement: Some(announcement) };
        self.changed.insert(RecordKey::View);
    }

    /// The latest stable checkpoint, if there is one.
    pub fn stable(&self) -> Option<&Stable> {
        self.stable.as_ref()
    }

    /// The slot of the latest stable checkpoint, or 0. This is the low watermark.
    pub fn stable_slot(&self) -> u64 {
        self.stable.as_ref().map_or(0, |stable| stable.proof.statement.slot)
    }

    /// Records a stable checkpoint, and trims the slots that it covers.
    pub fn set_stable(&mut self, stable: Stable) {
        let covered = self.slots.extract_if(..=stable.proof.statement.slot, |_, _| true);
        self.changed.extend(covered.map(|(number, _)| RecordKey::Slot(number)));
        self.stable = Some(stable);
        self.changed.insert(RecordKey::Stable);
    }

    /// The slots past the stable checkpoint, by number.
    pub fn slots(&self) -> &BTreeMap<u64, Slot> {
        &self.slots
    }

    /// Gives a slot to be changed, creating it if need be, and marks it to be stored.
    pub fn edit(&mut self, slot: u64) -> &mut Slot {
        self.changed.insert(RecordKey::Slot(slot));
        self.slots.entry(slot).or_default()
    }

    /// The batch that we accepted for the slot in the current view.
    pub fn accepted(&self, slot: u64) -> Option<&Batch> {
        let (view, batch) = self.slots.get(&slot)?.accepted.as_ref()?;
        (*view == self.view()).then_some(batch)
    }

    /// The committed batch of a slot, with its proof, if we know it.
    pub fn decided(&self, slot: u64) -> Option<&Proven> {
        self.slots.get(&slot)?.decided.as_ref()
    }

    /// The records that have changed since the last call. `None` means that one is to be removed.
    pub fn take_changes(&mut self) -> Vec<(RecordKey, Option<Record>)> {
        let changed = std::mem::take(&mut self.changed);
        let record = |key| match key {
            RecordKey::View => Some(Entry::View(self.view.clone())),
            RecordKey::Stable => self.stable.clone().map(Entry::Stable),
            RecordKey::Slot(number) => {
                self.slots.get(&number).map(|it| Entry::Slot(number, it.clone()))
            }
        };
        changed.into_iter().map(|key| (key, record(key).map(Record))).collect()
    }
}
