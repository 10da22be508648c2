//! The commands that read and write objects, all through the SDK.

mod attributes;
mod copy;
mod folders;
mod progress;
mod remove;
mod show;
mod streams;
mod sync;
mod tree;
mod usage;
mod versions;

use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use dbqs_client::{Bucket, Client, Condition, Metadata};

use self::progress::Progress;
use self::streams::Input;
use crate::arguments::{BlobCommand, ObjectCommand};
use crate::exit::Exit;
use crate::output;

/// The bucket, for writes that are locked for `lock` from now if that is given.
fn locking(client: &Client, name: &str, lock: Option<Duration>) -> Result<Bucket> {
    let bucket = client.bucket(name)?;
    Ok(lock.map_or(bucket.clone(), |period| bucket.locked_until(SystemTime::now() + period)))
}

pub async fn run(client: &Client, command: ObjectCommand) -> Result<()> {
    match command {
        ObjectCommand::Put { object, file, recursive: true, lock, follow_links, .. } => {
            folders::put(
                &locking(client, &object.bucket, lock)?,
                &object.folder(),
                &file,
                follow_links,
            )
            .await?;
        }
        ObjectCommand::Put { object, file, if_absent, if_version, lock, .. } => {
            let (object, progress) = (object.into_object()?, Progress::new());
            let bucket = locking(client, &object.bucket, lock)?;
            let input = Input::open(&file, &progress).await?;
            match if_version.map(Condition::Version).or(if_absent.then_some(Condition::Absent)) {
                Some(condition) => {
                    bucket.put_stream_if(&object.key, input, Metadata::new(), condition).await?
                }
                None => bucket.put_stream(&object.key, input, Metadata::new()).await?,
            };
            if object.key.ends_with('/') && file.metadata().is_ok_and(|it| it.len() > 0) {
                output::warn(&format!(
                    "the file is now the key {object} itself, and not in that folder"
                ));
            }
        }
        ObjectCommand::Get { object, file, recursive: true, .. } => {
            folders::get(&client.bucket(&object.bucket)?, &object.folder(), &file).await?;
        }
        ObjectCommand::Get { object, file, range, version, .. } => {
            let (object, progress) = (object.into_object()?, Progress::new());
            let bucket = client.bucket(&object.bucket)?;
            let download = match version {
                Some(version) => {
                    let found = bucket.open_version(&object.key, version).await?;
                    Some(found.ok_or_else(|| versions::not_found(&object, version))?)
                }
                None => bucket.open(&object.key).await?,
            };
            let Some(download) = download else {
                // Scripts ask for keys that may be absent, and should not wait for a hint.
                let is_folder = object.key.ends_with('/')
                    && remove::folder_with_keys(&bucket, &object.key).await.is_some();
                let hint = if is_folder { ", which is a folder that `get -r` copies," } else { "" };
                return Err(Exit::NotFound(format!("{object}{hint}")).into());
            };
            let size = download.info().size;
            ensure!(
                range.as_ref().is_none_or(|range| *range.start() < size),
                "the range begins past the end of {object}, which has {size} bytes"
            );
            let range =
                range.map_or(0..size, |it| *it.start()..size.min(it.end().saturating_add(1)));
            progress.expect(range.end - range.start);
            streams::write(&file, download.read(range), &progress).await?;
        }
        ObjectCommand::Rm { object, recursive: true, dry_run, yes, .. } => {
            remove::all(client, object, dry_run, yes).await?;
        }
        ObjectCommand::Rm { object, version: Some(version), .. } => {
            let object = object.into_object()?;
            let was_there =
                client.bucket(&object.bucket)?.remove_version(&object.key, version).await?;
            ensure!(was_there, versions::not_found(&object, version));
        }
        ObjectCommand::Sync(options) => sync::run(client, options).await?,
        ObjectCommand::Cp { from, to } => copy::run(client, from, to, false).await?,
        ObjectCommand::Mv { from, to } => copy::run(client, from, to, true).await?,
        ObjectCommand::Du { prefix, json } => usage::show(client, prefix, json).await?,
        ObjectCommand::Versions(command) => versions::run(client, command).await?,
        ObjectCommand::Rm { object, if_version, .. } => {
            remove::one(client, object, if_version).await?
        }
        ObjectCommand::Stat { object, json } => {
            let found = client.bucket(&object.bucket)?.head(&object.key).await?;
            show::info(&object.bucket, &found.ok_or(Exit::NotFound(object.to_string()))?, json)?;
        }
        ObjectCommand::Ls { prefix: None, json, .. } => {
            show::buckets(&client.buckets().await?, json)?
        }
        ObjectCommand::Ls { prefix: Some(prefix), versions: true, json, .. } => {
            let versions =
                client.bucket(&prefix.bucket)?.list_versions(&prefix.key.unwrap_or_default());
            versions::list(versions, json).await?;
        }
        ObjectCommand::Ls { prefix: Some(prefix), long, json, .. } => {
            let objects = client.bucket(&prefix.bucket)?.list(&prefix.key.unwrap_or_default());
            show::listing(objects, long, json).await?;
        }
        ObjectCommand::Share { list: true, json, .. } => {
            show::shares(&client.shares().await?, json)?
        }
        ObjectCommand::Share { bucket, with, revoke, import, name, .. } => {
            match bucket.zip(with) {
                Some((bucket, account)) if revoke => {
                    client.bucket(&bucket)?.unshare(&account).await?
                }
                Some((bucket, account)) => {
                    let bucket = client.bucket(&bucket)?;
                    output::line(match dbqs_client::internal::has_level_2(client).await? {
                        true => bucket.share_listed(&account).await?,
                        false => bucket.share(&account).await?,
                    })?
                }
                None => {}
            }
            if let Some((token, name)) = import.zip(name) {
                client.import_share(&token.concat(), &name).await?;
            }
        }
        ObjectCommand::Locate { object, json } => {
            show::location(&client.bucket(&object.bucket)?.locate(&object.key).await?, json)?;
        }
        ObjectCommand::Blob(BlobCommand::Put { file }) => {
            let id = client.put_blob_stream(Input::open(&file, &Progress::new()).await?).await?;
            output::line(id)?;
        }
        ObjectCommand::Blob(BlobCommand::Get { id, file }) => {
            let blob = client.open_blob(&id).await?.ok_or(Exit::NotFound(format!("blob {id}")))?;
            let progress = Progress::new();
            progress.expect(blob.size());
            streams::write(&file, blob.read(..), &progress).await?;
        }
    }
    Ok(())
}
