//! Keeps background work to a rate.

use std::time::Duration;

use dbqs_config::Time;

use crate::Context;

const DEFAULT_BYTES_PER_SECOND: u64 = 64 << 20;
/// How far the work may run ahead of its rate.
const BURST: Duration = Duration::from_millis(100);
/// How many bytes scanning, listing or storing one row counts for.
pub const BYTES_PER_ROW: usize = 256;

/// The rate, and how much of it has been used.
pub struct Throttle {
    pub bytes_per_second: u64,
    /// The time at which the work done so far will be within the rate.
    paid_until: Time,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { bytes_per_second: DEFAULT_BYTES_PER_SECOND, paid_until: Time::ZERO }
    }
}

impl Throttle {
    /// Whether the rate and the disk allow another step now.
    pub fn is_open(&self, cx: &Context) -> bool {
        self.paid_until <= cx.now + BURST && !cx.disk.is_backlogged()
    }

    fn cost(&self, bytes: usize) -> Duration {
        Duration::from_nanos(
            (bytes as u64).saturating_mul(1_000_000_000) / self.bytes_per_second.max(1),
        )
    }

    /// Counts work against the rate.
    pub fn charge(&mut self, now: Time, bytes: usize) {
        self.paid_until = self.paid_until.max(now) + self.cost(bytes);
    }

    /// Takes back a charge that was made in advance.
    pub fn refund(&mut self, bytes: usize) {
        self.paid_until = self.paid_until.saturating_sub(self.cost(bytes));
    }
}
