//! One epoch's verified configuration, and the forms in which it is sent and stored.
//!
//! Invariants:
//! - A [`Configuration`] exists only if its certificate verifies and its contents match the
//!   certificate's Merkle root. It never changes afterwards.
//! - Its level is one that this build runs.
//! - A delta applies only to the configuration whose certificate it names as the previous one.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, OnceLock},
};

use dbqs_crypto::{Hash, PublicKey, codec, merkle, threshold::ThresholdKey};
use serde::{Deserialize, Serialize};

use crate::{
    Authority, Certificate, Claim, Entry, Epoch, Head, Level, Parameters, Peer, Policy, Ring,
    Roster, Server, ServerId, Service, State, Tip, Warrant, cluster_id,
};

const ENTRIES_PER_PAGE: usize = 512;

/// One epoch's servers, accounts and policy, whose certificate has been checked.
pub struct Configuration {
    root: PublicKey,
    /// The warrant for the next certificate.
    warrant: Warrant,
    authority: Authority,
    cluster: Hash,
    certificate: Certificate,
    head: Head,
    roster: Roster,
    tree: merkle::Tree,
    by_key: BTreeMap<PublicKey, ServerId>,
    ring: Arc<Ring>,
    lost_servers: usize,
    /// The names that several servers have or had. Only messages for people need them, so they are
    /// computed on first use.
    reused_names: OnceLock<BTreeSet<String>>,
}

/// What turns one configuration into the next. A snapshot is a delta from nothing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delta {
    pub certificate: Certificate,
    pub head: Head,
    pub changes: Vec<Entry>,
}

/// A leaf under the certificate's root: the head first, then the roster in order.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Page {
    Head(Box<Head>),
    Entries(Vec<Entry>),
}

/// Why a configuration was not accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Rejected {
    #[error("the configuration is not signed for this cluster")]
    Signature,
    #[error("the configuration does not follow the one before")]
    NotNext,
    #[error("the configuration does not match its certificate")]
    Contents,
    #[error("the configuration is of level {0}, which this dbqs does not have; upgrade dbqs")]
    Level(Level),
}

impl Page {
    /// The page's leaf in the Merkle tree.
    pub fn hash(&self) -> Hash {
        Hash::of("dbqs configuration page", self)
    }
}

fn pages<'a>(head: &Head, roster: &'a Roster) -> impl Iterator<Item = Page> + use<'a> {
    let mut entries = roster.entries();
    let rest = std::iter::from_fn(move || {
        let page: Vec<_> = entries.by_ref().take(ENTRIES_PER_PAGE).collect();
        (!page.is_empty()).then_some(Page::Entries(page))
    });
    std::iter::once(Page::Head(Box::new(head.clone()))).chain(rest)
}

fn tree(head: &Head, roster: &Roster) -> merkle::Tree {
    merkle::Tree::new(pages(head, roster).map(|page| page.hash()).collect())
}

impl Claim {
    /// The claim for a configuration with these contents. `previous` is the hash of the certificate
    /// before.
    pub fn new(tip: Tip, previous: Hash, head: &Head, roster: &Roster) -> Self {
        Self { tip, previous, root: tree(head, roster).root() }
    }
}

impl Configuration {
    /// Verifies a whole configuration, without needing any earlier one.
    pub fn from_snapshot(root: PublicKey, snapshot: Delta) -> Result<Self, Rejected> {
        Self::build(root, None, snapshot)
    }

    /// Reads what [`Configuration::to_file`] gave, if it verifies.
    pub fn from_file(root: PublicKey, bytes: &[u8]) -> Option<Self> {
        let (format, snapshot): (u32, Delta) = codec::decode(bytes).ok()?;
        Self::from_snapshot(root, snapshot).ok().filter(|it| format == u32::from(it.level().0))
    }

    /// The contents of a file that holds this configuration. The file's format is its level.
    pub fn to_file(&self) -> Vec<u8> {
        codec::encode(&(u32::from(self.level().0), self.snapshot()))
    }

    /// Verifies a delta against this configuration, and returns the configuration of the next
    /// epoch.
    pub fn apply(&self, delta: Delta) -> Result<Self, Rejected> {
        let claim = &delta.certificate.claim;
        if claim.tip.epoch != self.epoch().next()
            || claim.tip.generation < self.warrant.unverified().generation
            || claim.previous != self.certificate.hash()
        {
            return Err(Rejected::NotNext);
        }
        if !self.certificate.pin().admits(&delta.certificate) {
            return Err(Rejected::Signature);
        }
        Self::build(self.root, Some(self), delta)
    }

