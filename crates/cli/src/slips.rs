//! Catches changes that the membership service would accept, and that nobody means.
//!
//! These checks belong to the command. The service must decide as every earlier release does, or
//! its members would sign different configurations.

use std::{net::IpAddr, time::Duration};

use anyhow::{Result, bail, ensure};
use dbqs_config::{
    Admission, Configuration, Level, Parameters, Policy, ServerId, account::AccountChange,
    check_address, fold_name, format_period, request::Change,
};
use dbqs_crypto::PublicKey;
use humantime::format_duration;

/// Each change, also the one that undoes a slip, waits for its epoch to end.
const LONGEST_WAIT_FOR_A_CHANGE: Duration = Duration::from_secs(24 * 3600);
/// One failed member of the service stops it for a few of these.
const LONGEST_VIEW_TIMEOUT: Duration = Duration::from_secs(600);

/// What two servers must not have nearly alike.
#[derive(Clone, Copy)]
struct Identity<'a> {
    name: &'a str,
    zone: Option<&'a str>,
    address: &'a str,
}

impl<'a> From<&'a Admission> for Identity<'a> {
    fn from(it: &'a Admission) -> Self {
        Self { name: &it.name, zone: it.zone.as_deref(), address: &it.address }
    }
}

pub fn check_change(configuration: &Configuration, change: &Change) -> Result<()> {
    let others = |except: Option<ServerId>| {
        let others = configuration.members().filter(move |(id, _)| Some(*id) != except);
        others.map(|(_, it)| Identity {
            name: &it.name,
            zone: it.zone.as_deref(),
            address: &it.address,
        })
    };
    ensure!(
        change.level() <= configuration.level(),
        "this needs level {}, and the cluster is at level {}; see `dbqs admin upgrade`",
        change.level(),
        configuration.level()
    );
    match change {
        Change::Add(admission) => {
            check_key(&admission.key)?;
            match admission.replaces {
                // It has the name and zone of its predecessor, whatever those are.
                Some(old) => check_address_differs(&admission.address, others(Some(old))),
                None => check_server(admission.as_ref().into(), others(None)),
            }
        }
        Change::Readdress(id, address) => check_address_differs(address, others(Some(*id))),
        Change::Grant { name, key } => {
            check_key(key)?;
            let accounts = configuration.roster().accounts.values().filter(|it| !it.revoked);
            check_name_differs("account", name, accounts.map(|it| it.name.as_str()))
        }
        Change::Set(settings)
        | Change::Recover { settings, .. }
        | Change::Refound { settings, .. } => {
            check_settings(configuration.policy(), configuration.parameters(), settings)
        }
        Change::Account(_, AccountChange::AddKey(key, _)) => check_key(key),
        Change::Succeed(succession) => succession.authority.keys.iter().try_for_each(check_key),
        _ => Ok(()),
    }
}

/// For a new cluster.
pub fn check_founding(servers: &[Admission], settings: &[String]) -> Result<()> {
    check_settings(&Policy::default(), &Parameters::new(Level::HIGHEST), settings)?;
    let servers = servers.iter().map(Identity::from);
    servers.clone().enumerate().try_for_each(|(at, it)| check_server(it, servers.clone().take(at)))
}

fn check_key(key: &PublicKey) -> Result<()> {
    ensure!(
        key.is_sound(),
        "the public key is weak or mistyped, so that anyone or nobody could sign for it; copy all that `dbqs keygen` printed"
    );
    Ok(())
}

fn check_server<'a>(
    new: Identity,
    others: impl Iterator<Item = Identity<'a>> + Clone,
) -> Result<()> {
    check_name_differs("server", new.name, others.clone().map(|it| it.name))?;
    check_address_differs(new.address, others.clone())?;
    let mut zones = others.filter_map(|it| it.zone);
    if let Some(zone) = new.zone.filter(|zone| zones.clone().all(|other| other != *zone))
        && let Some(other) = zones.find(|other| fold_name(other) == fold_name(zone))
    {
        bail!(
            "the zones {other} and {zone} would count as two, so one site could hold two copies; write {other} for the same site, or choose a clearly different name"
        );
    }
    Ok(())
}

/// The very same name is left for the service to refuse.
fn check_name_differs<'a>(
    kind: &str,
    name: &str,
    mut others: impl Iterator<Item = &'a str>,
) -> Result<()> {
    match others.find(|other| *other != name && other.eq_ignore_ascii_case(name)) {
        Some(other) => {
            bail!("the {kind} names {other} and {name} differ only in case; choose another")
        }
        None => Ok(()),
    }
}

/// The very same address is left for the service to refuse.
fn check_address_differs<'a>(
    address: &str,
    mut others: impl Iterator<Item = Identity<'a>>,
) -> Result<()> {
    let canonical = |address| {
        let (host, port) = check_address(address).ok()?;
        let host = host.trim_end_matches('.').to_lowercase().replace("localhost", "127.0.0.1");
        Some((host.parse::<IpAddr>().map_or(host, |it| it.to_canonical().to_string()), port))
    };
    let own = canonical(address);
    match others.find(|it| it.address != address && canonical(it.address) == own) {
        Some(Identity { name, address: other, .. }) => {
            bail!("{address} is another way to write {other}, the address of {name}")
        }
        None => Ok(()),
    }
}

/// The longest that a single change waits for its epoch to end.
fn wait_for_a_change(policy: &Policy) -> Duration {
    match policy.epoch_changes {
        1 => policy.epoch_min.min(policy.epoch_every),
        _ => policy.epoch_every,
    }
}

/// Whether a change, also the one that would mend this policy, waits too long for its epoch.
pub fn locks_out(policy: &Policy) -> bool {
    wait_for_a_change(policy) > LONGEST_WAIT_FOR_A_CHANGE
}

/// A policy that is past a limit already may still be changed, as long as that is not for the worse.
fn check_settings(before: &Policy, parameters: &Parameters, settings: &[String]) -> Result<()> {
    // They may have been signed by an earlier release, which let `10M` through.
    let checked = settings.iter().map(|setting| crate::arguments::setting(setting));
    let settings = checked.collect::<Result<Vec<_>, _>>().map_err(anyhow::Error::msg)?;
    let mut after = before.clone();
    // Each is valid at the highest level.
    if let Err(bad) = parameters.clone().set(&mut after, &settings) {
        bail!(
            "{} needs level {}, and the cluster is at level {}; see `dbqs admin upgrade`",
            settings.get(bad.index).map_or("", String::as_str),
            Level::HIGHEST,
            parameters.level
        );
    }
    let wait = wait_for_a_change(&after);
    if locks_out(&after) && wait > wait_for_a_change(before) {
        let cure = match after.epoch_changes {
            1 => "keep epoch_min or epoch_every at 1d or less".into(),
            changes => format!("with epoch_changes={changes}, keep epoch_every at 1d or less"),
        };
        bail!(
            "this policy would lock you out: each change, also the one that undoes it, would wait up to {} for its epoch to end; {cure}",
            format_period(wait)
        );
    }
    ensure!(
        after.view_timeout <= LONGEST_VIEW_TIMEOUT.max(before.view_timeout),
        "this policy would lock you out: one failed member would stop the membership service for {} or longer; keep view_timeout at 10m or less",
        format_duration(after.view_timeout)
    );
    Ok(())
}
