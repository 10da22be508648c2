//! The state that the service replicates during one epoch.
//!
//! PBFT orders operations, and [`EpochState`] executes them. The epoch passes through the
//! [`Stage`]s `Open`, `Timing` (from level 2), `Moving` (if the service must move) and `Closed`.
//!
//! Invariants:
//! - Execution depends only on the epoch's configuration and the ordered operations.
//! - An operation that is not wanted changes nothing, so replays and forgeries are harmless.
//! - A request runs at most once, and only within its interval of epochs.
//! - Probing changes a server's state only on `f + 1` reports from the service, or on `f + 1` from
//!   the server's committee.
//! - Nothing changes once the stage is `Closed`.

pub mod draft;
pub mod handover;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use dbqs_config::{
    Claim, Committees, Configuration, Cosigned, Entry, Head, Level, Policy, Quorum, Remembered,
    ServerId, Service, State, Tip, UnixTime,
    account::AccountRequest,
    ceremony::JointKey,
    draw,
    request::{Change, Refusal, Request},
    upgrade::{self, Upgrade},
};
use dbqs_crypto::{
    Hash, PublicKey, Signed,
    codec::{self, Malformed},
};
use dbqs_pbft::Machine;
use serde::{Deserialize, Serialize};

use self::handover::{Ending, Handover};
use crate::{
    Draft,
    message::{MAX_REPORTED, Operation, Statement},
};

/// Keeps a delta, and a checkpoint, within one frame. Further changes wait for the next epoch.
const MAX_CHANGES_PER_EPOCH: u32 = 2048;

/// The state machine that PBFT replicates during one epoch. It builds the next configuration.
pub struct EpochState {
    /// The configuration of the current epoch.
    base: Arc<Configuration>,
    scope: Hash,
    draft: Draft,
    tally: Tally,
    /// The servers whose support for an upgrade has been ordered in this epoch.
    supporters: BTreeSet<ServerId>,
}

/// The stage of the epoch, and the votes and changes counted so far. Its layout is part of level 1,
/// whose members compare their snapshots.
#[derive(Clone, Serialize, Deserialize)]
struct Tally {
    stage: Stage,
    changes: u32,
    refusals: u32,
    /// Somebody is waiting for the epoch to end: to switch a server off, for an upgrade, or for a change of keys.
    is_awaited: bool,
    /// For each server, who has reported that its state is wrong.
    reports: BTreeMap<ServerId, BTreeSet<ServerId>>,
    /// For each prober, how many of its reports have counted.
    reported_by: BTreeMap<ServerId, usize>,
    /// The members' votes to end the epoch, each saying whether to draw new committees.
    end_epoch: Quorum<usize, bool>,
}

/// How far the service has come in ending the epoch.
#[derive(Clone, Serialize, Deserialize)]
pub enum Stage {
    /// The service takes requests and reports.
    Open,
    /// The service is handing the cluster key to a new group.
    Moving(Handover),
    /// The next configuration is settled, and waits for its signature.
    Closed(Head),
    /// The service collects the members' clock readings. From level 2, this follows `Open`.
    Timing(Quorum<usize, UnixTime>),
}

impl EpochState {
    /// The state at the start of the epoch of `base`.
    pub fn new(base: Arc<Configuration>) -> Self {
        let tally = Tally {
            stage: Stage::Open,
            changes: 0,
            refusals: 0,
            is_awaited: false,
            reports: BTreeMap::new(),
            reported_by: BTreeMap::new(),
            end_epoch: Quorum::new(base.service().faults() + 1),
        };
        let (scope, draft) = (base.scope(), Draft::after(&base));
        Self { scope, draft, tally, base, supporters: BTreeSet::new() }
    }

    /// The level of the next epoch, as things stand. Its rules apply to the end of this one.
    pub fn level(&self) -> Level {
        self.draft.level()
    }

    /// How far the service has come in ending this epoch.
    pub fn stage(&self) -> &Stage {
        &self.tally.stage
    }

