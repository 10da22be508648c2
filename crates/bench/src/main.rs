//! Benchmarks. Each starts and stops all that it measures, and checks the values that it reads.
//!
//! Linux only, since CPU time and memory come from `/proc`. `docs/performance.md` has the figures.

mod coding;
mod conditional;
mod etcd;
mod far;
mod faults;
mod garage;
mod gateway;
mod growth;
mod load;
mod scale;
mod store;
mod table;
mod versions;
mod versus_etcd;
mod versus_garage;

use std::time::Duration;

use clap::{Parser, ValueEnum};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Benchmarks of dbqs
#[derive(Parser)]
struct Arguments {
    suite: Suite,
    /// Fewer and shorter rounds, on less data
    #[arg(long)]
    quick: bool,
    /// Print an array of {case, dbqs, peer, unit, ratio}; above 1, dbqs is ahead
    #[arg(long)]
    json: bool,
    /// Only the cases whose name holds this
    #[arg(long, default_value = "")]
    only: String,
    /// Makes this one of the writing processes of `conditional`, with this profile
    #[arg(long, hide = true, requires = "count_ms")]
    count_with: Option<String>,
    #[arg(long, hide = true)]
    count_ms: Option<u64>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Suite {
    /// Small reads and writes, beside etcd
    Etcd,
    /// Conditional writes, beside etcd's transactions, and from many writers of one key
    Conditional,
    /// Large objects through S3, beside Garage
    Garage,
    /// Erasure coding: disk space, values of middle size, and large ones with a dead, slow or lying server
    Coding,
    /// Distant sites and slow links, beside Garage. It needs root
    Far,
    /// The membership's own costs, at up to 100,000 servers
    Scale,
    /// With a dead, slow, lying or joining server, and across epochs, beside a healthy cluster
    Faults,
    /// Speed and memory at ten times the objects, and with a huge one
    Growth,
    /// What a server spends on its store: disk writes, idle CPU, listings after deletes, and many tiny objects
    Store,
    /// One key with very many versions, beside as many keys
    Versions,
    /// A gateway's memory under many uploads at once
    Gateway,
}

impl Arguments {
    fn pick<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    fn rounds(&self) -> usize {
        self.pick(5, 3)
    }

    fn round_length(&self) -> Duration {
        Duration::from_millis(self.pick(4000, 1000))
    }

    fn wants(&self, case: &str) -> bool {
        case.contains(&self.only)
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    if let Some((profile, ms)) = arguments.count_with.as_ref().zip(arguments.count_ms) {
        return conditional::count(profile, Duration::from_millis(ms)).await;
    }
    let table = match arguments.suite {
        Suite::Etcd => versus_etcd::run(&arguments).await?,
        Suite::Conditional => conditional::run(&arguments).await?,
        Suite::Garage => versus_garage::run(&arguments)?,
        Suite::Coding => coding::run(&arguments).await?,
        Suite::Far => far::run(&arguments)?,
        Suite::Scale => scale::run(&arguments)?,
        Suite::Faults => faults::run(&arguments).await?,
        Suite::Growth => growth::run(&arguments).await?,
        Suite::Store => store::run(&arguments).await?,
        Suite::Versions => versions::run(&arguments).await?,
        Suite::Gateway => gateway::run(&arguments)?,
    };
    table.print(arguments.json);
    Ok(())
}
