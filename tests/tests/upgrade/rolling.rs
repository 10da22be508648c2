//! The procedure of `docs/operations.md`, from the first release.

use std::{fs, path::Path};

use dbqs_tests::{BINARY, Cluster, EVICTING, Load, PATIENCE, QUICK, noise, wait_until};

use crate::{assert_one_history, build, objects::Stored, restart_with};

fn with<T>(cluster: &mut Cluster, binary: &Path, work: impl FnOnce(&mut Cluster) -> T) -> T {
    cluster.binary = binary.into();
    let result = work(cluster);
    cluster.binary = BINARY.clone();
    result
}

fn format_of(cluster: &Cluster, server: u16) -> String {
    fs::read_to_string(cluster.path(&format!("cluster/n{server}/data/format.toml"))).unwrap()
}

#[test]
fn cluster_of_the_first_release_is_upgraded_under_load_and_loses_nothing() {
    let old = &build("DBQS_FIRST_RELEASE");
    let settings = [&QUICK[..], &["move_every=1", "gc_grace=1s", "repair_every=2s"]].concat();
    let mut cluster = Cluster::init_by(old, 5, &settings);
    cluster.start_servers(1..=5);
    let stored = Stored::store(&cluster);
    let mut load = Load::start(&cluster.profile(), PATIENCE);
    load.start_commands(old.clone(), cluster.profile());

    for server in 1..=5 {
        cluster.binary = BINARY.clone();
        let missing = format!("n{server} runs dbqs 0.1.0 (highest level 1)");
        cluster.admin("upgrade").failed(1, &[&missing, "Nothing was changed"]);
        restart_with(&mut cluster, server, &BINARY);
        if server == 2 {
            // Until the upgrade, a server can go back.
            load.wait_for(100);
            restart_with(&mut cluster, server, old);
            cluster.admin("set lease=9m").ok();
            restart_with(&mut cluster, server, &BINARY);
            let status = cluster.run("status").text();
            assert!(
                status.contains("level 1; dbqs 0.1.0 (highest level 1) runs on n3, n4, n5;"),
                "{status}"
            );
            // A folder that this build makes at level 1 serves the first release too.
            cluster
                .admin(&format!("add n6 --address {} --out cluster/n6", cluster.address(6)))
                .ok();
            restart_with(&mut cluster, 6, old);
            wait_until("n6 has joined", || cluster.state(6).as_deref() == Some("active"));
        }
        cluster.settle();
        // Each epoch moves the service, among servers of both releases.
        cluster.admin(&format!("set lease={server}m")).ok();
        with(&mut cluster, old, |it| it.admin(&format!("set upload_lease={server}h")).ok());
        with(&mut cluster, old, |it| it.admin("set byzantine=3")).failed(1, &["groups need 10"]);
        load.wait_for(200);
        load.wait_for_commands(3);
    }
    restart_with(&mut cluster, 6, &BINARY);
    cluster.admin("set remove_after=30d").failed(1, &["level 2", "dbqs admin upgrade"]);
    with(&mut cluster, old, |it| stored.assert_whole(it));
    assert!((1..=6).all(|server| format_of(&cluster, server) == "format = 1\n"));
    load.stop_commands();

    assert_eq!(cluster.run("status --json").json()["level"], 1);
    cluster.follow(&cluster.doctor(), "upgrade", &[]).warned(&["no way back"]);
    load.wait_for(200);
    assert!((1..=6).all(|server| format_of(&cluster, server) == "format = 2\n"));
    assert_eq!(cluster.run("status --json").json()["level"], 2);
    assert!(cluster.admin("upgrade").text().contains("level 2 already"));
    cluster.admin("set remove_after=30d").ok();

    // The first release is turned away, and is told why.
    let refused = with(&mut cluster, old, |it| it.run("get docs/small --timeout 2s"));
    assert!(refused.code == 4 && refused.stderr.contains("upgrade the older side"), "{refused:?}");
    cluster.kill(1);
    with(&mut cluster, old, |it| it.run("node cluster/n1"))
        .failed(1, &["format 2", "upgrade dbqs"]);
    restart_with(&mut cluster, 1, &BINARY);

    // A restart converts a server's data. n3 is left as it is.
    assert!(cluster.doctor().contains("still has the layout of level 1 on n2, n3, n4, n5, n6"));
    for server in [2, 4, 5, 6] {
        restart_with(&mut cluster, server, &BINARY);
        assert!(cluster.segment_bytes(server) > 0);
        load.wait_for(50);
    }

    // Data of level 1 is handed over at level 2.
    cluster.admin(&format!("replace n3 --address {} --out cluster/n7", cluster.address(7))).ok();
    cluster.start_servers([7]);
    wait_until("the old n3 is released", || cluster.status(3)["can_switch_off"] == true);
    cluster.kill(3);
    cluster.settle();
    load.wait_for(200);
    assert_eq!(load.finish(), [""; 0]);
    stored.assert_whole(&cluster);
    stored.finish_upload(&cluster);
    assert_one_history(&cluster);
    let epochs = cluster.run("epochs").text();
    assert!(
        epochs.contains("level 2") && epochs.matches("membership service on").count() > 15,
        "{epochs}"
    );
    for (server, process) in &cluster.running {
        assert_eq!(cluster.status(*server)["suspects"], serde_json::json!([]));
        assert!(!process.log().contains("ERROR"), "{}", process.log());
    }
    cluster.run("doctor").ok();
}

