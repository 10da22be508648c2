//! Who may sync what: a source hands out only the ranges that the asker holds, or has held.
//!
//! A former member is entitled too. It finishes the sync of every group that it belonged to, and
//! heals its copies until it is released.

use std::{collections::BTreeMap, sync::Arc};

use dbqs_config::{Delta, Entry, Epoch, Range, RangeSet, Ring, Roster, ServerId};
use dbqs_store::Table;

use super::message::Question;
use crate::Context;

/// How much of the history one question may make us read. The asker asks again if that was too
/// little.
const EPOCHS_PER_QUESTION: usize = 2048;
const RINGS_PER_QUESTION: usize = 16;

/// The ranges whose groups each server has been in.
///
/// They are worked out when first needed, from the current ring and then from the stored epochs. A
/// new server stores the first epoch only once it has all the others, so the replay meets no gap.
#[derive(Default)]
pub struct Entitlements {
    ranges: BTreeMap<ServerId, RangeSet>,
    /// The last of the current rings that `ranges` includes.
    current: Option<Arc<Ring>>,
    /// The last stored epoch that `ranges` includes, with its servers and its ring.
    replayed: Epoch,
    roster: Roster,
    ring: Option<Arc<Ring>>,
}

/// Adds a ring's groups to `ranges`, unless it is the same ring as `last`. Returns whether it did.
fn include(
    ranges: &mut BTreeMap<ServerId, RangeSet>,
    last: &mut Option<Arc<Ring>>,
    ring: &Arc<Ring>,
) -> bool {
    if last.replace(ring.clone()).is_some_and(|last| Arc::ptr_eq(&last, ring)) {
        return false;
    }
    for (range, group) in ring.groups_over(Range::ALL) {
        group.members.iter().for_each(|member| ranges.entry(*member).or_default().insert(range));
    }
    true
}

impl Entitlements {
    /// Whether `server` has, at some time, been a member for each position of `range`.
    fn has_held(&mut self, cx: &Context, server: ServerId, range: Range) -> bool {
        include(&mut self.ranges, &mut self.current, cx.configuration.ring());
        let covers = |own: &Self| own.ranges.get(&server).is_some_and(|it| it.covers(range));
        if !covers(self) {
            self.replay(cx);
        }
        covers(self)
    }

    fn replay(&mut self, cx: &Context) -> Option<()> {
        let mut rings = 0;
        for _ in 0..EPOCHS_PER_QUESTION {
            let epoch = self.replayed.next();
            if rings == RINGS_PER_QUESTION || epoch > cx.configuration.epoch() {
                break;
            }
            let delta: Delta = cx.disk.load(Table::Epochs, &epoch.0.to_be_bytes()).ok()??;
            let servers = delta.changes.into_iter().filter(|it| matches!(it, Entry::Server(..)));
            servers.for_each(|server| self.roster.insert(server));
            let ring = Ring::following(self.ring.as_ref(), &delta.head.policy, &self.roster);
            rings += usize::from(include(&mut self.ranges, &mut self.ring, &ring));
            self.replayed = epoch;
        }
        Some(())
    }

    /// Whether `server` may be told what `question` asks for.
    pub fn may_ask(&mut self, cx: &Context, server: ServerId, question: &Question) -> bool {
        let mut has_held = |range| self.has_held(cx, server, range);
        match question {
            // The answer says nothing of any object.
            Question::Status(_) => true,
            Question::Compare(parts) => parts.iter().all(|part| has_held(part.range)),
            Question::List(range) => has_held(*range),
            Question::ListCrowd { position, .. } => has_held(Range::point(*position)),
            Question::Fetch(keys) => keys.iter().all(|key| has_held(Range::point(key.position()))),
            Question::Holds(stamps) | Question::Vouch(stamps) => {
                stamps.iter().all(|it| has_held(Range::point(it.0.position())))
            }
            Question::Pull { key, .. } => has_held(Range::point(key.position())),
        }
    }
}
