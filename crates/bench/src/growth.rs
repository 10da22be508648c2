//! What must not grow with the data.

use std::io::{Read, Write};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dbqs_client::{Client, ListOptions};
use dbqs_tests::{Cluster, dbqs, noise, usage};
use futures_util::{StreamExt, TryStreamExt};

use crate::Arguments;
use crate::load::{self, MANY, Mix, Store, column};
use crate::table::{Better, Table};

pub const PAGE: usize = 1000;

pub async fn run(arguments: &Arguments) -> Result<Table> {
    let (many, huge_mib) = (arguments.pick(1_000_000, 100_000), arguments.pick(4096, 512));
    let mut table = Table::new(format!(
        "4 servers with {many} keys of 1 KiB. The peer is a second cluster with a tenth of them, and for \
         list_page with a hundredth, in alternating rounds. The huge object has {huge_mib} MiB."
    ));
    if arguments.wants("objects") {
        objects(arguments, [many, many / 10], &mut table).await?;
    }
    if arguments.wants("huge") {
        huge(huge_mib, &mut table)?;
    }
    Ok(table)
}

async fn objects(arguments: &Arguments, counts: [usize; 2], table: &mut Table) -> Result<()> {
    let mut clusters = [(); 2].map(|()| Cluster::start(4, &["epoch_min=100ms", "repair_every=1d"]));
    let (stores, few) =
        ([Store::of(&clusters[0]).await?, Store::of(&clusters[1]).await?], counts[1] / 10);
    stores[0].fill(0..counts[0]).await?;
    stores[1].fill(0..few).await?;
    await_rest(&clusters).await;
    let mut pages = [Vec::new(), Vec::new()];
    for (side, keys) in [(0, counts[0]), (1, few)].repeat(arguments.rounds()) {
        pages[side].push(page_ms(&clusters[side], keys).await?);
    }
    table.compare("list_page", "ms", Better::Lower, pages);

    stores[1].fill(few..counts[1]).await?;
    await_rest(&clusters).await;
    compare_rates(arguments, "", &stores, counts, table).await?;
    let peaks =
        |cluster: &Cluster| cluster.running.values().map(|it| usage::peak_mib(it.id())).collect();
    table.compare("server_peak_memory", "MiB", Better::Lower, clusters.each_ref().map(peaks));

    let mut joined = [Vec::new(), Vec::new()];
    for (side, cluster) in clusters.iter_mut().enumerate() {
        let (took, peak_mib) = replace_first(cluster).await?;
        ensure!(
            cluster.status(5)["stored"]["records"] == counts[side],
            "the new server lacks objects"
        );
        joined[side].push((peak_mib, counts[side] as f64 / took.as_secs_f64()));
        cluster.kill_all();
    }
    table.compare("sync_peak_memory", "MiB", Better::Lower, column(&joined, |it| it.0));
    table.compare("sync", "objects/s", Better::Higher, column(&joined, |it| it.1));
    Ok(())
}

/// Replaces the first of four servers by a fifth. Gives the time that it took to sync, and its peak memory in MiB.
pub async fn replace_first(cluster: &mut Cluster) -> Result<(Duration, f64)> {
    cluster.admin(&format!("replace n1 --address {} --out cluster/n5", cluster.address(5))).ok();
    let began = Instant::now();
    cluster.start_servers([5]);
    while cluster.status(5)["ready"] != true {
        ensure!(began.elapsed() < Duration::from_secs(1800), "the sync does not end");
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    Ok((began.elapsed(), usage::peak_mib(cluster.running[&5].id())))
}

/// Reads and writes of two stores with so many keys, in alternating rounds.
pub async fn compare_rates(
    arguments: &Arguments,
    prefix: &str,
    stores: &[Store; 2],
    counts: [usize; 2],
    table: &mut Table,
) -> Result<()> {
    for (case, reads) in [("read_256", 1.0), ("write_256", 0.0)] {
        let mut samples = [Vec::new(), Vec::new()];
        for side in [0, 1].repeat(arguments.rounds()) {
            let mix = Mix::uniform(counts[side], reads, MANY);
            samples[side].push(stores[side].run(mix, arguments.round_length()).await?);
        }
        let rates = column(&samples, |it| it.per_second);
        table.compare(&format!("{prefix}{case}"), "ops/s", Better::Higher, rates);
    }
    Ok(())
}

/// Until the compaction that a bulk load leaves behind is over, or for two minutes.
pub async fn await_rest(clusters: &[Cluster]) {
    let servers = clusters.iter().flat_map(|it| it.running.values());
    let cpu = || servers.clone().map(|it| usage::cpu(it.id())).sum::<Duration>();
    for _ in 0..120 {
        let before = cpu();
        tokio::time::sleep(Duration::from_secs(1)).await;
        if cpu() - before < Duration::from_millis(100) {
            return;
        }
    }
}

/// The mean over pages from random places.
async fn page_ms(cluster: &Cluster, keys: usize) -> Result<f64> {
    const PAGES: u32 = 10;
    let bucket = Client::from_profile(cluster.profile()).await?.bucket("bench")?;
    bucket.head("warm").await?;
    let began = Instant::now();
    for _ in 0..PAGES {
        let after = load::key(rand::random::<usize>() % (keys - PAGE + 1));
        let page: Vec<_> = bucket
            .list_with(ListOptions::default().start_after(after))
            .take(PAGE - 1)
            .try_collect()
            .await?;
        ensure!(page.len() == PAGE - 1, "a page is short");
    }
    Ok((began.elapsed() / PAGES).as_secs_f64() * 1e3)
}

/// Through the command's standard input and output.
fn huge(mib: usize, table: &mut Table) -> Result<()> {
    let (cluster, block) = (Cluster::start(4, &[]), noise(1, 1 << 20));
    for verb in ["put", "get"] {
        let mut command = dbqs(cluster.root());
        command.env("DBQS_PROFILE", cluster.profile()).args([verb, "b/huge"]);
        let (mut child, began) =
            (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?, Instant::now());
        let (mut input, mut output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
        let (mut peak, mut read) = (0.0, block.clone());
        for _ in 0..mib {
            peak = usage::peak_mib(child.id()).max(peak);
            match verb {
                "put" => input.write_all(&block)?,
                _ => output.read_exact(&mut read)?,
            }
            ensure!(read == block, "the object came back wrong");
        }
        drop(input);
        while child.try_wait()?.is_none() {
            peak = usage::peak_mib(child.id()).max(peak);
            std::thread::sleep(Duration::from_millis(2));
        }
        ensure!(child.wait()?.success(), "dbqs {verb} failed");
        table.note(
            &format!("huge_{verb}"),
            "MiB/s",
            vec![mib as f64 / began.elapsed().as_secs_f64()],
        );
        table.note(&format!("huge_{verb}_peak_memory"), "MiB", vec![peak]);
    }
    table.note(
        "huge_server_peak_memory",
        "MiB",
        cluster.running.values().map(|it| usage::peak_mib(it.id())).collect(),
    );
    Ok(())
}
