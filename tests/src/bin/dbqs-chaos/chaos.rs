//! Random faults under load. They may go far beyond what keeps the cluster available, but no disk is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use dbqs_client::{Bucket, Client};
use dbqs_tests::lab::{CLIENT, Lab, PORT};
use dbqs_tests::wan::{Link, ip};
use dbqs_tests::{Load, counter, noise, wait_until};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};
use rustix::process::Signal;
use serde_json::Value;

const SETTINGS: [&str; 8] = [
    "epoch_min=200ms",
    "epoch_every=20s",
    "move_every=4",
    "probe_every=250ms",
    "evict_after=12",
    "lease=5s",
    "repair_every=10s",
    "gc_grace=5s",
];
/// A history is checked and begun anew this often, since checking takes more than linear time.
const STRETCH: Duration = Duration::from_secs(60);
const FEWEST_SERVERS: usize = 6;
const MOST_HOSTS: u16 = 200;

struct Chaos {
    lab: Lab,
    rng: StdRng,
    down: Vec<u16>,
    filtered: BTreeSet<u16>,
    slowed: BTreeSet<u16>,
    /// Those that a configuration has listed, so that we can tell when one has left.
    seen: BTreeSet<u16>,
    last_host: u16,
    counts: BTreeMap<&'static str, u64>,
}

fn healthy_link() -> Link {
    Link::new(0, 0.0, 10_000.0)
}

fn numbers(servers: &Value) -> Vec<u16> {
    servers
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["name"].as_str().unwrap()[1..].parse().unwrap())
        .collect()
}

impl Chaos {
    fn running(&self) -> Vec<u16> {
        self.lab.cluster.running.keys().copied().collect()
    }

    fn strike(&mut self) {
        let mut servers = self.running();
        servers.shuffle(&mut self.rng);
        let Some(&victim) = servers.first() else { return self.heal() };
        let fault = match self.rng.gen_range(0..22) {
            0..3 => {
                self.lab.cluster.kill(victim);
                self.down.push(victim);
                "SIGKILL"
            }
            3 => {
                self.down.extend(self.lab.cluster.kill_all());
                self.heal();
                "SIGKILL of all"
            }
            4 | 5 => (self.lab.cluster.running[&victim].signal(Signal::STOP), "SIGSTOP").1,
            6 | 7 => {
                let (inside, outside) =
                    servers.split_at(self.rng.gen_range(1..=3.min(servers.len())));
                let from = |hosts: &[u16]| {
                    hosts.iter().map(|it| format!("ip saddr {}", ip(*it))).collect::<Vec<_>>()
                };
                let (with_client, both_ways) =
                    ([outside, &[CLIENT]].concat(), self.rng.r#gen::<bool>());
                let unheard = if self.rng.r#gen() { &with_client } else { outside };
                inside.iter().for_each(|host| self.lab.drop_packets(*host, &from(unheard)));
                outside
                    .iter()
                    .filter(|_| both_ways)
                    .for_each(|host| self.lab.drop_packets(*host, &from(inside)));
                self.filtered.extend(servers);
                if both_ways { "partition" } else { "one-way partition" }
            }
            8 | 9 => {
                let rule = [format!("numgen random mod 100 < {}", self.rng.gen_range(2..25))];
                servers.iter().take(4).for_each(|host| self.lab.drop_packets(*host, &rule));
                self.filtered.extend(servers);
                "packet loss"
            }
            10..13 => self.change_membership(),
            13 | 14 => {
                servers.insert(self.rng.gen_range(0..=servers.len()), CLIENT);
                for host in servers.into_iter().take(5) {
                    let (round_trip, loss) =
                        (self.rng.gen_range(20..600), self.rng.gen_range(0.0..3.0));
                    let mbit = *[2.0, 8.0, 50.0].choose(&mut self.rng).unwrap();
                    self.lab.wan().set_link(host, Link::new(round_trip, loss, mbit));
                    self.slowed.insert(host);
                }
                "slow, lossy links"
            }
            _ => return self.heal(),
        };
        *self.counts.entry(fault).or_default() += 1;
    }

    fn status(&self) -> Option<Value> {
        serde_json::from_slice(&self.lab.cluster.run("status --json --timeout 3s").stdout).ok()
    }

    /// A request may time out, and take effect later.
    fn change_membership(&mut self) -> &'static str {
        let Some(status) = self.status() else { return "change not decided in time" };
        let (members, retiring) = (numbers(&status["servers"]), numbers(&status["retiring"]));
        self.seen.extend(&members);
        for gone in self.seen.iter().filter(|it| !members.contains(it) && !retiring.contains(it)) {
            self.lab.cluster.running.remove(gone);
            self.down.retain(|it| it != gone);
        }
        let (new, old) = (self.last_host + 1, members.choose(&mut self.rng).unwrap());
        let (change, command) = match self.rng.gen_range(0..5) {
            0 => (
                "policy change",
                format!("set freshness={}", ["lease", "forgetting"].choose(&mut self.rng).unwrap()),
            ),
            _ if members.len() <= FEWEST_SERVERS && new < MOST_HOSTS => (
                "server added",
                format!("add n{new} --address {}:{PORT} --out cluster/n{new}", ip(new)),
            ),
            _ => ("server removed", format!("remove n{old}")),
        };
        let outcome = self
            .lab
            .cluster
            .run(&format!("admin --authority cluster/authority {command} --timeout 4s"));
        if self.lab.cluster.path(&format!("cluster/n{new}")).exists() {
            self.last_host = new;
            self.lab.start(new, new);
        }
        if outcome.code == 0 { change } else { "change not decided in time" }
    }

