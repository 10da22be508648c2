//! Remembers the results of costly functions of public values, so that a signature that covers a
//! batch of writes, or is sent again and again, is checked once.
//!
//! It changes how long a call takes, never its result.

use std::sync::{Mutex, PoisonError};

use serde::Serialize;

use crate::Hash;

/// A cache of fixed size. Each input has one slot, and displaces whatever was there.
pub(crate) struct Memo<T, const SLOTS: usize>([Mutex<Option<(Hash, T)>>; SLOTS]);

impl<T: Copy, const SLOTS: usize> Memo<T, SLOTS> {
    /// An empty cache, fit for a `static`.
    pub const fn new() -> Self {
        Self([const { Mutex::new(None) }; SLOTS])
    }

    /// Returns the cached result for `inputs`, or computes it. `inputs` must be all that `compute`
    /// depends on.
    pub fn get(&self, inputs: &impl Serialize, compute: impl FnOnce() -> T) -> T {
        let key = Hash::of("dbqs memo", inputs);
        let Some(slot) = self.0.get(key.prefix() as usize % SLOTS) else { return compute() };
        let lock = || slot.lock().unwrap_or_else(PoisonError::into_inner);
        let known = *lock();
        if let Some((_, result)) = known.filter(|(other, _)| *other == key) {
            return result;
        }
        let result = compute();
        *lock() = Some((key, result));
        result
    }
}
