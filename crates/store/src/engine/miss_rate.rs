//! Tells from their duration whether lookups are served from memory or from the disk.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, Instant},
};

/// Well above a lookup in the system's page cache.
const SLOW: Duration = Duration::from_micros(75);
const ALL_SLOW: u32 = 1 << 20;
const SAMPLES: u32 = 512;

/// A moving share of slow lookups. Threads may lose each other's samples, which does no harm.
#[derive(Default)]
pub struct MissRate(AtomicU32);

impl MissRate {
    pub fn time<T>(&self, lookup: impl FnOnce() -> T) -> T {
        let (began, found) = (Instant::now(), lookup());
        let (share, sample) =
            (self.0.load(Relaxed), if began.elapsed() < SLOW { 0 } else { ALL_SLOW });
        self.0.store(share - share / SAMPLES + sample / SAMPLES, Relaxed);
        found
    }

    pub fn is_cold(&self) -> bool {
        self.0.load(Relaxed) > ALL_SLOW / 24
    }
}
