//! Notices two certificates for one epoch.
//!
//! At level 1, members whose builds decide differently can sign them. From level 2 it takes more
//! liars than the membership service tolerates. The servers then follow two chains, which no
//! protocol can join, so all that is left is to tell the operator.

use dbqs_config::{Certificate, Configuration, Delta, Epoch};
use dbqs_store::{Disk, Table};

use super::history::epoch_key;

/// The epoch that has two certificates, if `other` proves that. It may come from anyone.
pub fn proven_by(current: &Configuration, disk: &Disk, other: &Certificate) -> Option<Epoch> {
    let (own, tip) = (current.certificate(), other.claim.tip);
    let (epoch, differs) = if tip.generation != own.claim.tip.generation {
        return None;
    } else if tip.epoch == current.epoch().next() {
        (current.epoch(), other.claim.previous != own.hash())
    } else if tip.epoch == current.epoch() {
        (tip.epoch, other.claim != own.claim)
    } else {
        let stored: Delta = disk.load(Table::Epochs, &epoch_key(tip.epoch)).ok()??;
        let stored = stored.certificate.claim;
        (tip.epoch, stored.tip == tip && stored != other.claim)
    };
    (differs && current.trusts(other)).then_some(epoch)
}
