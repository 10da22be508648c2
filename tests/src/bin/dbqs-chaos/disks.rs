//! Disks that run out of bytes or inodes. Each is a tmpfs.

use std::{fs, io::Write, time::Instant};

use dbqs_client::{Bucket, Client};
use dbqs_tests::{Cluster, QUICK, lab::sh, noise, s3, wait_until};
use futures_util::{StreamExt, stream};
use tokio::runtime::Runtime;

const DISK_MIB: usize = 300;
const RESERVE_MIB: usize = 48;
const OBJECT_BYTES: usize = 50_000;
const LARGE_BYTES: usize = 4 << 20;

/// Four servers with a small disk each, and a bucket.
struct SmallDisks {
    bucket: Bucket,
    runtime: Runtime,
    cluster: Cluster,
}

/// Moves the data folder of a server that has not been started onto a small disk.
fn mount_small_disk(cluster: &Cluster, server: u16, mount_options: &str) {
    let data = cluster.path(&format!("cluster/n{server}/data")).display().to_string();
    fs::rename(&data, format!("{data}.first")).unwrap();
    fs::create_dir(&data).unwrap();
    sh(&format!("mount -t tmpfs -o size={DISK_MIB}m{mount_options} tmpfs {data}"), "");
    sh(&format!("cp -a {data}.first/. {data}"), "");
    cluster.configure(server, &format!("reserve_mib = {RESERVE_MIB}"));
}

impl SmallDisks {
    fn start(mount_options: &str) -> Self {
        let mut cluster = Cluster::init(4, &QUICK);
        (1..=4).for_each(|server| mount_small_disk(&cluster, server, mount_options));
        cluster.start_servers(1..=4);
        let runtime = Runtime::new().unwrap();
        let client = runtime.block_on(Client::from_profile(cluster.profile())).unwrap();
        Self { bucket: client.bucket("b").unwrap(), runtime, cluster }
    }

    /// Writes until a put is refused, and gives the number of those before it.
    fn fill(&self) -> usize {
        let put = |number: usize| async move {
            self.bucket.put(&number.to_string(), noise(number as u64, OBJECT_BYTES)).await
        };
        let puts = stream::iter(0..(DISK_MIB << 20) / OBJECT_BYTES).map(put).buffered(8);
        let mut puts = std::pin::pin!(puts.enumerate());
        loop {
            if let (count, Err(refusal)) = self.runtime.block_on(puts.next()).unwrap() {
                assert!(refusal.to_string().contains("out of disk space"), "{refusal}");
                // Cleaning needs the reserve, so even the fastest writer must leave it.
                for server in 1..=4 {
                    let disk =
                        rustix::fs::statvfs(self.cluster.path(&format!("cluster/n{server}/data")))
                            .unwrap();
                    let free_mib = (disk.f_bavail * disk.f_frsize) as usize >> 20;
                    assert!(free_mib + 4 >= RESERVE_MIB, "n{server} has {free_mib} MiB");
                }
                return count;
            }
        }
    }

    fn takes_writes(&self) -> bool {
        self.runtime.block_on(self.bucket.put("more", noise(0, OBJECT_BYTES))).is_ok()
    }

    fn assert_holds(&self, count: usize) {
        for number in 0..count {
            let found = self.runtime.block_on(self.bucket.get(&number.to_string())).unwrap();
            assert!(found.unwrap().bytes() == &noise(number as u64, OBJECT_BYTES));
        }
    }

    /// No server may have ended.
    fn finish(mut self) {
        assert!(self.cluster.running.values_mut().all(|process| !process.has_ended()));
        self.cluster.kill_all();
        for server in
            (1..=5).filter(|it| self.cluster.path(&format!("cluster/n{it}/data.first")).exists())
        {
            let data = self.cluster.path(&format!("cluster/n{server}/data"));
            sh(&format!("umount --lazy {}", data.display()), "");
        }
    }
}

