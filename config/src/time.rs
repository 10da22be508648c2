//! The two kinds of time, monotonic and wall-clock, and a simple rate limiter. Nothing here reads a
//! clock: callers bring the time.

use std::{collections::BTreeMap, fmt, time::Duration};

use serde::{Deserialize, Serialize};

/// Time since some fixed moment, on a clock that never jumps and that counts suspend. It means
/// nothing to another process.
pub type Time = Duration;

/// A reading of the wall clock, in microseconds since 1970. It can be wrong, and can jump.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UnixTime(pub u64);

impl UnixTime {
    /// The last second that RFC 3339 can write.
    pub const LAST: Self = Self(253_402_300_799_000_000);

    /// The time that is `duration` later. It saturates rather than overflows.
    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}

impl fmt::Display for UnixTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = std::time::UNIX_EPOCH + Duration::from_micros(Self::LAST.0.min(self.0));
        humantime::format_rfc3339_millis(time).fmt(f)
    }
}

/// A rate limiter: it lets something happen at most once in each `gap`, for each key.
pub struct Cooldown<K> {
    gap: Duration,
    until: BTreeMap<K, Time>,
}

impl<K: Ord> Cooldown<K> {
    const MAX_KEYS: usize = 4096;

    /// A limiter that keeps events with the same key at least `gap` apart.
    pub fn new(gap: Duration) -> Self {
        Self { gap, until: BTreeMap::new() }
    }

    /// Whether the event may happen now for this key. If so, the key's next gap begins.
    pub fn allow(&mut self, now: Time, key: K) -> bool {
        if self.until.get(&key).is_some_and(|until| now < *until) {
            return false;
        }
        if self.until.len() >= Self::MAX_KEYS {
            // Forgetting lets a key through early; refusing would let one peer silence the rest.
            self.until.clear();
        }
        self.until.insert(key, now + self.gap);
        true
    }
}
