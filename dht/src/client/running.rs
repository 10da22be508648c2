//! Drives one operation from phase to phase, through epochs, retries and time-outs.

use std::time::Duration;

use dbqs_config::{Configuration, ServerId, Time, Tip};
use dbqs_crypto::{Rng, Signed};

use super::{
    Context, Done, Failure, Found, OperationError, Outcome, Shortfall,
    flows::Flows,
    operation::{Answers, Operation, Step},
    phase::{
        Phase, Plan, digest_read::DigestOutcome, gather::Gathered, query::ReadOutcome,
        round::Round, slice_read::SliceOutcome, vote::Vote, write::Acknowledgement,
    },
    selector::ReplicaSelector,
};
use crate::protocol::{
    message::{Answer, ReadToken, Refusal, Reply, RequestId},
    object::{Draft, Payload},
};

/// Only an operation's first rounds put its time-out off. If each epoch ends before a value has
/// crossed the link, the operation must fail.
const ROUNDS_FOLLOWED: u32 = 8;

/// An operation that is under way.
pub struct Running {
    pub operation: Box<dyn Operation>,
    token: Option<Box<Signed<ReadToken>>>,
    /// It fails once it has made no progress for this long.
    timeout: Duration,
    began: Time,
    /// When it last had bytes on their way.
    pub moved_at: Time,
    rounds: u32,
    /// `None` during a pause, and while a draft waits for its signature.
    plan: Option<Plan>,
    /// The plan's phase in the current epoch, once it has begun.
    round: Option<(Round, Phase)>,
    has_sent_write: bool,
    has_sent_ballot: bool,
    /// A digest read or a slice read has been tried in vain.
    shortcut_has_failed: bool,
}

/// What the owner of a [`Running`] operation must do for it.
pub enum Progress {
    /// Nothing needs doing until a reply or a tick.
    Waiting,
    /// Call `begin_round`.
    NextPhase,
    /// Call `signed`, and then `begin_round`.
    Sign(Box<Draft>),
    /// Call `resume`, once this long has passed.
    Pause(Duration),
    /// The operation has ended, and can be dropped.
    Finished(Outcome),
}

impl Running {
    /// Starts the task. Nothing is sent yet.
    pub fn new(
        operation: Box<dyn Operation>,
        token: Option<Box<Signed<ReadToken>>>,
        (now, timeout): (Time, Duration),
        rng: &mut Rng,
    ) -> (Self, Progress) {
        let mut running = Self {
            operation,
            token,
            timeout,
            began: now,
            moved_at: Time::ZERO,
            rounds: 0,
            plan: None,
            round: None,
            has_sent_write: false,
            has_sent_ballot: false,
            shortcut_has_failed: false,
        };
        let step = running.operation.begin(rng);
        let progress = running.take(step);
        (running, progress)
    }

    fn take(&mut self, step: Step) -> Progress {
        debug_assert!(!self.has_sent_write || matches!(step, Step::Finish(_)), "a second write");
        self.plan = None;
        match step {
            Step::Run(plan) => {
                self.plan = Some(plan);
                Progress::NextPhase
            }
            Step::Sign(draft) => Progress::Sign(draft),
            Step::Pause(length) => Progress::Pause(length),
            Step::Finish(result) => Progress::Finished(result.map_err(|error| self.failure(error))),
        }
    }

    /// Takes the signed form of the draft from `Progress::Sign`, and plans the phase that sends it.
    pub fn signed(&mut self, payload: Payload) {
        debug_assert!(self.plan.is_none() && !self.has_sent_write, "a write is signed twice");
        self.plan = Some(self.operation.handle_signed(payload));
    }

    /// Ends the pause from `Progress::Pause`.
    pub fn resume(&mut self, cx: &mut Context, selector: &ReplicaSelector) -> Progress {
        let step = self.operation.handle_resumed(cx, cx.wall_clock.plus(selector.ballot_lead));
        self.take(step)
    }

    /// Whether it has made no progress for as long as it may.
    pub fn is_out_of_time(&self, now: Time) -> bool {
        self.began.max(self.moved_at).saturating_add(self.timeout) <= now
    }

    /// Whether its next phase reads a chunk or a blob.
    pub fn reads_piece(&self) -> bool {
        matches!(self.plan, Some(Plan::Gather(_)))
    }

