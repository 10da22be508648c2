//! Failures that operators have met with other stores, and that need a host of one's own to stage.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use dbqs_client::{Client, Metadata};
use dbqs_tests::lab::{Lab, ip, sh};
use dbqs_tests::{Cluster, EVICTING, dbqs, noise, wait_until};
use futures_util::TryStreamExt;

use crate::{disks, distance};

pub fn run(only: &str) {
    let cases: [(&str, fn()); _] = [
        ("full disk", disks::full_disk_refuses_writes_and_takes_them_again_after_deletes),
        ("small objects", disks::small_objects_fill_the_disks_and_deleting_them_frees_those),
        ("relief", disks::new_server_relieves_those_that_are_full),
        (
            "coded replacement",
            disks::server_is_replaced_on_disks_that_are_70_percent_full_and_no_write_is_refused,
        ),
        ("coded relief", disks::new_server_relieves_those_that_are_full_of_fragments),
        ("two full disks", disks::put_that_two_full_disks_refused_can_be_listed_and_deleted),
        ("no inodes", disks::disk_without_inodes_refuses_writes_and_goes_on_reading),
        ("new address", peers_resolve_a_name_again),
        ("wall clock", wall_clock_jumps_evict_nobody_and_collect_nothing),
        ("small MTU", transfers_survive_a_shrinking_mtu_and_the_loss_of_offload),
        ("slow healing", damaged_chunks_are_healed_over_a_slow_link),
        ("slow uplink", distance::chunks_cross_a_slow_link_once_and_outlast_the_time_out),
        ("lossy link", distance::large_value_crosses_a_lossy_link_in_few_round_trips),
        ("round trips", distance::s3_reads_take_one_round_trip_and_writes_two),
        ("satellite", distance::cluster_works_over_satellite_links),
    ];
    let cases: Vec<_> = cases.into_iter().filter(|(name, _)| name.contains(only)).collect();
    for (name, case) in &cases {
        case();
        println!("{name}: ok");
    }
    println!("{} passed, 0 failed", cases.len());
}

fn peers_resolve_a_name_again() {
    let mut lab = Lab::init(4, |server| format!("n{server}.test"), &["epoch_min=100ms"]);
    let file = lab.cluster.path("hosts");
    let publish = |hosts: [u16; 4]| {
        fs::write(
            &file,
            hosts
                .iter()
                .zip(1..)
                .map(|(host, server)| format!("{} n{server}.test\n", ip(*host)))
                .collect::<String>(),
        )
        .unwrap();
    };
    publish([1, 2, 3, 4]);
    sh(&format!("mount --bind {} /etc/hosts", file.display()), "");
    // n4 never runs, so nothing works without n1.
    (1..=3).for_each(|server| lab.start(server, server));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let bucket =
        runtime.block_on(Client::from_profile(lab.cluster.profile())).unwrap().bucket("b").unwrap();
    for host in [9, 1] {
        runtime.block_on(bucket.put("k", "value")).unwrap();
        lab.cluster.admin("set lease=5m").ok();
        lab.cluster.kill(1);
        publish([host, 2, 3, 4]);
        lab.start(1, host);
        assert_eq!(runtime.block_on(bucket.get("k")).unwrap().unwrap().bytes(), "value");
    }
    drop((lab.cluster.kill_all(), runtime));
    sh("umount /etc/hosts", "");
}

