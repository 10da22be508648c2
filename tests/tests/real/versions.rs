//! Kept versions and locks, through the command and the SDK.

use std::time::{Duration, SystemTime};

use dbqs_client::{Client, Condition, Error, ListOptions, VersionEntry, Versioning};
use dbqs_tests::{Cluster, noise, wait_until};
use futures_util::TryStreamExt;
use serde_json::Value;

fn versions(cluster: &Cluster, prefix: &str) -> Vec<Value> {
    cluster.run(&format!("ls {prefix} --versions --json")).json().as_array().unwrap().clone()
}

fn id(version: &Value) -> &str {
    version["version"].as_str().unwrap()
}

fn now() -> String {
    humantime::format_rfc3339_micros(SystemTime::now()).to_string()
}

#[test]
fn versions_are_listed_read_locked_and_removed_and_their_space_returns() {
    let cluster = Cluster::start(4, &["gc_grace=0s"]);
    let values = [1, 2].map(|seed| noise(seed, 3 << 20));
    cluster.put("b/k", &values[0]);
    cluster.run_with(&["put", "b/k", "--lock", "1d"], b"x").failed(1, &["versioning"]);
    assert_eq!(cluster.run("bucket set b colour=red").code, 2);
    cluster.run("bucket set b versioning=off lock=1d").failed(1, &["versioning"]);
    cluster.run("bucket set b versioning=on").ok();
    assert_eq!(cluster.run("bucket show b --json").json()["versioning"], "on");
    cluster.put("b/k", &values[1]);
    cluster.run("rm b/k").ok();
    cluster.run_with(&["put", "b/locked", "--lock", "1d"], b"x").ok();

    let listed = versions(&cluster, "b");
    let shown = listed
        .iter()
        .map(|it| (it["deleted"] == true, it["keep_until"].is_null(), it["signer"] == "first"));
    assert!(shown.eq([
        (true, true, true),
        (false, true, true),
        (false, true, true),
        (false, false, true)
    ]));
    assert_eq!(cluster.run(&format!("get b/k --version {}", id(&listed[2]))).ok(), values[0]);
    assert_eq!(cluster.run("du b --json").json()["old_bytes"], 6 << 20);
    cluster.run(&format!("rm b/locked --version {}", id(&listed[3]))).failed(1, &["locked until"]);
    cluster.run("lock b/locked 1h").failed(1, &["locked until"]);
    cluster.run("lock -r b 2d").ok();
    assert!(
        versions(&cluster, "b/locked")[0]["keep_until"].as_str() > listed[3]["keep_until"].as_str()
    );

    for (removed, uncovered) in [(0, 1), (1, 0)] {
        cluster.run(&format!("rm b/k --version {}", id(&listed[removed]))).ok();
        assert_eq!(cluster.get("b/k"), values[uncovered]);
    }
    cluster.run(&format!("get b/k --version {}", id(&listed[0]))).failed(3, &["version"]);
    cluster.run("lock b/k 1s").ok();
    wait_until("the lock ends", || {
        cluster.run(&format!("rm b/k --version {}", id(&listed[2]))).code == 0
    });
    cluster.run("get b/k").failed(3, &[]);
    wait_until("the space returns", || {
        (1..=4).all(|it| cluster.status(it)["stored"]["chunks"] == 0)
    });
}

#[test]
fn restore_brings_back_a_prefix_and_can_leave_out_a_key() {
    let cluster = Cluster::start(4, &["gc_grace=0s"]);
    cluster.put("b/in/old", b"from before versioning");
    cluster.run(&format!("restore b --at {}", now())).failed(1, &["versioning"]);
    cluster.run("bucket set b lock=1h").ok();
    cluster.run("key create laptop --out laptop.toml --allow read,write,delete,lock").ok();
    let large = noise(3, 2 << 20);
    cluster.put("b/in/large", &large);
    cluster.put("b/in/same", b"same");
    let then = now();
    for key in ["b/in/old", "b/in/new", "b/out"] {
        cluster.run_with(&["--profile", "laptop.toml", "put", key], b"later").ok();
    }
    cluster.run("--profile laptop.toml rm b/in/large").ok();

    let changes = "restore in/large\ndelete  in/new\nrestore in/old\n";
    assert_eq!(cluster.run(&format!("restore b/in/ --at {then} --dry-run")).text(), changes);
    cluster.run(&format!("restore b --at {then} --except-key nobody")).failed(2, &["no key"]);
    assert_eq!(
        cluster.run(&format!("restore b/in/ --at {} --except-key laptop", now())).text(),
        changes
    );
    assert_eq!(cluster.run("ls b").text(), "in/large\nin/old\nin/same\nout\n");
    assert_eq!(
        (cluster.get("b/in/large"), cluster.get("b/in/old")),
        (large, b"from before versioning".into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn sdk_pages_through_versions_and_keeps_one_null_version_while_suspended() {
    let cluster = Cluster::start(4, &[]);
    let bucket = Client::from_profile(cluster.profile()).await.unwrap().bucket("b").unwrap();
    let only = bucket.only_writer();
    for key in ["a", "a\0", "b/1", "c"] {
        only.put(key, "unkept").await.unwrap();
    }
    bucket.change_settings(|it| it.versioning = Versioning::On).await.unwrap();
    let first = only.put("a", "1").await.unwrap();
    let second = bucket.put_if("a", "2", Condition::Version(first)).await.unwrap();
    assert_eq!(bucket.get_version("a", first).await.unwrap().unwrap().bytes(), "1");
    let untagged = first.to_string().split('.').next().unwrap().parse().unwrap();
    assert_eq!(bucket.head_version("a", untagged).await.unwrap().unwrap().object.size, 1);

    let (mut options, mut seen) = (ListOptions::default().delimiter("/"), Vec::new());
    while let Some(entry) = bucket.list_versions_with(options.clone()).try_next().await.unwrap() {
        options = ListOptions::default().delimiter("/");
        options = match entry {
            VersionEntry::Version(it) => {
                seen.push(format!("{}:{}:{}", it.object.key, it.object.size, it.is_current));
                options.start_after_version(it.object.key, it.object.version)
            }
            VersionEntry::Prefix(prefix) => {
                seen.push(prefix.clone());
                options.start_after(prefix)
            }
            _ => unreachable!(),
        };
    }
    assert_eq!(seen, ["a:1:true", "a:1:false", "a:6:false", "a\0:6:true", "b/", "c:6:true"]);

    bucket.lock_version("a", second, SystemTime::now() + Duration::from_secs(3600)).await.unwrap();
    assert!(matches!(bucket.remove_version("a", second).await, Err(Error::Locked { .. })));
    let suspended = bucket.change_settings(|it| it.versioning = Versioning::Off).await.unwrap();
    assert_eq!(suspended.versioning, Versioning::Suspended);
    for value in ["three", "four"] {
        bucket.put("a", value).await.unwrap();
    }
    let sizes: Vec<_> =
        bucket.versions_of("a").map_ok(|it| it.object.size).try_collect().await.unwrap();
    assert_eq!(sizes, [4, 1, 1]);
}
