//! The authority's commands for accounts that exist.

use anyhow::{Context, Result, ensure};
use dbqs_client::{KeyOptions, Rights, internal};
use dbqs_config::{Configuration, Level, account::AccountChange, format_period, request::Change};
use dbqs_crypto::PublicKey;
use tempfile::TempPath;

use super::{Plan, newcomers::Files};
use crate::{
    arguments::{AdminKeyCommand, Global},
    connect, keys,
};

pub fn find(configuration: &Configuration, name: &str) -> Result<PublicKey> {
    configuration
        .roster()
        .account_named(name)
        .with_context(|| format!("there is no such account as {name:?}"))
}

/// The account of this name that was revoked last, and is not given up yet.
fn find_revoked(configuration: &Configuration, name: &str) -> Option<PublicKey> {
    let roster = configuration.roster();
    let named = roster
        .accounts
        .iter()
        .filter(|(key, it)| it.name == name && it.revoked && !roster.is_given_up(key));
    named.map(|it| *it.0).max_by_key(|key| roster.terms_of(key).revocation.map(|it| it.epoch))
}

pub fn revoke(
    configuration: &Configuration,
    name: &str,
    with_blobs: bool,
    yes: bool,
) -> Result<Plan> {
    let account = find(configuration, name)?;
    let what = if with_blobs { "all its records and blobs" } else { "all its records" };
    let warning = match configuration.level() {
        Level::ONE => {
            format!("Revoking {name} gives up {what}, for good. To keep them, copy them first.")
        }
        _ => format!(
            "Revoking {name} shuts it out at once, and gives up {what}, for good, after {}. Until then, `dbqs admin revoke {name} --undo` lets it back in.",
            format_period(configuration.parameters().revoke_grace)
        ),
    };
    let change =
        if with_blobs { Change::RevokeWithBlobs(account) } else { Change::Revoke(account) };
    Ok(Plan { change, files: Files::None, warning: Some((warning, yes)) })
}

pub fn reinstate(configuration: &Configuration, name: &str) -> Result<Change> {
    let missing = || format!("no account named {name:?} is revoked, or revoke_grace has passed");
    find_revoked(configuration, name).map(Change::Reinstate).with_context(missing)
}

/// A revoked account's keys can be changed too, so that it comes back without a stolen one.
pub fn key(
    command: AdminKeyCommand,
    configuration: &Configuration,
    global: &Global,
) -> Result<(Change, Files)> {
    let find = |name| {
        find(configuration, name).or_else(|error| find_revoked(configuration, name).ok_or(error))
    };
    match command {
        AdminKeyCommand::Retire { account, name } => {
            let (account, roster) = (find(&account)?, configuration.roster());
            let is_unretired = |key| roster.keys.get(key).is_none_or(|it| it.retired.is_none());
            let named = Vec::from_iter(
                roster.keys_of(account).filter(|it| it.1.grant.name == name).map(|it| it.0),
            );
            let key = named.iter().find(|key| is_unretired(key));
            let key = key.with_context(|| {
                format!("the account has no key named {name:?}, or it has been retired")
            })?;
            Ok((Change::Account(account, AccountChange::RetireKey(*key)), Files::None))
        }
        AdminKeyCommand::Add { account, name, scope, public_key, out, from } => {
            let grant = internal::grant(
                &name,
                scope.applied_to(KeyOptions::default().rights(Rights::ALL)),
            )?;
            let (account, out) = (find(&account)?, out.unwrap_or_default());
            if let Some(key) = public_key {
                return Ok((
                    Change::Account(account, AccountChange::AddKey(key, grant)),
                    Files::None,
                ));
            }
            let from = from.map_or_else(|| connect::find_profile(global), Ok)?;
            let mut new = keys::successor(&from, &grant)?;
            ensure!(
                new.account == account,
                "{} is not a profile of that account; give one with --from",
                from.display()
            );
            new.cluster = internal::Cluster::of(configuration);
            new.create(&out, &name)?;
            let files = Files::Profile { written: TempPath::try_from_path(out)?, has_key: true };
            Ok((Change::Account(account, AccountChange::AddKey(new.key.public(), grant)), files))
        }
    }
}
