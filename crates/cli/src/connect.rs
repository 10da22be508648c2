//! Finds the profile, and opens a client for the length of one command.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use dbqs_client::{Client, ClientBuilder, Error};

use crate::{arguments::Global, exit::Exit, output, signals};

const DEV_PROFILE: &str = "./dbqs-dev/client.toml";

pub fn find_profile(global: &Global) -> Result<PathBuf> {
    if let Some(profile) = &global.profile {
        return Ok(profile.clone());
    }
    let settings =
        std::env::var_os("XDG_CONFIG_HOME").filter(|it| !it.is_empty()).map(PathBuf::from);
    let settings = settings.or_else(|| Some(std::env::home_dir()?.join(".config")));
    let own = settings.map(|folder| folder.join("dbqs/client.toml"));
    let mut found =
        [PathBuf::from(DEV_PROFILE)].into_iter().chain(own).filter(|path| path.exists());
    let profile = found.next().context(
        "no profile found; give --profile FILE, set DBQS_PROFILE, or start a cluster with `dbqs dev`",
    )?;
    if let Some(hidden) = found.next() {
        output::warn(&format!(
            "using {DEV_PROFILE}, and not {}; choose one with --profile or DBQS_PROFILE",
            hidden.display()
        ));
    }
    Ok(profile)
}

pub fn builder(global: &Global) -> ClientBuilder {
    let builder = Client::builder().timeout(global.timeout);
    global.seeds.iter().cloned().fold(builder, |builder, seed| builder.seed(seed))
}

pub async fn open(global: &Global, profile: &Path) -> Result<Client> {
    Ok(builder(global).open(profile).await?)
}

pub async fn with_profile(
    global: &Global,
    profile: &Path,
    work: impl AsyncFnOnce(&Client) -> Result<()>,
) -> Result<()> {
    with_open(global, profile, open(global, profile).await?, work).await
}

/// Runs `work` to its end or until a signal, and closes the client either way. An error that the
/// wrong profile may have caused names the profile.
pub async fn with_open(
    global: &Global,
    profile: &Path,
    client: Client,
    work: impl AsyncFnOnce(&Client) -> Result<()>,
) -> Result<()> {
    let stop = signals::stop_requested(false)?;
    let result = tokio::select! {
        result = work(&client) => result,
        () = stop => Err(anyhow!("interrupted; a change that was under way may or may not have happened")),
    };
    client.close().await;
    result.map_err(|error| {
        let was_guessed = global.profile.is_none();
        match (error.downcast_ref(), error.downcast_ref()) {
            (
                Some(
                    Error::NotFresh { .. } | Error::NoQuorum { .. } | Error::UnknownAccount { .. },
                ),
                _,
            ) => {}
            (_, Some(Exit::NotFound(_))) if was_guessed => {}
            _ => return error,
        }
        error.context(format!("with the profile {}", profile.display()))
    })
}

pub async fn with_client(
    global: &Global,
    work: impl AsyncFnOnce(&Client) -> Result<()>,
) -> Result<()> {
    with_profile(global, &find_profile(global)?, work).await
}
