use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{ServerId, Time};

const SILENCE: Duration = Duration::from_secs(1);
const SHUNNED_FOR: Duration = Duration::from_secs(10);

/// Guesses which replica will deliver a large value. A wrong guess costs time and nothing else.
#[derive(Default)]
pub struct Responsiveness(BTreeMap<ServerId, Record>);

#[derive(Default, Clone, Copy)]
struct Record {
    heard: Option<Time>,
    shunned_until: Time,
}

impl Responsiveness {
    pub fn heard(&mut self, now: Time, server: ServerId) {
        self.0.entry(server).or_default().heard = Some(now);
    }

    /// Another replica had to deliver in this one's place.
    pub fn let_down(&mut self, now: Time, server: ServerId) {
        self.0.entry(server).or_default().shunned_until = now + SHUNNED_FOR;
    }

    /// One of `members`, spread by `draw` over those that have been answering.
    pub fn choose(&self, now: Time, members: &[ServerId], draw: usize) -> Option<ServerId> {
        let record = |server| self.0.get(server).copied().unwrap_or_default();
        let latest = members.iter().filter_map(|server| record(server).heard).max();
        let in_turn =
            || members.iter().cycle().skip(draw % members.len().max(1)).take(members.len());
        let good = |server: &_| {
            let Record { heard, shunned_until } = record(*server);
            shunned_until <= now && heard.map(|heard| heard + SILENCE) >= latest
        };
        in_turn().find(good).or_else(|| in_turn().next()).copied()
    }
}
