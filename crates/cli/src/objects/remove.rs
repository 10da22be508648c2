//! `rm` and `rm -r`.

use std::{cell::Cell, time::Duration};

use anyhow::{Context, Result};
use dbqs_client::{Bucket, Client, Condition, Error, ListOptions, ObjectInfo, Version};
use futures_util::{StreamExt, TryStreamExt};

use super::show;
use crate::{
    arguments::{ObjectPath, Prefix},
    confirm::confirm,
    exit::Exit,
    output,
};

pub const DELETES_IN_FLIGHT: usize = 256;
/// Looking for a folder only serves a hint, so it must not hold up the command for long.
const HINT_PATIENCE: Duration = Duration::from_secs(5);

/// The folder that `key` names, if it is known to have keys in it.
pub async fn folder_with_keys(bucket: &Bucket, key: &str) -> Option<String> {
    let folder = if key.ends_with('/') { key.into() } else { format!("{key}/") };
    let inside = ListOptions::default().prefix(&folder).start_after(&folder).expecting(1);
    let first = tokio::time::timeout(HINT_PATIENCE, bucket.list_with(inside).try_next()).await;
    first.ok()?.ok()?.map(|_| folder)
}

/// Deletes one key, and warns if a folder was probably meant.
pub async fn one(client: &Client, object: Prefix, if_version: Option<Version>) -> Result<()> {
    if object.folder().is_empty() {
        let cause = format!(
            "{:?} names no object: write a bucket, a slash and a key, or use `rm -r` to empty the bucket",
            object.bucket
        );
        return Err(Exit::Usage(cause).into());
    }
    let ObjectPath { bucket, key } = object.into_object()?;
    let bucket = client.bucket(&bucket)?;
    if let Some(version) = if_version {
        return Ok(bucket.delete_if(&key, Condition::Version(version)).await?);
    }
    // Beside the delete, whose first round only reads, so that it costs no time.
    let (before, deleted) = tokio::join!(bucket.head(&key), bucket.delete(&key));
    deleted?;
    if (key.ends_with('/') || matches!(before, Ok(None)))
        && let Some(folder) = folder_with_keys(&bucket, &key).await
    {
        let folder = format!("{}/{folder}", bucket.name());
        output::warn(&format!(
            "keys remain under {folder}; to delete them too: dbqs rm -r {folder}"
        ));
    }
    Ok(())
}

/// Deletes all that `get -r` would copy. If that is nothing, it deletes the key of that very name.
pub async fn all(client: &Client, prefix: Prefix, dry_run: bool, yes: bool) -> Result<()> {
    let (bucket, folder) = (client.bucket(&prefix.bucket)?, prefix.folder());
    let name = bucket.name();
    if bucket.is_read_only() {
        return Err(Error::ReadOnly.into());
    }
    let first =
        bucket.list_with(ListOptions::default().prefix(&folder).expecting(1)).try_next().await?;
    let namesake = match prefix.key.filter(|key| *key != folder) {
        Some(key) => bucket.list(&key).try_next().await?.filter(|first| first.key == key),
        None => None,
    };
    let objects = match (first, namesake) {
        (None, None) => {
            output::warn(&format!("there is no key under {name}/{folder}"));
            return Ok(());
        }
        (None, Some(object)) => futures_util::stream::iter([Ok(object)]).boxed(),
        (Some(_), namesake) => {
            if let Some(ObjectInfo { key, .. }) = namesake {
                output::warn(&format!("the key {name}/{key} is not in the folder, and stays"));
            }
            bucket.list(&folder).boxed()
        }
    };
    if dry_run {
        return show::listing(objects, false, false).await;
    }
    if folder.is_empty() {
        confirm(&format!("This deletes every key in the bucket {name}."), yes).await?;
    }
    let deleted = Cell::new(0u64);
    let delete = async |object: ObjectInfo| {
        bucket.delete(&object.key).await.map(|()| deleted.update(|count| count + 1))
    };
    let outcome = objects.try_for_each_concurrent(DELETES_IN_FLIGHT, &delete).await;
    let deleted = format!("{} {}", deleted.get(), if deleted.get() == 1 { "key" } else { "keys" });
    outcome.with_context(|| format!("stopped after deleting {deleted}"))?;
    eprintln!("Deleted {deleted}.");
    Ok(())
}
