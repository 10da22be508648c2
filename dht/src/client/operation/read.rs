//! A linearizable read: ask a quorum, and unless it agrees, write the newest version back to one.

use dbqs_crypto::Rng;

use super::{Answers, Operation, Step};
use crate::{
    client::{
        Context, Done, Found,
        phase::{
            Plan, ReadPlan, digest_read::Want, gather::GatherPlan, query::ReadOutcome, read::Values,
        },
    },
    protocol::{
        message::{Intent, Target},
        object::{Payload, Stamp},
    },
};

/// Runs [`Task::Read`](crate::client::Task::Read).
pub struct Read {
    pub target: Target,
    pub with_value: bool,
}

impl From<ReadOutcome> for Step {
    fn from(outcome: ReadOutcome) -> Self {
        match outcome {
            ReadOutcome::Agreed(found) => Self::Finish(Ok(Done::Read(found))),
            ReadOutcome::WriteBack(object) => Self::Run(Plan::Write(object.into_payload())),
        }
    }
}

impl Operation for Read {
    fn begin(&mut self, _: &mut Rng) -> Step {
        if self.target.is_piece() {
            return Step::Run(Plan::Gather(GatherPlan::new(self.target.clone(), true)));
        }
        let (values, want) = match self.with_value {
            true => (Values::Wanted, Want::Value),
            false => (Values::ForWriteBack, Want::Header),
        };
        Step::Run(Plan::Read(ReadPlan { target: self.target.clone(), values, digest: Some(want) }))
    }

    fn handle_agreement(
        &mut self,
        _: &mut Context,
        _: Option<Stamp>,
        found: Option<Box<Found>>,
    ) -> Option<Step> {
        Some(ReadOutcome::Agreed(found).into())
    }

    fn handle_answers(&mut self, _: &mut Context, answers: Answers) -> Option<Step> {
        answers.query.outcome(self.with_value, answers.is_patient).map(Step::from)
    }

    fn intent(&self) -> Intent {
        Intent::WriteBack
    }

    fn handle_written(&mut self, Payload { header, value, .. }: Payload) -> Done {
        Done::Read(Some(Found { header, value }.into()))
    }
}
