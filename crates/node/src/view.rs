//! The JSON that `/status` and `dbqs status` share.

use dbqs_config::{Configuration, Server, ServerId, State};
use serde_json::{Map, Value, json};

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
    let names = |ids: &Vec<ServerId>| ids.iter().map(|id| configuration.name_of(*id)).collect();
    let list =
        |servers: Vec<(_, &Server)>| servers.iter().map(|it| server(it.1)).collect::<Vec<_>>();
    let committees: Vec<Value> = configuration.head().committees.seats.iter().map(names).collect();
    let service: Value = names(&configuration.service().members);
    let policy = configuration.policy().settings().into_iter().map(|(key, value)| {
        (key.to_owned(), value.parse::<u64>().map_or_else(|_| value.into(), Value::from))
    });
    json!({
        "epoch": configuration.epoch().0,
        "cluster_key": configuration.cluster_key().to_string(),
        "servers": list(members(configuration)),
        "retiring": list(retiring(configuration)),
        "membership_service": service,
        "move_deferred": configuration.service().move_deferred,
        "committees": committees,
        "policy": policy.collect::<Map<_, _>>(),
    })
}

/// The fields of both objects.
pub fn merged(mut first: Value, second: Value) -> Value {
    if let (Some(first), Value::Object(second)) = (first.as_object_mut(), second) {
        first.extend(second);
    }
    first
}
