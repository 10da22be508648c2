//! Founds a cluster among sites that exchange only public files.
//!
//! Each site has one server, one key of the authority and one account. It hands on a [`Card`], a [`Deal`] and
//! a [`Receipt`], in that order. Someone makes the [`Plan`] from the cards. Every site must approve that.

use dbqs_config::{
    Admission, Authority, Configuration, Cosigned, Epoch, Level, Parameters, Policy,
    ceremony::{Charter, Confirmation, Pledge, Reveal},
    cluster_id,
    genesis::{GenesisError, Outline},
    request::{Change, Request},
};
use dbqs_crypto::{Hash, PublicKey, Purpose, SecretKey, Signature, Signed, threshold::Share};
use serde::{Deserialize, Serialize};

use super::{Ceremony, Fault, Made, Participant};

/// All that is public of a site.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    /// The plan's salt takes the place of its own. Its name is also the account's.
    pub server: Admission,
    pub holder: PublicKey,
    pub account: PublicKey,
    pub pledge: Pledge,
}

/// The cluster that is to be founded.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub cards: Vec<Card>,
    /// How many of the sites must sign a later change.
    pub need: u8,
    pub settings: Vec<String>,
    /// Drawn after the cards were made, so that no site picks its place on the ring.
    pub salt: [u8; 16],
}

/// A site's approval of the plan, and its dealing if its server is in the first membership service.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deal {
    pub site: String,
    pub approval: Signature,
    pub reveal: Option<Signed<Reveal>>,
}

/// A site's word that all dealings are sound.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub site: String,
    pub confirmation: Option<Confirmation>,
}

/// How far a site has come. It is secret, and must be on the disk before a step's file is handed on.
#[derive(Serialize, Deserialize)]
pub struct Site {
    pub card: Card,
    participant: Participant,
    plan: Option<Plan>,
    /// In the order of the cards.
    deals: Vec<Deal>,
}

/// Why a step cannot be taken.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FoundingError {
    #[error("{0}")]
    Plan(String),
    #[error(transparent)]
    Genesis(#[from] GenesisError),
    #[error("the plan does not have this site's card, as it was made")]
    NotInPlan,
    #[error(
        "this site has signed other files before; give it those, or let all sites begin again with new folders"
    )]
    SignedOther,
    #[error("this site has not taken the step before; see `dbqs found --help`")]
    TooEarly,
    #[error("the file of {0} is missing")]
    Missing(String),
    #[error("the file of {0} is for another plan or other deals, or has been altered")]
    Foreign(String),
    #[error("{0} has dealt falsely; all sites must begin again, with new folders")]
    FalseDealing(String),
}

impl Plan {
    /// The cluster's first authority.
    pub fn authority(&self) -> Authority {
        Authority { need: self.need, keys: self.cards.iter().map(|it| it.holder).collect() }
    }

    /// What the sites compare, over a channel that they trust.
    pub fn hash(&self) -> Hash {
        Hash::of("dbqs founding plan", self)
    }

    /// A site's server, as the cluster lists it.
    pub fn admission(&self, card: &Card) -> Admission {
        Admission { salt: self.salt, replaces: None, ..card.server.clone() }
    }

    /// The first configuration's contents, and the request that all sites sign. Fails unless the plan is sound.
    pub fn check(&self) -> Result<(Outline<'static>, Request), FoundingError> {
        let keys = self
            .cards
            .iter()
            .flat_map(|it| [it.server.key, it.holder, it.account, it.pledge.inbox]);
        let keys = std::collections::BTreeSet::from_iter(keys.filter(PublicKey::is_sound));
        if keys.len() != 4 * self.cards.len() {
            return Err(FoundingError::Plan(
                "a card is given twice, or has a key that is not valid".into(),
            ));
        }
        if !self.authority().is_valid() {
            let (most, sites) = (Authority::MAX_KEYS, self.cards.len());
            let rule = format!(
                "a founding has up to {most} sites, and needs from 1 to all {sites} of them"
            );
            return Err(FoundingError::Plan(rule));
        }
        let (mut policy, mut parameters) = (Policy::default(), Parameters::new(Level::TWO));
        parameters
            .set(&mut policy, &self.settings)
            .map_err(|it| FoundingError::Plan(it.to_string()))?;
        let servers = self.cards.iter().map(|card| self.admission(card)).collect();
        let accounts = self.cards.iter().map(|it| (it.server.name.clone(), it.account)).collect();
        let (outline, plan) = (Outline::first(policy, parameters, servers, accounts)?, self.hash());
        let with_key = |id| Some((id, outline.roster.servers.get(&id)?.key));
        let members = outline.draw_service(&plan)?.into_iter().filter_map(with_key).collect();
        let change = Change::Found { charter: Charter { generation: 0, members }, plan };
        Ok((outline, Request { from: Epoch(0), until: Epoch(0), nonce: [0; 16], change }))
    }

