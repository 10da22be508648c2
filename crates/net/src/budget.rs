//! Keeps count of what peers make us hold.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::limits::Bounds;

/// Draws on its own limit, and on a wider one that it shares with others.
#[derive(Clone)]
pub struct Budget {
    own: Arc<Semaphore>,
    shared: Option<Arc<Semaphore>>,
}

/// Goes back to its budget when dropped.
pub struct Room {
    _own: OwnedSemaphorePermit,
    _shared: Option<OwnedSemaphorePermit>,
}

impl Budget {
    pub fn try_take(&self, amount: usize) -> Option<Room> {
        let take = |from: &Arc<Semaphore>| from.clone().try_acquire_many_owned(amount as u32);
        Some(Room {
            _own: take(&self.own).ok()?,
            _shared: self.shared.as_ref().map(take).transpose().ok()?,
        })
    }

    pub async fn take(&self, amount: usize) -> std::io::Result<Room> {
        let take = async |from: &Arc<Semaphore>| {
            from.clone().acquire_many_owned(amount as u32).await.map_err(std::io::Error::other)
        };
        let mut room = Room { _own: take(&self.own).await?, _shared: None };
        if let Some(shared) = &self.shared {
            room._shared = Some(take(shared).await?);
        }
        Ok(room)
    }
}

/// A budget for each of the [`Bounds`].
pub struct Allowance {
    pub short_unhandled: Budget,
    pub long_unhandled: Budget,
    pub short_unsent: Budget,
    pub long_unsent: Budget,
    pub connections: Budget,
    pub wide_connections: Budget,
}

impl Allowance {
    pub fn new(bounds: &Bounds, within: Option<&Self>) -> Arc<Self> {
        let budget = |limit, wider: fn(&Self) -> &Budget| Budget {
            own: Arc::new(Semaphore::new(limit)),
            shared: within.map(|it| wider(it).own.clone()),
        };
        Arc::new(Self {
            short_unhandled: budget(bounds.short_unhandled_bytes, |it| &it.short_unhandled),
            long_unhandled: budget(bounds.long_unhandled_bytes, |it| &it.long_unhandled),
            short_unsent: budget(bounds.short_unsent_bytes, |it| &it.short_unsent),
            long_unsent: budget(bounds.long_unsent_bytes, |it| &it.long_unsent),
            connections: budget(bounds.connections, |it| &it.connections),
            wide_connections: budget(bounds.wide_connections, |it| &it.wide_connections),
        })
    }
}
