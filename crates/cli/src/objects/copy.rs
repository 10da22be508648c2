//! `cp` and `mv`. A value is encrypted for its key, so a copy passes through this client.

use anyhow::{Context, Result, ensure};
use dbqs_client::{Client, Condition, Error};
use futures_util::TryStreamExt;

use super::Progress;
use crate::{
    arguments::{ObjectPath, Prefix},
    exit::Exit,
};

pub async fn run(client: &Client, from: ObjectPath, to: Prefix, is_move: bool) -> Result<()> {
    let key = match to.key.clone().filter(|key| !key.is_empty() && !key.ends_with('/')) {
        Some(key) => key,
        None => format!("{}{}", to.folder(), from.key.rsplit('/').next().unwrap_or_default()),
    };
    ensure!(
        (&from.bucket, &from.key) != (&to.bucket, &key),
        Exit::Usage(format!("{from} is both the source and the target"))
    );
    let (source, target) = (client.bucket(&from.bucket)?, client.bucket(&to.bucket)?);
    ensure!(!(is_move && source.is_read_only()), Error::ReadOnly);
    let download = source.open(&from.key).await?.ok_or(Exit::NotFound(from.to_string()))?;
    let (mut upload, mut pieces, progress) =
        (target.upload(&key)?, download.read(..), Progress::new());
    progress.expect(download.info().size);
    while let Some(piece) = pieces.try_next().await? {
        upload.write(&piece).await?;
        progress.advance(piece.len());
    }
    let mut metadata = download.info().metadata.clone();
    metadata.retain(|name, _| !dbqs_s3::is_protection(name));
    upload.finish(metadata).await?;
    if !is_move {
        return Ok(());
    }
    // What has been written there meanwhile was not copied, and must stay.
    let deleted =
        match source.delete_if(&from.key, Condition::Version(download.info().version)).await {
            Err(Error::NeedsUpgrade { .. }) => source.delete(&from.key).await,
            deleted => deleted,
        };
    deleted.with_context(|| format!("{from} was copied, but not deleted"))
}
