//! Entries on disk. A kept record and its entry have one value, which is stored under the entry's key, since
//! that outlasts the record.
//!
//! Invariant: a record borrows its value only from a live entry.

use std::time::Duration;

use dbqs_store::{Disk, Table};

use super::{
    objects::{self, ObjectTable, disk_key},
    rows::HeaderRow,
};
use crate::protocol::{
    coding::VerifiedCopy,
    message::Target,
    object::{VerifiedHeader, VerifiedObject},
};

impl ObjectTable {
    /// If the copy is a kept record: stores its entry, unless a later state of that is held. Returns the
    /// record's row if it can borrow the entry's value.
    pub(super) fn store_entry_of(
        &mut self,
        disk: &mut Disk,
        copy: &VerifiedCopy,
    ) -> Option<HeaderRow> {
        let entry = VerifiedObject::new(copy.header().derived_entry()?, copy.value().clone());
        let key = entry.header().key();
        // An unreadable row may have held a later state, so it is left to healing.
        let held = objects::header_row(disk, &key).ok()?;
        if objects::is_improved_by(disk, held.as_ref(), &entry) {
            self.replace(disk, held.as_ref(), &VerifiedCopy::Whole(entry), Duration::ZERO);
        } else if held
            .is_none_or(|it| !it.is_live_record() || objects::object(disk, &key, &it).is_err())
        {
            return None;
        }
        HeaderRow::borrowing(copy.header()).filter(|row| row.length > 0)
    }

    /// Before `header` is stored: if it removes the entry from which a record borrows, the record takes the value.
    pub(super) fn hand_value_back(&mut self, disk: &mut Disk, header: &VerifiedHeader) {
        let Some(Target::Entry(name, _)) = header.removal().map(|_| Target::of(header)) else {
            return;
        };
        let key = name.object_key();
        let held = objects::header_row(disk, &key).ok().flatten();
        let Some(held) = held.filter(|held| held.value_key(&key) == header.key()) else { return };
        let Ok(record) = objects::object(disk, &key, &held) else { return };
        disk.put(Table::Values, &disk_key(&key), record.value);
        let record = record.signed.vouched_for(key);
        let row = HeaderRow::of(&record, self.level);
        self.put_row(disk, &key, Some(&held), (row, record.signed()), Duration::ZERO);
    }
}
