//! A server's side of kept versions: it stores a write's entry, and tells garbage collection about entries.

use std::time::Duration;

use dbqs_crypto::PublicKey;

use super::{
    Context, Replica,
    admission::Need,
    gc,
    storage::{
        objects,
        rows::{Detail, HeaderRow},
    },
};
use crate::protocol::{
    coding::VerifiedCopy,
    entry::{Survey, Surveyed},
    message::{Answer, Intent, Refusal},
    object::VerifiedObject,
};

impl Replica {
    /// Stores the entry of a kept write, unless it holds that state or a later one. The write must not be
    /// acknowledged on its record alone: that may have moved on, or have come first without the lock.
    pub(super) fn keep(
        &mut self,
        cx: &mut Context,
        client: &PublicKey,
        entry: VerifiedObject,
        intent: Intent,
    ) -> Result<(), Refusal> {
        let key = entry.header().key();
        let held = self.local.header_row_beside(cx.disk, entry.header())?;
        if objects::is_improved_by(cx.disk, held.as_ref(), &entry) {
            let copy = VerifiedCopy::Whole(entry);
            self.make_room(
                cx,
                client,
                (&copy, held.as_ref()),
                Need::of(&copy, held.as_ref(), intent),
            )?;
            self.local.objects.replace(cx.disk, held.as_ref(), &copy, Duration::ZERO);
            self.local.damaged.remove(&key);
        }
        if self.local.damaged.contains_key(&key) { Err(Refusal::Unreadable) } else { Ok(()) }
    }

    pub(super) fn survey(&mut self, cx: &mut Context, survey: Survey) -> Result<Answer, Refusal> {
        let record = survey.record_key();
        let held = self.local.sound_header_row(cx.disk, &record)?;
        // To have synced the record ahead of its range says nothing of its entries.
        let range = self.local.range_map.at(record.position());
        let has_range =
            range.is_some_and(|it| it.is_ready(self.local.me, cx.configuration.epoch(), None));
        if !has_range || held.map(|it| it.stamp.version).unwrap_or_default() < survey.reached {
            return Err(Refusal::NotReady);
        }
        if self.local.damaged.range(record.entries()).next().is_some() {
            return Err(Refusal::Unreadable);
        }
        let mut found = match objects::rows_between(cx.disk, record.entries()).next() {
            None => return Ok(Answer::Surveyed(Surveyed::NoEntries)),
            Some(_) => Surveyed::Unnamed,
        };
        for row in objects::rows_between(cx.disk, record.entries_of(survey.upload)) {
            let (key, row) = row.map_err(|error| self.local.scan_failed(&error))?;
            let held = self.local.checked(&key, HeaderRow::decode(&key, &row))?;
            let is_void = gc::is_given_up(cx.configuration, gc::Ownership::of(key, &held));
            // A removal that only we hold would leave the version readable elsewhere.
            if !(is_void || matches!(held.detail, Detail::Confirmed)) {
                return Ok(Answer::Surveyed(Surveyed::Needed));
            }
            found = Surveyed::Removed;
        }
        Ok(Answer::Surveyed(found))
    }
}
