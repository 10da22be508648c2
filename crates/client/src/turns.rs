//! Lets the writes of one key take turns.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
};

use tokio::sync::OwnedMutexGuard;

const MAX_KEYS: usize = 65_536;

/// A queue for each key, with what one write leaves for the next. That may be forgotten while nobody waits.
#[derive(Default)]
pub struct Turns<T>(Mutex<HashMap<String, Arc<tokio::sync::Mutex<T>>>>);

impl<T: Default> Turns<T> {
    /// Waits behind those that asked earlier for this key.
    pub async fn lock(&self, key: &str) -> OwnedMutexGuard<T> {
        let slot = {
            let mut slots = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            if slots.len() >= MAX_KEYS {
                slots.retain(|_, slot| Arc::strong_count(slot) > 1);
            }
            slots.entry(key.into()).or_default().clone()
        };
        slot.lock_owned().await
    }
}
