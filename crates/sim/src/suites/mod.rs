//! Runs that are drawn from a seed.

pub mod pbft;
pub mod quorum;
pub mod ransom;
pub mod store;
pub mod thief;

use std::{
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Mutex,
};

use dbqs_crypto::Hash;

use crate::{Coverage, Violation, World};

/// A run that kept every promise.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Run {
    pub digest: Hash,
    pub coverage: Coverage,
}

#[derive(Debug, Default)]
pub struct Summary {
    pub coverage: Coverage,
    /// By seed.
    pub digests: Vec<(u64, Hash)>,
    pub violations: Vec<(u64, Violation)>,
}

impl Run {
    fn of(mut world: World) -> Self {
        world.coverage.insert("operation completed", world.history.completed() as u64);
        Self { digest: world.digest(), coverage: world.coverage }
    }
}

/// Runs the seeds on all cores. A panic is a violation like any other.
pub fn run_seeds(
    seeds: Range<u64>,
    suite: impl Fn(u64) -> Result<Run, Violation> + Sync,
) -> Summary {
    let (seeds, summary) = (Mutex::new(seeds), Mutex::new(Summary::default()));
    let next_seed = || seeds.lock().unwrap().next();
    let work = || {
        while let Some(seed) = next_seed() {
            let result = catch_unwind(AssertUnwindSafe(|| suite(seed)));
            let mut summary = summary.lock().unwrap();
            match result.unwrap_or_else(|_| Err("panicked".into())) {
                Ok(run) => {
                    summary.digests.push((seed, run.digest));
                    for (path, count) in run.coverage {
                        *summary.coverage.entry(path).or_default() += count;
                    }
                }
                Err(violation) => summary.violations.push((seed, violation)),
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let mut summary = summary.into_inner().unwrap();
    summary.digests.sort();
    summary.violations.sort();
    summary
}
