//! What the commands on objects print.

use std::io::{self, IsTerminal, Write};

use dbqs_client::{Location, ObjectInfo, ReplicaState};
use dbqs_node::view;
use futures_util::{Stream, TryStreamExt};
use serde_json::json;

use crate::output;

pub fn buckets(names: &[String], as_json: bool) -> io::Result<()> {
    match as_json {
        true => output::json(&names.iter().map(|name| json!({ "bucket": name })).collect()),
        false => names.iter().try_for_each(output::line),
    }
}

/// Prints as it goes, so that a listing of any length takes little memory.
pub async fn listing(
    mut objects: impl Stream<Item = dbqs_client::Result<ObjectInfo>> + Unpin,
    is_long: bool,
    as_json: bool,
) -> anyhow::Result<()> {
    let (on_terminal, mut out) = (io::stdout().is_terminal(), io::BufWriter::new(io::stdout()));
    let mut array = output::JsonArray::default();
    while let Some(ObjectInfo { key, size, unreadable, modified, version, .. }) =
        objects.try_next().await?
    {
        let modified = humantime::format_rfc3339_seconds(modified);
        if is_long && !as_json {
            write!(out, "{size:>12}  {modified}  ")?;
        }
        if as_json {
            let mark = if unreadable { json!({ "unreadable": true }) } else { json!({}) };
            let more = if is_long {
                json!({ "modified": modified.to_string(), "version": version.to_string() })
            } else {
                json!({})
            };
            array.push(
                &mut out,
                &view::merged(view::merged(json!({ "key": key, "size": size }), more), mark),
            )?;
        } else if on_terminal {
            let mark = if unreadable { "  (cannot be decrypted)" } else { "" };
            writeln!(out, "{}{mark}", output::printable(&key))?;
        } else {
            // A program gets each key byte for byte, so the mark goes elsewhere.
            unreadable.then(|| output::warn(&format!("{key} cannot be decrypted")));
            writeln!(out, "{key}")?;
        }
    }
    if as_json {
        array.end(&mut out)?;
    }
    Ok(out.flush()?)
}

pub fn info(bucket: &str, info: &ObjectInfo, as_json: bool) -> io::Result<()> {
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

pub fn location(location: &Location, as_json: bool) -> io::Result<()> {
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

pub fn shares(shares: &[dbqs_client::ShareInfo], as_json: bool) -> std::io::Result<()> {
    if as_json {
        let shares = shares
            .iter()
            .map(|it| json!({ "bucket": it.bucket, "with": it.reader, "key": it.key }));
        return output::json(&shares.collect());
    }
    let rows = shares.iter().map(|it| [&*it.bucket, &it.reader, &it.key]);
    let rows = [["BUCKET", "WITH", "BY THE KEY"]].into_iter().chain(rows);
    output::table(&Vec::from_iter(rows.map(|row| row.map(String::from).to_vec())))
}
