//! Distant sites: real processes in network namespaces, beside Garage on the same links. Each has
//! its gateway on the client's host.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dbqs_tests::lab::{self, CLIENT, Lab, PORT};
use dbqs_tests::wan::{self, Link};
use dbqs_tests::{Cluster, Process, noise, s3, usage, wait_until};

use crate::load::column;
use crate::table::{Better, Table};
use crate::{Arguments, garage};

/// Both sides acknowledge at a quorum, and go on writing the last copy.
const REST: Duration = Duration::from_secs(2);
const COPIES: f64 = 2.0;
/// A full packet, over the bytes of a TCP stream that it holds.
const TCP_OVERHEAD: f64 = 1500.0 / 1448.0;

type Case = fn(&Arguments, &mut Table, &str) -> Result<()>;

pub fn run(arguments: &Arguments) -> Result<Table> {
    lab::enter_namespaces();
    let mut table = Table::new(format!(
        "dbqs {}, 4 servers, beside {}, 3 nodes with 3 copies, on emulated links; a case's name gives the round \
         trip. A limit counts IP headers as payload, and twice the data for a write.",
        env!("CARGO_PKG_VERSION"),
        garage::version()?,
    ));
    let cases: [(&str, Case); _] = [
        ("80ms_large", |it, table, name| large(it, table, name, usual(), 128)),
        ("80ms_small", small),
        ("80ms_folder", folder),
        ("80ms_sync_large", |it, table, name| sync(table, name, it.pick(512, 256), 1 << 20)),
        ("80ms_sync_small", |it, table, name| sync(table, name, it.pick(200_000, 80_000), 1024)),
        ("150ms_large", |it, table, name| large(it, table, name, Link::new(150, 1.0, 200.0), 128)),
        ("100ms_gigabit", |it, table, name| large(it, table, name, Link::new(100, 0.0, 1e3), 512)),
        ("40ms_home", |_, table, name| home(table, name, Duration::from_millis(40))),
        ("40ms_bloated_home", |_, table, name| home(table, name, Duration::from_secs(2))),
        ("10ms_one_far", one_far),
        ("80ms_beside_tcp", beside_tcp),
    ];
    for (name, case) in cases.into_iter().filter(|(name, _)| arguments.wants(name)) {
        case(arguments, &mut table, name)?;
    }
    Ok(table)
}

fn usual() -> Link {
    Link::new(80, 0.1, 200.0)
}

/// One of the two stores, as its S3 client sees it.
struct Gateway {
    address: String,
    /// The first serves S3.
    processes: Vec<Process>,
    _home: Option<Cluster>,
}

impl Gateway {
    fn of_dbqs(lab: &Lab) -> Result<Self> {
        let address = lab.cluster.address(0);
        let processes = vec![s3::start_gateway(&lab.cluster, &address)];
        s3::request(&address, "PUT", "/bench", &[], &mut [0; 1024])?;
        Ok(Self { address, processes, _home: None })
    }

    fn of_garage(lab: &Lab) -> Result<Self> {
        let (home, address) = (Cluster::empty(), lab.cluster.address(1));
        let node = |host| garage::Node {
            enter: Box::new(move || lab.enter(host)),
            api: address.clone(),
            rpc: format!("{}:3901", wan::ip(host)),
            is_gateway: host == CLIENT,
        };
        let processes = garage::start(&home, &[CLIENT, 1, 2, 3].map(node))?;
        Ok(Self { address, processes, _home: Some(home) })
    }

    /// In seconds. `value` is what a put sends, and what a get must bring.
    fn time(&self, method: &str, key: usize, value: &[u8]) -> Result<f64> {
        let (path, mut answer) = (format!("/bench/{key}"), vec![1; value.len().max(1024)]);
        let (body, began) = (if method == "PUT" { value } else { &[] }, Instant::now());
        let length = s3::request(&self.address, method, &path, body, &mut answer)?;
        let took = began.elapsed().as_secs_f64();
        ensure!(method != "GET" || answer[..length] == *value, "the object came back wrong");
        Ok(took)
    }