    fn build(root: PublicKey, base: Option<&Self>, delta: Delta) -> Result<Self, Rejected> {
        let Delta { certificate, head, changes } = delta;
        certificate.verify(&root).map_err(|_| Rejected::Signature)?;
        let empty = Roster::default();
        let roster =
            base.map_or(&empty, |base| &base.roster).advanced(certificate.claim.tip.epoch, changes);
        let tree = tree(&head, &roster);
        if tree.root() != certificate.claim.root {
            return Err(Rejected::Contents);
        }
        if roster.parameters.level > Level::HIGHEST {
            return Err(Rejected::Level(roster.parameters.level));
        }
        let by_key = roster.iter_servers().map(|(id, server)| (server.key, id)).collect();
        let ring = Ring::following(base.map(|base| &base.ring), &head.policy, &roster);
        let cluster = cluster_id(&root);
        let lost_servers = roster.iter_servers().filter(|(_, it)| it.state == State::Lost).count();
        let warrant = match &roster.amendment {
            Some((_, amendment)) => {
                certificate.amended(&root, amendment).or(Err(Rejected::Signature))?
            }
            None => certificate.founding.clone(),
        };
        Ok(Self {
            root,
            authority: certificate.founding.authority(&root),
            warrant,
            cluster,
            certificate,
            head,
            roster,
            tree,
            by_key,
            ring,
            lost_servers,
            reused_names: OnceLock::new(),
        })
    }

    /// The whole configuration, as a delta from nothing.
    pub fn snapshot(&self) -> Delta {
        self.delta_from(None)
    }

    /// The delta that holds exactly what has changed since `before`. A delta from a peer, in
    /// contrast, may be padded with entries that change nothing.
    pub fn delta_from(&self, before: Option<&Self>) -> Delta {
        let changes = self.roster.changes_from(before.map_or(&Roster::default(), Self::roster));
        Delta { certificate: self.certificate.clone(), head: self.head.clone(), changes }
    }

