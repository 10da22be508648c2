//! `dbqs s3`.

use std::{collections::HashMap, path::PathBuf};

use anyhow::{Context, Result};
use dbqs_client::Client;
use dbqs_s3::{Credentials, Options, Tls};
use futures_util::future::join_all;
use tokio::net::TcpListener;

use crate::arguments::{Gateway, Global};
use crate::exit::Exit;
use crate::{connect, signals};

fn credentials(options: &Gateway) -> Result<Vec<Credentials>> {
    if let Some(file) = &options.credentials {
        return Ok(Credentials::read(file)?);
    }
    let variable =
        |name| std::env::var(name).ok().map(|it| it.trim().to_owned()).filter(|it| !it.is_empty());
    let pair = variable("DBQS_S3_ACCESS_KEY").zip(variable("DBQS_S3_SECRET_KEY"));
    let advice = "set DBQS_S3_ACCESS_KEY and DBQS_S3_SECRET_KEY, or give --credentials FILE";
    let (access_key, secret_key) =
        pair.ok_or(Exit::Usage(format!("the gateway needs keys: {advice}")))?;
    Ok(vec![Credentials { access_key, secret_key, profile: None }])
}

/// Gives each access key the client of its profile. `own` finds the one for those that name none.
pub async fn connect_all(
    credentials: Vec<Credentials>,
    global: &Global,
    own: impl Fn() -> Result<PathBuf>,
) -> Result<Vec<(Credentials, Client)>> {
    let (mut clients, mut users) = (HashMap::<Option<PathBuf>, Client>::new(), Vec::new());
    for keys in credentials {
        let client = match clients.get(&keys.profile) {
            Some(client) => client.clone(),
            None => connect::open(global, &keys.profile.clone().map_or_else(&own, Ok)?).await?,
        };
        clients.insert(keys.profile.clone(), client.clone());
        users.push((keys, client));
    }
    Ok(users)
}

/// Only its owner may read a new log, since it has the names of keys.
fn open_log(path: &std::path::Path) -> Result<Box<dyn std::io::Write + Send>> {
    use std::os::unix::fs::OpenOptionsExt;
    if path.as_os_str() == "-" {
        return Ok(Box::new(std::io::stdout()));
    }
    let file = std::fs::OpenOptions::new().create(true).append(true).mode(0o600).open(path);
    Ok(Box::new(file.with_context(|| format!("cannot open {}", path.display()))?))
}

pub async fn run(options: Gateway, global: &Global) -> Result<()> {
    let credentials = credentials(&options)?;
    let tls = options
        .tls_cert
        .zip(options.tls_key)
        .map(|(chain, key)| Tls::read(&chain, &key))
        .transpose()?;
    let stop = signals::stop_requested(options.until_stdin_closes)?;
    let users = connect_all(credentials, global, || connect::find_profile(global)).await?;
    let clients = Vec::from_iter(users.iter().map(|it| it.1.clone()));
    let listener = TcpListener::bind(&options.listen)
        .await
        .with_context(|| format!("cannot listen on {}", options.listen))?;
    let address = listener.local_addr()?;
    let metrics = match &options.metrics {
        Some(address) => Some(
            TcpListener::bind(address)
                .await
                .with_context(|| format!("cannot listen on {address}"))?,
        ),
        None => None,
    };
    let access_log = options.access_log.as_deref().map(open_log).transpose()?;
    if tls.is_none() && !address.ip().is_loopback() {
        eprintln!(
            "warning: without --tls-cert, objects cross the network to {address} in the clear"
        );
    }
    eprintln!("Serving S3 at {}://{address}", if tls.is_some() { "https" } else { "http" });
    let (domains, allows_public) = (options.domains, options.allow_public);
    dbqs_s3::serve(
        listener,
        Options { users, domains, tls, allows_public, metrics, access_log },
        stop,
    )
    .await?;
    join_all(clients.into_iter().map(Client::close)).await;
    Ok(())
}
