use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
};

use dbqs_dht::protocol::object::Version;
use tokio::sync::OwnedMutexGuard;

const MAX_KEYS: usize = 65_536;

type Slot = Arc<tokio::sync::Mutex<Option<Version>>>;

/// The version of the last write that succeeded, for each key of a handle.
#[derive(Default)]
pub struct LastVersions(Mutex<HashMap<String, Slot>>);

impl LastVersions {
    /// Writes of one key take turns: each needs the version of the one before.
    pub async fn lock(&self, key: &str) -> OwnedMutexGuard<Option<Version>> {
        let slot = {
            let mut slots = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            if slots.len() >= MAX_KEYS {
                // A key that is forgotten takes two rounds again, no more.
                slots.retain(|_, slot| Arc::strong_count(slot) > 1);
            }
            slots.entry(key.into()).or_default().clone()
        };
        slot.lock_owned().await
    }
}
