//! Makes data follow its groups: state transfer between epochs, repair within one, and the release
//! of ranges that this server has left.
//!
//! The range map says which ranges are unsynced, and `condition` says which sources could make them
//! synced. A *source* is a replica that we copy from. A `session` with each source runs one `pass`
//! after another. An object that a source lists is *settled* once we hold that version or a higher
//! one, or find for ourselves that it is garbage. The session earns *credit* for the ranges in
//! which all that the source holds is settled, and enough credit marks a range synced.
//!
//! Sync keeps chunks and blobs whole. Where a source has only a fragment, `rebuilds` gathers more. Once
//! every member is synced, `shrinking` cuts them down again, and `headroom` keeps sync from running too
//! far ahead of that.
//!
//! Invariants:
//! - A range is marked synced only when one of its sync conditions is met.
//! - A range is released only when a quorum of its current group has said, since this epoch began,
//!   that it is synced.
//! - Every object from another replica is verified before it is stored.
//! - An answer from a source with a later configuration is ignored until we have caught up.

mod access;
mod condition;
mod confirmation;
mod crowd;
mod family;
mod gathering;
mod headroom;
mod healing;
mod intake;
pub mod message;
mod pace;
mod pass;
mod progress;
mod pulls;
mod rebuilds;
mod session;
mod shrinking;
mod source;
mod throttle;

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
pub use condition::{SyncCondition, usual_conditions};
use dbqs_config::{Epoch, Peer, Range, RangeSet, ServerId, Time, Tip};
pub use progress::{Progress, Stuck};
pub use shrinking::Cut;

use self::{
    access::Entitlements,
    confirmation::Confirmation,
    healing::Healing,
    intake::Intake,
    message::{Answer, Message, Question, RangesByStatus, SourceStatus},
    pulls::Pulls,
    rebuilds::Delivery,
    session::{Purpose, Session},
    shrinking::Shrinker,
};
use crate::{Context, protocol::object::ObjectKey, replica::storage::LocalState};

/// The delay before the first repair after a start. A server that has been down should not wait a
/// whole `repair_every` for what it missed.
const FIRST_REPAIR_AFTER: Duration = Duration::from_secs(2);

/// The pause between reviews, for each open goal. A review goes over the whole range map and may
/// write it, so a long one is reviewed less often.
const REVIEW_GAP_PER_GOAL: Duration = Duration::from_micros(500);

/// Runs all of one replica's sync: it asks other replicas for what it lacks, and answers their
/// questions.
#[derive(Default)]
pub(crate) struct Syncer {
    sessions: BTreeMap<(ServerId, Purpose), Session>,
    intake: Intake,
    members: Entitlements,
    pulls: Pulls,
    healing: Healing,
    confirmation: Confirmation,
    pub(crate) shrinker: Shrinker,
    /// Whether the sessions still fit the range map, and their credit has been counted.
    is_reviewed: bool,
    next_review: Time,
    next_repair: Option<Time>,
    last_tick: Time,
    is_out_of_space: bool,
}

/// A range to be synced, released or opened for shrinking, and the conditions of which any one is enough for that.
struct Goal {
    range: Range,
    purpose: Purpose,
    conditions: Vec<SyncCondition>,
}

