//! Whole folders, and the commands that copy and count.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    path::Path,
    time::{Duration, SystemTime},
};

use dbqs_client::{Client, Metadata};
use dbqs_tests::Cluster;

fn write(path: &Path, text: &str, mode: u32) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, text).unwrap();
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[test]
fn modes_times_empty_folders_and_links_come_back_and_nothing_outside_is_read() {
    let cluster = Cluster::start(4, &[]);
    let time = SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789);
    write(&cluster.path("outside"), "secret", 0o644);
    write(&cluster.path("tree/key"), "key", 0o600);
    write(&cluster.path("tree/bin/run"), "run", 0o4755);
    File::open(cluster.path("tree/key")).unwrap().set_modified(time).unwrap();
    fs::create_dir(cluster.path("tree/empty")).unwrap();
    symlink("../outside", cluster.path("tree/link")).unwrap();
    cluster.run("put -r b/t tree").ok();
    assert_eq!(cluster.get("b/t/link"), b"../outside");

    cluster.run("get -r b/t copy").ok();
    let found = |name: &str| cluster.path(&format!("copy/{name}")).symlink_metadata().unwrap();
    assert_eq!((found("key").mode(), found("bin/run").mode()), (0o100_600, 0o100_755));
    assert_eq!(found("key").modified().unwrap(), time);
    assert!(found("empty").is_dir());
    assert_eq!(fs::read_link(cluster.path("copy/link")).unwrap(), Path::new("../outside"));
    cluster.run("put -r b/t tree --follow-links").ok();
    assert_eq!(cluster.get("b/t/link"), b"secret");
}

#[tokio::test(flavor = "multi_thread")]
async fn download_writes_nothing_through_a_link_that_it_has_made() {
    let cluster = Cluster::start(4, &[]);
    let bucket = Client::from_profile(cluster.profile()).await.unwrap().bucket("b").unwrap();
    fs::create_dir(cluster.path("outside")).unwrap();
    let link = Metadata::from([("mode".into(), "120777".into())]);
    bucket.put_with_metadata("door", "../outside", link).await.unwrap();
    cluster.run("get -r b copy").ok();
    for key in ["door/planted", "door/folder/"] {
        bucket.put(key, "").await.unwrap();
    }
    for command in ["get -r b copy", "sync dbqs://b copy --delete", "get -r b fresh"] {
        assert_eq!(cluster.run(command).code, 1, "{command}");
        assert_eq!(cluster.path("outside").read_dir().unwrap().count(), 0, "{command}");
    }
}

#[test]
fn sync_copies_only_what_has_changed_in_either_direction() {
    let cluster = Cluster::start(4, &[]);
    let planned =
        |arguments: &str| cluster.run(&format!("sync {arguments} --delete --dry-run")).text();
    for name in ["same", "edited", "old/gone", "mode"] {
        write(&cluster.path(&format!("tree/{name}")), name, 0o644);
    }
    cluster.run("sync tree dbqs://b/t").ok();
    cluster.run("sync dbqs://b/t copy").ok();
    assert_eq!(
        [planned("tree dbqs://b/t"), planned("dbqs://b/t copy"), planned("copy dbqs://b/t")],
        ["", "", ""]
    );

    let untouched = cluster.run("stat b/t/same --json").json();
    write(&cluster.path("tree/edited"), "longer than before", 0o644);
    fs::set_permissions(cluster.path("tree/mode"), Permissions::from_mode(0o700)).unwrap();
    fs::remove_dir_all(cluster.path("tree/old")).unwrap();
    write(&cluster.path("tree/old"), "a file where a folder was", 0o644);
    for direction in ["tree dbqs://b/t", "dbqs://b/t copy"] {
        assert_eq!(planned(direction), "copy   edited\ncopy   mode\ncopy   old\ndelete old/gone\n");
        cluster.run(&format!("sync {direction} --delete")).ok();
        assert_eq!(planned(direction), "");
    }
    assert_eq!(cluster.run("stat b/t/same --json").json(), untouched);
    assert_eq!(fs::read(cluster.path("copy/old")).unwrap(), b"a file where a folder was");

    fs::create_dir(cluster.path("unmounted")).unwrap();
    cluster.run("sync unmounted dbqs://b/t --delete").failed(1, &["is empty"]);
    cluster.run("sync dbqs://b/mistyped copy --delete").failed(3, &["b/mistyped"]);
    cluster.run("sync tree copy").failed(2, &["dbqs://"]);
    assert_eq!(planned("tree dbqs://b/t") + &planned("dbqs://b/t copy"), "");
}

#[test]
fn objects_are_copied_moved_and_counted() {
    let cluster = Cluster::start(4, &[]);
    cluster.put("a/folder/one", b"12345");
    cluster.run("cp a/folder/one b").ok();
    cluster.run("mv a/folder/one a/two").ok();
    cluster.run("mv a/two a/two").failed(2, &["both"]);
    cluster.run("cp a/folder/one b/x").failed(3, &["a/folder/one"]);
    assert_eq!([cluster.get("b/one"), cluster.get("a/two")], [b"12345"; 2]);
    let line = cluster.run("ls -l a").text();
    assert!(
        matches!(Vec::from_iter(line.split_whitespace())[..], ["5", time, "two"] if time.ends_with('Z')),
        "{line}"
    );
    let usage = cluster.run("du --json").json();
    assert_eq!([&usage["objects"], &usage["bytes"], &usage["buckets"][1]["bytes"]], [2, 10, 5]);
}

#[test]
fn weight_and_zone_change_and_the_command_waits_for_the_data() {
    let cluster = Cluster::start(5, &[]);
    (0..200).for_each(|number| write(&cluster.path(&format!("tree/{number}")), "x", 0o644));
    cluster.run("put -r b tree").ok();
    assert_eq!(cluster.admin("place n1").code, 2);
    let done = cluster.admin("place n1 --weight 50 --zone north --wait --json").json();
    let status = cluster.status(1);
    assert!(status["epoch"].as_u64() >= done["epoch"].as_u64() && done["epoch"].is_u64());
    // With fifty times the others' weight, it is in every group.
    assert_eq!(
        (&status["servers"][0]["zone"], &status["stored"]["records"]),
        (&"north".into(), &200.into())
    );
    assert!(cluster.run("status").text().contains("FREE"));
}
