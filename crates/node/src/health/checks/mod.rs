//! What can be wrong with a cluster, each with its remedy.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_config::{Server, ServerId, State, check_address, zone_cap};
use dbqs_net::limits::SOCKET_BUFFER_BYTES;
use dbqs_wire::report::Report;
use serde::Serialize;

use super::Survey;
use crate::view;

/// Free space below this many times the reserve is worth a word.
const LOW_SPACE_FACTOR: u64 = 4;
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

pub const SYNC: Check = Check { name: "sync", find: sync };
pub const SERVICE: Check = Check { name: "membership service", find: service };
pub const LIARS: Check = Check { name: "liars", find: liars };
pub const ALL: [Check; 8] = [
    Check { name: "reachability", find: reachability },
    Check { name: "versions", find: versions },
    Check { name: "disks", find: disks },
    Check { name: "UDP buffers", find: udp_buffers },
    Check { name: "zones", find: zones },
    SYNC,
    SERVICE,
    LIARS,
];

impl Check {
    pub fn run(&self, survey: &Survey) -> Vec<Finding> {
        (self.find)(survey).into_iter().take(MAX_FINDINGS_PER_CHECK).collect()
    }
}

fn finding(severity: Severity, what: String, remedy: &str) -> Finding {
    Finding { severity, what, remedy: remedy.into() }
}

