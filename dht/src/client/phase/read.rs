//! A record's read phase: whom to ask for the value, and when to ask another.

use crate::{
    client::{
        Context, Shortfall,
        selector::{ReplicaSelector, SMALL_VALUE_BYTES},
    },
    protocol::message::{Action, Target},
};
use dbqs_config::{ServerId, Time};

use super::{query::Query, round::Round};

/// Whether a read phase needs the object's value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Values {
    Unwanted,
    /// Only if the quorum disagrees, and the newest version must be written back.
    ForWriteBack,
    Wanted,
}

/// A read phase within one epoch. It asks every member for the header, and as few as it can for a
/// long value.
pub struct ReadPhase {
    /// What the replicas have shown so far.
    pub query: Query,
    target: Target,
    values: Values,
    /// Every replica sends a value up to this size. A longer one comes from one at a time.
    from_all_up_to: u32,
    /// The members that are asked for the value whatever its length, in the order of choice.
    asked_for_value: Vec<ServerId>,
}

impl ReadPhase {
    /// Begins the phase. If the value is wanted, this picks the first member to ask for it.
    pub fn new(
        target: Target,
        query: Query,
        values: Values,
        round: &Round,
        selector: &ReplicaSelector,
    ) -> Self {
        let with_value = values == Values::Wanted;
        let choose =
            || selector.choose(round.began, &round.group.members, round.id.0[0].into(), |_| ());
        let chosen = with_value.then(choose);
        let from_all_up_to = if with_value && !selector.is_busy { SMALL_VALUE_BYTES } else { 0 };
        Self {
            query,
            target,
            values,
            from_all_up_to,
            asked_for_value: chosen.flatten().into_iter().collect(),
        }
    }

    /// What to ask of this server: the header, and the value up to a length that depends on whether
    /// it was chosen to send that.
    pub fn action(&self, server: ServerId) -> Action {
        let value_up_to =
            if self.asked_for_value.contains(&server) { u32::MAX } else { self.from_all_up_to };
        Action::Read { target: self.target.clone(), value_up_to }
    }

    /// Checks the signatures that are in doubt, and says whether further answers are worth waiting
    /// for. Signatures and write-backs are costly, and those answers may spare them.
    ///
    /// With `wants_all`, it checks also what a known forger has sent, and at once.
    pub fn check(
        &mut self,
        cx: &Context,
        round: &mut Round,
        selector: &mut ReplicaSelector,
        wants_all: bool,
    ) -> bool {
        let is_expected = |(server, shortfall)| {
            shortfall == Some(Shortfall::Silent) && selector.is_answering(server)
        };
        let is_patient =
            cx.now < round.began + selector.hedge_after(0) && round.shortfalls().any(is_expected);
        if !is_patient
            || round.shortfalls().filter(|it| it.1.is_none()).count() >= round.group.quorum()
        {
            let is_late = wants_all || round.is_late(cx.now);
            self.query.check(cx.configuration, |server| is_late || !selector.has_forged(server));
        }
        for forger in self.query.forgers.drain(..) {
            round.forged(cx.now, forger);
            selector.caught_forging(forger);
        }
        is_patient
    }

    /// Asks the holders of the value for it, one after another, if a quorum has answered and it is
    /// still missing.
    pub fn ask_for_value(&mut self, now: Time, round: &mut Round, selector: &ReplicaSelector) {
        if self.values == Values::Unwanted || !self.query.has_quorum() {
            return;
        }
        let (ahead, asked) = (self.query.ahead(), &mut self.asked_for_value);
        let hedge_after = selector.hedge_after(self.query.length());
        let is_awaited = |(server, shortfall): &(ServerId, _)| {
            asked.contains(server)
                && matches!(shortfall, Some(Shortfall::Silent | Shortfall::Withheld))
        };
        let mut turn = round.shortfalls().filter(is_awaited).count() as u32;
        let (again, unasked): (Vec<_>, Vec<_>) =
            ahead.into_iter().partition(|server| asked.contains(server));
        for server in unasked {
            asked.push(server);
            round.ask_for_more(server, now + hedge_after * turn);
            turn += 1;
        }
        // Such an answer may be to the request before the one for the value.
        for server in again.into_iter().filter(|it| round.is_satisfied(*it)).collect::<Vec<_>>() {
            round.ask_again(server, now + hedge_after * turn.max(1));
        }
    }

    /// The members that owe us a value which is known to be long, each with whether it is arriving.
    pub fn owing<'a>(&'a self, round: &'a Round) -> impl Iterator<Item = (ServerId, bool)> + 'a {
        let is_long = self.query.length() > SMALL_VALUE_BYTES;
        let awaited = round.awaited().map(|(server, transit)| (server, transit.is_arriving));
        awaited.filter(move |(server, _)| is_long && self.asked_for_value.contains(server))
    }

    /// Asks no further member for a value that is arriving as fast as the link allows.
    pub fn hold_hedges(&self, now: Time, round: &mut Round, selector: &ReplicaSelector) {
        let one_correct = round.group.resilience.one_correct();
        let delivers = |(server, is_arriving)| {
            is_arriving && selector.flows.keeps_pace(now, server, one_correct)
        };
        if self.owing(round).any(delivers) {
            round.postpone_hedges(now + selector.hedge_after(self.query.length()));
        }
    }

    /// Tells the selector who helped and how long it took, once the phase has ended.
    pub fn note_end(&self, now: Time, round: &Round, selector: &mut ReplicaSelector) {
        for member in round.group.members.iter().filter(|_| self.query.has_quorum()) {
            selector.note_part(*member, self.query.shows_newest(*member));
        }
        let (took, length) = (now.saturating_sub(round.began), self.query.length());
        if !self.asked_for_value.is_empty() {
            selector.is_bulky = length > SMALL_VALUE_BYTES;
        }
        match self.asked_for_value.first() {
            Some(chosen)
                if length > self.from_all_up_to && Some(*chosen) != self.query.deliverer =>
            {
                selector.let_down(now, *chosen);
            }
            Some(_) => selector.delivered_in(took, length),
            None => selector.delivered_in(took, 0),
        }
    }
}