/// All that the range map leaves to do: a goal for each unsynced assignment, goals for the ranges that we
/// have left, and goals for the others that are not `open` for shrinking.
fn goals(cx: &Context, local: &LocalState, open: &RangeSet) -> Vec<Goal> {
    let (ring, epoch) = (cx.configuration.ring(), cx.configuration.epoch());
    let mut goals = Vec::new();
    for (range, range_state) in local.range_map.iter() {
        // This includes groups that we have left, since later ones may need us to be ready in them.
        for assignment in &range_state.unsynced {
            goals.push(Goal {
                range,
                purpose: Purpose::Sync(assignment.first),
                conditions: condition::conditions(cx.configuration, assignment),
            });
        }
        // Tied to this epoch, so that what a group said before we came back releases nothing.
        let (purpose, unasked) = match range_state.left {
            true => (Purpose::Release(epoch), RangeSet::from(range)),
            false if ring.is_coded() && range_state.is_synced(epoch) => {
                (Purpose::Shrink(epoch), RangeSet::from(range).minus(&open.within(range).collect()))
            }
            false => continue,
        };
        for (range, group) in unasked.iter().flat_map(|range| ring.groups_over(range)) {
            let needed = if range_state.left { group.quorum() } else { group.members.len() };
            let sources =
                group.members.iter().map(|member| (*member, SourceStatus::Synced)).collect();
            goals.push(Goal {
                range,
                purpose,
                conditions: vec![SyncCondition { sources, needed }],
            });
        }
    }
    goals
}

impl Syncer {
    /// Sets the rate to which passes are throttled, and shrinking apart from them.
    pub fn set_rate(&mut self, bytes_per_second: u64) {
        self.intake.throttle.bytes_per_second = bytes_per_second;
        self.shrinker.throttle.bytes_per_second = bytes_per_second;
    }

    /// Notes that a new epoch has begun, so that the next tick reviews the range map.
    pub fn enter(&mut self, cx: &Context, local: &mut LocalState, is_new_ring: bool) {
        (self.is_reviewed, self.next_review) = (false, Time::ZERO);
        self.confirmation.enter();
        local.objects.fingerprints.place(cx.configuration.ring(), local.me);
        if is_new_ring {
            self.shrinker.restart();
        }
    }

    /// The cuts that are due. The caller runs each, and passes its result to `handle_cut`.
    pub fn poll_cuts(&mut self) -> impl Iterator<Item = Cut> {
        self.shrinker.unstarted.drain(..)
    }

    /// Takes the fragment that a cut has made.
    pub fn handle_cut(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        cut: Cut,
        fragment: Option<Bytes>,
    ) {
        self.shrinker.handle_cut(cx, local, cut, fragment);
    }

    /// Syncs one object ahead of its range, because somebody is waiting for us to be ready for it
    /// in the group of `epoch`.
    pub fn hurry(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        key: ObjectKey,
        epoch: Epoch,
    ) {
        self.pulls.start(cx, local, key, epoch);
    }

    /// Answers another replica's question, or hands its answer to whichever part of sync asked.
    pub fn handle_message(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        from: Peer,
        tip: Tip,
        message: Message,
    ) {
        let Some(server) = cx.configuration.peer_id(&from.key) else { return };
        let (id, answer) = match message {
            Message::Ask { id, question, .. } if !self.members.may_ask(cx, server, &question) => {
                return cx.out.post(from, Message::Tell { id, answer: Answer::Failed });
            }
            Message::Ask { id, first, question } => {
                if let Question::Pull { key, .. } = question {
                    self.hurry(cx, local, key, first.previous());
                }
                let answer = source::answer(cx, local, first, question).unwrap_or(Answer::Failed);
                return cx.out.post(from, Message::Tell { id, answer });
            }
            // We catch up first, to judge the source's objects by its accounts and its epoch.
            Message::Tell { .. } if tip > cx.configuration.tip() => return,
            Message::Tell { answer: Answer::Holds(stamps), .. }
                if tip == cx.configuration.tip() =>
            {
                return self.confirmation.handle_holds(cx, local, server, stamps);
            }
            Message::Tell { id, answer } => (id, answer.unpacked()),
            Message::Replaced(_) => return,
        };
        let rebuilt = self.intake.rebuilds.heard(server, id);
        let brings_objects = rebuilt.is_some() || matches!(answer, Answer::Fetched(_));
        let with_source = (server, Purpose::Sync(Epoch::default()))..=(server, Purpose::Repair);
        let mut sessions = self.sessions.range_mut(with_source).map(|(_, it)| it);
        if let Some(session) = sessions.find(|session| session.awaits(id)) {
            self.is_reviewed &= !session.handle_answer(cx, local, &mut self.intake, (id, answer));
        } else if let Some(key) = rebuilt {
            let delivery = self.delivery(cx, (server, &key), answer);
            self.intake.rebuilds.handle_answer(cx, local, (server, key), delivery);
        } else if self.pulls.awaits(id) {
            self.pulls.handle_answer(cx, local, &mut self.intake, (server, id), answer);
        } else if let Answer::Vouched(mut vouched) = answer {
            vouched.retain(|_| tip == cx.configuration.tip());
            self.shrinker.handle_answer(cx, local, (server, id), vouched);
        } else {
            self.healing.handle_answer(cx, local, &mut self.intake, (server, tip, id), answer);
        }
        for session in self.sessions.values_mut().filter(|it| brings_objects && it.is_waiting()) {
            self.is_reviewed &= !session.poll(cx, local, &mut self.intake);
        }
    }

