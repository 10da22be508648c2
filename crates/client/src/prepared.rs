//! A write in two steps, so that a caller can check something else during the first.

use dbqs_dht::{
    client::{Done, Task},
    protocol::object::{Draft, Name, Version},
};

use crate::{Bucket, Error, Result, Upload};

/// A write that has its version, and has changed nothing yet. It takes effect at some moment after
/// it was prepared, so it must not be prepared before the request that it serves has arrived.
#[doc(hidden)]
pub struct PreparedWrite {
    bucket: Bucket,
    name: Name,
    version: Version,
}

#[doc(hidden)]
impl PreparedWrite {
    /// Runs the first round of a write to `key`.
    pub async fn new(bucket: &Bucket, key: &str) -> Result<Self> {
        let name = bucket.name_to_write(key)?;
        match bucket.client.run(Task::NextVersion(name.clone())).await? {
            Done::NextVersion(version) => Ok(Self { bucket: bucket.clone(), name, version }),
            _ => Err(Error::Closed),
        }
    }

    /// Goes on as a delete.
    pub async fn delete(self) -> Result<()> {
        let written = self.bucket.write_at(self.version, Draft::tombstone(self.name.clone())).await;
        self.bucket.ended_delete(&self.name.key, written).await
    }

    /// Goes on as an upload. One of several chunks picks a version anew at its end.
    pub fn upload(self) -> Upload {
        let mut upload = Upload::new(self.bucket, self.name);
        upload.version = Some(self.version);
        upload
    }
}
