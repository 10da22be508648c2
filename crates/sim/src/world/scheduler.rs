use std::collections::BTreeMap;

use dbqs_config::Time;

/// Events in order of time, and then of scheduling.
pub struct Scheduler<E> {
    now: Time,
    scheduled: u64,
    events: BTreeMap<(Time, u64), E>,
}

impl<E> Scheduler<E> {
    pub fn new() -> Self {
        Self { now: Time::ZERO, scheduled: 0, events: BTreeMap::new() }
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn at(&mut self, time: Time, event: E) {
        self.scheduled += 1;
        self.events.insert((time.max(self.now), self.scheduled), event);
    }

    /// Moves time on to the next event, or to `limit` if there is none before it.
    pub fn next(&mut self, limit: Time) -> Option<E> {
        let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= limit) else {
            self.now = self.now.max(limit);
            return None;
        };
        self.now = entry.key().0;
        Some(entry.remove())
    }
}
