//! `dbqs key` and `dbqs whoami`.

use std::io;

use anyhow::{Context, Result};
use dbqs_client::{
    Client, KeyInfo, KeyOptions, Rights,
    internal::{self, Profile},
};
use serde_json::{Value, json};

use crate::{
    arguments::{Global, KeyCommand},
    confirm::confirm,
    connect, output,
};

pub async fn run(command: KeyCommand, global: &Global) -> Result<()> {
    match command {
        KeyCommand::Create { name, out, scope, offline: true } => {
            let grant = internal::grant(&name, scope.applied_to(KeyOptions::default()))?;
            let new = successor(&connect::find_profile(global)?, &grant)?;
            new.create(&out, &name)?;
            eprintln!(
                "The profile is {}. It works once the authority has added this key, for the same buckets, with `dbqs admin key add`:",
                out.display()
            );
            Ok(output::line(new.key.public())?)
        }
        KeyCommand::Create { name, out, scope, .. } => {
            connect::with_client(global, async |client| {
                client.create_key(&name, scope.applied_to(KeyOptions::default()), &out).await?;
                // The new key may be unable to read what gateways have noted at level 1.
                if let Err(error) = dbqs_s3::move_to_annexes(client).await {
                    output::warn(&format!("S3's tags and empty buckets from level 1 may not show to the new key yet: {error}"));
                }
                eprintln!("The profile is {}", out.display());
                Ok(())
            })
            .await
        }
        KeyCommand::List { json } => {
            connect::with_client(global, async |client| Ok(list(&client.keys().await?, json)?))
                .await
        }
        KeyCommand::Retire { name, yes } => {
            connect::with_client(global, async |client| retire(client, &name, yes).await).await
        }
    }
}

/// The profile of a new key, with its encryption keys from the profile at `path`.
pub fn successor(path: &std::path::Path, grant: &dbqs_config::account::Grant) -> Result<Profile> {
    let new = Profile::read(path)?.for_new_key(grant);
    new.with_context(|| {
        format!("{} lacks the encryption keys of some of these buckets", path.display())
    })
}

async fn retire(client: &Client, name: &str, yes: bool) -> Result<()> {
    let keys = client.keys().await?;
    let can_manage = |it: &&KeyInfo| it.retired_in.is_none() && it.rights.has_all(Rights::MANAGE);
    if keys.iter().filter(can_manage).all(|it| it.name == name) {
        let warning = "No other key can manage the account, so only the authority could add one. Keep this profile: a new key gets its encryption keys from it.";
        confirm(warning, yes).await?;
    }
    Ok(client.retire_key(name).await?)
}

fn to_json(key: &KeyInfo) -> Value {
    json!({
        "account": key.account,
        "name": key.name,
        "public_key": key.public_key,
        "buckets": key.buckets,
        "rights": Vec::from_iter(key.rights.names()),
        "retired": key.retired_in.is_some(),
        "retired_in": key.retired_in,
    })
}

fn buckets(key: &KeyInfo) -> String {
    key.buckets.as_ref().map_or("all".into(), |buckets| buckets.join(","))
}

fn list(keys: &[KeyInfo], as_json: bool) -> io::Result<()> {
    if as_json {
        return output::json(&keys.iter().map(to_json).collect());
    }
    let row = |key: &KeyInfo| {
        let state = key.retired_in.map_or("active".into(), |it| format!("retired in epoch {it}"));
        vec![key.name.clone(), buckets(key), key.rights.to_string(), state]
    };
    let titles = ["NAME", "BUCKETS", "RIGHTS", "STATE"].map(String::from).to_vec();
    output::table(&Vec::from_iter([titles].into_iter().chain(keys.iter().map(row))))
}

pub async fn whoami(client: &Client, as_json: bool) -> Result<()> {
    let key = client.whoami().await?;
    if as_json {
        return Ok(output::json(&dbqs_node::view::merged(
            to_json(&key),
            json!({ "key": key.name }),
        ))?);
    }
    let rows = [
        ("account", key.account.clone()),
        ("key", key.name.clone()),
        ("buckets", buckets(&key)),
        ("rights", key.rights.to_string()),
    ];
    Ok(output::table(&rows.map(|(title, value)| vec![title.into(), value]))?)
}