    fn cluster(&self) -> Hash {
        cluster_id(&self.authority().root())
    }

    /// Picks, for each member in order, from the item that stands at its card's place.
    fn of_members<'a, T, U>(
        &'a self,
        charter: &Charter,
        items: &'a [T],
        pick: impl Fn(&'a T) -> Option<U>,
    ) -> Result<Vec<U>, FoundingError> {
        let of = |(_, key): &(_, PublicKey)| {
            let mut all = self.cards.iter().zip(items);
            let (card, item) =
                all.find(|it| it.0.server.key == *key).ok_or(FoundingError::TooEarly)?;
            pick(item).ok_or_else(|| FoundingError::Foreign(card.server.name.clone()))
        };
        charter.members.iter().map(of).collect()
    }

    fn name_of_member(&self, charter: &Charter, member: usize) -> String {
        let key = charter.members.get(member).map(|it| it.1);
        let card = self.cards.iter().find(|it| Some(it.server.key) == key);
        card.map(|it| it.server.name.clone()).unwrap_or_default()
    }

    fn explain(&self, charter: &Charter, fault: Fault) -> FoundingError {
        match fault {
            Fault::Dealer(dealer) => {
                FoundingError::FalseDealing(self.name_of_member(charter, dealer))
            }
            Fault::Relay => FoundingError::SignedOther,
        }
    }

    /// One file of each site, in the order of the cards.
    fn in_order<T: Clone + PartialEq>(
        &self,
        files: &[T],
        site: fn(&T) -> &String,
    ) -> Result<Vec<T>, FoundingError> {
        let of = |card: &Card| {
            let name = &card.server.name;
            let mut own = files.iter().filter(|it| site(it) == name);
            let first = own.next().ok_or_else(|| FoundingError::Missing(name.clone()))?;
            own.all(|it| it == first)
                .then(|| first.clone())
                .ok_or_else(|| FoundingError::Foreign(name.clone()))
        };
        self.cards.iter().map(of).collect()
    }

    /// Runs `work` in the ceremony, whose request has these sites' approvals.
    fn in_ceremony<T>(
        &self,
        deals: &[Deal],
        work: impl FnOnce(&Ceremony, &[Pledge]) -> Result<T, FoundingError>,
    ) -> Result<T, FoundingError> {
        let ((outline, request), cluster) = (self.check()?, self.cluster());
        let (digest, mut request) = (request.digest(&cluster), Cosigned::unsigned(request));
        for (Card { holder, .. }, deal) in self.cards.iter().zip(deals) {
            holder
                .verify(&digest, &deal.approval)
                .map_err(|_| FoundingError::Foreign(deal.site.clone()))?;
            request.add(*holder, deal.approval);
        }
        let ceremony =
            Ceremony::new(cluster, &request, Some(outline)).ok_or(FoundingError::TooEarly)?;
        let pledges = self.of_members(ceremony.charter, &self.cards, |card| Some(card.pledge))?;
        work(&ceremony, &pledges)
    }

    fn reveals(
        &self,
        ceremony: &Ceremony,
        pledges: &[Pledge],
        deals: &[Deal],
    ) -> Result<Vec<Signed<Reveal>>, FoundingError> {
        let (scope, signed) =
            (ceremony.reveal_scope(pledges), Vec::from_iter(self.cards.iter().zip(deals)));
        self.of_members(ceremony.charter, &signed, |(card, deal)| {
            deal.reveal.clone().filter(|it| it.check(&scope, &card.server.key).is_ok())
        })
    }
}

