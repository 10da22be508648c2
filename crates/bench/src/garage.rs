//! A cluster of Garage with three copies, as a peer.

use std::process::Command;

use anyhow::{Context, Result};
use dbqs_tests::s3::{ACCESS_KEY, REGION, SECRET_KEY};
use dbqs_tests::{Cluster, Process, wait_until};

/// Where one node runs.
pub struct Node<'a> {
    /// Makes a command that runs its next argument on the node's host.
    pub enter: Box<dyn Fn() -> Command + 'a>,
    pub api: String,
    pub rpc: String,
    /// It serves S3, and stores nothing.
    pub is_gateway: bool,
}

pub fn version() -> Result<String> {
    let advice =
        "cannot run garage; conda-forge has it, and `cargo install garage --locked` builds it";
    let text = Command::new("garage").arg("--version").output().context(advice)?.stdout;
    Ok(String::from_utf8(text)?.split('[').next().unwrap_or_default().trim().into())
}

/// Starts the nodes, with their files in `home`, and makes the bucket `bench`.
pub fn start(home: &Cluster, nodes: &[Node]) -> Result<Vec<Process>> {
    let garage = |node: usize| {
        let mut command = (nodes[node].enter)();
        command.current_dir(home.root()).env("RUST_LOG", "warn");
        command.args(["garage", "-c", &format!("g{node}.toml")]);
        command
    };
    let run = |node, arguments: &str| dbqs_tests::run(garage(node).args(arguments.split(' ')), b"");
    let (mut processes, root) = (Vec::new(), home.root().display());
    for (node, Node { api, rpc, is_gateway, .. }) in nodes.iter().enumerate() {
        let settings = format!(
            "metadata_dir = '{root}/meta{node}'\ndata_dir = '{root}/data{node}'\nreplication_factor = 3\n\
             metadata_fsync = true\ndata_fsync = true\ncompression_level = 'none'\n\
             rpc_bind_addr = '{rpc}'\nrpc_public_addr = '{rpc}'\nrpc_secret = '{SECRET_KEY}'\n\
             [s3_api]\ns3_region = '{REGION}'\napi_bind_addr = '{api}'\n"
        );
        std::fs::write(home.path(&format!("g{node}.toml")), settings)?;
        processes
            .push(Process::spawn(garage(node).arg("server"), home.path(&format!("g{node}.log"))));
        wait_until("Garage answers", || run(node, "status").code == 0);
        let id = run(node, "node id -q").text();
        for earlier in 0..node {
            run(earlier, &format!("node connect {}", id.trim())).ok();
        }
        let role = if *is_gateway { "--gateway" } else { "-c 100G" };
        wait_until("Garage knows the node", || {
            run(0, &format!("layout assign -z z{node} {role} {}", &id[..16])).code == 0
        });
    }
    run(0, "layout apply --version 1").ok();
    for step in [
        "bucket create bench".into(),
        format!("key import --yes -n bench {ACCESS_KEY} {SECRET_KEY}"),
        "bucket allow --read --write bench --key bench".into(),
    ] {
        wait_until("Garage is set up", || run(0, &step).code == 0);
    }
    Ok(processes)
}
