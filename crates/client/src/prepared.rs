//! A write in two steps, so that a caller can check something else during the first.

use dbqs_dht::protocol::{manifest::CHUNK_BYTES, object::Name};

use crate::{Bucket, Result, Upload, Version, write::FirstRound};

/// A write that has its version, and has changed nothing yet. It takes effect at some moment after
/// it was prepared, so it must not be prepared before all of the request that it serves has arrived.
#[doc(hidden)]
pub struct PreparedWrite {
    bucket: Bucket,
    name: Name,
    first_round: FirstRound,
}

#[doc(hidden)]
impl PreparedWrite {
    /// The longest value that is sure to be stored with no further first round.
    pub const MAX_BYTES: u64 = CHUNK_BYTES as u64;

    /// Runs the first round of a write to `key`.
    pub async fn new(bucket: &Bucket, key: &str) -> Result<Self> {
        let name = bucket.name_to_write(key)?;
        let first_round = bucket.first_round(&name).await?;
        Ok(Self { bucket: bucket.clone(), name, first_round })
    }

    /// Goes on as a delete, and returns the tombstone's version if it needed one.
    pub async fn delete(self) -> Result<Option<Version>> {
        self.bucket.delete_after(&self.name, Some(self.first_round)).await
    }

    /// Goes on as the end of `upload`, which must be of the same key. One of several chunks picks a version anew.
    pub fn end_of(self, mut upload: Upload) -> Upload {
        upload.first_round = Some(self.first_round);
        upload
    }
}
