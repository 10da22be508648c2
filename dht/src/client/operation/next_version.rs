//! The first phase of a write, by itself. A large value needs its version before its record exists.

use dbqs_crypto::Rng;
use rand::Rng as _;

use super::{Answers, Operation, Step};
use crate::{
    client::{
        Context, Done, Found, OperationError,
        phase::{Plan, ReadPlan, digest_read::Want, read::Values},
    },
    protocol::{
        message::Target,
        object::{Name, Stamp, Version},
    },
};

/// Runs [`Task::NextVersion`](crate::client::Task::NextVersion).
pub struct NextVersion(pub Name);

/// Picks a version above `highest`, the newest that a quorum has shown.
pub fn pick_above(cx: &mut Context, highest: Option<Stamp>) -> Result<Version, OperationError> {
    let highest = highest.map(|stamp| stamp.version).unwrap_or_default();
    let epoch = Version::current_epoch(cx.configuration);
    highest
        .pick_above(epoch, cx.wall_clock, cx.rng.r#gen())
        .ok_or(OperationError::VersionsExhausted)
}

impl Operation for NextVersion {
    fn begin(&mut self, _: &mut Rng) -> Step {
        let target = Target::Record(self.0.clone());
        Step::Run(Plan::Read(ReadPlan {
            target,
            values: Values::Unwanted,
            digest: Some(Want::Stamp),
        }))
    }

    fn handle_agreement(
        &mut self,
        cx: &mut Context,
        stamp: Option<Stamp>,
        _: Option<Box<Found>>,
    ) -> Option<Step> {
        Some(Step::Finish(pick_above(cx, stamp).map(Done::NextVersion)))
    }

    fn handle_answers(&mut self, cx: &mut Context, Answers { query, .. }: Answers) -> Option<Step> {
        query
            .has_quorum()
            .then(|| Step::Finish(pick_above(cx, query.highest_stamp()).map(Done::NextVersion)))
    }
}
