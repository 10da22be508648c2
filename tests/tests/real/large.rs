//! Large values, folders, listings and shares.

use std::fs;

use dbqs_client::{Client, Error, Metadata};
use dbqs_tests::{Cluster, QUICK, noise, wait_until};
use futures_util::TryStreamExt;
use serde_json::json;

use crate::objects::files_under;

const MIB: usize = 1 << 20;

#[test]
fn values_and_blobs_of_any_size_stream_in_and_out_whole_or_by_range() {
    let mut cluster = Cluster::start(5, &[]);
    for size in [MIB - 1, MIB + 1, 2 * MIB, 70 * MIB + 5] {
        let value = noise(size as u64, size);
        cluster.put("b/k", &value);
        assert!(cluster.get("b/k") == value);
        for (first, last) in [(0, 0), (size / 2 - 1, size / 2), (size - 9, size + 9)] {
            assert!(
                cluster.run(&format!("get b/k --range {first}-{last}")).ok()
                    == value[first..size.min(last + 1)]
            );
        }
        cluster.run(&format!("get b/k --range {size}-")).failed(1, &["past the end"]);
    }
    cluster.kill(1);
    let blob = noise(1, 3 * MIB + 1);
    let id = cluster.run_with(&["blob", "put"], &blob).text();
    assert_eq!(cluster.run_with(&["blob", "put"], &blob).text(), id);
    assert!(cluster.run(&format!("blob get {}", id.trim())).ok() == blob);
}

#[tokio::test(flavor = "multi_thread")]
async fn overwritten_deleted_and_abandoned_data_frees_its_space_and_a_late_download_says_so() {
    let mut cluster = Cluster::start(4, &["gc_grace=200ms", "upload_lease=5s"]);
    let bucket = Client::from_profile(cluster.profile()).await.unwrap().bucket("b").unwrap();
    let mut abandoned = bucket.upload("abandoned").unwrap();
    abandoned.write(&noise(0, 12 * MIB)).await.unwrap();
    bucket.put("k", noise(1, 3 * MIB)).await.unwrap();
    let late = bucket.open("k").await.unwrap().unwrap();
    cluster.kill(4);
    for round in 2..8 {
        bucket.put("k", noise(round, 3 * MIB)).await.unwrap();
    }
    bucket.delete("k").await.unwrap();
    cluster.start_servers([4]);

    // Less than one chunk is left, of 33.
    wait_until("the space is free", || (1..=4).all(|it| cluster.segment_bytes(it) < MIB as u64));
    assert!(matches!(late.read(..).try_next().await, Err(Error::Changed)));
    assert!(matches!(abandoned.finish(Metadata::new()).await, Err(Error::UploadExpired)));
    assert_eq!(cluster.run("ls b").text(), "");
}

#[test]
fn folders_are_copied_and_listed_in_byte_order() {
    let cluster = Cluster::start(4, &[]);
    let files = [("B", 0), ("a b/ü.txt", 10), ("a-b", 1), ("a/deep/er", 3 * MIB)];
    for (name, size) in files {
        let path = cluster.path("tree").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, noise(1, size)).unwrap();
    }
    cluster.run("put -r b/top tree").ok();
    cluster.put("b/topmost", b"beside the folder");
    cluster.put("c/k", b"");
    assert_eq!(
        cluster.run("ls b/top/").text(),
        files.map(|(name, _)| format!("top/{name}\n")).concat()
    );
    assert_eq!(cluster.run("ls b/top/a- --json").json(), json!([{ "key": "top/a-b", "size": 1 }]));
    assert_eq!(cluster.run("ls none --json").json(), json!([]));
    cluster.run("rm c/k").ok();
    assert_eq!(cluster.run("ls").text(), "b\n");

    cluster.run("get -r b/top copy").ok();
    assert_eq!(files_under(&cluster.path("copy")).len(), files.len());
    for (name, size) in files {
        assert!(fs::read(cluster.path("copy").join(name)).unwrap() == noise(1, size));
    }
    cluster.run("get -r b/nothing other").failed(3, &["b/nothing/"]);
}

#[test]
fn get_never_writes_outside_its_folder() {
    let cluster = Cluster::start(4, &[]);
    for folder in ["target", "outside"] {
        fs::create_dir(cluster.path(folder)).unwrap();
    }
    fs::write(cluster.path("outside/kept"), "before").unwrap();
    std::os::unix::fs::symlink("../outside", cluster.path("target/folder")).unwrap();
    std::os::unix::fs::symlink("../outside/kept", cluster.path("target/file")).unwrap();
    let absolute = cluster.path("outside/absolute").display().to_string();
    for key in ["../outside/up", "a/../../outside/up", &absolute, "folder/through", "file", "fine"]
    {
        cluster.put(&format!("b/{key}"), b"value");
    }
    let outcome = cluster.run("get -r b target");
    assert!(
        outcome.code == 1 && outcome.stderr.contains("4 files were skipped"),
        "{}",
        outcome.stderr
    );
    assert_eq!(files_under(&cluster.path("outside")), [cluster.path("outside/kept")]);
    assert_eq!(fs::read(cluster.path("outside/kept")).unwrap(), b"before");
    assert_eq!(fs::read(cluster.path("target/fine")).unwrap(), b"value");
}

#[test]
fn shared_bucket_can_be_read_by_its_reader_alone_and_written_by_nobody_else() {
    let cluster = Cluster::start(4, &QUICK);
    for account in ["reader", "third"] {
        cluster.admin(&format!("grant {account} --out {account}.toml")).ok();
    }
    cluster.put("photos/large", &noise(1, 2 * MIB));
    cluster.run("share photos --with nobody").failed(2, &["nobody"]);
    let token = cluster.run("share photos --with reader").text();
    let import = format!("share --import {} --as theirs", token.trim());
    cluster.run(&format!("{import} --profile third.toml")).failed(2, &["another account"]);
    let as_reader = |command: &str| cluster.run(&format!("{command} --profile reader.toml"));
    as_reader(&import).ok();
    cluster.put("photos/later", b"value");
    assert_eq!(as_reader("ls theirs").text(), "large\nlater\n");
    assert!(as_reader("get theirs/large").ok() == noise(1, 2 * MIB));
    as_reader("rm theirs/large").failed(1, &["reading only"]);
    as_reader("get photos/large").failed(3, &[]);
}