    /// Adds the long values that it waits for to what their servers owe.
    pub fn count_owed(&self, flows: &mut Flows) {
        let Some((round, phase)) = &self.round else { return };
        for (server, _) in round.awaited().filter(|(_, transit)| transit.expects_bulk) {
            *flows.maybe_owed.entry(server).or_default() += 1;
        }
        let owe = |(server, _)| *flows.owed.entry(server).or_default() += 1;
        match phase {
            Phase::Read(phase) => phase.owing(round).for_each(owe),
            Phase::Gather(phase) => phase.owing(round).for_each(owe),
            _ => {}
        }
    }

    /// The id of the round that is under way.
    pub fn request_id(&self) -> Option<RequestId> {
        self.round.as_ref().map(|(round, _)| round.id)
    }

    /// Forgets the round, and gives its id.
    pub fn end_round(&mut self) -> Option<RequestId> {
        self.round.take().map(|(round, _)| round.id)
    }

    /// Sends the current phase's requests to the current epoch's group.
    pub fn begin_round(
        &mut self,
        cx: &mut Context,
        selector: &mut ReplicaSelector,
    ) -> Option<RequestId> {
        let plan = self.plan.as_ref()?;
        self.has_sent_write |= matches!(plan, Plan::Write(_));
        self.has_sent_ballot |= matches!(plan, Plan::Vote(_));
        let shortcut = match plan {
            _ if self.shortcut_has_failed => None,
            Plan::Read(_) if selector.favours_digest_read(cx.now, cx.rng) => {
                plan.begin_digest_read(cx, selector, &self.token)
            }
            _ => plan.begin_slice_read(cx, selector, &self.token),
        };
        let (round, phase) = self.round.insert(shortcut.unwrap_or_else(|| {
            plan.begin(cx, selector, &self.token, (self.operation.intent(), self.timeout))
        }));
        round.send_due(cx, |server| phase.action(server));
        round.group.members.iter().for_each(|member| selector.asked(cx.now, *member));
        self.rounds = self.rounds.saturating_add(1);
        Some(round.id)
    }

    /// Asks this server again at once, if it has not answered.
    pub fn hurry(&mut self, now: Time, server: ServerId) {
        if let Some((round, _)) = &mut self.round {
            round.hurry(now, server);
        }
    }

    /// Resends what is due, and gives up on waits that have lasted too long.
    pub fn handle_tick(&mut self, cx: &mut Context, selector: &mut ReplicaSelector) -> Progress {
        let Some((round, phase)) = &mut self.round else { return Progress::Waiting };
        let moved =
            round.follow(cx.now, &selector.flows).filter(|_| self.rounds <= ROUNDS_FOLLOWED);
        self.moved_at = self.moved_at.max(moved.unwrap_or_default());
        if let Phase::Read(phase) = phase {
            phase.hold_hedges(cx.now, round, selector);
        }
        if self.operation.patience().is_some_and(|patience| round.began + patience <= cx.now) {
            return Progress::Finished(self.time_out(Some(cx.configuration)));
        }
        if matches!(phase, Phase::DigestRead(_)) && round.began + selector.hedge_after(0) <= cx.now
        {
            for (silent, _) in round.shortfalls().filter(|(_, shortfall)| shortfall.is_some()) {
                selector.digest_read_timed_out(cx.now, silent);
            }
            return self.end_digest_read(cx, DigestOutcome::Unclear(Vec::new()), selector);
        }
        if let Phase::SliceRead(phase) = phase
            && let Some(member) = phase.overdue(cx.now, round, selector)
        {
            selector.stragglers.failed(cx.now, member);
            return self.give_up_shortcut();
        }
        self.advance(cx, selector)
    }

    fn give_up_shortcut(&mut self) -> Progress {
        self.shortcut_has_failed = true;
        Progress::NextPhase
    }

    fn end_digest_read(
        &mut self,
        cx: &mut Context,
        outcome: DigestOutcome,
        selector: &mut ReplicaSelector,
    ) -> Progress {
        match outcome {
            DigestOutcome::Pending => return Progress::Waiting,
            DigestOutcome::Agreed(stamp, found) => {
                if let Some(step) = self.operation.handle_agreement(cx, stamp, found) {
                    return self.take(step);
                }
            }
            DigestOutcome::Unclear(blamed) => {
                blamed.into_iter().for_each(|server| selector.spoilt_digest_read(server))
            }
        }
        self.give_up_shortcut()
    }