#[test]
fn evicted_server_of_the_first_release_stays_out_until_it_is_upgraded_too() {
    let old = &build("DBQS_FIRST_RELEASE");
    let mut cluster = Cluster::init_by(old, 5, &EVICTING);
    (1..=4).for_each(|server| restart_with(&mut cluster, server, &BINARY));
    wait_until("n5 is evicted", || {
        cluster.state(5).as_deref() == Some("inactive") && !cluster.service().contains(&5)
    });
    cluster.admin("upgrade").warned(&["n5, which is inactive, will count as crashed"]);
    cluster.put("docs/k", b"v");

    restart_with(&mut cluster, 5, old);
    wait_until("n5 is told why", || cluster.running[&5].log().contains("upgrade the older side"));
    assert!(cluster.doctor().contains("The release on n5 does not have level 2"));
    let named = |server: u16| {
        cluster.http(server, "/dashboard/data").unwrap().1.contains("speaks another protocol")
    };
    wait_until("the dashboard names it", || named(1));
    assert_eq!(cluster.state(5).as_deref(), Some("inactive"));

    restart_with(&mut cluster, 5, &BINARY);
    wait_until("n5 is back", || cluster.state(5).as_deref() == Some("active"));
    cluster.settle();
    assert_eq!(
        (format_of(&cluster, 5).as_str(), cluster.get("docs/k")),
        ("format = 2\n", b"v".into())
    );
}

#[test]
fn cluster_of_the_first_release_halves_its_disk_use_after_the_upgrade() {
    let mut cluster = Cluster::init_by(&build("DBQS_FIRST_RELEASE"), 4, &QUICK);
    cluster.start_servers(1..=4);
    let (value, blob) = (noise(1, 100 << 20), noise(2, 20 << 20));
    cluster.put("b/k", &value);
    let id = cluster.run_with(&["blob", "put"], &blob).text();
    let times = |cluster: &Cluster| {
        (1..=4).map(|it| cluster.data_bytes(it)).sum::<u64>() as f64 / f64::from(120 << 20)
    };
    wait_until("all have their copies", || times(&cluster) >= 4.0);
    (1..=4).for_each(|server| restart_with(&mut cluster, server, &BINARY));
    cluster.admin("upgrade --yes").warned(&["no way back"]);
    // Two servers convert their layout meanwhile, and two keep it.
    (1..=2).for_each(|server| restart_with(&mut cluster, server, &BINARY));
    wait_until("it takes half", || cluster.is_shrunk() && times(&cluster) < 2.2);
    assert!(cluster.get("b/k") == value);
    assert!(cluster.run("get b/k --range 5000000-5000009").ok() == value[5_000_000..5_000_010]);
    assert!(cluster.run(&format!("blob get {}", id.trim())).ok() == blob);
}
