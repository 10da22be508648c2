//! Cuts whole pieces down to this member's fragment, once every other member holds them.
//!
//! A range is *open* once every member of its group has said that it is synced. The shrinker goes through
//! open ranges in ring order, a batch at a time: it asks the others to vouch for the whole pieces there,
//! and cuts those that all vouch for. The rest it tries again later.
//!
//! Invariant: a cut is stored only if the ring has not changed since the others vouched, and we have
//! acknowledged no seal since. A lock seals again without raising the seal, and then relies on the whole piece.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use bytes::Bytes;
use dbqs_config::{Level, Range, RangeSet, ServerId, Time};
use dbqs_store::{Disk, Space};
use rand::Rng as _;

use super::{
    message::{Message, Question},
    throttle::{BYTES_PER_ROW, Throttle},
};
use crate::{
    Context,
    protocol::{
        coding::{Fragment, Label},
        object::{ObjectKey, Stamp},
    },
    replica::storage::{LocalState, objects},
};

const ROWS_PER_BATCH: usize = 128;
const BATCHES_PER_TICK: usize = 16;
const CUTS_AT_ONCE: usize = 4;
/// A write makes the stretch of the ring around it due, which is all positions with the same first bits.
const STRETCH_BITS: u32 = 14;
const PATIENCE: Duration = Duration::from_secs(2);
const PATIENCE_WITH_THE_SILENT: Duration = Duration::from_millis(50);
/// The wait before pieces are tried again grows with their number, so that a member which is down costs
/// little.
const SHORTEST_REST: Duration = Duration::from_secs(1);
const REST_PER_PIECE: Duration = Duration::from_millis(10);
/// A pending chunk stays whole for this long. Its writer has found a member to be slow, and could not
/// seal fragments without that one.
const LONGEST_SEALING: Duration = Duration::from_secs(600);

/// The cutting of one fragment from a whole piece.
#[derive(Debug, Clone, Copy)]
pub struct Cut {
    batch: u64,
    key: ObjectKey,
    label: Label,
    /// The seal that the others were asked about, and how many have vouched for it.
    seal: Stamp,
    vouchers: usize,
    length: u32,
}

/// The whole pieces of some range, from when the others are asked until the last is cut.
struct Batch {
    id: u64,
    range: Range,
    /// The pieces that are not cut yet, nor being cut.
    cuts: VecDeque<Cut>,
    /// The members that have not answered, each with the places in `cuts` that it was asked about.
    awaited: BTreeMap<ServerId, Vec<usize>>,
    began: Time,
    cutting: usize,
    /// The chunks in its range for which we have acknowledged a seal meanwhile.
    sealed: BTreeSet<ObjectKey>,
}

/// The state of shrinking, which is kept only in memory. It starts anew with each ring.
#[derive(Default)]
pub struct Shrinker {
    pub throttle: Throttle,
    pub open: RangeSet,
    /// The ranges that we sync, or have synced and not been through. They go first once they are open, as
    /// the hand-over waits for them.
    handed_over: RangeSet,
    /// The open ranges that may have whole pieces, and the position from which it goes on among them.
    due: RangeSet,
    cursor: u64,
    /// The members that have left a batch unanswered. Until they answer one, they are not waited for.
    silent: BTreeSet<ServerId>,
    /// Where pieces were left whole, how many, and since when.
    left_over: (RangeSet, u32, Option<Time>),
    batch: Option<Batch>,
    /// The cuts that the caller has yet to run.
    pub unstarted: Vec<Cut>,
}

fn stretch(position: u64) -> Range {
    let mask = u64::MAX >> STRETCH_BITS;
    Range::new(position & !mask, position | mask).unwrap_or(Range::ALL)
}

impl Cut {
    /// Reads the piece, checks it against its hash, and cuts the fragment.
    pub(crate) fn run(&self, disk: &Disk) -> Option<Bytes> {
        let held =
            objects::header_row(disk, &self.key).ok()?.filter(|it| it.can_shrink(&self.key))?;
        let whole = objects::object(disk, &self.key, &held).ok()?;
        Fragment::cut(&whole.signed.header, &whole.value, self.label)
    }
}

impl Shrinker {
    /// Forgets all that was said under the ring that has just been replaced.
    pub fn restart(&mut self) {
        let Self { throttle, handed_over, .. } = std::mem::take(self);
        *self = Self { throttle, handed_over, ..Self::default() };
    }

