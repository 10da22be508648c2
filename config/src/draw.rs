//! Draws servers for the membership service and the committees, as a pure function of a seed.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_crypto::Hash;

use crate::{Committees, Policy, Roster, Server, ServerId, Service, State, zone_cap};

type Candidate<'a> = (ServerId, &'a Server);

fn shuffled<'a>(seed: &Hash, servers: impl Iterator<Item = Candidate<'a>>) -> Vec<Candidate<'a>> {
    let mut servers: Vec<_> = servers.collect();
    servers.sort_by_cached_key(|(id, _)| Hash::of("dbqs draw", &(seed, id)));
    servers
}

/// Moves servers from the front of `pool` to `seated` until it has `size`, spread over zones.
fn fill<'a>(seated: &mut Vec<Candidate<'a>>, pool: &mut Vec<Candidate<'a>>, size: usize) {
    if seated.len() >= size {
        return;
    }
    let zones = seated.iter().chain(pool.iter()).map(|(_, server)| server.zone.as_deref());
    let cap = zone_cap(zones, size).unwrap_or(size);
    let mut in_zone = BTreeMap::<&str, usize>::new();
    for zone in seated.iter().filter_map(|(_, server)| server.zone.as_deref()) {
        *in_zone.entry(zone).or_default() += 1;
    }
    pool.retain(|&(id, server)| {
        let zone = server.zone.as_deref().map(|zone| in_zone.entry(zone).or_default());
        if seated.len() == size || zone.as_ref().is_some_and(|taken| **taken >= cap) {
            return true;
        }
        zone.into_iter().for_each(|taken| *taken += 1);
        seated.push((id, server));
        false
    });
}

/// Draws `size` members for the membership service, or `None` if there are too few servers.
/// Unreachable servers are taken only where the size or the spread over zones needs them.
pub fn service(seed: &Hash, roster: &Roster, size: usize) -> Option<Vec<ServerId>> {
    let allowed = roster.iter_servers().filter(|(_, server)| server.may_serve_membership());
    let mut pool = shuffled(seed, allowed);
    pool.sort_by_key(|(_, server)| server.state != State::Active);
    let mut seated = Vec::new();
    fill(&mut seated, &mut pool, size);
    (seated.len() == size).then(|| seated.into_iter().map(|(id, _)| id).collect())
}

/// Draws one committee for each `servers_per_committee` servers or part thereof, as far as there
/// are servers outside the service to seat. Whoever has a seat in `before` keeps it if possible.
pub fn committees(
    seed: &Hash,
    policy: &Policy,
    roster: &Roster,
    service: &Service,
    before: Committees,
) -> Committees {
    let size = 2 * service.faults() + 1;
    let eligible = |(id, server): &Candidate| {
        server.state == State::Active && server.roles.membership && service.index_of(*id).is_none()
    };
    let members = roster.servers.values().filter(|server| server.state.is_member()).count();
    let count = (members.div_ceil(policy.servers_per_committee.max(1) as usize))
        .min(roster.iter_servers().filter(eligible).count() / size);

    let mut seats: Vec<Vec<Candidate>> = (before.seats.iter().take(count))
        .map(|committee| {
            let listed = committee.iter().filter_map(|id| Some((*id, &**roster.servers.get(id)?)));
            listed.filter(eligible).take(size).collect()
        })
        .collect();
    seats.resize(count, Vec::new());
    if seats.iter().any(|committee| committee.len() < size) {
        let seated: BTreeSet<_> = seats.iter().flatten().map(|(id, _)| *id).collect();
        let free = roster.iter_servers().filter(|it| eligible(it) && !seated.contains(&it.0));
        let mut pool = shuffled(seed, free);
        seats.iter_mut().for_each(|committee| fill(committee, &mut pool, size));
    }
    let ids = |committee: Vec<Candidate>| committee.into_iter().map(|(id, _)| id).collect();
    Committees { seats: seats.into_iter().map(ids).collect(), drawn: before.drawn }
}