    /// Takes a reply to the round that is under way.
    pub fn handle_reply(
        &mut self,
        cx: &mut Context,
        from: ServerId,
        tip: Tip,
        reply: Reply,
        selector: &mut ReplicaSelector,
    ) -> Progress {
        let Some((round, phase)) = self.round.as_mut().filter(|(round, _)| round.group.has(from))
        else {
            return Progress::Waiting;
        };
        round.answered.get_or_insert(cx.now);
        selector.flows.answered(from, round.began);
        let bound = tip == round.tip && cx.epoch_keys.check(cx.configuration, from, &reply).is_ok();
        // An answer to a resent request for the header, while the value is awaited.
        let is_repeat = matches!(reply.answer, Answer::Found { value: None, .. })
            && round.shortfall(from) == Some(Shortfall::Withheld);
        let counted = match (reply.answer, phase) {
            (answer, Phase::DigestRead(phase)) => {
                round.satisfied(from);
                let outcome = if bound {
                    phase.add(from, answer)
                } else {
                    DigestOutcome::Unclear(vec![from])
                };
                if matches!(outcome, DigestOutcome::Agreed(..)) {
                    selector.digest_read_took(cx.now.saturating_sub(round.began), from);
                }
                return self.end_digest_read(cx, outcome, selector);
            }
            (answer, Phase::SliceRead(phase)) => {
                round.satisfied(from);
                return match phase.add(from, answer) {
                    SliceOutcome::Pending => Progress::Waiting,
                    SliceOutcome::Read(parts) => self.take(Step::Finish(Ok(Done::Stretch(parts)))),
                    SliceOutcome::Lacking => self.give_up_shortcut(),
                    SliceOutcome::Forged => {
                        selector.caught_forging(from);
                        self.give_up_shortcut()
                    }
                };
            }
            // A quorum is of one epoch's members, all answering in that epoch.
            _ if tip != round.tip => Err(Shortfall::Refused(Refusal::WrongEpoch)),
            _ if !bound => Err(Shortfall::Forged),
            (Answer::Refused(refusal), _) => Err(Shortfall::Refused(refusal)),
            (answer, Phase::Read(phase)) => {
                phase.query.add(from, answer);
                Ok(())
            }
            (answer, Phase::Gather(phase)) => {
                phase.add(cx.now, cx.configuration, from, answer).ok_or(Shortfall::Forged)
            }
            (answer, Phase::Write(phase)) => {
                match phase.add(cx.now, cx.configuration, from, answer) {
                    Acknowledgement::Counted => Ok(()),
                    Acknowledgement::Overtaken => return self.advance(cx, selector),
                    Acknowledgement::Forged => Err(Shortfall::Forged),
                    Acknowledgement::OtherWriter => {
                        return self.take(Step::Finish(Err(OperationError::OtherWriter)));
                    }
                }
            }
            (answer, Phase::Vote(phase)) => {
                phase.add(cx.configuration, from, answer).ok_or(Shortfall::Forged)
            }
            (Answer::Listed(listed), Phase::List(phase)) => match phase.add(from, listed) {
                Ok(true) => Ok(()),
                Ok(false) => Err(Shortfall::Refused(Refusal::NotReady)),
                Err(_) => Err(Shortfall::Forged),
            },
            (Answer::Surveyed(answer), Phase::Survey(phase)) => {
                phase.answers.insert(from, answer);
                Ok(())
            }
            (_, Phase::List(_) | Phase::Survey(_)) => Err(Shortfall::Forged),
        };
        match counted {
            Ok(()) if is_repeat => {}
            Ok(()) => round.satisfied(from),
            Err(shortfall) => round.fell_short(cx.now, from, shortfall, tip < round.tip),
        }
        if counted == Err(Shortfall::Forged) {
            selector.caught_forging(from);
        }
        if round.is_refused() {
            let mut refusing = round.missing(cx.configuration);
            refusing.retain(|(_, it)| matches!(it, Shortfall::Refused(_) | Shortfall::Forged));
            return self.take(Step::Finish(Err(OperationError::Refused(refusing))));
        }
        self.advance(cx, selector)
    }

