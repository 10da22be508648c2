//! One task, from phase to phase.

use std::time::Duration;

use dbqs_config::{Configuration, Quorum, ServerId, Time, Tip};
use dbqs_crypto::{Rng, Signed};
use rand::Rng as _;

use super::{
    Context, Done, Failure, Found, Item, Located, Outcome, Shortfall, Task, Trouble,
    glance::{Glance, Sight, Want},
    merge::Merge,
    query::{Query, Verdict, check_header},
    reading::Reading,
    responsiveness::Responsiveness,
    round::Round,
};
use crate::{
    message::ReadToken,
    message::{Action, Answer, Intent, Refusal, Reply, RequestId, Target},
    object::{Draft, Object, Payload, Stamp, Version},
};

const LOCATE_PATIENCE: Duration = Duration::from_secs(2);
/// How long the last members get before a costlier way is taken: storing a chunk again, or reading
/// the names that a bare quorum disputes.
const WAIT_FOR_THE_REST: Duration = Duration::from_millis(100);

pub struct Operation {
    task: Task,
    token: Option<Box<Signed<ReadToken>>>,
    pub deadline: Time,
    /// What the write phase sends. Once set it never changes, in whatever epoch the phase ends: a
    /// second version could make one write take effect twice.
    payload: Option<Payload>,
    sent: bool,
    glance_has_failed: bool,
    round: Option<(Round, Phase)>,
}

enum Phase {
    Glance(Box<Glance>),
    Read(Box<Reading>),
    /// With whether each member holds the object. Only a seal can find that one does not.
    Write(Quorum<ServerId, bool>),
    List(Box<Merge>),
}

pub enum Progress {
    Waiting,
    NextPhase,
    Sign(Box<Draft>),
    Finished(Outcome),
}

fn done(done: Done) -> Progress {
    Progress::Finished(Ok(done))
}

/// Picks a version above `highest`, the newest that a quorum has shown.
fn version_above(
    highest: Option<Stamp>,
    cx: &mut Context,
    then: impl FnOnce(Version) -> Progress,
) -> Progress {
    let highest = highest.map(|stamp| stamp.version).unwrap_or_default();
    let epoch = Version::current_epoch(cx.configuration);
    match highest.pick_above(epoch, cx.wall_clock, cx.rng.r#gen()) {
        Some(version) => then(version),
        None => Progress::Finished(Err(Failure {
            trouble: Trouble::VersionsExhausted,
            outcome_unknown: false,
        })),
    }
}

fn sign_at(draft: &Draft) -> impl FnOnce(Version) -> Progress + '_ {
    |version| Progress::Sign(draft.clone().at_version(version).into())
}

