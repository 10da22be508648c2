use std::{fs, path::Path};

use dbqs_client::Client;
use dbqs_tests::{Cluster, EVICTING, Load, PATIENCE, QUICK, noise, wait_until};
use futures_util::{StreamExt, stream};

const OBJECTS: u64 = 400;

fn value(number: u64) -> Vec<u8> {
    noise(number, if number.is_multiple_of(20) { 300_000 } else { 500 })
}

#[tokio::main]
async fn for_each_object(profile: &Path, write: bool) {
    let client = Client::from_profile(profile).await.unwrap();
    let bucket = &client.bucket("archive").unwrap();
    let access = async |number: u64| match write {
        true => drop(bucket.put(&number.to_string(), value(number)).await.unwrap()),
        false => assert!(
            *bucket.get(&number.to_string()).await.unwrap().unwrap().bytes() == value(number)
        ),
    };
    stream::iter(0..OBJECTS).for_each_concurrent(32, access).await;
    client.close().await;
}

fn fill(cluster: &Cluster) {
    for_each_object(&cluster.profile(), true);
}

fn assert_whole(cluster: &Cluster) {
    for_each_object(&cluster.profile(), false);
}

fn copies(cluster: &Cluster) -> u64 {
    cluster
        .running
        .keys()
        .filter_map(|server| cluster.status(*server)["stored"]["records"].as_u64())
        .sum()
}

#[test]
fn every_server_is_replaced_under_load_and_switched_off_when_it_says_so() {
    let mut cluster = Cluster::start(4, &[&QUICK[..], &["lease=2s"]].concat());
    fill(&cluster);
    let blob = cluster.run_with(&["blob", "put"], b"blob").text();
    fs::copy(cluster.profile(), cluster.path("untouched.toml")).unwrap();
    let load = Load::start(&cluster.profile(), PATIENCE);
    for old in 1..=4 {
        load.wait_for(50);
        let new = old + 4;
        cluster
            .admin(&format!(
                "replace n{old} --address {} --out cluster/n{new}",
                cluster.address(new)
            ))
            .ok();
        cluster.start_servers([new]);
        wait_until("it can be switched off", || cluster.status(old)["can_switch_off"] == true);
        wait_until("its space is free", || cluster.segment_bytes(old) < 1 << 20);
        cluster.kill(old);
    }
    load.wait_for(50);
    assert_eq!(load.finish(), [""; 0]);
    assert_whole(&cluster);
    assert_eq!(cluster.run(&format!("blob get {}", blob.trim())).ok(), b"blob");

    // A copy of the profile that was never used knows no living server.
    cluster.run("get archive/1 --profile untouched.toml --timeout 1s").failed(4, &["--seed"]);
    assert_eq!(
        cluster
            .run(&format!("get archive/1 --profile untouched.toml --seed {}", cluster.address(8)))
            .ok(),
        value(1)
    );
}

#[test]
fn killed_server_is_evicted_and_its_data_is_back_at_full_replication() {
    let mut cluster = Cluster::start(5, &EVICTING);
    fill(&cluster);
    cluster.kill(3);
    wait_until("every object has four copies again", || {
        cluster.state(3).unwrap() == "inactive" && copies(&cluster) == 4 * OBJECTS
    });
    cluster.settle();
    cluster.kill(1);
    assert_whole(&cluster);
}

#[test]
fn server_whose_disk_is_gone_is_replaced_at_its_own_address() {
    let mut cluster = Cluster::start(4, &QUICK);
    fill(&cluster);
    cluster.kill(2);
    fs::remove_dir_all(cluster.path("cluster/n2")).unwrap();
    cluster.admin("replace n2 --out cluster/n2").ok();
    cluster.start_servers([2]);
    wait_until("it has everything", || cluster.status(2)["stored"]["records"] == OBJECTS);
    cluster.admin("dismiss n2").ok();
    assert_eq!(cluster.run("status --json").json()["retiring"], serde_json::json!([]));
}

#[test]
fn resilience_and_freshness_change_up_and_down_under_load() {
    let cluster = Cluster::start(7, &QUICK);
    fill(&cluster);
    let load = Load::start(&cluster.profile(), PATIENCE);
    for settings in
        ["byzantine=2", "byzantine=0 crash=3 freshness=forgetting", "byzantine=1 crash=0"]
    {
        cluster.admin(&format!("set {settings}")).ok();
        load.wait_for(100);
    }
    cluster.settle();
    assert_eq!(load.finish(), [""; 0]);
    assert_whole(&cluster);
}

#[test]
fn recover_founds_the_service_again_and_loses_nothing_that_a_survivor_holds() {
    let mut cluster = Cluster::start(9, &[&QUICK[..], &["lease=2s"]].concat());
    fill(&cluster);
    let (key, destroyed) =
        (cluster.status(1)["cluster_key"].clone(), cluster.service()[..2].to_vec());
    for server in &destroyed {
        cluster.kill(*server);
        fs::remove_dir_all(cluster.path(&format!("cluster/n{server}"))).unwrap();
    }
    cluster.run("get archive/1 --timeout 2s").failed(4, &["no fresh configuration"]);

    let recovered =
        cluster.admin(&format!("recover --lose n{} --lose n{}", destroyed[0], destroyed[1]));
    assert!(
        recovered.stderr.contains("may be lost")
            && recovered.stderr.contains(&format!("n{}", destroyed[0]))
    );
    recovered.ok();
    assert_whole(&cluster);
    assert_ne!(cluster.newest_status()["cluster_key"], key);
    cluster.settle();
    wait_until("every object has four copies again", || copies(&cluster) == 4 * OBJECTS);
    cluster.admin("set move_every=1").ok();
    cluster.admin("set move_every=0").ok();
    assert!(cluster.run("epochs").text().contains("new cluster key"));
}
