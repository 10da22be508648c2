//! Says in plain words what a request would do. Every field that has an effect must show.

use dbqs_config::{
    Admission, Configuration, Cosigned, ServerId,
    account::{AccountChange, Grant},
    ceremony::Charter,
    cluster_id,
    request::{Change, Request},
};
use dbqs_crypto::PublicKey;

use crate::output;

/// Puts names for ids, as far as a configuration is known and has them.
struct Names<'a>(Option<&'a Configuration>);

impl Names<'_> {
    fn server(&self, id: &ServerId) -> String {
        match self.0.and_then(|it| it.server(*id)) {
            Some(server) => format!("{} at {}", server.name, server.address),
            None => format!("the server {}, which is not known here", id.0),
        }
    }

    fn account(&self, key: &PublicKey) -> String {
        match self.0.and_then(|it| it.roster().accounts.get(key)) {
            Some(account) => format!("the account {}", account.name),
            None => format!("the account {key}, which is not known here"),
        }
    }

    fn key(&self, key: &PublicKey) -> String {
        let known = self.0.and_then(|it| it.roster().credential(key));
        known.map_or(key.to_string(), |it| format!("{} ({key})", it.grant.name))
    }

    fn add(&self, new: &Admission) -> Vec<String> {
        let mut lines = vec![format!("Add {}.", server_in_words(new))];
        lines.extend(new.replaces.map(|old| format!("It replaces {}.", self.server(&old))));
        lines
    }

    fn give_up(&self, lost: &[ServerId], settings: &[String]) -> Vec<String> {
        let lost = lost
            .iter()
            .map(|id| format!("Give up {}, with all that only it holds.", self.server(id)));
        lost.chain(settings.iter().map(|it| format!("Set {it}."))).collect()
    }

    /// A charter's keys are what counts, so one that is not its server's must stand out.
    fn charter(&self, Charter { generation, members }: &Charter) -> Vec<String> {
        let member = |(id, key): &(ServerId, PublicKey)| match self.0.and_then(|it| it.server(*id))
        {
            Some(server) if server.key == *key => format!("  {}", self.server(id)),
            _ => format!("  the key {key}, which is NOT KNOWN HERE as a server's"),
        };
        let title = format!(
            "Have cluster key number {generation} made by these servers, who then run the membership service:"
        );
        [title].into_iter().chain(members.iter().map(member)).collect()
    }

    fn account_change(&self, account: &PublicKey, change: &AccountChange) -> String {
        let account = self.account(account);
        match change {
            AccountChange::AddKey(key, Grant { name, buckets, rights }) => {
                let buckets = buckets
                    .clone()
                    .map_or("all its buckets".into(), |it| Vec::from_iter(it).join(", "));
                format!(
                    "Give {account} the key {name} ({key}), with the rights {rights} in {buckets}."
                )
            }
            AccountChange::RetireKey(key) => {
                format!("Retire the key {} of {account}.", self.key(key))
            }
            _ => format!("Change a share of {account}. The service will refuse this."),
        }
    }

    fn change(&self, change: &Change) -> Vec<String> {
        vec![match change {
            Change::Add(new) => return self.add(new),
            Change::Remove(id) => format!("Remove {}, once its data has moved.", self.server(id)),
            Change::Place { server, weight, zone } => {
                let zone =
                    zone.as_ref().map_or("no zone".into(), |zone| format!("the zone {zone:?}"));
                format!("Give {} the weight {weight} and {zone}.", self.server(server))
            }
            Change::Dismiss(id) => {
                format!("Stop waiting for {} to hand its data over.", self.server(id))
            }
            Change::Readdress(id, address) => {
                format!("Move {} to the address {address}.", self.server(id))
            }
            Change::Grant { name, key } => format!("Add the account {name}, with the key {key}."),
            Change::Revoke(key) => {
                format!("Revoke {}, and give up its records.", self.account(key))
            }
            Change::RevokeWithBlobs(key) => {
                format!("Revoke {}, and give up its records and its blobs.", self.account(key))
            }
            Change::Reinstate(key) => format!("Undo the revoking of {}.", self.account(key)),
            Change::Quota(key, Some(bytes)) => {
                format!("Set the quota of {} to {}.", self.account(key), output::bytes(*bytes))
            }
            Change::Quota(key, None) => format!("Lift the quota of {}.", self.account(key)),
            Change::Account(key, change) => self.account_change(key, change),
            Change::Set(settings) if settings.is_empty() => "Change nothing.".into(),
            Change::Set(settings) => return self.give_up(&[], settings),
            Change::Recover { lost, settings } => return self.give_up(lost, settings),
            Change::Upgrade(level) => {
                format!("Move the cluster to level {level}. There is no way back.")
            }
            Change::Succeed(succession) => {
                let (authority, key) = (&succession.authority, succession.founding.cluster_key);
                let title = format!(
                    "Hand the cluster to a new authority. Each change will need {} of these keys:",
                    authority.need
                );
                let holders = authority.keys.iter().map(|key| format!("  {key}"));
                let is_known =
                    self.0.is_some_and(|it| *it.warrant().unverified() == succession.founding);
                let vouching = (!is_known).then(|| {
                    format!(
                        "It vouches for the cluster key {key}, which is NOT THE ONE KNOWN HERE."
                    )
                });
                return [title].into_iter().chain(holders).chain(vouching).collect();
            }
            Change::Rekey(charter) => return self.charter(charter),
            Change::Refound { charter, lost, settings, .. } => {
                let title = "Found the membership service again. Sign this only if it is dead, or the cluster splits.";
                return [vec![title.into()], self.give_up(lost, settings), self.charter(charter)]
                    .concat();
            }
            Change::Found { charter, .. } => {
                return [
                    vec!["Found the cluster anew. No running cluster needs this.".into()],
                    self.charter(charter),
                ]
                .concat();
            }
        }]
    }
}

/// A server that is not listed yet.
pub fn server_in_words(server: &Admission) -> String {
    let Admission { name, address, weight, roles, key, forward_key, .. } = server;
    let zone = server.zone.as_ref().map_or("no zone".into(), |it| format!("zone {it}"));
    let roles = [(roles.storage, "storage"), (roles.membership, "membership")];
    let roles = Vec::from_iter(roles.iter().filter(|it| it.0).map(|it| it.1)).join(" and ");
    format!(
        "the server {name} at {address}, in {zone}, of weight {weight}, for {roles}, with the key {key}{forward_key}"
    )
}

pub fn describe(
    root: &PublicKey,
    signed: &Cosigned<Request>,
    configuration: Option<&Configuration>,
) -> Vec<String> {
    let request = signed.unverified();
    let mut lines =
        vec![format!("This request is for the cluster whose profiles name the authority {root}.")];
    lines.extend(
        Names(configuration).change(&request.change).into_iter().map(|it| format!("  {it}")),
    );
    let made = request.time().map(|time| format!("It was made at {time}. ")).unwrap_or_default();
    let seen = configuration
        .map(|it| format!("; the last one seen here is {}", it.epoch()))
        .unwrap_or_default();
    lines.push(format!(
        "{made}It can run from epoch {} to epoch {}{seen}.",
        request.from, request.until
    ));
    lines.extend(
        signed.signers(&cluster_id(root)).iter().map(|key| format!("It is signed by {key}.")),
    );
    lines.extend(configuration.map(|it| format!("It needs {} signatures.", it.authority().need)));
    lines
}
