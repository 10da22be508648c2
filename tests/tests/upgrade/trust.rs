//! A cluster of the first release is taken out of its founder's hands.

use std::{fs, process::Command};

use dbqs_tests::{BINARY, Cluster, QUICK};

use crate::{assert_one_history, build, objects::Stored, restart_with};

const ALL_RIGHTS: &str = "read,write,delete,lock,purge,blobs,manage";

fn copy(cluster: &Cluster, from: &str, to: &str) {
    assert!(
        Command::new("cp")
            .args(["-a", from, to])
            .current_dir(cluster.root())
            .status()
            .unwrap()
            .success()
    );
}

#[test]
fn after_a_rekey_and_a_new_authority_the_old_key_and_the_old_shares_are_worthless() {
    let mut cluster = Cluster::init_by(&build("DBQS_FIRST_RELEASE"), 4, &QUICK);
    cluster.start_servers(1..=4);
    let stored = Stored::store(&cluster);
    (1..=4).for_each(|server| restart_with(&mut cluster, server, &BINARY));
    cluster.run("key create second --out second.toml").failed(1, &["level 2"]);
    cluster.admin("upgrade --yes").ok();
    cluster.put("notes/k", b"before");
    cluster.kill_all();
    copy(&cluster, "cluster", "stolen");
    cluster.start_servers(1..=4);

    let old_key = cluster.status(1)["cluster_key"].clone();
    cluster.admin("rekey").ok();
    assert_ne!(cluster.newest_status()["cluster_key"], old_key);
    let held_back = cluster.admin("--sign-only set crash=0 lease=1h").ok();
    let keys = ["a", "b", "c", "d"]
        .map(|it| cluster.run(&format!("keygen {it}")).text().trim().to_owned());
    cluster.admin(&format!("authority --need 3 --yes --public-key {}", keys.join(" "))).ok();

    // The old authority.
    cluster
        .run_with(&["submit"], &held_back)
        .failed(1, &["not signed by this cluster's authority"]);
    for command in ["set lease=1h", "recover --refound --yes"] {
        cluster.admin(command).failed(1, &["not the authority's"]);
    }
    let mut request = cluster.run("admin --authority a --sign-only set lease=2h").ok();
    for holder in ["b", "d"] {
        cluster.run_with(&["submit"], &request).failed(1, &["of the 3 signatures"]);
        request = cluster.run_with(&["cosign", "--authority", holder], &request).ok();
    }
    cluster.run_with(&["submit"], &request).ok();
    assert_one_history(&cluster);

    // The founder has seen the account's first key too. A later one reads all that level 1 has stored.
    cluster.run(&format!("key create second --allow {ALL_RIGHTS} --out second.toml")).ok();
    fs::copy(cluster.path("second.toml"), cluster.profile()).unwrap();
    stored.assert_whole(&cluster);
    cluster.run("key retire first").ok();
    cluster.run("get docs/small --profile stolen/client.toml").failed(1, &["retired"]);
    assert_eq!(cluster.run("get theirs/small --profile partner.toml").code, 1);
    cluster.put("notes/k", b"after");
    cluster.run("key create narrow --bucket archive --out narrow.toml").ok();
    fs::copy(cluster.path("narrow.toml"), cluster.profile()).unwrap();
    stored.finish_upload(&cluster);

    // The old shares, with all else that the servers had. They mislead only a client that knows of no change.
    cluster.kill_all();
    fs::rename(cluster.path("cluster"), cluster.path("true")).unwrap();
    fs::rename(cluster.path("stolen"), cluster.path("cluster")).unwrap();
    cluster.start_servers(1..=4);
    fs::remove_file(cluster.path("cluster/client.toml.epoch")).unwrap();
    let [old, new] =
        [cluster.profile(), cluster.path("second.toml")].map(|it| fs::read_to_string(it).unwrap());
    let pin = new.lines().find(|it| it.starts_with("generation = ")).unwrap();
    fs::write(cluster.path("pinned.toml"), format!("{old}{pin}\n")).unwrap();
    assert_eq!(cluster.run("get notes/k --profile pinned.toml --timeout 3s").code, 4);
    assert_eq!(cluster.get("notes/k"), b"before");
}
