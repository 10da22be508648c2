//! Reads an object that never changes and is named by its hash, so that any valid copy will do.

use dbqs_crypto::Rng;

use super::{Operation, Step};
use crate::{
    client::{
        Stretch,
        phase::{Plan, gather::GatherPlan},
    },
    protocol::message::Target,
};

/// Runs [`Task::Fetch`](crate::client::Task::Fetch), and the same for a stretch.
pub struct Fetch(pub Target, pub Option<Stretch>);

impl Operation for Fetch {
    fn begin(&mut self, _: &mut Rng) -> Step {
        let mut plan = GatherPlan::new(self.0.clone(), false);
        plan.stretch = self.1.clone();
        Step::Run(Plan::Gather(plan))
    }
}
