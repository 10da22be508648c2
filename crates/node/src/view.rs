//! The JSON that the status endpoint and the `dbqs` command share.

use dbqs_config::{
    Configuration, Delta, Entry, Epoch, Level, Parameter, Policy, Server, ServerId, State,
    accusation::Offence,
};
use dbqs_wire::report::{Details, Report};
use serde_json::{Map, Value, json};

use crate::health::{AccountUse, SpaceUse};

fn by_name<'a>(
    servers: impl Iterator<Item = (ServerId, &'a Server)>,
) -> Vec<(ServerId, &'a Server)> {
    let mut servers: Vec<_> = servers.collect();
    servers.sort_by_key(|(_, server)| (server.name.len(), &server.name, server.since));
    servers
}

/// The servers that have not been removed, in the order in which people expect them.
pub fn members(configuration: &Configuration) -> Vec<(ServerId, &Server)> {
    by_name(configuration.members())
}

/// The removed servers that may still hold data.
pub fn retiring(configuration: &Configuration) -> Vec<(ServerId, &Server)> {
    by_name(configuration.roster().iter_servers().filter(|(_, it)| it.state == State::Retiring))
}

pub fn members_and_retiring(
    configuration: &Configuration,
) -> impl Iterator<Item = (ServerId, &Server)> {
    members(configuration).into_iter().chain(retiring(configuration))
}

pub fn server(server: &Server) -> Value {
    let roles = [(server.roles.storage, "storage"), (server.roles.membership, "membership")];
    json!({
        "name": server.name,
        "address": server.address,
        "zone": server.zone,
        "state": server.state.as_str(),
        "weight": server.weight,
        "roles": roles.iter().filter(|(has, _)| *has).map(|(_, role)| role).collect::<Vec<_>>(),
    })
}

pub fn configuration(configuration: &Configuration) -> Value {
    let names = |servers: &Vec<ServerId>| names(configuration, servers);
    let list =
        |servers: Vec<(_, &Server)>| servers.iter().map(|it| server(it.1)).collect::<Vec<_>>();
    let committees: Vec<Value> = configuration.head().committees.seats.iter().map(names).collect();
    let service: Value = names(&configuration.service().members);
    // `policy` has them in epochs, as programs have always read them.
    let (parameters, is_level_2) =
        (configuration.parameters(), configuration.level() >= Level::TWO);
    let [remove_after, revoke_grace] =
        [parameters.remove_after, parameters.revoke_grace].map(dbqs_config::format_period);
    let periods = is_level_2.then(|| json!({ "remove_after": remove_after }));
    let later =
        is_level_2.then(|| json!({ "coding": parameters.coding, "revoke_grace": revoke_grace }));
    let holders = Vec::from_iter(configuration.authority().keys.iter().map(ToString::to_string));
    json!({
        "epoch": configuration.epoch().0,
        "level": configuration.level(),
        "time": configuration.parameters().time.map(|time| time.to_string()),
        "cluster_key": configuration.cluster_key().to_string(),
        "authority": { "need": configuration.authority().need, "keys": holders },
        "servers": list(members(configuration)),
        "retiring": list(retiring(configuration)),
        "membership_service": service,
        "move_deferred": configuration.service().move_deferred,
        "committees": committees,
        "policy": merged(policy(configuration.policy()), json!(later)),
        "periods": periods,
    })
}

/// The fields of both objects.
pub fn merged(mut first: Value, second: Value) -> Value {
    if let (Some(first), Value::Object(second)) = (first.as_object_mut(), second) {
        first.extend(second);
    }
    first
}

/// The account that an entry of level 2 is about, and what that account is from then on.
pub fn account_news<'a>(entry: &Entry, newest: &'a Configuration) -> Option<(&'a str, String)> {
    let name = |account| newest.roster().accounts.get(account).map(|it| it.name.as_str());
    match entry {
        Entry::Key(_, key) => {
            let having = if key.retired.is_some() { "without" } else { "given" };
            Some((name(&key.account)?, format!("{having} the key {}", key.grant.name)))
        }
        Entry::Share(it, share) => {
            let sharing = if share.by.is_some() { "sharing" } else { "no longer sharing" };
            Some((name(&it.owner)?, format!("{sharing} {} with {}", it.bucket, name(&it.reader)?)))
        }
        Entry::Terms(account, terms) => match (terms.revocation, terms.quota) {
            (Some(revocation), _) => {
                Some((name(account).filter(|_| revocation.is_final)?, "given up".into()))
            }
            (None, quota) => Some((name(account)?, format!("limited to {} bytes", quota?))),
        },
        _ => None,
    }
}

/// One epoch of the history. `newest` gives the names, since no server ever leaves the roster.
pub fn epoch(delta: &Delta, newest: &Configuration) -> Value {
    let Delta { certificate, head, changes } = delta;
    let change = |entry: &Entry| match entry {
        Entry::Server(_, it) => {
            Some(json!({ "server": it.name, "state": it.state.as_str(), "address": it.address }))
        }
        Entry::Account(_, it) => Some(
            json!({ "account": it.name, "state": if it.revoked { "revoked" } else { "granted" } }),
        ),
        other => account_news(other, newest)
            .map(|(account, state)| json!({ "account": account, "state": state })),
    };
    let time = changes.iter().find_map(|entry| match entry {
        Entry::Parameter(Parameter::Time(time)) => time.map(|time| time.to_string()),
        _ => None,
    });
    let is_upgraded = certificate.claim.tip.epoch >= newest.parameters().level_since;
    json!({
        "epoch": certificate.claim.tip.epoch.0,
        "level": if is_upgraded { newest.level() } else { Level::ONE },
        "time": time,
        "changes": changes.iter().filter_map(change).collect::<Vec<_>>(),
        "membership_service": names(newest, &head.service.members),
        "moved": head.service.formed == certificate.claim.tip.epoch && head.service.formed != Epoch::FIRST,
        "move_deferred": head.service.move_deferred,
        "committees": head.committees.seats.iter().map(|it| names(newest, it)).collect::<Vec<_>>(),
        "policy": policy(&head.policy),
        "certificate": {
            "cluster_key": certificate.founding.unverified().cluster_key.to_string(),
            "generation": certificate.claim.tip.generation,
            "hash": certificate.hash().to_string(),
            "previous": certificate.claim.previous.to_string(),
            "root": certificate.claim.root.to_string(),
            "signature": hex::encode(certificate.signature.0),
        },
    })
}

/// What a server says of itself.
pub fn report(configuration: &Configuration, report: &Report, details: &Details) -> Value {
    let suspect = |(name, offence): &(String, Offence)| json!({ "server": name, "reason": offence.to_string() });
    let complaint =
        |(name, reporter): &(String, String)| json!({ "server": name, "according_to": reporter });
    let named = json!({
        "suspects": report.suspects.iter().map(suspect).collect::<Vec<_>>(),
        "complaints": report.complaints.iter().map(complaint).collect::<Vec<_>>(),
        "space": SpaceUse::of_server(configuration, report.stored, details.footprint),
        "account_bytes": AccountUse::of_server(configuration, details),
    });
    merged(merged(json!(report), json!(details)), named)
}

fn names(configuration: &Configuration, servers: &[ServerId]) -> Value {
    servers.iter().map(|server| configuration.name_of(*server)).collect()
}

fn policy(policy: &Policy) -> Value {
    let typed = |value: String| value.parse::<u64>().map_or_else(|_| value.into(), Value::from);
    policy
        .settings()
        .into_iter()
        .map(|(key, value)| (key.to_owned(), typed(value)))
        .collect::<Map<_, _>>()
        .into()
}
