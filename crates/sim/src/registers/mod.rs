//! The register protocols, each with liars and reconfiguration, judged by its own semantics.
//!
//! A [`Stage`] holds one register's servers and clients. Each family's module draws a run for it.

pub mod churn;
mod judge;
mod stage;
pub mod thresholds;
pub mod views;

use dbqs_crypto::Hash;
use dbqs_registers::design::{Kind, PROTOCOLS};
use dbqs_registers::entry::{Entry, Stamp};
pub use stage::{ADMINISTRATOR, Liar, Stage};

use crate::{Coverage, Violation, suites::Run};

/// Runs every protocol on the seed, and those with a threshold in both their variants.
pub fn run(seed: u64) -> Result<Run, Violation> {
    let (mut digests, mut coverage) = (Vec::new(), Coverage::new());
    for protocol in PROTOCOLS {
        let runs = match protocol.kind {
            Kind::Views { .. } => vec![views::run(protocol, seed)],
            Kind::Churn => vec![churn::run(protocol, seed)],
            _ => [false, true]
                .map(|read_optimised| thresholds::run(protocol, read_optimised, seed))
                .into(),
        };
        for run in runs {
            let run = run.map_err(|violation| format!("{}: {violation}", protocol.name))?;
            digests.push(run.digest);
            run.coverage
                .into_iter()
                .chain([(protocol.name, 1)])
                .for_each(|(path, count)| *coverage.entry(path).or_default() += count);
        }
    }
    Ok(Run { digest: Hash::of("register runs", &digests), coverage })
}

/// A value that nobody wrote. All liars tell of the same one.
pub fn forged(counter: u64, value: impl Into<bytes::Bytes>) -> Entry {
    let value = value.into();
    Entry {
        stamp: Stamp { counter, nonce: [7; 16], hash: Hash::of_bytes(&value) },
        value,
        signature: None,
    }
}
