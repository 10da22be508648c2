//! The replicated steps of moving the service to a new group.

use std::collections::BTreeMap;

use dbqs_config::{Configuration, FixedDealing, Quorum, ServerId, Service, draw};
use dbqs_crypto::{
    Hash, Purpose,
    resharing::{Dealing, combine_dealings},
    threshold::ThresholdSignature,
};
use serde::{Deserialize, Serialize};

use crate::{
    Draft,
    message::{Attempt, Beacon, Statement},
};

/// After this many the epoch ends with the old group, so that a move cannot block all later ones.
pub const MAX_ATTEMPTS: u8 = 3;

/// One attempt at a move.
#[derive(Clone, Serialize, Deserialize)]
pub struct Handover {
    pub attempt: u8,
    pub draw: Option<Draw>,
    /// It takes `2f + 1`: whoever could force a retry could pick among draws.
    gave_up: Quorum<usize>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Draw {
    pub attempt: Attempt,
    pub candidates: Vec<ServerId>,
    pub present: Quorum<usize>,
    pub dealings: BTreeMap<usize, Dealing>,
    /// By dealer: which dealing each candidate has a row of.
    pub acknowledged: BTreeMap<usize, Quorum<usize, Hash>>,
}

pub enum Ending {
    /// The dealings are fixed. No later attempt can follow, since that would have the candidates
    /// erase the only rows of the key.
    Moved(Service),
    Deferred,
}

impl Draw {
    pub fn new_faults(&self) -> usize {
        self.candidates.len().saturating_sub(1) / 3
    }

    fn index_of(&self, server: ServerId) -> Option<usize> {
        self.candidates.iter().position(|candidate| *candidate == server)
    }

    pub fn has_acknowledged(&self, dealer: usize, member: usize) -> bool {
        self.acknowledged.get(&dealer).is_some_and(|acknowledged| acknowledged.has(&member))
    }

    /// The new group, once `f + 1` dealings are each held by `2f' + 1` candidates.
    fn fix(&self, base: &Configuration) -> Option<Service> {
        let held = self.dealings.iter().filter(|(dealer, dealing)| {
            let hash = dealing.hash();
            self.acknowledged.get(dealer).is_some_and(|it| it.reached_by(|named| *named == hash))
        });
        let needed = base.service().faults() + 1;
        let fixed: Vec<_> = held.take(needed).map(|(dealer, dealing)| (*dealer, dealing)).collect();
        if fixed.len() < needed {
            return None;
        }
        Some(Service {
            members: self.candidates.clone(),
            commitment: combine_dealings(&fixed).ok()?,
            formed: base.epoch().next(),
            attempt: self.attempt.number,
            dealings: (fixed.into_iter())
                .map(|(dealer, dealing)| FixedDealing { dealer, dealing: dealing.clone() })
                .collect(),
            move_deferred: false,
        })
    }
}

impl Handover {
    pub fn new(attempt: u8, base: &Configuration) -> Self {
        Self { attempt, draw: None, gave_up: Quorum::new(2 * base.service().faults() + 1) }
    }

    pub fn beacon_digest(&self, base: &Configuration) -> Hash {
        Beacon { attempt: self.attempt }.digest(&base.scope())
    }

    pub fn wants_beacon(&self, base: &Configuration, beacon: &ThresholdSignature) -> bool {
        self.draw.is_none() && base.cluster_key().verify(&self.beacon_digest(base), beacon).is_ok()
    }

    pub fn draw_candidates(&mut self, draft: &Draft, beacon: ThresholdSignature) {
        let seed = Hash::of("dbqs service draw", &beacon);
        let candidates = draw::service(&seed, &draft.roster, draft.policy.service_size());
        self.draw = candidates.map(|candidates| Draw {
            attempt: Attempt { number: self.attempt, beacon },
            candidates,
            present: Quorum::new(2 * usize::from(draft.policy.ms_faults) + 1),
            dealings: BTreeMap::new(),
            acknowledged: BTreeMap::new(),
        });
    }

    pub fn wants(&self, base: &Configuration, signer: ServerId, statement: &Statement) -> bool {
        let service = base.service();
        let old_member = service.index_of(signer);
        match (statement, &self.draw) {
            (Statement::GiveUp { attempt }, _) => {
                *attempt == self.attempt && old_member.is_some_and(|it| !self.gave_up.has(&it))
            }
            (Statement::Present { attempt }, Some(draw)) => {
                *attempt == self.attempt
                    && !draw.present.reached()
                    && draw.index_of(signer).is_some_and(|member| !draw.present.has(&member))
            }
            (Statement::Dealt { attempt, dealing }, Some(draw)) => {
                let deals_own_share = |dealer| {
                    service
                        .commitment
                        .share_key(dealer)
                        .is_ok_and(|key| dealing.check(&key).is_ok())
                };
                *attempt == self.attempt
                    && draw.present.reached()
                    && dealing.faults() == Ok(draw.new_faults())
                    && old_member
                        .is_some_and(|it| !draw.dealings.contains_key(&it) && deals_own_share(it))
            }
            (Statement::Acknowledged { attempt, dealer, member, .. }, Some(draw)) => {
                *attempt == self.attempt
                    && *dealer < service.members.len()
                    && draw.index_of(signer) == Some(*member)
                    && !draw.has_acknowledged(*dealer, *member)
            }
            _ => false,
        }
    }

    /// For a statement that it wants.
    pub fn execute(
        &mut self,
        base: &Configuration,
        signer: ServerId,
        statement: &Statement,
    ) -> Option<Ending> {
        if let Statement::GiveUp { .. } = statement {
            self.gave_up.add(base.service().index_of(signer)?, ());
            if self.gave_up.reached() {
                *self = Self::new(self.attempt + 1, base);
            }
            return (self.attempt == MAX_ATTEMPTS).then_some(Ending::Deferred);
        }
        let draw = self.draw.as_mut()?;
        match statement {
            Statement::Present { .. } => draw.present.add(draw.index_of(signer)?, ()),
            Statement::Dealt { dealing, .. } => {
                draw.dealings.insert(base.service().index_of(signer)?, dealing.clone());
            }
            Statement::Acknowledged { dealer, member, dealing, .. } => {
                let empty = Quorum::new(2 * draw.new_faults() + 1);
                draw.acknowledged.entry(*dealer).or_insert(empty).add(*member, *dealing);
            }
            _ => {}
        }
        draw.fix(base).map(Ending::Moved)
    }
}