    /// The milliseconds of each of `count` requests for 1 KiB.
    fn time_small(&self, method: &str, count: usize) -> Result<Vec<f64>> {
        (0..count).map(|key| Ok(1e3 * self.time(method, key, &noise(key as u64, 1024))?)).collect()
    }
}

fn percent_of(link: Link, bytes_per_second: f64) -> f64 {
    100.0 * bytes_per_second / link.bytes_per_second
}

fn large(
    arguments: &Arguments,
    table: &mut Table,
    name: &str,
    link: Link,
    mib: usize,
) -> Result<()> {
    let lab = Lab::start_far_apart(4, link, &[]);
    let sides = [Gateway::of_dbqs(&lab)?, Gateway::of_garage(&lab)?];
    let (size, mut rates) = (arguments.pick(mib, mib / 2) << 20, <[[Vec<f64>; 2]; 2]>::default());
    let (mut late, mut amplification) = (Vec::new(), Vec::new());
    for round in 0..arguments.pick(3, 1) {
        let value = noise(round as u64, size);
        for (side, gateway) in sides.iter().enumerate() {
            for (method, rates) in ["PUT", "GET"].into_iter().zip(&mut rates) {
                let before = lab.wan().carried(CLIENT)[0];
                let (took, sent) =
                    (gateway.time(method, round, &value)?, lab.wan().carried(CLIENT)[0]);
                rates[side].push(size as f64 / 1e6 / took);
                std::thread::sleep(REST);
                if (side, method) == (0, "PUT") {
                    late.push((lab.wan().carried(CLIENT)[0] - sent) as f64 / 1e6);
                    amplification.push((sent - before) as f64 / size as f64);
                }
            }
        }
    }
    for ((case, copies), rates) in [("put", COPIES), ("get", 1.0)].into_iter().zip(rates) {
        let of_limit = rates[0].iter().map(|rate| percent_of(link, rate * 1e6 * copies)).collect();
        table.compare(&format!("{name}_{case}"), "MB/s", Better::Higher, rates);
        table.note(&format!("{name}_{case}_of_limit"), "%", of_limit);
    }
    table.note(&format!("{name}_sent_in_put"), "times the data", amplification);
    table.note(&format!("{name}_sent_after_put"), "MB", late);
    let memory = sides.each_ref().map(|it| vec![usage::peak_mib(it.processes[0].id())]);
    table.compare(&format!("{name}_gateway_memory"), "MiB", Better::Lower, memory);
    Ok(())
}

fn small(arguments: &Arguments, table: &mut Table, name: &str) -> Result<()> {
    let (lab, count) = (Lab::start_far_apart(4, usual(), &[]), arguments.pick(30, 10));
    let sides = [Gateway::of_dbqs(&lab)?, Gateway::of_garage(&lab)?];
    for method in ["PUT", "HEAD", "GET", "DELETE"] {
        let times = [sides[0].time_small(method, count)?, sides[1].time_small(method, count)?];
        table.compare(&format!("{name}_{}", method.to_lowercase()), "ms", Better::Lower, times);
    }
    lab.cluster.put("bench/k", b"value");
    let command = |_| {
        let began = Instant::now();
        ensure!(lab.cluster.get("bench/k") == b"value");
        Ok(began.elapsed().div_duration_f64(usual().round_trip))
    };
    let round_trips = (0..count).map(command).collect::<Result<_>>()?;
    table.note(&format!("{name}_command_get"), "round trips", round_trips);
    Ok(())
}

/// The seconds that `work` takes, and how busy it keeps one direction of a host's link.
fn timed(lab: &Lab, (host, way): (u16, usize), work: impl FnOnce()) -> (f64, f64) {
    let (before, began) = (lab.wan().carried(host)[way], Instant::now());
    work();
    let (bytes, took) = (lab.wan().carried(host)[way] - before, began.elapsed().as_secs_f64());
    (took, percent_of(usual(), bytes as f64 / took))
}

