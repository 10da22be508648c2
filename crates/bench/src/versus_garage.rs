use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dbqs_tests::{Cluster, Process, noise, s3, usage};

use crate::load::column;
use crate::table::{Better, Table};
use crate::{Arguments, garage};

/// Both sides acknowledge at a quorum, and go on writing the last copy.
const REST: Duration = Duration::from_secs(2);

pub fn run(arguments: &Arguments) -> Result<Table> {
    let version = garage::version()?;
    let (cluster, home) = (Cluster::start(4, &[]), Cluster::empty());
    let node = |node| garage::Node {
        enter: Box::new(|| Command::new("env")),
        api: home.address(node),
        rpc: home.address(10 + node),
        is_gateway: false,
    };
    let nodes = garage::start(&home, &[1, 2, 3].map(node))?;
    let addresses = [cluster.address(0), home.address(1)];
    let gateway = s3::start_gateway(&cluster, &addresses[0]);
    let processes: [Vec<_>; 2] = [
        cluster.running.values().chain([&gateway]).map(Process::id).collect(),
        nodes.iter().map(Process::id).collect(),
    ];

    let size = arguments.pick(256, 64) << 20;
    let mut answer = vec![1; size];
    s3::request(&addresses[0], "PUT", "/bench", &[], &mut answer)?;
    let (mut puts, mut gets) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
    for round in 0..arguments.rounds() {
        // New bytes each time, as Garage stores equal blocks once.
        let (object, path) = (noise(round as u64, size), format!("/bench/{round}"));
        for side in 0..2 {
            let cpu = || processes[side].iter().map(|it| usage::cpu(*it)).sum::<Duration>();
            for (method, body, samples) in
                [("PUT", &object[..], &mut puts), ("GET", &[], &mut gets)]
            {
                answer.fill(0);
                let (before, began) = (cpu(), Instant::now());
                s3::request(&addresses[side], method, &path, body, &mut answer)?;
                let rate = size as f64 / 1e6 / began.elapsed().as_secs_f64();
                std::thread::sleep(REST);
                samples[side]
                    .push((rate, (cpu() - before).as_secs_f64() * 1e3 / (size >> 20) as f64));
            }
            ensure!(answer == object, "the object came back wrong from {}", addresses[side]);
        }
    }
    let mut table = Table::new(format!(
        "dbqs {}, 4 servers and a gateway, beside {}, 3 nodes with 3 copies, metadata_fsync and data_fsync on and no \
         compression. One request of {} MiB at a time, payload unsigned; {} alternating rounds.",
        env!("CARGO_PKG_VERSION"),
        version,
        size >> 20,
        arguments.rounds(),
    ));
    for (case, samples) in [("put_large", puts), ("get_large", gets)] {
        table.compare(case, "MB/s", Better::Higher, column(&samples, |it| it.0));
        table.compare(&format!("{case}_cpu"), "ms/MiB", Better::Lower, column(&samples, |it| it.1));
    }
    table.compare(
        "process_peak_memory",
        "MiB",
        Better::Lower,
        column(&processes, |it| usage::peak_mib(*it)),
    );
    Ok(table)
}
