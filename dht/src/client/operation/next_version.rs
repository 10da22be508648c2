//! The first phase of a write, by itself. A large value needs its version before its record exists.

use dbqs_crypto::Rng;
use rand::Rng as _;

use super::{Answers, Operation, Step};
use crate::{
    client::{
        Context, Done, Found, Inspected, OperationError,
        phase::{Plan, ReadPlan, digest_read::Want, read::Values},
    },
    protocol::{
        message::Target,
        object::{Name, Stamp, VerifiedHeader, Version},
    },
};

/// Runs [`Task::NextVersion`](crate::client::Task::NextVersion), or with `Want::Header`
/// [`Task::Inspect`](crate::client::Task::Inspect).
pub struct NextVersion(pub Name, pub Want);

/// Picks a version above `highest`, the newest that a quorum has shown.
pub fn pick_above(cx: &mut Context, highest: Option<Stamp>) -> Result<Version, OperationError> {
    let highest = highest.map(|stamp| stamp.version).unwrap_or_default();
    let epoch = Version::current_epoch(cx.configuration);
    highest
        .pick_above(epoch, cx.wall_clock, cx.rng.r#gen())
        .ok_or(OperationError::VersionsExhausted)
}

impl NextVersion {
    fn finish(
        &self,
        cx: &mut Context,
        stamp: Option<Stamp>,
        highest: Option<VerifiedHeader>,
    ) -> Step {
        Step::Finish(pick_above(cx, stamp).map(|next| match self.1 {
            Want::Stamp => Done::NextVersion(next),
            _ => Done::Inspected(Inspected { next, highest }.into()),
        }))
    }
}

impl Operation for NextVersion {
    fn begin(&mut self, _: &mut Rng) -> Step {
        let target = Target::Record(self.0.clone());
        Step::Run(Plan::Read(ReadPlan { target, values: Values::Unwanted, digest: Some(self.1) }))
    }

    fn handle_agreement(
        &mut self,
        cx: &mut Context,
        stamp: Option<Stamp>,
        found: Option<Box<Found>>,
    ) -> Option<Step> {
        Some(self.finish(cx, stamp, found.map(|it| it.header)))
    }

    fn handle_answers(&mut self, cx: &mut Context, Answers { query, .. }: Answers) -> Option<Step> {
        query
            .has_quorum()
            .then(|| self.finish(cx, query.highest_stamp(), query.highest_header().cloned()))
    }
}
