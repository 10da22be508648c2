use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use dbqs_client::{Client, Error, Metadata};
use dbqs_tests::{Cluster, Process, dbqs, http_get, noise, run, wait_until};
use rustix::process::Signal;

#[test]
fn dev_cluster_keeps_a_file_across_ctrl_c_and_a_restart() {
    let cluster = Cluster::empty();
    let port = cluster.ports.base.to_string();
    fs::write(cluster.path("photo"), noise(1, 1 << 20)).unwrap();
    for run_number in 0..2 {
        let log = cluster.path(&format!("dev{run_number}.log"));
        let dev = Process::spawn(dbqs(cluster.root()).args(["dev", "--port", &port]), log);
        wait_until("dev is up", || dev.log().contains("5 servers are running"));
        assert!(dev.log().contains("AWS_SECRET_ACCESS_KEY="));
        assert_eq!(http_get(cluster.ports.base, "/hello/greeting.txt").unwrap().0, 403);
        if run_number == 0 {
            run(dbqs(cluster.root()).args(["put", "photos/cat.jpg", "photo"]), b"").ok();
        }
        run(dbqs(cluster.root()).args(["get", "photos/cat.jpg", "copy"]), b"").ok();
        assert_eq!(fs::read(cluster.path("copy")).unwrap(), noise(1, 1 << 20));
        fs::remove_file(cluster.path("copy")).unwrap();
        assert!(dev.stop_with(Signal::INT).success());
        assert!((1..=5).all(|server| http_get(cluster.ports.base + server, "/healthz").is_none()));
    }
}

#[test]
fn commands_store_show_and_delete_objects() {
    let cluster = Cluster::start(5, &[]);
    for key in ["plain", "with space/and//slashes/", "ünï/../%+#?~", &"k".repeat(1024)] {
        let object = format!("bucket/{key}");
        cluster.put(&object, key.as_bytes());
        assert_eq!(cluster.get(&object), key.as_bytes());
        let stat = cluster.run_with(&["stat", &object, "--json"], b"").json();
        assert_eq!(
            (stat["key"].as_str(), stat["size"].as_u64()),
            (Some(key), Some(key.len() as u64))
        );
    }
    cluster.put("bucket/empty", b"");
    assert_eq!(cluster.get("bucket/empty"), b"");

    let version = cluster.run("stat bucket/plain --json").json()["version"].clone();
    let location = cluster.run("locate bucket/plain --json").json();
    assert_eq!(
        (location["epoch"].as_u64(), location["group"].as_array().unwrap().len()),
        (Some(1), 4)
    );
    assert!(
        location["replicas"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["version"] == version)
            .count()
            >= 3
    );

    cluster.run("rm bucket/plain").ok();
    cluster.run("get bucket/plain out").failed(3, &["bucket/plain"]);
    cluster.run("stat bucket/never").failed(3, &["bucket/never"]);
    assert!(!cluster.path("out").exists());

    let id = cluster.run_with(&["blob", "put"], b"").text();
    assert_eq!(id.trim(), "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262");
    let id = cluster.run_with(&["blob", "put"], &noise(2, 1 << 20)).text();
    assert_eq!(cluster.run(&format!("blob get {}", id.trim())).ok(), noise(2, 1 << 20));
    cluster.run(&format!("blob get {}", "0".repeat(64))).failed(3, &["not found"]);

    let (seen, own) = (cluster.run("status --json").json(), cluster.status(1));
    assert_eq!((&own["name"], &own["cluster_key"]), (&"n1".into(), &seen["cluster_key"]));
    assert_eq!(own["servers"][4]["address"], cluster.address(5));
    assert_eq!(own["membership_service"].as_array().unwrap().len(), 4);
    assert!(seen["servers"].as_array().unwrap().iter().all(|it| it["state"] == "active"));
    assert_eq!(cluster.http(1, "/readyz").unwrap().0, 200);
}

pub fn files_under(folder: &Path) -> Vec<std::path::PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// Whether any file under the folder holds these bytes within its first few megabytes.
pub fn holds(folder: &Path, bytes: &[u8]) -> bool {
    files_under(folder).iter().filter_map(|path| fs::File::open(path).ok()).any(|file| {
        let mut start = Vec::new();
        std::io::Read::read_to_end(&mut std::io::Read::take(file, 4 << 20), &mut start).unwrap();
        start.windows(bytes.len()).any(|window| window == bytes)
    })
}

