//! Carries a ceremony's messages between its members, and puts the result together. It holds no secret.

use std::collections::BTreeMap;

use dbqs_config::{
    Authority, Configuration, Cosigned, Delta, Lineage, Origin, Peer, Post, ServerId, Warrant,
    ceremony::{Confirmation, Contribution, JointKey, Pledge, Reveal, Summons, Transcript},
    follow,
    request::{Message, Refusal, Request},
};
use dbqs_crypto::{PublicKey, Purpose, Signed};

use super::{Ceremony, Fault};

/// What a ceremony has made.
#[derive(Clone)]
pub enum Made {
    /// For the running service to adopt.
    Key(Box<JointKey>),
    /// The first configuration under the new key.
    Configuration(Box<Delta>),
}

/// Call `resend` every so often, until a configuration shows the result. One that begins anew, also after a
/// crash, comes to the same result.
pub struct Convener {
    request: Cosigned<Request>,
    pledges: BTreeMap<usize, Signed<Pledge>>,
    reveals: BTreeMap<usize, Signed<Reveal>>,
    confirmations: BTreeMap<usize, Confirmation>,
    /// Once all have confirmed.
    pub made: Option<Made>,
    /// A member that has spoilt the ceremony, and the one that says so. Only one of them need be faulty.
    pub spoilt: Option<[ServerId; 2]>,
}

impl Ceremony<'_> {
    /// Checks one member's confirmation.
    pub(super) fn check_confirmation(
        &self,
        transcript: &Transcript,
        (member, confirmation): (usize, &Confirmation),
    ) -> Option<()> {
        self.member_key(member)?
            .verify(&transcript.digest(&self.scope), &confirmation.signature)
            .ok()?;
        let Some((_, digest)) = self.first_configuration(transcript) else { return Some(()) };
        transcript
            .commitment
            .share_key(member)
            .ok()?
            .verify(&digest, &confirmation.first_certificate?)
            .ok()
    }

    /// Puts the checked confirmations of all members together. `authority` has signed the request.
    pub(super) fn conclude(
        &self,
        authority: &Authority,
        transcript: Transcript,
        confirmations: &[Confirmation],
    ) -> Option<Made> {
        let first = self.first_configuration(&transcript);
        let signatures = confirmations.iter().map(|it| it.signature).collect();
        let key = JointKey { request: self.request.clone(), transcript, signatures };
        let founding = key.check(&self.cluster, authority).ok()?;
        let Some((unsigned, _)) = first else { return Some(Made::Key(key.into())) };
        let (base, origin) = (self.outline.as_ref()?.base, Origin::Joint(key));
        let (root, lineage) = match base {
            Some(base) => {
                (*base.root(), base.certificate().lineage_with(base.root(), founding, origin))
            }
            None => {
                let first = authority.clone();
                (
                    first.root(),
                    Lineage {
                        first,
                        successions: Vec::new(),
                        enactments: Vec::new(),
                        founding,
                        origin,
                    },
                )
            }
        };
        let shares = confirmations.iter().filter_map(|it| it.first_certificate);
        Some(Made::Configuration(
            unsigned.sign(&root, Warrant::Lineage(lineage.into()), shares).ok()?.into(),
        ))
    }
}

impl Convener {
    /// Starts for a request of a rekey or a recovery. Returns `None` for any other.
    pub fn new(request: &Cosigned<Request>) -> Option<Self> {
        request.unverified().change.charter()?;
        let (pledges, reveals, confirmations) = Default::default();
        Some(Self {
            request: request.clone(),
            pledges,
            reveals,
            confirmations,
            made: None,
            spoilt: None,
        })
    }

    /// The request that it is for.
    pub fn request(&self) -> &Request {
        self.request.unverified()
    }

    fn members(&self) -> &[(ServerId, PublicKey)] {
        self.request.unverified().change.charter().map_or(&[], |it| &it.members)
    }

