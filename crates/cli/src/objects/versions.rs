//! `bucket`, `lock`, `restore`, `lifecycle` and `ls --versions`.

use std::{
    io::{self, Write},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, ensure};
use dbqs_client::{
    BucketSettings, Client, Error, ObjectInfo, RestoreOptions, Restored, Version, VersionInfo,
    Versioning,
};
use futures_util::{Stream, TryStreamExt};
use serde_json::json;

use crate::{
    arguments::{BucketCommand, ObjectPath, Prefix, Setting, VersionCommand},
    exit::Exit,
    output,
};

const LOCKS_AT_ONCE: usize = 32;

pub fn not_found(object: &ObjectPath, version: Version) -> Exit {
    Exit::NotFound(format!("version {version} of {object}"))
}

fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string()
}

/// In the largest unit that it is a whole number of. Months and years have no one length.
fn period(period: Duration) -> String {
    let units = [(86_400, "d"), (3600, "h"), (60, "m")];
    let (size, unit) =
        units.into_iter().find(|it| period.as_secs().is_multiple_of(it.0)).unwrap_or((1, "s"));
    format!("{}{unit}", period.as_secs() / size)
}

pub async fn run(client: &Client, command: VersionCommand) -> Result<()> {
    match command {
        VersionCommand::Bucket(BucketCommand::Show { bucket, json }) => {
            Ok(show(&bucket, &client.bucket(&bucket)?.settings().await?, json)?)
        }
        VersionCommand::Bucket(BucketCommand::Set { bucket, settings }) => {
            let changed =
                client.bucket(&bucket)?.change_settings(|it| apply(&settings, it)).await?;
            Ok(show(&bucket, &changed, false)?)
        }
        VersionCommand::Lock { object, period, recursive: true, .. } => {
            lock_all(client, object, period).await
        }
        VersionCommand::Lock { object, period, version, .. } => {
            let object = object.into_object()?;
            let (bucket, until) = (client.bucket(&object.bucket)?, SystemTime::now() + period);
            let version = match version {
                Some(version) => version,
                None => {
                    bucket
                        .head(&object.key)
                        .await?
                        .ok_or(Exit::NotFound(object.to_string()))?
                        .version
                }
            };
            let locked = bucket.lock_version(&object.key, version, until).await?;
            let locked = locked.ok_or_else(|| not_found(&object, version))?;
            Ok(output::line(format!("Version {locked} is locked until {}.", time(until)))?)
        }
        VersionCommand::Lifecycle { bucket, dry_run, at } => {
            let report = |action, key: &str| {
                output::line(format!(
                    "{:<6} {}",
                    format!("{action:?}").to_lowercase(),
                    output::printable(key)
                ))
                .ok();
            };
            // So that a failure which the rules would meet too gets its own exit code.
            client.bucket(&bucket)?.settings().await?;
            let ran = dbqs_s3::lifecycle::run(
                client,
                &bucket,
                dry_run.then(|| at.unwrap_or_else(SystemTime::now)),
                report,
            )
            .await;
            if ran.map_err(|error| anyhow::anyhow!("{}", error.message().unwrap_or_default()))? == 0
            {
                output::warn(&format!("the bucket {bucket} has no lifecycle rule that is enabled"));
            }
            Ok(())
        }
        VersionCommand::Restore { prefix, at, except_key, dry_run } => {
            let options =
                except_key.iter().fold(RestoreOptions::at(at), RestoreOptions::except_key);
            restore(client, prefix, options.dry_run(dry_run), (at, dry_run)).await
        }
    }
}