fn list(names: &[&str]) -> String {
    match names.split_at_checked(NAMES_SHOWN) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

/// The names of the servers that it holds for, if there are any.
fn servers(survey: &Survey, holds: impl Fn(ServerId, &Server) -> bool) -> Option<String> {
    let all = view::members_and_retiring(&survey.configuration);
    let names: Vec<_> =
        all.filter(|(id, it)| holds(*id, it)).map(|(_, it)| it.name.as_str()).collect();
    (!names.is_empty()).then(|| list(&names))
}

fn reporting(survey: &Survey, holds: impl Fn(&Report) -> bool) -> Option<String> {
    servers(survey, |id, _| survey.report(id).is_some_and(&holds))
}

fn reachability(survey: &Survey) -> Vec<Finding> {
    let silent = |retiring| {
        servers(survey, |id, it| {
            survey.report(id).is_none() && (it.state == State::Retiring) == retiring
        })
    };
    let is_behind = |id, _: &Server| survey.report(id).is_some() && !survey.is_in_step(id);
    let findings = [
        silent(false).map(|names| {
            let remedy = "Start the server, open its UDP port to the others and to clients, and heed any warning about its version. If it is gone for good, use `dbqs admin replace`.";
            finding(Severity::Problem, format!("No answer from {names}."), remedy)
        }),
        silent(true).map(|names| {
            let remedy = "Start the server so that it can hand its data over, or give it up with `dbqs admin dismiss`.";
            finding(Severity::Advice, format!("No answer from the removed {names}."), remedy)
        }),
        servers(survey, is_behind).map(|names| {
            let remedy = "If it lasts, check that the other servers can reach it, and read its log.";
            finding(Severity::Problem, format!("Several epochs behind: {names}."), remedy)
        }),
    ];
    findings.into_iter().flatten().collect()
}

fn versions(survey: &Survey) -> Vec<Finding> {
    let own = env!("CARGO_PKG_VERSION");
    let others: BTreeSet<_> =
        survey.reports.values().map(|(_, it)| &it.version).filter(|it| *it != own).collect();
    let differing = |version: &String| {
        let what = format!(
            "dbqs {version} runs on {}, and {own} here.",
            reporting(survey, |it| it.version == *version)?
        );
        Some(finding(Severity::Advice, what, "Upgrade to the newest, one server at a time."))
    };
    others.into_iter().take(MAX_FINDINGS_PER_CHECK).filter_map(differing).collect()
}

fn disks(survey: &Survey) -> Vec<Finding> {
    let more_space = "Delete objects, enlarge the disk, or add a server.";
    let is_low = |it: &Report| {
        !it.disk_nearly_full && it.host.free_bytes / LOW_SPACE_FACTOR < it.host.reserve_bytes
    };
    let findings = [
        reporting(survey, |it| it.disk_nearly_full)
            .map(|names| finding(Severity::Problem, format!("The disk is nearly full, and writes are refused, on {names}."), more_space)),
        reporting(survey, is_low).map(|names| finding(Severity::Advice, format!("Disk space is running low on {names}."), more_space)),
        reporting(survey, |it| it.sync.damaged > 0).map(|names| {
            let remedy = "Good copies are being fetched. If this lasts two epochs, use `dbqs admin replace`.";
            finding(Severity::Problem, format!("There are damaged copies on {names}."), remedy)
        }),
    ];
    findings.into_iter().flatten().collect()
}

fn udp_buffers(survey: &Survey) -> Vec<Finding> {
    let small = reporting(survey, |it| it.host.udp_buffer_bytes < SOCKET_BUFFER_BYTES as u64);
    let remedy =
        format!("On its host, run `{}`, and restart the server.", dbqs_net::udp_buffer_remedy());
    Vec::from_iter(small.map(|names| {
        finding(
            Severity::Advice,
            format!("Small UDP buffers slow large transfers on {names}."),
            &remedy,
        )
    }))
}

fn zones(survey: &Survey) -> Vec<Finding> {
    let resilience = survey.configuration.policy().resilience;
    let (size, mut findings) = (resilience.group_size(), Vec::new());
    let members = view::members(&survey.configuration);
    let storing = || members.iter().map(|(_, server)| *server).filter(|it| it.stores());
    let tolerated =
        usize::from(if resilience.byzantine > 0 { resilience.byzantine } else { resilience.crash });
    if let Some(cap) =
        zone_cap(storing().map(|it| it.zone.as_deref()), size).filter(|cap| *cap > tolerated.max(1))
    {
        let what = format!(
            "One zone holds up to {cap} of an object's {size} copies, and a group tolerates {tolerated} faulty."
        );
        let remedy = format!(
            "Spread the servers over {} zones, with `dbqs admin add --zone`.",
            size.div_ceil(tolerated.max(1))
        );
        findings.push(finding(Severity::Advice, what, &remedy));
    }
    let mut by_host = BTreeMap::<_, Vec<_>>::new();
    for server in storing() {
        by_host
            .entry(check_address(&server.address).unwrap_or_default().0)
            .or_default()
            .push(server);
    }
    for (host, servers) in by_host {
        if servers
            .windows(2)
            .any(|pair| matches!(pair, [a, b] if a.zone.is_none() || a.zone != b.zone))
        {
            let names: Vec<_> = servers.iter().map(|it| it.name.as_str()).collect();
            let what = format!(
                "{} share the host {host} but not a zone, so they fail together and count apart.",
                list(&names)
            );
            findings.push(finding(
                Severity::Advice,
                what,
                "Give each server a host of its own, or put those of one host in one zone.",
            ));
        }
    }
    if storing().count() <= size {
        let what = "No server is spare, so a failed one cannot be replaced without you.".into();
        findings.push(finding(Severity::Advice, what, "Add one with `dbqs admin add`."));
    }
    findings
}

fn sync(survey: &Survey) -> Vec<Finding> {
    let stuck = survey
        .reports
        .iter()
        .flat_map(|(server, (_, report))| report.sync.stuck.iter().map(|it| (*server, it)));
    let findings = stuck.map(|(server, stuck)| {
        let remedy = match stuck.missing.is_empty() {
            true => "It goes on by itself once that cause is gone.",
            false => "Bring them back. If they are gone for good, see `dbqs admin recover`.",
        };
        let name = survey.configuration.name_of(server);
        finding(
            Severity::Problem,
            format!("Stuck: {} ranges on {name}, which says that {}.", stuck.ranges, stuck.reason),
            remedy,
        )
    });
    findings.collect()
}

fn service(survey: &Survey) -> Vec<Finding> {
    let service = survey.configuration.service();
    Vec::from_iter(service.move_deferred.then(|| {
        let what = format!("The membership service could not move. Until it does, it keeps its members and tolerates {} faulty.", service.faults());
        finding(Severity::Problem, what, "Bring back or replace the servers that do not answer.")
    }))
}

fn liars(survey: &Survey) -> Vec<Finding> {
    let findings = survey.suspects().into_iter().map(|it| {
        let witnesses = list(&Vec::from_iter(it.witnesses.iter().map(String::as_str)));
        let remedy =
            "One witness may be the liar itself. If several say so, use `dbqs admin replace`.";
        finding(
            Severity::Problem,
            format!("Suspected liar: {} {}, according to {witnesses}.", it.name, it.offence),
            remedy,
        )
    });
    findings.collect()
}
