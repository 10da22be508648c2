//! One page of a listing. Its one phase does all the work.

use dbqs_crypto::Rng;

use super::{Operation, Step};
use crate::{client::phase::Plan, protocol::listing::Listing};

/// Runs [`Task::List`](crate::client::Task::List).
pub struct List(pub Listing);

impl Operation for List {
    fn begin(&mut self, _: &mut Rng) -> Step {
        Step::Run(Plan::List(self.0.clone()))
    }
}
