//! A slip of the hand is caught before it becomes policy or destroys something, and what people
//! type in good faith works.

use std::{fs, process::Command};

use dbqs_tests::{BINARY, Cluster, QUICK, dbqs, run, wait_until};

const WEAK_KEY: &str = "0100000000000000000000000000000000000000000000000000000000000000";

fn shell(cluster: &Cluster, script: &str) -> dbqs_tests::Outcome {
    let mut shell = Command::new("sh");
    shell.args(["-c", script]).current_dir(cluster.root()).env("dbqs", &*BINARY);
    run(
        shell.env("DBQS_PROFILE", cluster.profile()).env("DBQS_AUTHORITY", "cluster/authority"),
        b"",
    )
}

#[test]
fn slips_in_init_leave_no_folder() {
    let cluster = Cluster::empty();
    let three = "--server b=b.test:1 --server c=c.test:1 --server d=d.test:1,zone=us-east";
    let cases: [(&str, i32, &[&str]); 13] = [
        ("--local 4 --set lease=10M", 2, &["10min", "10months"]),
        ("--local 4 --timeout 1h5M", 2, &["minutes or months"]),
        ("--local 4 --set epoch_min=365d --set epoch_every=365d", 1, &["lock you out", "365d"]),
        ("--local 4 --set epoch_changes=9 --set epoch_every=30d", 1, &["lock you out"]),
        ("--local 4 --set view_timeout=1d", 1, &["lock you out", "view_timeout"]),
        ("--server a=a.test:1,zone=US-East THREE", 1, &["US-East and us-east"]),
        ("--server a=a.test:1,zone=us_east THREE", 1, &["us_east and us-east"]),
        ("--server a=a.test:1,zone=x,zone=y THREE", 2, &["zone is given twice"]),
        ("--server a=B.test.:01 THREE", 1, &["another way to write"]),
        ("--server a=127.0.0.300:7400 THREE", 2, &["not an IPv4 address", "0 to 255"]),
        ("--server a=10.0.1:7400 THREE", 2, &["not an IPv4 address"]),
        ("--server a=0.0.0.0:7400 THREE", 2, &["no single host"]),
        ("--server a=a..test:7400 THREE", 2, &["not a host name"]),
    ];
    for (options, code, words) in cases {
        cluster.run(&format!("init new {}", options.replace("THREE", three))).failed(code, words);
        assert!(!cluster.path("new").exists());
    }
}

#[test]
fn slips_in_admin_change_nothing_and_what_is_meant_goes_through() {
    let cluster = Cluster::start(4, &QUICK);
    let add = |name: &str, at, more: &str| {
        cluster.admin(&format!("add {name} --address {} --out {name}{more}", cluster.address(at)))
    };
    cluster.admin("set lease=10M").failed(2, &["10min", "10months"]);
    cluster.admin("set epoch_min=365d epoch_every=365d").failed(1, &["lock you out"]);
    cluster.admin("readdress n1 127.0.0.300:7400").failed(2, &["IPv4"]);
    cluster
        .admin(&format!("readdress n1 localhost:{}", cluster.ports.base + 2))
        .failed(1, &["of n2"]);
    cluster.admin("grant First --out p").failed(1, &["first and First"]);
    add("N1", 5, "").failed(1, &["n1 and N1"]);
    let weak = format!(" --public-key {WEAK_KEY}{WEAK_KEY}");
    add("n5", 5, &weak).failed(1, &["weak"]);
    cluster.admin(&format!("grant weak --out p{weak}")).failed(1, &["weak"]);
    cluster.admin(&format!("--sign-only grant weak --out p{weak}")).failed(1, &["weak"]);
    assert!(["p", "N1", "n5"].iter().all(|it| !cluster.path(it).exists()));
    assert_eq!(cluster.newest_status()["epoch"], 1);

    // Each half is harmless, and was signed when the other was not there.
    let half = cluster.admin("--sign-only set epoch_min=300d").ok();
    cluster.admin("set lease=1H epoch_every=300d").ok();
    assert_eq!(cluster.run("status --json").json()["policy"]["lease"], "1h");
    cluster.admin("set epoch_min=300d").failed(1, &["lock you out"]);
    cluster.run_with(&["submit"], &half).failed(1, &["lock you out"]);

    add("n5", 5, " --zone north").ok();
    wait_until("it is listed", || cluster.state(5).is_some());
    add("n6", 6, " --zone North").failed(1, &["north and North"]);
    add("n6", 6, " --zone north").ok();
}

