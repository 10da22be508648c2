//! How many chunks a client has in flight: as many as its link carries in two seconds.
//!
//! Fewer would leave a long link idle. More would only wait in a queue, where they delay other
//! values, and from where all must be sent again when an epoch ends.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const FIRST_CHUNKS: usize = 8;
const LEAST_CHUNKS: usize = 4;
/// A shorter piece needs no place.
const LEAST_BYTES: usize = 64 << 10;
const SPAN: Duration = Duration::from_secs(2);

/// One chunk's place in the window, which is free again once this is dropped.
pub type Place = OwnedSemaphorePermit;

/// The places for chunks that go in one direction.
pub struct Window {
    places: Arc<Semaphore>,
    size: AtomicUsize,
    most: usize,
}

impl Window {
    /// A window that grows to at most this many chunks.
    pub fn up_to(most: usize) -> Self {
        Self { places: Arc::new(Semaphore::new(FIRST_CHUNKS)), size: FIRST_CHUNKS.into(), most }
    }

    /// Waits for a place, behind those that asked earlier, if a piece of this length needs one.
    pub async fn enter(&self, bytes: usize) -> Option<Place> {
        if bytes < LEAST_BYTES { None } else { self.places.clone().acquire_owned().await.ok() }
    }

    /// Frees the place of a chunk that `took` this long, and adds or removes one place.
    pub fn arrived(&self, took: Duration, place: Place) {
        let step = |size: usize| {
            let next = if took < SPAN { size + 1 } else { size - 1 };
            (LEAST_CHUNKS..=self.most).contains(&next).then_some(next)
        };
        match self.size.fetch_update(Relaxed, Relaxed, step) {
            Ok(_) if took < SPAN => self.places.add_permits(1),
            Ok(_) => place.forget(),
            Err(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn window_holds_what_the_link_carries_in_two_seconds_within_its_bounds() {
        let window = Window::up_to(32);
        for (ms_per_chunk, places) in [(10, 32..=32), (200, 9..=10), (4000, 4..=4)] {
            for _ in 0..100 {
                let took = ms_per_chunk * window.places.available_permits() as u64;
                window.arrived(Duration::from_millis(took), window.enter(1 << 20).await.unwrap());
            }
            assert!(places.contains(&window.places.available_permits()));
        }
    }
}