    /// Whether enough has changed for the epoch to end before its time.
    pub fn has_enough_changes(&self) -> bool {
        self.tally.changes >= self.base.policy().epoch_changes
            || self.tally.is_awaited
            || self.base.roster().amendment.is_some()
            || self.is_full()
    }

    /// The record of the request with this hash, if it has run and has not expired.
    pub fn remembered(&self, request: &Hash) -> Option<&Remembered> {
        self.draft.roster.requests.get(request)
    }

    /// The claim that the cluster key is to sign for the next configuration, which has this `head`,
    /// and the entries of its delta.
    pub fn claim(&self, head: &Head) -> (Claim, Vec<Entry>) {
        let generation = self.base.warrant().unverified().generation;
        let tip = Tip { generation, epoch: self.draft.epoch };
        let roster = self.draft.roster.advanced(tip.epoch, []);
        let claim = Claim::new(tip, self.base.certificate().hash(), head, &roster);
        (claim, roster.changes_from(self.base.roster()))
    }

    fn is_full(&self) -> bool {
        self.tally.changes + self.tally.refusals >= MAX_CHANGES_PER_EPOCH
    }

    fn takes_changes(&self) -> bool {
        matches!(self.tally.stage, Stage::Open) && !self.is_full()
    }

    fn wants_operation(&self, operation: &Operation) -> bool {
        match (operation, &self.tally.stage) {
            (Operation::Request(signed), _) => self.wants_plain_request(&self.cosigned(signed)),
            (Operation::Cosigned(signed), _) => {
                self.base.level() >= Level::TWO && self.wants_plain_request(signed)
            }
            (Operation::Manage(signed), _) => self.managed_account(signed).is_some(),
            (Operation::Adopt(key), _) => {
                matches!(key.request.unverified().change, Change::Rekey(_))
                    && self.wants_request(&key.request)
                    && key.check(self.base.cluster(), self.base.authority()).is_ok()
            }
            (Operation::Upgrade(upgrade), _) => self.wants_upgrade(upgrade),
            (Operation::Statement(signer, signed), _) => {
                self.wants_statement(*signer, signed.unverified())
                    && self
                        .base
                        .peer(*signer)
                        .is_some_and(|it| signed.check(&self.scope, &it.key).is_ok())
            }
            (Operation::Beacon(beacon), Stage::Moving(handover)) => {
                handover.wants_beacon(&self.base, beacon)
            }
            (Operation::Beacon(_), _) => false,
        }
    }

    fn cosigned(&self, signed: &Signed<Request>) -> Cosigned<Request> {
        Cosigned::from_single(signed.clone(), *self.base.root())
    }

    /// Once an authority has been replaced, nothing that it has signed runs, not even in this epoch.
    fn wants_request(&self, signed: &Cosigned<Request>) -> bool {
        let request = signed.unverified();
        self.takes_changes()
            && request.change.level() <= self.base.level()
            && request.may_run_in(self.base.epoch())
            && self.remembered(&request.hash()).is_none()
            && self.draft.authority() == *self.base.authority()
            && signed.check(self.base.cluster(), self.base.authority()).is_ok()
    }

    /// The same for a request that comes by itself.
    fn wants_plain_request(&self, signed: &Cosigned<Request>) -> bool {
        let request = signed.unverified();
        request.level().is_none()
            && request.change.charter().is_none()
            && self.wants_request(signed)
    }

    /// The account that a request would change, if it is wanted. Accounts leave half an epoch's changes to
    /// the authority and the probers.
    fn managed_account(&self, signed: &Signed<AccountRequest>) -> Option<PublicKey> {
        let is_open = self.base.level() >= Level::TWO
            && self.takes_changes()
            && self.tally.changes < MAX_CHANGES_PER_EPOCH / 2;
        let signer =
            Some(&signed.unverified().signer).filter(|it| is_open && self.base.is_account(it))?;
        signed.check(&self.scope, signer).ok()?.check(&self.draft.roster, self.draft.epoch).ok()
    }

