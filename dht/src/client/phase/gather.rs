//! The phase that reads a chunk or a blob. It asks every member for the header, and as few as it can for
//! their fragment or for the whole.
//!
//! If a quorum delivers all that it has and nothing decodes, the piece's write was never complete. But the
//! members answer at different times, and shrinking changes what they have. So that counts only if they
//! deliver the same again in a second round.
//!
//! Invariant: it reports a piece as absent only if a quorum lacks it, or has twice shown it undecodable.

use std::collections::BTreeMap;

use bytes::Bytes;
use dbqs_config::{Configuration, Group, ServerId, Time, Tip};

use super::{
    query::{ReadOutcome, check_header},
    round::{Round, WAIT_FOR_THE_REST},
};
use crate::{
    client::{
        Found, Shortfall, Stretch,
        selector::{ReplicaSelector, SMALL_VALUE_BYTES},
    },
    protocol::{
        coding::{Assembled, Assembly, Form, Label, Layout, VerifiedCopy},
        message::{Action, Answer, Target},
        object::{Object, ObjectKey, SignedHeader, VerifiedHeader},
    },
};

/// A server that is near must owe so many more fragments than another before decoding is worth it. Less
/// than that comes about by chance, also among equal servers.
const COST_OF_PARITY: u64 = 8;

/// What a gather phase is to do.
#[derive(Clone)]
pub struct GatherPlan {
    pub target: Target,
    /// Whether it must make sure that a quorum has what it finds.
    pub confirms: bool,
    /// If only this is wanted of the piece's body, a slice read may be tried first.
    pub stretch: Option<Stretch>,
    /// What the round before has found, if that could not decode.
    earlier: Option<Survey>,
}

/// What each member had delivered in full, when a round ended. `None` is "absent".
#[derive(Clone)]
struct Survey {
    tip: Tip,
    rounds: u32,
    delivered: BTreeMap<ServerId, Option<Label>>,
}

/// How a gather phase ends.
pub enum Gathered {
    Read(ReadOutcome),
    /// The plan's stretch, in consecutive parts.
    Stretch(Vec<Bytes>),
    /// Nothing has decoded, and it takes another round to be sure.
    Again(GatherPlan),
}

/// The most that a member has shown, in this order.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shown {
    Header,
    /// A fragment that it has cut from its whole copy.
    Cut,
    /// All that it has. `None` is "absent".
    All(Option<Label>),
}

/// A request for more than the header.
struct Ask {
    /// The fragment that will do, even if the member has the whole.
    label: Option<Label>,
    asked_at: Time,
    /// How many long values the member owed us then.
    ahead: u32,
    /// Since when it has been waited for in vain. `None` once it is answered or overdue.
    awaited_since: Option<Time>,
    delivered_at: Option<Time>,
    /// It has answered "absent", or with another fragment than `label`.
    is_amiss: bool,
}

/// A gather phase within one epoch.
pub struct Gather {
    plan: GatherPlan,
    key: ObjectKey,
    group: Group,
    /// Every member sends what it has, up to this size.
    from_all_up_to: u32,
    headers: Vec<VerifiedHeader>,
    shown: BTreeMap<ServerId, Shown>,
    asks: BTreeMap<ServerId, Ask>,
    assembly: Assembly,
    in_hand: Option<Assembled>,
}

impl GatherPlan {
    /// Plans the first round.
    pub fn new(target: Target, confirms: bool) -> Self {
        Self { target, confirms, stretch: None, earlier: None }
    }
}

impl Gather {
    /// Begins the phase, and picks the first members to ask.
    pub fn new(plan: GatherPlan, round: &Round, selector: &ReplicaSelector) -> Self {
        let mut phase = Self {
            key: plan.target.object_key(),
            plan,
            group: round.group.clone(),
            from_all_up_to: if selector.is_busy { 0 } else { SMALL_VALUE_BYTES },
            headers: Vec::new(),
            shown: BTreeMap::new(),
            asks: BTreeMap::new(),
            assembly: Assembly::default(),
            in_hand: None,
        };
        let mut unasked = round.group.members.clone();
        let count = if phase.plan.earlier.is_some() { unasked.len() } else { phase.missing() };
        for _ in 0..count {
            let chosen = phase.ask_one_of(round.began, &unasked, round, selector);
            unasked.retain(|member| Some(*member) != chosen);
        }
        phase
    }

