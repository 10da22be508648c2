//! One read or write, from phase to phase.

use std::time::Duration;

use dbqs_config::{Configuration, Quorum, ServerId, Time, Tip};
use dbqs_crypto::Rng;
use rand::Rng as _;

use super::{
    Context, Done, Failure, Found, Located, Outcome, Shortfall, Task, Trouble,
    query::{Query, Verdict, check_header},
    responsiveness::Responsiveness,
    round::Round,
};
use crate::{
    message::{Action, Answer, Intent, Refusal, Reply, RequestId, Target},
    object::{Draft, ObjectKey, VerifiedObject, Version},
};

/// Every replica sends a value up to this size. A longer one comes from one replica at a time.
const SMALL_VALUE_BYTES: u32 = 4096;
/// How long one replica may take over a value before the next is asked too.
const HEDGE_AFTER: Duration = Duration::from_millis(250);
const LOCATE_PATIENCE: Duration = Duration::from_secs(2);

pub struct Operation {
    task: Task,
    key: ObjectKey,
    pub deadline: Time,
    /// What the write phase sends. Once set it never changes, in whatever epoch the phase ends: a
    /// second version could make one write take effect twice.
    object: Option<VerifiedObject>,
    sent: bool,
    round: Option<(Round, Phase)>,
}

enum Phase {
    Read { query: Box<Query>, asked_for_value: Vec<ServerId> },
    Write { acknowledged: Quorum<ServerId> },
}

pub enum Progress {
    Waiting,
    NextPhase,
    Sign(Box<Draft>),
    Finished(Outcome),
}

