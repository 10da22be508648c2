//! The write phase: sends one signed object, or one seal, until its write is complete.
//!
//! A chunk of a coded group goes out as fragments, which every member must acknowledge. If one fails or
//! falls well behind, a quorum of the others gets the whole instead.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Configuration, Group, ServerId, Time};

use super::{
    query::check_header,
    round::{Round, WAIT_FOR_THE_REST},
};
use crate::{
    client::{Shortfall, selector::ReplicaSelector},
    protocol::{
        coding::{Label, Layout, rules},
        message::{Action, Answer, Intent},
        object::{Object, Payload},
    },
};

/// The last members may show no progress for this long, or for twice what the others took.
const LEAST_PATIENCE: Duration = Duration::from_millis(250);
/// While their bytes are moving they may take this many times as long as the others, or `LONGEST_WAIT`.
const PATIENCE_WHILE_MOVING: u32 = 8;
/// The longest wait for a member that may be alive and shows no progress. It is also what one gets to
/// answer a seal, before the chunk is stored again.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// A write phase within one epoch.
pub struct WritePhase {
    pub payload: Payload,
    /// Some member's record has moved past this kept version.
    pub is_overtaken: bool,
    intent: Intent,
    group: Group,
    /// The most that each member has acknowledged, and when it did.
    acknowledged: BTreeMap<ServerId, (Holds, Time)>,
    /// The members that are sent only their fragment: all, or as many as a quorum can spare, or none.
    sent_fragment: Vec<ServerId>,
    /// When that last changed.
    since: Time,
    longest_wait: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Holds {
    Nothing,
    Fragment,
    Whole,
}

/// What one answer to a write means.
pub enum Acknowledgement {
    /// The member has answered what it was asked.
    Counted,
    /// It has answered for its fragment, and has since been sent the whole.
    Overtaken,
    /// The writer claimed to be the only one, and the replica has proved a newer version.
    OtherWriter,
    /// No correct replica would give this answer.
    Forged,
}

impl WritePhase {
    /// Begins with no answers. Stragglers are not waited for, and one that takes no bytes is left to repair.
    pub fn new(
        payload: Payload,
        (intent, timeout): (Intent, Duration),
        round: &mut Round,
        selector: &ReplicaSelector,
    ) -> Self {
        let (group, now) = (round.group.clone(), round.began);
        let is_coded =
            group.is_coded && payload.layout() == Some(Layout::tolerating(group.resilience));
        let sent_fragment = if is_coded { group.members.clone() } else { Vec::new() };
        let mut phase = Self {
            is_overtaken: false,
            payload,
            intent,
            group,
            acknowledged: BTreeMap::new(),
            sent_fragment,
            since: now,
            // The operation must have time left to do without the member.
            longest_wait: LONGEST_WAIT.min(timeout / 4),
        };
        let mut stragglers = phase.sent_fragment.clone();
        stragglers.retain(|it| {
            selector.is_straggler(now, *it) || selector.stragglers.shirks_seals(now, *it)
        });
        if !stragglers.is_empty() {
            phase.do_without(stragglers);
            let stalled = phase.sent_fragment.iter().filter(|it| selector.flows.is_stalled(**it));
            stalled.for_each(|member| round.leave_out(*member));
        }
        phase
    }

    /// From now on sends the whole to all members but these, or to all if a quorum cannot spare them.
    fn do_without(&mut self, members: Vec<ServerId>) {
        let can_spare = self.is_all_fragments()
            && members.len() <= self.group.members.len() - self.group.quorum();
        self.sent_fragment = if can_spare { members } else { Vec::new() };
    }

    fn is_all_fragments(&self) -> bool {
        self.sent_fragment.len() == self.group.members.len()
    }

    /// What this member is asked.
    pub fn action(&self, server: ServerId) -> Action {
        let Payload { header, value, fragments } = &self.payload;
        let label = self
            .sent_fragment
            .contains(&server)
            .then(|| Label::of(&self.group, &header.key(), server));
        let fragment = label.flatten().and_then(|label| fragments.get(usize::from(label.index)));
        let signed = header.signed().clone();
        match fragment.or(value.as_ref()).cloned() {
            Some(value) => Action::Write { object: Object { signed, value }, intent: self.intent },
            None => Action::Seal(signed),
        }
    }

    /// Takes a member's answer, other than a refusal.
    pub fn add(
        &mut self,
        now: Time,
        configuration: &Configuration,
        from: ServerId,
        answer: Answer,
    ) -> Acknowledgement {
        let Payload { header, value, fragments } = &self.payload;
        let may_lack_whole = value.is_none() || !fragments.is_empty();
        let holds = match answer {
            Answer::Written { newer: None } => Holds::Whole,
            Answer::Overtaken if header.signed().is_kept() => {
                self.is_overtaken = true;
                Holds::Whole
            }
            Answer::WrittenFragment if may_lack_whole && self.group.is_coded => Holds::Fragment,
            Answer::Absent if may_lack_whole => Holds::Nothing,
            Answer::Written { newer: Some(newer) } if self.intent == Intent::OnlyWriter => {
                return match check_header(configuration, header.key(), newer) {
                    Ok(newer) if newer.stamp() > header.stamp() => Acknowledgement::OtherWriter,
                    _ => Acknowledgement::Forged,
                };
            }
            _ => return Acknowledgement::Forged,
        };
        let most = self.acknowledged.entry(from).or_insert((holds, now));
        *most = if holds > most.0 { (holds, now) } else { *most };
        match most.0 == Holds::Whole || value.is_none() || self.sent_fragment.contains(&from) {
            true => Acknowledgement::Counted,
            false => Acknowledgement::Overtaken,
        }
    }

