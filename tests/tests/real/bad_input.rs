//! Each mistake gives one line that names its cause, and changes nothing.

use std::{fs, net::UdpSocket, os::unix::fs::PermissionsExt};

use dbqs_tests::{Cluster, dbqs, noise, run};

use crate::objects::files_under;

#[test]
fn bad_arguments_to_init_and_dev_leave_no_folder() {
    let cluster = Cluster::empty();
    let taken = UdpSocket::bind(cluster.address(2)).unwrap();
    let dev = format!("dev --port {}", cluster.ports.base);
    let cases: [(&str, i32, &[&str]); 10] = [
        ("init new --local 4 --port 70000", 2, &["70000", "--port"]),
        ("init new --local 4 --port 65534", 2, &["65534"]),
        ("init new --local 3", 1, &["needs 4 servers", "there are 3"]),
        ("init new --local 4 --set bizantine=1", 2, &["bizantine", "byzantine"]),
        ("init new --local 4 --set lease=soon", 2, &["lease", "duration"]),
        ("init new --server a=host", 2, &["HOST:PORT"]),
        ("init new --server ../a=host:1", 2, &["not a valid name"]),
        ("init new --server a=host:1,wieght=2", 2, &["wieght"]),
        ("init new --server a=host:1 --server a=host:2", 1, &["two servers"]),
        (&dev, 1, &[&taken.local_addr().unwrap().to_string(), "in use"]),
    ];
    for (arguments, code, words) in cases {
        cluster.run(arguments).failed(code, words);
        assert_eq!(fs::read_dir(cluster.root()).unwrap().count(), 0, "{arguments}");
    }
}

#[test]
fn init_never_overwrites() {
    let cluster = Cluster::init(4, &[]);
    let contents =
        || files_under(cluster.root()).iter().map(|it| fs::read(it).unwrap()).collect::<Vec<_>>();
    let before = contents();
    cluster.run("init cluster --local 4").failed(1, &["cluster", "not empty"]);
    cluster.run("init cluster/client.toml --local 4").failed(1, &["client.toml"]);
    assert_eq!(contents(), before);
}

#[test]
fn bad_keys_and_values_are_refused_before_anything_is_sent() {
    let cluster = Cluster::init(4, &[]);
    cluster.run("put bucket").failed(2, &["slash"]);
    cluster.run("put bucket/").failed(2, &["1 to 1024 bytes"]);
    cluster.run(&format!("get bucket/{}", "k".repeat(1025))).failed(2, &["1025"]);
    cluster.run("get /key").failed(2, &["bucket"]);
    cluster.run("blob get 12").failed(2, &["64 hexadecimal"]);
    cluster.run("put b/k missing-file").failed(1, &["missing-file"]);
    cluster.run("put b/k cluster").failed(1, &["cluster", "-r"]);
    cluster.run("get -r b").failed(2, &["folder"]);
    cluster.run("get b/k --range 5-4").failed(2, &["5-4"]);
    cluster.run("share --import nonsense --as b").failed(2, &["token"]);
    cluster.run("s3").failed(2, &["DBQS_S3_ACCESS_KEY"]);
}

#[test]
fn profile_is_read_as_editors_save_it_and_a_bad_one_names_its_line() {
    let cluster = Cluster::start(4, &[]);
    let good = fs::read_to_string(cluster.profile()).unwrap();
    let try_profile = |contents: &[u8]| {
        let path = cluster.path("my prófile.toml");
        fs::write(&path, contents).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        cluster.run_with(&["put", "b/k", "--profile", "my prófile.toml"], b"")
    };
    let windows = format!("\u{feff}{}", good.replace('\n', " \r\n"));
    try_profile(windows.as_bytes()).ok();
    try_profile(&windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).ok();

    let edited = |from: &str, to: &str| try_profile(good.replace(from, to).as_bytes());
    edited("authority =", "autority =").failed(1, &["prófile.toml, line 5", "`authority`"]);
    edited("format = 1", "format =\u{a0}1").failed(1, &["line 2", "no-break"]);
    edited("format = 1", "format = 3").failed(1, &["line 2", "upgrade"]);
    edited("127.0.0.1:", "127.0.0.1;").failed(1, &["line 11", "HOST:PORT"]);
    let mangled = edited("secret_key = \"", "secret_key = \"zz");
    assert!(!good.split('"').any(|part| part.len() == 64 && mangled.stderr.contains(part)));
    mangled.failed(1, &["line 8", "64 hexadecimal"]);
    try_profile(&noise(1, 100)).failed(1, &["prófile.toml"]);
    cluster.run("get b/k --profile nowhere.toml").failed(1, &["nowhere.toml"]);
    run(dbqs(cluster.root()).args(["get", "b/k"]), b"").failed(1, &["no profile"]);
}

#[test]
fn server_refuses_a_folder_that_is_in_use_foreign_or_without_its_data() {
    let mut cluster = Cluster::start(4, &[]);
    cluster.run("node nowhere").failed(1, &["nowhere", "node.toml"]);
    cluster.run("node cluster/n1").failed(1, &["another process"]);
    cluster.kill_all();

    let _taken = UdpSocket::bind(cluster.address(1)).unwrap();
    cluster.run("node cluster/n1").failed(1, &[&cluster.address(1), "in use"]);
    fs::rename(cluster.path("cluster/n2/data"), cluster.path("spare")).unwrap();
    cluster.run("node cluster/n2").failed(1, &["missing", "admin replace"]);
    assert!(!cluster.path("cluster/n2/data").exists());
    fs::rename(cluster.path("cluster/n3/data"), cluster.path("cluster/n2/data")).unwrap();
    cluster.run("node cluster/n2").failed(1, &["another server", "admin replace"]);
    fs::write(cluster.path("cluster/n4/data/format.toml"), "format = 3").unwrap();
    cluster.run("node cluster/n4").failed(1, &["format 3", "upgrade"]);
}