    /// The servers whose support an upgrade still lacks.
    fn lacking_support(&self) -> BTreeSet<ServerId> {
        &upgrade::needed(&self.draft.roster, &self.base.service().members) - &self.supporters
    }

    fn wants_upgrade(&self, Upgrade { request, support }: &Upgrade) -> bool {
        let Some(level) = request.unverified().level() else { return false };
        let is_progress = || {
            let lacking = self.lacking_support();
            lacking.is_empty() || support.keys().any(|server| lacking.contains(server))
        };
        (self.level(), level) == (Level::ONE, Level::TWO)
            // Every member must support it, or one with an old build would skip what the others
            // execute.
            && self.base.service().members.iter().all(|member| support.contains_key(member))
            && self.wants_request(&self.cosigned(request))
            && is_progress()
            && support.iter().all(|(id, signed)| upgrade::supports(&self.base, *id, level, signed))
    }

    /// Whether ordering this statement would change the state. The caller checks its signature.
    pub fn wants_statement(&self, signer: ServerId, statement: &Statement) -> bool {
        match (statement, &self.tally.stage) {
            (_, Stage::Closed(_)) => false,
            (_, Stage::Moving(handover)) => handover.wants(&self.base, signer, statement),
            (Statement::Clock(_), Stage::Timing(readings)) => {
                self.base.service().index_of(signer).is_some_and(|it| !readings.has(&it))
            }
            (Statement::Probed { silent, answering }, Stage::Open) => {
                silent.len() + answering.len() <= MAX_REPORTED
                    && (silent.iter().any(|server| self.report_counts(signer, *server, true))
                        || answering
                            .iter()
                            .any(|server| self.report_counts(signer, *server, false)))
            }
            (Statement::Released, Stage::Open) => {
                self.takes_changes() && self.unchanged_state(signer) == Some(State::Retiring)
            }
            (Statement::EndEpoch { .. }, Stage::Open) => self
                .base
                .service()
                .index_of(signer)
                .is_some_and(|it| !self.tally.end_epoch.has(&it)),
            _ => false,
        }
    }

    /// The server's state, unless this epoch has changed it already.
    fn unchanged_state(&self, server: ServerId) -> Option<State> {
        let state = self.base.server(server)?.state;
        (self.draft.server(server)?.state == state).then_some(state)
    }

    /// The sets of servers that may report on `server`: the service, and its committee. Each holds
    /// at most `f` liars, so reports from different sets do not add up.
    fn probers(&self, server: ServerId) -> impl Iterator<Item = &[ServerId]> {
        let head = self.base.head();
        std::iter::once(head.service.members.as_slice()).chain(head.committees.watching(server))
    }

    fn report_counts(&self, prober: ServerId, server: ServerId, silent: bool) -> bool {
        let Tally { reports, reported_by, .. } = &self.tally;
        self.takes_changes()
            // A server that has answered at the old level may not have the new one.
            && (silent || self.level() == self.base.level())
            && self
                .unchanged_state(server)
                .is_some_and(|it| it.is_member() && silent == (it == State::Active))
            && self.probers(server).any(|body| body.contains(&prober))
            && reports.get(&server).is_none_or(|probers| !probers.contains(&prober))
            && reported_by.get(&prober).is_none_or(|count| *count < MAX_REPORTED)
    }

    fn execute_request(&mut self, signed: &Cosigned<Request>) {
        let outcome = self.draft.run(signed);
        self.remember(signed.unverified(), outcome);
    }

    fn execute_adoption(&mut self, key: &JointKey) {
        let outcome = self.draft.adopt(key);
        self.remember(key.request.unverified(), outcome);
    }

    fn execute_management(&mut self, signed: &Signed<AccountRequest>) {
        let Some(account) = self.managed_account(signed) else { return };
        let AccountRequest { signer, change, .. } = signed.unverified();
        change.apply(&mut self.draft.roster, account, *signer, self.draft.epoch);
        (self.tally.changes, self.tally.is_awaited) = (self.tally.changes + 1, true);
    }

