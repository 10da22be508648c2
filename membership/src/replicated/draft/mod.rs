//! The next configuration while it takes shape, and the rules for changing it.
//!
//! Invariants:
//! - A refused change leaves the draft as it was.
//! - A key that the authority, a server or an account has or had is never admitted again.
//! - No removal, eviction or setting leaves too few servers for a group or for the service.

mod accounts;
mod order;
mod trust;

use std::sync::Arc;

use dbqs_config::{
    Admission, Authority, BadField, Configuration, Epoch, Level, Policy, Roster, Server, ServerId,
    State, Warrant, check_address, fold_name,
    request::{Change, Flaw, Refusal},
    zone_cap,
};
use dbqs_crypto::PublicKey;

/// The policy and roster of the next epoch, with the changes that have been ordered so far.
#[derive(Clone)]
pub struct Draft {
    /// The epoch that it is for.
    pub epoch: Epoch,
    pub policy: Policy,
    pub roster: Roster,
    root: PublicKey,
    /// That of the next certificate.
    warrant: Warrant,
    service: Vec<ServerId>,
}

impl Draft {
    /// Starts the draft of the epoch after `base`, with no changes yet.
    pub fn after(base: &Configuration) -> Self {
        Self {
            epoch: base.epoch().next(),
            policy: base.policy().clone(),
            roster: Roster { amendment: None, ..base.roster().clone() },
            root: *base.root(),
            warrant: base.warrant().clone(),
            service: base.service().members.clone(),
        }
    }

    /// The level that the next epoch will have, as things stand.
    pub fn level(&self) -> Level {
        self.roster.parameters.level
    }

    /// The authority that the next epoch will have, as things stand.
    pub fn authority(&self) -> Authority {
        let next = self.roster.amendment.as_ref().and_then(|(_, it)| it.authority().cloned());
        next.unwrap_or_else(|| self.warrant.authority(&self.root))
    }

    /// The refusal of a request with this flaw. Level 1 signs the error's text, and not the code.
    fn malformed(&self, flaw: Flaw, error: impl ToString) -> Refusal {
        match self.level() {
            Level::ONE => Refusal::Invalid(error.to_string()),
            _ => Refusal::Malformed(flaw),
        }
    }

    fn bad_field(&self, error: BadField) -> Refusal {
        let flaw = match error {
            BadField::Name(_) => Flaw::Name,
            BadField::Address(_) => Flaw::Address,
            BadField::Weight(_) => Flaw::Weight,
            BadField::Roles(_) => Flaw::Roles,
        };
        self.malformed(flaw, error)
    }

    /// The server with this id, in any state.
    pub fn server(&self, id: ServerId) -> Option<&Server> {
        self.roster.servers.get(&id).map(|server| &**server)
    }

    fn member(&self, id: ServerId) -> Result<&Server, Refusal> {
        self.server(id).filter(|server| server.state.is_member()).ok_or(Refusal::NoSuchServer)
    }

    fn members(&self) -> impl Iterator<Item = (ServerId, &Server)> {
        self.roster.iter_servers().filter(|(_, server)| server.state.is_member())
    }

    /// Puts a server in a new state from the draft's epoch on. The caller checks that this is
    /// allowed.
    pub fn set_state(&mut self, id: ServerId, state: State) {
        if let Some(server) = self.roster.servers.get_mut(&id).filter(|it| it.state != state) {
            let server = Arc::make_mut(server);
            (server.state, server.since) = (state, self.epoch);
        }
    }

    /// Applies a change that the authority has asked for, unless it is one of trust. A refused change leaves
    /// the draft as it was.
    pub fn apply(&mut self, change: &Change) -> Result<(), Refusal> {
        match change {
            Change::Add(admission) => self.add(admission)?,
            Change::Remove(id) => {
                self.member(*id)?;
                self.can_spare(*id)?;
                self.retire(*id);
            }
            Change::Dismiss(id) if self.service.contains(id) => {
                return Err(Refusal::StillInService);
            }
            Change::Dismiss(id) => {
                self.server(*id)
                    .filter(|it| it.state == State::Retiring)
                    .ok_or(Refusal::NoSuchServer)?;
                self.set_state(*id, State::Removed);
            }
            Change::Readdress(id, address) => {
                check_address(address).map_err(|error| self.bad_field(error))?;
                self.check_address_is_free(address, Some(*id))?;
                let server = self.roster.servers.get_mut(id).filter(|it| it.state.is_peer());
                Arc::make_mut(server.ok_or(Refusal::NoSuchServer)?).address.clone_from(address);
            }
            Change::Place { server, weight, zone } => {
                self.place(*server, *weight, zone.as_ref())?
            }
            Change::Grant { name, key } => self.grant(name, key)?,
            Change::Revoke(account) => self.revoke(account, false)?,
            Change::RevokeWithBlobs(account) => self.revoke(account, true)?,
            Change::Reinstate(account) => self.reinstate(account)?,
            Change::Quota(account, bytes) => self.set_quota(account, *bytes)?,
            Change::Account(account, change) => self.change_account(*account, change)?,
            Change::Set(settings) => self.set(settings, &[])?,
            Change::Recover { lost, settings } => {
                if lost.iter().any(|id| self.server(*id).is_none()) {
                    return Err(Refusal::NoSuchServer);
                }
                self.set(settings, lost)?;
                lost.iter().for_each(|id| self.set_state(*id, State::Lost));
            }
            Change::Upgrade(level) => {
                self.roster.parameters.raise(*level, self.epoch, &self.policy);
            }
            Change::Succeed(_)
            | Change::Rekey(_)
            | Change::Refound { .. }
            | Change::Found { .. } => {
                return Err(Refusal::Outdated);
            }
        }
        Ok(())
    }