#[tokio::test]
async fn sdk_encrypts_values_and_metadata_and_orders_versions() {
    let cluster = Cluster::start(4, &[]);
    let client = Client::from_profile(cluster.profile()).await.unwrap();
    let bucket = client.bucket("notes").unwrap();
    let metadata = Metadata::from([("author".into(), "confidential metadata".into())]);
    let first = bucket
        .put_with_metadata("visible name", "confidential value", metadata.clone())
        .await
        .unwrap();
    let object = bucket.get("visible name").await.unwrap().unwrap();
    assert_eq!((object.as_ref(), &object.info().metadata), (&b"confidential value"[..], &metadata));
    assert_eq!(bucket.head("visible name").await.unwrap().unwrap().version, first);
    assert!(holds(&cluster.path("cluster"), b"visible name"));
    assert!(!holds(&cluster.path("cluster"), b"confidential"));

    let writer = bucket.only_writer();
    assert!(writer.put("visible name", "2").await.unwrap() > first);
    writer.put("visible name", "3").await.unwrap();
    bucket.put("visible name", "4").await.unwrap();
    bucket.put("visible name", "5").await.unwrap();
    assert!(matches!(writer.put("visible name", "6").await, Err(Error::OtherWriter)));
    writer.put("visible name", "6").await.unwrap();
    assert_eq!(bucket.get("visible name").await.unwrap().unwrap().bytes(), "6");

    let too_much = Metadata::from([("a".into(), "b".repeat(8192))]);
    assert!(matches!(
        bucket.put_with_metadata("k", "", too_much).await,
        Err(Error::TooLarge { .. })
    ));
    let identity = fs::metadata(cluster.path("cluster/n1/keys/identity")).unwrap();
    assert_eq!(identity.permissions().mode() & 0o777, 0o600);
}

#[test]
fn host_names_and_ipv6_work_and_a_dead_seed_does_no_harm() {
    let mut cluster = Cluster::empty();
    let ipv6 = if std::net::UdpSocket::bind("[::1]:0").is_ok() { "[::1]" } else { "127.0.0.1" };
    let hosts = ["localhost", "localhost", ipv6, ipv6].into_iter().zip(1..);
    let servers: String = hosts
        .map(|(host, at)| {
            format!(" --server n{at}={host}:{},zone=z{at},weight={at}", cluster.ports.base + at)
        })
        .collect();
    cluster.run(&format!("init cluster{servers}")).ok();
    fs::remove_file(cluster.path("cluster/client.toml.epoch")).unwrap();
    // Any three of the four include both kinds of address.
    cluster.start_servers(2..=4);
    cluster.put("b/k", b"value");
    assert_eq!(cluster.run(&format!("get b/k --seed {}", cluster.address(9))).ok(), b"value");
    assert_eq!(cluster.status(2)["servers"][3]["zone"], "z4");
}

#[test]
fn stranger_and_another_clusters_account_get_nothing_in_or_out() {
    let cluster = Cluster::start(4, &[]);
    cluster.put("b/k", b"value");
    cluster.run(&format!("init other --local 4 --port {}", cluster.ports.base)).ok();
    fs::remove_file(cluster.path("other/client.toml.epoch")).unwrap();
    let own = fs::read_to_string(cluster.profile()).unwrap();
    let secret = own.lines().find(|line| line.starts_with("secret_key")).unwrap();
    let stranger = own.replace(secret, &format!("secret_key = \"{}\"", "7".repeat(64)));
    fs::write(cluster.path("other/stranger.toml"), stranger).unwrap();
    fs::set_permissions(cluster.path("other/stranger.toml"), fs::Permissions::from_mode(0o600))
        .unwrap();
    fs::copy(cluster.path("cluster/client.toml.epoch"), cluster.path("other/stranger.toml.epoch"))
        .unwrap();

    for profile in ["other/client.toml", "other/stranger.toml"] {
        for command in ["get b/k", "put b/k", "blob put", "status"] {
            let outcome = cluster.run(&format!("{command} --profile {profile}"));
            assert_eq!(outcome.stdout, b"");
            outcome.failed(1, &["do not know this account"]);
        }
    }
    assert_eq!(cluster.get("b/k"), b"value");
    assert!((1..=4).all(|server| cluster.status(server)["stored"]["chunks"] == 0));
}
