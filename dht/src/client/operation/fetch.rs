//! Reads an object that never changes and is named by its hash, so that any valid copy will do.

use dbqs_crypto::Rng;

use super::{Answers, Operation, Step};
use crate::{
    client::{
        Context,
        phase::{Plan, ReadPlan, query::ReadOutcome, read::Values},
    },
    protocol::message::Target,
};

/// Runs [`Task::Fetch`](crate::client::Task::Fetch).
pub struct Fetch(pub Target);

impl Operation for Fetch {
    fn begin(&mut self, _: &mut Rng) -> Step {
        Step::Run(Plan::Read(ReadPlan {
            target: self.0.clone(),
            values: Values::Wanted,
            digest: None,
        }))
    }

    /// Ends with the first valid copy. To conclude "absent" still takes a quorum.
    fn handle_answers(
        &mut self,
        _: &mut Context,
        Answers { query, is_patient, .. }: Answers,
    ) -> Option<Step> {
        let copy = query.take_copy().map(|copy| ReadOutcome::Agreed(Some(copy)));
        copy.or_else(|| query.outcome(true, is_patient)).map(Step::from)
    }
}
