//! `dbqs healthcheck`, for images that have no shell and no curl.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::arguments::Probe;

pub async fn run(probe: Probe, address: &str, timeout: Duration) -> Result<()> {
    let (path, expected) = match probe {
        Probe::Running => ("/healthz", "200"),
        Probe::Ready => ("/readyz", "200"),
        // A gateway refuses whoever has no key.
        Probe::S3 => ("/", "403"),
    };
    let ask = async {
        let mut stream = tokio::net::TcpStream::connect(address).await?;
        stream
            .write_all(
                format!("GET {path} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n")
                    .as_bytes(),
            )
            .await?;
        let mut start = [0; "HTTP/1.1 200".len()];
        stream.read_exact(&mut start).await?;
        anyhow::Ok(String::from_utf8_lossy(&start).into_owned())
    };
    let answer = tokio::time::timeout(timeout, ask).await.map_err(anyhow::Error::from).flatten();
    let answer = answer.with_context(|| format!("no answer from {address}"))?;
    ensure!(
        answer.starts_with("HTTP/") && answer.ends_with(expected),
        "{address} answers {path} with {answer}"
    );
    Ok(())
}
