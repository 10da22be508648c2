//! `dbqs status`: the verified configuration, beside what each server says of itself.

use std::{io, time::Duration};

use anyhow::Result;
use dbqs_client::{Client, internal::Exchange};
use dbqs_config::accusation::Offence;
use dbqs_config::{Server, ServerId, State};
use dbqs_node::view;
use serde_json::{Value, json};

use crate::{
    arguments::Global,
    output,
    survey::{Survey, survey},
};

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
    output::table(&rows)?;
    warnings(survey).iter().try_for_each(|warning| output::line(output::printable(warning)))
}

fn warnings(survey: &Survey) -> Vec<String> {
    let configuration = &survey.configuration;
    let mut warnings = Vec::new();
    if configuration.service().move_deferred {
        let faults = configuration.service().faults();
        warnings.push(format!(
            "The membership service could not move. Until it does, it keeps its members and tolerates {faults} faulty."
        ));
    }
    for (server, (_, report)) in &survey.reports {
        for stuck in report.sync.stuck.iter().take(16) {
            let advice = if stuck.missing.is_empty() {
                ""
            } else {
                " If they are gone for good, see `dbqs admin recover`."
            };
            let (name, ranges, reason) =
                (configuration.name_of(*server), stuck.ranges, &stuck.reason);
            warnings.push(format!("Stuck: {ranges} ranges on {name}: {reason}.{advice}"));
        }
    }
    let gone = configuration.roster().iter_servers().filter(|(_, it)| it.state == State::Removed);
    for (_, server) in
        gone.filter(|(_, it)| it.since.0 + EPOCHS_TO_MENTION_REMOVAL > configuration.epoch().0)
    {
        warnings
            .push(format!("The former {} at {} can be switched off.", server.name, server.address));
    }
    // One witness may be the liar, so each is named.
    let mut suspects = std::collections::BTreeMap::<_, std::collections::BTreeSet<_>>::new();
    for (witness, (_, report)) in &survey.reports {
        for (name, offence) in report.suspects.iter().take(64) {
            suspects.entry((name, *offence)).or_default().insert(configuration.name_of(*witness));
        }
        for (name, complainer) in report.complaints.iter().take(64) {
            let hearsay =
                format!("{complainer} (as {} has heard)", configuration.name_of(*witness));
            let witnesses = suspects.entry((name, Offence::ForgedObject)).or_default();
            witnesses.insert(hearsay);
        }
    }
    for ((name, offence), witnesses) in suspects {
        warnings.push(format!(
            "Suspected liar: {name} {offence}, according to {}.",
            Vec::from_iter(witnesses).join(", ")
        ));
    }
    warnings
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
    let sync = &report.sync;
    if sync.ranges_pending > 0 {
        let (ranges, done) = (sync.ranges_pending, 100.0 * (1.0 - sync.share_pending));
        notes.push(format!("syncing {ranges} ranges ({:.0}% in place)", done.floor()));
    }
    if sync.ranges_to_release > 0 {
        notes.push(format!("handing over {} ranges", sync.ranges_to_release));
    }
    if sync.damaged > 0 {
        notes.push(format!("{} damaged copies", sync.damaged));
    }
    if report.can_switch_off {
        notes.push("can be switched off".into());
    }
    if notes.is_empty() { "ok".into() } else { notes.join("; ") }
}
