//! What level 2 stores, and every later build must still open.
//!
//! `cluster.tar.gz` is a cluster that was killed while it ran, with keys that protect nothing.
//! `tests/python/record_cluster.py` made it, and it never changes.

use std::fs;

use dbqs_tests::recorded::{readdress_all, unpack};
use dbqs_tests::{Cluster, s3, wait_until};
use serde_json::json;

const ARCHIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format_2/cluster.tar.gz");

fn start() -> Cluster {
    let mut cluster = unpack(ARCHIVE, &["partner.toml", "backup.toml", "stolen.toml"]);
    cluster.start_servers(1..=5);
    readdress_all(&cluster);
    cluster
}

#[test]
fn stored_values_are_whole_and_can_be_replaced() {
    let cluster = start();
    assert_eq!(cluster.run("ls docs").text(), "empty\nlong\nsmall\nünï/cödé ?\n");
    assert_eq!(cluster.get("docs/empty"), b"");
    assert_eq!(cluster.get("docs/long"), b"0123456789".repeat(300));
    assert_eq!(cluster.get("docs/ünï/cödé ?"), b"any script");
    assert!(cluster.get("large/coded") == b"0123456789".repeat(10_000));
    assert_eq!(cluster.run("get docs/deleted").code, 3);
    assert_eq!(cluster.run("get theirs/small --profile partner.toml").ok(), b"second version");
    let blob = fs::read_to_string(cluster.path("blob-id")).unwrap();
    assert!(cluster.run(&format!("blob get {}", blob.trim())).ok() == vec![0; (1 << 20) + 1]);

    cluster.put("docs/small", b"third version");
    assert_eq!(cluster.get("docs/small"), b"third version");
    assert_eq!(cluster.get("state/lock"), b"held");
    assert_eq!(cluster.run("put state/lock --if-absent").code, 5);
    let held = cluster.run("stat state/lock --json").json();
    cluster.run(&format!("rm state/lock --if-version {}", held["version"].as_str().unwrap())).ok();

    // A move of the service takes the shares of the cluster key.
    cluster.admin("set move_every=1").ok();
    cluster.admin("set lease=1h").ok();
    cluster.settle();
    for server in 1..=5 {
        wait_until("the server has followed", || cluster.status(server)["policy"]["lease"] == "1h");
        let status = cluster.status(server);
        assert_eq!((&status["sync"]["damaged"], &status["suspects"]), (&json!(0), &json!([])));
    }
}

#[test]
fn stored_versions_locks_and_keys_hold() {
    let cluster = start();
    let versions = cluster.run("ls kept/file --versions --json").json();
    let [marker, retired, locked] = versions.as_array().unwrap().as_slice() else {
        panic!("{versions}")
    };
    assert_eq!(marker["deleted"], true);
    let [retired, locked] = [retired, locked].map(|it| it["version"].as_str().unwrap());
    assert_eq!(
        cluster.run(&format!("get kept/file --version {retired}")).ok(),
        b"by a retired key"
    );
    cluster.run(&format!("rm kept/file --version {locked}")).failed(1, &["locked"]);
    assert_eq!(cluster.run(&format!("get kept/file --version {locked}")).ok(), b"locked");

    assert_eq!(cluster.run("get kept/backup --profile backup.toml").ok(), b"by a narrow key");
    assert_eq!(cluster.run("get docs/small --profile backup.toml").code, 1);
    cluster.run("put kept/file --profile stolen.toml").failed(1, &["retired"]);
    cluster.put("kept/backup", b"replaced");
    assert_eq!(cluster.run("ls kept/backup --versions").text().lines().count(), 2);
    assert!(cluster.run("status").text().contains("1.0 GiB"));
}

#[test]
fn what_a_gateway_stored_is_served() {
    let cluster = start();
    let address = cluster.address(0);
    let _gateway = s3::start_gateway(&cluster, &address);
    for (path, expected) in [
        ("/", "<Name>unused</Name>"),
        ("/archive/whole", "by S3"),
        ("/archive/parts", "the only part"),
        ("/archive/whole?tagging=", "<Key>keep</Key><Value>yes</Value>"),
        ("/archive?tagging=", "<Key>site</Key><Value>north</Value>"),
    ] {
        let mut answer = [0; 4096];
        let length = s3::request(&address, "GET", path, &[], &mut answer).unwrap();
        let answer = String::from_utf8_lossy(&answer[..length]);
        assert!(answer.contains(expected), "{path}: {answer}");
    }
}
