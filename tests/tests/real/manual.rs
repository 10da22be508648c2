//! The commands in the pages for operators run as they are written, on loopback.

use dbqs_tests::{Cluster, Process, QUICK, dbqs, wait_until};

/// The lines of a page's shell blocks that run `dbqs`, without their comments.
pub fn commands_in_blocks(page: &str) -> Vec<String> {
    let blocks: String =
        page.split("```sh").skip(1).filter_map(|it| it.split("```").next()).collect();
    let joined = blocks.replace("\\\n", " ");
    let lines = joined.lines().filter_map(|line| line.split('#').next()?.strip_prefix("dbqs "));
    lines.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

/// Puts server `i` of the cluster for the `i`-th of the manual's hosts.
pub fn on_loopback(cluster: &Cluster, command: &str) -> String {
    let hosts = ('a'..='h').zip(1..);
    hosts.fold(command.into(), |command: String, (host, server)| {
        command.replace(&format!("{host}.example.org:7400"), &cluster.address(server))
    })
}

fn start(cluster: &Cluster, command: &str) -> Process {
    let mut process = dbqs(cluster.root());
    process.args(command.split(' ')).arg("--until-stdin-closes");
    Process::spawn(&mut process, cluster.path("servers.log"))
}

#[test]
fn cluster_is_created_as_in_deployment_and_changed_as_in_operations() {
    let cluster = Cluster::empty();
    let init = commands_in_blocks(include_str!("../../../docs/deployment.md")).remove(0);
    cluster.run(&format!("{} --set {}", on_loopback(&cluster, &init), QUICK.join(" --set "))).ok();
    let mut running =
        Vec::from(["a", "b", "c", "d"].map(|it| start(&cluster, &format!("node cluster/{it}"))));
    wait_until("the doctor is content", || cluster.run("doctor").code == 0);

    let page = include_str!("../../../docs/operations.md");
    let table = page.split("## Change the cluster").nth(1).unwrap().split("\n## ").next().unwrap();
    let rows =
        table.lines().filter_map(|row| row.split('|').nth(2)?.trim().strip_prefix("`dbqs admin "));
    let commands: Vec<_> = rows.map(|it| on_loopback(&cluster, it.trim_end_matches('`'))).collect();
    assert_eq!(commands.len(), 9);
    for command in commands {
        let servers = || cluster.run("status --json").json()["servers"].as_array().unwrap().clone();
        if command.starts_with("replace b") {
            drop(running.remove(1));
        }
        cluster.admin(&command).ok();
        if let Some((_, folder)) =
            command.split_once("--out ").filter(|it| !it.1.ends_with(".toml"))
        {
            // `add` and `replace` return before an epoch holds their change.
            wait_until("it is listed", || servers().iter().any(|it| it["state"] == "joining"));
            running.push(start(&cluster, &format!("node {folder}")));
        }
        wait_until("it has taken effect", || {
            servers().iter().all(|it| it["state"] == "active" && it["ready"] == true)
        });
    }
}

#[test]
fn register_runs_as_in_its_page() {
    let (cluster, mut running) = (Cluster::empty(), Vec::new());
    let commands = commands_in_blocks(include_str!("../../../docs/registers.md"));
    assert_eq!(commands.len(), 6);
    for command in commands {
        let command = command.replace("127.0.0.1:7506", &cluster.address(6));
        match command.split(' ').nth(1).unwrap() {
            "init" => drop(cluster.run(&format!("{command} --port {}", cluster.ports.base)).ok()),
            "serve" => running.extend(
                (1..=5).map(|at| start(&cluster, &command.replace("n1", &format!("n{at}")))),
            ),
            "read" => assert_eq!(cluster.run(&command).ok(), b"on"),
            "reconfigure" => std::thread::scope(|scope| {
                let reconfigured = scope.spawn(|| cluster.run(&command).ok());
                wait_until("the new server has its folder", || {
                    cluster.path("flag/n6/data").exists()
                });
                running.push(start(&cluster, "register serve flag/n6"));
                reconfigured.join().unwrap();
            }),
            _ => drop(cluster.run(&command).ok()),
        }
    }
}
