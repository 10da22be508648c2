//! How far a hand-over may run ahead of shrinking.
//!
//! Sync keeps pieces whole, and they shrink only once every member has synced them. So all members go
//! through the ring in the same order, and one that is short of space waits for the others.
//!
//! | The disk has | Sync fetches |
//! |---|---|
//! | Twice the reserve free, and as much again as shrinking will free | Anything |
//! | Less, down to half of the reserve | Only the *front part*: the first that some member has yet to sync |
//! | Less than that | Nothing |
//!
//! The member that is furthest behind is always at its front part, since a range counts as synced up to
//! the first object that is missing. So the hand-over cannot deadlock.

use dbqs_config::Time;
use dbqs_store::{Room, Space};

use crate::{Context, protocol::coding::Layout, replica::storage::LocalState};

/// Once it is whole, a part is about this fraction of the reserve; or of the room above that, while there
/// is any and it is less.
const PARTS_PER_RESERVE: i64 = 4;

/// What the limit rests on, beside the free space.
#[derive(Default)]
pub struct Headroom {
    /// The first position of the hand-over that not every member has synced, or that is not shrunk yet, if there is one.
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

    /// The last position from which a hand-over may fetch now, or `None` if it may fetch nothing.
    pub fn limit(&self, cx: &Context, local: &LocalState) -> Option<u64> {
        let (room, has_space) = (cx.disk.room, cx.disk.space == Space::Enough);
        if !self.wants_order(cx, local) {
            return has_space.then_some(u64::MAX);
        }
        if has_space && (room.spare_bytes - room.reserve_bytes) as f64 > excess_bytes(cx, local) {
            return Some(u64::MAX);
        }
        // What cleaning is about to free is used before the reserve, on which clients' writes depend.
        let may_borrow = cx.disk.space != Space::Exhausted
            && room.spare_bytes > -room.reserve_bytes / 2
            && !(room.is_cleaning && room.is_tight());
        may_borrow.then(|| self.front.unwrap_or(u64::MAX).saturating_add(part_width(cx, local)))
    }

    /// Notes whether the limit has kept a pass from fetching.
    pub fn note(&mut self, now: Time, is_held_back: bool) {
        self.held_back_since = is_held_back.then(|| self.held_back_since.unwrap_or(now));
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
    let Room { spare_bytes, reserve_bytes, .. } = cx.disk.room;
    let room = if spare_bytes > 0 { spare_bytes.min(reserve_bytes) } else { reserve_bytes };
    let part_bytes = (room / PARTS_PER_RESERVE) as f64;
    let bytes = (footprint.whole_bytes + footprint.coded_bytes).max(1) as f64;
    (u64::MAX as f64 * share * part_bytes / bytes) as u64
}
