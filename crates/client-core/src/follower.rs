//! Keeps a client at the newest configuration that it has been shown.
//!
//! Invariants:
//! - The current configuration has been verified, and is replaced only by one with a higher tip.
//! - Only a verified certificate, never a server's mere claim, begins a download.
//! - A certificate is refused if it lacks a change of the authority or of the cluster key that we know of.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use dbqs_config::{
    Certificate, Configuration, Cooldown, Delta, Peer, Pin, Post, State, Time, Tip,
    follow::{Download, Message, Pages},
};
use dbqs_crypto::{Hash, PublicKey, Rng};
use rand::seq::IteratorRandom;

const DELTAS_KEPT: usize = 4;
const MAX_FOREIGN: usize = 256;

/// Follows the cluster's configurations, by deltas where it can and page by page otherwise.
pub struct Follower {
    root: PublicKey,
    /// What the profile knows.
    pub pin: Pin,
    current: Option<Arc<Configuration>>,
    /// The latest few deltas, to pass on to servers that are behind.
    recent: VecDeque<Delta>,
    download: Option<Download>,
    /// The peers that we have connected to, the latest first. Seeds among them may be in no
    /// configuration that we have.
    connected: VecDeque<Peer>,
    /// The newest tip that any server has claimed.
    newest_heard: Option<Tip>,
    /// Servers that have shown themselves to be of another cluster.
    foreign: BTreeSet<PublicKey>,
    /// Limits how often we react to a difference in tips, by peer, its tip and ours.
    exchanges: Cooldown<(Peer, Tip, Tip)>,
}

impl Follower {
    /// How many servers are greeted at once when the client looks for a way into the cluster.
    pub const SERVERS_GREETED: usize = 8;

    /// Starts from a remembered configuration, or from none.
    pub fn new(root: PublicKey, current: Option<Arc<Configuration>>) -> Self {
        let exchanges = Cooldown::new(Duration::from_millis(200));
        Self {
            root,
            pin: Pin::default(),
            current,
            recent: VecDeque::new(),
            download: None,
            connected: VecDeque::new(),
            newest_heard: None,
            foreign: BTreeSet::new(),
            exchanges,
        }
    }

    /// The newest configuration that we have verified, if any.
    pub fn current(&self) -> Option<&Arc<Configuration>> {
        self.current.as_ref()
    }

    /// Whether we have verified that a disaster recovery has replaced the cluster key that we
    /// follow. While we have no configuration, the key that the servers follow stands in for ours.
    pub fn is_superseded(&self) -> bool {
        let coming = self.download.as_ref().map(|it| it.certificate().claim.tip.generation);
        let followed = self.tip().or(self.newest_heard).map(|tip| tip.generation);
        followed.is_some() && coming > followed
    }

    /// The current configuration, unless it is superseded.
    pub fn unsuperseded(&self) -> Option<&Arc<Configuration>> {
        self.current.as_ref().filter(|_| !self.is_superseded())
    }

    /// Whether the server with this key has shown itself to be of another cluster.
    pub fn is_foreign(&self, key: &PublicKey) -> bool {
        self.foreign.contains(key)
    }

    fn tip(&self) -> Option<Tip> {
        self.current.as_ref().map(|current| current.tip())
    }

    /// Notes a new connection, and asks the peer for anything newer than what we have.
    pub fn handle_connected(&mut self, peer: Peer, out: &mut impl Post<Message>) {
        self.connected.retain(|other| *other != peer);
        self.connected.push_front(peer);
        self.connected.truncate(2 * Self::SERVERS_GREETED);
        self.foreign.remove(&peer.key);
        out.post(peer, self.question());
    }

    /// Asks for anything newer than what we have. It asks up to `count` random active servers, and
    /// as many connected peers that the configuration does not list.
    pub fn greet(&self, count: usize, rng: &mut Rng, out: &mut impl Post<Message>) {
        let unlisted = |peer: &&Peer| {
            self.current.as_ref().is_none_or(|it| it.server_by_key(&peer.key).is_none())
        };
        self.connected
            .iter()
            .filter(unlisted)
            .take(count)
            .for_each(|peer| out.post(*peer, self.question()));
        let servers = self.current.iter().flat_map(|current| current.members());
        let active = servers.filter(|(_, server)| server.state == State::Active);
        for (_, server) in active.choose_multiple(rng, count) {
            out.post(Peer::server(server.key), self.question());
        }
    }

