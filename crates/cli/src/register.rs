//! `dbqs register`.

use std::io::{Read, Write};
use std::path::Path;

use anyhow::Result;
use dbqs_register_runtime::{Register, administration, serve};
use dbqs_registers::design::PROTOCOLS;
use dbqs_registers::{entry::MAX_VALUE_BYTES, role::Change};
use serde_json::json;

use crate::arguments::{Global, RegisterCommand, Tolerance};
use crate::{exit::Exit, init, output, signals};

pub async fn run(command: RegisterCommand, global: &Global) -> Result<()> {
    let profile = || {
        global
            .profile
            .as_deref()
            .ok_or_else(|| Exit::Usage("name the register's profile with --profile".into()))
    };
    let open = async || anyhow::Ok(Register::open(profile()?).await?.with_timeout(global.timeout));
    match command {
        RegisterCommand::Plan { tolerance, servers, json } => plan(&tolerance, servers, json),
        RegisterCommand::Init {
            dir,
            protocol,
            local,
            port,
            mut servers,
            publishers,
            tolerance,
        } => {
            servers.extend(
                init::local_servers(local.unwrap_or(0), port)?
                    .into_iter()
                    .map(|it| (it.name, it.address)),
            );
            administration::init(
                &dir,
                protocol,
                &tolerance.design(protocol),
                &servers,
                &publishers,
            )?;
            let (count, semantics, dir) = (servers.len(), protocol.semantics(), dir.display());
            Ok(output::line(format_args!(
                "Created a register of {count} servers, which is {semantics}. Start each with: dbqs register serve {dir}/NAME"
            ))?)
        }
        RegisterCommand::Serve { folder, until_stdin_closes } => {
            let stop = signals::stop_requested(until_stdin_closes)?;
            tokio::select! { failed = serve(&folder) => Ok(failed?), () = stop => Ok(()) }
        }
        RegisterCommand::Read => {
            let register = open().await?;
            let value = register.read().await;
            register.close().await;
            let value = value?.ok_or_else(|| Exit::NotFound("a value".into()))?;
            Ok(std::io::stdout().write_all(&value).and_then(|()| std::io::stdout().flush())?)
        }
        RegisterCommand::Write { value } => {
            let (register, mut bytes) = (open().await?, Vec::new());
            match value {
                Some(value) => bytes = value.into(),
                None => {
                    _ = std::io::stdin().take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut bytes)?
                }
            }
            let written = register.write(bytes).await;
            register.close().await;
            Ok(written?)
        }
        RegisterCommand::Reconfigure { add, remove, byzantine, crash, spread } => {
            let change = Change { add: Vec::new(), remove, byzantine, crash, spread };
            reconfigure(profile()?, &add, change, global).await
        }
    }
}

async fn reconfigure(
    profile: &Path,
    add: &[administration::Place],
    change: Change,
    global: &Global,
) -> Result<()> {
    let removed = change.remove.join(", ");
    let written = |folder: std::path::PathBuf| {
        eprintln!(
            "Waiting for the new server. Start it with: dbqs register serve {}",
            folder.display()
        )
    };
    administration::reconfigure(profile, add, change, global.timeout, written).await?;
    Ok(output::line(if removed.is_empty() {
        "Done.".into()
    } else {
        format!("Done. {removed} can be switched off.")
    })?)
}

fn plan(tolerance: &Tolerance, servers: Option<u16>, as_json: bool) -> Result<()> {
    let plans = PROTOCOLS.map(|it| {
        (
            it.name,
            it.semantics().to_string(),
            it.plan(&tolerance.design(it), servers.map(usize::from)),
        )
    });
    if as_json {
        let rows = plans.iter().map(|(protocol, semantics, plan)| match plan {
            Ok((servers, quorums)) => json!({ "protocol": protocol, "semantics": semantics, "servers": servers, "quorums": quorums }),
            Err(error) => json!({ "protocol": protocol, "semantics": semantics, "refused": error.to_string() }),
        });
        return Ok(output::json(&rows.collect())?);
    }
    let rows = plans.map(|(protocol, semantics, plan)| {
        let (servers, quorums) = plan.map_or_else(
            |error| ("-".into(), error.to_string()),
            |(servers, quorums)| (servers.to_string(), quorums),
        );
        vec![protocol.into(), semantics, servers, quorums]
    });
    let titles = ["PROTOCOL", "SEMANTICS", "SERVERS", "QUORUMS"].map(String::from).into();
    Ok(output::table(&[titles].into_iter().chain(rows).collect::<Vec<_>>())?)
}
