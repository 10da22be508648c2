use std::time::Duration;

use anyhow::Result;
use dbqs_tests::{Cluster, usage};

use crate::Arguments;
use crate::etcd::Etcd;
use crate::load::{MANY, Mix, Store, column};
use crate::table::{Better, Table};

/// Lets one side's background work end before the other's round begins.
const REST: Duration = Duration::from_millis(300);

pub async fn run(arguments: &Arguments) -> Result<Table> {
    let (cluster, etcd, keys) =
        (Cluster::start(4, &[]), Etcd::start().await?, arguments.pick(100_000, 10_000));
    let stores = [Store::of(&cluster).await?, Store::Etcd(etcd.client.clone())];
    let servers: [Vec<_>; 2] = [
        cluster.running.values().map(|it| it.id()).collect(),
        etcd.members.iter().map(|it| it.id()).collect(),
    ];
    let mut table = Table::new(format!(
        "dbqs {}, 4 servers with the default policy, beside {}, 3 members with their defaults and no TLS. \
         {keys} keys of 1 KiB; {} alternating rounds of {:?}. CPU counts servers and client.",
        env!("CARGO_PKG_VERSION"),
        etcd.version,
        arguments.rounds(),
        arguments.round_length(),
    ));
    for store in &stores {
        store.fill(0..keys).await?;
    }
    let ycsb = |reads| Mix { keys, reads, zipfian: true, in_flight: MANY };
    let cases = [
        ("read_256", Mix::uniform(keys, 1.0, MANY)),
        ("write_256", Mix::uniform(keys, 0.0, MANY)),
        ("read_1", Mix::uniform(keys, 1.0, 1)),
        ("write_1", Mix::uniform(keys, 0.0, 1)),
        ("ycsb_a", ycsb(0.5)),
        ("ycsb_b", ycsb(0.95)),
        ("ycsb_c", ycsb(1.0)),
    ];
    for (case, mix) in cases.into_iter().filter(|(case, _)| arguments.wants(case)) {
        let mut samples = [Vec::new(), Vec::new()];
        for side in [0, 1].repeat(arguments.rounds()) {
            let cpu = || {
                servers[side]
                    .iter()
                    .chain([&std::process::id()])
                    .map(|it| usage::cpu(*it))
                    .sum::<Duration>()
            };
            tokio::time::sleep(REST).await;
            let before = cpu();
            let sample = stores[side].run(mix, arguments.round_length()).await?;
            samples[side]
                .push(((cpu() - before).as_secs_f64() * 1e6 / sample.operations as f64, sample));
        }
        match mix.in_flight {
            1 => table.compare(case, "ms", Better::Lower, column(&samples, |it| it.1.median_ms)),
            _ => {
                table.compare(case, "ops/s", Better::Higher, column(&samples, |it| it.1.per_second))
            }
        }
        table.compare(
            &format!("{case}_p99"),
            "ms",
            Better::Lower,
            column(&samples, |it| it.1.p99_ms),
        );
        table.compare(&format!("{case}_cpu"), "us/op", Better::Lower, column(&samples, |it| it.0));
    }
    table.compare(
        "server_peak_memory",
        "MiB",
        Better::Lower,
        column(&servers, |it| usage::peak_mib(*it)),
    );
    Ok(table)
}
