use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{ServerId, Time};

const SHORTEST_HEDGE: Duration = Duration::from_millis(250);
const SILENCE: Duration = Duration::from_secs(1);
const SHUNNED_FOR: Duration = Duration::from_secs(10);

/// Guesses which replica will deliver a large value. A wrong guess costs time and nothing else.
#[derive(Default)]
pub struct Responsiveness {
    records: BTreeMap<ServerId, Record>,
    /// A moving average of how long large values take.
    usual: Duration,
}

#[derive(Default, Clone, Copy)]
struct Record {
    heard: Option<Time>,
    shunned_until: Time,
}

impl Responsiveness {
    pub fn heard(&mut self, now: Time, server: ServerId) {
        self.records.entry(server).or_default().heard = Some(now);
    }

    pub fn delivered_in(&mut self, took: Duration) {
        self.usual = (self.usual * 7 + took) / 8;
    }

    /// Well above the usual, or on a slow link every value would be sent by every replica.
    pub fn hedge_after(&self) -> Duration {
        SHORTEST_HEDGE.max(self.usual * 3)
    }

    /// Another replica had to deliver in this one's place.
    pub fn let_down(&mut self, now: Time, server: ServerId) {
        self.records.entry(server).or_default().shunned_until = now + SHUNNED_FOR;
    }

    /// One of `members`, spread by `draw` over those that have been answering.
    pub fn choose(&self, now: Time, members: &[ServerId], draw: usize) -> Option<ServerId> {
        let record = |server| self.records.get(server).copied().unwrap_or_default();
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
