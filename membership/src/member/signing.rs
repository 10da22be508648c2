//! Collects the members' shares of the cluster key's signatures.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_config::Service;
use dbqs_crypto::{Hash, threshold::ThresholdSignature};

use crate::{message::Subject, replicated::handover::MAX_ATTEMPTS};

#[derive(Default)]
pub struct Signing {
    /// Unchecked: a share may arrive before we know what it signs.
    shares: BTreeMap<Subject, BTreeMap<usize, ThresholdSignature>>,
    /// Members that sent a share that does not verify.
    pub spoilers: BTreeSet<usize>,
}

impl Signing {
    pub fn add(&mut self, subject: Subject, member: usize, share: ThresholdSignature) {
        if !matches!(subject, Subject::Beacon(MAX_ATTEMPTS..)) && !self.spoilers.contains(&member) {
            self.shares.entry(subject).or_default().entry(member).or_insert(share);
        }
    }

    pub fn share_of(&self, subject: Subject, member: usize) -> Option<ThresholdSignature> {
        self.shares.get(&subject)?.get(&member).copied()
    }

    /// Checks the shares one by one only if their combination fails.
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