    fn set(&mut self, settings: &[String], leaving: &[ServerId]) -> Result<(), Refusal> {
        let (mut policy, mut parameters) = (self.policy.clone(), self.roster.parameters.clone());
        let set = parameters.set(&mut policy, settings);
        set.map_err(|bad| self.malformed(Flaw::Setting(bad.index), bad))?;
        self.check_enough(&policy, leaving)?;
        (self.policy, self.roster.parameters) = (policy, parameters);
        Ok(())
    }

    fn add(&mut self, admission: &Admission) -> Result<(), Refusal> {
        admission.check().map_err(|error| self.bad_field(error))?;
        self.check_key_is_new(&admission.key)?;
        if let Some(predecessor) = admission.replaces {
            let old = self.member(predecessor)?;
            let waiting =
                |it: &Server| it.state == State::Joining && it.replaces == Some(predecessor);
            if self.members().any(|(_, server)| waiting(server)) {
                return Err(Refusal::AlreadyReplaced(old.name.clone()));
            }
            // With the same zone and roles, the cluster can spare the predecessor whenever its
            // replacement arrives.
            if (&old.zone, old.roles) != (&admission.zone, admission.roles) {
                return Err(self.malformed(Flaw::UnlikePredecessor, Flaw::UnlikePredecessor));
            }
        }
        let namesake =
            |(id, it): (_, &Server)| it.name == admission.name && Some(id) != admission.replaces;
        if self.members().any(namesake) {
            return Err(Refusal::NameTaken(admission.name.clone()));
        }
        self.check_address_is_free(&admission.address, admission.replaces)?;
        if let Some(zone) = admission.zone.as_ref().filter(|_| self.level() >= Level::TWO) {
            self.check_zone_is_distinct(zone)?;
        }
        let server = admission.clone().into_server(State::Joining, self.epoch);
        self.roster.servers.insert(admission.id(), server.into());
        Ok(())
    }

    fn place(&mut self, id: ServerId, weight: u16, zone: Option<&String>) -> Result<(), Refusal> {
        let old = self.member(id)?.clone();
        Admission::check_place(weight, zone).map_err(|error| self.bad_field(error))?;
        zone.map_or(Ok(()), |zone| self.check_zone_is_distinct(zone))?;
        // A server and its replacement stay alike, so that the one can always take the other's place.
        let is_moved = |other: ServerId, it: &Server| {
            let is_predecessor = old.state == State::Joining && old.replaces == Some(other);
            other == id || is_predecessor || (it.state == State::Joining && it.replaces == Some(id))
        };
        let cap = |moved_to: Option<&String>| {
            let storing = self.members().filter(|it| it.1.stores());
            let zones = storing
                .map(|(other, it)| if is_moved(other, it) { moved_to } else { it.zone.as_ref() });
            zone_cap(zones.map(|it| it.map(String::as_str)), self.policy.resilience.group_size())
        };
        if cap(zone) > cap(old.zone.as_ref()) {
            return Err(old.zone.clone().map_or(Refusal::EmptiesUnzoned, Refusal::EmptiesZone));
        }
        for (_, server) in
            self.roster.servers.iter_mut().filter(|(other, it)| is_moved(**other, it))
        {
            let server = Arc::make_mut(server);
            (server.weight, server.zone) = (weight, zone.cloned());
        }
        Ok(())
    }

    /// A new zone must not be another spelling of one that is in use.
    fn check_zone_is_distinct(&self, zone: &String) -> Result<(), Refusal> {
        let zones = || self.members().filter_map(|(_, server)| server.zone.as_ref());
        match zones().find(|other| fold_name(other) == fold_name(zone)) {
            Some(other) if zones().all(|it| it != zone) => {
                Err(Refusal::ZonesAlike(other.clone(), zone.clone()))
            }
            _ => Ok(()),
        }
    }