fn sign_after(draft: &Draft, counter: u64, rng: &mut Rng) -> Progress {
    match counter.checked_add(1) {
        Some(counter) => {
            Progress::Sign(draft.clone().at_version(Version { counter, nonce: rng.r#gen() }).into())
        }
        None => Progress::Finished(Err(Failure {
            trouble: Trouble::VersionsExhausted,
            outcome_unknown: false,
        })),
    }
}

impl Operation {
    pub fn new(task: Task, deadline: Time, rng: &mut Rng) -> (Self, Progress) {
        let (key, progress) = match &task {
            Task::Read { target, .. } | Task::Locate(target) => {
                (target.object_key(), Progress::NextPhase)
            }
            Task::Write { draft, after } => {
                let progress = match (draft.header().record(), after) {
                    (None, _) => Progress::Sign(draft.clone().into()),
                    (Some(_), Some(after)) => sign_after(draft, after.counter, rng),
                    (Some(_), None) => Progress::NextPhase,
                };
                (draft.header().object_key(), progress)
            }
        };
        (Self { task, key, deadline, object: None, sent: false, round: None }, progress)
    }

    pub fn signed(&mut self, object: VerifiedObject) {
        self.object = Some(object);
    }

    pub fn request_id(&self) -> Option<RequestId> {
        self.round.as_ref().map(|(round, _)| round.id)
    }

    pub fn end_round(&mut self) -> Option<RequestId> {
        self.round.take().map(|(round, _)| round.id)
    }

    pub fn begin_round(&mut self, cx: &mut Context, responsiveness: &Responsiveness) -> RequestId {
        let round = Round::new(cx, self.key.position());
        let (id, quorum) = (round.id, round.group.quorum());
        let phase = if self.object.is_some() {
            self.sent = true;
            Phase::Write { acknowledged: Quorum::new(quorum) }
        } else {
            let wants_value = matches!(self.task, Task::Read { with_value: true, .. });
            let chosen = wants_value
                .then(|| responsiveness.choose(cx.now, &round.group.members, id.0[0].into()));
            let asked_for_value = chosen.flatten().into_iter().collect();
            Phase::Read { query: Query::new(self.key, quorum).into(), asked_for_value }
        };
        self.round = Some((round, phase));
        self.send_due(cx);
        id
    }

    fn send_due(&mut self, cx: &mut Context) {
        let Some((round, phase)) = &mut self.round else { return };
        if let Some(object) = &self.object {
            let intent = match self.task {
                Task::Write { after: Some(_), .. } => Intent::OnlyWriter,
                Task::Write { .. } => Intent::Write,
                _ => Intent::WriteBack,
            };
            return round.send_due(cx, |_| Action::Write { object: object.to_object(), intent });
        }
        let Phase::Read { asked_for_value, .. } = phase else { return };
        round.send_due(cx, |server| {
            let (target, small) = match &self.task {
                Task::Read { target, with_value: true } => (target.clone(), SMALL_VALUE_BYTES),
                Task::Read { target, .. } | Task::Locate(target) => (target.clone(), 0),
                Task::Write { draft, .. } => (Target::of(draft.header()), 0),
            };
            let value_up_to = if asked_for_value.contains(&server) { u32::MAX } else { small };
            Action::Read { target, value_up_to }
        });
    }

    pub fn hurry(&mut self, now: Time, server: ServerId) {
        if let Some((round, _)) = &mut self.round {
            round.hurry(now, server);
        }
    }

    pub fn handle_tick(&mut self, cx: &mut Context) -> Progress {
        self.send_due(cx);
        match (&self.task, &self.round) {
            (Task::Locate(_), Some((round, _))) if round.began + LOCATE_PATIENCE <= cx.now => {
                Progress::Finished(self.time_out(Some(cx.configuration)))
            }
            _ => Progress::Waiting,
        }
    }

    pub fn handle_reply(
        &mut self,
        cx: &mut Context,
        from: ServerId,
        tip: Tip,
        reply: Reply,
        responsiveness: &mut Responsiveness,
    ) -> Progress {
        let Some((round, phase)) = &mut self.round else { return Progress::Waiting };
        if !round.group.has(from) {
            return Progress::Waiting;
        }
        let bound = tip == round.tip && cx.epoch_keys.check(cx.configuration, from, &reply).is_ok();
        let counted = match (reply.answer, phase) {
            // A quorum is of one epoch's members, all answering in that epoch.
            _ if tip != round.tip => Err(Shortfall::Refused(Refusal::WrongEpoch)),
            _ if !bound => Err(Shortfall::Forged),
            (Answer::Refused(refusal), _) => Err(Shortfall::Refused(refusal)),
            (Answer::Written { newer: None }, Phase::Write { acknowledged }) => {
                acknowledged.add(from, ());
                Ok(())
            }
            (Answer::Written { newer: Some(newer) }, Phase::Write { .. }) => {
                let newer = check_header(cx.configuration, self.key, newer).map(|it| it.stamp());
                if matches!(self.task, Task::Write { after: Some(_), .. })
                    && newer.ok() > self.object.as_ref().map(|it| it.header().stamp())
                {
                    return Progress::Finished(Err(self.failure(Trouble::OtherWriter)));
                }
                Err(Shortfall::Forged)
            }
            (_, Phase::Write { .. }) => Err(Shortfall::Forged),
            (answer, Phase::Read { query, .. }) => {
                query.add(cx.configuration, from, answer).map_err(|_| Shortfall::Forged)
            }
        };
        match counted {
            Ok(()) => round.satisfied(from),
            Err(shortfall) => round.fell_short(cx.now, from, shortfall, tip < round.tip),
        }
        if round.is_refused() {
            let trouble = Trouble::Refused(round.missing(cx.configuration));
            return Progress::Finished(Err(self.failure(trouble)));
        }
        let progress = self.conclude(cx, from, responsiveness);
        if matches!(progress, Progress::Waiting) {
            self.send_due(cx);
        }
        progress
    }

    fn conclude(
        &mut self,
        cx: &mut Context,
        from: ServerId,
        responsiveness: &mut Responsiveness,
    ) -> Progress {
        let (round, query, asked_for_value) = match &mut self.round {
            Some((round, Phase::Read { query, asked_for_value })) => {
                (round, query, asked_for_value)
            }
            Some((_, Phase::Write { acknowledged })) if acknowledged.reached() => {
                return self.finish_write_phase();
            }
            _ => return Progress::Waiting,
        };
        let with_value = match &self.task {
            Task::Read { with_value, .. } => *with_value,
            Task::Write { draft, .. } if query.has_quorum() => {
                return sign_after(draft, query.highest_counter(), cx.rng);
            }
            Task::Locate(_) if round.shortfalls().all(|(_, it)| it.is_none()) => {
                return Progress::Finished(self.time_out(Some(cx.configuration)));
            }
            _ => return Progress::Waiting,
        };
        let Some(verdict) = query.verdict(with_value) else {
            ask_for_values(cx.now, round, query, asked_for_value, from);
            return Progress::Waiting;
        };
        if round.began + HEDGE_AFTER <= cx.now
            && let Some(chosen) = asked_for_value.first().filter(|chosen| **chosen != from)
        {
            responsiveness.let_down(cx.now, *chosen);
        }
        match verdict {
            Verdict::Agreed(found) => Progress::Finished(Ok(Done::Read(found))),
            Verdict::WriteBack(object) => {
                self.object = Some(*object);
                Progress::NextPhase
            }
        }
    }

    fn finish_write_phase(&mut self) -> Progress {
        let Some(object) = self.object.take() else { return Progress::Waiting };
        let (header, value) = object.into_parts();
        Progress::Finished(Ok(match self.task {
            Task::Write { .. } => Done::Written(header.stamp().version),
            _ => Done::Read(Some(Found { header, value: Some(value) }.into())),
        }))
    }

    pub fn time_out(&self, fresh: Option<&Configuration>) -> Outcome {
        let configuration = fresh.ok_or_else(|| self.failure(Trouble::NotFresh(Vec::new())))?;
        let (round, phase) = self.round.as_ref().ok_or_else(|| self.failure(Trouble::Queued))?;
        if let (Task::Locate(_), Phase::Read { query, .. }) = (&self.task, phase) {
            let replicas = round.shortfalls().map(|(id, shortfall)| {
                let shown = query.shown_by(id).cloned();
                (configuration.name_of(id), shown.ok_or(shortfall.unwrap_or(Shortfall::Silent)))
            });
            return Ok(Done::Located(Located {
                epoch: round.tip.epoch,
                replicas: replicas.collect(),
            }));
        }
        let (needed, group) = (round.group.quorum(), round.group.members.len());
        Err(self.failure(Trouble::NoQuorum {
            needed,
            group,
            missing: round.missing(configuration),
        }))
    }

    pub fn failure(&self, trouble: Trouble) -> Failure {
        Failure { trouble, outcome_unknown: self.sent && matches!(self.task, Task::Write { .. }) }
    }
}

/// Once a quorum has answered and the value is still missing, asks its holders, one after another.
fn ask_for_values(
    now: Time,
    round: &mut Round,
    query: &Query,
    asked: &mut Vec<ServerId>,
    just_answered: ServerId,
) {
    let ahead = query.ahead();
    if asked.contains(&just_answered) && ahead.contains(&just_answered) {
        // Its answer may be to the request before the one for the value.
        round.ask_again(just_answered, now + HEDGE_AFTER);
    }
    if !query.has_quorum() {
        return;
    }
    let mut awaited = round
        .shortfalls()
        .filter(|(server, shortfall)| {
            asked.contains(server)
                && matches!(shortfall, Some(Shortfall::Silent | Shortfall::Withheld))
        })
        .count() as u32;
    for server in ahead {
        if !asked.contains(&server) {
            asked.push(server);
            round.ask_again(server, now + HEDGE_AFTER * awaited);
            awaited += 1;
        }
    }
}
