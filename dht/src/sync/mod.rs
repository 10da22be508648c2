//! Makes data follow its groups: state transfer between epochs, repair within one, and release.
//!
//! The ledger says which ranges are unsynced, and `rule` which sources could make them synced. A
//! `conversation` with each source runs one `pass` after another, and earns credit for the ranges
//! in which all that the source holds is settled. Enough credit marks a range synced.

mod conversation;
mod fingerprint;
mod healing;
mod intake;
mod members;
pub mod message;
mod pass;
mod progress;
mod pulls;
mod rule;
mod source;
mod upkeep;

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Epoch, Peer, Range, RangeSet, ServerId, Time, Tip};
pub use progress::{Progress, Stuck};

use self::{
    conversation::{Conversation, Purpose},
    healing::Healing,
    intake::Intake,
    members::Members,
    message::{Answer, ByGround, Ground, Message, Question},
    pulls::Pulls,
    rule::Way,
    upkeep::Upkeep,
};
use crate::{Context, holdings::Holdings, object::ObjectKey};

/// A server that has been down should not wait a whole `repair_every` for what it missed.
const FIRST_REPAIR_AFTER: Duration = Duration::from_secs(2);

/// A review goes over the whole ledger and may write it, so a long ledger is reviewed less often.
const REVIEW_GAP_PER_GOAL: Duration = Duration::from_micros(500);

#[derive(Default)]
pub(crate) struct Syncer {
    conversations: BTreeMap<(ServerId, Purpose), Conversation>,
    intake: Intake,
    members: Members,
    pulls: Pulls,
    healing: Healing,
    upkeep: Upkeep,
    /// Whether the conversations still fit the ledger, and their credit has been counted.
    is_reviewed: bool,
    next_review: Time,
    next_repair: Option<Time>,
    last_tick: Time,
    is_out_of_space: bool,
}

/// A range, and the ways in which it can be synced or released.
struct Goal {
    range: Range,
    purpose: Purpose,
    ways: Vec<Way>,
}

fn goals(cx: &Context, holdings: &Holdings) -> Vec<Goal> {
    let mut goals = Vec::new();
    for (range, holding) in holdings.ledger.iter() {
        // Also the groups that we have left, since later ones may need us to be ready in them.
        for stint in &holding.unsynced {
            goals.push(Goal {
                range,
                purpose: Purpose::Sync(stint.first),
                ways: rule::ways(cx.configuration, stint),
            });
        }
        // Tied to this epoch, so that what a group said before we came back releases nothing.
        let purpose = Purpose::Release(cx.configuration.epoch());
        for (range, group) in
            holding.left.then(|| cx.configuration.ring().groups_over(range)).into_iter().flatten()
        {
            let sources = group.members.iter().map(|member| (*member, Ground::Synced)).collect();
            goals.push(Goal {
                range,
                purpose,
                ways: vec![Way { sources, needed: group.quorum() }],
            });
        }
    }
    goals
}

impl Syncer {
    pub fn set_rate(&mut self, bytes_per_second: u64) {
        self.intake.bytes_per_second = bytes_per_second;
    }

    pub fn enter(&mut self) {
        (self.is_reviewed, self.next_review) = (false, Time::ZERO);
    }

    /// Somebody is waiting for us to be ready for this object in the group of `epoch`.
    pub fn hurry(
        &mut self,
        cx: &mut Context,
        holdings: &mut Holdings,
        key: ObjectKey,
        epoch: Epoch,
    ) {
        self.pulls.start(cx, holdings, key, epoch);
    }