#[test]
fn only_a_pipe_that_says_no_cancels_and_a_scripts_own_input_is_left_alone() {
    let cluster = Cluster::start(4, &QUICK);
    for name in ["a", "b", "c", "d", "e", "f"] {
        cluster.admin(&format!("grant {name} --out {name}.toml")).ok();
    }
    for answer in ["echo no", "echo N", "printf No", "printf 'no\\r\\nyes\\n'", "yes n"] {
        let cancelled = shell(&cluster, &format!("{answer} | \"$dbqs\" admin revoke a"));
        assert!(cancelled.code == 1 && cancelled.stderr.contains("cancelled"), "{cancelled:?}");
    }
    shell(
        &cluster,
        r#"printf 'a\nb\nc\n' | while read -r it; do "$dbqs" admin revoke "$it" || exit; done"#,
    )
    .ok();
    let unread = shell(&cluster, r#"echo no >file; { "$dbqs" admin revoke d >&2 && cat; } <file"#);
    assert_eq!(unread.text(), "no\n");
    shell(&cluster, r#"echo no | "$dbqs" admin revoke e --yes"#).ok();
    // A pipe that stays open, and says nothing.
    shell(&cluster, r#"mkfifo silent && "$dbqs" admin revoke f <>silent"#).ok();
    assert_eq!(cluster.run("epochs").text().matches("revoked").count(), 6);
}

#[test]
fn rm_points_to_a_folder_and_rm_r_deletes_just_that() {
    let cluster = Cluster::start(4, &[]);
    let keys = ["tree", "tree/", "tree/a", "tree/deep/b", "tree2/c", "z"];
    keys.iter().for_each(|key| cluster.put(&format!("b/{key}"), b""));
    let left = || cluster.run("ls b").text().replace('\n', " ");
    cluster.run("rm b/tree/").warned(&["keys remain under b/tree/", "rm -r b/tree/"]);
    cluster.run("rm b/tree2").warned(&["rm -r b/tree2/"]);
    assert_eq!(cluster.run("rm b/absent").stderr, "");
    cluster.run("rm b").failed(2, &["rm -r"]);
    cluster.run("get b/tree/").failed(3, &["get -r"]);

    assert_eq!(cluster.run("rm -r b/tree --dry-run").text(), "tree/a\ntree/deep/b\n");
    cluster.run("rm -r b/tree").warned(&["Deleted 2 keys", "b/tree is not in the folder"]);
    assert_eq!(left(), "tree tree2/c z ");
    cluster.run("rm -r b/tree").warned(&["Deleted 1 key."]);
    cluster.run("rm -r b/tree").warned(&["no key under"]);
    assert_eq!(cluster.run_with(&["rm", "-r", "b/"], b"no\n").code, 1);
    assert_eq!(left(), "tree2/c z ");

    fs::create_dir(cluster.path("many")).unwrap();
    (0..1100).for_each(|it| fs::write(cluster.path(&format!("many/{it}")), "").unwrap());
    cluster.run("put -r b/many many").ok();
    cluster.run("rm -r b").warned(&["Deleted 1102 keys"]);
    assert_eq!(left(), "");
}

#[test]
fn settings_paths_and_tokens_work_as_people_write_them() {
    let mut cluster = Cluster::init(4, &QUICK);
    let port = |server| cluster.ports.base + server;
    cluster.configure(1, &format!("reserve_mib = \"10 MB\"\nhttp = \"localhost:{}\"", port(1)));
    cluster.configure(2, &format!("sync_mib_per_second = \"80 Mbit/s\"\nhttp = {}", port(2)));
    cluster.configure(3, &format!("listen = \"localhost:{}\"", port(3)));
    cluster.configure(4, "reserve_mib = 10 GB");
    cluster.run("node cluster/n4").failed(1, &["node.toml, line", "needs quotes"]);
    cluster.start_servers(1..=3);
    assert_eq!(cluster.status(1)["host"]["reserve_bytes"], 10_000_000);

    let mailed = |text: &str| {
        let lines = text.trim().as_bytes().chunks(70).map(|it| String::from_utf8_lossy(it));
        lines.map(|line| format!("> {line}\r\n")).collect::<String>()
    };
    let public = mailed(&cluster.run("keygen home/secret").text());
    let grant = ["admin", "--authority=cluster/authority", "--sign-only", "grant", "partner"];
    let request =
        cluster.run_with(&[&grant[..], &["--out=p.toml", "--public-key", &public]].concat(), b"");
    cluster.run_with(&["submit"], mailed(&request.text()).as_bytes()).ok();
    let profile = fs::read_to_string(cluster.path("p.toml")).unwrap();
    let profile = profile.replace("keys/identity", "~/secret/identity");
    let (start, _) = profile.split_once("servers = ").unwrap();
    fs::write(cluster.path("home/p.toml"), format!("{start}servers = \"{}\"", cluster.address(1)))
        .unwrap();
    let partner = |arguments: &[&str]| {
        let mut command = dbqs(cluster.root());
        run(
            command
                .env("HOME", cluster.path("home"))
                .env("DBQS_PROFILE", "~/p.toml")
                .args(arguments),
            b"",
        )
    };

    cluster.put("b/k", b"value");
    let token = mailed(&cluster.run("share b --with partner").text());
    partner(&["share", "--import", &token, "--as", "quoted"]).ok();
    let words: Vec<_> = token.split_whitespace().collect();
    partner(&[&["share", "--import"], &words[..], &["--as", "unquoted"]].concat()).ok();
    for bucket in ["quoted", "unquoted"] {
        assert_eq!(partner(&["get", &format!("{bucket}/k")]).ok(), b"value");
    }
}
