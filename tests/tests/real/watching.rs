//! What an operator sees.

use std::{fs, os::unix::fs::PermissionsExt};

use dbqs_tests::{Cluster, QUICK, wait_until};

#[test]
fn doctor_passes_a_healthy_cluster_and_names_each_problem_with_its_remedy() {
    let mut cluster = Cluster::start(5, &QUICK);
    let report = cluster.run("doctor").text();
    assert!(
        report.contains("ok       reachability") && report.contains("share the host 127.0.0.1"),
        "{report}"
    );
    cluster.run(&format!("healthcheck ready {}", cluster.address(1))).ok();

    cluster.kill(1);
    cluster.kill(2);
    cluster.configure(2, "reserve_mib = 1000000000");
    cluster.start_servers([2]);
    let outcome = cluster.run("doctor --json");
    let report: serde_json::Value = serde_json::from_slice(&outcome.stdout).unwrap();
    outcome.failed(1, &["2 problems"]);
    let text = |finding: usize, field: &str| report["findings"][finding][field].as_str().unwrap();
    assert!(
        text(0, "what").contains("n1") && text(0, "remedy").contains("admin replace"),
        "{report}"
    );
    assert!(text(1, "what").contains("n2") && text(1, "check") == "disks", "{report}");
    assert!(
        report["safety"]["summary"].as_str().unwrap().contains("writes are refused"),
        "{report}"
    );
    cluster.run(&format!("healthcheck running {}", cluster.address(1))).failed(1, &["no answer"]);
    cluster.run(&format!("healthcheck s3 {}", cluster.address(2))).failed(1, &["200"]);
}

#[test]
fn log_has_one_line_while_all_is_well() {
    let cluster = Cluster::start(4, &["epoch_every=500ms", "move_every=2", "repair_every=200ms"]);
    wait_until("several epochs have passed", || {
        cluster.put("b/k", b"value");
        cluster.status(1)["epoch"].as_u64() > Some(4)
    });
    for server in cluster.running.values() {
        assert_eq!(server.log().lines().count(), 1, "{}", server.log());
    }
}

#[test]
fn secret_files_that_others_can_read_draw_a_warning() {
    let mut cluster = Cluster::init(4, &[]);
    let secrets = ["cluster/n1/keys/identity", "cluster/n1/keys/forward", "cluster/client.toml"];
    for secret in secrets {
        fs::set_permissions(cluster.path(secret), fs::Permissions::from_mode(0o644)).unwrap();
    }
    cluster.start_servers(1..=4);
    let said = cluster.running[&1].log() + &cluster.run("status").stderr;
    for secret in secrets {
        assert_eq!(said.matches(&format!("{secret} holds a secret")).count(), 1, "{said}");
    }
}

#[test]
fn command_describes_itself() {
    let cluster = Cluster::empty();
    assert_eq!(cluster.run("--version").text(), format!("dbqs {}\n", env!("CARGO_PKG_VERSION")));
    for command in ["--help", "put --help", "init --help", "admin --help", "doctor --help"] {
        assert!(cluster.run(command).text().contains("Example"), "{command}");
    }
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            cluster.run(&format!("completions {shell}")).text().contains("readdress"),
            "{shell}"
        );
    }
}

#[test]
fn status_pages_outlast_idle_connections_and_endless_streams() {
    let cluster = Cluster::start(4, &[]);
    let connect = |request: &str| {
        let mut stream = std::net::TcpStream::connect(cluster.address(1)).unwrap();
        std::io::Write::write_all(&mut stream, request.as_bytes()).unwrap();
        stream
    };
    let mut crowd: Vec<_> =
        (0..64).map(|_| connect("GET /epochs/stream HTTP/1.1\r\nHost: n1\r\n\r\n")).collect();
    crowd.iter().for_each(|stream| assert!(stream.peek(&mut [0]).is_ok()));
    crowd.extend((0..70).map(|_| connect("GET /sta")));
    assert_eq!(cluster.http(1, "/epochs/stream").unwrap().0, 429);
    assert_eq!(cluster.http(1, "/healthz").unwrap().0, 200);
}
