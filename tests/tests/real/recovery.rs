//! `admin recover` gives up only what is gone, and what it has given up stays out.

use std::fs;

use dbqs_tests::{Cluster, EVICTING, Process, QUICK, dbqs, wait_until};

use crate::advice::{assert_cured, diagnosed};

const LOWERED: &str = "--set byzantine=0 --set ms_faults=0";

fn start_recovery(cluster: &Cluster, options: &str) -> Process {
    let arguments = format!("admin --authority cluster/authority recover {LOWERED} {options}");
    let mut command = dbqs(cluster.root());
    Process::spawn(command.args(arguments.split(' ')), cluster.path("recover.log"))
}

fn epochs(cluster: &Cluster) -> Vec<serde_json::Value> {
    cluster.running.keys().map(|server| cluster.status(*server)["epoch"].clone()).collect()
}

#[test]
fn no_in_a_pipe_and_a_dry_run_and_a_wrong_name_change_nothing() {
    let mut cluster = Cluster::start(4, &QUICK);
    cluster.kill(2);
    cluster.kill(4);
    let recover = format!("admin --authority cluster/authority recover {LOWERED}");
    let cancelled = cluster.run_with(&recover.split(' ').collect::<Vec<_>>(), b"no\n");
    assert!(cancelled.code == 1 && cancelled.stderr.contains("cancelled"), "{cancelled:?}");
    let planned = cluster.run(&format!("{recover} --dry-run")).text();
    assert!(planned.contains("for good: n2, n4.") && planned.contains("a minute"), "{planned}");
    cluster.run(&format!("{recover} --lose n9")).failed(1, &["no such server", "n9"]);
    cluster.run(&format!("{recover} --lose n2 --lose n3")).failed(1, &["n3 answers"]);
    assert_eq!(epochs(&cluster), [1, 1]);
    assert!(!cluster.path("cluster/authority/last-generation").exists());
}

#[test]
fn unattended_recovery_spares_servers_that_return_within_the_minute() {
    let mut cluster = Cluster::start(4, &QUICK);
    cluster.kill(2);
    cluster.kill(4);
    let mut recovery = start_recovery(&cluster, "--lose n4");
    wait_until("it waits", || recovery.log().contains("Waiting a minute for n2;"));
    cluster.start_servers([2]);
    wait_until("it ends", || recovery.has_ended());
    assert!(recovery.log().contains("still answers"), "{}", recovery.log());
    assert_eq!(epochs(&cluster), [1, 1, 1]);
}

#[test]
fn unattended_recovery_gives_up_servers_that_stay_silent() {
    let mut cluster = Cluster::start(4, &QUICK);
    cluster.put("b/k", b"value");
    cluster.kill(2);
    cluster.kill(4);
    cluster.admin(&format!("recover {LOWERED}")).warned(&["Waiting a minute for n2, n4"]);
    assert_cured(&cluster);

    // One that was only switched off is told so.
    cluster.start_servers([2]);
    wait_until("it has heard", || cluster.running[&2].log().contains("`dbqs admin add`"));
    assert_eq!(cluster.http(2, "/readyz").unwrap().0, 503);
}

#[test]
fn working_service_is_not_founded_again() {
    let cluster = Cluster::start(4, &QUICK);
    let key = cluster.status(1)["cluster_key"].clone();
    let refused = cluster.admin("recover --refound --yes");
    assert!(refused.code == 1 && refused.stderr.contains("needs no founding"), "{refused:?}");
    assert_eq!(cluster.newest_status()["cluster_key"], key);
}

#[test]
fn servers_that_went_on_beside_a_recovery_stop_for_good_and_can_rejoin() {
    let mut cluster = Cluster::start(8, &[&EVICTING[..], &["lease=1s"]].concat());
    let service = cluster.service();
    let two: Vec<_> = (1..=8).filter(|it| !service.contains(it)).take(2).collect();
    let six: Vec<_> = (1..=8).filter(|it| !two.contains(it)).collect();
    fs::copy(cluster.profile(), cluster.path("far.toml")).unwrap();

    // Each side runs while the other is down, which to both looks like a partition.
    six.iter().for_each(|server| cluster.kill(*server));
    cluster.follow(&diagnosed(&cluster, "The quorum is lost"), "recover", &[]).ok();
    wait_until("it takes writes", || cluster.run_with(&["put", "b/k"], b"value").code == 0);
    cluster.kill_all();
    cluster.start_servers(six.clone());
    wait_until("the six have moved on", || {
        two.iter().all(|it| cluster.state(*it).unwrap() == "inactive")
    });
    // A key whose group held both of the two has lost its quorum here.
    let mut puts = (0..100).map(|key| format!("put b/far{key} --profile far.toml --timeout 3s"));
    let put = puts.find(|put| cluster.run(put).code == 0).unwrap();

    cluster.start_servers(two.clone());
    wait_until("the six have stopped", || {
        six.iter().all(|it| cluster.status(*it)["superseded"] == true)
    });
    cluster.kill_all();
    cluster.start_servers(six.clone());
    cluster.run(&put).failed(4, &["left behind", "--seed"]);
    let said = String::from_utf8(cluster.run("doctor --profile far.toml").stdout).unwrap();
    assert!(said.contains("recovered without them") && !said.contains("admin recover"), "{said}");
    assert!(six.iter().all(|it| cluster.http(*it, "/readyz").unwrap().0 == 503));
    assert!(cluster.running[&six[0]].log().contains("`dbqs admin add`"));

    cluster.start_servers(two);
    assert_eq!(cluster.run("get b/k --profile far.toml").ok(), b"value");
    let back = six[0];
    cluster.kill(back);
    fs::remove_dir_all(cluster.path(&format!("cluster/n{back}"))).unwrap();
    cluster
        .admin(&format!("add n{back} --address {} --out cluster/n{back}", cluster.address(back)))
        .ok();
    cluster.start_servers([back]);
    wait_until("it has rejoined", || cluster.status(back)["ready"] == true);
    assert_cured(&cluster);
}
