//! `dbqs status`: the verified configuration, beside what each server says of itself.

use std::{io, time::Duration};

use anyhow::Result;
use dbqs_client::{Client, internal::Exchange};
use dbqs_config::{Server, ServerId, State};
use dbqs_node::{
    health::{AccountUse, SpaceUse, Survey, checks, spare_bytes},
    view,
};
use serde_json::{Value, json};

use crate::{arguments::Global, output, survey::survey};

const EPOCHS_TO_MENTION_REMOVAL: u64 = 10;
const PATIENCE: Duration = Duration::from_secs(1);

pub async fn show(client: &Client, global: &Global, as_json: bool) -> Result<()> {
    let survey = survey(&mut Exchange::new(client), PATIENCE, global.timeout).await?;

    Ok(if as_json { output::json(&to_json(&survey)) } else { print(&survey) }?)
}

fn to_json(survey: &Survey) -> Value {
    let describe = |(id, server): (ServerId, &Server)| {
        let own = match survey.reports.get(&id) {
            Some((tip, report)) => view::merged(
                json!({ "reachable": true, "epoch": tip.epoch.0 }),
                view::report(&survey.configuration, report, survey.details(id)),
            ),
            None => json!({ "reachable": false }),
        };
        view::merged(view::server(server), own)
    };
    let list = |servers: Vec<_>| servers.into_iter().map(describe).collect::<Vec<_>>();
    let configuration = &survey.configuration;
    let reported = json!({
        "safety": survey.safety(),
        "space": survey.space(),
        "fullest": survey.fullest(),
        "accounts": survey.accounts(),
        "servers": list(view::members(configuration)),
        "retiring": list(view::retiring(configuration)),
    });
    view::merged(view::configuration(configuration), reported)
}

fn print(survey: &Survey) -> io::Result<()> {
    let configuration = &survey.configuration;
    let resilience = configuration.policy().resilience;
    output::line(format_args!(
        "Epoch {}, certificate verified. Each object is on {} servers, of which {} may lie and {} more may crash.\n{}\n",
        configuration.epoch(),
        resilience.group_size(),
        resilience.byzantine,
        resilience.crash,
        survey.safety().summary,
    ))?;
    let titles =
        ["NAME", "ADDRESS", "ZONE", "STATE", "DUTY", "RECORDS", "STORED", "FREE", "HEALTH"];
    let mut rows = vec![titles.map(String::from).to_vec()];
    for (id, server) in view::members_and_retiring(configuration) {
        let stored = survey.report(id).map(|report| report.stored);
        rows.push(vec![
            configuration.label_of(id),
            server.address.clone(),
            server.zone.clone().unwrap_or_else(|| "-".into()),
            server.state.as_str().into(),
            survey.duty(id).unwrap_or("-").into(),
            stored.map_or("-".into(), |it| it.records.to_string()),
            stored.map_or("-".into(), |it| output::bytes(it.bytes)),
            survey.report(id).map_or("-".into(), |it| output::bytes(spare_bytes(it))),
            survey.condition(id),
        ]);
    }
    output::table(&rows)?;
    accounts(survey)?;
    output::line(format_args!("\n{}\n{}", space(survey), output::printable(&survey.releases())))?;
    warnings(survey).iter().try_for_each(|warning| output::line(output::printable(warning)))
}

fn accounts(survey: &Survey) -> io::Result<()> {
    let mut rows = vec![["ACCOUNT", "STATE", "USED", "QUOTA"].map(String::from).to_vec()];
    for AccountUse { name, state, used_bytes, quota_bytes } in survey.accounts() {
        let [used, quota] =
            [used_bytes, quota_bytes].map(|it| it.map_or("-".into(), output::bytes));
        rows.push(vec![name, state.into(), used, quota]);
    }
    output::line("")?;
    output::table(&rows)
}

fn space(survey: &Survey) -> String {
    let SpaceUse { user_bytes, disk_bytes, whole_bytes } = survey.space();
    let [user, disk, whole] = [user_bytes, disk_bytes, whole_bytes].map(output::bytes);
    let times =
        (user_bytes > 0).then(|| format!(" ({:.1} times)", disk_bytes as f64 / user_bytes as f64));
    let is_shrinking = whole_bytes > 0 && survey.configuration.ring().is_coded();
    let whole = is_shrinking.then(|| format!(" {whole} of the data is still whole."));
    format!(
        "{user} of data takes {disk} on the servers{}.{}",
        times.unwrap_or_default(),
        whole.unwrap_or_default()
    )
}

fn warnings(survey: &Survey) -> Vec<String> {
    let configuration = &survey.configuration;
    let shown = [checks::REACHABILITY, checks::SERVICE, checks::SYNC, checks::LIARS];
    let findings = shown.into_iter().flat_map(|check| check.run(survey));
    let mut warnings: Vec<_> = findings.map(|it| format!("{} {}", it.what, it.remedy)).collect();
    let servers = || configuration.roster().iter_servers().map(|(_, server)| server);
    let is_recent = |it: &&Server| it.since.0 + EPOCHS_TO_MENTION_REMOVAL > configuration.epoch().0;
    for gone in servers().filter(|it| it.state == State::Removed).filter(is_recent) {
        let (name, address) = (&gone.name, &gone.address);
        let peers = || servers().filter(|it| it.state.is_peer());
        // Whatever runs at that address now is another server, which must not be switched off.
        if peers().any(|it| it.address == *address) {
            continue;
        }
        let successor = peers().find(|it| it.name == *name).map(|it| &it.address);
        let successor = successor.map(|at| format!(" The new {name}, at {at}, must keep running."));
        let successor = successor.unwrap_or_default();
        warnings.push(format!("The former {name} at {address} can be switched off.{successor}"));
    }
    warnings
}
