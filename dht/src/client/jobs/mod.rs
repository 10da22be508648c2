//! Protocols that take several quorum operations. The SDK and the simulator run their tasks.

mod commit;
mod list_page;

pub use commit::Commit;
pub use list_page::ListPage;

use super::{Done, OperationError, Task};

/// Run every task that `poll_task` gives, side by side. The job fails with the first of them that
/// does, and is over when none is running and it gives no more.
pub trait Job {
    /// What a task was for.
    type Step;
    type Output;

    fn poll_task(&mut self) -> Option<(Self::Step, Task)>;

    fn handle_done(&mut self, step: Self::Step, done: Done) -> Result<(), OperationError>;

    fn finish(self) -> Self::Output;
}