    fn missing(&self) -> usize {
        let layout = self.group.is_coded.then(|| Layout::tolerating(self.group.resilience));
        let usual = layout.map_or(1, |it| it.data.into());
        // A liar's fragment may claim a layout that needs every member.
        self.assembly.missing().map_or(usual, |missing| missing.min(usual))
    }

    /// Picks the best of `members`, and notes that it is asked for more than before.
    fn ask_one_of(
        &mut self,
        now: Time,
        members: &[ServerId],
        round: &Round,
        selector: &ReplicaSelector,
    ) -> Option<ServerId> {
        let label = |member| Label::of(&self.group, &self.key, member);
        let load = |member| {
            let is_parity = label(member).is_some_and(|it| !it.is_data());
            let decoding =
                u64::from(is_parity) * if selector.is_far() { 1 } else { COST_OF_PARITY };
            let is_slow = (selector.is_straggler(now, member), selector.has_paused(now, member));
            (is_slow, selector.flows.owed_by(member) + decoding)
        };
        let member = selector.choose(now, members, round.id.0[0].into(), load)?;
        let is_first = self.plan.earlier.is_none() && !self.asks.contains_key(&member);
        let label = label(member).filter(|_| is_first);
        let ask = Ask {
            label,
            asked_at: now,
            ahead: selector.flows.owed_by(member).try_into().unwrap_or(u32::MAX),
            awaited_since: Some(now),
            delivered_at: None,
            is_amiss: false,
        };
        self.asks.insert(member, ask);
        Some(member)
    }

    /// What to ask of this server.
    pub fn action(&self, server: ServerId) -> Action {
        let target = self.plan.target.clone();
        match self.asks.get(&server) {
            Some(Ask { label: Some(label), .. }) => Action::ReadFragment { target, label: *label },
            Some(_) => Action::Read { target, value_up_to: u32::MAX },
            None => Action::Read { target, value_up_to: self.from_all_up_to },
        }
    }

    fn verify(
        &mut self,
        configuration: &Configuration,
        signed: SignedHeader,
    ) -> Option<VerifiedHeader> {
        if let Some(known) = self.headers.iter().find(|it| *it.signed() == signed) {
            return Some(known.clone());
        }
        let header = check_header(configuration, self.key, signed).ok()?;
        self.headers.truncate(self.group.members.len());
        self.headers.push(header.clone());
        Some(header)
    }

    /// Takes a member's answer, other than a refusal. Returns `None` if no correct member would give it.
    pub fn add(
        &mut self,
        now: Time,
        configuration: &Configuration,
        from: ServerId,
        answer: Answer,
    ) -> Option<()> {
        let (signed, value, is_cut) = match answer {
            Answer::Absent => {
                self.shown.insert(from, Shown::All(None));
                if let Some(ask) = self.asks.get_mut(&from) {
                    (ask.awaited_since, ask.is_amiss) = (None, true);
                }
                return Some(());
            }
            Answer::Found { signed, value } => (signed, value, false),
            Answer::Cut(Object { signed, value }) => (signed, Some(value), true),
            _ => return None,
        };
        let header = self.verify(configuration, signed)?;
        // A member that lacked the piece may have been sent it since.
        let shown = self.shown.entry(from).or_insert(Shown::Header);
        *shown = if *shown == Shown::All(None) { Shown::Header } else { *shown };
        let value = value.or_else(|| (header.length == 0).then(Default::default));
        let Some(value) = value.filter(|_| self.in_hand.is_none()) else { return Some(()) };
        let copy = VerifiedCopy::new(header, value).ok()?;
        match copy.form() {
            Form::Fragment(_) if is_cut => *shown = Shown::Cut,
            Form::Fragment(label) => *shown = Shown::All(Some(label)),
            Form::Whole => {}
        }
        if let Some(ask) = self.asks.get_mut(&from).filter(|ask| !is_cut || ask.label.is_some()) {
            (ask.awaited_since, ask.delivered_at) = (None, Some(now));
            ask.is_amiss |= matches!((copy.form(), ask.label), (Form::Fragment(sent), Some(own)) if sent != own);
        }
        self.in_hand = self.assembly.add(from, copy);
        Some(())
    }

