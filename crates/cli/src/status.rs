//! `dbqs status`: the verified configuration, beside what each server says of itself.

use std::{io, time::Duration};

use anyhow::Result;
use dbqs_client::{Client, internal::Exchange};
use dbqs_config::{Server, ServerId};
use dbqs_node::view;
use serde_json::{Value, json};

use crate::{
    arguments::Global,
    exit::Exit,
    output,
    survey::{Survey, survey},
};

const PATIENCE: Duration = Duration::from_secs(1);

pub async fn show(client: &Client, global: &Global, as_json: bool) -> Result<()> {
    let survey = survey(&mut Exchange::new(client), PATIENCE, global.timeout).await?;
    if survey.reports.is_empty() {
        let members = view::members(&survey.configuration);
        let names: Vec<_> = members.iter().take(16).map(|(_, it)| it.name.as_str()).collect();
        let advice = "check that they run, or name another server with --seed";
        return Err(
            Exit::Unavailable(format!("{} did not answer; {advice}", names.join(", "))).into()
        );
    }
    Ok(if as_json { output::json(&to_json(&survey)) } else { print(&survey) }?)
}

fn to_json(survey: &Survey) -> Value {
    let describe = |(id, server): (ServerId, &Server)| {
        let own = match survey.reports.get(&id) {
            Some((tip, report)) => {
                view::merged(json!({ "reachable": true, "epoch": tip.epoch.0 }), json!(report))
            }
            None => json!({ "reachable": false }),
        };
        view::merged(view::server(server), own)
    };
    let list = |servers: Vec<_>| servers.into_iter().map(describe).collect::<Vec<_>>();
    let configuration = &survey.configuration;
    let reported = json!({
        "servers": list(view::members(configuration)),
        "retiring": list(view::retiring(configuration)),
    });
    view::merged(view::configuration(configuration), reported)
}

fn print(survey: &Survey) -> io::Result<()> {
    let configuration = &survey.configuration;
    let resilience = configuration.policy().resilience;
    output::line(format_args!(
        "Epoch {}, certificate verified. Each object is on {} servers, of which {} may lie and {} more may crash.\n",
        configuration.epoch(),
        resilience.group_size(),
        resilience.byzantine,
        resilience.crash,
    ))?;
    let titles = ["NAME", "ADDRESS", "ZONE", "STATE", "DUTY", "RECORDS", "STORED", "HEALTH"];
    let mut rows = vec![titles.map(String::from).to_vec()];
    for (id, server) in
        view::members(configuration).into_iter().chain(view::retiring(configuration))
    {
        let duty = match configuration.service().index_of(id) {
            Some(_) => "membership",
            None if configuration.head().committees.has_seat(id) => "committee",
            None => "-",
        };
        let stored = survey.reports.get(&id).map(|(_, report)| report.stored);
        rows.push(vec![
            server.name.clone(),
            server.address.clone(),
            server.zone.clone().unwrap_or_else(|| "-".into()),
            server.state.as_str().into(),
            duty.into(),
            stored.map_or("-".into(), |it| it.records.to_string()),
            stored.map_or("-".into(), |it| output::bytes(it.bytes)),
            health(survey, id),
        ]);
    }
    output::table(&rows)
}

fn health(survey: &Survey, id: ServerId) -> String {
    let Some((tip, report)) = survey.reports.get(&id) else { return "did not answer".into() };
    let mut notes = Vec::new();
    if *tip < survey.configuration.tip() {
        notes.push(format!("still in epoch {}", tip.epoch));
    }
    if report.disk_nearly_full {
        notes.push("disk nearly full".into());
    }
    if notes.is_empty() { "ok".into() } else { notes.join("; ") }
}