    /// Takes ranges in which every member is synced.
    pub fn open(&mut self, ranges: &RangeSet) {
        (self.open, self.due) = (self.open.union(ranges), self.due.union(ranges));
    }

    /// Notes which ranges we have yet to sync, and forgets those that we have left.
    pub fn follow(&mut self, local: &LocalState) {
        let own = local.range_map.iter().filter(|(_, it)| !it.left);
        let unsynced =
            own.clone().filter(|(_, it)| !it.unsynced.is_empty()).map(|it| it.0).collect();
        self.handed_over =
            self.handed_over.intersect(&own.map(|it| it.0).collect()).union(&unsynced);
    }

    /// The first position of the hand-over that it has not been through, if there is one.
    pub fn front(&self) -> Option<u64> {
        self.handed_over.ranges().first().map(|range| range.first())
    }

    /// Notes what has been stored whole, and goes on with the batch or begins the next.
    pub fn handle_tick(&mut self, cx: &mut Context, local: &mut LocalState) {
        for position in std::mem::take(&mut local.objects.unshrunk) {
            self.open.within(stretch(position)).for_each(|range| self.due.insert(range));
        }
        if cx.configuration.level() >= Level::TWO && cx.disk.space != Space::Exhausted {
            local.objects.counter.catch_up(cx.disk);
        }
        let (_, pieces, since) = self.left_over;
        let rest = (REST_PER_PIECE * pieces).min(cx.configuration.policy().repair_every);
        if since.is_some_and(|since| since + rest.max(SHORTEST_REST) <= cx.now) {
            self.due = self.due.union(&std::mem::take(&mut self.left_over).0);
        }
        self.advance(cx, local);
    }

    fn advance(&mut self, cx: &mut Context, local: &mut LocalState) {
        for _ in 0..BATCHES_PER_TICK {
            self.start_cuts(cx, local);
            let is_over = |it: &mut Batch| it.cuts.is_empty() && it.cutting == 0;
            if let Some(batch) = self.batch.take_if(is_over) {
                self.handed_over = self.handed_over.minus(&batch.range.into());
            }
            if self.batch.is_some()
                || !self.throttle.is_open(cx)
                || self.begin_batch(cx, local).is_none()
            {
                return;
            }
        }
    }

    fn leave_over(&mut self, now: Time, range: Range) {
        let (ranges, pieces, since) = &mut self.left_over;
        self.open.within(range).for_each(|range| ranges.insert(range));
        (*pieces, *since) = (pieces.saturating_add(1), since.or(Some(now)));
    }

