//! One key with very many versions, beside as many keys in a bucket without versioning.

use std::time::Instant;

use anyhow::{Result, ensure};
use dbqs_client::{Bucket, Client, Versioning};
use dbqs_tests::{Cluster, noise};
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::Arguments;
use crate::growth::{PAGE, await_rest, replace_first};
use crate::load::{self, MANY, column};
use crate::table::{Better, Table};

const READS: u32 = 500;

pub async fn run(arguments: &Arguments) -> Result<Table> {
    let count = arguments.pick(100_000, 10_000);
    let mut table = Table::new(format!(
        "4 servers, and one key with {count} versions of 1 KiB. The peer is a second cluster with as many keys, \
         and no versioning."
    ));
    let mut clusters = [(); 2].map(|()| Cluster::start(4, &["epoch_min=100ms", "repair_every=1d"]));
    let buckets = [bucket(&clusters[0]).await?, bucket(&clusters[1]).await?];
    buckets[0].change_settings(|it| it.versioning = Versioning::On).await?;
    let (value, key) = (noise(1, 1024), |side, number| load::key(side * number));

    let mut writes = [Vec::new(), Vec::new()];
    for (side, bucket) in buckets.iter().enumerate() {
        let (began, value) = (Instant::now(), &value);
        let put = |number| async move { bucket.put(&key(side, number), value.clone()).await };
        let written = stream::iter(0..count).map(put).buffer_unordered(MANY);
        written.try_for_each(|_| async { Ok(()) }).await?;
        writes[side].push(count as f64 / began.elapsed().as_secs_f64());
    }
    table.compare("write_256", "ops/s", Better::Higher, writes);
    await_rest(&clusters).await;

    let mut samples = [Vec::new(), Vec::new()];
    for side in [0, 1].repeat(arguments.rounds()) {
        let (bucket, began) = (&buckets[side], Instant::now());
        for _ in 0..READS {
            let found = bucket.get(&key(side, 0)).await?;
            ensure!(found.is_some_and(|it| it.into_bytes() == value), "the value came back wrong");
        }
        let (read, began) = (began.elapsed() / READS, Instant::now());
        ensure!(listed(bucket, side == 0, PAGE).await? == PAGE, "a page is short");
        samples[side].push([read, began.elapsed()].map(|it| it.as_secs_f64() * 1e3));
    }
    table.compare("read_1", "ms", Better::Lower, column(&samples, |it| it[0]));
    table.compare("list_page", "ms", Better::Lower, column(&samples, |it| it[1]));

    let mut samples = [Vec::new(), Vec::new()];
    for (side, cluster) in clusters.iter_mut().enumerate() {
        let began = Instant::now();
        ensure!(listed(&buckets[side], side == 0, count + 1).await? == count, "a listing is wrong");
        let listing = began.elapsed();
        let (sync, peak_mib) = replace_first(cluster).await?;
        samples[side].push([listing.as_secs_f64(), sync.as_secs_f64(), peak_mib]);
        cluster.kill_all();
    }
    table.compare("list_all", "s", Better::Lower, column(&samples, |it| it[0]));
    table.compare("sync", "s", Better::Lower, column(&samples, |it| it[1]));
    table.compare("sync_peak_memory", "MiB", Better::Lower, column(&samples, |it| it[2]));
    Ok(table)
}

async fn bucket(cluster: &Cluster) -> Result<Bucket> {
    Ok(Client::from_profile(cluster.profile()).await?.bucket("bench")?)
}

/// How many versions or keys a listing gives, when it is stopped at `most`.
async fn listed(bucket: &Bucket, of_versions: bool, most: usize) -> Result<usize> {
    let lines = match of_versions {
        true => bucket.list_versions("").map_ok(drop).boxed(),
        false => bucket.list("").map_ok(drop).boxed(),
    };
    Ok(lines.take(most).try_collect::<Vec<()>>().await?.len())
}