/// Copies 10,000 files of 2 kB. The peer is dbqs on links of the same rate, with no delay or loss.
fn folder(_: &Arguments, table: &mut Table, name: &str) -> Result<()> {
    let (files, contents) = (0..10_000, |file| noise(file, 2000));
    let mut samples = <[[Vec<(f64, f64)>; 2]; 2]>::default();
    for (side, link) in [usual(), Link::new(0, 0.0, 200.0)].into_iter().enumerate() {
        let lab = Lab::start_far_apart(4, link, &[]);
        let cluster = &lab.cluster;
        std::fs::create_dir(cluster.path("in"))?;
        for file in files.clone() {
            std::fs::write(cluster.path(&format!("in/{file}")), contents(file))?;
        }
        for (way, command) in ["put -r b/tree in", "get -r b/tree out"].into_iter().enumerate() {
            samples[way][side].push(timed(&lab, (CLIENT, way), || drop(cluster.run(command).ok())));
        }
        for file in files.clone() {
            ensure!(std::fs::read(cluster.path(&format!("out/{file}")))? == contents(file));
        }
    }
    for (case, samples) in ["put", "get"].into_iter().zip(samples) {
        table.compare(&format!("{name}_{case}"), "s", Better::Lower, column(&samples, |it| it.0));
        let busy = column(&samples, |it| it.1);
        table.compare(&format!("{name}_{case}_link_busy"), "%", Better::Higher, busy);
    }
    Ok(())
}

/// A new server takes the place of one of four, and so fetches everything.
fn sync(table: &mut Table, name: &str, count: usize, bytes: usize) -> Result<()> {
    let mut lab = Lab::start_far_apart(4, Link::new(0, 0.0, 1e4), &["probe_every=1s"]);
    tokio::task::block_in_place(|| {
        tokio::runtime::Handle::current().block_on(async {
            let store = crate::load::Store::with_values_of(&lab.cluster, bytes).await?;
            store.fill(0..count).await
        })
    })?;
    let address = format!("{}:{PORT}", wan::ip(5));
    lab.cluster.admin(&format!("replace n1 --address {address} --out cluster/n5")).ok();
    lab.start(5, 5);
    (1..=5).for_each(|host| lab.wan().set_link(host, usual()));
    let status = || {
        let answer = lab.within(5, || dbqs_tests::http_get(PORT, "/status"));
        answer
            .and_then(|it| serde_json::from_str::<serde_json::Value>(&it.1).ok())
            .unwrap_or_default()
    };
    wait_until("it has begun", || status()["sync"]["ranges_pending"].as_u64() > Some(0));
    let (took, busy) = timed(&lab, (5, 1), || {
        while status()["sync"]["ranges_pending"] != 0 {
            std::thread::sleep(Duration::from_millis(100));
        }
    });
    ensure!(status()["stored"]["records"] == count);
    table.note(name, "objects/s", vec![count as f64 / took]);
    table.note(&format!("{name}_link_busy"), "%", vec![busy]);
    let values = percent_of(usual(), (count * bytes) as f64 / took);
    table.note(&format!("{name}_values_of_limit"), "%", vec![values]);
    Ok(())
}

/// Runs `work`, and `beside` again and again meanwhile.
fn with_load<T, U: Send>(
    work: impl FnOnce() -> Result<T>,
    mut beside: impl FnMut() -> Result<U> + Send,
) -> Result<(T, Vec<U>)> {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let repeated = scope.spawn(|| {
            std::iter::from_fn(|| (!is_done.load(Relaxed)).then(&mut beside)).collect::<Result<_>>()
        });
        let outcome = work();
        is_done.store(true, Relaxed);
        Ok((outcome?, repeated.join().unwrap()?))
    })
}