    /// Ends the phase if its answers allow that, and otherwise sends what is due.
    fn advance(&mut self, cx: &mut Context, selector: &mut ReplicaSelector) -> Progress {
        let Some((round, phase)) = &mut self.round else { return Progress::Waiting };
        let finish = |done| Some(Step::Finish(Ok(done)));
        let step = match phase {
            Phase::DigestRead(_) | Phase::SliceRead(_) => None,
            Phase::Read(phase) => {
                let is_patient =
                    phase.check(cx, round, selector, self.operation.patience().is_some());
                let answers = Answers { query: &mut phase.query, round, is_patient };
                let step = self.operation.handle_answers(cx, answers);
                match step {
                    None => phase.ask_for_value(cx.now, round, selector),
                    Some(Step::Finish(Ok(Done::Read(_))) | Step::Sign(_)) => {
                        phase.note_end(cx.now, round, selector)
                    }
                    Some(_) => {}
                }
                step
            }
            Phase::Gather(phase) => {
                phase.forgers().for_each(|forger| selector.caught_forging(forger));
                phase.ask_for_more(cx.now, round, selector);
                phase.outcome(cx.now, round, selector).map(|gathered| {
                    let step = match gathered {
                        // Nobody is to blame for lacking a piece that is absent.
                        Gathered::Read(absent @ ReadOutcome::Agreed(None)) => return absent.into(),
                        Gathered::Read(outcome) => outcome.into(),
                        Gathered::Stretch(parts) => Step::Finish(Ok(Done::Stretch(parts))),
                        Gathered::Again(plan) => return Step::Run(Plan::Gather(plan)),
                    };
                    phase.note_end(cx.now, round, selector);
                    step
                })
            }
            Phase::Write(phase) if phase.is_complete() => {
                phase.note_end(cx.now, selector);
                let Payload { header, value, .. } = &phase.payload;
                finish(match self.operation.handle_written(phase.payload.clone()) {
                    Done::Written(_) if header.signed().is_kept() => Done::Kept {
                        stored: Found { header: header.clone(), value: value.clone() }.into(),
                        is_overtaken: phase.is_overtaken,
                    },
                    done => done,
                })
            }
            Phase::Write(phase) => {
                phase.widen_when_stalled(cx.now, round, selector);
                finish(Done::Unsealed).filter(|_| phase.gives_up_seal(cx.now, round, selector))
            }
            Phase::Vote(phase) => phase.outcome(cx.now, round, selector).map(|vote| {
                if let Vote::Outbid(ballot) = vote {
                    selector.outbid(cx.wall_clock, ballot);
                }
                self.operation.handle_vote(cx.rng, vote, cx.now.saturating_sub(round.began))
            }),
            Phase::Survey(phase) => {
                phase.outcome(cx.now, round).map(Done::Surveyed).and_then(finish)
            }
            Phase::List(phase) => {
                for forger in phase.check(cx.configuration) {
                    round.forged(cx.now, forger);
                    selector.caught_forging(forger);
                }
                phase.finish(cx.configuration, round, cx.now).and_then(|(page, flooders)| {
                    flooders
                        .into_iter()
                        .for_each(|it| selector.caught_flooding(cx.configuration, it));
                    finish(Done::Listed(page))
                })
            }
        };
        match step {
            Some(step) => self.take(step),
            None => {
                round.send_due(cx, |server| phase.action(server));
                Progress::Waiting
            }
        }
    }

    /// Ends the operation at its deadline. `fresh` is the configuration, if it is fresh.
    pub fn expire(
        &mut self,
        now: Time,
        fresh: Option<&Configuration>,
        selector: &ReplicaSelector,
    ) -> Outcome {
        if let Some((round, _)) = &mut self.round {
            round.excuse(now, |server| selector.last_heard(server));
        }
        self.time_out(fresh)
    }

    fn time_out(&self, fresh: Option<&Configuration>) -> Outcome {
        let configuration =
            fresh.ok_or_else(|| self.failure(OperationError::NotFresh(Vec::new())))?;
        let (round, phase) = self
            .round
            .as_ref()
            .ok_or_else(|| self.failure(self.operation.error_between_phases()))?;
        if let Phase::Read(phase) = phase
            && let Some(done) = self.operation.partial_result(configuration, round, &phase.query)
        {
            return Ok(done);
        }
        let (needed, group) = (round.group.quorum(), round.group.resilience.group_size());
        Err(self.failure(OperationError::NoQuorum {
            needed,
            group,
            missing: round.missing(configuration),
        }))
    }

    /// Wraps an error, adding whether a write may have taken effect all the same.
    pub fn failure(&self, error: OperationError) -> Failure {
        let has_sent = self.has_sent_write || self.has_sent_ballot;
        Failure { error, outcome_unknown: has_sent && self.operation.changes_data() }
    }
}
