//! One walk over some ranges with one source: compare, narrow down, list, fetch.
//!
//! The asker chooses every range and every split, and holds one page at a time. So a source that
//! lists for ever, or never delivers, holds up nothing but its own pass.

use dbqs_config::{Epoch, Range, ServerId};

use super::{
    crowd::{self, Crowd},
    intake::{self, Intake},
    message::{
        Answer, ENTRIES_PER_PAGE, Entry, MAX_FETCHED_BYTES, MAX_PARTS, MAX_ROWS_COMPARED, Part,
        Question, Statuses,
    },
    throttle::BYTES_PER_ROW,
};
use crate::{
    Context,
    protocol::{
        coding::VerifiedCopy,
        object::{Class, Object, ObjectKey, Stamp},
    },
    replica::storage::{
        LocalState,
        fingerprints::{Fingerprints, Held},
    },
};

/// A part that differs is cut into this many, until it has so few objects that listing is cheaper.
const SPLIT: usize = 16;
const LIST_UP_TO: usize = 32;
/// A pass fetches nothing further while it waits for so many pieces to be rebuilt.
const MAX_REBUILDS: usize = 6;
/// The least that the throttle is charged for a fetched object. Small ones, counted by their size,
/// would use up the cores on signatures and compaction long before they reached the rate, and
/// clients would wait.
const MIN_BYTES_PER_OBJECT: usize = 2560;

#[derive(Clone, Copy)]
enum Step {
    /// Compare the range's fingerprints, in parts of about this many objects.
    Compare(Range, usize),
    List(Range),
}

impl Step {
    fn over(self, range: Range) -> Self {
        match self {
            Self::Compare(_, size) => Self::Compare(range, size),
            Self::List(_) => Self::List(range),
        }
    }
}

/// One page of the source's listing, with the entries that we have yet to settle.
struct Page {
    range: Range,
    statuses: Statuses,
    unsettled: Vec<Entry>,
    /// The entries that the source has answered for. Each counts once its rebuild, if any, has ended.
    answered: Vec<Entry>,
}

/// The entries of a page that can be fetched now, and why there are no more.
#[derive(Default)]
struct Choice {
    keys: Vec<ObjectKey>,
    bytes: usize,
    /// Some entry is on its way already.
    has_met_claim: bool,
    /// The disk has no room for the next.
    has_met_limit: bool,
}

/// What a pass does next.
pub enum Next {
    /// Asks this question, whose answer should bring so many bytes.
    Ask(Question, usize),
    /// Waits for objects that other sources are sending.
    Wait,
    End,
}

/// The state of one walk over some ranges with one source. Call `next` for a question, and
/// `handle_answer` with its answer, until `next` says that it has ended.
#[derive(Default)]
pub struct Pass {
    /// The stack of steps that remain. The next one is last.
    steps: Vec<Step>,
    page: Option<Page>,
    /// The crowd that it is walking through. While there is one, `page` is a part of that.
    crowd: Option<Crowd>,
    /// The part size of each range in the comparison that is under way, and how well we hold it.
    compared_by: Vec<(usize, Held)>,
    /// Ranges in which we now hold all that the source did, with its statuses at the time.
    pub settled: Vec<(Range, Statuses)>,
    /// The source failed to list or to deliver something.
    pub let_down: bool,
    /// The first epoch of the group that it syncs for, or `None` in a repair.
    first: Option<Epoch>,
    /// It goes through the ring in order, and passes nothing over. See [`super::headroom`].
    pub is_in_order: bool,
}

impl Pass {
    /// Begins a pass over `ranges`, in the order given.
    pub fn over(ranges: Vec<Range>, first: Option<Epoch>, is_in_order: bool) -> Self {
        let steps = ranges.into_iter().rev().map(|range| Step::Compare(range, MAX_ROWS_COMPARED));
        Self { steps: steps.collect(), first, is_in_order, ..Self::default() }
    }