impl Operation {
    pub fn new(
        task: Task,
        token: Option<Box<Signed<ReadToken>>>,
        deadline: Time,
        rng: &mut Rng,
    ) -> (Self, Progress) {
        let progress = match &task {
            Task::Write { draft, .. } if draft.header().record().is_none() => {
                Progress::Sign(draft.clone().into())
            }
            Task::Write { draft, after: Some(after) } => {
                after.next_counter(rng.r#gen()).map_or(Progress::NextPhase, sign_at(draft))
            }
            Task::Store(draft) => Progress::Sign(draft.clone().into()),
            _ => Progress::NextPhase,
        };
        (
            Self {
                task,
                token,
                deadline,
                payload: None,
                sent: false,
                glance_has_failed: false,
                round: None,
            },
            progress,
        )
    }

    pub fn signed(&mut self, payload: Payload) {
        self.payload = Some(payload);
    }

    pub fn request_id(&self) -> Option<RequestId> {
        self.round.as_ref().map(|(round, _)| round.id)
    }

    pub fn end_round(&mut self) -> Option<RequestId> {
        self.round.take().map(|(round, _)| round.id)
    }

    pub fn begin_round(&mut self, cx: &mut Context, responsiveness: &Responsiveness) -> RequestId {
        let (round, phase) =
            self.glance(cx, responsiveness).unwrap_or_else(|| self.full_phase(cx, responsiveness));
        let id = round.id;
        self.round = Some((round, phase));
        self.send_due(cx);
        id
    }

    fn glance(&self, cx: &mut Context, responsiveness: &Responsiveness) -> Option<(Round, Phase)> {
        if self.payload.is_some()
            || self.glance_has_failed
            || !responsiveness.favours_glance(cx.now, cx.rng)
        {
            return None;
        }
        let (Target::Record(name), want) = (match &self.task {
            Task::Read { target, with_value: true } if !responsiveness.is_bulky => {
                (target.clone(), Want::Value)
            }
            Task::Read { target, with_value: false } => (target.clone(), Want::Header),
            Task::Write { draft, .. } => (Target::of(draft.header()), Want::Stamp),
            _ => return None,
        }) else {
            return None;
        };
        let key = name.object_key();
        let mut asked = cx.configuration.ring().group(key.position());
        responsiveness.narrow(cx.now, &mut asked);
        let round = Round::new(cx, asked, self.token.clone());
        let glance = Glance::new(
            name,
            key,
            want,
            &round.group,
            usize::from(round.id.0[0]) % round.group.quorum(),
        );
        Some((round, Phase::Glance(glance.into())))
    }

    fn end_glance(
        &mut self,
        sight: Sight,
        cx: &mut Context,
        responsiveness: &mut Responsiveness,
    ) -> Progress {
        match (sight, &self.task) {
            (Sight::Pending, _) => Progress::Waiting,
            (Sight::Agreed(stamp, _), Task::Write { draft, .. }) => {
                version_above(stamp, cx, sign_at(draft))
            }
            (Sight::Agreed(_, found), _) => done(Done::Read(found)),
            (Sight::Unclear(blamed), _) => {
                blamed.into_iter().for_each(|server| responsiveness.spoilt_glance(server));
                self.glance_has_failed = true;
                Progress::NextPhase
            }
        }
    }

    fn full_phase(&mut self, cx: &mut Context, responsiveness: &Responsiveness) -> (Round, Phase) {
        let (ring, token) = (cx.configuration.ring(), self.token.clone());
        let mut read = |token, target: Target, with_value| {
            let key = target.object_key();
            let round = Round::new(cx, ring.group(key.position()), token);
            let query = Query::new(key, round.group.resilience);
            let reading = Reading::new(target, query, with_value, &round, responsiveness);
            (round, Phase::Read(reading.into()))
        };
        match (&self.payload, &self.task) {
            (Some(payload), _) => {
                let round = Round::new(cx, ring.group(payload.header.key().position()), token);
                let needed = round.group.quorum();
                self.sent = true;
                (round, Phase::Write(Quorum::new(needed)))
            }
            (None, Task::List(listing)) => {
                let (merge, servers) = Merge::new(cx.configuration, listing.clone());
                (Round::new(cx, servers, token), Phase::List(merge.into()))
            }
            (None, Task::Read { target, with_value }) => read(token, target.clone(), *with_value),
            (None, Task::Fetch(target)) => read(token, target.clone(), true),
            (None, Task::Locate(target)) => read(token, target.clone(), false),
            (None, Task::NextVersion(name)) => read(token, Target::Record(name.clone()), false),
            (None, Task::Write { draft, .. } | Task::Store(draft)) => {
                read(token, Target::of(draft.header()), false)
            }
        }
    }

    fn send_due(&mut self, cx: &mut Context) {
        let intent = match self.task {
            Task::Write { after: Some(_), .. } => Intent::OnlyWriter,
            Task::Write { .. } | Task::Store(_) => Intent::Write,
            _ => Intent::WriteBack,
        };
        match (&mut self.round, &self.payload) {
            (Some((round, Phase::Glance(glance))), _) => {
                round.send_due(cx, |server| glance.action(server))
            }
            (Some((round, Phase::Read(reading))), _) => {
                round.send_due(cx, |server| reading.action(server))
            }
            (Some((round, Phase::List(merge))), _) => {
                round.send_due(cx, |_| Action::List(merge.listing.clone()))
            }
            (Some((round, Phase::Write(_))), Some(Payload { header, value })) => {
                round.send_due(cx, |_| match value.clone() {
                    Some(value) => Action::Write {
                        object: Object { signed: header.signed().clone(), value },
                        intent,
                    },
                    None => Action::Seal(header.signed().clone()),
                })
            }
            _ => {}
        }
    }

    pub fn hurry(&mut self, now: Time, server: ServerId) {
        if let Some((round, _)) = &mut self.round {
            round.hurry(now, server);
        }
    }

    pub fn handle_tick(
        &mut self,
        cx: &mut Context,
        responsiveness: &mut Responsiveness,
    ) -> Progress {
        match (&self.task, &self.round) {
            (Task::Locate(_), Some((round, _))) if round.began + LOCATE_PATIENCE <= cx.now => {
                Progress::Finished(self.time_out(Some(cx.configuration)))
            }
            (_, Some((round, Phase::Glance(_))))
                if round.began + responsiveness.hedge_after(0) <= cx.now =>
            {
                for (silent, _) in round.shortfalls().filter(|(_, shortfall)| shortfall.is_some()) {
                    responsiveness.glance_timed_out(cx.now, silent);
                }
                self.end_glance(Sight::Unclear(Vec::new()), cx, responsiveness)
            }
            _ => self.advance(cx, responsiveness),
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
        let Some((round, phase)) = self.round.as_mut().filter(|(round, _)| round.group.has(from))
        else {
            return Progress::Waiting;
        };
        let bound = tip == round.tip && cx.epoch_keys.check(cx.configuration, from, &reply).is_ok();
        if let Phase::Glance(glance) = phase {
            round.satisfied(from);
            let sight =
                if bound { glance.add(from, reply.answer) } else { Sight::Unclear(vec![from]) };
            if matches!(sight, Sight::Agreed(..)) {
                responsiveness.glance_took(cx.now.saturating_sub(round.began), from);
            }
            return self.end_glance(sight, cx, responsiveness);
        }
        let counted = match (reply.answer, &mut *phase, &self.payload) {
            // A quorum is of one epoch's members, all answering in that epoch.
            _ if tip != round.tip => Err(Shortfall::Refused(Refusal::WrongEpoch)),
            _ if !bound => Err(Shortfall::Forged),
            (Answer::Refused(refusal), ..) => Err(Shortfall::Refused(refusal)),
            (answer @ Answer::Written { newer: None }, Phase::Write(holds), _)
            | (answer @ Answer::Absent, Phase::Write(holds), Some(Payload { value: None, .. })) => {
                holds.add(from, answer != Answer::Absent);
                Ok(())
            }
            (
                Answer::Written { newer: Some(newer) },
                Phase::Write(_),
                Some(Payload { header, .. }),
            ) => {
                let newer = check_header(cx.configuration, header.key(), newer);
                if matches!(self.task, Task::Write { after: Some(_), .. })
                    && newer.is_ok_and(|it| it.stamp() > header.stamp())
                {
                    return Progress::Finished(Err(self.failure(Trouble::OtherWriter)));
                }
                Err(Shortfall::Forged)
            }
            (Answer::Listed(listed), Phase::List(merge), _) => match merge.add(from, listed) {
                Ok(true) => Ok(()),
                Ok(false) => Err(Shortfall::Refused(Refusal::NotReady)),
                Err(_) => Err(Shortfall::Forged),
            },
            (answer, Phase::Read(reading), _) => {
                reading.query.add(from, answer);
                Ok(())
            }
            _ => Err(Shortfall::Forged),
        };
        match counted {
            Ok(()) => round.satisfied(from),
            Err(shortfall) => round.fell_short(cx.now, from, shortfall, tip < round.tip),
        }
        if counted == Err(Shortfall::Forged) {
            responsiveness.caught_forging(from);
        }
        if round.is_refused() {
            let mut refusing = round.missing(cx.configuration);
            refusing.retain(|(_, it)| matches!(it, Shortfall::Refused(_) | Shortfall::Forged));
            return Progress::Finished(Err(self.failure(Trouble::Refused(refusing))));
        }
        self.advance(cx, responsiveness)
    }

    fn advance(&mut self, cx: &mut Context, responsiveness: &mut Responsiveness) -> Progress {
        let mut patient = false;
        if let Some((round, Phase::Read(reading))) = &mut self.round {
            // Signatures and write-backs are costly, and the answers still to come may spare them.
            let is_expected = |(server, shortfall)| {
                shortfall == Some(Shortfall::Silent) && responsiveness.is_answering(server)
            };
            patient = cx.now < round.began + responsiveness.hedge_after(0)
                && round.shortfalls().any(is_expected);
            let in_doubt = !patient
                || round.shortfalls().filter(|it| it.1.is_none()).count() >= round.group.quorum();
            if in_doubt {
                let is_late = round.began + WAIT_FOR_THE_REST <= cx.now
                    || matches!(self.task, Task::Locate(_));
                reading.query.check(cx.configuration, |server| {
                    is_late || !responsiveness.has_forged(server)
                });
            }
            for forger in reading.query.forgers.drain(..) {
                round.forged(cx.now, forger);
                responsiveness.caught_forging(forger);
            }
        }
        if let Some((round, Phase::List(merge))) = &mut self.round {
            for forger in merge.check(cx.configuration) {
                round.forged(cx.now, forger);
                responsiveness.caught_forging(forger);
            }
        }
        let progress = self.conclude(cx, patient);
        if let Some((round, Phase::Read(reading))) = &mut self.round {
            match (&progress, &self.task) {
                (Progress::Waiting, Task::Read { .. } | Task::Fetch(_)) => {
                    reading.ask_for_value(cx.now, round, responsiveness)
                }
                (Progress::Finished(Ok(Done::Read(_))) | Progress::Sign(_), _) => {
                    reading.note_end(cx.now, round, responsiveness)
                }
                _ => {}
            }
        }
        if matches!(progress, Progress::Waiting) {
            self.send_due(cx);
        }
        progress
    }

    fn conclude(&mut self, cx: &mut Context, patient: bool) -> Progress {
        let Some((round, phase)) = &mut self.round else { return Progress::Waiting };
        let all_answered = round.shortfalls().all(|(_, shortfall)| shortfall.is_none());
        let impatient = all_answered || round.began + WAIT_FOR_THE_REST <= cx.now;
        let query = match phase {
            Phase::Read(reading) => &mut reading.query,
            Phase::Write(holds) if holds.reached_by(|holds| *holds) => {
                return self.finish_write_phase();
            }
            Phase::Write(holds) if holds.reached() && impatient => return done(Done::Unsealed),
            Phase::Write(_) | Phase::Glance(_) => return Progress::Waiting,
            Phase::List(merge) => {
                if !std::mem::take(&mut merge.has_news) && !impatient {
                    return Progress::Waiting;
                }
                let page = merge.page(cx.configuration);
                let page = page.filter(|page| {
                    impatient || !page.items.iter().any(|it| matches!(it, Item::Disputed(_)))
                });
                return page.map_or(Progress::Waiting, |page| done(Done::Listed(page)));
            }
        };
        let verdict = match &self.task {
            Task::Read { with_value, .. } => query.verdict(*with_value, patient),
            Task::Fetch(_) => query
                .take_copy()
                .map(|copy| Verdict::Agreed(Some(copy)))
                .or_else(|| query.verdict(true, patient)),
            Task::Locate(_) if all_answered => {
                return Progress::Finished(self.time_out(Some(cx.configuration)));
            }
            Task::Write { draft, .. } if query.has_quorum() => {
                return version_above(query.highest_stamp(), cx, sign_at(draft));
            }
            Task::NextVersion(_) if query.has_quorum() => {
                return version_above(query.highest_stamp(), cx, |version| {
                    done(Done::NextVersion(version))
                });
            }
            _ => None,
        };
        match verdict {
            None => Progress::Waiting,
            Some(Verdict::Agreed(found)) => done(Done::Read(found)),
            Some(Verdict::WriteBack(object)) => {
                self.payload = Some(object.into_payload());
                Progress::NextPhase
            }
        }
    }

    fn finish_write_phase(&mut self) -> Progress {
        let Some(Payload { header, value }) = self.payload.take() else { return Progress::Waiting };
        done(match self.task {
            Task::Read { .. } => Done::Read(Some(Found { header, value }.into())),
            _ => Done::Written(header.stamp().version),
        })
    }

    /// Ends it at its deadline. `fresh` is the configuration, if it is fresh.
    pub fn expire(
        &mut self,
        now: Time,
        fresh: Option<&Configuration>,
        responsiveness: &Responsiveness,
    ) -> Outcome {
        if let Some((round, _)) = &mut self.round {
            round.excuse(now, |server| responsiveness.last_heard(server));
        }
        self.time_out(fresh)
    }

    fn time_out(&self, fresh: Option<&Configuration>) -> Outcome {
        let configuration = fresh.ok_or_else(|| self.failure(Trouble::NotFresh(Vec::new())))?;
        let (round, phase) = self.round.as_ref().ok_or_else(|| self.failure(Trouble::Queued))?;
        if let (Task::Locate(_), Phase::Read(reading)) = (&self.task, phase) {
            let replicas = round.shortfalls().map(|(id, shortfall)| {
                let shown = reading.query.shown_by(id).cloned();
                (configuration.name_of(id), shown.ok_or(shortfall.unwrap_or(Shortfall::Silent)))
            });
            return Ok(Done::Located(Located {
                epoch: round.tip.epoch,
                replicas: replicas.collect(),
            }));
        }
        let (needed, group) = (round.group.quorum(), round.group.resilience.group_size());
        Err(self.failure(Trouble::NoQuorum {
            needed,
            group,
            missing: round.missing(configuration),
        }))
    }

    pub fn failure(&self, trouble: Trouble) -> Failure {
        // A chunk changes nothing that anyone can read.
        let changes = matches!(&self.task, Task::Write { draft, .. } | Task::Store(draft) if draft.header().chunk().is_none());
        Failure { trouble, outcome_unknown: self.sent && changes }
    }
}
