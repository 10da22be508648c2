//! Syncs single objects ahead of their range, because a client is waiting for them.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Epoch, ServerId, Time};
use rand::Rng as _;

use super::{
    condition::{self, SyncCondition},
    family,
    gathering::Gathering,
    intake::Intake,
    message::{Answer, Message, Question, Statuses},
    source,
};
use crate::{
    Context,
    protocol::{blob, object::ObjectKey},
    replica::storage::LocalState,
};

const MAX_PULLS: usize = 256;
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(50);
/// The shortest wait before a silent source is asked again. The wait grows to as long as the pull
/// has lasted, so that copies do not pile up on a slow link.
const ASK_SILENT_AGAIN_AFTER: Duration = Duration::from_secs(1);
const LONGEST_SILENCE: Duration = Duration::from_secs(30);
/// A pull ends when nobody has asked for its object for this long.
const GIVE_UP_AFTER: Duration = Duration::from_secs(5);

/// The pulls that are under way, by the id of their question. A pull syncs one object, under the
/// same conditions as a range.
#[derive(Default)]
pub struct Pulls(BTreeMap<u64, Pull>);

struct Pull {
    key: ObjectKey,
    first: Epoch,
    conditions: Vec<SyncCondition>,
    /// The statuses of the sources whose copy we have settled, or whose fragment we have gathered.
    statuses: BTreeMap<ServerId, Statuses>,
    gathering: Gathering,
    next_ask: BTreeMap<ServerId, Time>,
    began: Time,
    last_wanted: Time,
}

impl Pull {
    fn counts(&self, (source, status): &(ServerId, super::message::SourceStatus)) -> bool {
        self.statuses.get(source).is_some_and(|statuses| statuses.contains(status))
    }

    /// Marks the object as synced if a condition is met, and otherwise asks the sources that are
    /// due. Returns whether the pull goes on.
    fn advance(&mut self, cx: &mut Context, local: &mut LocalState, id: u64) -> bool {
        let open = local
            .range_map
            .at(self.key.position())
            .is_some_and(|it| it.unsynced.iter().any(|it| it.first == self.first));
        if !open
            || local.synced_through(&self.key) >= Some(self.first)
            || self.last_wanted + GIVE_UP_AFTER <= cx.now
        {
            return false;
        }
        self.statuses.insert(local.me, source::object_statuses(local, self.first, &self.key));
        if self.conditions.iter().any(|condition| condition.is_met_by(&self.statuses)) {
            local.mark_synced_ahead(self.key, self.first);
            return false;
        }
        let Ok(held) = local.header_row(cx.disk, &self.key) else { return false };
        let have = held.filter(|held| held.form().settles_sync()).map(|held| held.stamp);
        // Another owner's stamp may be lower, and must be seen all the same.
        let have = have.filter(|stamp| !blob::is_owned(&self.key, *stamp));
        let question = Question::Pull { key: self.key, have };
        let lacking = self
            .conditions
            .iter()
            .flat_map(|condition| &condition.sources)
            .filter(|it| it.0 != local.me && !self.counts(it));
        for source in lacking.map(|(source, _)| *source).collect::<Vec<_>>() {
            if self.next_ask.get(&source).is_none_or(|next| *next <= cx.now) {
                let wait = (cx.now - self.began).clamp(ASK_SILENT_AGAIN_AFTER, LONGEST_SILENCE);
                self.next_ask.insert(source, cx.now + wait);
                cx.send(source, Message::Ask { id, first: self.first, question: question.clone() });
            }
        }
        true
    }
}

impl Pulls {
    /// Starts or prolongs the pulls that would make us ready for the object in the group of
    /// `epoch`.
    pub fn start(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        key: ObjectKey,
        epoch: Epoch,
    ) {
        let (me, through) = (local.me, local.synced_through(&key));
        let assignments = local
            .range_map
            .at(key.position())
            .into_iter()
            .flat_map(|range_state| &range_state.unsynced);
        let mut open = assignments
            .filter(|assignment| assignment.first <= epoch && Some(assignment.first) > through)
            .rev();
        // Pull for the latest assignment, and for the latest that readiness does not carry into.
        // Either makes us ready, and the sources of either may be the ones that are left.
        let (latest, blocking) =
            (open.clone().next(), open.find(|assignment| !assignment.carries_readiness(me)));
        let chosen = latest.into_iter().chain(blocking).filter(|_| blocking.is_some());
        for (first, conditions) in chosen
            .map(|it| (it.first, condition::conditions(cx.configuration, it)))
            .collect::<Vec<_>>()
        {
            if let Some(running) = self.0.values_mut().find(|it| (it.key, it.first) == (key, first))
            {
                running.last_wanted = cx.now;
                continue;
            }
            if self.0.len() >= MAX_PULLS || cx.disk.is_nearly_full() {
                continue;
            }
            let mut pull = Pull {
                key,
                first,
                conditions,
                statuses: BTreeMap::new(),
                gathering: Gathering::default(),
                next_ask: BTreeMap::new(),
                began: cx.now,
                last_wanted: cx.now,
            };
            let id = cx.rng.r#gen();
            if pull.gathering.take_own(cx, local, &key).is_some() && pull.advance(cx, local, id) {
                self.0.insert(id, pull);
            }
        }
    }

    /// Asks again where that is due, and drops the pulls that have ended.
    pub fn handle_tick(&mut self, cx: &mut Context, local: &mut LocalState) {
        self.0.retain(|id, pull| pull.advance(cx, local, *id));
    }

    /// Whether `id` belongs to a pull that is under way.
    pub fn awaits(&self, id: u64) -> bool {
        self.0.contains_key(&id)
    }

    /// Takes a source's answer. Its statuses count only if it had nothing newer, or the object that
    /// it sent is valid, and now settled or gathered; and if the rest of its family is settled too.
    pub fn handle_answer(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        intake: &mut Intake,
        (source, id): (ServerId, u64),
        answer: Answer,
    ) {
        let Some(pull) = self.0.get_mut(&id).filter(|pull| pull.next_ask.contains_key(&source))
        else {
            return;
        };
        pull.next_ask.insert(source, cx.now + ASK_AGAIN_AFTER);
        if let Answer::Pulled { statuses, object, age, family, .. } = answer
            && object.is_none_or(|it| {
                intake
                    .verify(cx, source, &pull.key, it)
                    .is_some_and(|it| pull.gathering.take(cx, local, (source, it), age))
            })
            && family::keep(cx, local, intake, (source, &pull.key), family)
        {
            pull.statuses.entry(source).or_default().extend(statuses);
        }
        if !pull.advance(cx, local, id) {
            self.0.remove(&id);
        }
    }
}
