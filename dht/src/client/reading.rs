//! The read phase: whom to ask for a large value, and when to ask another.

use std::time::Duration;

use dbqs_config::{ServerId, Time};

use super::{Shortfall, query::Query, responsiveness::Responsiveness, round::Round};
use crate::message::{Action, Target};

/// Every replica sends a value up to this size. A longer one comes from one replica at a time.
const SMALL_VALUE_BYTES: u32 = 4096;

pub struct Reading {
    pub query: Query,
    target: Target,
    with_value: bool,
    /// The first choice first.
    asked_for_value: Vec<ServerId>,
    /// How long one replica may take over a value before the next is asked too.
    hedge_after: Duration,
}

impl Reading {
    pub fn new(
        target: Target,
        with_value: bool,
        round: &Round,
        responsiveness: &Responsiveness,
    ) -> Self {
        let chosen = with_value.then(|| {
            responsiveness.choose(round.began, &round.group.members, round.id.0[0].into())
        });
        Self {
            query: Query::new(target.object_key(), round.group.quorum()),
            target,
            with_value,
            asked_for_value: chosen.flatten().into_iter().collect(),
            hedge_after: responsiveness.hedge_after(),
        }
    }

    pub fn action(&self, server: ServerId) -> Action {
        let value_up_to = match self.with_value {
            _ if self.asked_for_value.contains(&server) => u32::MAX,
            true => SMALL_VALUE_BYTES,
            false => 0,
        };
        Action::Read { target: self.target.clone(), value_up_to }
    }

    /// Once a quorum has answered and the value is still missing, asks its holders, one after another.
    pub fn ask_for_value(&mut self, now: Time, round: &mut Round, just_answered: ServerId) {
        let (ahead, asked) = (self.query.ahead(), &mut self.asked_for_value);
        if asked.contains(&just_answered) && ahead.contains(&just_answered) {
            // Its answer may be to the request before the one for the value.
            round.ask_again(just_answered, now + self.hedge_after);
        }
        if !self.query.has_quorum() {
            return;
        }
        let is_awaited = |(server, shortfall): &(ServerId, _)| {
            asked.contains(server)
                && matches!(shortfall, Some(Shortfall::Silent | Shortfall::Withheld))
        };
        let awaited = round.shortfalls().filter(is_awaited).count() as u32;
        let unasked: Vec<_> = ahead.into_iter().filter(|server| !asked.contains(server)).collect();
        for (server, turn) in unasked.into_iter().zip(awaited..) {
            asked.push(server);
            round.ask_again(server, now + self.hedge_after * turn);
        }
    }

    /// Learns from a large value that `from` has delivered.
    pub fn note_delivery(
        &self,
        now: Time,
        round: &Round,
        from: ServerId,
        length: u32,
        responsiveness: &mut Responsiveness,
    ) {
        let took = now.saturating_sub(round.began);
        match self.asked_for_value.first().filter(|_| length > SMALL_VALUE_BYTES) {
            Some(chosen) if *chosen == from => responsiveness.delivered_in(took),
            Some(chosen) if took >= self.hedge_after => responsiveness.let_down(now, *chosen),
            _ => {}
        }
    }
}
