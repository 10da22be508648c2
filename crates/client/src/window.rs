//! How many chunks a client has in flight: as many as its link carries in a few round trips, and
//! at most in two seconds.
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
/// The window grows while a chunk takes less than this many round trips, and shrinks while it takes
/// longer than `SPAN`.
const ROUND_TRIPS: u32 = 6;
const SPAN: Duration = Duration::from_secs(2);
/// On a shorter link, the window grows only back to its first size, which carries 1 GB/s there. More
/// chunks would only push each other out of the processor's cache.
const SHORT_LINK: Duration = Duration::from_millis(8);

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

    /// How many more places it has than at first, which says how long the link has turned out to be.
    pub fn growth(&self) -> usize {
        self.size.load(Relaxed).saturating_sub(FIRST_CHUNKS)
    }

    /// Waits for a place, behind those that asked earlier, if a piece of this length needs one.
    pub async fn enter(&self, bytes: usize) -> Option<Place> {
        if bytes < LEAST_BYTES { None } else { self.places.clone().acquire_owned().await.ok() }
    }

    /// Frees the place of a chunk that `took` this long, and may add or remove one place.
    pub fn arrived(&self, took: Duration, round_trip: Duration, place: Place) {
        let (quick, most) = match round_trip < SHORT_LINK {
            true => (SPAN / 4, FIRST_CHUNKS),
            false => (round_trip * ROUND_TRIPS, self.most),
        };
        if (quick..SPAN).contains(&took) {
            return;
        }
        let step = |size: usize| {
            let next = if took < SPAN { size + 1 } else { size - 1 };
            (next >= LEAST_CHUNKS && (next < size || next <= most)).then_some(next)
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
    async fn window_follows_the_rate_and_the_length_of_the_link_within_its_bounds() {
        for (round_trip, ms_per_chunk, places) in [
            (0, 2, 8..=8),
            (5, 1, 8..=8),
            (100, 10, 32..=32),
            (80, 40, 12..=12),
            (700, 200, 9..=10),
            (40, 4000, 4..=4),
        ] {
            let window = Window::up_to(32);
            for _ in 0..100 {
                let took = ms_per_chunk * window.places.available_permits() as u64;
                let [took, round_trip] = [took, round_trip].map(Duration::from_millis);
                window.arrived(took, round_trip, window.enter(1 << 20).await.unwrap());
            }
            assert!(places.contains(&window.places.available_permits()));
        }
    }

    #[tokio::test]
    async fn window_of_a_short_link_recovers_from_a_stall() {
        let window = Window::up_to(32);
        for (took, places) in [(SPAN, LEAST_CHUNKS), (SPAN / 100, FIRST_CHUNKS)] {
            for _ in 0..10 {
                window.arrived(took, Duration::ZERO, window.enter(1 << 20).await.unwrap());
            }
            assert_eq!((window.places.available_permits(), window.growth()), (places, 0));
        }
    }
}
