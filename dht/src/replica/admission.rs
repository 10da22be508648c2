//! Which writes a server takes while its disk is slow, or nearly full.
//!
//! | Free space | Takes |
//! |---|---|
//! | Above the reserve | Every write |
//! | The reserve's upper half | Deletes, and the write-backs and ballots that reads and deletes need |
//! | Its lower half | Deletes that free something, and a few megabytes of each of the others |
//!
//! Any client can claim that a write is a write-back, or delete keys that never existed. So only a
//! write that adds nothing may use the whole reserve.

use std::collections::BTreeMap;

use dbqs_crypto::PublicKey;
use dbqs_store::{Disk, Space};

use super::storage::rows::HeaderRow;
use crate::protocol::{
    coding::VerifiedCopy,
    message::{Intent, Refusal},
};

/// What each kind of need may take of the reserve's lower half. A write that the full servers refused lies on
/// the others, and must still be read and deleted.
const ALLOWANCE_BYTES: usize = 8 << 20;

/// Why a write asks for room.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// It adds data, and may be refused.
    Growth,
    WriteBack,
    /// A key's first promise, or a proposal that stands in the way of later ones.
    Ballot,
    /// A delete of what this replica does not hold.
    VainDelete,
    /// It frees something, or takes the place of its like.
    Nothing,
}

impl Need {
    /// The need of a plain write that would replace `old`.
    pub fn of(copy: &VerifiedCopy, old: Option<&HeaderRow>, intent: Intent) -> Self {
        // A delete marker frees nothing, and adds an entry.
        match copy.header().is_erasure() && !copy.header().signed().is_kept() {
            true if old.is_some_and(HeaderRow::is_live_record) => Self::Nothing,
            true => Self::VainDelete,
            false if intent == Intent::WriteBack => Self::WriteBack,
            false => Self::Growth,
        }
    }
}

/// What has been taken of the allowances since the disk last had room.
#[derive(Default)]
pub struct Admission {
    taken: BTreeMap<Need, usize>,
}

impl Admission {
    /// Decides on a write, and counts it if it is taken.
    pub fn admit(
        &mut self,
        disk: &mut Disk,
        client: &PublicKey,
        copy: &VerifiedCopy,
        need: Need,
    ) -> Result<(), Refusal> {
        if disk.is_backlogged_for(client) {
            return Err(Refusal::Busy);
        }
        let bytes = copy.value().len() + copy.header().size_bound();
        match (disk.space, need) {
            (Space::Enough, _) => self.taken.clear(),
            (_, Need::Growth) => return Err(Refusal::DiskFull),
            (Space::Reserve, _) | (_, Need::Nothing) => {}
            (Space::Exhausted, _) => {
                let taken = self.taken.entry(need).or_default();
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
