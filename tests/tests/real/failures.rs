use std::{fs, process::Command, time::Duration};

use dbqs_tests::{Cluster, Load, PATIENCE, wait_until};
use rustix::process::Signal;

#[test]
fn no_operation_fails_while_any_one_of_four_is_killed() {
    let mut cluster = Cluster::start(4, &[]);
    let load = Load::start(&cluster.profile(), PATIENCE);
    for server in 1..=4 {
        load.wait_for(100);
        cluster.kill(server);
        load.wait_for(300);
        cluster.put("b/k", &[server as u8]);
        assert_eq!(cluster.get("b/k"), [server as u8]);
        cluster.start_servers([server]);
    }
    assert_eq!(load.finish(), [""; 0]);
}

#[test]
fn no_acknowledged_write_is_lost_when_all_are_killed_under_load() {
    let mut cluster = Cluster::start(4, &[]);
    let mut load = Load::start(&cluster.profile(), Duration::from_secs(1));
    for round in 0..3 {
        load.wait_for(400);
        let servers = cluster.kill_all();
        if round == 2 {
            // So that no later write can hide a loss from the last reads.
            load.stop();
        }
        cluster.start_servers(servers);
    }
    load.finish();
}

#[test]
fn reads_stay_right_when_one_folder_is_rolled_back() {
    let mut cluster = Cluster::start(4, &[]);
    (0..5).for_each(|key| cluster.put(&format!("b/{key}"), b"old"));
    wait_until("n1 has them", || cluster.status(1)["stored"]["records"] == 5);
    assert!(cluster.running.remove(&1).unwrap().stop_with(Signal::TERM).success());
    let copy = Command::new("cp")
        .arg("-a")
        .args(["cluster/n1", "backup"])
        .current_dir(cluster.root())
        .status();
    assert!(copy.unwrap().success());

    // Server 2 misses the new values, so after the rollback only two servers have them.
    cluster.start_servers([1]);
    cluster.kill(2);
    (0..4).for_each(|key| cluster.put(&format!("b/{key}"), b"new"));
    cluster.run("rm b/4").ok();
    cluster.kill(1);
    cluster.kill(3);
    fs::remove_dir_all(cluster.path("cluster/n1")).unwrap();
    fs::rename(cluster.path("backup"), cluster.path("cluster/n1")).unwrap();
    cluster.start_servers([1, 2]);

    (0..4).for_each(|key| assert_eq!(cluster.get(&format!("b/{key}")), b"new"));
    cluster.run("get b/4").failed(3, &[]);
}

#[test]
fn with_two_down_commands_exit_4_and_name_them() {
    let mut cluster = Cluster::start(4, &[]);
    cluster.put("b/k", b"value");
    cluster.kill(2);
    cluster.kill(4);
    for command in ["get b/k", "put b/k", "rm b/k", "stat b/k", "blob put"] {
        cluster.run(&format!("{command} --timeout 3s")).failed(4, &["n2, n4 did not answer"]);
    }
    assert_eq!(cluster.run("status").text().matches("did not answer").count(), 2);
    cluster.start_servers([2]);
    assert_eq!(cluster.get("b/k"), b"value");
}

#[test]
fn put_that_failed_does_not_replace_a_later_one() {
    let mut cluster = Cluster::init(4, &["repair_every=200ms"]);
    let settings = [1, 2, 3].map(|server| cluster.path(&format!("cluster/n{server}/node.toml")));
    let roomy = settings.clone().map(|path| fs::read(path).unwrap());
    // Only n4 has room, and it keeps what it is sent to itself.
    (1..=3).for_each(|server| cluster.configure(server, "reserve_mib = 1000000000"));
    cluster.start_servers(1..=4);
    let keys: Vec<_> = (0..12).map(|number| format!("b/k{number}")).collect();
    for (stored, key) in (1..).zip(&keys) {
        wait_until("n4 holds the failed put", || {
            cluster.run_with(&["put", key], b"failed").failed(1, &["disk"]);
            cluster.status(4)["stored"]["records"] == stored
        });
    }
    cluster.kill_all();
    settings.iter().zip(roomy).for_each(|(path, text)| fs::write(path, text).unwrap());
    cluster.start_servers(1..=3);
    keys.iter().for_each(|key| cluster.put(key, b"later"));

    // Every quorum now includes n4.
    cluster.start_servers([4]);
    cluster.kill(1);
    keys.iter().for_each(|key| assert_eq!(cluster.get(key), b"later"));
}
