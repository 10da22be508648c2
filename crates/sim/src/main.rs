//! Runs the simulator over a range of seeds.

use std::{fmt::Debug, ops::Range, process::ExitCode};

use clap::{Parser, ValueEnum};
use dbqs_sim::{Violation, model, suites};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The deterministic simulator of dbqs
#[derive(Parser)]
enum Command {
    /// Run each seed, and exit with 1 if any breaks a promise
    Run {
        /// A..B, which leaves B out, or one seed
        #[arg(long, default_value = "0..100", value_parser = seeds)]
        seeds: Range<u64>,
        #[arg(long, default_value = "store")]
        suite: Suite,
    },
    /// Check one object exhaustively
    Model {
        /// Both, if none is named
        object: Option<Object>,
    },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Object {
    /// The hand-over and shrinking of a chunk
    Chunk,
    /// The conditional writes of a key
    Key,
}

#[derive(Clone, Copy, ValueEnum)]
enum Suite {
    /// Whole clusters, with every role at once
    Store,
    /// A client with stolen keys, and a server that helps it
    Thief,
    /// A thief with every key of an account, a server and its clock, against locked versions
    Ransom,
    /// PBFT alone
    Pbft,
    /// Reads and writes within one epoch
    Quorum,
    /// Each register protocol in turn
    Registers,
}

fn seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let range = match text.split_once("..") {
        Some((first, end)) => first.parse().ok().zip(end.parse().ok()),
        None => text.parse().ok().and_then(|seed: u64| Some((seed, seed.checked_add(1)?))),
    };
    range
        .map(|(first, end)| first..end)
        .filter(|it| !it.is_empty())
        .ok_or("write A..B with A below B")
}

fn main() -> ExitCode {
    match Command::parse() {
        Command::Run { seeds, suite } => run(seeds, suite),
        Command::Model { object } => {
            use model::{chunk, key};
            let holds = (object == Some(Object::Key)
                || check_all([chunk::SMALL, chunk::FULL], chunk::check))
                && (object == Some(Object::Chunk)
                    || check_all([key::SMALL, key::FULL], key::check));
            if holds { ExitCode::SUCCESS } else { ExitCode::FAILURE }
        }
    }
}

fn check_all<B: Copy + Debug>(bounds: [&[B]; 2], check: fn(B) -> Result<usize, Violation>) -> bool {
    bounds.concat().into_iter().all(|bound| {
        check(bound)
            .map(|states| println!("{states:>12} states  {bound:?}"))
            .map_err(|violation| println!("{bound:?}: {violation}"))
            .is_ok()
    })
}

fn run(seeds: Range<u64>, suite: Suite) -> ExitCode {
    let name = suite.to_possible_value().unwrap();
    let mut summary = suites::run_seeds(
        seeds,
        match suite {
            Suite::Store => suites::store::run,
            Suite::Thief => suites::thief::run,
            Suite::Ransom => suites::ransom::run,
            Suite::Pbft => suites::pbft::run,
            Suite::Quorum => suites::quorum::run,
            Suite::Registers => dbqs_sim::registers::run,
        },
    );
    if matches!(suite, Suite::Store) {
        suites::store::RARE_PATHS
            .iter()
            .for_each(|path| _ = summary.coverage.entry(path).or_default());
    }
    for (path, count) in &summary.coverage {
        println!("{count:>12}  {path}");
    }
    for (seed, violation) in &summary.violations {
        println!("seed {seed}: {violation}");
        let suite = name.get_name();
        println!("  replay: cargo run --release -p dbqs-sim -- run --suite {suite} --seeds {seed}");
    }
    println!("digest {}", dbqs_crypto::Hash::of("simulation digests", &summary.digests));
    println!("{} seeds passed, {} failed", summary.digests.len(), summary.violations.len());
    if summary.violations.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
