//! Remembers the results of costly functions of public values, so that a signature that is shared by
//! a batch of writes, or sent again and again, is checked once.
//!
//! It changes how long a call takes, never its result.

use std::sync::{Mutex, PoisonError};

use serde::Serialize;

use crate::Hash;

pub(crate) struct Memo<T, const SLOTS: usize>([Mutex<Option<(Hash, T)>>; SLOTS]);

impl<T: Copy, const SLOTS: usize> Memo<T, SLOTS> {
    pub const fn new() -> Self {
        Self([const { Mutex::new(None) }; SLOTS])
    }

    /// `inputs` must be all that `compute` depends on.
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
