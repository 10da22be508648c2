//! The only way out for a server's messages, so that none can leave ahead of its writes.

use std::sync::Arc;

use dbqs_store::{Batch, Disk};
use dbqs_wire::Transmit;

/// While a disk stalls, further messages are dropped, and their senders ask again.
const MAX_HELD_BYTES: usize = 64 << 20;
/// So that one peer's large reads cannot crowd out everyone's votes and acknowledgements.
const RESERVE_FOR_SMALL: usize = 16 << 20;
const SMALL_BYTES: usize = 4 << 10;

#[derive(Default)]
pub struct Gate {
    /// Waiting for the batch that is still being filled.
    behind_open: Vec<Transmit>,
    behind_syncing: Vec<Transmit>,
    free: Vec<Transmit>,

    held_bytes: usize,
}

impl Gate {
    /// For an answer that rests on synced state alone.
    pub fn pass(&mut self, transmit: Option<Transmit>) {
        self.free.extend(transmit);
    }

    pub fn handle_synced(&mut self) {
        self.free.append(&mut self.behind_syncing);
        self.held_bytes = self.behind_open.iter().map(|it| it.envelope.body.rough_size()).sum();
    }

    /// Gives the next batch to commit, and the messages that are free to leave.
    pub fn poll(
        &mut self,
        disk: &mut Disk,
        new: Vec<Transmit>,
    ) -> (Option<Arc<Batch>>, Vec<Transmit>) {
        if disk.has_open_writes() || disk.is_syncing() {
            let queue = if disk.has_open_writes() {
                &mut self.behind_open
            } else {
                &mut self.behind_syncing
            };
            queue.extend(new.into_iter().filter(|transmit| {
                let size = transmit.envelope.body.rough_size();
                let reserve = if size <= SMALL_BYTES { 0 } else { RESERVE_FOR_SMALL };
                let fits = self.held_bytes + size + reserve <= MAX_HELD_BYTES;
                self.held_bytes += if fits { size } else { 0 };
                fits
            }));
        } else {
            self.free.extend(new);
        }
        let batch = disk.poll_batch();
        if batch.is_some() {
            self.behind_syncing.append(&mut self.behind_open);
        }
        (batch, std::mem::take(&mut self.free))
    }
}
