//! Bounds the memory for requests' contents: only so many may be long at once, and the others wait unread.

use tokio::sync::{Semaphore, SemaphorePermit};

/// A content up to this long never waits, so long ones cannot hold up short ones.
const SHORT_BYTES: usize = 256 << 10;

static UPLOADS: Semaphore = Semaphore::const_new(96);
static DOCUMENTS: Semaphore = Semaphore::const_new(8);

/// One content's claim on memory.
pub struct Room {
    places: &'static Semaphore,
    place: Option<SemaphorePermit<'static>>,
    bytes: usize,
}

impl Room {
    pub fn for_upload() -> Self {
        Self { places: &UPLOADS, place: None, bytes: 0 }
    }

    /// A document is held whole, so fewer of those may be long.
    pub fn for_document() -> Self {
        Self { places: &DOCUMENTS, ..Self::for_upload() }
    }

    /// Waits until the content may grow by so many bytes.
    pub async fn grow(&mut self, bytes: usize) {
        self.bytes = self.bytes.saturating_add(bytes);
        if self.bytes > SHORT_BYTES && self.place.is_none() {
            self.place = self.places.acquire().await.ok();
        }
    }
}
