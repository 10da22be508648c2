//! What this server has seen since it started: its traffic over the last hour, and its growth over up to five days.
//! Every server gets its share of both, so they stand for the cluster.

use std::{collections::VecDeque, time::Duration};

use serde::Serialize;

use crate::shell::metrics::Answered;

pub const SAMPLE_EVERY: Duration = Duration::from_secs(5);
const TRAFFIC_SAMPLES: usize = 720;
const SPACE_SAMPLES: usize = 336;
/// The step between samples of the space doubles until they cover five days.
const LONGEST_STEP_SECONDS: f64 = 1280.0;
/// A shorter look says nothing of a trend.
const SHORTEST_TREND_SECONDS: f64 = 10.0;

/// The requests of one interval. Times are seconds since the server started.
#[derive(Clone, Serialize)]
pub struct Traffic {
    at: f64,
    reads_per_second: f64,
    writes_per_second: f64,
    /// Upper bounds, in seconds. `None` if there was no request.
    median: Option<f64>,
    slowest_percent: Option<f64>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Space {
    at: f64,
    stored_bytes: u64,
    /// How much of all data the server holds a copy of.
    #[serde(skip)]
    share: f64,
}

#[derive(Clone, Default, Serialize)]
pub struct History {
    traffic: VecDeque<Traffic>,
    space: VecDeque<Space>,
    #[serde(skip)]
    step: f64,
    #[serde(skip)]
    last: Option<(f64, Answered)>,
}

impl History {
    pub fn add(&mut self, at: f64, answered: Answered, (stored_bytes, share): (u64, f64)) {
        if let Some((then, before)) = self.last.replace((at, answered.clone())) {
            let (reads, writes) = (
                answered.reads.saturating_sub(before.reads),
                answered.writes.saturating_sub(before.writes),
            );
            let bound = |part: f64| {
                let mut counts = answered
                    .within
                    .iter()
                    .zip(&before.within)
                    .map(|(now, then)| (now.0, now.1.saturating_sub(then.1)));
                let found = counts
                    .find(|it| it.1 as f64 >= part * (reads + writes) as f64)
                    .or(answered.within.last().copied());
                found.map(|it| it.0).filter(|_| reads + writes > 0)
            };
            let [reads_per_second, writes_per_second] =
                [reads, writes].map(|count| count as f64 / (at - then));
            self.traffic.drain(..(self.traffic.len() + 1).saturating_sub(TRAFFIC_SAMPLES));
            self.traffic.push_back(Traffic {
                at,
                reads_per_second,
                writes_per_second,
                median: bound(0.5),
                slowest_percent: bound(0.99),
            });
        }
        // What a hand-over brings or takes is not growth.
        if self.space.back().is_some_and(|last| last.share != share) {
            (self.space, self.step) = Default::default();
        }
        if self.space.back().is_none_or(|last| at - last.at >= self.step) {
            self.space.push_back(Space { at, stored_bytes, share });
        }
        if self.space.len() > SPACE_SAMPLES && self.step < LONGEST_STEP_SECONDS {
            self.step = (2.0 * self.step).max(2.0 * SAMPLE_EVERY.as_secs_f64());
            self.space = self.space.iter().step_by(2).copied().collect();
        }
        self.space.drain(..self.space.len().saturating_sub(SPACE_SAMPLES));
    }

    /// How long until a server with this `share` has used up `spare_bytes`, by the straight line that fits best.
    /// `None` unless the data grows.
    pub fn seconds_until_full(&self, spare_bytes: u64, share: f64) -> Option<f64> {
        let (first, last) = self
            .space
            .front()
            .zip(self.space.back())
            .filter(|it| it.1.at - it.0.at >= SHORTEST_TREND_SECONDS)?;
        let middle = self.space.iter().map(|it| it.at).sum::<f64>() / self.space.len() as f64;
        let moment = |value: &dyn Fn(&Space) -> f64| {
            self.space.iter().map(|it| (it.at - middle) * value(it)).sum::<f64>()
        };
        let slope = moment(&|it| it.stored_bytes as f64 - first.stored_bytes as f64)
            / moment(&|it| it.at - middle);
        Some(spare_bytes as f64 / (slope / last.share * share))
            .filter(|it| slope > 0.0 && it.is_finite() && last.share > 0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growth_is_scaled_by_the_shares_and_memory_is_bounded() {
        let mut history = History::default();
        for step in 0..200_000u64 {
            history.add(step as f64 * 5.0, Answered::default(), (step * 500, 0.5));
        }
        assert_eq!(history.seconds_until_full(1_000_000, 0.25).map(f64::round), Some(20_000.0));
        assert_eq!((history.traffic.len(), history.space.len()), (TRAFFIC_SAMPLES, SPACE_SAMPLES));
        (0..9).for_each(|step| {
            history.add(1e6 + f64::from(step) * 5.0, Answered::default(), (1 << 40, 0.6))
        });
        assert_eq!(history.seconds_until_full(1_000_000, 0.25), None, "a hand-over is no growth");
    }

    #[test]
    fn latency_is_that_of_the_last_interval() {
        let mut history = History::default();
        history.add(
            0.0,
            Answered { reads: 900, writes: 0, within: vec![(0.001, 900), (0.1, 900), (1.0, 900)] },
            (0, 1.0),
        );
        history.add(
            5.0,
            Answered {
                reads: 950,
                writes: 50,
                within: vec![(0.001, 910), (0.1, 990), (1.0, 1000)],
            },
            (0, 1.0),
        );
        let Traffic { reads_per_second, median, slowest_percent, .. } = history.traffic[0];
        assert_eq!((reads_per_second, median, slowest_percent), (10.0, Some(0.1), Some(1.0)));
    }
}