    fn question(&self) -> Message {
        self.download.as_ref().and_then(Download::wanted).unwrap_or(Message::Hello)
    }

    /// Compares a peer's tip with ours. If it is ahead we ask it for more, and if it is behind we
    /// send it the recent deltas that it lacks.
    pub fn handle_tip(&mut self, now: Time, from: Peer, theirs: Tip, out: &mut impl Post<Message>) {
        self.newest_heard = self.newest_heard.max(Some(theirs));
        let ours = self.tip().unwrap_or_default();
        if theirs == ours || !self.exchanges.allow(now, (from, theirs, ours)) {
            return;
        }
        if theirs > ours {
            return out.post(from, self.question());
        }
        let lacking = self.recent.iter().filter(|delta| delta.certificate.claim.tip > theirs);
        for delta in lacking {
            out.post(from, Message::Deltas(vec![delta.clone()]));
        }
        // It may be serving in a cluster that a recovery has left behind.
        if let Some(current) = self.current.as_ref().filter(|_| theirs.generation < ours.generation)
        {
            out.post(from, Message::certificate(current.certificate().clone()));
        }
    }

    /// Handles a message about configurations. Returns those that it led us to, the newest last.
    pub fn handle(
        &mut self,
        from: Peer,
        message: Message,
        out: &mut impl Post<Message>,
    ) -> Vec<Arc<Configuration>> {
        let entered = match message {
            Message::Deltas(deltas) => self.apply(from, deltas, out),
            Message::Pages(pages) => self.collect(from, *pages, out).into_iter().collect(),
            Message::Stranger => {
                if self.current.as_ref().is_some_and(|it| it.server_by_key(&from.key).is_none()) {
                    self.note_foreign(from);
                }
                Vec::new()
            }
            _ => Vec::new(),
        };
        let tip = self.tip();
        let is_of_use = |it: &Certificate| Some(it.claim.tip) > tip && self.is_admitted(it);
        if !self.download.as_ref().is_some_and(|it| is_of_use(it.certificate())) {
            self.download = None;
        }
        entered
    }

    /// Whether the certificate has every change of the authority and of the cluster key that we know of.
    fn is_admitted(&self, certificate: &Certificate) -> bool {
        let seen = self.current.as_ref().map(|it| it.certificate().pin());
        seen.into_iter().chain([self.pin]).all(|pin| pin.admits(certificate))
    }

    fn note_foreign(&mut self, peer: Peer) {
        if self.foreign.len() < MAX_FOREIGN {
            self.foreign.insert(peer.key);
        }
    }

    fn apply(
        &mut self,
        from: Peer,
        deltas: Vec<Delta>,
        out: &mut impl Post<Message>,
    ) -> Vec<Arc<Configuration>> {
        let mut entered = Vec::new();
        for delta in deltas {
            if Some(delta.certificate.claim.tip) <= self.tip() {
                continue;
            }
            let Some(Ok(next)) = self.current.as_ref().map(|it| it.apply(delta.clone())) else {
                out.post(from, Message::WantPages { root: Hash::default(), first: 0 });
                break;
            };
            if self.recent.len() == DELTAS_KEPT {
                self.recent.pop_front();
            }
            self.recent.push_back(delta);
            entered.push(self.current.insert(Arc::new(next)).clone());
        }
        entered
    }

    fn collect(
        &mut self,
        from: Peer,
        Pages { certificate, pages }: Pages,
        out: &mut impl Post<Message>,
    ) -> Option<Arc<Configuration>> {
        let downloading = self.download.as_ref().map(|it| it.certificate().claim.tip);
        if Some(certificate.claim.tip) > self.tip().max(downloading) {
            if !self.is_admitted(&certificate) {
                return None;
            }
            let download = Download::begin(self.root, certificate);
            self.download = Some(download.inspect_err(|_| self.note_foreign(from)).ok()?);
        }
        let download = self.download.as_mut()?;
        let mut advanced = false;
        for (page, path) in pages {
            advanced |= download.add(page, &path);
        }
        if let Some(wanted) = download.wanted() {
            if advanced {
                out.post(from, wanted);
            }
            return None;
        }
        let configuration = Arc::new(self.download.take()?.finish().ok()?);
        self.recent.clear();
        Some(self.current.insert(configuration).clone())
    }
}
