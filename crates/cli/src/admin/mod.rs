//! `dbqs admin`: turns a command into a request, signs it, and submits it.

mod accounts;
mod holder;
mod newcomers;
mod recover;
mod settle;
mod trust;
pub mod upgrade;

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use dbqs_client::internal::Exchange;
use dbqs_config::{
    Configuration, Level, ServerId, State,
    request::{Change, Refusal},
};
use dbqs_node::{health::Survey, view};

pub use self::holder::Holder;
use self::newcomers::Files;
use crate::{
    arguments::{Admin, AdminCommand, Global, ServerSpec},
    confirm::confirm,
    exit::Exit,
    fit, output, request, slips, submit,
    survey::survey,
};

/// Enough to hear of a newer epoch from the servers that are up.
const PATIENCE: Duration = Duration::from_millis(100);
/// Enough for a distant server to show that it is alive, before it is done without.
const LONG_PATIENCE: Duration = Duration::from_secs(3);

pub async fn run(options: Admin, global: &Global) -> Result<()> {
    let folder = options
        .authority
        .ok_or(Exit::Usage("give the authority's folder with --authority".into()))?;
    let mut holder = Holder::open(&folder)?;
    holder.valid_for = options.valid_for;
    if options.sign_only {
        let configuration = holder.recall(global)?;
        holder.check_offline(&configuration)?;
        let stale = "if that has changed, copy a client's newer .epoch file over the authority's";
        let planned = plan(options.command, (&holder, global), &configuration, None)
            .with_context(|| format!("as of epoch {} ({stale})", configuration.epoch()))?;
        let (change, files) = planned.confirmed(&configuration).await?;
        let request = holder.sign(&configuration, change)?;
        files.keep(&configuration)?;
        return Ok(output::line(request::to_text(configuration.root(), &request))?);
    }
    if options.json {
        output::reserve_for_json();
    }
    let run = async |client: &dbqs_client::Client| {
        let exchange = &mut Exchange::new(client);
        carry_out(exchange, options.command, &holder, global).await?;
        let epoch = exchange.configuration().await?.epoch();
        if options.wait {
            settle::wait(exchange, epoch, global.timeout).await?;
        }
        Ok(if options.json {
            output::json(&serde_json::json!({ "epoch": epoch.0, "settled": options.wait }))
        } else {
            Ok(())
        }?)
    };
    holder.with_client(global, run).await
}

/// Returns once an epoch holds the change.
async fn carry_out(
    exchange: &mut Exchange,
    command: AdminCommand,
    holder: &Holder,
    global: &Global,
) -> Result<()> {
    if let AdminCommand::Recover(options) = command {
        return recover::run(exchange, holder, options, global.timeout).await;
    }
    if let AdminCommand::Upgrade { yes } = command {
        return upgrade::run(exchange, holder, yes, global.timeout).await;
    }
    let needs_all = matches!(command, AdminCommand::Dismiss { .. } | AdminCommand::Rekey { .. });
    let is_forced = matches!(
        command,
        AdminCommand::Set { force: true, .. } | AdminCommand::Place { force: true, .. }
    );
    let patience = if needs_all { LONG_PATIENCE } else { PATIENCE };
    let Survey { configuration, reports, .. } = survey(exchange, patience, global.timeout).await?;
    holder.check(&configuration)?;
    let need = configuration.authority().need;
    ensure!(
        need == 1,
        "each change needs {need} signatures; run this with --sign-only, have others `dbqs cosign` what it prints, and then `dbqs submit` that"
    );
    let answering = Vec::from_iter(reports.into_keys());
    let planned = plan(command, (holder, global), &configuration, Some(&answering))?;
    let (change, files) = planned.confirmed(&configuration).await?;
    if !is_forced {
        fit::check(exchange, &change, global.timeout).await?;
    }
    let advice = advice(&change, &configuration);
    let request = holder.sign(&configuration, change)?;
    match submit::submit(exchange, &request, global.timeout).await {
        Ok(configuration) => files.keep(&configuration)?,
        Err(refused) if refused.is::<Refusal>() => return Err(refused),
        // It may yet take effect, and then its keys are needed.
        Err(unknown) => return files.keep(&configuration).and(Err(unknown)),
    }
    Ok(advice.map_or(Ok(()), output::line)?)
}

/// What a command is about to ask for.
struct Plan {
    change: Change,
    files: Files,
    /// What it destroys, and whether `--yes` was given.
    warning: Option<(String, bool)>,
}

impl Plan {
    async fn confirmed(self, configuration: &Configuration) -> Result<(Change, Files)> {
        slips::check_change(configuration, &self.change)?;
        if let Some((warning, yes)) = &self.warning {
            confirm(warning, *yes).await?;
        }
        Ok((self.change, self.files))
    }
}