    fn check_key_is_new(&self, key: &PublicKey) -> Result<(), Refusal> {
        let used =
            *key == self.root || self.authority().keys.contains(key) || self.roster.has_key(key);
        if used { Err(Refusal::KeyUsed) } else { Ok(()) }
    }

    fn check_address_is_free(
        &self,
        address: &str,
        except: Option<ServerId>,
    ) -> Result<(), Refusal> {
        match self.members().find(|(id, it)| it.address == address && Some(*id) != except) {
            Some((_, holder)) => Err(Refusal::AddressTaken(holder.name.clone())),
            None => Ok(()),
        }
    }

    fn without<'a>(&'a self, leaving: &'a [ServerId]) -> impl Iterator<Item = &'a Server> + Clone {
        self.roster.iter_servers().filter(|(id, _)| !leaving.contains(id)).map(|(_, server)| server)
    }

    fn check_enough(&self, policy: &Policy, leaving: &[ServerId]) -> Result<(), Refusal> {
        let needed = policy.resilience.group_size();
        let left = self.without(leaving).filter(|server| server.stores()).take(needed).count();
        if left < needed {
            return Err(Refusal::TooFewForGroups { needed, left });
        }
        let needed = policy.service_size();
        let left =
            self.without(leaving).filter(|it| it.may_serve_membership()).take(needed).count();
        if left < needed {
            return Err(Refusal::TooFewForService { needed, left });
        }
        Ok(())
    }

    /// Checks that enough servers and zones would be left without this server.
    pub fn can_spare(&self, id: ServerId) -> Result<(), Refusal> {
        let leaving = [id];
        self.check_enough(&self.policy, &leaving)?;
        let storing =
            |leaving| self.without(leaving).filter(|it| it.stores()).map(|it| it.zone.as_deref());
        let (zone, size) = (self.member(id)?.zone.as_deref(), self.policy.resilience.group_size());
        let empties = zone.is_none() || storing(&leaving).all(|other| other != zone);
        if empties && zone_cap(storing(&leaving), size) > zone_cap(storing(&[]), size) {
            return Err(match (zone, self.level()) {
                (Some(zone), _) => Refusal::EmptiesZone(zone.into()),
                (None, Level::ONE) => Refusal::EmptiesZone("(none)".into()),
                (None, _) => Refusal::EmptiesUnzoned,
            });
        }
        Ok(())
    }

    fn retire(&mut self, id: ServerId) {
        match self.member(id).map(|server| server.state) {
            Ok(State::Joining) => self.set_state(id, State::Removed),
            Ok(_) => self.set_state(id, State::Retiring),
            Err(_) => {}
        }
    }

    /// Evicts a silent server. While the cluster cannot spare it, it is only marked as unreachable.
    pub fn evict(&mut self, id: ServerId) {
        let spared = self.can_spare(id).is_ok();
        self.set_state(id, if spared { State::Inactive } else { State::Unreachable });
    }

    /// Makes a server active, and retires the predecessor that it replaces, if any.
    pub fn activate(&mut self, id: ServerId) {
        let predecessor = self.server(id).and_then(|server| server.replaces);
        self.set_state(id, State::Active);
        predecessor.into_iter().for_each(|predecessor| self.retire(predecessor));
    }

    /// Makes the changes that are due at the end of an epoch: it retries the evictions that were
    /// held back, removes servers that have been evicted for `remove_after`, and gives up accounts that have
    /// been revoked for `revoke_grace`. From level 2, the next epoch's time must have been agreed first.
    pub fn settle(&mut self) {
        self.settle_revocations();
        let states: Vec<_> = self.members().map(|(id, it)| (id, it.state, it.since)).collect();
        for (id, state, since) in states {
            match state {
                State::Unreachable => self.evict(id),
                State::Inactive if self.is_due_for_removal(id, since) => self.retire(id),
                _ => {}
            }
            if let Some(time) = self.roster.parameters.time
                && self.server(id).is_some_and(|server| server.state == State::Inactive)
            {
                self.roster.evicted_at.entry(id).or_insert(time);
            }
        }
    }

    /// Whether `remove_after` has passed for a server that was evicted in the epoch `since`.
    fn is_due_for_removal(&self, id: ServerId, since: Epoch) -> bool {
        let Roster { parameters, evicted_at, .. } = &self.roster;
        match self.level() {
            Level::ONE => self.epoch.0 - since.0 >= u64::from(self.policy.remove_after),
            _ => evicted_at
                .get(&id)
                .is_some_and(|then| Some(then.plus(parameters.remove_after)) <= parameters.time),
        }
    }
}
