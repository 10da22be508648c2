//! Operations that the machine wants and that have not run yet, the oldest first.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;

use crate::message::{Batch, MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS, MAX_OPERATION_BYTES};

/// Each member has its own allowance, so that one cannot crowd out the others.
const MAX_PER_ORIGIN: usize = 512;

/// An operation that waits to be ordered.
pub struct Pending {
    pub operation: Bytes,
    pub arrived: Duration,
    origin: usize,
}

/// The queue of waiting operations.
#[derive(Default)]
pub struct Pool(VecDeque<Pending>);

impl Pool {
    /// Whether the operation may be added: it is new, not too large, and within the allowance of
    /// the member `origin` that sent it.
    pub fn has_room_for(&self, origin: usize, operation: &[u8]) -> bool {
        operation.len() <= MAX_OPERATION_BYTES
            && self.0.iter().filter(|pending| pending.origin == origin).count() < MAX_PER_ORIGIN
            && self.0.iter().all(|pending| pending.operation != operation)
    }

    /// Queues an operation. The caller must have checked `has_room_for`.
    pub fn add(&mut self, now: Duration, origin: usize, operation: Bytes) {
        self.0.push_back(Pending { operation, arrived: now, origin });
    }

    /// Drops the operations that are no longer wanted.
    pub fn retain(&mut self, wanted: impl Fn(&[u8]) -> bool) {
        self.0.retain(|pending| wanted(&pending.operation));
    }

    /// The waiting operations, the oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Pending> {
        self.0.iter()
    }

    /// The operation that has waited longest.
    pub fn oldest(&self) -> Option<&Pending> {
        self.0.front()
    }

    /// The oldest operations that fit a batch, and are in none of the batches under way.
    pub fn next_batch(&self, under_way: &[&Batch]) -> Batch {
        let operations = self.0.iter().map(|pending| &pending.operation);
        let fresh = operations.filter(|it| under_way.iter().all(|batch| !batch.0.contains(it)));
        let mut bytes = 0;
        let fitting = fresh.take(MAX_BATCH_OPERATIONS).take_while(|operation| {
            bytes += operation.len();
            bytes <= MAX_BATCH_BYTES
        });
        Batch(fitting.cloned().collect())
    }
}