    /// Finds the whole pieces at the start of the first range that is due, and asks about them.
    fn begin_batch(&mut self, cx: &mut Context, local: &mut LocalState) -> Option<()> {
        let footprint = local.objects.counter.footprint;
        if !self.due.is_empty() && footprint.is_complete && footprint.whole_bytes == 0 {
            self.handed_over = self.handed_over.minus(&std::mem::take(&mut self.due));
        }
        let awaited = || self.handed_over.iter().flat_map(|range| self.due.within(range)).next();
        let onward = || self.due.within(Range::new(self.cursor, u64::MAX)?).next();
        let first = *self.due.ranges().first()?;
        let range = awaited().or_else(onward).unwrap_or(first);
        let (id, mut rows, mut found) = (cx.rng.r#gen(), 0, Vec::new());
        let through = objects::visit(cx.disk, range, ROWS_PER_BATCH, |key, row| {
            let held = objects::piece_row(&key, &row).and_then(Result::ok);
            found.extend(held.filter(|it| it.can_shrink(&key)).map(|held| (key, held)));
            rows += 1;
            Ok(())
        });
        self.throttle.charge(cx.now, rows * BYTES_PER_ROW);
        if through.is_err() {
            self.leave_over(cx.now, range);
        }
        let range = through.ok().and_then(|through| range.through(through)).unwrap_or(range);
        (self.due, self.cursor) = (self.due.minus(&range.into()), range.last().wrapping_add(1));
        let (mut cuts, mut awaited) = (VecDeque::new(), BTreeMap::<_, Vec<_>>::new());
        let sealing = LONGEST_SEALING.min(cx.configuration.policy().upload_lease / 4);
        for (key, held) in found {
            let group = cx.configuration.ring().group(key.position());
            let is_young = held.chunk().is_some_and(|it| it.seal.is_pending())
                && local.objects.lease_age(cx.disk, &key, held.chunk()) < sealing;
            let Some(label) = Label::of(&group, &key, local.me).filter(|_| !is_young) else {
                self.leave_over(cx.now, stretch(key.position()));
                continue;
            };
            let others = group.members.into_iter().filter(|member| *member != local.me);
            others.for_each(|member| awaited.entry(member).or_default().push(cuts.len()));
            let (seal, length) = (held.stamp, held.length);
            cuts.push_back(Cut { batch: id, key, label, seal, vouchers: 0, length });
        }
        for (member, places) in &awaited {
            let seals = places.iter().filter_map(|at| cuts.get(*at)).map(|it| (it.key, it.seal));
            let (first, question) = (cx.configuration.epoch(), Question::Vouch(seals.collect()));
            cx.send(*member, Message::Ask { id, first, question });
        }
        self.batch = Some(Batch {
            id,
            range,
            cuts,
            awaited,
            began: cx.now,
            cutting: 0,
            sealed: BTreeSet::new(),
        });
        Some(())
    }

    /// Takes a member's answer to the question `id`. `vouched` must have been said in the current epoch,
    /// and is otherwise empty.
    pub fn handle_answer(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        (member, id): (ServerId, u64),
        vouched: Vec<bool>,
    ) {
        self.silent.remove(&member);
        let Some(batch) = self.batch.as_mut().filter(|batch| batch.id == id) else { return };
        for (at, vouches) in batch.awaited.remove(&member).into_iter().flatten().zip(vouched) {
            batch.cuts.get_mut(at).into_iter().for_each(|cut| cut.vouchers += usize::from(vouches));
        }
        self.advance(cx, local);
    }

    /// Once the others have answered, hands out the cuts that they allow, a few at a time.
    fn start_cuts(&mut self, cx: &Context, local: &mut LocalState) {
        let Some(mut batch) = self.batch.take() else { return };
        let is_in_vain = batch.awaited.keys().all(|member| self.silent.contains(member));
        if batch.began + if is_in_vain { PATIENCE_WITH_THE_SILENT } else { PATIENCE } <= cx.now {
            self.silent.extend(std::mem::take(&mut batch.awaited).into_keys());
        }
        while batch.awaited.is_empty()
            && batch.cutting < CUTS_AT_ONCE
            && self.throttle.is_open(cx)
            && let Some(cut) = batch.cuts.pop_front()
        {
            if allowed_row(cx, local, &cut).is_some() {
                self.throttle.charge(cx.now, cut.length as usize);
                self.unstarted.push(cut);
                batch.cutting += 1;
            } else {
                self.leave_over(cx.now, stretch(cut.key.position()));
            }
        }
        self.batch = Some(batch);
    }

    /// Notes that we are about to acknowledge a chunk's seal.
    pub fn handle_seal(&mut self, key: ObjectKey) {
        if let Some(batch) = self.batch.as_mut().filter(|it| it.range.contains(key.position())) {
            batch.sealed.insert(key);
        }
    }

    /// Stores a fragment in place of its piece, if that is still allowed.
    pub fn handle_cut(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        cut: Cut,
        fragment: Option<Bytes>,
    ) {
        let Some(batch) = self.batch.as_mut().filter(|batch| batch.id == cut.batch) else { return };
        batch.cutting -= 1;
        match allowed_row(cx, local, &cut)
            .zip(fragment)
            .filter(|_| !batch.sealed.contains(&cut.key))
        {
            Some((held, fragment)) => {
                local.objects.shrink(cx.disk, &cut.key, &held, (cut.label, fragment))
            }
            None => self.leave_over(cx.now, stretch(cut.key.position())),
        }
        self.advance(cx, local);
    }
}

/// The piece's header row, if the cut may take its place now.
fn allowed_row(cx: &Context, local: &mut LocalState, cut: &Cut) -> Option<crate::HeaderRow> {
    let held = local.sound_header_row(cx.disk, &cut.key).ok()??;
    let (holding, resilience) =
        (local.holding(cx.configuration, &cut.key, &held), cx.configuration.ring().resilience());
    // The fragment takes room before the whole gives any back, so it may go deeper into the reserve than sync.
    let has_room = cx.disk.room.spare_bytes > -cx.disk.room.reserve_bytes / 4 * 3;
    (has_room && holding.may_shrink(resilience, cut.vouchers, &cut.seal)).then_some(held)
}
