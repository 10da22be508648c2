//! All dealings with one source for one purpose: a few questions at a time, asked again when lost.
//!
//! Invariants:
//! - Each pass has at most one question outstanding, and only an answer with its id is taken.
//! - In state transfer, credit comes only from the statuses that came with a comparison or a page,
//!   never from a status question alone.

use std::time::Duration;

use dbqs_config::{Epoch, Range, RangeSet, ServerId, Time};
use rand::Rng as _;

use super::{
    intake::Intake,
    message::{Answer, MAX_RANGES, Message, Question, RangesByStatus, Statuses},
    pace::{self, Pace},
    pass::{Next, Pass},
};
use crate::{Context, replica::storage::LocalState};

const REST: Duration = Duration::from_millis(25);
const REST_AFTER_FAILURE: Duration = Duration::from_millis(100);
/// A stall that lasts this long is reported to the operator.
pub const STUCK_AFTER: Duration = Duration::from_secs(3);
const MAX_REST_DOUBLINGS: u32 = 5;
/// Bounds the ranges in a session's credit, so that a liar cannot fill memory with tiny ones.
const MAX_CREDIT_RANGES: usize = 16 * MAX_RANGES;

/// What a session is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// To become synced for the group that began in this epoch.
    Sync(Epoch),
    /// To learn whether the source is synced in this epoch, so that we may drop what we have left.
    Release(Epoch),
    /// To learn the same, so that we may shrink what we have whole.
    Shrink(Epoch),
    /// To fetch, in one pass, whatever another member of our groups has and we have missed.
    Repair,
}

/// Why a source has not counted yet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stall {
    /// It does not answer.
    Silent,
    /// It answers, but has none of the statuses that we need.
    NotReady,
    /// It fails to list or to deliver its objects.
    Failing,
}

/// The question whose answer is awaited.
struct Asked {
    id: u64,
    first: Epoch,
    question: Question,
    bytes: usize,
    /// What the throttle has been charged in advance.
    charged: usize,
    tries: u32,
    began: Time,
    until: Time,
}

/// A pass, with the question that it waits for.
struct Walk {
    pass: Pass,
    asked: Option<Asked>,
}

/// Our dealings with one source for one purpose. It asks where the source has a status that we
/// need, runs a pass over those ranges, and repeats that until it has all the credit it wants.
pub struct Session {
    source: ServerId,
    purpose: Purpose,
    /// The ranges in which the source could count, by the status that it needs there.
    wanted: RangesByStatus,
    /// The ranges in which the source does count, by the status that it had there.
    pub credit: RangesByStatus,
    stall: Option<Stall>,
    /// When the session was last not stalled.
    last_smooth: Option<Time>,
    /// The status question, which is asked only while no pass runs.
    asked_status: Option<Asked>,
    /// The parts that the pass has been split into.
    walks: Vec<Walk>,
    pace: Pace,
    rest_until: Time,
    /// How many passes in a row have earned no credit. The pause between passes grows with it.
    fruitless: u32,
    /// The source has failed to deliver, so its fetches no longer claim objects and other sessions
    /// do not wait for it.
    unreliable: bool,
}

/// The ranges in order from a random place, so that sources do not all work on the same objects.
fn rotated(cx: &mut Context, ranges: &RangeSet) -> Vec<Range> {
    let start = cx.rng.r#gen();
    let halves = [Range::ALL.after(start), Range::ALL.through(start)];
    halves.into_iter().flatten().flat_map(|half| ranges.within(half)).collect()
}

fn union<'a>(sets: impl Iterator<Item = &'a RangeSet>) -> RangeSet {
    sets.flat_map(RangeSet::iter).collect()
}

impl Session {
    /// Creates an idle session. Call `want` to give it work.
    pub fn new(source: ServerId, purpose: Purpose) -> Self {
        Self {
            source,
            purpose,
            wanted: RangesByStatus::new(),
            credit: RangesByStatus::new(),
            stall: None,
            last_smooth: None,
            asked_status: None,
            walks: Vec::new(),
            pace: Pace::default(),
            rest_until: Time::ZERO,
            fruitless: 0,
            unreliable: false,
        }
    }

    /// Creates a repair session: one pass over the ranges, whatever the source's status.
    pub fn repair(cx: &mut Context, source: ServerId, ranges: &RangeSet) -> Self {
        let pass = Pass::over(rotated(cx, ranges), None, false);
        Self { walks: vec![Walk { pass, asked: None }], ..Self::new(source, Purpose::Repair) }
    }

    /// Why the session is stalled, if that has lasted long enough to tell the operator.
    pub fn lasting_stall(&self, now: Time) -> Option<Stall> {
        self.stall.filter(|_| self.last_smooth.is_some_and(|since| since + STUCK_AFTER <= now))
    }

    /// Whether this is a repair that has finished its pass. Other sessions end when no goal needs
    /// them.
    pub fn is_over(&self) -> bool {
        self.purpose == Purpose::Repair && self.walks.is_empty()
    }

