//! Makes a cluster key that nobody ever holds, with no dealer: for a founding, a rekey or a recovery.
//!
//! Each member deals a random secret with the code that reshares a key, and the cluster key is a weighted sum of
//! all. The `participant` is a member's side. Messages reach it through a [`Convener`] or, for a
//! [`founding`], in files. Neither is trusted.
//!
//! A member can stop a ceremony, and then it takes a new request. It cannot choose the key, learn it, or leave
//! a correct member without its key share.

mod convener;
pub mod founding;
mod participant;

pub use convener::{Convener, Made};
use dbqs_config::{
    Configuration, Cosigned, Warrant,
    ceremony::{self, Charter, Contribution, Pledge, Reveal, Summons, Transcript},
    genesis::{Outline, Unsigned},
    request::{Change, Refusal, Request},
};
use dbqs_crypto::{
    Hash, PublicKey, Purpose, SecretKey, Signed,
    resharing::{Dealing, combine_dealings},
};
pub use participant::Participant;

use crate::Draft;

/// Why a ceremony cannot go on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// The member with this index has signed something false.
    Dealer(usize),
    /// Something is missing, is not signed, or differs from what was shown before.
    Relay,
}

/// What all parties to a ceremony know before it begins.
pub struct Ceremony<'a> {
    pub charter: &'a Charter,
    request: &'a Cosigned<Request>,
    cluster: Hash,
    scope: Hash,
    /// The configuration that the new key signs first, unless a running service adopts it.
    outline: Option<Outline<'a>>,
}

impl<'a> Ceremony<'a> {
    fn new(
        cluster: Hash,
        request: &'a Cosigned<Request>,
        outline: Option<Outline<'a>>,
    ) -> Option<Self> {
        let (charter, scope) = (
            request.unverified().change.charter()?,
            ceremony::scope(&cluster, request.unverified()),
        );
        Some(Self { charter, request, cluster, scope, outline })
    }

    /// The ceremony of a rekey or a recovery that follows `base`. The caller checks the request's signatures.
    pub fn after(base: &'a Configuration, request: &'a Cosigned<Request>) -> Result<Self, Refusal> {
        let (mut draft, change) = (Draft::after(base), &request.unverified().change);
        if let Change::Refound { base: last, lost, settings, .. } = change {
            if *last != base.certificate().hash() {
                return Err(Refusal::Outdated);
            }
            let recovery = Change::Recover { lost: lost.clone(), settings: settings.clone() };
            draft.apply_as_of(&recovery, request.unverified().place())?;
        }
        let charter = change.charter().filter(|_| !matches!(change, Change::Found { .. }));
        draft.check_charter(charter.ok_or(Refusal::Outdated)?)?;
        let Draft { policy, roster, .. } = draft;
        let outline = Outline { base: Some(base), policy, roster };
        let outline = matches!(change, Change::Refound { .. }).then_some(outline);
        Self::new(*base.cluster(), request, outline).ok_or(Refusal::Outdated)
    }

    /// Checks that there is one of each member, in order.
    fn verify_all<'t, T: Purpose>(
        &self,
        scope: &Hash,
        all: &'t [Signed<T>],
    ) -> Result<Vec<&'t T>, Fault> {
        if all.len() != self.charter.members.len() {
            return Err(Fault::Relay);
        }
        let signed = all.iter().zip(&self.charter.members);
        signed.map(|(it, (_, key))| it.check(scope, key).or(Err(Fault::Relay))).collect()
    }

    fn pledges(&self, signed: &[Signed<Pledge>]) -> Result<Vec<Pledge>, Fault> {
        Ok(self.verify_all(&self.scope, signed)?.into_iter().copied().collect())
    }

    /// The scope of the reveals. It covers the pledges, so all who confirm have seen the same ones.
    fn reveal_scope(&self, pledges: &[Pledge]) -> Hash {
        Hash::of("dbqs reveal scope", &(self.scope, pledges))
    }

    /// Checks all that is public of the reveals, and gives what the members are to sign.
    fn transcript(
        &self,
        pledges: &[Pledge],
        reveals: &[Signed<Reveal>],
    ) -> Result<Transcript, Fault> {
        let scope = self.reveal_scope(pledges);
        let reveals = self.verify_all(&scope, reveals)?;
        for (dealer, (Reveal { dealing, possession, .. }, pledge)) in
            reveals.iter().zip(pledges).enumerate()
        {
            let is_sound = dealing.key().is_ok_and(|key| {
                secret_hash(&key) == pledge.secret
                    && dealing.faults() == Ok(self.charter.faults())
                    && dealing.check(&key).is_ok()
                    && key.verify(&possession_digest(&scope, dealer), possession).is_ok()
            });
            is_sound.then_some(()).ok_or(Fault::Dealer(dealer))?;
        }
        let dealings: Vec<(usize, &Dealing)> =
            reveals.iter().map(|it| &it.dealing).enumerate().collect();
        Ok(Transcript {
            exchanged: Hash::of("dbqs ceremony", &(scope, &dealings)),
            commitment: combine_dealings(&dealings).or(Err(Fault::Relay))?,
        })
    }

    /// The first configuration under the key, and the digest that the key signs for it.
    fn first_configuration(&self, transcript: &Transcript) -> Option<(Unsigned, Hash)> {
        let (outline, members) =
            (self.outline.as_ref()?, self.charter.members.iter().map(|it| it.0));
        let service = (members.collect(), transcript.commitment.clone());
        let unsigned = outline.under(self.charter.generation, service, &transcript.exchanged);
        let succession = outline.base.and_then(|base| base.certificate().pin().succession);
        let digest = unsigned.claim.digest(&Warrant::scope_after(&self.cluster, succession));
        Some((unsigned, digest))
    }

    /// A member's answer to a summons. `participant` must be on its disk before that leaves.
    pub fn contribute(
        &self,
        participant: &mut Participant,
        me: (usize, &SecretKey),
        Summons { pledges, reveals, .. }: &Summons,
    ) -> Result<Contribution, Fault> {
        if pledges.is_empty() {
            return Ok(Contribution::Pledge(Signed::new(participant.pledge()?, &self.scope, me.1)));
        }
        let pledges = self.pledges(pledges)?;
        match reveals.is_empty() {
            true => participant.reveal(self, me, &pledges).map(Contribution::Reveal),
            false => {
                participant.confirm(self, me, &pledges, reveals).map(Contribution::Confirmation)
            }
        }
    }

    fn member_key(&self, member: usize) -> Option<&PublicKey> {
        self.charter.members.get(member).map(|it| &it.1)
    }
}

fn secret_hash(key: &dbqs_crypto::threshold::ThresholdKey) -> Hash {
    Hash::of("dbqs pledged secret", key)
}

/// It names the dealer, so that no member can pass off another's secret as its own.
fn possession_digest(scope: &Hash, dealer: usize) -> Hash {
    Hash::of("dbqs possession", &(scope, dealer))
}
