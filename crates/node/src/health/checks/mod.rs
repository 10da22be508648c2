//! What can be wrong with a cluster, each with its remedy.
//!
//! A remedy must work in the state that it is given for. A command in it is complete, but for the
//! words in capitals.

mod hosts;
mod layout;
mod reachability;
mod releases;
mod service;

use dbqs_config::{Server, ServerId};
use dbqs_wire::report::Report;
use serde::Serialize;

use super::{ServiceState, Survey};
use crate::view;

const NAMES_SHOWN: usize = 8;
const MAX_FINDINGS_PER_CHECK: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Advice,
    Problem,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub severity: Severity,
    pub what: String,
    pub remedy: String,
}

pub struct Check {
    pub name: &'static str,
    find: fn(&Survey) -> Vec<Finding>,
}

pub const REACHABILITY: Check = Check { name: "reachability", find: reachability::find };
pub const SYNC: Check = Check { name: "sync", find: sync };
pub const SERVICE: Check = Check { name: "membership service", find: service::find };
pub const LIARS: Check = Check { name: "liars", find: liars };
pub const ALL: [Check; 8] = [
    REACHABILITY,
    Check { name: "versions", find: releases::find },
    Check { name: "disks", find: hosts::disks },
    Check { name: "UDP buffers", find: hosts::udp_buffers },
    Check { name: "zones", find: layout::find },
    SYNC,
    SERVICE,
    LIARS,
];

impl Check {
    pub fn run(&self, survey: &Survey) -> Vec<Finding> {
        let mut findings = (self.find)(survey);
        findings.truncate(MAX_FINDINGS_PER_CHECK);
        if survey.service_state() != ServiceState::Working {
            // Only `recover` does without the service.
            for Finding { remedy, .. } in &mut findings {
                if remedy.contains("`dbqs admin ") && !remedy.contains("`dbqs admin recover") {
                    remedy.push_str(" The membership service must be mended first.");
                }
            }
        }
        findings
    }
}

fn problem(what: impl Into<String>, remedy: impl Into<String>) -> Finding {
    Finding { severity: Severity::Problem, what: what.into(), remedy: remedy.into() }
}

fn advice(what: impl Into<String>, remedy: impl Into<String>) -> Finding {
    Finding { severity: Severity::Advice, ..problem(what, remedy) }
}

pub(super) fn list(names: &[String]) -> String {
    match names.split_at_checked(NAMES_SHOWN) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

/// The servers that a finding is about.
struct Named {
    /// All of them, to be read.
    all: String,
    /// What stands for each in a command.
    each: String,
}

/// The servers that it holds for, if there are any.
fn servers(survey: &Survey, holds: impl Fn(ServerId, &Server) -> bool) -> Option<Named> {
    let all = view::members_and_retiring(&survey.configuration);
    let found: Vec<_> = all.filter(|(id, it)| holds(*id, it)).collect();
    let each = match found.as_slice() {
        [] => return None,
        [(_, one)] => one.name.clone(),
        _ => "NAME".into(),
    };
    let labels: Vec<_> = found.iter().map(|(id, _)| survey.configuration.label_of(*id)).collect();
    Some(Named { all: list(&labels), each })
}

fn reporting(survey: &Survey, holds: impl Fn(&Report) -> bool) -> Option<Named> {
    servers(survey, |id, _| survey.report(id).is_some_and(&holds))
}

fn replace(name: &str) -> String {
    format!("`dbqs admin replace {name} --out FOLDER`")
}

fn sync(survey: &Survey) -> Vec<Finding> {
    let stuck = survey
        .reports
        .iter()
        .flat_map(|(server, (_, report))| report.sync.stuck.iter().map(|it| (*server, it)));
    let findings = stuck.take(MAX_FINDINGS_PER_CHECK).map(|(server, stuck)| {
        let is_lost = |id: &ServerId| stuck.missing.contains(&survey.configuration.name_of(*id));
        let remedy = if survey.lost_servers().iter().any(is_lost) {
            format!("Bring them back. If they are gone for good: `{}`.", survey.recover_command())
        } else if stuck.missing.is_empty() {
            "It goes on by itself once that cause is gone.".into()
        } else {
            "They answer us, so open their UDP ports to that server too.".into()
        };
        let (name, ranges) = (survey.configuration.label_of(server), stuck.ranges);
        problem(
            format!("Stuck: {ranges} ranges on {name}, which says that {}.", stuck.reason),
            remedy,
        )
    });
    findings.collect()
}

fn liars(survey: &Survey) -> Vec<Finding> {
    let findings = survey.suspects().into_iter().map(|it| {
        let reporters = list(&Vec::from_iter(it.reporters));
        let is_member =
            |(id, _): &(ServerId, &Server)| survey.configuration.label_of(*id) == it.name;
        let remedy = match survey.configuration.members().find(is_member) {
            Some((_, server)) if server.name == it.name => format!(
                "One reporter may be the liar itself. If several say so: {}.",
                replace(&it.name)
            ),
            _ => "It is being replaced or removed already; let that finish.".into(),
        };
        problem(
            format!("Suspected liar: {} {}, according to {reporters}.", it.name, it.offence),
            remedy,
        )
    });
    findings.collect()
}
