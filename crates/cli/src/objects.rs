//! The commands that read and write objects, all through the SDK.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use dbqs_client::{Client, Location, ObjectInfo, ReplicaState};
use serde_json::json;

use crate::{
    arguments::{BlobCommand, ObjectCommand},
    exit::Exit,
    output,
};

/// One byte over the SDK's limit is enough for it to refuse.
const MAX_INPUT_BYTES: u64 = (1 << 20) + 1;

pub async fn run(client: &Client, command: ObjectCommand) -> Result<()> {
    match command {
        ObjectCommand::Put { object, file } => {
            let bucket = client.bucket(&object.bucket)?;
            bucket.put(&object.key, read_input(file).await?).await?;
        }
        ObjectCommand::Get { object, file } => {
            let found = client.bucket(&object.bucket)?.get(&object.key).await?;
            write_output(&file, found.ok_or(Exit::NotFound(object.to_string()))?.bytes())?;
        }
        ObjectCommand::Rm { object } => client.bucket(&object.bucket)?.delete(&object.key).await?,
        ObjectCommand::Stat { object, json } => {
            let found = client.bucket(&object.bucket)?.head(&object.key).await?;
            show_info(&object.bucket, &found.ok_or(Exit::NotFound(object.to_string()))?, json)?;
        }
        ObjectCommand::Locate { object, json } => {
            show_location(&client.bucket(&object.bucket)?.locate(&object.key).await?, json)?;
        }
        ObjectCommand::Blob(BlobCommand::Put { file }) => {
            output::line(client.put_blob(read_input(file).await?).await?)?;
        }
        ObjectCommand::Blob(BlobCommand::Get { id, file }) => {
            let found = client.get_blob(&id).await?;
            write_output(&file, &found.ok_or(Exit::NotFound(format!("blob {id}")))?)?;
        }
    }
    Ok(())
}

async fn read_input(path: PathBuf) -> Result<Vec<u8>> {
    let name = path.display().to_string();
    let read = tokio::task::spawn_blocking(move || {
        let input: Box<dyn Read> = if path == Path::new("-") {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(path)?)
        };
        let mut bytes = Vec::new();
        input.take(MAX_INPUT_BYTES).read_to_end(&mut bytes).map(|_| bytes)
    });
    read.await?.with_context(|| format!("cannot read {name}"))
}

/// Leaves the whole file, or what was there before.
fn write_output(path: &Path, bytes: &[u8]) -> Result<()> {
    if path == Path::new("-") {
        return Ok(io::stdout().write_all(bytes).and_then(|()| io::stdout().flush())?);
    }
    let write = || -> io::Result<()> {
        let existing = fs::metadata(path).ok();
        if existing.as_ref().is_some_and(|it| !it.is_file()) {
            return fs::write(path, bytes);
        }
        let folder =
            path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mode = existing.map_or(fs::Permissions::from_mode(0o666), |it| it.permissions());
        let staged =
            tempfile::Builder::new().prefix(".dbqs-").permissions(mode).tempfile_in(folder);
        let mut staged = staged.map_err(|error| error.kind())?;
        staged.write_all(bytes)?;
        staged.as_file().sync_data()?;
        Ok(staged.persist(path).map(drop)?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

fn show_info(bucket: &str, info: &ObjectInfo, as_json: bool) -> io::Result<()> {
    let (version, modified) =
        (info.version.to_string(), humantime::format_rfc3339_millis(info.modified));
    if as_json {
        return output::json(&json!({
            "bucket": bucket,
            "key": info.key,
            "size": info.size,
            "version": version,
            "modified": modified.to_string(),
            "metadata": info.metadata,
        }));
    }
    let mut rows = vec![
        vec!["key".into(), format!("{bucket}/{}", info.key)],
        vec!["size".into(), info.size.to_string()],
        vec!["version".into(), version],
        vec!["modified".into(), modified.to_string()],
    ];
    rows.extend(info.metadata.iter().map(|(name, value)| vec![name.clone(), value.clone()]));
    output::table(&rows)
}

fn show_location(location: &Location, as_json: bool) -> io::Result<()> {
    let replicas = location.replicas.iter().map(|(name, state)| match state {
        ReplicaState::Holds(version) => (name, "holds", Some(version.to_string())),
        ReplicaState::Deleted(version) => (name, "deleted", Some(version.to_string())),
        ReplicaState::Unknown(reason) => (name, reason.as_str(), None),
        _ => (name, "absent", None),
    });
    if as_json {
        let group: Vec<_> = location.replicas.iter().map(|(name, _)| name).collect();
        let replicas: Vec<_> = replicas
            .map(|(name, state, version)| json!({ "name": name, "state": state, "version": version }))
            .collect();
        return output::json(
            &json!({ "epoch": location.epoch, "group": group, "replicas": replicas }),
        );
    }
    output::line(format_args!("epoch {}", location.epoch))?;
    let rows =
        replicas.map(|(name, state, it)| vec![name.clone(), state.into(), it.unwrap_or_default()]);
    output::table(&rows.collect::<Vec<_>>())
}