    /// The pages from `first` on, each with its path to the certificate's root.
    pub fn pages_from(&self, first: usize) -> impl Iterator<Item = (Page, merkle::Path)> + '_ {
        let numbered = pages(&self.head, &self.roster).enumerate().skip(first);
        numbered.map(|(index, page)| (page, self.tree.path(index)))
    }

    /// What names the cluster's first authority. All trust starts from it.
    pub fn root(&self) -> &PublicKey {
        &self.root
    }

    /// The offline keys that sign changes to the cluster in this epoch.
    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    /// The warrant that the next certificate has, unless a recovery makes that.
    pub fn warrant(&self) -> &Warrant {
        &self.warrant
    }

    /// Whether a certificate verifies, and is not by an authority that we know to be replaced.
    pub fn trusts(&self, other: &Certificate) -> bool {
        other.founding.includes(self.certificate.pin().succession)
            && other.verify(&self.root).is_ok()
    }

    /// The cluster's id, which is the scope of signatures that count in any epoch.
    pub fn cluster(&self) -> &Hash {
        &self.cluster
    }

    /// The scope of signatures that count in this epoch only. From level 2 it covers the level, so
    /// that no vote of an older build can count.
    pub fn scope(&self) -> Hash {
        match self.level() {
            Level::ONE => Hash::of("dbqs epoch scope", &(self.cluster, self.tip())),
            level => Hash::of("dbqs epoch scope", &(self.cluster, self.tip(), level)),
        }
    }

    /// The level, which fixes the formats and rules that the cluster uses in this epoch.
    pub fn level(&self) -> Level {
        self.parameters().level
    }

    /// The level, the agreed time, and the settings that came after level 1.
    pub fn parameters(&self) -> &Parameters {
        &self.roster.parameters
    }

    /// Every policy key with its value.
    pub fn settings(&self) -> Vec<(&'static str, String)> {
        self.parameters().settings(self.policy())
    }

    /// The certificate that proves this configuration.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// The threshold public key with which the membership service signs the next configuration.
    pub fn cluster_key(&self) -> ThresholdKey {
        self.warrant.unverified().cluster_key
    }

    /// The epoch, together with the generation of the cluster key.
    pub fn tip(&self) -> Tip {
        self.certificate.claim.tip
    }

    /// The epoch that this configuration is for.
    pub fn epoch(&self) -> Epoch {
        self.tip().epoch
    }

    /// The policy, the membership service and the committees.
    pub fn head(&self) -> &Head {
        &self.head
    }

    /// The settings that are the same for all servers.
    pub fn policy(&self) -> &Policy {
        &self.head.policy
    }

    /// The group that runs the membership service in this epoch.
    pub fn service(&self) -> &Service {
        &self.head.service
    }

    /// The servers, accounts and remembered requests.
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// The ring that places objects on this epoch's servers.
    pub fn ring(&self) -> &Arc<Ring> {
        &self.ring
    }

    /// The server with this id, even if it has been removed.
    pub fn server(&self, id: ServerId) -> Option<&Server> {
        self.roster.servers.get(&id).map(|server| &**server)
    }

    /// The server with this key, even if it has been removed.
    pub fn server_by_key(&self, key: &PublicKey) -> Option<(ServerId, &Server)> {
        let id = *self.by_key.get(key)?;
        Some((id, self.server(id)?))
    }

    /// The server with this key, if servers still talk to it.
    pub fn peer_id(&self, key: &PublicKey) -> Option<ServerId> {
        self.server_by_key(key).filter(|(_, server)| server.state.is_peer()).map(|(id, _)| id)
    }

    /// Where to send to reach a server, if servers still talk to it.
    pub fn peer(&self, id: ServerId) -> Option<Peer> {
        let server = self.server(id).filter(|server| server.state.is_peer())?;
        Some(Peer::server(server.key))
    }

    /// Where to send to reach each member of the membership service.
    pub fn service_peers(&self) -> impl Iterator<Item = Peer> + '_ {
        self.service().members.iter().filter_map(|member| self.peer(*member))
    }

    /// The index of the membership service's member with this key.
    pub fn service_index(&self, key: &PublicKey) -> Option<usize> {
        self.service().index_of(self.peer_id(key)?)
    }

    /// The servers that have not been removed.
    pub fn members(&self) -> impl Iterator<Item = (ServerId, &Server)> + Clone {
        self.roster.iter_servers().filter(|(_, server)| server.state.is_member())
    }

    /// How many servers the authority has given up as lost, with their data.
    pub fn lost_servers(&self) -> usize {
        self.lost_servers
    }

    /// The server's name, or the start of its id if it is not listed.
    pub fn name_of(&self, id: ServerId) -> String {
        self.server(id).map_or_else(|| format!("{:?}", id.0), |server| server.name.clone())
    }

    /// The server's name, with "(old)" or "(new)" while a replacement and its predecessor both have
    /// it. Once the replacement is a working member, it has the name to itself.
    pub fn label_of(&self, id: ServerId) -> String {
        let reused = self.reused_names.get_or_init(|| {
            let (mut seen, names) =
                (BTreeSet::new(), self.roster.servers.values().map(|it| &it.name));
            names.filter(|name| !seen.insert(*name)).cloned().collect()
        });
        let Some(server) = self.server(id).filter(|it| reused.contains(&it.name)) else {
            return self.name_of(id);
        };
        let (name, state) = (&server.name, server.state);
        let is_namesake = |(other, it): &(ServerId, &Server)| {
            *other != id && it.name == *name && it.state.is_peer()
        };
        let namesakes: Vec<_> = self.roster.iter_servers().filter(is_namesake).collect();
        let any_namesake = |holds: fn(State) -> bool| namesakes.iter().any(|it| holds(it.1.state));
        match state {
            _ if namesakes.is_empty() => name.clone(),
            State::Joining => format!("{name} (new)"),
            _ if state.is_member() && !any_namesake(State::is_member) => name.clone(),
            _ if !state.is_member() && any_namesake(|it| it == State::Retiring) => {
                format!("{name} (old, until epoch {})", server.since)
            }
            _ => format!("{name} (old)"),
        }
    }

    /// Whether the key is an account's, and still counts.
    pub fn is_account(&self, key: &PublicKey) -> bool {
        self.roster.live_credential(key).is_some()
    }

    /// Whether the key is a server's, an account's or the authority's. Anyone else is a stranger.
    pub fn knows(&self, key: &PublicKey) -> bool {
        self.is_account(key) || self.peer_id(key).is_some() || self.authority.keys.contains(key)
    }
}