    /// The members that have been caught with a false fragment since the last call.
    pub fn forgers(&mut self) -> impl Iterator<Item = ServerId> {
        self.assembly.forgers.drain(..)
    }

    fn length(&self) -> u32 {
        self.headers.iter().map(|it| it.length).max().unwrap_or(u32::MAX)
    }

    /// The members that owe us a fragment or a value, each with whether it is arriving.
    pub fn owing<'a>(&'a self, round: &'a Round) -> impl Iterator<Item = (ServerId, bool)> + 'a {
        let awaited = round.awaited().map(|(server, transit)| (server, transit.is_arriving));
        awaited.filter(|(server, _)| self.asks.contains_key(server))
    }

    /// Asks further members, if those that were asked have failed or are overdue.
    pub fn ask_for_more(&mut self, now: Time, round: &mut Round, selector: &mut ReplicaSelector) {
        if self.in_hand.is_some() {
            return;
        }
        let (hedge_after, one_correct) =
            (selector.hedge_after(self.length()), self.group.resilience.one_correct());
        let arriving: Vec<_> = self.owing(round).filter(|it| it.1).map(|it| it.0).collect();
        let has_quorum = self.shown.len() >= self.group.quorum();
        for (member, ask) in &mut self.asks {
            if arriving.contains(member) && selector.flows.keeps_pace(now, *member, one_correct) {
                ask.awaited_since = ask.awaited_since.map(|_| now);
            }
            let has_failed =
                matches!(round.shortfall(*member), Some(Shortfall::Refused(_) | Shortfall::Forged));
            if ask
                .awaited_since
                .take_if(|since| has_failed || (has_quorum && *since + hedge_after <= now))
                .is_some()
            {
                selector.let_down(now, *member);
            }
            // Its answer has had no value. It may have been to the request before this one.
            let has_more = matches!(
                (self.shown.get(member), ask.label),
                (Some(Shown::Header), _) | (Some(Shown::Cut), None)
            );
            if has_more && round.is_satisfied(*member) {
                round.ask_again(*member, now + hedge_after);
            }
        }
        while self.asks.values().filter(|it| it.awaited_since.is_some()).count() < self.missing() {
            let with = |wanted: fn(Shown, Option<&Ask>) -> bool| {
                let members =
                    self.shown.iter().filter(|(it, shown)| wanted(**shown, self.asks.get(it)));
                Some(Vec::from_iter(members.map(|(member, _)| *member))).filter(|it| !it.is_empty())
            };
            let unasked = with(|shown, ask| shown == Shown::Header && ask.is_none());
            // A whole copy is asked for only when no further fragment is on its way.
            let is_idle = self.asks.values().all(|it| it.awaited_since.is_none());
            let cut = || {
                with(|shown, ask| shown == Shown::Cut && ask.is_some_and(|it| it.label.is_some()))
            };
            let members = unasked.or_else(|| cut().filter(|_| is_idle)).unwrap_or_default();
            let Some(member) = self.ask_one_of(now, &members, round, selector) else { return };
            round.ask_for_more(member, now);
        }
    }