    pub fn handle_message(
        &mut self,
        cx: &mut Context,
        holdings: &mut Holdings,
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
                    self.hurry(cx, holdings, key, first.previous());
                }
                let answer =
                    source::answer(cx, holdings, first, question).unwrap_or(Answer::Failed);
                return cx.out.post(from, Message::Tell { id, answer });
            }
            // We catch up first, to judge the source's objects by its accounts and its epoch.
            Message::Tell { .. } if tip > cx.configuration.tip() => return,
            Message::Tell { id, answer } => (id, answer),
        };
        let with_source = (server, Purpose::Sync(Epoch::default()))..=(server, Purpose::Repair);
        let mut conversations = self.conversations.range_mut(with_source).map(|(_, it)| it);
        if let Some(conversation) = conversations.find(|conversation| conversation.awaits(id)) {
            self.is_reviewed &= !conversation.handle_answer(cx, holdings, &mut self.intake, answer);
        } else if self.pulls.awaits(id) {
            self.pulls.handle_answer(cx, holdings, &mut self.intake, (server, id), answer);
        } else {
            self.healing.handle_answer(cx, holdings, &mut self.intake, (server, tip, id), answer);
        }
    }

    pub fn handle_tick(&mut self, cx: &mut Context, holdings: &mut Holdings) {
        if !self.is_reviewed && self.next_review <= cx.now {
            self.review(cx, holdings);
        }
        self.repair_when_due(cx, holdings);
        self.intake.claims.retain(|_, until| cx.now < *until);
        // From a random one on, so that no source always finds the throttle closed.
        let start = if self.conversations.is_empty() {
            0
        } else {
            rand::Rng::gen_range(cx.rng, 0..self.conversations.len())
        };
        for turn in [start..usize::MAX, 0..start] {
            for conversation in self.conversations.values_mut().take(turn.end).skip(turn.start) {
                self.is_reviewed &= !conversation.poll(cx, holdings, &mut self.intake);
            }
        }
        self.conversations.retain(|_, conversation| !conversation.is_over());
        self.pulls.handle_tick(cx, holdings);
        self.healing.handle_tick(cx, holdings);
        self.upkeep.handle_tick(cx, holdings);

        self.last_tick = cx.now;
        self.is_out_of_space = cx.disk.is_nearly_full();
    }

    /// Where the goal is met, by the credit of the other sources and by our own standing.
    fn achieved(&self, holdings: &Holdings, goal: &Goal) -> RangeSet {
        let own = match goal.purpose {
            Purpose::Sync(first) => source::standing(holdings, first, goal.range),
            _ => Default::default(),
        };
        let whole = RangeSet::from(goal.range);
        let credit = |(source, ground): &(ServerId, Ground)| match *source == holdings.me {
            true => own.contains(ground).then_some(&whole),
            false => self.conversations.get(&(*source, goal.purpose))?.credit.get(ground),
        };
        let by_way = goal.ways.iter().map(|way| {
            RangeSet::covered_by(goal.range, way.sources.iter().filter_map(credit), way.needed)
        });
        by_way.fold(RangeSet::default(), |all, ranges| all.union(&ranges))
    }

    fn review(&mut self, cx: &mut Context, holdings: &mut Holdings) {
        let mut open = goals(cx, holdings);
        self.next_review = cx.now + REVIEW_GAP_PER_GOAL * open.len().min(4000) as u32;
        let mut achieved = BTreeMap::<Purpose, Vec<Range>>::new();
        for goal in &open {
            let ranges = self.achieved(holdings, goal);
            if !ranges.is_empty() {
                achieved.entry(goal.purpose).or_default().extend(ranges.iter());
            }
        }
        // Being synced for one group can make us count towards the next.
        self.is_reviewed = achieved.is_empty();
        if !achieved.is_empty() {
            for (purpose, ranges) in achieved {
                match purpose {
                    Purpose::Sync(first) => holdings.ledger.mark_synced(&ranges.into(), first),
                    _ => holdings.ledger.release(&ranges.into()),
                }
            }
            holdings.save_ledger(cx.disk);
            open = goals(cx, holdings);
        }
        self.converse(cx, holdings.me, &open);
    }

    /// Keeps just the conversations that the goals need.
    fn converse(&mut self, cx: &Context, me: ServerId, goals: &[Goal]) {
        let mut wanted = BTreeMap::<_, ByGround>::new();
        for goal in goals {
            let sources = goal.ways.iter().flat_map(|way| &way.sources);
            for (source, ground) in
                sources.filter(|(it, _)| *it != me && cx.configuration.peer(*it).is_some())
            {
                wanted
                    .entry((*source, goal.purpose))
                    .or_default()
                    .entry(*ground)
                    .or_default()
                    .insert(goal.range);
            }
        }
        self.conversations.retain(|key, _| key.1 == Purpose::Repair || wanted.contains_key(key));
        for ((source, purpose), wanted) in wanted {
            let conversation = self
                .conversations
                .entry((source, purpose))
                .or_insert_with(|| Conversation::new(source, purpose));
            conversation.want(wanted);
        }
    }

    fn repair_when_due(&mut self, cx: &mut Context, holdings: &Holdings) {
        let every = cx.configuration.policy().repair_every;
        let next = self.next_repair.get_or_insert(cx.now + FIRST_REPAIR_AFTER);
        // The policy may have been shortened meanwhile.
        *next = (*next).min(cx.now + every);
        if cx.now < *next {
            return;
        }
        *next = cx.now + every;
        let mut shared = BTreeMap::<ServerId, RangeSet>::new();
        let synced = holdings
            .ledger
            .iter()
            .filter(|(_, holding)| !holding.left && holding.unsynced.is_empty());
        for (range, group) in
            synced.flat_map(|(range, _)| cx.configuration.ring().groups_over(range))
        {
            for member in group.members.into_iter().filter(|member| *member != holdings.me) {
                shared.entry(member).or_default().insert(range);
            }
        }
        for (source, ranges) in shared {
            self.conversations
                .entry((source, Purpose::Repair))
                .or_insert_with(|| Conversation::repair(cx, source, &ranges));
        }
    }
}