pub fn small_objects_fill_the_disks_and_deleting_them_frees_those() {
    let disks = SmallDisks::start("");
    let count = disks.fill();
    let percent = count * OBJECT_BYTES * 100 / (DISK_MIB << 20);
    assert!(percent >= 80, "{percent}%");
    assert!(disks.cluster.run("ls b").text().lines().count() >= count);
    disks.cluster.run("rm -r b/ --yes").ok();
    let deleted = Instant::now();
    wait_until("writes resume", || disks.takes_writes());
    println!("objects took {percent}% of a disk; writes resumed after {:.1?}", deleted.elapsed());
    wait_until("the space is back", || (1..=4).all(|it| disks.cluster.segment_bytes(it) < 8 << 20));
    disks.finish();
}

pub fn new_server_relieves_those_that_are_full() {
    let mut disks = SmallDisks::start("");
    let (count, cluster) = (disks.fill(), &mut disks.cluster);
    cluster.admin(&format!("add n5 --address {} --out cluster/n5", cluster.address(5))).ok();
    cluster.start_servers([5]);
    wait_until("all have room again", || {
        (1..=4).all(|it| cluster.status(it)["disk_nearly_full"] == false)
    });
    assert!(disks.takes_writes());
    disks.assert_holds(count);
    disks.finish();
}

/// Stores large values until each disk is at least so full, or refuses them. Gives their number.
fn fill_with_fragments(disks: &SmallDisks, percent: u64) -> u64 {
    let is_wanted = |_: &u64| disks.cluster.data_bytes(1) * 100 < percent * (DISK_MIB << 20) as u64;
    let put = |it: &u64| {
        disks.runtime.block_on(disks.bucket.put(&it.to_string(), noise(*it, LARGE_BYTES))).is_ok()
    };
    (0..).take_while(is_wanted).take_while(put).count() as u64
}

fn assert_fragments_decode(disks: &SmallDisks, count: u64) {
    for number in 0..count {
        let found = disks.runtime.block_on(disks.bucket.get(&number.to_string())).unwrap();
        assert!(found.unwrap().bytes() == &noise(number, LARGE_BYTES));
    }
}

pub fn server_is_replaced_on_disks_that_are_70_percent_full_and_no_write_is_refused() {
    let mut disks = SmallDisks::start("");
    let count = fill_with_fragments(&disks, 70);
    disks.cluster.admin("set coding=false").failed(1, &["would not fit", "has room for"]);
    disks.cluster.admin("set gc_grace=1s").ok();
    let address = disks.cluster.address(5);
    disks.cluster.admin(&format!("replace n4 --address {address} --out cluster/n5")).ok();
    mount_small_disk(&disks.cluster, 5, "");
    disks.cluster.start_servers([5]);
    let (began, mut writes, mut fullest) = (Instant::now(), 0, 0);
    wait_until("the hand-over has ended", || {
        disks.runtime.block_on(disks.bucket.put("more", noise(writes, 100_000))).unwrap();
        (writes, fullest) =
            (writes + 1, (1..=5).map(|it| disks.cluster.data_bytes(it)).fold(fullest, u64::max));
        disks.cluster.status(4)["can_switch_off"] == true
            && disks.cluster.status(5)["sync"]["ranges_pending"] == 0
    });
    println!(
        "replaced in {:.1?} beside {writes} writes; a disk was at most {}% full",
        began.elapsed(),
        fullest * 100 / (DISK_MIB << 20) as u64
    );
    disks.cluster.retire(4);
    wait_until("all has shrunk", || disks.cluster.is_shrunk());
    assert_fragments_decode(&disks, count);
    disks.finish();
}

pub fn new_server_relieves_those_that_are_full_of_fragments() {
    let mut disks = SmallDisks::start("");
    let (count, cluster) = (fill_with_fragments(&disks, 100), &mut disks.cluster);
    cluster.admin(&format!("add n5 --address {} --out cluster/n5", cluster.address(5))).ok();
    cluster.start_servers([5]);
    wait_until("it has joined", || cluster.state(5).as_deref() == Some("active"));
    cluster.settle();
    wait_until("writes resume", || disks.takes_writes());
    assert_fragments_decode(&disks, count);
    disks.finish();
}