    /// Hands about half of what remains to a new pass, so that two questions can be under way.
    pub fn split(&mut self) -> Option<Self> {
        if let [step] = self.steps[..] {
            let (Step::Compare(range, _) | Step::List(range)) = step;
            let middle = range.first().midpoint(range.last());
            let halves = [range.after(middle)?, range.through(middle)?];
            self.steps = halves.map(|half| step.over(half)).into();
        }
        let steps: Vec<_> = self.steps.drain(..self.steps.len() / 2).collect();
        let (first, is_in_order) = (self.first, self.is_in_order);
        (!steps.is_empty()).then(|| Self { steps, first, is_in_order, ..Self::default() })
    }

    /// Repair leaves pending chunks out, or a liar could hand them back each time that they expire.
    fn wants(&self, key: &ObjectKey, stamp: Stamp) -> bool {
        !(self.first.is_none() && key.class == Class::Chunk && stamp.version.is_pending())
    }

    /// Drops the steps whose range is of no more use.
    pub fn keep_only(&mut self, wanted: impl Fn(Range) -> bool) {
        self.steps.retain(|(Step::Compare(range, _) | Step::List(range))| wanted(*range));
        self.page.take_if(|page| self.crowd.is_some() && !wanted(page.range));
        self.crowd.take_if(|crowd| !wanted(Range::point(crowd.position)));
    }

    /// Goes on as far as it can without an answer.
    pub fn next(&mut self, cx: &Context, local: &mut LocalState, intake: &mut Intake) -> Next {
        if let Some(next) = self.work_on_page(cx, local, intake) {
            return next;
        }
        if let Some(question) = self.crowd.as_ref().and_then(|crowd| crowd.question(cx.disk)) {
            if matches!(question, Question::ListCrowd { ours: Some(_), .. }) {
                intake.throttle.charge(cx.now, crowd::ROWS_COMPARED * BYTES_PER_ROW);
            }
            return Next::Ask(question, 0);
        }
        self.settled.extend(self.crowd.take().map(Crowd::finish));
        while let Some(step) = self.steps.last() {
            if let Step::List(range) = *step {
                self.steps.pop();
                return Next::Ask(Question::List(range), 0);
            }
            local.objects.fingerprints.scanned = 0;
            let parts = self.next_parts(cx, &mut local.objects.fingerprints);
            intake.throttle.charge(cx.now, local.objects.fingerprints.scanned * BYTES_PER_ROW);
            if !parts.is_empty() {
                return Next::Ask(Question::Compare(parts), 0);
            }
        }
        Next::End
    }

    fn next_parts(&mut self, cx: &Context, fingerprints: &mut Fingerprints) -> Vec<Part> {
        let (mut parts, mut rows) = (Vec::new(), 0);
        self.compared_by.clear();
        while let Some(&Step::Compare(range, size)) = self.steps.last()
            && parts.len() < MAX_PARTS
            && rows < MAX_ROWS_COMPARED * 7 / 8
        {
            self.steps.pop();
            match fingerprints.first_part(cx.disk, cx.configuration.level(), range, size) {
                Ok((part, held)) => {
                    self.steps.extend(
                        range.after(part.range.last()).map(|rest| Step::Compare(rest, size)),
                    );
                    rows += part.count as usize;
                    parts.push(part);
                    self.compared_by.push((size, held));
                }
                // A listing does not need our own rows to be readable.
                Err(_) => self.steps.push(Step::List(range)),
            }
        }
        parts
    }