    fn all<T: Clone>(&self, gathered: &BTreeMap<usize, T>) -> Vec<T> {
        gathered.values().filter(|_| gathered.len() == self.members().len()).cloned().collect()
    }

    /// The members whose contribution to the current step has not come.
    pub fn missing(&self) -> Vec<(ServerId, PublicKey)> {
        let has_come = |member: &usize| match self.members().len() {
            all if self.pledges.len() < all => self.pledges.contains_key(member),
            all if self.reveals.len() < all => self.reveals.contains_key(member),
            _ => self.confirmations.contains_key(member),
        };
        self.members().iter().enumerate().filter(|it| !has_come(&it.0)).map(|it| *it.1).collect()
    }

    /// Summons those that are missing, or hands on what has been made. Fails if the request cannot run.
    pub fn resend(
        &self,
        configuration: &Configuration,
        out: &mut (impl Post<Message> + Post<follow::Message>),
    ) -> Result<(), Refusal> {
        match &self.made {
            Some(Made::Key(key)) => configuration
                .service_peers()
                .for_each(|it| out.post(it, Message::Adopt(key.clone()))),
            Some(Made::Configuration(delta)) => {
                let deltas = follow::Message::Deltas(vec![(**delta).clone()]);
                self.members().iter().for_each(|it| out.post(Peer::server(it.1), deltas.clone()));
            }
            None => {
                Ceremony::after(configuration, &self.request)?;
                let (pledges, reveals) = (self.all(&self.pledges), self.all(&self.reveals));
                let summons = Summons { request: self.request.clone(), pledges, reveals };
                for (_, key) in self.missing() {
                    out.post(Peer::server(key), Message::Summon(summons.clone().into()));
                }
            }
        }
        Ok(())
    }

    /// Takes a contribution that has come from `from`. Says whether that has completed a step.
    pub fn handle(
        &mut self,
        configuration: &Configuration,
        from: &PublicKey,
        contribution: Contribution,
    ) -> bool {
        let request = self.request.clone();
        let Ok(ceremony) = Ceremony::after(configuration, &request) else { return false };
        let Some(member) = ceremony.charter.index_of(from) else { return false };
        let missing = self.missing();
        if missing.iter().any(|it| it.1 == *from)
            && let Err(fault) =
                self.take(&ceremony, configuration.authority(), (member, from), contribution)
        {
            let id = |index: usize| ceremony.charter.members.get(index).map(|it| it.0);
            let culprit = if let Fault::Dealer(dealer) = fault { id(dealer) } else { None };
            self.spoilt = culprit.or(id(member)).zip(id(member)).map(Into::into);
        }
        missing.len() == 1 && self.missing().len() != 1
    }

    fn take(
        &mut self,
        ceremony: &Ceremony,
        authority: &Authority,
        (member, key): (usize, &PublicKey),
        contribution: Contribution,
    ) -> Result<(), Fault> {
        let (pledges, reveals) =
            (ceremony.pledges(&self.all(&self.pledges)), self.all(&self.reveals));
        match (contribution, pledges) {
            (Contribution::Objection(dealer), _) => return Err(Fault::Dealer(dealer)),
            (Contribution::Pledge(pledge), Err(_)) => {
                pledge.check(&ceremony.scope, key)?;
                self.pledges.insert(member, pledge);
            }
            (Contribution::Reveal(reveal), Ok(pledges)) if reveals.is_empty() => {
                reveal.check(&ceremony.reveal_scope(&pledges), key)?;
                self.reveals.insert(member, reveal);
            }
            (Contribution::Confirmation(confirmation), Ok(pledges)) if !reveals.is_empty() => {
                let transcript = ceremony.transcript(&pledges, &reveals)?;
                ceremony
                    .check_confirmation(&transcript, (member, &confirmation))
                    .ok_or(Fault::Relay)?;
                self.confirmations.insert(member, confirmation);
                self.made =
                    ceremony.conclude(authority, transcript, &self.all(&self.confirmations));
            }
            // An answer to an earlier summons.
            _ => {}
        }
        Ok(())
    }
}
