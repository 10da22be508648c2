//! `dbqs status`: the verified configuration, beside what each server says of itself.

use std::{io, time::Duration};

use anyhow::Result;
use dbqs_client::{Client, internal::Exchange};
use dbqs_config::{Server, ServerId, State};
use dbqs_node::{
    health::{Survey, checks},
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
                view::report(report),
            ),
            None => json!({ "reachable": false }),
        };
        view::merged(view::server(server), own)
    };
    let list = |servers: Vec<_>| servers.into_iter().map(describe).collect::<Vec<_>>();
    let configuration = &survey.configuration;
    let reported = json!({
        "safety": survey.safety(),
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
    let titles = ["NAME", "ADDRESS", "ZONE", "STATE", "DUTY", "RECORDS", "STORED", "HEALTH"];
    let mut rows = vec![titles.map(String::from).to_vec()];
    for (id, server) in view::members_and_retiring(configuration) {
        let stored = survey.report(id).map(|report| report.stored);
        rows.push(vec![
            server.name.clone(),
            server.address.clone(),
            server.zone.clone().unwrap_or_else(|| "-".into()),
            server.state.as_str().into(),
            survey.duty(id).unwrap_or("-").into(),
            stored.map_or("-".into(), |it| it.records.to_string()),
            stored.map_or("-".into(), |it| output::bytes(it.bytes)),
            survey.condition(id),
        ]);
    }
    output::table(&rows)?;
    warnings(survey).iter().try_for_each(|warning| output::line(output::printable(warning)))
}

fn warnings(survey: &Survey) -> Vec<String> {
    let configuration = &survey.configuration;
    let findings =
        [checks::SERVICE, checks::SYNC, checks::LIARS].into_iter().flat_map(|it| it.run(survey));
    let mut warnings: Vec<_> = findings.map(|it| format!("{} {}", it.what, it.remedy)).collect();
    let gone = configuration.roster().iter_servers().filter(|(_, it)| it.state == State::Removed);
    for (_, server) in
        gone.filter(|(_, it)| it.since.0 + EPOCHS_TO_MENTION_REMOVAL > configuration.epoch().0)
    {
        warnings
            .push(format!("The former {} at {} can be switched off.", server.name, server.address));
    }
    warnings
}