    fn remember(&mut self, request: &Request, outcome: Result<(), Refusal>) {
        debug_assert!(self.remembered(&request.hash()).is_none(), "a request runs twice");
        // A stolen key must not last for as long as the policy lets other changes wait.
        self.tally.is_awaited |= outcome.is_ok()
            && matches!(
                request.change,
                Change::Account(..) | Change::Succeed(_) | Change::Rekey(_)
            );
        *if outcome.is_ok() { &mut self.tally.changes } else { &mut self.tally.refusals } += 1;
        // A refusal is remembered too, or a replay could succeed after its sender has given up.
        self.draft
            .roster
            .requests
            .insert(request.hash(), Remembered { until: request.until, outcome });
    }

    fn execute_upgrade(&mut self, upgrade: &Upgrade) {
        self.supporters.extend(upgrade.support.keys());
        if self.lacking_support().is_empty() {
            self.execute_request(&self.cosigned(&upgrade.request));
            self.tally.is_awaited = true;
        }
    }

    fn execute_report(&mut self, prober: ServerId, server: ServerId, silent: bool) {
        if !self.report_counts(prober, server, silent) {
            return;
        }
        *self.tally.reported_by.entry(prober).or_default() += 1;
        let reports = self.tally.reports.entry(server).or_default();
        reports.insert(prober);
        let (reports, faults) = (reports.clone(), self.base.service().faults());
        if self
            .probers(server)
            .any(|body| body.iter().filter(|it| reports.contains(it)).count() > faults)
        {
            if silent {
                self.draft.evict(server)
            } else {
                self.draft.activate(server)
            }
            self.tally.reports.remove(&server);
            self.tally.changes += 1;
        }
    }

    fn execute_statement(&mut self, signer: ServerId, statement: &Statement) {
        match (statement, &mut self.tally.stage) {
            (_, Stage::Moving(handover)) => match handover.execute(&self.base, signer, statement) {
                Some(Ending::Moved(service)) => self.close(service),
                Some(Ending::Deferred) => {
                    self.close(Service { move_deferred: true, ..self.base.service().clone() })
                }
                None => {}
            },
            (Statement::Clock(reading), Stage::Timing(readings)) => {
                let Some(member) = self.base.service().index_of(signer) else { return };
                readings.add(member, *reading);
                if readings.reached() {
                    // With at most `f` liars among `2f + 1`, the median lies between correct
                    // readings.
                    let mut sorted: Vec<_> = readings.votes().map(|(_, time)| *time).collect();
                    sorted.sort_unstable();
                    let time = &mut self.draft.roster.parameters.time;
                    *time = sorted.get(sorted.len() / 2).copied().max(*time);
                    self.end_epoch();
                }
            }
            (Statement::Probed { silent, answering }, _) => {
                silent.iter().for_each(|server| self.execute_report(signer, *server, true));
                answering.iter().for_each(|server| self.execute_report(signer, *server, false));
            }
            (Statement::Released, _) => {
                self.draft.set_state(signer, State::Removed);
                self.tally.changes += 1;
                self.tally.is_awaited = true;
            }
            (Statement::EndEpoch { redraw_committees }, _) => {
                let Some(member) = self.base.service().index_of(signer) else { return };
                self.tally.end_epoch.add(member, *redraw_committees);
                // `f + 1` votes must agree on the redraw, or a liar that always votes first could
                // veto every redraw.
                if self.tally.end_epoch.reached_by(|redraw| redraw == redraw_committees) {
                    let readings = Quorum::new(2 * self.base.service().faults() + 1);
                    match self.level() {
                        Level::ONE => self.end_epoch(),
                        _ => self.tally.stage = Stage::Timing(readings),
                    }
                }
            }
            _ => {}
        }
    }

