//! The conditional writes that have been committed here of late.
//!
//! A writer that was outbid after proposing must learn what was decided. If the record has moved on, it
//! would need two more undisturbed rounds for that, and on a busy key its base may be forgotten first. The
//! signed record tells it at once. Nothing depends on this, so it is kept only in memory.

use std::collections::{BTreeMap, VecDeque};

use crate::protocol::object::{ObjectKey, SignedHeader, VerifiedHeader, Version};

/// Several thousand usual headers.
const MAX_BYTES: usize = 8 << 20;

/// The records, by their key and version.
#[derive(Default)]
pub struct Decisions {
    records: BTreeMap<(ObjectKey, Version), VerifiedHeader>,
    /// The oldest first.
    order: VecDeque<(ObjectKey, Version)>,
    bytes: usize,
}

impl Decisions {
    /// Takes a record that may be that of a conditional write.
    pub fn note(&mut self, record: &VerifiedHeader) {
        let place = (record.key(), record.stamp().version);
        if self.records.contains_key(&place) {
            return;
        }
        self.records.insert(place, record.clone());
        self.order.push_back(place);
        self.bytes += record.size_bound();
        while let Some(oldest) = self.order.pop_front_if(|_| self.bytes > MAX_BYTES) {
            self.bytes -= self.records.remove(&oldest).map_or(0, |it| it.size_bound());
        }
    }

    /// The record that was decided for `successor`, if that is known.
    pub fn get(&self, record: &ObjectKey, successor: Version) -> Option<&SignedHeader> {
        self.records.get(&(*record, successor)).map(VerifiedHeader::signed)
    }
}
