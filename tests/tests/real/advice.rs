//! Each state in the manual's table of troubles: what `doctor` and `status` say, and that doing as
//! they say works.

use std::fs;

use dbqs_tests::{Cluster, EVICTING, QUICK, wait_until};

/// Waits until `doctor` says `words`, checks that `status` does too, and gives the doctor's text.
#[track_caller]
pub fn diagnosed(cluster: &Cluster, words: &str) -> String {
    let mut said = String::new();
    wait_until(&format!("doctor says {words:?}"), || {
        said = cluster.doctor();
        said.contains(words)
    });
    let status = cluster.run("status").text();
    assert!(status.contains(words), "{status}");
    said
}

#[track_caller]
pub fn assert_cured(cluster: &Cluster) {
    wait_until("doctor finds no problem", || cluster.run("doctor").code == 0);
    assert_eq!(cluster.get("b/k"), b"value");
    cluster.admin("set lease=5m").ok();
}

fn with_an_object(servers: u16, settings: &[&str]) -> Cluster {
    let cluster = Cluster::start(servers, settings);
    cluster.put("b/k", b"value");
    let copies =
        || (1..=servers).filter(|it| cluster.status(*it)["stored"]["records"] == 1).count();
    wait_until("it has four copies", || copies() == 4);
    cluster
}

#[test]
fn dead_server_is_replaced_at_its_address_and_the_two_are_never_confused() {
    let mut cluster = with_an_object(4, &QUICK);
    cluster.kill(2);
    fs::remove_dir_all(cluster.path("cluster/n2")).unwrap();
    let said = diagnosed(&cluster, "No answer from n2.");
    let replaced = cluster.follow(&said, "replace", &[("FOLDER", "cluster/n2")]).text();
    assert!(replaced.contains("dismiss n2"), "{replaced}");

    let said = diagnosed(&cluster, "No answer from n2 (new), which has not joined");
    assert!(said.contains("No answer from n2 (old).") && !said.contains("admin replace"), "{said}");
    cluster.start_servers([2]);
    let said = diagnosed(&cluster, "The removed n2 (old) is still listed");
    let status = cluster.run("status").text();
    let rows = |start: &str| status.lines().filter(|it| it.starts_with(start)).count();
    assert_eq!((rows("n2  "), rows("n2 (old)")), (1, 1), "{status}");

    wait_until("the service has left it", || cluster.follow(&said, "dismiss", &[]).code == 0);
    let status = cluster.run("status").text();
    assert!(!status.contains("switched off") && !status.contains("(old)"), "{status}");
    assert_cured(&cluster);
}

#[test]
fn replaced_server_at_another_address_is_the_one_to_switch_off() {
    let mut cluster = with_an_object(4, &QUICK);
    let (old, new) = (cluster.address(2), cluster.address(5));
    cluster.admin(&format!("replace n2 --address {new} --out cluster/n5")).ok();
    cluster.start_servers([5]);
    let advice = format!("former n2 at {old} can be switched off. The new n2, at {new}, must keep");
    wait_until("status says so", || cluster.run("status").text().contains(&advice));
    cluster.kill(2);
    assert_cured(&cluster);
}

#[test]
fn evicted_server_is_removed_and_one_that_never_joined_is_cancelled() {
    let mut cluster = with_an_object(5, &EVICTING);
    cluster.kill(5);
    let said = diagnosed(&cluster, "n5, which has been evicted");
    cluster.follow(&said, "remove", &[]).ok();
    cluster.follow(&diagnosed(&cluster, "the removed n5"), "dismiss", &[]).ok();

    cluster.admin(&format!("add n6 --address {} --out n6", cluster.address(6))).ok();
    cluster.follow(&diagnosed(&cluster, "n6, which has not joined"), "remove", &[]).ok();
    assert_cured(&cluster);
}

#[test]
fn lost_quorum_is_named_and_the_advised_recovery_works() {
    let mut cluster = with_an_object(4, &QUICK);
    cluster.kill(2);
    cluster.kill(4);
    let said = diagnosed(&cluster, "The quorum is lost");
    assert!(!said.contains("ok       membership") && !said.contains("replace"), "{said}");
    cluster
        .run("admin --authority cluster/authority set lease=1m --timeout 1s")
        .failed(4, &["quorum is lost", "n2, n4", "admin recover"]);
    cluster.admin("recover").failed(1, &["--set byzantine=0 --set ms_faults=0"]);
    cluster.follow(&said, "recover", &[]).ok();
    assert_cured(&cluster);
}

#[test]
fn group_without_a_quorum_is_recovered_while_the_service_goes_on() {
    let mut cluster = Cluster::start(7, &QUICK);
    cluster.put("b/k", b"value");
    let (service, key) = (cluster.service(), cluster.status(1)["cluster_key"].clone());
    (1..=7).filter(|it| !service.contains(it)).take(2).for_each(|it| cluster.kill(it));
    let said = diagnosed(&cluster, "A quorum is lost");
    assert!(said.contains("ok       membership") && !said.contains("replace"), "{said}");
    cluster.follow(&said, "recover", &[]).ok();
    assert_cured(&cluster);
    assert_eq!(cluster.newest_status()["cluster_key"], key);
}

fn restart_without_shares(cluster: &mut Cluster, servers: &[u16]) {
    for server in servers {
        cluster.kill(*server);
    }
    for server in servers {
        fs::remove_file(cluster.path(&format!("cluster/n{server}/keys/shares"))).unwrap();
    }
    cluster.start_servers(servers.to_vec());
}

