//! How a cluster moves to a higher [`Level`].
//!
//! An old member of the membership service skips, in silence, an operation that it cannot decode.
//! So the switch is an operation that counts only with every member's signed word that it runs the
//! new level: then no member is left that would skip it.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_crypto::{PublicKey, Purpose, Signed};
use serde::{Deserialize, Serialize};

use crate::{
    Configuration, Level, Post, Roster, ServerId, State,
    request::{Change, Message, Request},
};

/// With the largest membership service, this many keep an [`Upgrade`] within one operation.
const OTHERS_PER_UPGRADE: usize = 120;

/// A server's statement that it runs this level. It stays true, since a server first marks its
/// folder so that older releases refuse it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Support(pub Level);

impl Purpose for Support {
    const TAG: &str = "dbqs level support";
}

/// The authority's request for a level, with the support of every member of the service and of
/// other servers. A large cluster needs several, whose support adds up within one epoch.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upgrade {
    pub request: Signed<Request>,
    pub support: BTreeMap<ServerId, Signed<Support>>,
}

impl Request {
    /// The level that the request asks for, if it is for an upgrade.
    pub fn level(&self) -> Option<Level> {
        if let Change::Upgrade(level) = self.change { Some(level) } else { None }
    }
}

/// Whose support an upgrade needs: the service's members, and every active server.
pub fn needed(roster: &Roster, service: &[ServerId]) -> BTreeSet<ServerId> {
    let active = roster.iter_servers().filter(|(_, server)| server.state == State::Active);
    active.map(|(id, _)| id).chain(service.iter().copied()).collect()
}

/// Whether `server` has signed that it runs `level`.
pub fn supports(
    configuration: &Configuration,
    server: ServerId,
    level: Level,
    signed: &Signed<Support>,
) -> bool {
    let signer = configuration.peer(server);
    signer.is_some_and(|it| signed.check(configuration.cluster(), &it.key) == Ok(&Support(level)))
}

/// The operator's side: collects the servers' support, and hands it to the service.
///
/// Call `resend` every so often until the configuration has the level.
pub struct Gathering(Upgrade);

impl Gathering {
    /// Starts to gather support for a request. Returns `None` unless it is for an upgrade.
    pub fn new(request: &Signed<Request>) -> Option<Self> {
        let upgrade = Upgrade { request: request.clone(), support: BTreeMap::new() };
        request.unverified().level().map(|_| Self(upgrade))
    }

    /// Whether the cluster has the level, by this request or another.
    pub fn is_done(&self, configuration: &Configuration) -> bool {
        Some(configuration.level()) >= self.0.request.unverified().level()
    }

    /// Records a server's support, if it verifies and is for the level that was asked for.
    pub fn handle_support(
        &mut self,
        configuration: &Configuration,
        from: &PublicKey,
        signed: Signed<Support>,
    ) {
        let (server, level) = (configuration.peer_id(from), self.0.request.unverified().level());
        if let Some((server, level)) = server.zip(level)
            && supports(configuration, server, level, &signed)
        {
            self.0.support.insert(server, signed);
        }
    }

    /// The servers whose support is needed, and has not come.
    pub fn missing(&self, configuration: &Configuration) -> BTreeSet<ServerId> {
        let mut needed = needed(configuration.roster(), &configuration.service().members);
        needed.retain(|server| !self.0.support.contains_key(server));
        needed
    }

    /// Asks the servers that have not answered yet. Once all the support that is needed has come,
    /// sends the upgrade to the members of the service.
    pub fn resend(&self, configuration: &Configuration, out: &mut impl Post<Message>) {
        let Upgrade { request, support } = &self.0;
        // Also those that are not active, as they may be by the time that the upgrade is ordered.
        let unheard = configuration.roster().servers.keys().filter(|id| !support.contains_key(id));
        for peer in unheard.filter_map(|id| configuration.peer(*id)) {
            out.post(peer, Message::AskSupport(request.clone().into()));
        }
        if self.missing(configuration).is_empty() {
            for upgrade in self.upgrades(configuration) {
                let message = Message::Upgrade(upgrade.into());
                configuration.service_peers().for_each(|member| out.post(member, message.clone()));
            }
        }
    }

    fn upgrades(&self, configuration: &Configuration) -> Vec<Upgrade> {
        let current = self.0.support.iter().filter(|(id, _)| configuration.peer(**id).is_some());
        let (members, others): (Vec<_>, Vec<_>) =
            current.partition(|(id, _)| configuration.service().index_of(**id).is_some());
        let with = |others: &[_]| Upgrade {
            request: self.0.request.clone(),
            support: members.iter().chain(others).map(|(id, it)| (**id, (*it).clone())).collect(),
        };
        match others.is_empty() {
            true => vec![with(&[])],
            false => others.chunks(OTHERS_PER_UPGRADE).map(with).collect(),
        }
    }
}
