//! `dbqs admin`: turns a command into a request, signs it, and submits it.

mod authority;
mod newcomers;
mod recover;

use std::{io::IsTerminal, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use dbqs_client::internal::Exchange;
use dbqs_config::{
    Configuration, ServerId, State,
    request::{Change, Refusal},
};
use dbqs_node::health::Survey;

use self::{authority::Authority, newcomers::Files};
use crate::{
    arguments::{Admin, AdminCommand, Global, ServerSpec},
    connect,
    exit::Exit,
    output, submit,
    survey::survey,
};

/// Enough to hear of a newer epoch from the servers that are up.
const PATIENCE: Duration = Duration::from_millis(100);

pub async fn run(options: Admin, global: &Global) -> Result<()> {
    let folder = options
        .authority
        .ok_or(Exit::Usage("give the authority's folder with --authority".into()))?;
    let authority = Authority::open(&folder, options.valid_for)?;
    if options.sign_only {
        let configuration = authority.recall()?;
        let stale = "if that has changed, copy a client's newer .epoch file over the authority's";
        let (change, files) = plan(options.command, &authority, &configuration, &[])
            .with_context(|| format!("as of epoch {} ({stale})", configuration.epoch()))?;
        files.keep(&configuration)?;
        return Ok(output::line(submit::to_text(&authority.sign(&configuration, change)))?);
    }
    let client = connect::open(global, &authority.profile_path()).await?;
    connect::using(client, async |client| {
        let exchange = &mut Exchange::new(client);
        if let AdminCommand::Recover { settings, yes } = options.command {
            return recover::run(exchange, &authority, settings, yes, global.timeout).await;
        }
        let dismisses = matches!(options.command, AdminCommand::Dismiss { .. });
        let Survey { configuration, reports } =
            survey(exchange, PATIENCE * if dismisses { 10 } else { 1 }, global.timeout).await?;
        let (change, files) = plan(
            options.command,
            &authority,
            &configuration,
            &Vec::from_iter(reports.into_keys()),
        )?;
        let advice = advice(&change, &configuration);
        match submit::submit(exchange, &authority.sign(&configuration, change), global.timeout)
            .await
        {
            Ok(configuration) => files.keep(&configuration)?,
            Err(refused) if refused.is::<Refusal>() => return Err(refused),
            // It may yet take effect, and then its keys are needed.
            Err(unknown) => return files.keep(&configuration).and(Err(unknown)),
        }
        Ok(advice.map_or(Ok(()), output::line)?)
    })
    .await
}

fn advice(change: &Change, configuration: &Configuration) -> Option<String> {
    match change {
        Change::Remove(id) if configuration.server(*id)?.state != State::Joining => Some(format!(
            "Leave {} running until its /status says that it can be switched off.",
            configuration.name_of(*id)
        )),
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

/// Asks only where somebody is there to answer.
fn confirm(warning: &str, yes: bool) -> Result<()> {
    eprintln!("{warning}");
    if yes || !std::io::stdin().is_terminal() {
        return Ok(());
    }
    eprint!("Go on? [y/N] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    ensure!(
        ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()),
        "cancelled; nothing was changed"
    );
    Ok(())
}

fn plan(
    command: AdminCommand,
    authority: &Authority,
    configuration: &Configuration,
    answering: &[ServerId],
) -> Result<(Change, Files)> {
    let change = match command {
        AdminCommand::Add { name, address, zone, weight, roles, folder } => {
            let spec = ServerSpec { name, address: address.into(), zone, weight, roles };
            return newcomers::server(authority, configuration, spec, None, &folder);
        }
        AdminCommand::Replace { name, address, folder } => {
            let id =
                find(configuration, &name, |state| state.is_member() && state != State::Joining)
                    .or_else(|_| find(configuration, &name, State::is_member))?;
            let old = configuration.server(id).context("the server is not listed")?.clone();
            let address = address.map_or(old.address, String::from);
            let spec =
                ServerSpec { name, address, zone: old.zone, weight: old.weight, roles: old.roles };
            return newcomers::server(authority, configuration, spec, Some(id), &folder);
        }
        AdminCommand::Recover { .. } => {
            return Err(Exit::Usage(
                "recovery must ask the servers, so it cannot be signed offline".into(),
            )
            .into());
        }
        AdminCommand::Grant { name, out, public_key } => {
            return newcomers::account(configuration, name, out, public_key);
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
            let retiring = find(configuration, &name, |state| state == State::Retiring).ok();
            let id = retiring.with_context(|| format!("no server named {name:?} is retiring"))?;
            ensure!(
                yes || !answering.contains(&id),
                "{name} still answers, and may be handing data over; wait, or give --yes"
            );
            confirm(
                &format!("Data that {name} has not handed over can no longer be fetched from it."),
                yes,
            )?;
            Change::Dismiss(id)
        }
        AdminCommand::Readdress { name, address } => {
            Change::Readdress(find(configuration, &name, State::is_peer)?, address.into())
        }
        AdminCommand::Revoke { name, yes } => {
            let mut accounts = configuration.roster().accounts.iter();
            let found = accounts.find(|(_, account)| account.name == name && !account.revoked);
            let (key, _) =
                found.with_context(|| format!("there is no such account as {name:?}"))?;
            confirm(
                &format!(
                    "Revoking {name} gives up all its records, for good. To keep them, copy them first."
                ),
                yes,
            )?;
            Change::Revoke(*key)
        }
        AdminCommand::Set { settings } => Change::Set(settings),
    };
    Ok((change, Files::None))
}
