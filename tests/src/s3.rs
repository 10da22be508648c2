//! The least S3 client that puts and gets one object, so that the servers are what is measured, and a
//! gateway for it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::{digest, hmac};

use crate::{Cluster, Process, command, wait_until};

/// Garage wants keys of this form. They protect nothing: all traffic stays on this machine.
pub const ACCESS_KEY: &str = "GK0123456789abcdef01234567";
pub const SECRET_KEY: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";
pub const REGION: &str = "us-east-1";

fn head(address: &str, method: &str, path: &str, length: usize) -> String {
    let time =
        humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace(['-', ':'], "");
    let scope = format!("{}/{REGION}/s3/aws4_request", &time[..8]);
    let names = "host;x-amz-content-sha256;x-amz-date";
    let headers =
        format!("host:{address}\nx-amz-content-sha256:UNSIGNED-PAYLOAD\nx-amz-date:{time}\n");
    let (resource, query) = path.split_once('?').unwrap_or((path, ""));
    let canonical = format!("{method}\n{resource}\n{query}\n{headers}\n{names}\nUNSIGNED-PAYLOAD");
    let text = format!(
        "AWS4-HMAC-SHA256\n{time}\n{scope}\n{}",
        hex::encode(digest::digest(&digest::SHA256, canonical.as_bytes()))
    );
    let mac = |key: Vec<u8>, part: &str| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes()).as_ref().to_vec()
    };
    let signature = hex::encode(
        scope.split('/').chain([text.as_str()]).fold(format!("AWS4{SECRET_KEY}").into(), mac),
    );
    format!(
        "{method} {path} HTTP/1.1\n{headers}content-length:{length}\n\
         authorization:AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{scope},SignedHeaders={names},Signature={signature}\n\n"
    )
    .replace('\n', "\r\n")
}

/// A query in `path` must be in its canonical form. The answer's body goes to the start of `answer`. Gives its length.
pub fn request(
    address: &str,
    method: &str,
    path: &str,
    body: &[u8],
    answer: &mut [u8],
) -> Result<usize> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_nodelay(true)?;
    stream.write_all(head(address, method, path, body.len()).as_bytes())?;
    stream.write_all(body)?;
    let mut stream = BufReader::new(stream);
    let lines: Vec<_> =
        (&mut stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let length = lines
        .iter()
        .find_map(|line| line.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok());
    let length = length.filter(|_| method != "HEAD");
    let answer = answer.get_mut(..length.unwrap_or(0)).context("the answer is too long")?;
    stream.read_exact(answer)?;
    ensure!(
        lines.first().is_some_and(|it| it.starts_with("HTTP/1.1 20")),
        "{lines:?} {}",
        String::from_utf8_lossy(answer)
    );
    Ok(answer.len())
}

/// Starts a gateway for the cluster's first profile.
pub fn start_gateway(cluster: &Cluster, address: &str) -> Process {
    let mut command = command(&cluster.binary, cluster.root());
    command
        .env("DBQS_S3_ACCESS_KEY", ACCESS_KEY)
        .env("DBQS_S3_SECRET_KEY", SECRET_KEY)
        .env("DBQS_PROFILE", cluster.profile())
        .args(["s3", "--until-stdin-closes", "--listen", address]);
    let gateway = Process::spawn(&mut command, cluster.path("s3.log"));
    wait_until("the gateway listens", || gateway.log().contains("Serving"));
    gateway
}
