//! The replicated steps of moving the service to a new group.
//!
//! An attempt draws candidates with the beacon, waits until `2f' + 1` of them are present, and
//! collects the old members' dealings and the candidates' acknowledgements. It ends by *fixing* the
//! dealings from which the new key shares are made.
//!
//! Invariants:
//! - Dealings are fixed only when `f + 1` of them are each acknowledged by `2f' + 1` candidates.
//! - A dealing is recorded only if it commits to its dealer's own key share.
//! - An attempt is abandoned only on the votes of `2f + 1` members.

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

/// The most attempts at a move in one epoch. After that the epoch ends with the old group, so that
/// a move that cannot finish does not block all later epochs.
pub const MAX_ATTEMPTS: u8 = 3;

/// One attempt at a move.
#[derive(Clone, Serialize, Deserialize)]
pub struct Handover {
    /// The number of the attempt, from 0.
    pub attempt: u8,
    /// The candidates and their progress, once the beacon has been ordered.
    pub draw: Option<Draw>,
    /// The members that have voted to abandon this attempt. It takes `2f + 1`, since whoever could
    /// force a retry could pick among draws.
    gave_up: Quorum<usize>,
}

/// The candidates that one attempt has drawn, and how far the hand-over to them has come.
#[derive(Clone, Serialize, Deserialize)]
pub struct Draw {
    pub attempt: Attempt,
    /// The members of the new group, if the attempt succeeds.
    pub candidates: Vec<ServerId>,
    /// The indices of the candidates that have answered their invitation.
    pub present: Quorum<usize>,
    /// Each old member's dealing, by its index.
    pub dealings: BTreeMap<usize, Dealing>,
    /// For each dealer, the candidates that have stored a row, with the hash of the dealing that
    /// each row belongs to.
    pub acknowledged: BTreeMap<usize, Quorum<usize, Hash>>,
}

/// How a move has ended.
pub enum Ending {
    /// The dealings are fixed. No later attempt can follow, since that would have the candidates
    /// erase the only rows of the key.
    Moved(Service),
    /// Every attempt has failed. The old group stays, and tries again in the next epoch.
    Deferred,
}

impl Draw {
    /// How many faulty members the new group tolerates: `f'`.
    pub fn new_faults(&self) -> usize {
        self.candidates.len().saturating_sub(1) / 3
    }

    fn index_of(&self, server: ServerId) -> Option<usize> {
        self.candidates.iter().position(|candidate| *candidate == server)
    }

    /// Whether the candidate with index `member` has acknowledged a row from this dealer.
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
    /// Starts the attempt with this number. `base` is the configuration of the epoch that is
    /// ending.
    pub fn new(attempt: u8, base: &Configuration) -> Self {
        Self { attempt, draw: None, gave_up: Quorum::new(2 * base.service().faults() + 1) }
    }

    /// The digest that the cluster key signs to make this attempt's random number.
    pub fn beacon_digest(&self, base: &Configuration) -> Hash {
        Beacon { attempt: self.attempt }.digest(&base.scope())
    }

    /// Whether this is the attempt's valid beacon, and no candidates have been drawn yet.
    pub fn wants_beacon(&self, base: &Configuration, beacon: &ThresholdSignature) -> bool {
        self.draw.is_none() && base.cluster_key().verify(&self.beacon_digest(base), beacon).is_ok()
    }

    /// Draws the candidates, with the beacon as the seed. Draws none if there are too few servers.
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

    /// Whether the statement belongs to this attempt, is the signer's to make, and is not yet
    /// recorded. The caller checks its signature.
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

    /// Applies an ordered statement. The caller must have checked `wants`. Returns `Some` once the
    /// move has ended.
    pub fn execute(
        &mut self,
        base: &Configuration,
        signer: ServerId,
        statement: &Statement,
    ) -> Option<Ending> {
        debug_assert!(self.attempt < MAX_ATTEMPTS);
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
