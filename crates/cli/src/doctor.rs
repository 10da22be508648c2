//! `dbqs doctor`: every check, and the remedy for each finding.

use std::time::Duration;

use anyhow::{Result, ensure};
use dbqs_client::{Client, internal::Exchange};
use dbqs_node::health::checks::{self, Finding, Severity};
use dbqs_node::view;
use serde_json::json;

use crate::{arguments::Global, output, survey::survey};

const PATIENCE: Duration = Duration::from_secs(3);

/// Fails if there is a problem, but not for advice.
pub async fn examine(client: &Client, global: &Global, as_json: bool) -> Result<()> {
    let survey = survey(&mut Exchange::new(client), PATIENCE, global.timeout).await?;
    let (safety, results) =
        (survey.safety(), checks::ALL.map(|check| (check.name, check.run(&survey))));
    let findings =
        || results.iter().flat_map(|(check, findings)| findings.iter().map(move |it| (check, it)));
    if as_json {
        let findings: Vec<_> = findings()
            .map(|(check, it)| view::merged(json!({ "check": check }), json!(it)))
            .collect();
        let release = |(id, _)| {
            let (name, version) = (survey.configuration.label_of(id), &survey.report(id)?.version);
            Some(
                json!({ "name": name, "version": version, "highest_level": survey.details(id).highest_level }),
            )
        };
        let servers: Vec<_> =
            view::members_and_retiring(&survey.configuration).filter_map(release).collect();
        let level = survey.configuration.level();
        output::json(
            &json!({ "safety": safety, "findings": findings, "level": level, "servers": servers }),
        )?;
    } else {
        results.iter().try_for_each(|(check, findings)| print(check, findings))?;
        output::line(format_args!(
            "\n{}\n{}",
            output::printable(&survey.releases()),
            safety.summary
        ))?;
    }
    let problems = findings().filter(|(_, it)| it.severity == Severity::Problem).count();
    ensure!(problems == 0, "found {problems} problem{}", if problems == 1 { "" } else { "s" });
    Ok(())
}

fn print(check: &str, findings: &[Finding]) -> std::io::Result<()> {
    if findings.is_empty() {
        return output::line(format_args!("ok       {check}"));
    }
    findings.iter().try_for_each(|Finding { severity, what, remedy }| {
        let label = if *severity == Severity::Problem { "PROBLEM" } else { "advice" };
        output::line(format_args!(
            "{label:9}{check}: {}\n         {}",
            output::printable(what),
            output::printable(remedy)
        ))
    })
}