    /// Verifies a source's answer to a rebuild, and charges the throttle for it.
    fn delivery(
        &mut self,
        cx: &mut Context,
        (source, key): (ServerId, &ObjectKey),
        answer: Answer,
    ) -> Option<Delivery> {
        let Answer::Pulled { statuses, object, age, .. } = answer else { return None };
        self.intake.throttle.charge(cx.now, object.as_ref().map_or(0, |it| it.value.len()));
        let copy = match object {
            Some(object) => Some(self.intake.verify(cx, source, key, object)?),
            None => None,
        };
        Some(Delivery { statuses, copy, age })
    }

    /// Does what is due: reviews the goals, starts repairs, and advances every session, pull and
    /// healing attempt.
    pub fn handle_tick(&mut self, cx: &mut Context, local: &mut LocalState) {
        if !self.is_reviewed && self.next_review <= cx.now {
            self.review(cx, local);
        }
        self.repair_when_due(cx, local);
        self.shrinker.handle_tick(cx, local);
        if self.sessions.keys().any(|(_, purpose)| matches!(purpose, Purpose::Sync(_))) {
            self.intake.headroom.front = self.shrinker.front();
        } else {
            self.intake.headroom = Default::default();
        }
        self.intake.rebuilds.handle_tick(cx, local);
        self.intake.claims.retain(|_, until| cx.now < *until);
        // Start with a random session, so that no source always finds the throttle closed.
        let start = if self.sessions.is_empty() {
            0
        } else {
            rand::Rng::gen_range(cx.rng, 0..self.sessions.len())
        };
        for turn in [start..usize::MAX, 0..start] {
            for session in self.sessions.values_mut().take(turn.end).skip(turn.start) {
                self.is_reviewed &= !session.poll(cx, local, &mut self.intake);
            }
        }
        self.sessions.retain(|_, session| !session.is_over());
        self.pulls.handle_tick(cx, local);
        self.healing.handle_tick(cx, local);
        self.confirmation.handle_tick(cx, local);
        self.last_tick = cx.now;
        self.is_out_of_space =
            cx.disk.is_nearly_full() && !self.intake.headroom.wants_order(cx, local);
    }

    /// The parts of the goal's range in which it is met, counting the credit of the other sources
    /// and our own status.
    fn achieved(&self, local: &LocalState, goal: &Goal) -> RangeSet {
        let own = match goal.purpose {
            Purpose::Sync(first) | Purpose::Shrink(first) => {
                source::statuses(local, first, goal.range)
            }
            _ => Default::default(),
        };
        let whole = RangeSet::from(goal.range);
        let credit = |(source, status): &(ServerId, SourceStatus)| match *source == local.me {
            true => own.contains(status).then_some(&whole),
            false => self.sessions.get(&(*source, goal.purpose))?.credit.get(status),
        };
        let by_condition = goal.conditions.iter().map(|condition| {
            RangeSet::covered_by(
                goal.range,
                condition.sources.iter().filter_map(credit),
                condition.needed,
            )
        });
        by_condition.fold(RangeSet::default(), |all, ranges| all.union(&ranges))
    }

