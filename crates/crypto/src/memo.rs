//! Remembers signatures that verified, so that one shared by a batch of writes is checked once.
//!
//! It changes how long a check takes, never its result.

use std::sync::{Mutex, PoisonError};

use crate::{Hash, Hasher, Invalid};

const SLOTS: usize = 8192;

static VERIFIED: [Mutex<Option<Hash>>; SLOTS] = [const { Mutex::new(None) }; SLOTS];

/// `inputs` must be all that `verify` depends on, each of a length that `scheme` fixes.
pub(crate) fn check(
    scheme: &str,
    inputs: &[&[u8]],
    verify: impl FnOnce() -> bool,
) -> Result<(), Invalid> {
    let mut hasher = Hasher::new(scheme);
    for input in inputs {
        hasher.update(input);
    }
    let key = hasher.finish();
    let slot = VERIFIED.get(key.prefix() as usize % SLOTS).ok_or(Invalid)?;
    let lock = || slot.lock().unwrap_or_else(PoisonError::into_inner);
    if *lock() == Some(key) {
        return Ok(());
    }
    if !verify() {
        return Err(Invalid);
    }
    *lock() = Some(key);
    Ok(())
}
