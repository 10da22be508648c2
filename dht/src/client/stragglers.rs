//! Which servers are so slow that it is better to do without their fragments.
//!
//! A write of fragments waits for every member, and a read for each that it has asked. Doing without one
//! costs more bytes or a decoding, so a server counts as a *straggler* only for a while. That grows each
//! time that it turns out to be one still.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{ServerId, Time};

/// A server is a straggler if it is usually later than the others by this much, and by twice what they take.
const LEAST_LAG: Duration = Duration::from_millis(20);
/// If the others take this long, the link is likely to be the limit. The whole queue then stands before
/// whichever server is last, at no cost, so that may be later by a larger factor.
const LINK_BOUND_FROM: Duration = Duration::from_millis(60);
const FACTOR_WHEN_LINK_BOUND: u32 = 12;
const SHORTEST_PERIOD: Duration = Duration::from_secs(1);
const MAX_DOUBLINGS: u32 = 5;
/// A server that fails a seal makes the writer fetch the chunk and store it again, so it is not soon
/// trusted.
const PERIOD_AFTER_SEAL: Duration = Duration::from_secs(60);

/// What is known of each server's lateness.
#[derive(Default)]
pub struct Stragglers(BTreeMap<ServerId, Lateness>);

#[derive(Default)]
struct Lateness {
    /// Moving averages of how much later than the others it has answered, and of what those took.
    lag: Duration,
    usual: Duration,
    /// When it last became a straggler, and until when it is one.
    period: Option<(Time, Time)>,
    doublings: u32,
    shirks_seals_until: Time,
}

impl Stragglers {
    /// Notes that `server` answered `lag` after the others, who took `usual`.
    pub fn answered(&mut self, now: Time, server: ServerId, usual: Duration, lag: Duration) {
        let own = self.0.entry(server).or_default();
        (own.lag, own.usual) = ((own.lag * 3 + lag) / 4, (own.usual * 3 + usual) / 4);
        let is_late = |usual: Duration, lag: Duration| {
            lag > LEAST_LAG
                .max(usual * if usual < LINK_BOUND_FROM { 2 } else { FACTOR_WHEN_LINK_BOUND })
        };
        if is_late(own.usual, own.lag) && is_late(usual, lag) {
            self.failed(now, server);
        } else if own.period.take_if(|(_, until)| *until + SHORTEST_PERIOD * 4 <= now).is_some() {
            own.doublings = 0;
        }
    }

    /// Notes that we have given up waiting for `server`, or that its answer was of no use.
    pub fn failed(&mut self, now: Time, server: ServerId) {
        let own = self.0.entry(server).or_default();
        if own.period.is_none_or(|(_, until)| until <= now) {
            own.period = Some((now, now + SHORTEST_PERIOD * (1 << own.doublings)));
            own.doublings = (own.doublings + 1).min(MAX_DOUBLINGS);
        }
    }

    /// Notes that a chunk could not be sealed for want of `server`.
    pub fn failed_seal(&mut self, now: Time, server: ServerId) {
        self.0.entry(server).or_default().shirks_seals_until = now + PERIOD_AFTER_SEAL;
    }

    /// Whether `server` has failed a seal of late.
    pub fn shirks_seals(&self, now: Time, server: ServerId) -> bool {
        self.0.get(&server).is_some_and(|it| now < it.shirks_seals_until)
    }

    /// Whether `server` is a straggler. It stays one until it is `heard` again.
    pub fn has(&self, now: Time, server: ServerId, heard: Option<Time>) -> bool {
        let period = self.0.get(&server).and_then(|it| it.period);
        period.is_some_and(|(since, until)| now < until || heard <= Some(since))
    }
}