    fn holds(&self, member: ServerId, least: Holds) -> Option<Time> {
        self.acknowledged.get(&member).filter(|it| it.0 >= least).map(|it| it.1)
    }

    /// Whether the write is complete.
    pub fn is_complete(&self) -> bool {
        let count = |least| self.acknowledged.values().filter(|it| it.0 >= least).count();
        rules::is_complete(self.group.resilience, count(Holds::Fragment), count(Holds::Whole))
    }

    /// Whether it is a seal that a quorum has answered, and the others are not worth waiting for.
    pub fn gives_up_seal(&self, now: Time, round: &Round, selector: &mut ReplicaSelector) -> bool {
        if self.payload.value.is_some() || self.acknowledged.len() < self.group.quorum() {
            return false;
        }
        let is_expected =
            |it| selector.is_answering(it) && !selector.stragglers.shirks_seals(now, it);
        let is_expected = round.awaited().any(|(member, _)| is_expected(member));
        let patience =
            if is_expected { self.longest_wait } else { self.longest_wait.min(WAIT_FOR_THE_REST) };
        let gives_up = round.has_all_answers() || round.has_waited(now, patience);
        let lacking =
            self.group.members.iter().filter(|it| self.holds(**it, Holds::Fragment).is_none());
        // If more lack it, the chunk has expired or its range is being handed over.
        if gives_up && lacking.clone().count() <= self.group.members.len() - self.group.quorum() {
            lacking.for_each(|member| selector.stragglers.failed_seal(now, *member));
        }
        gives_up
    }

    /// The members that the write now relies on, and when as many of those had acknowledged as are sure
    /// to, whatever the faults.
    fn relied_on(&self) -> (Vec<(ServerId, Option<Time>)>, Option<Time>) {
        let least = if self.is_all_fragments() { Holds::Fragment } else { Holds::Whole };
        let is_needed =
            |it: &&ServerId| self.is_all_fragments() || !self.sent_fragment.contains(it);
        let members = self.group.members.iter().filter(is_needed);
        let relied_on: Vec<_> = members.map(|it| (*it, self.holds(*it, least))).collect();
        let mut times: Vec<_> = relied_on.iter().filter_map(|it| it.1).collect();
        times.sort_unstable();
        let sure = (relied_on.len() + self.group.quorum()).saturating_sub(self.group.members.len());
        let when = times.get(sure.saturating_sub(1)).map(|when| self.since.max(*when));
        (relied_on, when)
    }

    /// Sends the whole to more members, if one that the write relies on has failed or is overdue.
    pub fn widen_when_stalled(
        &mut self,
        now: Time,
        round: &mut Round,
        selector: &mut ReplicaSelector,
    ) {
        if self.sent_fragment.is_empty() {
            return;
        }
        let (relied_on, others_done) = self.relied_on();
        let is_overdue = |member: ServerId, others_done: Time| {
            let moved_at = round.awaited().find(|it| it.0 == member).and_then(|it| it.1.moved_at);
            let others_took = others_done - self.since;
            let pause =
                if selector.is_straggler(now, member) { Duration::ZERO } else { others_took * 2 };
            let last_sign = moved_at.map_or(others_done, |at| at.max(others_done));
            last_sign + LEAST_PATIENCE.max(pause).min(self.longest_wait) <= now
                || others_done + LONGEST_WAIT.max(others_took * PATIENCE_WHILE_MOVING) <= now
        };
        let has_failed = |member: &ServerId| match round.shortfall(*member) {
            None | Some(Shortfall::Forged) => true,
            Some(Shortfall::Refused(refusal)) if refusal.is_final() => true,
            _ => others_done.is_some_and(|others_done| is_overdue(*member, others_done)),
        };
        let lacking = relied_on.into_iter().filter(|it| it.1.is_none()).map(|it| it.0);
        let failed: Vec<_> = lacking.filter(has_failed).collect();
        if failed.is_empty() {
            return;
        }
        failed.iter().for_each(|member| selector.stragglers.failed(now, *member));
        let before = self.sent_fragment.clone();
        self.do_without(failed);
        self.since = now;
        for member in before.into_iter().filter(|it| !self.sent_fragment.contains(it)) {
            if self.holds(member, Holds::Whole).is_none() {
                round.ask_anew(now, member);
            }
        }
    }

    /// Tells the selector how late each member's acknowledgement of its fragment was.
    pub fn note_end(&self, now: Time, selector: &mut ReplicaSelector) {
        if self.is_all_fragments()
            && let (members, Some(quorum_done)) = self.relied_on()
        {
            for (member, done) in members {
                let lag = done.unwrap_or(now).saturating_sub(quorum_done);
                selector.stragglers.answered(now, member, quorum_done - self.since, lag);
            }
        }
    }
}
