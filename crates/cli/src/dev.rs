//! `dbqs dev`: a cluster of real servers on loopback, each a child process.

use std::{
    net::{TcpListener, UdpSocket},
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use dbqs_client::internal;
use dbqs_config::Configuration;
use dbqs_s3::Credentials;
use futures_util::future::{join_all, select_all};
use tokio::process::{Child, Command};

use crate::{
    arguments::{DEFAULT_PORT, Dev, Global, LogFormat},
    connect, init, output, signals,
};

const DEFAULT_NODES: u16 = 5;
const STOP_PATIENCE: Duration = Duration::from_secs(10);
/// Short, so that epochs and evictions can be watched.
const SETTINGS: [&str; 8] = [
    "epoch_every=1m",
    "epoch_min=500ms",
    "move_every=5",
    "probe_every=500ms",
    "evict_after=20",
    "lease=30s",
    "repair_every=15s",
    "gc_grace=1m",
];
const GREETING: &str = "Hello from a Byzantine quorum.\n";

struct Server {
    folder: PathBuf,
    address: String,
}

pub async fn run(options: Dev, global: &Global) -> Result<()> {
    let mut stop = std::pin::pin!(signals::stop_requested(false)?);
    let (servers, s3_address) = prepare(&options)?;
    let listener = tokio::net::TcpListener::bind(&s3_address).await?;
    let credentials = credentials(&options.dir)?;
    let s3 = credentials.first().map(|keys| advice(&s3_address, keys)).unwrap_or_default();
    let users =
        crate::gateway::connect_all(credentials, global, || Ok(options.dir.join(init::PROFILE)))
            .await?;
    let gateway = dbqs_s3::Options { users, ..Default::default() };
    let mut children =
        servers.iter().map(|it| spawn(&it.folder, global)).collect::<Result<Vec<_>>>()?;
    // `wait` would close them, and that is the signal to stop.
    let lifelines: Vec<_> = children.iter_mut().map(|child| child.stdin.take()).collect();
    let result = tokio::select! {
        () = &mut stop => Ok(()),
        result = supervise(&options.dir, &servers, &mut children, &s3, global) => result,
        served = dbqs_s3::serve(listener, gateway, std::future::pending()) => Ok(served?),
    };
    drop(lifelines);
    let stopped = join_all(children.iter_mut().map(Child::wait));
    tokio::time::timeout(STOP_PATIENCE, stopped).await.context("the servers did not stop")?;
    result
}

/// Random, and kept with the cluster.
fn credentials(dir: &Path) -> Result<Vec<Credentials>> {
    let path = dir.join("s3-credentials");
    if !path.exists() {
        dbqs_files::create(&path, Credentials::generate().render().as_bytes())?;
    }
    Ok(Credentials::read(&path)?)
}

fn advice(address: &str, Credentials { access_key, secret_key, .. }: &Credentials) -> String {
    format!(
        "S3 is at http://{address}:\n\n  \
         export AWS_ACCESS_KEY_ID={access_key}\n  \
         export AWS_SECRET_ACCESS_KEY={secret_key}\n  \
         aws --endpoint-url http://{address} s3 ls"
    )
}

fn check_free(address: &str) -> Result<()> {
    let free =
        UdpSocket::bind(address).map(drop).and_then(|()| TcpListener::bind(address).map(drop));
    free.with_context(|| {
        format!("cannot listen on {address} (is `dbqs dev` running already? if not, try --port)")
    })
}

/// Creates the cluster unless it exists, and gives its servers and the address for S3.
fn prepare(options: &Dev) -> Result<(Vec<Server>, String)> {
    let profile = options.dir.join(init::PROFILE);
    if !profile.exists() {
        let count = options.nodes.unwrap_or(DEFAULT_NODES);
        let servers = init::local_servers(count, options.port.unwrap_or(DEFAULT_PORT))?;
        servers.iter().try_for_each(|server| check_free(&server.address))?;
        check_free(&format!("127.0.0.1:{}", options.port.unwrap_or(DEFAULT_PORT)))?;
        let mut settings = SETTINGS.map(String::from).to_vec();
        if count < 4 {
            eprintln!("warning: with fewer than 4 servers, the cluster tolerates no fault");
            settings.extend(["byzantine=0".into(), "ms_faults=0".into()]);
        }
        init::create(&options.dir, servers, &settings)?;
    }
    let known = internal::recall(&options.dir.join(init::AUTHORITY).join(init::AUTHORITY_PROFILE))?;
    let servers = known.as_ref().map(|it| local_servers(&options.dir, it)).unwrap_or_default();
    ensure!(!servers.is_empty(), "{} holds no server; choose another --dir", options.dir.display());
    let first_port =
        servers.iter().filter_map(|it| Some(dbqs_config::check_address(&it.address).ok()?.1)).min();
    if options.nodes.is_some_and(|nodes| usize::from(nodes) != servers.len())
        || options.port.is_some_and(|port| port.checked_add(1) != first_port)
    {
        eprintln!(
            "warning: {} holds a cluster already, so --nodes and --port are not used",
            options.dir.display()
        );
    }
    servers.iter().try_for_each(|server| check_free(&server.address))?;
    let s3_address =
        format!("127.0.0.1:{}", first_port.map_or(DEFAULT_PORT, |port| port.saturating_sub(1)));
    check_free(&s3_address).map(|()| (servers, s3_address))
}

fn local_servers(dir: &Path, configuration: &Configuration) -> Vec<Server> {
    let listed = dbqs_node::view::members(configuration).into_iter();
    let servers =
        listed.map(|(_, it)| Server { folder: dir.join(&it.name), address: it.address.clone() });
    servers.filter(|server| server.folder.is_dir()).collect()
}

fn spawn(folder: &Path, global: &Global) -> Result<Child> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["node", "--until-stdin-closes"]).arg(folder);
    if matches!(global.log_format, LogFormat::Json) {
        command.args(["--log-format", "json"]);
    }
    if std::env::var_os("RUST_LOG").is_none() {
        command.env("RUST_LOG", "warn");
    }
    command.stdin(Stdio::piped()).kill_on_drop(true).spawn().context("cannot start a server")
}

