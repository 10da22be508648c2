//! The deterministic simulator: the code that ships, under a scheduler that one seed controls.
//!
//! Faulty behaviour lives here, and is never linked into the `dbqs` binary.
//!
//! | Folder | Holds |
//! |---|---|
//! | `world` | Servers, clients, the network and the clock, and the loop that drives them |
//! | [`clients`] | What users and the operator do |
//! | [`faults`] | What goes wrong: liars, bad disks, crashes and partitions |
//! | [`checks`] | What must hold all the same |
//! | [`suites`], [`registers`] | Runs that draw all of this from a seed |
//! | [`model`] | The exhaustive checks of one chunk, and of one key's conditional writes |
//!
//! The scenarios in `tests/sim` script a [`World`] by hand.

pub mod checks;
pub mod clients;
pub mod faults;
pub mod model;
pub mod registers;
pub mod suites;
mod world;

use std::collections::BTreeMap;

pub use world::{
    Client, World,
    network::{Host, Network, Packet},
    setup::{Cluster, Machine, Setup},
};

/// How often each path of interest ran.
pub type Coverage = BTreeMap<&'static str, u64>;

/// A promise that a run broke.
pub type Violation = String;

pub fn millis(count: u64) -> std::time::Duration {
    std::time::Duration::from_millis(count)
}