    /// How the phase ends, or `None` if it needs more answers.
    pub fn outcome(
        &mut self,
        now: Time,
        round: &Round,
        selector: &ReplicaSelector,
    ) -> Option<Gathered> {
        let quorum = self.group.quorum();
        let absent = self.shown.values().filter(|it| **it == Shown::All(None)).count();
        if self.in_hand.is_some() && (!self.plan.confirms || self.shown.len() - absent >= quorum) {
            let whole = self.in_hand.take()?;
            if let Some(stretch) = &self.plan.stretch {
                return Some(Gathered::Stretch(stretch.cut(whole.into_body()).unwrap_or_default()));
            }
            let payload = whole.joined().into_payload();
            let found = Found { header: payload.header, value: payload.value };
            return Some(Gathered::Read(ReadOutcome::Agreed(Some(found.into()))));
        }
        if absent >= quorum {
            return Some(Gathered::Read(ReadOutcome::Agreed(None)));
        }
        if self.in_hand.is_some() {
            // Further answers may spare the write-back.
            let is_expected =
                |(server, it)| it == Some(Shortfall::Silent) && selector.is_answering(server);
            let is_patient =
                now < round.began + selector.hedge_after(0) && round.shortfalls().any(is_expected);
            let whole = self.in_hand.take_if(|_| self.shown.len() >= quorum && !is_patient)?;
            return Some(Gathered::Read(ReadOutcome::WriteBack(whole.joined().into())));
        }
        self.judge_undecodable(now, round)
    }

    fn judge_undecodable(&self, now: Time, round: &Round) -> Option<Gathered> {
        let in_full = |(member, shown): (&ServerId, &Shown)| match shown {
            Shown::All(label) => Some((*member, *label)),
            _ => None,
        };
        let delivered: BTreeMap<_, _> = self.shown.iter().filter_map(in_full).collect();
        let earlier = self.plan.earlier.as_ref().filter(|it| it.tip == round.tip);
        let is_unchanged = |it: &(&ServerId, &Option<Label>)| {
            earlier.is_some_and(|old| old.delivered.get(it.0) == Some(it.1))
        };
        if delivered.iter().filter(is_unchanged).count() >= self.group.quorum() {
            return Some(Gathered::Read(ReadOutcome::Agreed(None)));
        }
        // The wait grows, so that a liar which keeps changing its answer cannot keep the slowest out.
        let rounds = earlier.map_or(0, |it| it.rounds);
        let is_over = delivered.len() == self.group.members.len()
            || round.has_waited(now, WAIT_FOR_THE_REST * (1 << rounds.min(6)));
        (delivered.len() >= self.group.quorum() && is_over).then(|| {
            let earlier = Some(Survey { tip: round.tip, rounds: rounds + 1, delivered });
            Gathered::Again(GatherPlan { earlier, ..self.plan.clone() })
        })
    }

    /// Tells the selector how long it took to find the piece, and who was late or of no use.
    pub fn note_end(&self, now: Time, round: &Round, selector: &mut ReplicaSelector) {
        for (member, _) in self.asks.iter().filter(|(_, ask)| ask.is_amiss) {
            selector.let_down(now, *member);
        }
        if self.asks.values().any(|ask| ask.delivered_at.is_none()) {
            return;
        }
        selector.delivered_in(now.saturating_sub(round.began), self.length());
        // A member that was asked later stands in for another, and is not the cause of the delay.
        let asked_first = self.asks.iter().filter(|(_, ask)| ask.asked_at == round.began);
        let times = asked_first.filter_map(|(member, ask)| {
            Some((ask.delivered_at?.saturating_sub(round.began), ask.ahead, *member))
        });
        let Some((usual, usually_ahead, _)) = times.clone().min() else { return };
        let per_value = usual / usually_ahead.saturating_add(1);
        for (took, ahead, member) in times {
            // Nor is a member late for sending first what we have asked of it earlier.
            let queued = per_value.saturating_mul(ahead.saturating_sub(usually_ahead));
            selector.fragment_came(now, member, usual, (took - usual).saturating_sub(queued));
        }
    }
}
