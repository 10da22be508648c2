use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dbqs_tests::s3::{self, ACCESS_KEY, REGION, SECRET_KEY};
use dbqs_tests::{Cluster, Process, noise, usage, wait_until};

use crate::Arguments;
use crate::load::column;
use crate::table::{Better, Table};

/// Both sides acknowledge at a quorum, and go on writing the last copy.
const REST: Duration = Duration::from_secs(2);

fn garage(home: &Cluster, node: u16) -> Command {
    let mut command = Command::new("garage");
    command.current_dir(home.root()).env("RUST_LOG", "warn").args(["-c", &format!("g{node}.toml")]);
    command
}

/// Three nodes. The first serves S3 at the home's address 1.
fn start_garage(home: &Cluster) -> Result<Vec<Process>> {
    let run =
        |node, arguments: &str| dbqs_tests::run(garage(home, node).args(arguments.split(' ')), b"");
    let mut nodes = Vec::new();
    for node in 1..=3 {
        let (api, rpc, root) = (home.address(node), home.address(10 + node), home.root().display());
        let settings = format!(
            "metadata_dir = '{root}/meta{node}'\ndata_dir = '{root}/data{node}'\nreplication_factor = 3\n\
             metadata_fsync = true\ndata_fsync = true\ncompression_level = 'none'\n\
             rpc_bind_addr = '{rpc}'\nrpc_public_addr = '{rpc}'\nrpc_secret = '{SECRET_KEY}'\n\
             [s3_api]\ns3_region = '{REGION}'\napi_bind_addr = '{api}'\n"
        );
        std::fs::write(home.path(&format!("g{node}.toml")), settings)?;
        nodes.push(Process::spawn(
            garage(home, node).arg("server"),
            home.path(&format!("g{node}.log")),
        ));
        wait_until("Garage answers", || run(node, "status").code == 0);
        let id = run(node, "node id -q").text();
        if node > 1 {
            run(1, &format!("node connect {}", id.trim())).ok();
        }
        wait_until("Garage knows the node", || {
            run(1, &format!("layout assign -z z{node} -c 100G {}", &id[..16])).code == 0
        });
    }
    run(1, "layout apply --version 1").ok();
    for step in [
        "bucket create bench".into(),
        format!("key import --yes -n bench {ACCESS_KEY} {SECRET_KEY}"),
        "bucket allow --read --write bench --key bench".into(),
    ] {
        wait_until("Garage is set up", || run(1, &step).code == 0);
    }
    Ok(nodes)
}

pub fn run(arguments: &Arguments) -> Result<Table> {
    let advice =
        "cannot run garage; install it with: cargo install garage --version 2.5.0 --locked";
    let version = String::from_utf8(
        Command::new("garage").arg("--version").output().context(advice)?.stdout,
    )?;
    let (cluster, home) = (Cluster::start(4, &[]), Cluster::empty());
    let (nodes, addresses) = (start_garage(&home)?, [cluster.address(0), home.address(1)]);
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
        version.split('[').next().unwrap_or_default().trim(),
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
