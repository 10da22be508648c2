//! Clusters of real `dbqs` processes on loopback, for the tests in `tests/`.

mod cluster;
pub mod counter;
pub mod decoders;
mod impostor;
pub mod lab;
mod load;
pub mod planted;
mod ports;
mod process;
pub mod recorded;
pub mod s3;
pub mod usage;
pub mod wan;

use std::time::{Duration, Instant};

pub use cluster::{Cluster, http_get};
pub use impostor::Impostor;
pub use load::Load;
pub use ports::Ports;
pub use process::{BINARY, Outcome, Process, command, dbqs, run};

/// Generous, so that a slow machine passes. A test that passes never waits it out.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Epochs end as soon as there is a change. Only the second evicts anybody.
pub const QUICK: [&str; 3] = ["epoch_min=100ms", "probe_every=200ms", "evict_after=100000"];
pub const EVICTING: [&str; 3] = ["epoch_min=100ms", "probe_every=200ms", "evict_after=15"];

/// Whether the condition holds within [`PATIENCE`].
fn comes_true(mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        if deadline <= Instant::now() {
            return false;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    true
}

#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    assert!(comes_true(condition), "gave up waiting until {what}");
}

/// Bytes that do not compress, the same for the same seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    use rand::{RngCore, SeedableRng};
    let mut bytes = vec![0; length];
    rand::rngs::StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}
