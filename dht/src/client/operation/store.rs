//! The second phase of a write, by itself: for a record that has its version, a chunk or a seal.

use dbqs_crypto::Rng;

use super::{Operation, Step};
use crate::protocol::object::Draft;

/// Runs [`Task::Store`](crate::client::Task::Store).
pub struct Store(pub Draft);

impl Operation for Store {
    fn begin(&mut self, _: &mut Rng) -> Step {
        Step::Sign(self.0.clone().into())
    }

    /// Storing a chunk changes nothing, since nobody reads one before a record names it.
    fn changes_data(&self) -> bool {
        self.0.header.chunk().is_none()
    }
}
