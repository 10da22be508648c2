//! Collects the members' signature shares, and combines them into signatures of the cluster key.
//!
//! Invariants:
//! - A signature is returned only after it has been checked against the cluster key.
//! - Once a member's signature share has failed its check, no more are taken from that member.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_config::Service;
use dbqs_crypto::{Hash, threshold::ThresholdSignature};

use crate::{message::Subject, replicated::handover::MAX_ATTEMPTS};

/// The signature shares received in one epoch.
#[derive(Default)]
pub struct Signing {
    /// By subject and member index. They are unchecked, since a signature share may arrive before
    /// we know the digest that it signs.
    shares: BTreeMap<Subject, BTreeMap<usize, ThresholdSignature>>,
    /// The members that sent a signature share that does not verify.
    pub spoilers: BTreeSet<usize>,
}

impl Signing {
    /// Keeps a member's first signature share for a subject, without checking it yet.
    pub fn add(&mut self, subject: Subject, member: usize, share: ThresholdSignature) {
        if !matches!(subject, Subject::Beacon(MAX_ATTEMPTS..)) && !self.spoilers.contains(&member) {
            self.shares.entry(subject).or_default().entry(member).or_insert(share);
        }
    }

    /// The signature share that `member` has given for a subject, if any.
    pub fn share_of(&self, subject: Subject, member: usize) -> Option<ThresholdSignature> {
        self.shares.get(&subject)?.get(&member).copied()
    }

    /// Returns the cluster key's signature over `digest`, once `f + 1` valid signature shares are
    /// in. They are checked one by one only if their combination fails.
    pub fn combine(
        &mut self,
        subject: Subject,
        digest: &Hash,
        service: &Service,
    ) -> Option<ThresholdSignature> {
        let shares =
            self.shares.get_mut(&subject).filter(|shares| shares.len() > service.faults())?;
        let commitment = &service.commitment;
        if let Ok(signature) = commitment.combine(digest, shares.clone()) {
            return Some(signature);
        }
        let spoilt = shares.extract_if(.., |member, share| {
            commitment.share_key(*member).and_then(|key| key.verify(digest, share)).is_err()
        });
        self.spoilers.extend(spoilt.map(|(member, _)| member));
        commitment.combine(digest, shares.clone()).ok()
    }
}