    fn end_epoch(&mut self) {
        self.draft.settle();
        if let Some(service) = self.draft.rekeyed_service() {
            self.close(service);
        } else if self.must_move() {
            self.tally.stage = Stage::Moving(Handover::new(0, &self.base));
        } else {
            self.close(Service { move_deferred: false, ..self.base.service().clone() });
        }
    }

    fn must_move(&self) -> bool {
        let (service, draft) = (self.base.service(), &self.draft);
        let Policy { move_every, .. } = draft.policy;
        let states = |group: &[ServerId]| -> Vec<_> {
            group.iter().filter_map(|id| draft.server(*id)).map(|server| server.state).collect()
        };
        let unreachable =
            |group: &[ServerId]| states(group).iter().filter(|it| **it != State::Active).count();
        let could_do_better = || {
            draw::service(&Hash::default(), &draft.roster, service.members.len())
                .is_some_and(|other| unreachable(&other) < unreachable(&service.members))
        };
        (move_every > 0 && draft.epoch.0 - service.formed.0 >= u64::from(move_every))
            || service.members.len() != draft.policy.service_size()
            || states(&service.members).iter().any(|state| !state.is_placed())
            || (unreachable(&service.members) > 0 && could_do_better())
    }

    fn close(&mut self, service: Service) {
        debug_assert!(
            self.draft.rekeyed_service().is_some()
                || service.commitment.cluster_key() == Ok(self.base.cluster_key())
        );
        debug_assert!(!matches!(self.tally.stage, Stage::Closed(_)), "an epoch ends twice");
        let before = match self.tally.end_epoch.reached_by(|redraw| *redraw) {
            true => Committees { seats: Vec::new(), drawn: self.draft.epoch },
            false => self.base.head().committees.clone(),
        };
        let Draft { policy, roster, .. } = &self.draft;
        let committees =
            draw::committees(&self.base.certificate().hash(), policy, roster, &service, before);
        self.tally.stage = Stage::Closed(Head { policy: policy.clone(), service, committees });
    }
}

impl Machine for EpochState {
    fn wants(&self, operation: &[u8]) -> bool {
        codec::decode(operation).is_ok_and(|operation| self.wants_operation(&operation))
    }

    fn execute(&mut self, operation: &[u8]) {
        match codec::decode(operation).ok().filter(|operation| self.wants_operation(operation)) {
            Some(Operation::Request(request)) => self.execute_request(&self.cosigned(&request)),
            Some(Operation::Cosigned(request)) => self.execute_request(&request),
            Some(Operation::Manage(request)) => self.execute_management(&request),
            Some(Operation::Adopt(key)) => self.execute_adoption(&key),
            Some(Operation::Statement(signer, it)) => {
                self.execute_statement(signer, it.unverified())
            }
            Some(Operation::Upgrade(upgrade)) => self.execute_upgrade(&upgrade),
            Some(Operation::Beacon(beacon)) => {
                if let Stage::Moving(handover) = &mut self.tally.stage {
                    handover.draw_candidates(&self.draft, beacon);
                }
            }
            None => {}
        }
    }

    /// Encodes the state. The supporters of an upgrade are appended only if there are any, and then
    /// no member runs the first release, which could not read them.
    fn snapshot(&self) -> Vec<u8> {
        let changes = self.draft.roster.changes_from(self.base.roster());
        let snapshot = codec::encode(&(&self.draft.policy, changes, &self.tally));
        match self.supporters.is_empty() {
            true => snapshot,
            false => codec::encode_after(snapshot, &self.supporters),
        }
    }

    fn restore(&mut self, snapshot: &[u8]) -> Result<(), Malformed> {
        let ((policy, changes, tally), supporters): ((Policy, Vec<Entry>, Tally), _) =
            codec::decode(snapshot)
                .map(|state| (state, BTreeSet::new()))
                .or_else(|_| codec::decode(snapshot))?;
        self.draft = Draft::after(&self.base);
        changes.into_iter().for_each(|entry| self.draft.roster.insert(entry));
        (self.draft.policy, self.tally, self.supporters) = (policy, tally, supporters);
        Ok(())
    }
}