impl Site {
    /// The first step. The card's pledge is filled in here.
    pub fn new(
        server: Admission,
        holder: PublicKey,
        account: PublicKey,
        participant: Participant,
    ) -> Option<Self> {
        let card = Card { server, holder, account, pledge: participant.pledge().ok()? };
        Some(Self { card, participant, plan: None, deals: Vec::new() })
    }

    /// The plan that it has approved.
    pub fn plan(&self) -> Result<&Plan, FoundingError> {
        self.plan.as_ref().ok_or(FoundingError::TooEarly)
    }

    /// Approves the plan, and deals. `server` is its server's identity key.
    pub fn deal(
        &mut self,
        plan: &Plan,
        holder: &SecretKey,
        server: &SecretKey,
    ) -> Result<Deal, FoundingError> {
        if !plan.cards.contains(&self.card) {
            return Err(FoundingError::NotInPlan);
        }
        if self.plan.as_ref().is_some_and(|signed| signed != plan) {
            return Err(FoundingError::SignedOther);
        }
        let deal = plan.in_ceremony(&[], |ceremony, pledges| {
            let me = ceremony.charter.index_of(&server.public());
            let reveal = me.map(|me| self.participant.reveal(ceremony, (me, server), pledges));
            Ok(Deal {
                site: self.card.server.name.clone(),
                approval: holder.sign(&ceremony.request.unverified().digest(&ceremony.cluster)),
                reveal: reveal.transpose().map_err(|it| plan.explain(ceremony.charter, it))?,
            })
        })?;
        self.plan = Some(plan.clone());
        Ok(deal)
    }

    /// Checks the deals of all sites, and makes its server's key share of them.
    pub fn confirm(
        &mut self,
        deals: &[Deal],
        server: &SecretKey,
    ) -> Result<Receipt, FoundingError> {
        let plan = self.plan()?.clone();
        let deals = plan.in_order(deals, |it| &it.site)?;
        let confirmation = plan.in_ceremony(&deals, |ceremony, pledges| {
            let reveals = plan.reveals(ceremony, pledges, &deals)?;
            let confirmation = match ceremony.charter.index_of(&server.public()) {
                Some(me) => {
                    self.participant.confirm(ceremony, (me, server), pledges, &reveals).map(Some)
                }
                None => ceremony.transcript(pledges, &reveals).map(|_| None),
            };
            confirmation.map_err(|it| plan.explain(ceremony.charter, it))
        })?;
        self.deals = deals;
        Ok(Receipt { site: self.card.server.name.clone(), confirmation })
    }

    /// Gives the cluster's first configuration, and its server's key share if it has one.
    pub fn finish(
        &self,
        receipts: &[Receipt],
    ) -> Result<(Configuration, Option<Share>), FoundingError> {
        let plan =
            self.plan().ok().filter(|_| !self.deals.is_empty()).ok_or(FoundingError::TooEarly)?;
        let (receipts, authority) = (plan.in_order(receipts, |it| &it.site)?, plan.authority());
        let made = plan.in_ceremony(&self.deals, |ceremony, pledges| {
            let transcript =
                ceremony.transcript(pledges, &plan.reveals(ceremony, pledges, &self.deals)?);
            let transcript = transcript.map_err(|it| plan.explain(ceremony.charter, it))?;
            let confirmations =
                plan.of_members(ceremony.charter, &receipts, |it| it.confirmation)?;
            let mut numbered = confirmations.iter().enumerate();
            match numbered.find(|it| ceremony.check_confirmation(&transcript, *it).is_none()) {
                Some((member, _)) => {
                    Err(FoundingError::Foreign(plan.name_of_member(ceremony.charter, member)))
                }
                None => Ok(ceremony.conclude(&authority, transcript, &confirmations)),
            }
        })?;
        let Some(Made::Configuration(first)) = made else { return Err(FoundingError::SignedOther) };
        let first = Configuration::from_snapshot(authority.root(), *first);
        Ok((first.or(Err(FoundingError::SignedOther))?, self.participant.share()))
    }
}
