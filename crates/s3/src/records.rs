//! Where a gateway keeps what S3 needs beyond objects: markers of buckets, uploads in parts, and later tags.
//!
//! From level 2 each bucket has these *records* in its annex, so a key for some buckets can neither read nor
//! change those of others. At level 1 all are in one reserved bucket, under the same keys. A key for all buckets
//! moves them after the upgrade.

use std::{sync::Arc, time::Duration};

use dbqs_client::{Bucket, Client, ObjectInfo, Result, Rights, internal};
use futures_util::TryStreamExt;
use tokio::{sync::Mutex, time::Instant};

use crate::{delete::DELETES_IN_FLIGHT, multipart};

/// How soon a move that has failed is tried again. Requests go on meanwhile.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// The place of the records, for one request.
#[derive(Clone)]
pub enum Records {
    Reserved(Bucket),
    Annexes,
}

/// Finds that place for one client.
#[derive(Clone)]
pub struct Mover {
    pub client: Client,
    /// When the records of level 1 are next to be looked for. `None` once they are all gone.
    due: Arc<Mutex<Option<Instant>>>,
}

async fn move_record(from: &Bucket, key: &str, to: &Bucket) -> Result<()> {
    let Some(record) = from.get(key).await? else { return Ok(()) };
    internal::copy_if_absent(&record, to).await?;
    from.delete(key).await
}

/// Moves the records of level 1 to their annexes, if this client's key may. It can be cut short and run again.
pub async fn move_to_annexes(client: &Client) -> Result<()> {
    let is_allowed =
        internal::may(client, Rights::READ | Rights::WRITE | Rights::DELETE, None).await?;
    let Some(reserved) = &internal::reserved_bucket(client, "s3").filter(|_| is_allowed) else {
        return Ok(());
    };
    let move_one = async |record: ObjectInfo| {
        let mut segments = record.key.split('/');
        // A part's key names no bucket, so it goes ahead of its upload.
        let (Some(kind @ ("bucket" | "upload" | "tags")), Some(bucket)) =
            (segments.next(), segments.next())
        else {
            return Ok(());
        };
        let annex = internal::annex(client, bucket)?;
        if let Some(id) = segments.next().filter(|_| kind == "upload") {
            let mut parts = reserved.list(&multipart::parts_of(id));
            while let Some(part) = parts.try_next().await? {
                move_record(reserved, &part.key, &annex).await?;
            }
        }
        move_record(reserved, &record.key, &annex).await
    };
    let readable = reserved.list("").try_filter(|it| std::future::ready(!it.unreadable));
    readable.try_for_each_concurrent(DELETES_IN_FLIGHT, move_one).await
}

impl Mover {
    pub fn new(client: Client) -> Self {
        Self { client, due: Arc::new(Mutex::new(Some(Instant::now()))) }
    }

    /// From level 2, the first requests wait here for the move.
    pub async fn records(&self) -> Result<Records> {
        let reserved = match internal::has_level_2(&self.client).await? {
            true => None,
            false => internal::reserved_bucket(&self.client, "s3"),
        };
        if let Some(reserved) = reserved {
            return Ok(Records::Reserved(reserved));
        }
        let mut due = self.due.lock().await;
        if due.is_some_and(|due| due <= Instant::now()) {
            *due = Box::pin(move_to_annexes(&self.client)).await.err().map(|error| {
                tracing::warn!(%error, "cannot move the records of level 1 yet, so empty buckets, uploads in parts and tags may be missing");
                Instant::now() + RETRY_AFTER
            });
        }
        Ok(Records::Annexes)
    }

    /// Notes that a request of level 1 has ended. It may have written after the move.
    pub async fn handle_late_request(&self) {
        *self.due.lock().await = Some(Instant::now());
    }
}
