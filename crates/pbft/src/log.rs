//! What a replica must still know after a crash, so that it never votes twice.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::message::{Batch, Message, Proven, Stable};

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

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct View {
    pub number: u64,
    /// Our view change while we wait for this view, and its new-view message once we are in it.
    pub announcement: Option<Message>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Slot {
    /// The batch that we sent a prepare vote for, and in which view.
    pub accepted: Option<(u64, Batch)>,
    /// Of the latest view in which we sent a commit vote.
    pub prepared: Option<Proven>,
    pub decided: Option<Proven>,
}

/// Every change goes through a method that marks it for the next [`Log::take_changes`].
#[derive(Default)]
pub struct Log {
    view: View,
    stable: Option<Stable>,
    slots: BTreeMap<u64, Slot>,
    changed: BTreeSet<RecordKey>,
}

impl Log {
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

    pub fn view(&self) -> u64 {
        self.view.number
    }

    pub fn announcement(&self) -> Option<&Message> {
        self.view.announcement.as_ref()
    }

    pub fn is_changing_view(&self) -> bool {
        matches!(self.view.announcement, Some(Message::ViewChange { .. }))
    }

    pub fn set_view(&mut self, number: u64, announcement: Message) {
        self.view = View { number, announcement: Some(announcement) };
        self.changed.insert(RecordKey::View);
    }

    pub fn stable(&self) -> Option<&Stable> {
        self.stable.as_ref()
    }

    pub fn stable_slot(&self) -> u64 {
        self.stable.as_ref().map_or(0, |stable| stable.proof.statement.slot)
    }

    /// Also trims the slots that the checkpoint covers.
    pub fn set_stable(&mut self, stable: Stable) {
        let covered = self.slots.extract_if(..=stable.proof.statement.slot, |_, _| true);
        self.changed.extend(covered.map(|(number, _)| RecordKey::Slot(number)));
        self.stable = Some(stable);
        self.changed.insert(RecordKey::Stable);
    }

    pub fn slots(&self) -> &BTreeMap<u64, Slot> {
        &self.slots
    }

    pub fn edit(&mut self, slot: u64) -> &mut Slot {
        self.changed.insert(RecordKey::Slot(slot));
        self.slots.entry(slot).or_default()
    }

    /// The batch that we accepted for the slot in the current view.
    pub fn accepted(&self, slot: u64) -> Option<&Batch> {
        let (view, batch) = self.slots.get(&slot)?.accepted.as_ref()?;
        (*view == self.view()).then_some(batch)
    }

    pub fn decided(&self, slot: u64) -> Option<&Proven> {
        self.slots.get(&slot)?.decided.as_ref()
    }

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
