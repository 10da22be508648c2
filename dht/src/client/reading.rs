//! The read phase: whom to ask for the value, and when to ask another.

use dbqs_config::{ServerId, Time};

use super::{
    Shortfall,
    query::Query,
    responsiveness::{Responsiveness, SMALL_VALUE_BYTES},
    round::Round,
};
use crate::message::{Action, Target};

pub struct Reading {
    pub query: Query,
    target: Target,
    /// Every replica sends a value up to this size. A longer one comes from one at a time.
    from_all_up_to: u32,
    /// The first choice first.
    asked_for_value: Vec<ServerId>,
}

impl Reading {
    pub fn new(
        target: Target,
        query: Query,
        with_value: bool,
        round: &Round,
        responsiveness: &Responsiveness,
    ) -> Self {
        let chosen = with_value.then(|| {
            responsiveness.choose(round.began, &round.group.members, round.id.0[0].into())
        });
        let from_all_up_to =
            if with_value && !responsiveness.is_busy { SMALL_VALUE_BYTES } else { 0 };
        Self {
            query,
            target,
            from_all_up_to,
            asked_for_value: chosen.flatten().into_iter().collect(),
        }
    }

    pub fn action(&self, server: ServerId) -> Action {
        let value_up_to =
            if self.asked_for_value.contains(&server) { u32::MAX } else { self.from_all_up_to };
        Action::Read { target: self.target.clone(), value_up_to }
    }

    /// Once a quorum has answered and the value is still missing, asks its holders, one after another.
    pub fn ask_for_value(&mut self, now: Time, round: &mut Round, responsiveness: &Responsiveness) {
        if !self.query.has_quorum() {
            return;
        }
        let (ahead, asked) = (self.query.ahead(), &mut self.asked_for_value);
        let hedge_after = responsiveness.hedge_after(self.query.length());
        let is_awaited = |(server, shortfall): &(ServerId, _)| {
            asked.contains(server)
                && matches!(shortfall, Some(Shortfall::Silent | Shortfall::Withheld))
        };
        let mut turn = round.shortfalls().filter(is_awaited).count() as u32;
        let (again, unasked): (Vec<_>, Vec<_>) =
            ahead.into_iter().partition(|server| asked.contains(server));
        for server in unasked {
            asked.push(server);
            round.ask_again(server, now + hedge_after * turn);
            turn += 1;
        }
        // Such an answer may be to the request before the one for the value.
        for server in again.into_iter().filter(|it| round.is_satisfied(*it)).collect::<Vec<_>>() {
            round.ask_again(server, now + hedge_after * turn.max(1));
        }
    }

    /// Learns from a phase that has ended.
    pub fn note_end(&self, now: Time, round: &Round, responsiveness: &mut Responsiveness) {
        for member in round.group.members.iter().filter(|_| self.query.has_quorum()) {
            responsiveness.note_part(*member, self.query.shows_newest(*member));
        }
        let (took, length) = (now.saturating_sub(round.began), self.query.length());
        if !self.asked_for_value.is_empty() {
            responsiveness.is_bulky = length > SMALL_VALUE_BYTES;
        }
        match self.asked_for_value.first() {
            Some(chosen)
                if length > self.from_all_up_to && Some(*chosen) != self.query.deliverer =>
            {
                responsiveness.let_down(now, *chosen);
            }
            Some(_) => responsiveness.delivered_in(took, length),
            None => responsiveness.delivered_in(took, 0),
        }
    }
}
