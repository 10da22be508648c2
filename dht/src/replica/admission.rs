//! Which writes a server takes while its disk is slow, or nearly full.
//!
//! | Free space | Takes |
//! |---|---|
//! | Above the reserve | Every write |
//! | The reserve's upper half | Deletes, and the write-backs that reads need |
//! | Its lower half | Deletes that free something, and a few megabytes of the others |
//!
//! Any client can claim that a write is a write-back, or delete keys that never existed. So only a
//! delete that frees something may use the whole reserve.

use dbqs_crypto::PublicKey;
use dbqs_store::{Disk, Space};

use super::storage::rows::HeaderRow;
use crate::protocol::{
    coding::VerifiedCopy,
    message::{Intent, Refusal},
};

/// What write-backs may take of the reserve's lower half, and as much for deletes that free nothing.
/// A write that the full servers refused lies on the others, and needs both to be read or deleted.
const ALLOWANCE_BYTES: usize = 8 << 20;

/// What has been taken of the allowances since the disk last had room.
#[derive(Default)]
pub struct Admission {
    write_backs: usize,
    vain_deletes: usize,
}

impl Admission {
    /// Decides on a write that would replace `old`, and counts it if it is taken.
    pub fn admit(
        &mut self,
        disk: &mut Disk,
        client: &PublicKey,
        object: &VerifiedCopy,
        old: Option<&HeaderRow>,
        intent: Intent,
    ) -> Result<(), Refusal> {
        if disk.is_backlogged_for(client) {
            return Err(Refusal::Busy);
        }
        let (is_delete, bytes) =
            (object.header().is_tombstone(), object.value().len() + object.header().size_bound());
        let is_live = old.is_some_and(HeaderRow::is_live_record);
        match disk.space {
            Space::Enough => *self = Self::default(),
            _ if is_delete && is_live => {}
            _ if !is_delete && intent != Intent::WriteBack => return Err(Refusal::DiskFull),
            Space::Reserve => {}
            Space::Exhausted => {
                let taken = if is_delete { &mut self.vain_deletes } else { &mut self.write_backs };
                if *taken + bytes > ALLOWANCE_BYTES {
                    return Err(Refusal::DiskFull);
                }
                *taken += bytes;
            }
        }
        disk.charge(client, bytes);
        Ok(())
    }
}
