//! The only way out for a server's messages, so that none can leave ahead of its writes.

use dbqs_store::Disk;
use dbqs_wire::Transmit;

use super::Output;

/// While a disk stalls, further messages are dropped, and their senders ask again.
const MAX_HELD: usize = 65_536;

#[derive(Default)]
pub struct Gate {
    /// Waiting for the batch that is still being filled.
    behind_open: Vec<Transmit>,
    behind_syncing: Vec<Transmit>,
    free: Vec<Transmit>,
}

impl Gate {
    /// For an answer that rests on synced state alone.
    pub fn pass(&mut self, transmit: Option<Transmit>) {
        self.free.extend(transmit);
    }

    pub fn handle_synced(&mut self) {
        self.free.append(&mut self.behind_syncing);
    }

    pub fn poll(&mut self, disk: &mut Disk, new: Vec<Transmit>) -> Output {
        let queue = if disk.has_open_writes() {
            &mut self.behind_open
        } else if disk.is_syncing() {
            &mut self.behind_syncing
        } else {
            &mut self.free
        };
        if queue.len() < MAX_HELD {
            queue.extend(new);
        }
        let batch = disk.poll_batch();
        if batch.is_some() {
            self.behind_syncing.append(&mut self.behind_open);
        }
        Output { batch, transmits: std::mem::take(&mut self.free) }
    }
}
