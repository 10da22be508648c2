//! Background work that only reads the store, so that any thread may do it. The store may change
//! meanwhile, so the replica looks again before it acts on a result.

use bytes::Bytes;
use dbqs_store::Disk;

use super::scrub::{ScrubStep, Scrubbed};
use crate::sync::Cut;

/// One bounded piece of such work.
pub enum Chore {
    Scrub(ScrubStep),
    Cut(Cut),
}

/// What a [`Chore`] has found or made.
pub enum ChoreResult {
    Scrubbed(Scrubbed),
    /// The fragment, or `None` if the piece could not be read whole.
    Cut(Cut, Option<Bytes>),
}

impl Chore {
    /// Does the work.
    pub fn run(self, disk: &Disk) -> ChoreResult {
        match self {
            Self::Scrub(step) => ChoreResult::Scrubbed(step.run(disk)),
            Self::Cut(cut) => ChoreResult::Cut(cut, cut.run(disk)),
        }
    }
}