    /// Sets the ranges in which we need credit, and drops the steps of the pass that lie outside
    /// them.
    pub fn want(&mut self, wanted: RangesByStatus) {
        let anywhere = union(wanted.values());
        for walk in &mut self.walks {
            walk.pass.keep_only(|range| anywhere.within(range).next().is_some());
        }
        self.wanted = wanted;
    }

    fn lacking(&self) -> RangesByStatus {
        let lacking = |(status, wanted): (_, &RangeSet)| {
            (status, self.credit.get(&status).map_or(wanted.clone(), |it| wanted.minus(it)))
        };
        self.wanted.iter().map(|(status, wanted)| lacking((*status, wanted))).collect()
    }

    /// Asks the next questions, if it is time for any. Says whether the credit has grown.
    pub fn poll(&mut self, cx: &mut Context, local: &mut LocalState, intake: &mut Intake) -> bool {
        if self.stall.is_none() {
            self.last_smooth = Some(cx.now);
        }
        self.ask_overdue_again(cx, intake);
        // Members that take turns would otherwise each wait out the other's growing pause.
        if intake.headroom.held_back_since.is_some_and(|since| cx.now < since + STUCK_AFTER) {
            self.rest_until = self.rest_until.min(cx.now + REST * 2);
        }
        if self.asked_status.is_some() || cx.now < self.rest_until {
            return false;
        }
        if self.walks.is_empty() {
            let lacking = union(self.lacking().values());
            if !lacking.is_empty() {
                let ranges = rotated(cx, &lacking).into_iter().take(MAX_RANGES).collect();
                self.asked_status = Some(self.ask(cx, intake, Question::Status(ranges), 0));
            }
            return false;
        }
        let (mut walks, mut grown) = (std::mem::take(&mut self.walks), false);
        if self.purpose != Purpose::Repair && intake.headroom.wants_order(cx, local) {
            walks.retain(|walk| walk.asked.is_some() || walk.pass.is_in_order);
        }
        let mut open = walks.iter().filter(|walk| walk.asked.is_some()).count();
        walks.retain_mut(|walk| {
            if walk.asked.is_some() || open >= self.pace.width() || !intake.throttle.is_open(cx) {
                return true;
            }
            let next = walk.pass.next(cx, local, intake);
            if walk.pass.let_down {
                self.rest_until = cx.now + REST_AFTER_FAILURE;
            }
            grown |= self.collect(&mut walk.pass);
            let Next::Ask(question, bytes) = next else { return matches!(next, Next::Wait) };
            (walk.asked, open) = (Some(self.ask(cx, intake, question, bytes)), open + 1);
            true
        });
        self.walks = walks;
        if self.walks.is_empty() {
            self.end_pass(cx.now);
        }
        grown
    }

    fn ask_overdue_again(&mut self, cx: &mut Context, intake: &mut Intake) {
        let mut walks = std::mem::take(&mut self.walks);
        let mut is_gone = self.asked_status.take_if(|asked| asked.until <= cx.now).is_some();
        let (open, now) = (walks.iter_mut().filter_map(|walk| walk.asked.as_mut()), cx.now);
        for asked in open.filter(|asked| asked.until <= now) {
            self.unclaim(intake, &asked.question);
            self.unreliable |= matches!(asked.question, Question::Fetch(_));
            self.stall = Some(Stall::Silent);
            asked.tries += 1;
            is_gone |= asked.tries > pace::MAX_DOUBLINGS;
            if !is_gone {
                self.send(cx, asked);
            }
        }
        self.walks = walks;
        // A source that is gone for long costs one small question now and then, and no more.
        if is_gone {
            self.stall = Some(Stall::Silent);
            self.end_pass(cx.now);
        }
    }

    fn end_pass(&mut self, now: Time) {
        self.walks.clear();
        self.rest_until = now + REST * (1 << self.fruitless.min(MAX_REST_DOUBLINGS));
        self.fruitless += 1;
    }

