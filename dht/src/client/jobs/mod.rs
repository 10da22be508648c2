//! Protocols that take several quorum operations. The SDK and the simulator run their tasks.

mod commit;
mod conditional;
mod find;
mod keep;
mod list_page;
mod remove;
mod sequence;

pub use commit::Commit;
pub use conditional::{Condition, ConditionalWrite, Refused};
pub use find::{Which, find, resolve};
pub use keep::{Keep, Keeping, Write, lock, write};
pub use list_page::ListPage;
pub use remove::remove;
pub use sequence::Sequence;

use super::{Done, OperationError, Task};

/// A protocol that is made of several tasks.
///
/// The caller runs every task that `poll_task` gives, side by side. The job fails as soon as one of
/// them does, and is over when none is running and it gives no more.
pub trait Job {
    /// A label that tells the job what a finished task was for.
    type Step;
    /// The result of the whole job.
    type Output;

    /// The next task to start, if one can start now.
    fn poll_task(&mut self) -> Option<(Self::Step, Task)>;

    /// Takes the result of the task that was given out with `step`.
    fn handle_done(&mut self, step: Self::Step, done: Done) -> Result<(), OperationError>;

    /// Whether its write has taken effect already, so that a failure now leaves the outcome unknown.
    fn has_written(&self) -> bool {
        false
    }

    /// Returns the result. Call it only once the job is over.
    fn finish(self) -> Self::Output;
}