/// Shows that the cluster works, and then tells of servers that end, for as long as one runs.
async fn supervise(
    dir: &Path,
    servers: &[Server],
    children: &mut [Child],
    s3: &str,
    global: &Global,
) -> Result<()> {
    let waits = children.iter_mut().zip(servers).map(|(child, server)| {
        Box::pin(async move { (child.wait().await, server.folder.display()) })
    });
    let mut running = select_all(waits);
    tokio::select! {
        greeted = greet(dir, servers, s3, global) => greeted?,
        ((_, folder), ..) = &mut running => bail!("the server in {folder} did not start"),
    }
    loop {
        let ((_, folder), _, others) = running.await;
        ensure!(!others.is_empty(), "every server has ended");
        eprintln!("The server in {folder} has ended. To start it again: dbqs node {folder}");
        running = select_all(others);
    }
}

async fn greet(dir: &Path, servers: &[Server], s3: &str, global: &Global) -> Result<()> {
    let profile = dir.join(init::PROFILE);
    let client = connect::open(global, &profile).await?;
    let bucket = client.bucket("hello")?;
    bucket.put("greeting.txt", GREETING).await?;
    let read = bucket.get("greeting.txt").await?;
    ensure!(read.is_some_and(|it| it.bytes() == GREETING), "hello/greeting.txt came back changed");
    client.close().await;

    let program = std::env::args().next().unwrap_or_else(|| "dbqs".into());
    let status = servers.first().map(|server| server.address.as_str()).unwrap_or_default();
    Ok(output::line(format_args!(
        "{count} servers are running from {dir}. They stored and read back hello/greeting.txt.\n\n\
         In another terminal, try:\n\n  \
         export DBQS_PROFILE='{profile}'\n  \
         {program} put docs/readme README.md\n  \
         {program} get docs/readme\n  \
         {program} status\n  \
         curl http://{status}/status\n\n\
         {s3}\n\n\
         Ctrl-C stops the cluster. Its data stays.",
        count = servers.len(),
        dir = dir.display(),
        profile = std::path::absolute(&profile)?.display(),
    ))?)
}
