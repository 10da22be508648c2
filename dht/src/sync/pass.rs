//! One walk over some ranges with one source: compare, narrow down, list, fetch.
//!
//! The asker chooses every range and every split, and holds one page at a time. So a source that
//! lists for ever, or never delivers, holds up nothing but its own pass.

use dbqs_config::{Range, ServerId};

use super::{
    intake::{self, Intake},
    message::{
        Answer, ENTRIES_PER_PAGE, Entry, MAX_FETCHED_BYTES, MAX_PARTS, MAX_ROWS_COMPARED, Part,
        Question, Statuses,
    },
};
use crate::{
    Context,
    protocol::object::{Class, Object, ObjectKey, Stamp},
    replica::storage::{LocalState, fingerprints::Fingerprints},
};

/// A part that differs is cut into this many, until it has so few objects that listing is cheaper.
const SPLIT: usize = 16;
const LIST_UP_TO: usize = 32;
/// How many bytes the throttle is charged for scanning, listing or storing one row.
const BYTES_PER_ROW: usize = 256;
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
}

/// The state of one walk over some ranges with one source. Call `next` for a question, and
/// `handle_answer` with its answer, until `next` returns `None`.
#[derive(Default)]
pub struct Pass {
    /// The stack of steps that remain. The next one is last.
    steps: Vec<Step>,
    page: Option<Page>,
    /// The part size of each range in the comparison that is under way.
    compared_by: Vec<usize>,
    /// Ranges in which we now hold all that the source did, with its statuses at the time.
    pub settled: Vec<(Range, Statuses)>,
    /// The source failed to list or to deliver something.
    pub let_down: bool,
    /// Repair leaves pending chunks out, or a liar could hand them back each time that they expire.
    is_repair: bool,
}

impl Pass {
    /// Begins a pass over `ranges`, in the order given.
    pub fn over(ranges: impl DoubleEndedIterator<Item = Range>) -> Self {
        Self {
            steps: ranges.rev().map(|range| Step::Compare(range, MAX_ROWS_COMPARED)).collect(),
            ..Self::default()
        }
    }

    /// Makes this a repair pass, which does not fetch pending chunks.
    pub fn for_repair(self) -> Self {
        Self { is_repair: true, ..self }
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
        (!steps.is_empty()).then(|| Self { steps, is_repair: self.is_repair, ..Self::default() })
    }

    fn wants(&self, key: &ObjectKey, stamp: Stamp) -> bool {
        !(self.is_repair && key.class == Class::Chunk && stamp.version.is_pending())
    }

    /// Drops the steps whose range is of no more use.
    pub fn keep_only(&mut self, wanted: impl Fn(Range) -> bool) {
        self.steps.retain(|(Step::Compare(range, _) | Step::List(range))| wanted(*range));
    }

