//! Erasure coding, as users and operators see it.

use dbqs_client::Client;
use dbqs_tests::{Cluster, Load, PATIENCE, QUICK, noise, wait_until};

const MIB: usize = 1 << 20;

fn space(cluster: &Cluster) -> [f64; 3] {
    let status = cluster.run("status --json").json();
    ["user_bytes", "disk_bytes", "whole_bytes"]
        .map(|it| status["space"][it].as_f64().unwrap() / MIB as f64)
}

#[test]
fn data_takes_twice_its_size_and_what_a_member_missed_shrinks_once_that_is_back() {
    let mut cluster = Cluster::start(4, &["repair_every=1s"]);
    let (large, middling, blob) = (noise(1, 9 * MIB), noise(2, MIB / 4), noise(3, 3 * MIB / 4));
    cluster.put("b/large", &large);
    cluster.put("b/middling", &middling);
    let id = cluster.run_with(&["blob", "put"], &blob).text();
    let is_near = |measured: [f64; 3], wanted: [f64; 3]| {
        measured.iter().zip(wanted).all(|(it, wanted)| (it - wanted).abs() < 0.1)
    };
    wait_until("all has shrunk", || {
        cluster.is_shrunk() && is_near(space(&cluster), [10.0, 20.0, 0.0])
    });
    assert!(
        cluster
            .run("status")
            .text()
            .contains("10.0 MiB of data takes 20.0 MiB on the servers (2.0 times).\n")
    );

    cluster.kill(4);
    cluster.put("b/missed", &noise(4, 2 * MIB));
    assert!(cluster.run("status").text().contains(" of the data is still whole."));
    let (_, metrics) = cluster.http(1, "/metrics").unwrap();
    let gauge = |name: &str| {
        metrics.lines().find_map(|it| it.strip_prefix(name)?.parse::<f64>().ok()).unwrap()
            / MIB as f64
    };
    assert!(is_near(
        ["dbqs_user_bytes ", "dbqs_stored_bytes ", "dbqs_whole_bytes "].map(gauge),
        [3.0, 7.0, 0.5]
    ));
    assert!(cluster.get("b/large") == large && cluster.get("b/middling") == middling);
    assert!(cluster.run(&format!("blob get {}", id.trim())).ok() == blob);
    assert!(
        cluster.run("get b/large --range 1000000-3000000").ok() == large[1_000_000..=3_000_000]
    );
    cluster.start_servers([4]);
    wait_until("all has shrunk", || {
        cluster.is_shrunk() && is_near(space(&cluster), [12.0, 24.0, 0.0])
    });
}

#[test]
fn every_server_is_replaced_under_load_and_each_byte_is_intact() {
    let mut cluster =
        Cluster::start(4, &[&QUICK[..], &["gc_grace=1s", "repair_every=2s"]].concat());
    let values =
        [70_000, MIB, 20 * MIB + 1].map(|size| (format!("b/{size}"), noise(size as u64, size)));
    values.iter().for_each(|(name, value)| cluster.put(name, value));
    let id = cluster.run_with(&["blob", "put"], &values[2].1).text();
    let load = Load::start(&cluster.profile(), PATIENCE);
    for old in 1..=4 {
        cluster.replace(old, old + 4);
        load.wait_for(100);
    }
    assert_eq!(load.finish(), [""; 0]);
    wait_until("all has shrunk", || cluster.is_shrunk());
    assert!(values.iter().all(|(name, value)| cluster.get(name) == *value));
    assert!(cluster.run(&format!("blob get {}", id.trim())).ok() == values[2].1);
    assert!((5..=8).all(|it| cluster.status(it)["suspects"] == serde_json::json!([])));
}

#[tokio::test(flavor = "multi_thread")]
async fn value_that_a_record_could_hold_keeps_the_promises_of_one() {
    let cluster = Cluster::start(4, &["gc_grace=0s"]);
    let bucket = Client::from_profile(cluster.profile()).await.unwrap().bucket("b").unwrap();
    let (solo, value) = (bucket.only_writer(), noise(1, 200_000));
    solo.put("k", value.clone()).await.unwrap();
    bucket.put("k", value.clone()).await.unwrap();
    assert!(matches!(solo.put("k", value).await, Err(dbqs_client::Error::OtherWriter)));
}

#[test]
fn coding_is_switched_off_and_on_and_a_wrong_value_is_explained() {
    let cluster = Cluster::start(4, &QUICK);
    let value = noise(1, 4 * MIB);
    cluster.put("b/k", &value);
    cluster.admin("set coding=maybe").failed(2, &["true or false"]);
    cluster.admin("set codng=false").failed(2, &["the nearest is coding"]);
    for (coding, times) in [(false, 4.0), (true, 2.0)] {
        cluster.admin(&format!("set coding={coding}")).ok();
        assert_eq!(cluster.run("status --json").json()["policy"]["coding"], coding);
        wait_until("it is stored so", || (space(&cluster)[1] / 4.0 - times).abs() < 0.1);
        assert!(cluster.get("b/k") == value);
    }
}