    /// Fetches more of the page, or waits for it. Returns `None` once the page is done with.
    fn work_on_page(
        &mut self,
        cx: &Context,
        local: &mut LocalState,
        intake: &mut Intake,
    ) -> Option<Next> {
        let mut page = self.page.take()?;
        // If an entry is still unsettled, the source may be lying, or may honestly have overwritten or
        // released what it listed. Either way, the page does not count until the source has listed it
        // again; the rest of it is still worth fetching.
        for entry in page.answered.extract_if(.., |entry| !intake.rebuilds.has(&entry.key)) {
            if !intake::is_settled(cx, local, &entry, self.first) {
                page.statuses.clear();
                self.let_down = true;
            }
        }
        let limit = match self.first {
            Some(_) => intake.headroom.limit(cx, local),
            None => (!cx.disk.is_nearly_full()).then_some(u64::MAX),
        };
        let Choice { keys, bytes, has_met_claim, has_met_limit } =
            self.choose(cx, local, intake, &mut page, limit);
        let open = page.unsettled.iter().chain(&page.answered).map(|it| it.key.position()).min();
        let Some(open) = open else {
            match &mut self.crowd {
                Some(crowd) => crowd.count(page.statuses),
                None => self.settled.push((page.range, page.statuses)),
            }
            return None;
        };
        // The other members wait for this part, so it counts at once.
        if let Some(before) = open.checked_sub(1).filter(|_| self.is_in_order)
            && let (Some(settled), Some(rest)) =
                (page.range.through(before), page.range.after(before))
        {
            self.settled.push((settled, page.statuses.clone()));
            page.range = rest;
        }
        if self.first.is_some() && (has_met_limit || !keys.is_empty()) {
            intake.headroom.note(cx.now, keys.is_empty());
        }
        let next = match () {
            () if !keys.is_empty() && page.answered.len() < MAX_REBUILDS => {
                Next::Ask(Question::Fetch(keys), bytes)
            }
            // A crowd with a gap would have to be walked again from its start.
            () if !page.answered.is_empty()
                || (has_met_claim && (self.is_in_order || self.crowd.is_some())) =>
            {
                Next::Wait
            }
            // The next pass begins again at the front, in case this one has left a gap.
            () if self.is_in_order && has_met_limit => {
                self.crowd = None;
                return Some(Next::End);
            }
            // What others are sending is left to them. The next pass finds this range equal.
            () => {
                self.crowd.iter_mut().for_each(|crowd| crowd.count(Statuses::new()));
                return None;
            }
        };
        self.page = Some(page);
        Some(next)
    }

    /// Picks the next entries to fetch, up to the position `limit`, and drops the settled ones that it meets.
    fn choose(
        &self,
        cx: &Context,
        local: &mut LocalState,
        intake: &Intake,
        page: &mut Page,
        limit: Option<u64>,
    ) -> Choice {
        let mut choice = Choice::default();
        page.unsettled.retain(|entry| {
            let is_claimed = intake.rebuilds.has(&entry.key)
                || intake.claims.get(&entry.key).is_some_and(|until| cx.now < *until);
            choice.has_met_claim |= is_claimed;
            let is_full =
                choice.bytes >= MAX_FETCHED_BYTES || choice.keys.len() == ENTRIES_PER_PAGE;
            if is_claimed || is_full || choice.has_met_limit {
                return true;
            }
            if intake::is_settled(cx, local, entry, self.first) {
                return false;
            }
            choice.has_met_limit = Some(entry.key.position()) > limit;
            // Only healing can replace a row that cannot be read, so a copy would just fill the link.
            if !choice.has_met_limit && local.header_row(cx.disk, &entry.key).is_ok() {
                choice.bytes += (entry.length as usize).min(MAX_FETCHED_BYTES) + BYTES_PER_ROW;
                choice.keys.push(entry.key);
            }
            true
        });
        choice
    }

    /// Leaves those of a page's entries that are to be fetched, in the order for that.
    fn keep_unsettled(
        &self,
        cx: &Context,
        local: &mut LocalState,
        intake: &mut Intake,
        entries: &mut Vec<Entry>,
    ) {
        intake.throttle.charge(cx.now, entries.len() * BYTES_PER_ROW);
        entries.retain(|it| {
            self.wants(&it.key, it.stamp) && !intake::is_settled(cx, local, it, self.first)
        });
        // A record comes before its proposals, which may be bare.
        entries.sort_by_key(|it| (it.key.position(), it.key.class, it.key.id));
        entries.dedup_by_key(|entry| entry.key);
    }

