//! The stored clusters of five servers that `tests/python/record_cluster.py` makes.

use std::{fs, process::Command};

use crate::{Cluster, run};

/// Unpacks a cluster, and points its servers and profiles at free ports, since the recorded ones may be taken.
/// `profiles` names the archive's profiles other than `cluster/client.toml`.
pub fn unpack(archive: &str, profiles: &[&str]) -> Cluster {
    let cluster = Cluster::empty();
    run(Command::new("tar").args(["-xzf", archive]).current_dir(cluster.root()), b"").ok();
    let addresses: Vec<_> = (1..=5).map(|server| cluster.address(server)).collect();
    let edit = |file: &str, list: &str, more: &str| {
        let text = fs::read_to_string(cluster.path(file)).unwrap();
        let kept: Vec<_> = text.lines().filter(|line| !line.starts_with(list)).collect();
        fs::write(
            cluster.path(file),
            format!("{list} = {addresses:?}\n{more}\n{}\n", kept.join("\n")),
        )
        .unwrap();
    };
    for (address, server) in addresses.iter().zip(1..) {
        edit(
            &format!("cluster/n{server}/node.toml"),
            "seeds",
            &format!("listen = {address:?}\nhttp = {address:?}"),
        );
    }
    for profile in
        ["cluster/client.toml", "cluster/authority/authority.toml"].iter().chain(profiles)
    {
        edit(profile, "servers", "");
    }
    cluster
}

/// Puts the ports that [`unpack`] chose into the cluster's configuration.
pub fn readdress_all(cluster: &Cluster) {
    for server in 1..=5 {
        cluster.admin(&format!("readdress n{server} {}", cluster.address(server))).ok();
    }
}