    /// The next question, with the number of bytes that its answer should bring. Returns `None`
    /// when the pass is over.
    pub fn next(
        &mut self,
        cx: &Context,
        local: &mut LocalState,
        intake: &mut Intake,
    ) -> Option<(Question, usize)> {
        if let Some(fetch) = self.next_fetch(cx, local, intake) {
            return Some(fetch);
        }
        loop {
            if let Step::List(range) = *self.steps.last()? {
                self.steps.pop();
                return Some((Question::List(range), 0));
            }
            local.objects.fingerprints.scanned = 0;
            let parts = self.next_parts(cx, &mut local.objects.fingerprints);
            intake.charge(cx.now, local.objects.fingerprints.scanned * BYTES_PER_ROW);
            if !parts.is_empty() {
                return Some((Question::Compare(parts), 0));
            }
        }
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
                Ok(part) => {
                    self.steps.extend(
                        range.after(part.range.last()).map(|rest| Step::Compare(rest, size)),
                    );
                    rows += part.count as usize;
                    parts.push(part);
                    self.compared_by.push(size);
                }
                // A listing does not need our own rows to be readable.
                Err(_) => self.steps.push(Step::List(range)),
            }
        }
        parts
    }

    fn next_fetch(
        &mut self,
        cx: &Context,
        local: &mut LocalState,
        intake: &mut Intake,
    ) -> Option<(Question, usize)> {
        let mut page = self.page.take()?;
        page.unsettled.retain(|entry| !intake::is_settled(cx, local, entry));
        if page.unsettled.is_empty() {
            self.settled.push((page.range, page.statuses));
            return None;
        }
        let mut bytes = 0;
        let unclaimed = page
            .unsettled
            .iter()
            .filter(|it| intake.claims.get(&it.key).is_none_or(|until| *until <= cx.now));
        // Only healing can replace a row that cannot be read, so a copy would just fill the link.
        let unclaimed = unclaimed.filter(|entry| local.header_row(cx.disk, &entry.key).is_ok());
        let fitting = unclaimed.take_while(|entry| {
            let room = bytes < MAX_FETCHED_BYTES;
            bytes += if room {
                (entry.length as usize).min(MAX_FETCHED_BYTES) + BYTES_PER_ROW
            } else {
                0
            };
            room
        });
        let keys: Vec<_> = fitting.take(ENTRIES_PER_PAGE).map(|entry| entry.key).collect();
        // What others are sending is left to them. The next pass finds this range equal.
        if keys.is_empty() || cx.disk.is_nearly_full() {
            return None;
        }
        self.page = Some(page);
        Some((Question::Fetch(keys), bytes))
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
                for ((part, size), (statuses, same)) in sized.zip(results).rev() {
                    match size.min(part.count as usize) {
                        _ if same => self.settled.push((part.range, statuses)),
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
                intake.charge(cx.now, entries.len() * BYTES_PER_ROW);
                entries.retain(|entry| self.wants(&entry.key, entry.stamp));
                // If we have all this, another source has been here, and the rest may be equal too.
                let rest = match entries.iter().all(|it| intake::is_settled(cx, local, it)) {
                    true => |rest| Step::Compare(rest, MAX_ROWS_COMPARED),
                    false => Step::List,
                };
                self.steps.extend(asked.after(through).map(rest));
                self.page = Some(Page { range, statuses, unsettled: entries });
            }
            (Question::Fetch(keys), Answer::Fetched(objects)) if !objects.is_empty() => {
                // A short answer is a failure unless it is full. Otherwise a source could hold on
                // to its claims by delivering one object at a time.
                let bytes: usize =
                    objects.iter().flatten().map(Box::as_ref).map(Object::size_bound).sum();
                self.let_down |= objects.len() < keys.len() && bytes < MAX_FETCHED_BYTES;
                let mut delivered = Vec::new();
                for (key, object) in keys.iter().zip(objects) {
                    let object = object.and_then(|it| intake.verify(cx, source, key, *it));
                    let taken = object.iter().map(|it| it.value().len().max(MIN_BYTES_PER_OBJECT));
                    intake.charge(cx.now, taken.sum());
                    if let Some(object) = object
                        && self.wants(key, object.header().stamp())
                    {
                        // The listed age holds only for the listed stamp. If the stamp differs, the
                        // lease has been renewed since.
                        let mut listed = self.page.iter().flat_map(|page| &page.unsettled);
                        let entry = listed.find(|entry| {
                            (entry.key, entry.stamp) == (*key, object.header().stamp())
                        });
                        intake::keep(
                            cx,
                            local,
                            &object,
                            entry.map(|entry| entry.age).unwrap_or_default(),
                        );
                    }
                    delivered.push(*key);
                }
                self.strike_off(cx, local, &delivered);
            }
            _ => (self.page, self.let_down) = (None, true),
        }
    }

    /// Removes the entries that the source has answered for from the page.
    ///
    /// If one is still unsettled, the source may be lying, or may honestly have overwritten or
    /// released what it listed. Either way, the page does not count until the source has listed it
    /// again; the rest of it is still worth fetching.
    fn strike_off(&mut self, cx: &Context, local: &mut LocalState, answered: &[ObjectKey]) {
        let Some(page) = &mut self.page else { return };
        for entry in page.unsettled.extract_if(.., |entry| answered.contains(&entry.key)) {
            if !intake::is_settled(cx, local, &entry) {
                page.statuses.clear();
                self.let_down = true;
            }
        }
    }
}
