//! What a server spends on its store.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dbqs_client::{Client, ListOptions};
use dbqs_tests::{Cluster, usage};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::sleep;

use crate::Arguments;
use crate::growth::{await_rest, compare_rates};
use crate::load::{MANY, Mix, Store};
use crate::table::{Better, Table};

pub async fn run(arguments: &Arguments) -> Result<Table> {
    let (many, tiny) = (arguments.pick(1_000_000, 100_000), arguments.pick(10_000_000, 300_000));
    let mut table = Table::new(format!(
        "4 servers with the default policy. settled: {many} keys of 1 KiB. tiny: {tiny} keys of 100 bytes, beside \
         100000. list: beside a bucket from which nothing was deleted."
    ));
    if arguments.wants("protocol") {
        protocol_share(arguments, &mut table).await?;
    }
    if arguments.wants("list") {
        list_after_deletes(arguments, &mut table).await?;
    }
    if arguments.wants("settled") {
        settled(arguments, many, &mut table).await?;
    }
    if arguments.wants("tiny") {
        tiny_objects(arguments, [tiny, 100_000], &mut table).await?;
    }
    Ok(table)
}

fn of_each<T>(cluster: &Cluster, reading: impl Fn(u32) -> T) -> Vec<T> {
    cluster.running.values().map(|it| reading(it.id())).collect()
}

/// Of each server: the CPU seconds of its protocol task, and of all of it.
fn cpu_seconds(cluster: &Cluster) -> Result<Vec<(f64, f64)>> {
    let servers = cluster.running.iter().map(|(server, process)| {
        let (_, metrics) = cluster.http(*server, "/metrics").context("no metrics")?;
        let line =
            metrics.lines().find_map(|it| it.strip_prefix("dbqs_protocol_cpu_seconds_total "));
        Ok((line.context("no such metric")?.parse()?, usage::cpu(process.id()).as_secs_f64()))
    });
    servers.collect()
}

async fn protocol_share(arguments: &Arguments, table: &mut Table) -> Result<()> {
    for (case, bytes, keys, in_flight) in
        [("protocol_share_small", 1 << 10, 100_000, MANY), ("protocol_share_large", 8 << 20, 64, 2)]
    {
        let cluster = Cluster::start(4, &[]);
        let (store, before) =
            (Store::with_values_of(&cluster, bytes).await?, cpu_seconds(&cluster)?);
        store.run(Mix::uniform(keys, 0.0, in_flight), arguments.round_length() * 4).await?;
        let spent = cpu_seconds(&cluster)?.into_iter().zip(before);
        table.note(
            case,
            "%",
            spent.map(|(to, from)| 100.0 * (to.0 - from.0) / (to.1 - from.1)).collect(),
        );
    }
    Ok(())
}

/// Lists the top folder of a bucket at once after many deletes below it, and again later.
async fn list_after_deletes(arguments: &Arguments, table: &mut Table) -> Result<()> {
    let (cluster, count) = (Cluster::start(4, &[]), arguments.pick(30_000, 5000));
    let client = Client::from_profile(cluster.profile()).await?;
    let buckets = [client.bucket("used")?, client.bucket("fresh")?];
    for bucket in &buckets {
        bucket.put("kept", "value").await?;
    }
    for is_delete in [false, true] {
        let write = async |number| match (format!("gone/{number}"), is_delete) {
            (key, true) => buckets[0].delete(&key).await.map(drop),
            (key, false) => buckets[0].put(&key, "value").await.map(drop),
        };
        stream::iter(0..count).map(write).buffer_unordered(MANY).try_collect::<()>().await?;
    }
    for (case, wait) in [("list_after_deletes", 0), ("list_after_deletes_and_rest", 10)] {
        sleep(Duration::from_secs(wait)).await;
        let mut samples = [Vec::new(), Vec::new()];
        for side in [0, 1].repeat(arguments.rounds()) {
            let (began, top) = (Instant::now(), ListOptions::default().delimiter("/"));
            let entries: Vec<_> = buckets[side].list_with(top).try_collect().await?;
            ensure!(entries.len() == 1, "a listing is wrong");
            samples[side].push(began.elapsed().as_secs_f64() * 1e3);
        }
        table.compare(case, "ms", Better::Lower, samples);
    }
    Ok(())
}

/// What filling has written to disk, and then the CPU over one period of repair, with the scrub running.
async fn settled(arguments: &Arguments, count: usize, table: &mut Table) -> Result<()> {
    let period = Duration::from_secs(arguments.pick(600, 30));
    let (began, setting) = (Instant::now(), format!("repair_every={}s", period.as_secs()));
    let cluster = [Cluster::start(4, &[&setting])];
    Store::of(&cluster[0]).await?.fill(0..count).await?;
    sleep(Duration::from_secs(5)).await;
    await_rest(&cluster).await;
    let written = of_each(&cluster[0], |it| usage::written_bytes(it) as f64 / (count << 10) as f64);
    table.note("settled_bytes_written", "for each byte of values", written);

    sleep(period.saturating_sub(began.elapsed())).await;
    let before = of_each(&cluster[0], usage::cpu);
    sleep(period).await;
    let spent = of_each(&cluster[0], usage::cpu).into_iter().zip(before);
    let shares = spent.map(|(to, from)| 100.0 * to.saturating_sub(from).div_duration_f64(period));
    table.note("settled_idle_cpu", "% of a core", shares.collect());
    Ok(())
}

async fn tiny_objects(arguments: &Arguments, counts: [usize; 2], table: &mut Table) -> Result<()> {
    let mut clusters = [(); 2].map(|()| Cluster::start(4, &["repair_every=1d"]));
    let stores = [
        Store::with_values_of(&clusters[0], 100).await?,
        Store::with_values_of(&clusters[1], 100).await?,
    ];
    for (store, count) in stores.iter().zip(counts) {
        store.fill(0..count).await?;
    }
    await_rest(&clusters).await;
    compare_rates(arguments, "tiny_", &stores, counts, table).await?;
    let peaks = clusters.each_ref().map(|it| of_each(it, usage::peak_mib));
    table.compare("tiny_server_peak_memory", "MiB", Better::Lower, peaks);

    let mut restarts = Vec::new();
    for server in 1..=3 {
        // So that it has a log to replay.
        stores[0].run(Mix::uniform(counts[0], 0.0, MANY), arguments.round_length()).await?;
        clusters[0].kill(server);
        let began = Instant::now();
        clusters[0].start_servers([server]);
        ensure!(clusters[0].status(server)["ready"] == true, "a server is not ready");
        restarts.push(began.elapsed().as_secs_f64());
    }
    table.note("tiny_ready_after_kill", "s", restarts);
    Ok(())
}
