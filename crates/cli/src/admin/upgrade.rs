//! `dbqs admin upgrade`: moves the cluster to the highest level.

use std::time::Duration;

use anyhow::{Result, ensure};
use dbqs_client::internal::Exchange;
use dbqs_config::{Level, request::Change};
use dbqs_node::{health::Survey, view};

use super::Holder;
use crate::{confirm::confirm, output, submit, survey::survey};

/// Enough for a distant server to answer.
const PATIENCE: Duration = Duration::from_secs(3);

pub const WARNING: &str = "There is no way back: servers, gateways and clients of dbqs 0.1.0 will no longer work with this cluster.";

pub async fn run(
    exchange: &mut Exchange,
    holder: &Holder,
    yes: bool,
    timeout: Duration,
) -> Result<()> {
    let Some(survey) = check_servers(exchange, Level::HIGHEST, timeout).await? else {
        return Ok(());
    };
    confirm(WARNING, yes).await?;
    let request = holder.sign(&survey.configuration, Change::Upgrade(Level::HIGHEST))?;
    submit::submit(exchange, &request, timeout).await.map(drop)
}

/// Fails, naming them, if servers that an upgrade needs cannot take part. It comes before any server
/// is asked for its support, which cannot be taken back. `None` if there is nothing to do.
pub async fn check_servers(
    exchange: &mut Exchange,
    level: Level,
    timeout: Duration,
) -> Result<Option<Survey>> {
    let survey = survey(exchange, PATIENCE, timeout).await?;
    let configuration = &survey.configuration;
    if configuration.level() >= level {
        output::line(format_args!("The cluster is at level {} already.", configuration.level()))?;
        return Ok(None);
    }
    let obstacles = survey.upgrade_obstacles(level);
    ensure!(
        obstacles.is_empty(),
        "refused: every server in use must run level {level}, but {}; upgrade or start them, or replace those that are gone. Nothing was changed",
        obstacles.join(", ")
    );
    let others = view::members_and_retiring(configuration);
    for (id, server) in others.filter(|(id, _)| survey.details(*id).highest_level < level) {
        let (name, state) = (configuration.label_of(id), server.state.as_str());
        output::warn(&format!(
            "{name}, which is {state}, will count as crashed unless it runs level {level}"
        ));
    }
    Ok(Some(survey))
}
