//! Finds the profile, and opens a client for the length of one command.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use dbqs_client::Client;

use crate::{arguments::Global, signals};

const DEV_PROFILE: &str = "./dbqs-dev/client.toml";

pub fn find_profile(global: &Global) -> Result<PathBuf> {
    if let Some(profile) = &global.profile {
        return Ok(profile.clone());
    }
    let settings =
        std::env::var_os("XDG_CONFIG_HOME").filter(|it| !it.is_empty()).map(PathBuf::from);
    let settings = settings.or_else(|| Some(std::env::home_dir()?.join(".config")));
    let own = settings.map(|folder| folder.join("dbqs/client.toml"));
    [PathBuf::from(DEV_PROFILE)].into_iter().chain(own).find(|path| path.exists()).context(
        "no profile found; give --profile FILE, set DBQS_PROFILE, or start a cluster with `dbqs dev`",
    )
}

pub async fn open(global: &Global, profile: &Path) -> Result<Client> {
    let builder = Client::builder().timeout(global.timeout);
    let builder = global.seeds.iter().cloned().fold(builder, |builder, seed| builder.seed(seed));
    Ok(builder.open(profile).await?)
}

/// Runs `work` to its end or until a signal, and closes the client either way.
pub async fn using(client: Client, work: impl AsyncFnOnce(&Client) -> Result<()>) -> Result<()> {
    let stop = signals::stop_requested(false)?;
    let result = tokio::select! {
        result = work(&client) => Some(result),
        () = stop => None,
    };
    client.close().await;
    match result {
        Some(result) => result,
        None => bail!("interrupted; a change that was under way may or may not have happened"),
    }
}

pub async fn with_client(
    global: &Global,
    work: impl AsyncFnOnce(&Client) -> Result<()>,
) -> Result<()> {
    using(open(global, &find_profile(global)?).await?, work).await
}
