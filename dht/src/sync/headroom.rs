//! How far a hand-over may run ahead of shrinking.
//!
//! Sync keeps pieces whole, and they shrink only once every member has synced them. So all members go
//! through the ring in the same order, and one that is short of space waits for the others.
//!
//! | The disk has | Sync fetches |
//! |---|---|
//! | More room above the reserve than shrinking will free | Anything |
//! | Less, down to half of the reserve | Only the *front part*: the first that some member has yet to sync |
//! | Less than that | Nothing |
//!
//! The member that is furthest behind is always at its front part, since a range counts as synced up to
//! the first object that is missing. So the hand-over cannot deadlock.

use dbqs_config::Time;
use dbqs_store::Space;

use crate::{Context, protocol::coding::Layout, replica::storage::LocalState};

/// A part is about this fraction of the reserve, once it is whole.
const PARTS_PER_RESERVE: i64 = 4;

/// What the limit rests on, beside the free space.
#[derive(Default)]
pub struct Headroom {
    /// The first position that has not been synced by every member and then shrunk, if there is one.
    pub front: Option<u64>,
    /// A source has sent a fragment.
    pub has_met_fragment: bool,
    /// Since when every fetch has been held back.
    pub held_back_since: Option<Time>,
}

impl Headroom {
    /// Whether passes must go through the ring in order. Otherwise they spread out, which is faster for
    /// small objects.
    pub fn wants_order(&self, cx: &Context, local: &LocalState) -> bool {
        let footprint = local.objects.counter.footprint;
        cx.configuration.ring().is_coded()
            && (self.has_met_fragment || footprint.fragment_bytes + footprint.whole_bytes > 0)
    }

    /// Whether a hand-over may fetch the object at `position` now.
    pub fn allows(&mut self, cx: &Context, local: &LocalState, position: u64) -> bool {
        let (room, space) = (cx.disk.room, cx.disk.space);
        let is_allowed = match self.wants_order(cx, local) {
            true if space == Space::Enough && room.spare_bytes as f64 > excess_bytes(cx, local) => {
                true
            }
            // What cleaning is about to free is used before the reserve, on which clients' writes depend.
            true => {
                space != Space::Exhausted
                    && room.spare_bytes > -room.reserve_bytes / 2
                    && !(room.is_cleaning && room.is_tight())
                    && self
                        .front
                        .is_none_or(|front| position <= front.saturating_add(part_width(cx, local)))
            }
            false => space == Space::Enough,
        };
        self.held_back_since = (!is_allowed).then(|| self.held_back_since.unwrap_or(cx.now));
        is_allowed
    }
}

/// What shrinking will free.
fn excess_bytes(cx: &Context, local: &LocalState) -> f64 {
    let whole = local.objects.counter.footprint.whole_bytes as f64;
    whole - whole / f64::from(Layout::of(cx.configuration.ring()).data)
}

/// How many positions a part has, judging by how densely this server's ranges are filled.
fn part_width(cx: &Context, local: &LocalState) -> u64 {
    let footprint = local.objects.counter.footprint;
    let share: f64 = local.range_map.iter().map(|(range, _)| range.share()).sum();
    let part_bytes = (cx.disk.room.reserve_bytes / PARTS_PER_RESERVE) as f64;
    let bytes = (footprint.whole_bytes + footprint.coded_bytes).max(1) as f64;
    (u64::MAX as f64 * share * part_bytes / bytes) as u64
}
