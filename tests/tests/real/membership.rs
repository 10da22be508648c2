use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    time::Duration,
};

use dbqs_client::{Client, ServerState};
use dbqs_tests::{Cluster, EVICTING, PATIENCE, Process, QUICK, dbqs, wait_until};
use futures_util::StreamExt;
use serde_json::Value;

#[test]
fn first_four_members_are_killed_in_turn_and_the_key_stays_the_same() {
    let mut cluster = Cluster::start(9, &EVICTING);
    let (first_members, key) = (cluster.service(), cluster.status(1)["cluster_key"].clone());
    cluster.put("b/k", b"value");
    for member in &first_members {
        cluster.kill(*member);
        wait_until("it is evicted", || cluster.state(*member).unwrap() == "inactive");
        assert!(!cluster.service().contains(member));
        cluster.settle();
    }
    // The command verifies each certificate, and the chain that they form.
    let history = cluster.run("epochs --json").json();
    let history = history.as_array().unwrap();
    assert!(history.iter().all(|epoch| epoch["certificate"]["cluster_key"] == key));
    assert!(history.iter().any(|epoch| epoch["moved"] == true));
    assert_eq!(cluster.get("b/k"), b"value");

    cluster.start_servers([first_members[0]]);
    wait_until("it has reconnected", || cluster.state(first_members[0]).unwrap() == "active");
}

#[test]
fn cluster_killed_again_and_again_while_it_moves_comes_back_by_itself() {
    // It is moving all the time, so each kill lands somewhere within a move.
    let mut cluster =
        Cluster::start(6, &["epoch_every=10ms", "move_every=1", "evict_after=100000"]);
    let epoch = |cluster: &Cluster| cluster.newest_status()["epoch"].as_u64().unwrap();
    for round in 0..8 {
        let before = epoch(&cluster);
        wait_until("two more epochs are signed", || epoch(&cluster) >= before + 2);
        std::thread::sleep(Duration::from_millis(17 * round));
        let servers = cluster.kill_all();
        cluster.start_servers(servers);
    }
    cluster.admin("set epoch_every=1h move_every=0").ok();
    cluster.put("b/k", b"value");
}

#[test]
fn admin_adds_moves_and_removes_a_server_and_says_why_it_refuses() {
    let mut cluster = Cluster::start(4, &QUICK);
    cluster.admin("remove n1").failed(1, &["refused", "need 4", "leave 3"]);
    cluster.admin("set byzantine=2").failed(1, &["need 7"]);
    cluster.admin("remove n9").failed(1, &["n9"]);
    cluster.admin("recover").failed(1, &["still answers"]);
    cluster
        .admin(&format!("add n2 --address {} --out refused", cluster.address(5)))
        .failed(1, &["n2 is taken"]);
    assert!(!cluster.path("refused").exists());

    cluster
        .admin(&format!("add n5 --address {} --zone east --out cluster/n5", cluster.address(5)))
        .ok();
    wait_until("it is listed", || cluster.state(5).is_some_and(|state| state == "joining"));
    cluster.start_servers([5]);
    wait_until("it is active", || cluster.state(5).unwrap() == "active");

    cluster.admin(&format!("readdress n5 {}", cluster.address(6))).ok();
    wait_until("it listens at its new address", || cluster.status(6)["name"] == "n5");
    wait_until("it is reached there", || {
        cluster.run("status --json").json()["servers"][4]["reachable"] == true
    });

    cluster.admin("remove n5").ok();
    assert_eq!(cluster.run("status --json").json()["servers"].as_array().unwrap().len(), 4);
    wait_until("it can be switched off", || cluster.status(6)["can_switch_off"] == true);
    assert_eq!(cluster.http(6, "/readyz").unwrap().0, 503);
    assert!(cluster.run("epochs").text().contains("n5 retiring"));
}

