//! Disks that have been damaged, or that stop answering. `dbqs-chaos field` has those that are full.

use std::{collections::BTreeSet, fs, process::Command};

use dbqs_client::Client;
use dbqs_store::{SegmentStore, Store, Table, segments::Options};
use dbqs_tests::{Cluster, QUICK, noise, run, wait_until};
use rustix::process::Signal;

const OBJECTS: u64 = 100;

fn filled() -> Cluster {
    let cluster = Cluster::start(4, &[&QUICK[..], &["repair_every=200ms"]].concat());
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let bucket = Client::from_profile(cluster.profile()).await.unwrap().bucket("b").unwrap();
        for number in 0..OBJECTS {
            bucket.put(&number.to_string(), noise(number, 2000)).await.unwrap();
        }
    });
    wait_until("all have everything", || {
        (1..=4).all(|it| cluster.status(it)["stored"]["records"] == OBJECTS)
    });
    cluster
}

fn stop(cluster: &mut Cluster, server: u16) {
    assert!(cluster.running.remove(&server).unwrap().stop_with(Signal::TERM).success());
}

/// Changes a page in the middle of the server's largest segment. It begins in a value, since nobody misses garbage.
fn damage(cluster: &Cluster, server: u16, change: fn(&mut [u8])) {
    let segments = cluster.segments(server);
    let segment = segments.iter().max_by_key(|it| it.metadata().unwrap().len()).unwrap();
    let mut bytes = fs::read(segment).unwrap();
    let objects = objects_in_segments(cluster, 2).unwrap();
    let ends = BTreeSet::from_iter(
        objects[..OBJECTS as usize].iter().filter_map(|it| it.last_chunk::<32>()),
    );
    let start =
        (bytes.len() / 2..).find(|at| ends.contains(bytes[*at..].first_chunk().unwrap())).unwrap();
    change(&mut bytes[start..start + 4096]);
    fs::write(segment, bytes).unwrap();
}

/// The headers and values in a copy of the server's segments, whatever its index says. `None` if one
/// of them is missing, or the server has changed its segments meanwhile.
fn objects_in_segments(cluster: &Cluster, server: u16) -> Option<Vec<Vec<u8>>> {
    let copy = tempfile::tempdir().unwrap();
    let segments = copy.path().join(SegmentStore::SEGMENTS);
    fs::create_dir(&segments).unwrap();
    for segment in cluster.segments(server) {
        fs::copy(&segment, segments.join(segment.file_name().unwrap())).ok()?;
    }
    let store = SegmentStore::open(copy.path(), copy.path(), Options::default()).ok()?;
    let values = store.scan(Table::Headers, &[]).map(|row| {
        let (key, row) = row.ok()?;
        Some([row, store.get(Table::Values, &key).ok()??].concat())
    });
    let names = store.scan(Table::Names, &[]).map(|row| Some(row.ok()?.1.to_vec()));
    values.chain(names).collect()
}

#[test]
fn flipped_bit_and_zeroed_page_are_healed_from_the_other_servers() {
    let mut cluster = filled();
    let sound = objects_in_segments(&cluster, 2).unwrap();
    assert_eq!(sound.len() as u64, 2 * OBJECTS);
    let changes: [fn(&mut [u8]); 2] = [|page| page[0] ^= 4, |page| page.fill(0)];
    for change in changes {
        stop(&mut cluster, 1);
        damage(&cluster, 1, change);
        assert!(objects_in_segments(&cluster, 1).as_ref() != Some(&sound));
        cluster.start_servers([1]);
        // Its count of damaged copies would not do: that has only those that the scrub has reached.
        wait_until("it is healed", || objects_in_segments(&cluster, 1).as_ref() == Some(&sound));
    }
    wait_until("it says so", || cluster.status(1)["sync"]["damaged"] == 0);
}

#[test]
fn index_is_built_again_and_a_gap_that_nothing_explains_is_filled_from_the_other_servers() {
    let mut cluster = filled();
    cluster.admin("set epoch_every=1h").ok();
    cluster.kill_all();
    for server in 1..=4 {
        fs::remove_file(cluster.path(&format!("cluster/n{server}/data/index/current"))).unwrap();
    }
    damage(&cluster, 4, |page| page.fill(0));
    cluster.start_servers(1..=4);
    wait_until("it says so", || cluster.doctor().contains("The disk has lost writes"));
    assert!(cluster.status(4)["stored"]["records"].as_u64().unwrap() < OBJECTS);
    cluster.admin("set epoch_every=1s").ok();
    wait_until("it is ready", || cluster.status(4)["ready"] == true);
    assert_eq!(cluster.status(4)["stored"]["records"], OBJECTS);
    stop(&mut cluster, 1);
    assert_eq!(cluster.run("ls b").text().lines().count() as u64, OBJECTS);
    assert!(cluster.get("b/50") == noise(50, 2000));
}

#[test]
fn flipped_bit_in_the_index_where_it_has_the_configuration_does_not_keep_a_server_from_starting() {
    let mut cluster = filled();
    stop(&mut cluster, 1);
    for table in fs::read_dir(cluster.path("cluster/n1/data/index/tables")).unwrap() {
        let path = table.unwrap().path();
        let mut bytes = fs::read(&path).unwrap();
        bytes[100] ^= 1;
        fs::write(path, bytes).unwrap();
    }
    cluster.start_servers([1]);
    assert!(cluster.running[&1].log().contains("the index is damaged"));
    assert_eq!(cluster.status(1)["stored"]["records"], OBJECTS);
}

#[test]
fn server_whose_disk_does_not_answer_is_unhealthy_and_can_be_stopped() {
    let mut cluster = Cluster::start(4, &QUICK);
    // The next epoch opens this file, and a pipe that nobody reads never lets it.
    run(Command::new("mkfifo").arg(cluster.path("cluster/n4/keys/forward.being-written")), b"")
        .ok();
    cluster.admin("set lease=1h").ok();
    wait_until("it says so", || {
        cluster.http(4, "/healthz") == Some((503, "the disk does not answer\n".into()))
    });
    cluster.put("b/k", b"v");
    assert_eq!(cluster.running.remove(&4).unwrap().stop_with(Signal::TERM).code(), Some(1));
}
