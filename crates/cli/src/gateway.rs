//! `dbqs s3`.

use anyhow::{Context, Result};
use dbqs_s3::{Credentials, Options, Tls};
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
    Ok(vec![Credentials { access_key, secret_key }])
}

pub async fn run(options: Gateway, global: &Global) -> Result<()> {
    let credentials = credentials(&options)?;
    let tls = options
        .tls_cert
        .zip(options.tls_key)
        .map(|(chain, key)| Tls::read(&chain, &key))
        .transpose()?;
    let stop = signals::stop_requested(options.until_stdin_closes)?;
    let client = connect::open(global, &connect::find_profile(global)?).await?;
    let listener = TcpListener::bind(&options.listen)
        .await
        .with_context(|| format!("cannot listen on {}", options.listen))?;
    let address = listener.local_addr()?;
    if tls.is_none() && !address.ip().is_loopback() {
        eprintln!(
            "warning: without --tls-cert, objects cross the network to {address} in the clear"
        );
    }
    eprintln!("Serving S3 at {}://{address}", if tls.is_some() { "https" } else { "http" });
    dbqs_s3::serve(
        client.clone(),
        listener,
        Options { credentials, domains: options.domains, tls },
        stop,
    )
    .await;
    client.close().await;
    Ok(())
}