    /// Takes the source's answer to a question: narrows down the parts that differ, keeps a listed
    /// page, or stores fetched objects. An answer that does not fit the question sets `let_down`.
    pub fn handle_answer(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        intake: &mut Intake,
        source: ServerId,
        (question, answer): (Question, Answer),
    ) {
        match (question, answer) {
            (Question::Compare(parts), Answer::Compared(results))
                if results.len() == parts.len() =>
            {
                let sized = parts.into_iter().zip(std::mem::take(&mut self.compared_by));
                // Equal stamps say nothing of a fragment that must be completed.
                let enough = if self.first.is_some() { Held::Whole } else { Held::AsFragments };
                for ((part, (size, held)), (statuses, same)) in sized.zip(results).rev() {
                    match size.min(part.count as usize) {
                        _ if same && held <= enough => self.settled.push((part.range, statuses)),
                        ..=LIST_UP_TO => self.steps.push(Step::List(part.range)),
                        rows => {
                            self.steps.push(Step::Compare(part.range, (rows / SPLIT).max(SPLIT)))
                        }
                    }
                }
            }
            (Question::List(asked), Answer::Listed { statuses, through, mut entries }) => {
                let sound = |range: &Range| {
                    entries.len() <= 2 * ENTRIES_PER_PAGE
                        && entries.iter().all(|it| range.contains(it.key.position()))
                };
                let Some(range) = asked.through(through).filter(sound) else {
                    return self.let_down = true;
                };
                self.keep_unsettled(cx, local, intake, &mut entries);
                // If we have all this, another source has been here, and the rest may be equal too.
                let rest = match entries.is_empty() {
                    true => |rest| Step::Compare(rest, MAX_ROWS_COMPARED),
                    false => Step::List,
                };
                self.steps.extend(asked.after(through).map(rest));
                self.page =
                    Some(Page { range, statuses, unsettled: entries, answered: Vec::new() });
            }
            (Question::List(asked), Answer::Crowded) => {
                self.steps.extend(
                    asked.after(asked.first()).map(|rest| Step::Compare(rest, MAX_ROWS_COMPARED)),
                );
                self.crowd = Some(Crowd::at(asked.first()));
            }
            (Question::ListCrowd { position, .. }, answer) => {
                let crowd = self.crowd.take();
                let Answer::ListedCrowd { statuses, last, entries } = answer else {
                    return self.let_down = true;
                };
                let is_sound = entries.len() <= ENTRIES_PER_PAGE
                    && entries.iter().all(|it| it.0.key.position() == position);
                let entries = entries.into_iter().filter(|_| is_sound);
                let mut entries =
                    entries.map(|(entry, upload)| Entry { upload, ..entry }).collect();
                self.keep_unsettled(cx, local, intake, &mut entries);
                let Some(mut crowd) = crowd else { return };
                if !is_sound || !crowd.advance(last, !entries.is_empty()) {
                    return self.let_down = true;
                }
                let range = Range::point(position);
                self.page =
                    Some(Page { range, statuses, unsettled: entries, answered: Vec::new() });
                self.crowd = Some(crowd);
            }
            (Question::Fetch(keys), Answer::Fetched(objects)) if !objects.is_empty() => {
                // A short answer is a failure unless it is full. Otherwise a source could hold on
                // to its claims by delivering one object at a time.
                let bytes: usize =
                    objects.iter().flatten().map(Box::as_ref).map(Object::size_bound).sum();
                self.let_down |= objects.len() < keys.len() && bytes < MAX_FETCHED_BYTES;
                for (key, object) in keys.iter().zip(objects) {
                    let copy = object.and_then(|it| intake.verify(cx, source, key, *it));
                    self.take(cx, local, intake, key, copy.map(|copy| (source, copy)));
                }
            }
            _ => (self.page, self.crowd, self.let_down) = (None, None, true),
        }
    }

    /// Takes what the source has sent for one entry of the page.
    fn take(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        intake: &mut Intake,
        key: &ObjectKey,
        delivered: Option<(ServerId, VerifiedCopy)>,
    ) -> Option<()> {
        let page = self.page.as_mut()?;
        let listed = page.unsettled.remove(page.unsettled.iter().position(|it| it.key == *key)?);
        page.answered.push(listed);
        let (source, copy) = delivered?;
        intake.throttle.charge(cx.now, copy.value().len().max(MIN_BYTES_PER_OBJECT));
        let stamp = Some(copy.header().stamp()).filter(|stamp| self.wants(key, *stamp))?;
        // The listed age holds only for the listed stamp. If the stamp differs, the lease has been
        // renewed since.
        let age = if stamp == listed.stamp { listed.age } else { Default::default() };
        match copy {
            VerifiedCopy::Whole(object) => intake::keep(cx, local, object, age).then_some(()),
            fragment => {
                intake.headroom.has_met_fragment = true;
                intake.rebuilds.start(cx, local, self.first, (source, fragment), age)
            }
        }
    }
}
