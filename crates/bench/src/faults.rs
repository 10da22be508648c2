//! A cluster in trouble, beside the same cluster when all is well.

use std::time::{Duration, Instant};

use anyhow::Result;
use dbqs_client::Client;
use dbqs_tests::{Cluster, Impostor, usage};
use futures_util::TryStreamExt;
use rustix::process::Signal;
use tokio::time::sleep;

use crate::Arguments;
use crate::load::{MANY, Mix, Store, column};
use crate::table::{Better, Table};

const VICTIM: u16 = 4;
/// A slow server runs for the first of these, and is stopped for the second.
const STUTTER: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(90)];
/// For a server that has come back to reconnect and repair itself.
pub const RECOVERY: Duration = Duration::from_secs(5);

pub async fn run(arguments: &Arguments) -> Result<Table> {
    let keys = arguments.pick(100_000, 10_000);
    let mut table = Table::new(format!(
        "4 servers, {keys} keys of 1 KiB, {MANY} in flight, half of them writes. The peer is the healthy cluster, in \
         alternating rounds of {:?}. A slow server is stopped for 90 ms of each 100.",
        arguments.round_length()
    ));
    let mut cluster = Cluster::start(4, &["epoch_min=100ms"]);
    if arguments.wants("idle") {
        idle(&cluster, &mut table, arguments.round_length() * 4).await;
    }
    Store::of(&cluster).await?.fill(0..keys).await?;
    let (mix, length) = (Mix::uniform(keys, 0.5, MANY), arguments.round_length());
    for case in
        ["one_dead", "one_slow", "one_lying"].into_iter().filter(|case| arguments.wants(case))
    {
        let mut samples = [Vec::new(), Vec::new()];
        for _ in 0..3 {
            // A new client, which has no opinion of any server yet. The fault strikes while it runs.
            let store = Store::of(&cluster).await?;
            samples[1].push(store.run(mix, length).await?);
            samples[0].push(troubled(case, &mut cluster, store.run(mix, length)).await?);
            sleep(RECOVERY).await;
        }
        table.compare(case, "ops/s", Better::Higher, column(&samples, |it| it.per_second));
    }
    if arguments.wants("sync") {
        during_sync(&mut cluster, mix, &mut table).await?;
    }
    drop(cluster);
    if arguments.wants("epoch") {
        epochs(&mut table).await?;
    }
    Ok(table)
}

async fn idle(cluster: &Cluster, table: &mut Table, length: Duration) {
    let cpu = || cluster.running.values().map(|it| usage::cpu(it.id())).collect::<Vec<_>>();
    sleep(RECOVERY).await;
    let before = cpu();
    sleep(length).await;
    let shares = cpu()
        .into_iter()
        .zip(before)
        .map(|(after, before)| 100.0 * (after - before).div_duration_f64(length));
    table.note("idle_cpu", "% of a core", shares.collect());
    table.note(
        "idle_memory",
        "MiB",
        cluster.running.values().map(|it| usage::peak_mib(it.id())).collect(),
    );
}

/// Runs `load` while one server has the fault that `case` names.
pub async fn troubled<T>(case: &str, cluster: &mut Cluster, load: impl Future<Output = T>) -> T {
    if case == "one_slow" {
        let victim = &cluster.running[&VICTIM];
        let stutter = async {
            for (signal, pause) in [Signal::CONT, Signal::STOP].into_iter().zip(STUTTER).cycle() {
                victim.signal(signal);
                sleep(pause).await;
            }
        };
        let sample = tokio::select! { sample = load => sample, () = stutter => unreachable!() };
        victim.signal(Signal::CONT);
        return sample;
    }
    cluster.kill(VICTIM);
    let impostor = (case == "one_lying").then(|| Impostor::start(cluster, VICTIM));
    let sample = load.await;
    drop(impostor);
    cluster.start_servers([VICTIM]);
    sample
}

/// A fifth server joins, and takes four fifths of the objects.
async fn during_sync(cluster: &mut Cluster, mix: Mix, table: &mut Table) -> Result<()> {
    let (store, mut p99) = (Store::of(cluster).await?, [Vec::new(), Vec::new()]);
    for _ in 0..5 {
        p99[1].push(store.run(mix, Duration::from_secs(1)).await?.p99_ms);
    }
    cluster.admin(&format!("add n5 --address {} --out cluster/n5", cluster.address(5))).ok();
    cluster.start_servers([5]);
    let began = Instant::now();
    while p99[0].is_empty() || (cluster.status(5)["ready"] != true && p99[0].len() < 300) {
        p99[0].push(store.run(mix, Duration::from_secs(1)).await?.p99_ms);
    }
    let fetched = cluster.status(5)["stored"]["records"].as_f64().unwrap_or_default();
    table.note("sync_under_load", "objects/s", vec![fetched / began.elapsed().as_secs_f64()]);
    table.compare("sync_p99", "ms", Better::Lower, p99);
    Ok(())
}

/// Times a client's first read after an epoch that it has not heard of, and a move of the service.
async fn epochs(table: &mut Table) -> Result<()> {
    let cluster = Cluster::start(7, &["epoch_min=0s", "move_every=0"]);
    let store = Store::of(&cluster).await?;
    store.write(0).await?;
    let mut reads = [Vec::new(), Vec::new()];
    for round in 0..15 {
        cluster.admin(&format!("set remove_after={}", 1000 + round)).ok();
        for samples in &mut reads {
            sleep(Duration::from_millis(100)).await;
            let began = Instant::now();
            store.read(0).await?;
            samples.push(began.elapsed().as_secs_f64() * 1e3);
        }
    }
    table.compare("read_in_new_epoch", "ms", Better::Lower, reads);

    // Each epoch now ends at once and moves the service, so its length is what a move takes.
    let mut epochs = Client::from_profile(cluster.profile()).await?.watch_epochs();
    cluster.admin("set move_every=1 epoch_every=10ms").ok();
    let mut seen = Vec::new();
    while let Some(epoch) = epochs.try_next().await?.filter(|_| seen.len() < 30) {
        seen.push((epoch.number, Instant::now()));
    }
    let moves = seen[10..]
        .windows(2)
        .map(|it| (it[1].1 - it[0].1).as_secs_f64() * 1e3 / (it[1].0 - it[0].0) as f64);
    table.note("epoch_with_move", "ms", moves.collect());
    Ok(())
}
