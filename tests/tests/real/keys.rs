//! An account's keys, shares and quota, through the command.

use std::fs;

use dbqs_tests::{Cluster, QUICK, noise, wait_until};

use crate::manual::commands_in_blocks;

#[test]
fn narrow_key_works_as_in_the_manual_and_only_where_it_may() {
    let cluster = Cluster::start(4, &QUICK);
    let (large, narrow) =
        (noise(1, 3 << 20), |it: &str| cluster.run(&format!("{it} --profile backup.toml")));
    fs::write(cluster.path("large"), &large).unwrap();
    cluster.put("private/k", b"secret");
    let commands = commands_in_blocks(include_str!("../../../docs/keys.md"));
    let [create, whoami, list, retire] = &commands[..] else { panic!("{commands:?}") };
    cluster.run(create).ok();
    assert!(cluster.run(whoami).text().contains("read,write"));
    cluster.run(&create.replace("backup.toml", "again.toml")).failed(1, &["backup is taken"]);
    assert!(!cluster.path("again.toml").exists());

    let profile = fs::read_to_string(cluster.path("backup.toml")).unwrap();
    assert!(profile.contains("[bucket_keys]") && !profile.contains("encryption_root"));
    narrow("put backups/k large").ok();
    assert!(narrow("get backups/k").ok() == large);
    narrow("rm backups/k").failed(1, &["lacks the right delete"]);
    narrow("blob put large").failed(1, &["lacks the right blobs"]);
    narrow("get private/k").failed(1, &["private", "outside its scope"]);
    narrow("key create more --bucket backups --allow read --out more.toml").failed(1, &["manage"]);
    assert_eq!(narrow("ls").text(), "backups\n");

    cluster.run(retire).ok();
    assert!(cluster.run(list).text().contains("retired in epoch"));
    narrow("get backups/k").failed(1, &["retired"]);
    assert!(cluster.get("backups/k") == large);
}

#[test]
fn owner_whose_first_key_a_thief_has_retired_gets_back_in_with_all_data() {
    let cluster = Cluster::start(4, &QUICK);
    cluster.put("b/k", b"value");
    let account = cluster.run("whoami --json").json()["account"].as_str().unwrap().to_owned();
    cluster
        .run("key create thief --allow read,write,delete,lock,purge,blobs,manage --out thief.toml")
        .ok();
    cluster.run("key retire first --profile thief.toml").ok();
    cluster.run("get b/k").failed(1, &["retired"]);

    let key = cluster.run("key create second --offline --out second.toml").text();
    cluster.admin(&format!("revoke {account}")).warned(&["--undo"]);
    cluster.admin(&format!("key add {account} second --public-key {}", key.trim())).ok();
    cluster.admin(&format!("key retire {account} thief")).ok();
    cluster.admin(&format!("revoke {account} --undo")).ok();
    wait_until("it is back in", || cluster.run("get b/k --profile second.toml").stdout == b"value");
    cluster.run("get b/k --profile thief.toml").failed(1, &["retired"]);
    cluster.run("key retire second --yes --profile second.toml").warned(&["only the authority"]);
}

#[test]
fn share_is_listed_and_taken_back() {
    let cluster = Cluster::start(4, &QUICK);
    cluster.put("photos/cat", b"miaow");
    cluster.admin("grant partner --out partner.toml").ok();
    let token = cluster.run("share photos --with partner").text();
    cluster
        .run(&format!("share --import {} --as theirs --profile partner.toml", token.trim()))
        .ok();
    assert_eq!(cluster.run("get theirs/cat --profile partner.toml").ok(), b"miaow");
    assert_eq!(cluster.run("share --list --json").json()[0]["with"], "partner");
    cluster.run("share photos --with partner --revoke").ok();
    assert_eq!(cluster.run("share --list --json").json(), serde_json::json!([]));
    assert_eq!(cluster.run("get theirs/cat --profile partner.toml").code, 1);
}

#[test]
fn quota_refuses_writes_and_shows_and_a_revoked_accounts_space_returns() {
    let cluster = Cluster::start(
        4,
        &[&QUICK[..], &["gc_grace=0s", "repair_every=1s", "epoch_every=2s"]].concat(),
    );
    cluster.admin("grant tenant --out tenant.toml").ok();
    cluster.admin("quota tenant 10MiB").ok();
    fs::write(cluster.path("value"), noise(1, 1 << 20)).unwrap();
    let put = |at: usize| cluster.run(&format!("put b/{at} value --profile tenant.toml"));
    let count = (0..20).take_while(|at| put(*at).code == 0).count();
    assert!((10..=15).contains(&count), "{count}");
    put(count).failed(1, &["over its quota"]);
    cluster.put("b/k", &noise(2, 1 << 20));

    let tenant = || {
        let status = cluster.run("status --json").json();
        status["accounts"].as_array().unwrap().iter().find(|it| it["name"] == "tenant").cloned()
    };
    assert_eq!(tenant().unwrap()["quota_bytes"], 10 << 20);
    let used = tenant().unwrap()["used_bytes"].as_u64().unwrap() as f64 / f64::from(1 << 20);
    assert!((used - count as f64).abs() < 1.0, "{used}");
    assert!(
        cluster
            .http(1, "/metrics")
            .unwrap()
            .1
            .contains("dbqs_account_quota_bytes{account=\"tenant\"} 10485760")
    );
    (0..3).for_each(|at| drop(cluster.run(&format!("rm b/{at} --profile tenant.toml")).ok()));
    wait_until("there is room again", || put(count).code == 0);

    cluster.admin("set revoke_grace=1s").ok();
    cluster.admin("revoke tenant").ok();
    wait_until("its space returns", || {
        (1..=4).all(|it| cluster.status(it)["stored"]["bytes"].as_u64() < Some(2 << 20))
    });
    cluster.admin("revoke tenant --undo").failed(1, &["revoke_grace has passed"]);
    assert!(tenant().is_none() && cluster.get("b/k") == noise(2, 1 << 20));
}
