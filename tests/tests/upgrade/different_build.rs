//! A build whose membership service does not know the policy key `gc_grace`.

use dbqs_tests::{BINARY, Cluster, QUICK, wait_until};

use crate::{assert_one_history, build, restart_with};

fn cluster_with_different_build_on(servers: u16) -> Cluster {
    let mut cluster = Cluster::init(4, &QUICK);
    for server in 1..=4 {
        let binary = if server <= servers { build("DBQS_DIFFERENT_BUILD") } else { BINARY.clone() };
        restart_with(&mut cluster, server, &binary);
    }
    // They agree on all else.
    cluster.admin("set lease=1h").ok();
    cluster.put("docs/k", b"v");
    cluster
}

#[test]
fn one_different_member_stands_aside_and_follows() {
    let cluster = cluster_with_different_build_on(1);
    // It notices only if it has its own result before the others' certificate arrives.
    let mut seconds = 0;
    wait_until("n1 has noticed", || {
        seconds += 1;
        cluster.admin(&format!("set gc_grace={seconds}s")).ok();
        cluster.running[&1].log().contains("stood aside")
    });
    assert!(cluster.doctor().contains("The build on n1 decides otherwise"));
    assert!(cluster.http(1, "/metrics").unwrap().1.contains("dbqs_stands_aside 1"));
    assert_one_history(&cluster);
    assert_eq!(cluster.status(1)["policy"], cluster.status(2)["policy"]);
}

#[test]
fn two_different_members_of_four_sign_no_certificate_until_one_is_mended() {
    let mut cluster = cluster_with_different_build_on(2);
    let epoch = cluster.newest_status()["epoch"].clone();
    let asked = cluster.run("admin --authority cluster/authority set gc_grace=5m --timeout 2s");
    assert_ne!(asked.code, 0);
    wait_until("all stand aside", || {
        (1..=4).all(|server| cluster.status(server)["contradicted"] == true)
    });
    assert!(cluster.doctor().contains("Run the same release of dbqs on every server"));
    assert!((1..=4).all(|server| cluster.status(server)["epoch"] == epoch));
    assert_eq!(cluster.get("docs/k"), b"v");

    restart_with(&mut cluster, 1, &BINARY);
    wait_until("the change is made", || cluster.status(2)["policy"]["gc_grace"] == "5m");
    assert_one_history(&cluster);
}