    /// Marks ranges as synced, released or open where their goals are met, and opens sessions for the
    /// rest.
    fn review(&mut self, cx: &mut Context, local: &mut LocalState) {
        let mut open = goals(cx, local, &self.shrinker.open);
        self.next_review = cx.now + REVIEW_GAP_PER_GOAL * open.len().min(4000) as u32;
        self.shrinker.follow(local);
        let mut achieved = BTreeMap::<Purpose, Vec<Range>>::new();
        for goal in &open {
            let mut ranges = self.achieved(local, goal);
            // Only from its start, or one liar could cut what is open into any number of ranges.
            if matches!(goal.purpose, Purpose::Shrink(_)) {
                ranges = ranges.iter().take_while(|it| it.first() == goal.range.first()).collect();
            }
            if !ranges.is_empty() {
                achieved.entry(goal.purpose).or_default().extend(ranges.iter());
            }
        }
        // Being synced for one group can make us count towards the next.
        self.is_reviewed = achieved.is_empty();
        if !achieved.is_empty() {
            let changes_map = achieved.keys().any(|it| !matches!(it, Purpose::Shrink(_)));
            for (purpose, ranges) in achieved {
                match purpose {
                    Purpose::Sync(first) => local.range_map.mark_synced(&ranges.into(), first),
                    Purpose::Shrink(_) => self.shrinker.open(&ranges.into()),
                    _ => local.range_map.release(&ranges.into()),
                }
            }
            if changes_map {
                local.save_range_map(cx.disk);
            }
            open = goals(cx, local, &self.shrinker.open);
        }
        self.open_sessions(cx, local.me, &open);
    }

    /// Opens the sessions that the goals need, and closes all others except repairs.
    fn open_sessions(&mut self, cx: &Context, me: ServerId, goals: &[Goal]) {
        let mut wanted = BTreeMap::<_, RangesByStatus>::new();
        for goal in goals {
            let sources = goal.conditions.iter().flat_map(|condition| &condition.sources);
            for (source, status) in
                sources.filter(|(it, _)| *it != me && cx.configuration.peer(*it).is_some())
            {
                wanted
                    .entry((*source, goal.purpose))
                    .or_default()
                    .entry(*status)
                    .or_default()
                    .insert(goal.range);
            }
        }
        self.sessions.retain(|key, _| key.1 == Purpose::Repair || wanted.contains_key(key));
        for ((source, purpose), wanted) in wanted {
            let session = self
                .sessions
                .entry((source, purpose))
                .or_insert_with(|| Session::new(source, purpose));
            session.want(wanted);
        }
    }

    /// Once every `repair_every`, starts a repair with each other member of our synced ranges.
    fn repair_when_due(&mut self, cx: &mut Context, local: &LocalState) {
        let every = cx.configuration.policy().repair_every;
        let next = self.next_repair.get_or_insert(cx.now + FIRST_REPAIR_AFTER);
        // The policy may have been shortened meanwhile.
        *next = (*next).min(cx.now + every);
        if cx.now < *next {
            return;
        }
        *next = cx.now + every;
        let mut shared = BTreeMap::<ServerId, RangeSet>::new();
        let synced = local
            .range_map
            .iter()
            .filter(|(_, range_state)| !range_state.left && range_state.unsynced.is_empty());
        for (range, group) in
            synced.flat_map(|(range, _)| cx.configuration.ring().groups_over(range))
        {
            for member in group.members.into_iter().filter(|member| *member != local.me) {
                shared.entry(member).or_default().insert(range);
            }
        }
        for (source, ranges) in shared {
            self.sessions
                .entry((source, Purpose::Repair))
                .or_insert_with(|| Session::repair(cx, source, &ranges));
        }
    }
}