    fn heal(&mut self) {
        for host in std::mem::take(&mut self.slowed) {
            self.lab.wan().set_link(host, healthy_link());
        }
        std::mem::take(&mut self.filtered)
            .into_iter()
            .for_each(|host| self.lab.drop_packets(host, &[]));
        for (server, process) in &mut self.lab.cluster.running {
            assert!(!process.has_ended(), "n{server} has ended by itself");
            process.signal(Signal::CONT);
        }
        std::mem::take(&mut self.down)
            .into_iter()
            .for_each(|server| self.lab.start(server, server));
    }
}

fn keepsake(number: u64) -> Vec<u8> {
    noise(number, if number.is_multiple_of(50) { 2_500_000 } else { 1000 })
}

/// Writes each key once, so that nothing can hide its loss. Gives those that were acknowledged.
async fn write_keepsakes(bucket: Bucket, until: Instant) -> Vec<u64> {
    let mut acknowledged = Vec::new();
    for number in (0..).take_while(|_| Instant::now() < until) {
        acknowledged
            .extend(bucket.put(&number.to_string(), keepsake(number)).await.ok().map(|_| number));
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    acknowledged
}

pub fn run(length: Duration, seed: u64) {
    let last_host = FEWEST_SERVERS as u16 + 1;
    let lab = Lab::start_far_apart(last_host, healthy_link(), &SETTINGS);
    let (profile, runtime, end) =
        (lab.cluster.profile(), tokio::runtime::Runtime::new().unwrap(), Instant::now() + length);
    let bucket =
        runtime.block_on(Client::from_profile(&profile)).unwrap().bucket("keepsakes").unwrap();
    let keepsakes = runtime.spawn(write_keepsakes(bucket.clone(), end));
    let counters = [(); 3].map(|()| {
        let client =
            runtime.block_on(Client::builder().timeout(Duration::from_secs(5)).open(&profile));
        let bucket = client.unwrap().bucket("keepsakes").unwrap();
        runtime.spawn(counter::increment_until(bucket, end, Duration::from_millis(20)))
    });
    let (down, filtered, slowed, seen, counts) = Default::default();
    let mut chaos = Chaos {
        lab,
        rng: StdRng::seed_from_u64(seed),
        down,
        filtered,
        slowed,
        seen,
        last_host,
        counts,
    };

    let (mut completed, mut failed) = (0, 0);
    while Instant::now() < end {
        let (load, stretch_end) =
            (Load::start(&profile, Duration::from_secs(5)), end.min(Instant::now() + STRETCH));
        while Instant::now() < stretch_end {
            chaos.strike();
            std::thread::sleep(Duration::from_millis(chaos.rng.gen_range(500..4000)));
        }
        chaos.heal();
        load.wait_for(100);
        (completed, failed) = (completed + load.completed(), failed + load.finish().len());
        eprintln!(
            "{completed} operations so far, linearizable; {}s to go",
            end.saturating_duration_since(Instant::now()).as_secs()
        );
    }

    let mut status = Value::Null;
    wait_until("every server is active and synced", || {
        status = chaos.status().unwrap_or_default();
        let is_settled = |it: &Value| {
            it["state"] == "active"
                && it["sync"]["ranges_pending"] == 0
                && it["sync"]["ranges_to_release"] == 0
        };
        status["servers"].as_array().is_some_and(|it| it.iter().all(is_settled))
            && status["retiring"][0].is_null()
    });
    let acknowledged = runtime.block_on(keepsakes).unwrap();
    for number in &acknowledged {
        let found = runtime.block_on(bucket.get(&number.to_string())).unwrap();
        assert!(
            found.is_some_and(|it| *it.bytes() == keepsake(*number)),
            "object {number} is lost"
        );
    }
    let increments = counters.map(|it| runtime.block_on(it).unwrap());
    let (sure, unknown) =
        increments.iter().fold((0, 0), |sum, it| (sum.0 + it.acknowledged, sum.1 + it.unknown));
    let counted = runtime.block_on(counter::read(&bucket)).unwrap();
    assert!(
        sure > 0 && (sure..=sure + unknown).contains(&counted),
        "{counted} after {increments:?}"
    );
    println!(
        "the counter is at {counted}, after {sure} increments and {unknown} of unknown outcome"
    );
    chaos.counts.iter().for_each(|(fault, count)| println!("{count:>8}  {fault}"));
    println!(
        "{} epochs; {completed} operations completed and {failed} timed out, all linearizable; all {} objects that were written once are whole",
        status["epoch"],
        acknowledged.len()
    );
}
