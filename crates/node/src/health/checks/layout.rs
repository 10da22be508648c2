//! How the servers are spread over zones and hosts, and whether a failed one can be spared.

use std::collections::BTreeMap;

use dbqs_config::{Server, check_address, fold_name, request::Refusal, zone_cap};
use dbqs_membership::Draft;

use super::{Finding, Survey, advice, list};
use crate::view;

const ADD: &str = "dbqs admin add NAME --address HOST:PORT --out FOLDER";

pub fn find(survey: &Survey) -> Vec<Finding> {
    let members = view::members(&survey.configuration);
    let placed: Vec<_> = members.iter().map(|it| it.1).filter(|it| it.state.is_placed()).collect();
    let mut findings = Vec::from_iter(too_few_zones(survey, &placed));
    findings.extend(zones_spelt_alike(&placed));
    findings.extend(shared_hosts(&placed));
    findings.extend(missing_spares(survey));
    findings
}

fn too_few_zones(survey: &Survey, placed: &[&Server]) -> Option<Finding> {
    let policy = survey.configuration.policy();
    let crowded = |has_role: fn(&Server) -> bool, size: usize, tolerated: u8| {
        let (zones, tolerated) = (placed.iter().filter(|it| has_role(it)), usize::from(tolerated));
        let cap = zone_cap(zones.map(|it| it.zone.as_deref()), size)?;
        let remedy = format!(
            "Spread the servers over {} zones, with `{ADD} --zone ZONE`.",
            size.div_ceil(tolerated.max(1))
        );
        (cap > tolerated.max(1)).then_some((cap, remedy))
    };
    let (resilience, size) = (policy.resilience, policy.resilience.group_size());
    let tolerated = if resilience.byzantine > 0 { resilience.byzantine } else { resilience.crash };
    if let Some((cap, remedy)) = crowded(Server::stores, size, tolerated) {
        let what = format!(
            "One zone holds up to {cap} of an object's {size} copies, and a group tolerates {tolerated} faulty."
        );
        return Some(advice(what, remedy));
    }
    let (size, tolerated) = (policy.service_size(), policy.ms_faults);
    let (cap, remedy) = crowded(Server::may_serve_membership, size, tolerated)?;
    let what = format!(
        "One zone holds up to {cap} of the membership service's {size} members, and it tolerates {tolerated} faulty."
    );
    Some(advice(what, remedy))
}

fn zones_spelt_alike(placed: &[&Server]) -> Vec<Finding> {
    let mut spellings = BTreeMap::<_, Vec<_>>::new();
    for zone in placed.iter().filter_map(|it| it.zone.as_ref()) {
        let known = spellings.entry(fold_name(zone)).or_default();
        known.extend((!known.contains(zone)).then(|| zone.clone()));
    }
    let findings = spellings.values().filter(|zones| zones.len() > 1).map(|zones| {
        advice(
            format!("{} count as different zones. If they are one site, it holds more copies than it should.", list(zones)),
            format!("Add servers under one spelling, with `{ADD} --zone ZONE`, and remove the others."),
        )
    });
    findings.collect()
}

fn shared_hosts(placed: &[&Server]) -> Vec<Finding> {
    let mut by_host = BTreeMap::<_, Vec<_>>::new();
    for server in placed.iter().filter(|it| it.stores()) {
        let (host, _) = check_address(&server.address).unwrap_or_default();
        by_host.entry(host.to_lowercase()).or_default().push(*server);
    }
    let counts_apart =
        |pair: &[&Server]| matches!(pair, [a, b] if a.zone.is_none() || a.zone != b.zone);
    let shared = by_host.into_iter().filter(|(_, servers)| servers.windows(2).any(counts_apart));
    let findings = shared.map(|(host, servers)| {
        let names = list(&Vec::from_iter(servers.iter().map(|it| it.name.clone())));
        advice(
            format!("{names} share the host {host} but not a zone, so they fail together and count apart."),
            "Give each server a host of its own, or put those of one host in one zone.",
        )
    });
    findings.collect()
}

/// Asks the service's own rule for each eviction that it would hold back.
fn missing_spares(survey: &Survey) -> Vec<Finding> {
    let draft = Draft::after(&survey.configuration);
    // Servers of one zone and the same roles get the same answer.
    let (mut answers, mut sole) = (BTreeMap::new(), Vec::new());
    let (mut lacks_storage, mut lacks_member) = (false, false);
    for (id, server) in view::members(&survey.configuration) {
        if !server.state.is_placed() {
            continue;
        }
        let kind = (&server.zone, server.roles.storage, server.roles.membership);
        match answers.entry(kind).or_insert_with(|| draft.can_spare(id)) {
            Err(Refusal::TooFewForGroups { .. }) => lacks_storage = true,
            Err(Refusal::TooFewForService { .. }) => lacks_member = true,
            Err(Refusal::EmptiesZone(_)) => sole.push(server),
            _ => {}
        }
    }
    let add_one = format!("Add one with `{ADD}`.");
    if lacks_storage {
        let what =
            "No server is spare, so the copies of a failed one are not made again without you.";
        return vec![advice(what, add_one)];
    }
    let service = lacks_member.then(|| {
        let what = "No server with the membership role is spare, so a failed one is not evicted.";
        advice(what, add_one)
    });
    let describe = |server: &&Server| match &server.zone {
        Some(zone) => format!("{} in {zone}", server.name),
        None => format!("{} with no zone", server.name),
    };
    let sole = (!sole.is_empty()).then(|| {
        advice(
            format!(
                "Groups need every zone, and these have no spare in theirs: {}. If one fails, it is not evicted, and its copies are not made again.",
                list(&Vec::from_iter(sole.iter().map(describe)))
            ),
            format!("Add a second server to each of those zones, or one in a new zone: `{ADD} --zone ZONE`."),
        )
    });
    service.into_iter().chain(sole).collect()
}
