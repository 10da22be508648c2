//! Shares a process's time among the keys that send to it.
//!
//! A small message can be costly: a bad certificate, or a read of a large value. So it is time that
//! is shared, not frames, and a key that overruns its turn sits out as many as it has taken.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use dbqs_config::Time;
use dbqs_crypto::PublicKey;

use crate::{Frames, now};

const TURN: Duration = Duration::from_micros(500);

/// The frames that wait to be handled. `T` is [`Frames`], or something that wraps them.
pub struct Lanes<T = Frames> {
    /// All strangers share one, since keys cost nothing to make.
    lanes: HashMap<Option<PublicKey>, Lane<T>>,
    order: VecDeque<Option<PublicKey>>,
    waiting: usize,
}

struct Lane<T> {
    frames: VecDeque<T>,
    debt: Duration,
}

impl<T> Default for Lanes<T> {
    fn default() -> Self {
        Self { lanes: HashMap::new(), order: VecDeque::new(), waiting: 0 }
    }
}

impl<T: Iterator + AsRef<Frames>> Lanes<T> {
    pub fn is_empty(&self) -> bool {
        self.waiting == 0
    }

    pub fn push(&mut self, frames: T) {
        let key = (!frames.as_ref().from_stranger).then_some(frames.as_ref().from.key);
        let lane = self.lanes.entry(key).or_insert_with(|| {
            self.order.push_back(key);
            Lane { frames: VecDeque::new(), debt: Duration::ZERO }
        });
        lane.frames.push_back(frames);
        self.waiting += 1;
    }

    /// Until none is left, or about `patience` has passed. The time is read after the frame arrived.
    pub fn serve(&mut self, patience: Duration, mut handle: impl FnMut(Time, T::Item)) {
        let mut time = now();
        let end = time + patience;
        while self.waiting > 0 && time < end {
            let Some(key) = self.order.pop_front() else { return };
            let Some(lane) = self.lanes.get_mut(&key) else { continue };
            let (began, allowed) = (time, TURN.saturating_sub(lane.debt));
            while let Some(frames) = lane.frames.front_mut().filter(|_| time < began + allowed) {
                if let Some(frame) = frames.next() {
                    handle(time, frame);
                    time = now();
                } else {
                    lane.frames.pop_front();
                    self.waiting -= 1;
                }
            }
            lane.debt = (lane.debt + time.saturating_sub(began)).saturating_sub(TURN);
            if lane.frames.is_empty() && lane.debt.is_zero() {
                self.lanes.remove(&key);
            } else {
                self.order.push_back(key);
            }
        }
    }
}
