//! The deterministic simulator: the code that ships, under a scheduler that one seed controls.
//!
//! A [`World`] holds servers, clients and the network between them. The [`suites`] draw a world
//! and its faults from a seed; tests script one by hand. Faulty behaviour lives here, in
//! [`liar`], and is never linked into the `dbqs` binary.

mod coverage;
mod damage;
pub mod history;
pub mod jobs;
pub mod liar;
mod network;
mod operator;
pub mod registers;
mod scheduler;
mod script;
mod setup;
pub mod suites;
pub mod workload;
mod world;

use std::collections::BTreeMap;

pub use network::{Host, Network, Packet};
pub use setup::{Machine, Setup};
pub use world::World;

/// How often each path of interest ran.
pub type Coverage = BTreeMap<&'static str, u64>;

/// A promise that a run broke.
pub type Violation = String;

pub fn millis(count: u64) -> std::time::Duration {
    std::time::Duration::from_millis(count)
}
