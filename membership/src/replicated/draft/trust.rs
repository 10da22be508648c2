//! Changes of the authority, and of the cluster key.
//!
//! The next epoch's certificate is signed as always, and its roster holds the amendment. The certificate after
//! that one carries the new lineage. So a new key's first group takes over as after any move, and the old key shares are
//! erased only once that is durable.

use std::collections::BTreeSet;

use dbqs_config::{
    Amendment, Cosigned, Lineage, Service, Succession,
    ceremony::{Charter, JointKey},
    request::{Flaw, Refusal, Request},
};

use super::Draft;

impl Draft {
    pub(super) fn succeed(
        &mut self,
        signed: &Cosigned<Request>,
        succession: &Succession,
    ) -> Result<(), Refusal> {
        let Succession { authority, previous, founding } = succession;
        if self.roster.amendment.is_some()
            || (*previous, founding) != (self.warrant.last_succession(), self.warrant.unverified())
        {
            return Err(Refusal::Outdated);
        }
        let so_far = self.warrant.lineage().map_or(0, |it| it.successions.len());
        if !authority.is_valid() || so_far >= Lineage::MAX_SUCCESSIONS {
            return Err(Refusal::Malformed(Flaw::Authority));
        }
        if authority.keys.iter().any(|key| self.roster.has_key(key)) {
            return Err(Refusal::KeyUsed);
        }
        self.roster.amendment = Some((self.epoch, Amendment::Succession(signed.clone()).into()));
        Ok(())
    }

    /// Checks that the charter is for a later key than ours, and that its members can be the service.
    pub fn check_charter(&self, Charter { generation, members }: &Charter) -> Result<(), Refusal> {
        if self.roster.amendment.is_some()
            || !(self.warrant.unverified().generation.saturating_add(1)..u32::MAX)
                .contains(generation)
        {
            return Err(Refusal::Outdated);
        }
        let fit = members.iter().filter(|(id, key)| {
            self.server(*id).is_some_and(|it| it.key == *key && it.may_serve_membership())
        });
        let counts = [BTreeSet::from_iter(fit).len(), members.len()];
        if counts == [self.policy.service_size(); 2] { Ok(()) } else { Err(Refusal::UnfitMembers) }
    }

    /// Takes the key that a rekey has made. The caller has checked its proof.
    pub fn adopt(&mut self, key: &JointKey) -> Result<(), Refusal> {
        self.check_charter(key.request.unverified().change.charter().ok_or(Refusal::Outdated)?)?;
        self.roster.amendment = Some((self.epoch, Amendment::Key(key.clone()).into()));
        Ok(())
    }

    /// The group that holds the new cluster key, if one has been adopted in this epoch.
    pub fn rekeyed_service(&self) -> Option<Service> {
        let Amendment::Key(key) = &*self.roster.amendment.as_ref()?.1 else { return None };
        let members = key.request.unverified().change.charter()?.members.iter().map(|it| it.0);
        let commitment = key.transcript.commitment.clone();
        Some(Service::without_dealings(members.collect(), commitment, self.epoch))
    }
}
