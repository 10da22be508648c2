use std::{collections::BTreeMap, time::Duration};

/// Time since some fixed moment, on a clock that never jumps and that counts suspend. It means
/// nothing to another process.
pub type Time = Duration;

/// Lets something happen at most once in each gap, for each key.
pub struct Cooldown<K> {
    gap: Duration,
    until: BTreeMap<K, Time>,
}

impl<K: Ord> Cooldown<K> {
    const MAX_KEYS: usize = 4096;

    pub fn new(gap: Duration) -> Self {
        Self { gap, until: BTreeMap::new() }
    }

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
