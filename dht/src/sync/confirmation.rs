//! Finds out which tombstones a quorum holds, so that listings can leave them out.
//!
//! A listing must show any other. Suppose that a write reached two correct members and a liar, and a
//! delete then reached only the first. If that member, the liar and the one that missed the write all
//! showed nothing, a listing would lack a key that a later read still finds.
//!
//! Invariant: a tombstone is confirmed only once a quorum of one epoch's group has said, in that epoch,
//! that it holds the tombstone or a later version.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use dbqs_config::{Level, ServerId, Time};
use dbqs_store::Space;

use super::{
    message::{ENTRIES_PER_PAGE, Message, Question},
    source,
};
use crate::{
    Context,
    protocol::object::{ObjectKey, Stamp},
    replica::storage::{LocalState, objects},
};

/// A tombstone that does not fit, or is given up on, comes back when a listing or the scrub meets it.
const MAX_PENDING: usize = 65_536;
/// The wait after each time that the group is asked.
const WAITS: [Duration; 4] = [
    Duration::from_millis(200),
    Duration::from_millis(500),
    Duration::from_secs(2),
    Duration::from_secs(4),
];

/// The tombstones that are being asked about.
#[derive(Default)]
pub struct Confirmation {
    pending: BTreeMap<ObjectKey, Pending>,
    /// When to ask about each of them next.
    due: BTreeSet<(Time, ObjectKey)>,
}

struct Pending {
    stamp: Stamp,
    /// The members that have said in this epoch that they hold it.
    holders: Vec<ServerId>,
    asked: usize,
    due: Time,
}

impl Confirmation {
    /// Forgets what was said in the epoch that has ended.
    pub fn enter(&mut self) {
        self.pending.values_mut().for_each(|pending| pending.holders.clear());
    }

    fn remove(&mut self, key: &ObjectKey) {
        if let Some(pending) = self.pending.remove(key) {
            self.due.remove(&(pending.due, *key));
        }
    }

    /// Takes the new tombstones, and asks about all that are due.
    pub fn handle_tick(&mut self, cx: &mut Context, local: &mut LocalState) {
        for (key, stamp) in std::mem::take(&mut local.objects.unconfirmed) {
            let is_known = self.pending.get(&key).is_some_and(|it| it.stamp == stamp);
            if cx.configuration.level() > Level::ONE
                && self.pending.len() < MAX_PENDING
                && !is_known
            {
                self.remove(&key);
                self.pending
                    .insert(key, Pending { stamp, holders: Vec::new(), asked: 0, due: cx.now });
                self.due.insert((cx.now, key));
            }
        }
        let mut questions = BTreeMap::<ServerId, Vec<_>>::new();
        while let Some(&(due, key)) = self.due.first().filter(|(due, _)| *due <= cx.now) {
            self.due.remove(&(due, key));
            let Some(pending) = self.pending.get_mut(&key) else { continue };
            let Some(wait) = WAITS.get(pending.asked).filter(|_| local.is_member(&key)) else {
                self.remove(&key);
                continue;
            };
            (pending.asked, pending.due) = (pending.asked + 1, cx.now + *wait);
            self.due.insert((pending.due, key));
            for member in cx.configuration.ring().group(key.position()).members {
                if !pending.holders.contains(&member) {
                    questions.entry(member).or_default().push((key, pending.stamp));
                }
            }
        }
        let mut own = questions.remove(&local.me).unwrap_or_default();
        own.retain(|(key, stamp)| source::holds(cx, local, key, *stamp));
        self.handle_holds(cx, local, local.me, own);
        for (member, stamps) in questions {
            for page in stamps.chunks(ENTRIES_PER_PAGE) {
                let (first, question) = (cx.configuration.epoch(), Question::Holds(page.into()));
                cx.send(member, Message::Ask { id: 0, first, question });
            }
        }
    }

    /// Takes what `holder` has said in the current epoch.
    pub fn handle_holds(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        holder: ServerId,
        stamps: Vec<(ObjectKey, Stamp)>,
    ) {
        for (key, stamp) in stamps {
            let Some(pending) = self.pending.get_mut(&key) else { continue };
            let group = cx.configuration.ring().group(key.position());
            if pending.stamp == stamp && group.has(holder) && !pending.holders.contains(&holder) {
                pending.holders.push(holder);
            }
            if pending.holders.len() < group.quorum() {
                continue;
            }
            self.remove(&key);
            if let Ok(Some(held)) = local.sound_header_row(cx.disk, &key)
                && held.stamp == stamp
                && held.is_unconfirmed()
                && cx.disk.space != Space::Exhausted
            {
                local.checked(&key, objects::confirm(cx.disk, &key, held)).ok();
            }
        }
    }
}
