//! The limit on connections. A newcomer takes a free slot, or that of a connection which is doing
//! nothing. If all are at work, it is refused.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::activity::Activity;

pub const MAX_CONNECTIONS: usize = 512;
/// A newcomer looks for a slot this many times, with a pause after each.
const TRIES: usize = 8;
const PAUSE: Duration = Duration::from_millis(250);
const WARN_EVERY: Duration = Duration::from_secs(10);

pub struct Admission {
    slots: Semaphore,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The connections that have a slot, by their serial numbers.
    admitted: HashMap<u64, Activity>,
    last_serial: u64,
    last_warning: Option<Instant>,
}

/// A connection's right to be served. Dropping it frees the slot.
pub struct Slot<'a> {
    admission: &'a Admission,
    serial: u64,
    _permit: SemaphorePermit<'a>,
}

impl Admission {
    pub fn new() -> Self {
        Self { slots: Semaphore::new(MAX_CONNECTIONS), state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `None` if no slot came free in time.
    pub async fn admit(&self, activity: &Activity) -> Option<Slot<'_>> {
        let permit = match self.slots.try_acquire() {
            Ok(permit) => permit,
            Err(_) => self.wait_for_slot().await?,
        };
        activity.restart_idle_time();
        let mut state = self.state();
        state.last_serial += 1;
        let serial = state.last_serial;
        state.admitted.insert(serial, activity.clone());
        Some(Slot { admission: self, serial, _permit: permit })
    }

    async fn wait_for_slot(&self) -> Option<SemaphorePermit<'_>> {
        // One future for all tries, so that the newcomer keeps its turn.
        let mut turn = std::pin::pin!(self.slots.acquire());
        for _ in 0..TRIES {
            self.make_room("the gateway has reached its limit of connections");
            if let Ok(permit) = tokio::time::timeout(PAUSE, &mut turn).await {
                return permit.ok();
            }
        }
        None
    }

    /// Closes the connection that will be missed least, if any can be spared. `why` is for the log.
    pub fn make_room(&self, why: &str) {
        let mut state = self.state();
        if state.last_warning.is_none_or(|it| it.elapsed() >= WARN_EVERY) {
            state.last_warning = Some(Instant::now());
            let open = state.admitted.len();
            tracing::warn!(
                open,
                "{why}; idle ones are closed to make room, else new ones wait or get 503"
            );
        }
        let spare = state.admitted.values().filter_map(|it| Some((it.disuse()?, it)));
        if let Some((_, activity)) = spare.min_by_key(|it| it.0) {
            activity.evict();
        }
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.admission.state().admitted.remove(&self.serial);
    }
}
