//! `cluster.tar.gz` is a cluster that was killed while it ran, with keys that protect nothing.
//! `tests/python/record_cluster.py` made it. `signed.txt` has a share token and requests that the
//! first release signed for it.

use std::{fs, process::Command};

use dbqs_tests::recorded::{self, readdress_all};
use dbqs_tests::{Cluster, run, wait_until};
use serde_json::json;

const ARCHIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format_1/cluster.tar.gz");

fn unpack() -> Cluster {
    recorded::unpack(ARCHIVE, &["partner.toml"])
}

fn assert_whole(cluster: &Cluster) {
    assert_eq!(cluster.run("ls docs").text(), "empty\nlong\nsmall\nünï/cödé ?\n");
    assert_eq!(cluster.get("docs/small"), b"second version");
    assert_eq!(cluster.get("docs/empty"), b"");
    assert_eq!(cluster.get("docs/long"), b"0123456789".repeat(300));
    assert_eq!(cluster.get("docs/ünï/cödé ?"), b"any script");
    assert_eq!(cluster.get("archive/parts"), b"the only part");
    assert_eq!(cluster.run("get docs/deleted").code, 3);
    assert_eq!(cluster.run("get theirs/small --profile partner.toml").ok(), b"second version");
    let blob = fs::read_to_string(cluster.path("blob-id")).unwrap();
    assert!(cluster.run(&format!("blob get {}", blob.trim())).ok() == vec![0; (1 << 20) + 1]);
}

fn signed(name: &str) -> &'static str {
    let mut lines = include_str!("signed.txt").lines();
    lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')).unwrap()
}

fn submit(cluster: &Cluster, request: &str) {
    cluster.run_with(&["submit", "-", "--timeout", "90s"], signed(request).as_bytes()).ok();
}

#[test]
fn stored_cluster_is_whole_after_the_upgrade_and_what_was_signed_for_it_holds() {
    let mut cluster = unpack();
    cluster.start_servers(1..=5);
    readdress_all(&cluster);
    let version =
        |cluster: &Cluster| cluster.run("stat docs/small --json").json()["version"].clone();
    let before = version(&cluster);
    assert!(before.as_str().unwrap().starts_with("2-"));
    cluster.admin("set remove_after=30d").failed(1, &["needs level 2", "dbqs admin upgrade"]);
    cluster.run_with(&["admin", "--authority", "cluster/authority", "upgrade"], b"no\n");
    assert_eq!(cluster.newest_status()["level"], 1);

    // By way of an authority that is off the network.
    let request = cluster.admin("upgrade --sign-only").ok();
    cluster.run_with(&["submit", "-", "--timeout", "90s"], &request).ok();
    let status = cluster.run("status --json").json();
    assert_eq!((&status["level"], &status["periods"]["remove_after"]), (&json!(2), &json!("30d")));
    assert_eq!(status["policy"]["remove_after"], 720);
    assert_eq!(status["servers"][0]["highest_level"], 2);
    assert_whole(&cluster);

    // The next start converts the layout. All convert at once, so none can make up for another.
    wait_until("all have level 2", || (1..=5).all(|it| cluster.status(it)["level"] == 2));
    let stored = |cluster: &Cluster| [1, 2, 3, 4, 5].map(|it| cluster.status(it)["stored"].clone());
    let stored_before = stored(&cluster);
    cluster.kill_all();
    cluster.start_servers(1..=5);
    assert!((1..=5).all(|it| cluster.status(it)["has_old_layout"] == false));
    assert_eq!(stored(&cluster), stored_before);
    assert_whole(&cluster);
    assert_eq!(version(&cluster), before);

    cluster
        .run(&format!("share --import {} --as old --profile partner.toml", signed("token")))
        .ok();
    assert_eq!(cluster.run("get old/parts --profile partner.toml").ok(), b"the only part");
    submit(&cluster, "set");
    assert_eq!(cluster.newest_status()["policy"]["upload_lease"], "1day 12h");
    submit(&cluster, "revoke");
    assert_eq!(cluster.run("get old/parts --profile partner.toml").code, 1);
    cluster.put("docs/small", b"third version");
    assert_eq!(cluster.get("docs/small"), b"third version");
}

#[test]
fn stored_cluster_opens_whole_and_goes_on() {
    let mut cluster = unpack();
    cluster.start_servers(1..=5);
    let stored = |what| {
        (1..=5).map(|server| cluster.status(server)["stored"][what].as_u64().unwrap()).sum::<u64>()
    };
    assert_eq!(["records", "tombstones", "chunks"].map(stored), [36, 12, 16]);

    assert_whole(&cluster);
    let history = cluster.run("epochs --json").json();
    assert!(history.as_array().unwrap().len() >= 4);

    // This takes every secret: the shares, the forward-secure keys and the authority's.
    readdress_all(&cluster);
    cluster.admin("set move_every=1").ok();
    cluster.admin("set lease=1h").ok();
    cluster.put("docs/small", b"third version");
    assert_eq!(cluster.get("docs/small"), b"third version");
    cluster.settle();
    for server in 1..=5 {
        wait_until("the server has followed", || cluster.status(server)["policy"]["lease"] == "1h");
        let status = cluster.status(server);
        assert_eq!((&status["sync"]["damaged"], &status["suspects"]), (&json!(0), &json!([])));
        assert!(!cluster.running[&server].log().contains("cannot read"));
    }
}

#[test]
fn folder_of_a_newer_format_is_refused_untouched() {
    let cluster = unpack();
    let contents = |folder| {
        run(Command::new("tar").args(["-cf", "-", folder]).current_dir(cluster.root()), b"").ok()
    };
    for (folder, file) in [("cluster/n1", "data/format.toml"), ("cluster/n2", "node.toml")] {
        let path = cluster.path(folder).join(file);
        fs::write(&path, fs::read_to_string(&path).unwrap().replace("format = 1", "format = 999"))
            .unwrap();
        let before = contents(folder);
        cluster.run(&format!("node {folder}")).failed(1, &[file, "format 999", "upgrade"]);
        assert!(contents(folder) == before);
    }
}
