//! Real servers, each in a network namespace of its own, under faults that only such hosts can have.
//!
//! It first moves itself into new network and mount namespaces, so the machine's own stay as they
//! are, and nothing outlives it. Needs Linux, root, iproute2, nftables, ethtool and faketime.

mod chaos;
mod disks;
mod distance;
mod field;

use std::time::Duration;

use clap::Parser;

/// Faults between real hosts
#[derive(Parser)]
enum Arguments {
    /// Kills, pauses, partitions, loses packets, slows links and changes the membership, and checks the history
    Run {
        #[arg(long, default_value = "1m", value_parser = humantime::parse_duration)]
        length: Duration,
        /// It chooses the faults, though not their timing
        #[arg(long, default_value_t = 1)]
        seed: u64,
    },
    /// Full disks, slow and distant links, a name with a new address, a jumping clock, and a shrinking MTU
    Field {
        /// Only the cases whose name holds this
        #[arg(long, default_value = "")]
        only: String,
    },
}

fn main() {
    let arguments = Arguments::parse();
    dbqs_tests::lab::enter_namespaces();
    match arguments {
        Arguments::Run { length, seed } => chaos::run(length, seed),
        Arguments::Field { only } => field::run(&only),
    }
}
