//! Erasure coding: what it saves on disk, from which size it pays, and what a faulty server costs.

use std::time::Instant;

use anyhow::{Result, ensure};
use dbqs_client::Client;
use dbqs_tests::{Cluster, noise, s3};
use futures_util::TryStreamExt;
use tokio::time::sleep;

use crate::Arguments;
use crate::faults::{RECOVERY, troubled};
use crate::load::{Mix, Store, column};
use crate::table::{Better, Table};

const MIB: usize = 1 << 20;
const IN_FLIGHT: usize = 16;

pub async fn run(arguments: &Arguments) -> Result<Table> {
    let mut table = Table::new(format!(
        "4 servers. For a size, the peer is a cluster with coding=false, with 1 or {IN_FLIGHT} in flight. For a fault, it \
         is the healthy cluster, and one object at a time goes through an S3 gateway."
    ));
    if arguments.wants("disk") {
        disk(arguments, &mut table).await?;
    }
    for kib in [128, 256, 1024].into_iter().filter(|it| arguments.wants(&format!("size_{it}k"))) {
        size(arguments, kib, &mut table).await?;
    }
    for fault in ["one_dead", "one_slow", "one_lying"].into_iter().filter(|it| arguments.wants(it))
    {
        with_fault(arguments, fault, &mut table).await?;
    }
    Ok(table)
}

/// Waits until nothing is whole, and the files have not changed for a while. Gives their bytes.
async fn settled_bytes(cluster: &Cluster) -> u64 {
    let bytes = || cluster.running.keys().map(|it| cluster.data_bytes(*it)).sum::<u64>();
    loop {
        let before = bytes();
        sleep(2 * RECOVERY).await;
        if cluster.is_shrunk() && bytes() == before {
            return before;
        }
    }
}

async fn disk(arguments: &Arguments, table: &mut Table) -> Result<()> {
    let (mut cluster, total) =
        (Cluster::start(4, &["epoch_min=100ms"]), arguments.pick(1024, 256) * MIB);
    let bucket = Client::from_profile(cluster.profile()).await?.bucket("bench")?;
    for number in 0..16 {
        bucket.put(&number.to_string(), noise(number, total / 16)).await?;
    }
    let times = |bytes: u64| vec![bytes as f64 / total as f64];
    table.note("disk", "times the data", times(settled_bytes(&cluster).await));

    let (download, began) = (bucket.open("0").await?.unwrap(), Instant::now());
    for start in (0..total as u64 / 16).step_by(total / 16 / 200) {
        download.read(start..start + 4096).try_collect::<Vec<_>>().await?;
    }
    table.note("disk_read_4k_range", "ms", vec![began.elapsed().as_secs_f64() * 1e3 / 200.0]);

    let began = Instant::now();
    cluster.replace(4, 5);
    table.note(
        "disk_replacement",
        "MB/s",
        vec![total as f64 / 1e6 / began.elapsed().as_secs_f64()],
    );
    table.note("disk_after_replacement", "times the data", times(settled_bytes(&cluster).await));
    Ok(())
}

async fn size(arguments: &Arguments, kib: usize, table: &mut Table) -> Result<()> {
    let clusters =
        ["coding=true", "coding=false"].map(|it| Cluster::start(4, &[it, "gc_grace=1s"]));
    let mut stores = Vec::new();
    for cluster in &clusters {
        stores.push(Store::with_values_of(cluster, kib << 10).await?);
    }
    let keys = 200;
    for store in &stores {
        store.fill(0..keys).await?;
    }
    for (case, reads, in_flight) in
        [("get", 1.0, IN_FLIGHT), ("get_1", 1.0, 1), ("put", 0.0, IN_FLIGHT), ("put_1", 0.0, 1)]
    {
        let mut samples = [Vec::new(), Vec::new()];
        for side in [0, 1].repeat(3) {
            let mix = Mix::uniform(keys, reads, in_flight);
            samples[side].push(stores[side].run(mix, arguments.round_length() / 2).await?);
        }
        let case = format!("size_{kib}k_{case}");
        table.compare(&case, "ops/s", Better::Higher, column(&samples, |it| it.per_second));
    }
    Ok(())
}

/// The rates of a PUT of a new object, and of a GET of one that was stored when all was well.
async fn transfer(
    address: String,
    objects: (Vec<u8>, Vec<u8>),
    is_troubled: bool,
) -> Result<[f64; 2]> {
    let timed = move || {
        let (mut answer, (old, new)) = (vec![1; objects.0.len()], objects);
        let mut rate = |method, path, body: &[u8]| {
            let began = Instant::now();
            s3::request(&address, method, path, body, &mut answer)?;
            anyhow::Ok(old.len() as f64 / 1e6 / began.elapsed().as_secs_f64())
        };
        let get = rate("GET", "/bench/old", &[])?;
        let put =
            rate("PUT", if is_troubled { "/bench/troubled" } else { "/bench/healthy" }, &new)?;
        s3::request(&address, "GET", "/bench/old", &[], &mut answer)?;
        ensure!(answer == old, "the object came back wrong");
        Ok([put, get])
    };
    tokio::task::spawn_blocking(timed).await?
}

async fn with_fault(arguments: &Arguments, fault: &str, table: &mut Table) -> Result<()> {
    let (old, mut samples) = (noise(0, arguments.pick(512, 256) * MIB), [Vec::new(), Vec::new()]);
    for round in 1..=3 {
        // A new cluster, or the repair and the shrinking that follow a fault would slow the next round.
        let mut cluster = Cluster::start(4, &[]);
        let address = cluster.address(0);
        let gateway = s3::start_gateway(&cluster, &address);
        s3::request(&address, "PUT", "/bench", &[], &mut [0; 1000])?;
        s3::request(&address, "PUT", "/bench/old", &old, &mut [0; 1000])?;
        let objects = || (old.clone(), noise(round, old.len()));
        samples[1].push(transfer(address.clone(), objects(), false).await?);
        samples[0].push(troubled(fault, &mut cluster, transfer(address, objects(), true)).await?);
        drop(gateway);
    }
    for (at, case) in ["put", "get"].into_iter().enumerate() {
        table.compare(
            &format!("{fault}_{case}"),
            "MB/s",
            Better::Higher,
            column(&samples, |it| it[at]),
        );
    }
    Ok(())
}
