//! Refuses a policy under which the data would not fit on the disks.
//!
//! The membership service knows nothing of disks, so the command checks this, by the servers' reports.

use std::time::Duration;

use anyhow::{Result, ensure};
use dbqs_client::internal::Exchange;
use dbqs_config::{Ring, request::Change};
use dbqs_node::health::Overfilled;

use crate::{output, survey::survey};

const PATIENCE: Duration = Duration::from_secs(1);
const SERVERS_NAMED: usize = 3;

pub async fn check(exchange: &mut Exchange, change: &Change, timeout: Duration) -> Result<()> {
    let configuration = exchange.configuration().await?;
    let (mut policy, mut roster) = (configuration.policy().clone(), configuration.roster().clone());
    let is_valid = match change {
        Change::Set(settings) => roster.parameters.set(&mut policy, settings).is_ok(),
        Change::Place { server, weight, zone } => {
            let server = roster.servers.get_mut(server).map(std::sync::Arc::make_mut);
            server.map(|it| (it.weight, it.zone) = (*weight, zone.clone())).is_some()
        }
        _ => false,
    };
    let (old, new) =
        (configuration.ring(), Ring::following(Some(configuration.ring()), &policy, &roster));
    // What is invalid, or needs more servers, is left for the service to refuse.
    if !is_valid
        || (matches!(change, Change::Set(_))
            && (old.resilience(), old.is_coded()) == (new.resilience(), new.is_coded()))
        || new.group(0).members.len() < policy.resilience.group_size()
    {
        return Ok(());
    }
    let survey = survey(exchange, PATIENCE, timeout).await?;
    let silent =
        configuration.members().filter(|(id, it)| it.stores() && survey.report(*id).is_none());
    let silent: Vec<_> = silent.map(|(id, _)| configuration.label_of(id)).collect();
    if !silent.is_empty() {
        eprintln!(
            "No answer from {}, so it is not known whether the data will fit there.",
            silent.join(", ")
        );
    }
    let mut overfilled = survey.overfilled_by(&new);
    overfilled.sort_by(|a, b| a.server.cmp(&b.server));
    let describe = |Overfilled { server, needed_bytes, usable_bytes }: &Overfilled| {
        let [needed, usable] = [*needed_bytes, *usable_bytes].map(output::bytes);
        format!("{server} would hold {needed} and has room for {usable}")
    };
    let named: Vec<_> = overfilled.iter().take(SERVERS_NAMED).map(describe).collect();
    ensure!(
        named.is_empty(),
        "refused: the data would not fit: {}. Add servers or delete data first. If a server reports falsely, give --force",
        named.join("; ")
    );
    Ok(())
}
