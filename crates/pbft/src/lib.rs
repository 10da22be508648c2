//! Practical Byzantine Fault Tolerance (Castro and Liskov) over any state machine.
//!
//! Internal to dbqs, of which it knows nothing. Start with [`Replica`].
//!
//! Departures from the PBFT paper:
//! - Votes are signed, so prepared and committed batches have proofs that anyone can relay.
//! - The primary's proposal is its prepare vote.
//! - There are no client timestamps. The machine says which operations it still [wants](Machine),
//!   and that is all the protection against replay that there is.
//! - View changes carry their batches, so a new primary never has to fetch one.

mod agreement;
mod catch_up;
mod checkpoint;
mod log;
pub mod message;
mod pool;
mod replica;
mod view_change;

use std::time::Duration;

use dbqs_crypto::{Hash, PublicKey, codec::Malformed};
pub use log::{Record, RecordKey};
pub use replica::{Output, Replica};

/// A deterministic state machine.
pub trait Machine {
    /// Whether the operation is valid and would change the state. Only such operations are
    /// proposed, and a primary that leaves one out is replaced.
    fn wants(&self, operation: &[u8]) -> bool;

    /// Applies an ordered operation. A faulty primary can order any bytes, also twice, so an
    /// operation that is not wanted must change nothing.
    fn execute(&mut self, operation: &[u8]);

    /// Encodes the state. Equal states must give equal bytes, since members compare their hashes.
    fn snapshot(&self) -> Vec<u8>;

    /// Replaces the state with one that `snapshot` encoded.
    fn restore(&mut self, snapshot: &[u8]) -> Result<(), Malformed>;
}

/// The members and settings of one PBFT instance. They are the same for every member.
#[derive(Debug, Clone)]
pub struct Group {
    /// Covered by every signature, so that none counts in another instance.
    pub scope: Hash,
    /// The `3f + 1` members' keys. A member is known by its index here.
    pub members: Vec<PublicKey>,
    /// The index of the primary of view 0, modulo the number of members.
    pub first_primary: usize,
    /// How long an operation may wait before the primary is suspected. It doubles with each view
    /// that fails.
    pub timeout: Duration,
    /// How many batches lie between two checkpoints. The log holds twice as many.
    pub checkpoint_every: u64,
}

impl Group {
    /// How many of the members may be faulty: `f`.
    pub fn faults(&self) -> usize {
        self.members.len().saturating_sub(1) / 3
    }

    /// How many members make a quorum: all but `f`, which is `2f + 1`.
    pub fn quorum(&self) -> usize {
        self.members.len() - self.faults()
    }

    /// The index of the member that is the primary in this view.
    pub fn primary(&self, view: u64) -> usize {
        let size = self.members.len().max(1);
        (view as usize % size + self.first_primary % size) % size
    }

    /// The slots between the low and the high watermark.
    fn window(&self, stable: u64) -> std::ops::RangeInclusive<u64> {
        stable.saturating_add(1)..=stable.saturating_add(2 * self.checkpoint_every)
    }
}