async fn lock_all(client: &Client, prefix: Prefix, period: Duration) -> Result<()> {
    let (bucket, until) = (client.bucket(&prefix.bucket)?, SystemTime::now() + period);
    let lock = async |object: ObjectInfo| match bucket
        .lock_version(&object.key, object.version, until)
        .await
    {
        // It is locked for longer.
        Err(Error::Locked { .. }) => Ok(1),
        locked => locked.map(|it| u64::from(it.is_some())),
    };
    let locked = bucket.list(&prefix.folder()).map_ok(&lock).try_buffer_unordered(LOCKS_AT_ONCE);
    let count = locked.try_fold(0, async |sum, one| Ok(sum + one)).await?;
    ensure!(count > 0, Exit::NotFound(format!("{}/{}", prefix.bucket, prefix.folder())));
    Ok(output::line(format!("{count} locked until at least {}.", time(until)))?)
}

fn apply(changes: &[Setting], settings: &mut BucketSettings) {
    // Said outright, versioning overrides what a lock implies, and is then refused.
    if changes.iter().any(|it| matches!(it, Setting::Lock(Some(_)))) {
        settings.versioning = Versioning::On;
    }
    for change in changes {
        match *change {
            Setting::Versioning(versioning) => settings.versioning = versioning,
            Setting::Lock(lock) => settings.lock = lock,
        }
    }
}

fn show(bucket: &str, settings: &BucketSettings, as_json: bool) -> io::Result<()> {
    let (versioning, lock) = (settings.versioning.name(), settings.lock.map(period));
    if as_json {
        let seconds = settings.lock.map(|lock| lock.as_secs());
        return output::json(
            &json!({ "bucket": bucket, "versioning": versioning, "lock": lock, "lock_seconds": seconds }),
        );
    }
    output::table(&[
        vec!["versioning".into(), versioning.into()],
        vec!["lock".into(), lock.unwrap_or("none".into())],
    ])
}

async fn restore(
    client: &Client,
    prefix: Prefix,
    options: RestoreOptions,
    (at, dry_run): (SystemTime, bool),
) -> Result<()> {
    let mut changes =
        client.bucket(&prefix.bucket)?.restore(options.prefix(prefix.key.unwrap_or_default()));
    let (mut restored, mut deleted) = (0u64, 0u64);
    loop {
        let change = match changes.try_next().await {
            stopped if restored + deleted > 0 && !dry_run => {
                stopped.context("stopped part of the way; run it again")?
            }
            change => change?,
        };
        let Some(Restored { key, from, .. }) = change else { break };
        let (count, verb) =
            if from.is_some() { (&mut restored, "restore") } else { (&mut deleted, "delete ") };
        *count += 1;
        output::line(format!("{verb} {}", output::printable(&key)))?;
    }
    let (at, verbs) =
        (time(at), if dry_run { ["to restore", "to delete"] } else { ["restored", "deleted"] });
    eprintln!("As of {at}: {restored} {}, {deleted} {}.", verbs[0], verbs[1]);
    Ok(())
}

/// Prints as it goes, so that a listing of any length takes little memory.
pub async fn list(
    mut versions: impl Stream<Item = dbqs_client::Result<VersionInfo>> + Unpin,
    as_json: bool,
) -> Result<()> {
    let (mut out, mut array) = (io::BufWriter::new(io::stdout()), output::JsonArray::default());
    while let Some(VersionInfo {
        object, deleted, keep_until, written, signer, is_current, ..
    }) = versions.try_next().await?
    {
        let (version, written, keep_until) =
            (object.version.to_string(), time(written), keep_until.map(time));
        if as_json {
            let element = json!({
                "key": object.key,
                "version": version,
                "size": object.size,
                "deleted": deleted,
                "keep_until": keep_until,
                "written": written,
                "signer": signer,
                "current": is_current,
            });
            array.push(&mut out, &element)?;
            continue;
        }
        let size = if deleted { "deleted".into() } else { object.size.to_string() };
        let lock = keep_until.map_or_else(String::new, |until| format!("  locked until {until}"));
        writeln!(
            out,
            "{}  {version}  {written}  {size}  by {signer}{lock}",
            output::printable(&object.key)
        )?;
    }
    if as_json {
        array.end(&mut out)?;
    }
    Ok(out.flush()?)
}