/// What the operator is to do once the change is made.
fn advice(change: &Change, configuration: &Configuration) -> Option<String> {
    let if_dead = |name| format!("If it is dead, run `dbqs admin dismiss {name}`.");
    let describe = |id| {
        Some(format!("{} at {}", configuration.label_of(id), configuration.server(id)?.address))
    };
    match change {
        Change::Remove(id) if configuration.server(*id)?.state == State::Joining => {
            Some(format!("{} will not join.", describe(*id)?))
        }
        Change::Remove(id) => Some(format!(
            "Leave {} running until its /status says that it can be switched off. {}",
            describe(*id)?,
            if_dead(&configuration.server(*id)?.name)
        )),
        Change::Add(new) => {
            let old = configuration.server(new.replaces?)?;
            let name = &old.name;
            let first = format!("Once the new {name} answers, it takes the place of the old one");
            Some(match old.address == new.address {
                true => format!(
                    "{first}, at the same address. Then run `dbqs admin dismiss {name}`, which drops only the old one."
                ),
                false => format!(
                    "{first}. Leave that running at {} until it can be switched off. {}",
                    old.address,
                    if_dead(name)
                ),
            })
        }
        _ => None,
    }
}

/// Of a server and its joining replacement, the replacement.
fn find(
    configuration: &Configuration,
    name: &str,
    wanted: impl Fn(State) -> bool,
) -> Result<ServerId> {
    let named =
        configuration.roster().iter_servers().filter(|(_, it)| it.name == name && wanted(it.state));
    let newest = named.max_by_key(|(_, it)| (it.state == State::Joining, it.state.is_member()));
    newest
        .map(|(id, _)| id)
        .with_context(|| format!("there is no such server as {name:?}; `dbqs status` lists them"))
}

fn plan(
    command: AdminCommand,
    (holder, global): (&Holder, &Global),
    configuration: &Configuration,
    answering: Option<&[ServerId]>,
) -> Result<Plan> {
    let with_files = |(change, files)| Plan { change, files, warning: None };
    let mut warning = None;
    let change = match command {
        AdminCommand::Add { name, address, zone, weight, roles, folder } => {
            let spec = ServerSpec { name, address: address.into(), zone, weight, roles };
            return newcomers::server(holder, configuration, spec, None, &folder).map(with_files);
        }
        AdminCommand::Replace { name, address, folder } => {
            let id =
                find(configuration, &name, |state| state.is_member() && state != State::Joining)
                    .or_else(|_| find(configuration, &name, State::is_member))?;
            let old = configuration.server(id).context("the server is not listed")?.clone();
            let address = address.map_or(old.address, String::from);
            let spec =
                ServerSpec { name, address, zone: old.zone, weight: old.weight, roles: old.roles };
            return newcomers::server(holder, configuration, spec, Some(id), &folder)
                .map(with_files);
        }
        AdminCommand::Recover(_) => {
            return Err(Exit::Usage(
                "recovery must ask the servers, so it cannot be signed offline".into(),
            )
            .into());
        }
        AdminCommand::Grant { name, out, public_key } => {
            return newcomers::account(configuration, name, out, public_key).map(with_files);
        }
        AdminCommand::Remove { name } => match find(configuration, &name, State::is_member) {
            Err(_) if find(configuration, &name, State::is_peer).is_ok() => {
                bail!(
                    "{name} is removed already, and is handing its data over; if it is gone for good, use `dismiss`"
                )
            }
            found => Change::Remove(found?),
        },
        AdminCommand::Dismiss { name, yes } => {
            let retiring = view::retiring(configuration).into_iter().filter(|it| it.1.name == name);
            let answering = answering.unwrap_or_default();
            // Of several with this name, one that is silent.
            let found = retiring.min_by_key(|(id, _)| answering.contains(id));
            let (id, _) = found.with_context(|| format!("no server named {name:?} is retiring"))?;
            let label = configuration.label_of(id);
            ensure!(
                yes || !answering.contains(&id),
                "{label} still answers, and may be handing data over; wait, or give --yes"
            );
            let lost =
                format!("Data that {label} has not handed over can no longer be fetched from it.");
            warning = Some((lost, yes));
            Change::Dismiss(id)
        }
        AdminCommand::Readdress { name, address } => {
            Change::Readdress(find(configuration, &name, State::is_peer)?, address.into())
        }
        AdminCommand::Place { name, weight, zone, no_zone, .. } => {
            ensure!(
                configuration.level() >= Level::TWO,
                "this needs level 2; see `dbqs admin upgrade`"
            );
            let server = find(configuration, &name, State::is_member)?;
            let old = configuration.server(server).context("the server is not listed")?;
            Change::Place {
                server,
                weight: weight.unwrap_or(old.weight),
                zone: zone.or(old.zone.clone()).filter(|_| !no_zone),
            }
        }
        AdminCommand::Revoke { name, undo: true, .. } => accounts::reinstate(configuration, &name)?,
        AdminCommand::Revoke { name, blobs, yes, .. } => {
            return accounts::revoke(configuration, &name, blobs, yes);
        }
        AdminCommand::Quota { account, size } => {
            Change::Quota(accounts::find(configuration, &account)?, size.0)
        }
        AdminCommand::Key(command) => {
            return accounts::key(command, configuration, global).map(with_files);
        }
        AdminCommand::Authority { need, public_keys, yes } => {
            return trust::succeed(configuration, need, &public_keys, yes);
        }
        AdminCommand::Rekey { without } => {
            trust::rekey(holder, configuration, &without, answering)?
        }
        AdminCommand::Set { settings, .. } => Change::Set(settings),
        AdminCommand::Upgrade { yes } => {
            warning = Some((upgrade::WARNING.into(), yes));
            Change::Upgrade(Level::HIGHEST)
        }
    };
    Ok(Plan { change, files: Files::None, warning })
}