pub fn put_that_two_full_disks_refused_can_be_listed_and_deleted() {
    let disks = SmallDisks::start("");
    let cluster = &disks.cluster;
    cluster.put("b/kept", b"value");
    let gateway = cluster.address(0);
    let _gateway = s3::start_gateway(cluster, &gateway);
    for server in 1..=2 {
        let ballast = vec![1; (DISK_MIB - RESERVE_MIB / 3) << 20];
        fs::write(cluster.path(&format!("cluster/n{server}/data/ballast")), ballast).unwrap();
        wait_until("it is full", || cluster.status(server)["disk_nearly_full"] == true);
    }
    for key in ["b/listed", "b/deleted", "b/deleted-by-s3"] {
        cluster.run_with(&["put", key], b"value").failed(1, &["out of disk space"]);
    }
    cluster.run("rm b/deleted").ok();
    s3::request(&gateway, "DELETE", "/b/deleted-by-s3", &[], &mut [0; 1000]).unwrap();
    let listing = cluster.run("ls b").text();
    assert!(listing.contains("kept") && !listing.contains("deleted"), "{listing}");
    disks.finish();
}

pub fn disk_without_inodes_refuses_writes_and_goes_on_reading() {
    let disks = SmallDisks::start(",nr_inodes=1000");
    disks.cluster.put("b/0", &noise(0, OBJECT_BYTES));
    let litter = |server: u16| disks.cluster.path(&format!("cluster/n{server}/data/litter"));
    for folder in (1..=4).map(litter) {
        fs::create_dir(&folder).unwrap();
        assert!((0..1000).any(|name| fs::write(folder.join(name.to_string()), "").is_err()));
    }
    wait_until("writes are refused", || !disks.takes_writes());
    assert!(disks.cluster.doctor().contains("almost no inodes left"));
    disks.assert_holds(1);
    disks.cluster.admin("set lease=1h").ok();
    disks.cluster.run("rm b/0").ok();
    (1..=4).for_each(|server| fs::remove_dir_all(litter(server)).unwrap());
    wait_until("writes resume", || disks.takes_writes());
    disks.finish();
}

pub fn full_disk_refuses_writes_and_takes_them_again_after_deletes() {
    let mut cluster = Cluster::empty();
    fs::create_dir(cluster.path("cluster")).unwrap();
    let (disk, value) = (cluster.path("cluster").display().to_string(), noise(1, 8 << 20));
    sh(&format!("mount -t tmpfs -o size=500m tmpfs {disk}"), "");
    cluster
        .run(&format!(
            "init cluster --local 4 --port {} --set gc_grace=0s --set upload_lease=3s",
            cluster.ports.base
        ))
        .ok();
    cluster.start_servers(1..=4);
    cluster.put("b/kept", &value);
    let put = |cluster: &Cluster, number: usize| {
        cluster.run_with(&["put", &format!("b/{number}")], &value)
    };
    let (count, refused) =
        (0..50).map(|number| (number, put(&cluster, number))).find(|(_, it)| it.code != 0).unwrap();
    refused.failed(1, &["out of disk space"]);

    // Something else takes the last byte, so not even a delete can be synced.
    cluster.kill_all();
    cluster.start_servers(1..=4);
    let mut ballast = fs::File::create(cluster.path("cluster/ballast")).unwrap();
    while ballast.write_all(&value).is_ok() {}
    assert!(cluster.get("b/kept") == value);
    let deleted = cluster.run(&format!("rm b/{} --timeout 2s", "k".repeat(1000)));
    assert!([0, 4].contains(&deleted.code), "{}", deleted.stderr);
    cluster.kill_all();
    ballast.set_len(ballast.metadata().unwrap().len() - (16 << 20)).unwrap();
    cluster.start_servers(1..=4);

    (0..=count).for_each(|number| drop(cluster.run(&format!("rm b/{number}")).ok()));
    ballast.set_len(0).unwrap();
    wait_until("the deleted objects are gone", || {
        (1..=4).all(|it| cluster.status(it)["stored"]["chunks"] == 8)
    });
    wait_until("writes resume", || put(&cluster, 0).code == 0);
    assert!(cluster.get("b/kept") == value);
    cluster.kill_all();
    sh(&format!("umount --lazy {disk}"), "");
}
