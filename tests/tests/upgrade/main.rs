//! This build beside others: the first release, and one that decides otherwise.
//!
//! `tests/upgrade/run` makes those builds, and runs these tests.

mod different_build;
mod objects;
mod rolling;
mod trust;

use std::path::{Path, PathBuf};

use dbqs_tests::{BINARY, Cluster};
use rustix::process::Signal;

fn build(variable: &str) -> PathBuf {
    std::env::var_os(variable).expect("run these tests with tests/upgrade/run").into()
}

/// Stops the server cleanly, and starts `binary` on its folder. Later commands use this build.
fn restart_with(cluster: &mut Cluster, server: u16, binary: &Path) {
    if let Some(process) = cluster.running.remove(&server) {
        assert!(process.stop_with(Signal::TERM).success());
    }
    cluster.binary = binary.into();
    cluster.start_servers([server]);
    cluster.binary = BINARY.clone();
}

/// Waits until all running servers are in one epoch, and checks that they have one history.
fn assert_one_history(cluster: &Cluster) {
    let newest = cluster.newest_status()["epoch"].as_u64().unwrap();
    for server in cluster.running.keys() {
        dbqs_tests::wait_until("the server has followed", || {
            cluster.status(*server)["epoch"].as_u64() >= Some(newest)
        });
    }
    for epoch in 1..=newest {
        let certificates = cluster.running.keys().map(|server| {
            let (_, page) = cluster.http(*server, &format!("/epochs/{epoch}")).unwrap();
            let page: serde_json::Value = serde_json::from_str(&page).unwrap();
            page["certificate"]["hash"].as_str().unwrap().to_owned()
        });
        assert_eq!(std::collections::BTreeSet::from_iter(certificates).len(), 1, "epoch {epoch}");
    }
}