    fn ask(
        &mut self,
        cx: &mut Context,
        intake: &mut Intake,
        question: Question,
        bytes: usize,
    ) -> Asked {
        let mut charged = 0;
        if let (Question::Fetch(keys), false) = (&question, self.unreliable) {
            charged = bytes;
            intake.throttle.charge(cx.now, charged);
            intake.claims.extend(keys.iter().map(|key| (*key, pace::patience(cx.now, bytes, 0))));
        }
        let first = match self.purpose {
            Purpose::Sync(first) | Purpose::Release(first) | Purpose::Shrink(first) => first,
            Purpose::Repair => cx.configuration.epoch(),
        };
        let (id, began) = (cx.rng.r#gen(), cx.now);
        let mut asked =
            Asked { id, first, question, bytes, charged, tries: 0, began, until: began };
        self.send(cx, &mut asked);
        asked
    }

    fn send(&self, cx: &mut Context, asked: &mut Asked) {
        // Even the smallest question may meet a slow link.
        let tries = match asked.question {
            Question::Status(_) => (self.fruitless / 2).min(3),
            _ => asked.tries,
        };
        asked.until = self.pace.deadline(cx.now, asked.bytes, tries);
        cx.send(
            self.source,
            Message::Ask { id: asked.id, first: asked.first, question: asked.question.clone() },
        );
    }

    fn unclaim(&self, intake: &mut Intake, question: &Question) {
        if let (Question::Fetch(keys), false) = (question, self.unreliable) {
            keys.iter().for_each(|key| _ = intake.claims.remove(key));
        }
    }

    /// Whether a pass has no question under way, and so may go on once another session has stored
    /// something.
    pub fn is_waiting(&self) -> bool {
        self.walks.iter().any(|walk| walk.asked.is_none())
    }

    /// Whether `id` is that of an outstanding question.
    pub fn awaits(&self, id: u64) -> bool {
        let of_walks = self.walks.iter().flat_map(|walk| &walk.asked);
        of_walks.chain(&self.asked_status).any(|asked| asked.id == id)
    }

    /// Takes the answer to an outstanding question, and asks the next. Returns whether the credit
    /// has grown.
    pub fn handle_answer(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        intake: &mut Intake,
        (id, answer): (u64, Answer),
    ) -> bool {
        let is_answered = |walk: &mut Walk| walk.asked.as_ref().is_some_and(|it| it.id == id);
        let walk = self.walks.extract_if(.., is_answered).next();
        let (pass, asked) = match walk {
            Some(Walk { pass, asked }) => (Some(pass), asked),
            None => (None, self.asked_status.take_if(|asked| asked.id == id)),
        };
        let Some(Asked { question, charged, bytes, began, .. }) = asked else { return false };
        intake.throttle.refund(charged);
        self.unclaim(intake, &question);
        self.stall.take_if(|stall| *stall == Stall::Silent);
        self.pace.answered(cx.now.saturating_sub(began), bytes);
        let grown = match pass {
            Some(mut pass) => {
                // Only a pass that has found something to fetch is worth more questions.
                let may_split = bytes > 0 && self.walks.len() + 1 < self.pace.width();
                pass.handle_answer(cx, local, intake, self.source, (question, answer));
                if pass.let_down {
                    self.rest_until = cx.now + REST_AFTER_FAILURE;
                }
                let grown = self.collect(&mut pass);
                let part = may_split.then(|| pass.split()).flatten();
                self.walks
                    .extend([pass].into_iter().chain(part).map(|pass| Walk { pass, asked: None }));
                grown
            }
            None => self.handle_statuses(cx, answer, intake.headroom.wants_order(cx, local)),
        };
        self.poll(cx, local, intake) || grown
    }

    /// Takes the answer to a status question, and returns whether the credit has grown.
    ///
    /// For a release or for shrinking, the answer itself earns credit. For state transfer it only says where a pass
    /// is worthwhile: what counts is the status that comes with each comparison and each page.
    fn handle_statuses(&mut self, cx: &mut Context, answer: Answer, is_in_order: bool) -> bool {
        let mut offered = self.lacking();
        let statuses =
            if let Answer::Status(statuses) = answer { statuses } else { RangesByStatus::new() };
        for (status, ranges) in &mut offered {
            let stands =
                statuses.get(status).into_iter().flat_map(RangeSet::iter).take(4 * MAX_RANGES);
            *ranges = ranges.intersect(&stands.collect());
        }
        if let Purpose::Sync(first) = self.purpose {
            let ranges = union(offered.values());
            self.stall = self
                .stall
                .filter(|it| *it == Stall::Failing)
                .or(ranges.is_empty().then_some(Stall::NotReady));
            let ranges = if is_in_order { ranges.iter().collect() } else { rotated(cx, &ranges) };
            let pass = Pass::over(ranges, Some(first), is_in_order);
            self.walks.push(Walk { pass, asked: None });
            return false;
        }
        let found = offered
            .iter()
            .flat_map(|(status, ranges)| ranges.iter().map(|it| (it, [*status].into())));
        let grown = self.earn(found.collect());
        self.end_pass(cx.now);
        grown
    }

    fn collect(&mut self, pass: &mut Pass) -> bool {
        if std::mem::take(&mut pass.let_down) {
            (self.stall, self.unreliable) = (Some(Stall::Failing), true);
        }
        let settled = std::mem::take(&mut pass.settled);
        self.earn(settled)
    }

    fn earn(&mut self, settled: Vec<(Range, Statuses)>) -> bool {
        let mut grown = false;
        for (range, status) in settled
            .iter()
            .flat_map(|(range, statuses)| statuses.iter().map(move |it| (*range, *it)))
        {
            let (Some(wanted), credit) =
                (self.wanted.get(&status), self.credit.entry(status).or_default())
            else {
                continue;
            };
            if credit.len() >= MAX_CREDIT_RANGES {
                *credit = credit.intersect(wanted).iter().take(MAX_CREDIT_RANGES / 2).collect();
            }
            grown |= wanted.within(range).any(|part| !credit.covers(part));
            credit.insert(range);
        }
        if grown {
            (self.fruitless, self.stall) = (0, None);
        }
        grown
    }
}