/// A large put over a home's link, with small reads beside it.
fn home(table: &mut Table, name: &str, buffer: Duration) -> Result<()> {
    let (link, value) = (Link { buffer, ..Link::new(40, 0.0, 8.0) }, noise(1, 12 << 20));
    let lab = Lab::start_far_apart(4, link, &[]);
    let gateway = Gateway::of_dbqs(&lab)?;
    gateway.time_small("PUT", 1)?;
    let read = || (std::thread::sleep(Duration::from_millis(100)), gateway.time_small("GET", 1)).1;
    let (took, reads) = with_load(|| gateway.time("PUT", 1, &value), read)?;
    let mut reads = reads.concat();
    reads.sort_by(f64::total_cmp);
    let of_limit = percent_of(link, value.len() as f64 * COPIES / took);
    table.note(&format!("{name}_put_of_limit"), "%", vec![of_limit]);
    table.note(&format!("{name}_reads_p99"), "ms", vec![reads[reads.len() * 99 / 100]]);
    table.note(&format!("{name}_reads"), "ms", reads);
    Ok(())
}

/// With one of four sites at 200 ms. The peer is the same cluster with all four near.
fn one_far(arguments: &Arguments, table: &mut Table, name: &str) -> Result<()> {
    let lab = Lab::start_far_apart(4, Link::new(10, 0.0, 200.0), &[]);
    let (gateway, count) = (Gateway::of_dbqs(&lab)?, arguments.pick(300, 100));
    for method in ["PUT", "GET"] {
        let [far, near] = [200, 10].map(|round_trip| {
            lab.wan().set_link(4, Link::new(round_trip, 0.0, 200.0));
            gateway.time_small(method, count)
        });
        let (case, times) = (format!("{name}_{}", method.to_lowercase()), [far?, near?]);
        let means = times.each_ref().map(|it| vec![it.iter().sum::<f64>() / count as f64]);
        table.compare(&case, "ms", Better::Lower, times);
        table.compare(&format!("{case}_mean"), "ms", Better::Lower, means);
    }
    Ok(())
}

/// Large puts and four TCP connections share the client's uplink, which loses nothing by itself.
fn beside_tcp(_: &Arguments, table: &mut Table, name: &str) -> Result<()> {
    for controller in ["cubic", "bbr"] {
        let lab = Lab::start_far_apart(4, Link::new(80, 0.0, 50.0), &[]);
        let gateway = Gateway::of_dbqs(&lab)?;
        let (address, taken) = (gateway.address.clone(), &AtomicU64::new(0));
        let mut streams = Vec::new();
        std::thread::scope(|scope| {
            for host in 1..=4 {
                let listener = lab.within(host, || TcpListener::bind((wan::ip(host), 0)))?;
                let mut stream = TcpStream::connect(listener.local_addr()?)?;
                rustix::net::sockopt::set_tcp_congestion(&stream, controller)?;
                let mut sink = listener.accept()?.0;
                streams.extend([stream.try_clone()?, sink.try_clone()?]);
                scope.spawn(move || while stream.write_all(&[0; 1 << 16]).is_ok() {});
                scope.spawn(move || {
                    while let Ok(length @ 1..) = sink.read(&mut [0; 1 << 16]) {
                        taken.fetch_add(length as u64, Relaxed);
                    }
                });
            }
            std::thread::sleep(REST);
            // It is cut off below.
            scope.spawn(move || {
                s3::request(&address, "PUT", "/bench/k", &noise(1, 256 << 20), &mut [])
            });
            let counts = || [taken.load(Relaxed), lab.wan().carried(CLIENT)[0]].map(|it| it as f64);
            let before = counts();
            std::thread::sleep(Duration::from_secs(25));
            let of_tcp = (counts()[0] - before[0]) * TCP_OVERHEAD / (counts()[1] - before[1]);
            table.note(
                &format!("{name}_{controller}_our_share"),
                "%",
                vec![100.0 * (1.0 - of_tcp)],
            );
            drop(gateway);
            streams.iter().for_each(|stream| _ = stream.shutdown(Shutdown::Both));
            anyhow::Ok(())
        })?;
    }
    Ok(())
}
