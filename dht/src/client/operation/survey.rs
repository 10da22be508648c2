//! Garbage collection's question about a record's entries.

use dbqs_crypto::Rng;

use super::{Operation, Step};
use crate::{client::phase::Plan, protocol::entry};

/// Runs [`Task::Survey`](crate::client::Task::Survey).
pub struct Survey(pub entry::Survey);

impl Operation for Survey {
    fn begin(&mut self, _: &mut Rng) -> Step {
        Step::Run(Plan::Survey(self.0))
    }
}
