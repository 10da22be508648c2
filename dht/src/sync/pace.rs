//! How many questions one source gets at a time, and how long its answers may take.

use std::time::Duration;

use dbqs_config::Time;

/// The most times that the time-out of `patience` is doubled.
pub const MAX_DOUBLINGS: u32 = 5;
/// One more question may be under way for each this much of the round trip, up to a limit.
const ROUND_TRIP_PER_QUESTION: Duration = Duration::from_millis(10);
const MOST_QUESTIONS: usize = 8;
/// Fetches that take this much longer than two round trips are waiting for each other.
const QUEUED: Duration = Duration::from_millis(500);

/// The deadline for an answer of `bytes`, after `tries` time-outs. Once it has passed, the source
/// is asked again, and other sources may be asked for the same objects.
pub fn patience(now: Time, bytes: usize, tries: u32) -> Time {
    now + Time::from_millis(300 + bytes as u64 / 256) * (1 << tries.min(MAX_DOUBLINGS))
}

/// What a source's answers have shown of the link to it. A liar can slow only its own session.
#[derive(Default)]
pub struct Pace {
    /// The least time that an answer has taken.
    round_trip: Option<Duration>,
    extra_questions: usize,
    /// How often the time-out is doubled from the start, so that a slow link gets no second copies.
    slowness: u32,
}

impl Pace {
    /// How many questions may be under way.
    pub fn width(&self) -> usize {
        1 + self.extra_questions
    }

    /// Like [`patience`], for this source.
    pub fn deadline(&self, now: Time, bytes: usize, tries: u32) -> Time {
        patience(now, bytes, self.slowness + tries)
    }

    /// Takes the time from a question's first sending to its answer. `bytes` is 0 but for a fetch.
    pub fn answered(&mut self, took: Duration, bytes: usize) {
        let round_trip = *self.round_trip.insert(self.round_trip.map_or(took, |it| it.min(took)));
        let is_ample = |doublings: &u32| patience(Time::ZERO, bytes, *doublings) >= took * 2;
        let needed = (0..MAX_DOUBLINGS).find(is_ample).unwrap_or(MAX_DOUBLINGS);
        if bytes == 0 {
            self.slowness = self.slowness.max(needed);
            return;
        }
        self.slowness = needed.max(self.slowness.saturating_sub(1));
        let useful = (round_trip.as_millis() / ROUND_TRIP_PER_QUESTION.as_millis()) as usize;
        self.extra_questions = match took > round_trip * 2 + QUEUED {
            true => self.extra_questions.saturating_sub(1),
            false => (self.extra_questions + 1).min(useful).min(MOST_QUESTIONS - 1),
        };
    }
}
