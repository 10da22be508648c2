//! A server's part of each account's quota.
//!
//! It binds only clients' writes. Sync takes whatever is valid, or a full account could keep a server from ever
//! becoming ready.

use std::collections::BTreeMap;

use dbqs_config::{Configuration, Range, ServerId, Tip};
use dbqs_crypto::PublicKey;

use super::admission::Need;
use crate::protocol::message::Refusal;

/// How much more than its share of the ring a server allows. Objects do not spread evenly, and headers and
/// encryption take room too.
const SLACK: f64 = 1.25;
/// The part of the share that each kind of need of reads and deletes may take beyond that.
const ALLOWANCE: f64 = 0.08;
/// How much an account may write back, in one epoch, of blobs that a retired key has signed. Repair does the rest.
const RETIRED_BLOB_BYTES: usize = 64 << 20;

/// Decides whether an account may have more on this server.
#[derive(Default)]
pub struct Quotas {
    /// Our share of the ring, in this epoch.
    share: (Tip, f64),
    /// What each account has taken of its allowances, since it was last within its quota.
    taken: BTreeMap<PublicKey, BTreeMap<Need, u64>>,
    /// What each account has written back of retired keys' blobs, in this epoch.
    retired_blobs: (Tip, BTreeMap<PublicKey, usize>),
}

impl Quotas {
    fn share(&mut self, configuration: &Configuration, me: ServerId) -> f64 {
        if self.share.0 != configuration.tip() {
            let groups = configuration.ring().groups_over(Range::ALL).into_iter();
            let own = groups.filter(|(_, group)| group.has(me)).map(|(range, _)| range.share());
            self.share = (configuration.tip(), own.sum());
        }
        self.share.1
    }

    /// Decides on a blob that `payer` brings, and a retired key has signed. A blob names no epoch, so that key
    /// can sign new ones for ever.
    pub fn admit_retired_blob(
        &mut self,
        tip: Tip,
        payer: PublicKey,
        bytes: usize,
    ) -> Result<(), Refusal> {
        if self.retired_blobs.0 != tip {
            self.retired_blobs = (tip, BTreeMap::new());
        }
        let taken = self.retired_blobs.1.entry(payer).or_default();
        *taken = taken.saturating_add(bytes);
        if *taken > RETIRED_BLOB_BYTES { Err(Refusal::Busy) } else { Ok(()) }
    }

    /// Decides on a write that adds `growth` to an account that has `used` here.
    pub fn admit(
        &mut self,
        (configuration, me): (&Configuration, ServerId),
        account: &PublicKey,
        (used, growth): (u64, u64),
        need: Need,
    ) -> Result<(), Refusal> {
        let quota = configuration.roster().terms_of(account).quota;
        let Some(quota) = quota.filter(|_| growth > 0 && need != Need::Nothing) else {
            return Ok(());
        };
        let part = quota as f64 * self.share(configuration, me);
        if used <= part as u64 {
            self.taken.remove(account);
        }
        if used.saturating_add(growth) <= (part * SLACK) as u64 {
            return Ok(());
        }
        let taken = self.taken.entry(*account).or_default().entry(need).or_default();
        if need == Need::Growth || *taken > (part * ALLOWANCE) as u64 {
            return Err(Refusal::OverQuota);
        }
        *taken += growth;
        Ok(())
    }
}
