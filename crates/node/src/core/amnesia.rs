//! How a server comes back whose disk has lost writes, without knowing which.
//!
//! It may have forgotten acknowledgements, votes, and even the epochs that it entered. Its
//! forward-secure key is stored apart, and tells the last of those. Through that epoch it only
//! follows, and so counts as crashed. In the next, none of its promises counts any more: it takes up
//! its duties, and syncs its ranges as a new member would.

use dbqs_config::{Configuration, Epoch};
use dbqs_crypto::forward::ForwardKey;
use dbqs_dht::Replica;
use dbqs_store::{Disk, StoreError};

use super::backfill::Backfill;

/// The state of a server that sits out the epochs of which it may have forgotten something.
pub struct Amnesia {
    /// The last of them.
    through: Epoch,
}

impl Amnesia {
    /// `None` if the disk has lost nothing. Call it before any role is opened.
    pub fn open(
        disk: &mut Disk,
        configuration: &Configuration,
        forward_key: &ForwardKey,
    ) -> Result<Option<Self>, StoreError> {
        if !disk.has_lost_writes()? {
            return Ok(None);
        }
        // A key that has been copied in afresh tells nothing.
        if forward_key.epoch() == 0 {
            return Err(StoreError::WritesLost);
        }
        let through = configuration.epoch().max(Epoch(forward_key.epoch()));
        tracing::warn!(
            "the disk has lost writes; this server serves nothing until epoch {through} has ended, and then fetches them from the others"
        );
        Replica::forget_ranges(disk)?;
        Backfill::begin_again(disk, configuration.certificate());
        Ok(Some(Self { through }))
    }

    /// Whether the server may take part in the epoch of this configuration.
    pub fn is_over(&self, configuration: &Configuration) -> bool {
        configuration.epoch() > self.through
    }
}