#[test]
fn service_that_has_lost_its_shares_is_named_and_founded_again() {
    let mut cluster = with_an_object(4, &QUICK);
    cluster.admin("set move_every=1").ok();
    cluster.admin("set move_every=0").ok();
    let epoch = cluster.newest_status()["epoch"].clone();
    wait_until("all have their shares", || {
        (1..=4)
            .map(|it| cluster.status(it))
            .all(|it| it["epoch"] == epoch && it["has_share"] == true)
    });
    restart_without_shares(&mut cluster, &[1, 2, 3]);

    let said = diagnosed(&cluster, "keys/shares on n1, n2, n3");
    assert!(said.contains("epochs have stopped"), "{said}");
    cluster.admin("recover").failed(1, &["cannot sign", "--refound"]);
    cluster.follow(&said, "recover", &[]).ok();
    assert_cured(&cluster);
}

#[test]
fn member_whose_dealt_share_is_damaged_gets_a_new_one_by_a_move() {
    let mut cluster = with_an_object(4, &QUICK);
    cluster.kill(1);
    fs::write(cluster.path("cluster/n1/keys/shares"), "garbage").unwrap();
    cluster.run("node cluster/n1").failed(1, &["keys/shares", "delete this file"]);
    fs::remove_file(cluster.path("cluster/n1/keys/shares")).unwrap();
    cluster.start_servers([1]);
    let said = diagnosed(&cluster, "no share of the cluster key on n1");
    cluster.follow(&said, "set move_every=1", &[]).ok();
    cluster.follow(&said, "set move_every=24", &[]).ok();
    assert_cured(&cluster);
}

#[test]
fn zone_without_a_spare_is_named_beforehand_and_repaired_by_the_advised_server() {
    let mut cluster = Cluster::empty();
    let zones = ["a", "b", "c", "d", "a", "b"].into_iter().zip(1..);
    let servers =
        zones.map(|(zone, at)| format!("--server n{at}={},zone={zone}", cluster.address(at)));
    let options: Vec<_> = servers.chain(EVICTING.map(|it| format!("--set {it}"))).collect();
    cluster.run(&format!("init cluster {}", options.join(" "))).ok();
    cluster.start_servers(1..=6);
    cluster.put("b/k", b"value");
    let said = cluster.doctor();
    let warning = said.split_once("no spare in theirs: n3 in c, n4 in d").expect(&said).1;

    let blanks = [
        ("NAME", "n7"),
        ("HOST:PORT", &cluster.address(7)),
        ("FOLDER", "cluster/n7"),
        ("ZONE", "c"),
    ];
    cluster.follow(warning, "add", &blanks).ok();
    cluster.start_servers([7]);
    wait_until("it is active", || cluster.state(7).is_some_and(|it| it == "active"));
    cluster.settle();
    cluster.kill(3);
    wait_until("the zone's other server has taken over", || {
        cluster.state(3).unwrap() == "inactive" && cluster.status(7)["stored"]["records"] == 1
    });
}

#[test]
fn full_disks_are_blamed_alone_and_the_advised_setting_frees_them() {
    let mut cluster = Cluster::init(4, &QUICK);
    let settings = |cluster: &Cluster, at: u16| cluster.path(&format!("cluster/n{at}/node.toml"));
    let plain: Vec<_> = (1..=4).map(|at| fs::read(settings(&cluster, at)).unwrap()).collect();
    (1..=4).for_each(|server| cluster.configure(server, "reserve_mib = \"900 PB\""));
    cluster.start_servers(1..=4);
    for _ in 0..5 {
        let refused = cluster.run_with(&["put", "b/k"], b"value");
        assert!(!refused.stderr.contains("answer"), "{}", refused.stderr);
        refused.failed(1, &["are out of disk space"]);
    }
    let said = cluster.doctor();
    assert!(said.contains("refused, on n1, n2, n3, n4") && said.contains("reserve_mib"), "{said}");

    cluster.kill_all();
    (1..=4).zip(plain).for_each(|(at, text)| fs::write(settings(&cluster, at), text).unwrap());
    cluster.start_servers(1..=4);
    cluster.put("b/k", b"value");
    assert_cured(&cluster);
}

#[test]
fn wrong_profile_is_named_and_so_is_the_other_cluster() {
    let cluster = Cluster::start(4, &[]);
    let run_without_profile = |arguments: &str| {
        dbqs_tests::run(dbqs_tests::dbqs(cluster.root()).args(arguments.split(' ')), b"")
    };
    // A leftover from `dbqs dev`, at whose ports another cluster now runs.
    cluster.run(&format!("init dbqs-dev --local 4 --port {}", cluster.ports.base)).ok();
    for command in ["get b/k", "status", "doctor", "ls"] {
        run_without_profile(&format!("{command} --timeout 3s"))
            .failed(4, &["./dbqs-dev/client.toml", "belong to another cluster"]);
    }

    let profile = fs::read_to_string(cluster.profile()).unwrap();
    let at = profile.find("authority = \"").unwrap() + 20;
    let digit = if &profile[at..=at] == "0" { "1" } else { "0" };
    dbqs_files::create(
        &cluster.path("typo.toml"),
        [&profile[..at], digit, &profile[at + 1..]].concat().as_bytes(),
    )
    .unwrap();
    for command in ["get b/k", "status"] {
        cluster
            .run(&format!("{command} --profile typo.toml --timeout 3s"))
            .failed(4, &["typo.toml", "belong to another cluster", "`authority`"]);
    }

    dbqs_files::create_private_folder(&cluster.path("dbqs")).unwrap();
    fs::copy(cluster.profile(), cluster.path("dbqs/client.toml")).unwrap();
    let hidden = run_without_profile("ls --timeout 1s").stderr;
    assert!(hidden.contains("using ./dbqs-dev/client.toml, and not"), "{hidden}");
}
