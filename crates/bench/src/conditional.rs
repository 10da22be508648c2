//! Conditional writes, beside etcd's transactions.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use dbqs_client::{Client, Condition};
use dbqs_tests::counter::{self, Increments};
use dbqs_tests::{Cluster, noise, usage};
use futures_util::future::try_join_all;

use crate::Arguments;
use crate::etcd::Etcd;
use crate::load::{MANY, Store, column};
use crate::table::{Better, Table};

const REST: Duration = Duration::from_millis(300);
const WRITERS_PER_PROCESS: usize = 8;

pub async fn run(arguments: &Arguments) -> Result<Table> {
    let (cluster, etcd) = (Cluster::start(4, &[]), Etcd::start().await?);
    let mut table = Table::new(format!(
        "dbqs {}, 4 servers, beside {}, 3 members with their defaults and no TLS. Each writer puts 1 KiB on the \
         condition that its key has the version that it wrote last; {} alternating rounds of {:?}.",
        env!("CARGO_PKG_VERSION"),
        etcd.version,
        arguments.rounds(),
        arguments.round_length(),
    ));
    let stores = [Store::of(&cluster).await?, Store::Etcd(etcd.client.clone())];
    let processes: [Vec<_>; 2] = [
        cluster.running.values().map(|it| it.id()).chain([std::process::id()]).collect(),
        etcd.members.iter().map(|it| it.id()).chain([std::process::id()]).collect(),
    ];
    for (case, writers) in [("own_keys_256", MANY), ("own_keys_1", 1)] {
        if !arguments.wants(case) {
            continue;
        }
        let mut samples = [Vec::new(), Vec::new()];
        for (round, side) in [0, 1].repeat(arguments.rounds()).into_iter().enumerate() {
            tokio::time::sleep(REST).await;
            let cpu = || processes[side].iter().map(|it| usage::cpu(*it)).sum::<Duration>();
            let (before, began) = (cpu(), Instant::now());
            let writer = |number| {
                let (key, until) =
                    (format!("{case}/{round}/{number}"), began + arguments.round_length());
                tokio::spawn(write_own_key(stores[side].clone(), key, until))
            };
            let writes =
                try_join_all((0..writers).map(writer)).await?.into_iter().sum::<Result<f64>>()?;
            samples[side].push((
                writes / began.elapsed().as_secs_f64(),
                (cpu() - before).as_secs_f64() * 1e6 / writes,
            ));
        }
        table.compare(case, "ops/s", Better::Higher, column(&samples, |it| it.0));
        table.compare(&format!("{case}_cpu"), "us/op", Better::Lower, column(&samples, |it| it.1));
    }
    if arguments.wants("one_key") {
        one_key(&cluster, arguments.round_length() * 5, &mut table).await?;
    }
    Ok(table)
}

/// Gives the number of writes. Each must succeed, and a last one on a stale version must not.
async fn write_own_key(store: Store, key: String, until: Instant) -> Result<f64> {
    let (value, mut writes) = (Bytes::from(noise(1, 1024)), 0.0);
    let (mut condition, mut revision) = (Condition::Absent, 0);
    while Instant::now() < until {
        match &store {
            Store::Dbqs(bucket, _) => {
                condition =
                    Condition::Version(bucket.put_if(&key, value.clone(), condition).await?);
            }
            Store::Etcd(client) => {
                revision = client
                    .put_if(key.clone(), value.clone(), revision)
                    .await?
                    .context("refused")?;
            }
        }
        writes += 1.0;
    }
    let is_refused = match &store {
        Store::Dbqs(bucket, _) => bucket.put_if(&key, value, Condition::Absent).await.is_err(),
        Store::Etcd(client) => client.put_if(key, value, 0).await?.is_none(),
    };
    ensure!(is_refused, "a condition was ignored");
    Ok(writes)
}

/// One of the two processes of `one_key`. It prints what each of its writers has achieved.
pub async fn count(profile: &str, length: Duration) -> Result<()> {
    let bucket = Client::from_profile(profile).await?.bucket("bench")?;
    let until = Instant::now() + length;
    let writer = |_| tokio::spawn(counter::increment_until(bucket.clone(), until, Duration::ZERO));
    for Increments { acknowledged, unknown, failed } in
        try_join_all((0..WRITERS_PER_PROCESS).map(writer)).await?
    {
        writeln!(std::io::stdout(), "{acknowledged} {unknown} {failed}")?;
    }
    Ok(())
}

async fn one_key(cluster: &Cluster, length: Duration, table: &mut Table) -> Result<()> {
    let start = || {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([
            "conditional",
            "--count-ms",
            &length.as_millis().to_string(),
            "--count-with",
        ]);
        command.arg(cluster.profile()).stdout(Stdio::piped()).spawn()
    };
    let mut writers = Vec::new();
    for process in [start()?, start()?] {
        for line in String::from_utf8(process.wait_with_output()?.stdout)?.lines() {
            writers.push(line.split(' ').map(str::parse).collect::<Result<Vec<f64>, _>>()?);
        }
    }
    ensure!(writers.len() == 2 * WRITERS_PER_PROCESS, "a writing process has failed");
    let [acknowledged, unknown, failed] =
        [0, 1, 2].map(|at| writers.iter().map(|it| it[at]).sum::<f64>());
    let bucket = Client::from_profile(cluster.profile()).await?.bucket("bench")?;
    let counted = counter::read(&bucket).await? as f64;
    ensure!((acknowledged..=acknowledged + unknown).contains(&counted), "the counter is wrong");
    table.note("one_key", "increments/s", vec![acknowledged / length.as_secs_f64()]);
    table.note("one_key_by_writer", "increments", writers.iter().map(|it| it[0]).collect());
    table.note("one_key_unknown", "%", vec![100.0 * unknown / (acknowledged + unknown + failed)]);
    table.note("one_key_failed", "writes", vec![failed]);
    Ok(())
}