#[test]
fn accounts_are_kept_apart_and_a_revoked_one_is_shut_out() {
    let cluster = Cluster::start(4, &QUICK);
    cluster.put("b/k", b"first's");
    cluster.admin("grant second --out second.toml").ok();
    cluster.admin("grant second --out other.toml").failed(1, &["taken"]);
    cluster.admin("grant third --out second.toml").failed(1, &["exists"]);
    assert!(!cluster.path("other.toml").exists());
    cluster.run("get b/k --profile second.toml").failed(3, &[]);
    cluster.run_with(&["put", "b/k", "--profile", "second.toml"], b"second's").ok();
    assert_eq!(cluster.get("b/k"), b"first's");

    let revoked = cluster.admin("revoke second");
    assert!(revoked.stderr.contains("gives up all its records"));
    revoked.ok();
    wait_until("it is shut out", || cluster.run("get b/k --profile second.toml").code == 1);
}

#[test]
fn authority_can_stay_off_the_network_and_see_no_secret() {
    let mut cluster = Cluster::init(4, &QUICK);
    let account = cluster.run("keygen").text();
    let server = cluster.run("keygen server-keys").text();
    let grant = cluster
        .admin(&format!(
            "--sign-only grant offline --public-key {} --out offline.toml",
            account.trim()
        ))
        .ok();
    let add = format!(
        "--sign-only add n5 --address {} --public-key {} --out cluster/n5",
        cluster.address(5),
        server.trim()
    );
    fs::write(cluster.path("request"), cluster.admin(&add).ok()).unwrap();
    assert!(!fs::read_to_string(cluster.path("offline.toml")).unwrap().contains("secret_key"));

    cluster.start_servers(1..=4);
    cluster.run_with(&["submit"], &grant).ok();
    cluster.run("submit request").ok();
    cluster.run_with(&["submit"], &grant[..grant.len() - 3]).failed(1, &["not a request"]);
    cluster.run("put b/k --profile offline.toml").ok();

    fs::remove_dir(cluster.path("cluster/n5/keys")).unwrap();
    fs::rename(cluster.path("server-keys"), cluster.path("cluster/n5/keys")).unwrap();
    cluster.start_servers([5]);
    wait_until("it is active", || cluster.state(5).is_some_and(|state| state == "active"));
}

#[tokio::test(flavor = "multi_thread")]
async fn epochs_can_be_followed_by_sdk_command_and_http() {
    let cluster = Cluster::start(4, &QUICK);
    let mut watched = Client::from_profile(cluster.profile()).await.unwrap().watch_epochs();
    let first = watched.next().await.unwrap().unwrap();
    assert_eq!(
        (first.number, first.membership_service.len(), first.servers[0].state),
        (1, 4, ServerState::Active)
    );
    let mut command = dbqs(cluster.root());
    let follower = Process::spawn(
        command.args("epochs --follow --json --profile cluster/client.toml".split(' ')),
        cluster.path("follow.log"),
    );
    let mut stream = TcpStream::connect(cluster.address(1)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"GET /epochs/stream HTTP/1.0\r\n\r\n").unwrap();
    let lines = BufReader::new(stream).lines().map(Result::unwrap);
    let mut events =
        lines.filter_map(|line| serde_json::from_str::<Value>(line.strip_prefix("data: ")?).ok());
    assert_eq!(events.next().unwrap()["epoch"], 1);

    for (number, lease) in [(2, "1m"), (3, "2m")] {
        cluster.admin(&format!("set lease={lease}")).ok();
        assert_eq!(watched.next().await.unwrap().unwrap().number, number);
        assert_eq!(events.next().unwrap()["policy"]["lease"], lease);
    }
    wait_until("the command has shown them", || follower.log().lines().count() == 3);
    let get = |path| serde_json::from_str::<Value>(&cluster.http(1, path).unwrap().1).unwrap();
    let page = get("/epochs?from=1&limit=2");
    assert_eq!((&page["epochs"][1], &page["next"]), (&get("/epochs/2"), &3.into()));
    assert_eq!(
        get("/epochs/3")["certificate"]["previous"],
        get("/epochs/2")["certificate"]["hash"]
    );
    assert_eq!(cluster.http(1, "/epochs/4").unwrap().0, 404);
}