fn wall_clock_jumps_evict_nobody_and_collect_nothing() {
    let mut cluster =
        Cluster::init(5, &[&EVICTING[..], &["gc_grace=10m", "upload_lease=10m"]].concat());
    let offset = cluster.path("offset");
    fs::write(&offset, "+0").unwrap();
    cluster.environment = vec![
        ("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1".into()),
        ("FAKETIME_TIMESTAMP_FILE", offset.display().to_string()),
        ("FAKETIME_CACHE_DURATION", "1".into()),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
    ];
    cluster.start_servers(1..=5);
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let bucket = Client::from_profile(cluster.profile()).await.unwrap().bucket("b").unwrap();
        bucket.put("k", noise(1, 2 << 20)).await.unwrap();
        let (replaced, mut pending) =
            (bucket.open("k").await.unwrap().unwrap(), bucket.upload("k").unwrap());
        bucket.put("k", "newer").await.unwrap();
        pending.write(&noise(2, 12 << 20)).await.unwrap();
        for (jump, new) in [("+1d", 6), ("-1d", 7)] {
            fs::write(&offset, jump).unwrap();
            // Longer than an eviction takes.
            tokio::time::sleep(std::time::Duration::from_secs(5)).await;
            cluster
                .admin(&format!("add n{new} --address {} --out n{new}", cluster.address(new)))
                .ok();
            wait_until("n1 has logged it", || {
                cluster.running[&1].log().contains(&format!("n{new} is joining"))
            });
        }
        assert_eq!(
            replaced.read(..).try_collect::<Vec<_>>().await.unwrap().concat(),
            noise(1, 2 << 20)
        );
        pending.finish(Metadata::new()).await.unwrap();
    });
    let log = cluster.running[&1].log();
    let days: std::collections::BTreeSet<_> =
        log.lines().filter_map(|line| line.get(..10)).collect();
    assert!(days.len() >= 3 && !log.contains("inactive") && !log.contains("unreachable"), "{log}");
}

fn transfers_survive_a_shrinking_mtu_and_the_loss_of_offload() {
    let mut lab = Lab::init(4, |server| ip(20 + server), &[]);
    (1..=4).for_each(|server| lab.start(server, 20 + server));
    let value = noise(1, 60 << 20);
    let mut put = dbqs(lab.cluster.root());
    let mut put = put
        .args(["put", "b/k", "--profile", "cluster/client.toml"])
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut input, mut thirds) = (put.stdin.take().unwrap(), value.chunks(20 << 20));
    input.write_all(thirds.next().unwrap()).unwrap();
    // The sender is told nothing: longer packets just vanish.
    (21..=24).for_each(|host| lab.on(host, "ip link set eth0 mtu 1280", ""));
    input.write_all(thirds.next().unwrap()).unwrap();
    sh("ethtool --offload hub tx off", "");
    (21..=24).for_each(|host| lab.on(host, "ethtool --offload eth0 tx off", ""));
    input.write_all(thirds.next().unwrap()).unwrap();
    drop(input);
    assert!(put.wait().unwrap().success() && lab.cluster.get("b/k") == value);

    let largest_buffer = fs::read_to_string("/proc/sys/net/core/rmem_max")
        .ok()
        .and_then(|it| it.trim().parse::<usize>().ok());
    if let Some(largest) = largest_buffer {
        assert_eq!(lab.cluster.running[&1].log().contains("net.core.rmem_max"), largest < 2 << 20);
    }
}

fn damaged_chunks_are_healed_over_a_slow_link() {
    let mut lab = Lab::init(4, |server| ip(30 + server), &["repair_every=500ms"]);
    (1..=4).for_each(|server| lab.start(server, 30 + server));
    lab.cluster.put("b/k", &noise(1, 2 << 20));
    wait_until("n1 has both fragments", || lab.cluster.segment_bytes(1) > 1 << 20);
    // 6 Mbit/s for all that the others send it.
    lab.drop_packets(31, &["limit rate over 750 kbytes/second burst 64 kbytes".into()]);
    let segment = lab.cluster.segments(1).pop().unwrap();
    let (sound, file) =
        (fs::read(&segment).unwrap(), fs::File::options().write(true).open(&segment).unwrap());
    // The middle of each fragment.
    let places = [1 << 18, 3 << 18];
    places.iter().for_each(|at| file.write_all_at(&[!sound[*at]], *at as u64).unwrap());
    wait_until("both are healed", || {
        let segments = lab.cluster.segments(1).into_iter().filter_map(|it| fs::read(it).ok());
        let now = segments.collect::<Vec<_>>().concat();
        places.iter().all(|at| now.windows(32).any(|it| it == &sound[at - 16..at + 16]))
    });
}
