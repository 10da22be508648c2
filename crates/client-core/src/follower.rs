//! Keeps a client at the newest configuration that it has been shown.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use dbqs_config::{
    Configuration, Cooldown, Delta, Peer, Post, State, Time, Tip,
    follow::{Download, Message, Pages},
};
use dbqs_crypto::{Hash, PublicKey, Rng};
use rand::seq::IteratorRandom;

const DELTAS_KEPT: usize = 4;

pub struct Follower {
    authority: PublicKey,
    current: Option<Arc<Configuration>>,
    /// For servers that are behind.
    recent: VecDeque<Delta>,
    download: Option<Download>,
    /// The latest first. Seeds among them may be in no configuration that we have.
    connected: VecDeque<Peer>,
    /// By peer, its tip and ours.
    exchanges: Cooldown<(Peer, Tip, Tip)>,
}

impl Follower {
    pub const SERVERS_GREETED: usize = 8;

    pub fn new(authority: PublicKey, current: Option<Arc<Configuration>>) -> Self {
        let exchanges = Cooldown::new(Duration::from_millis(200));
        Self {
            authority,
            current,
            recent: VecDeque::new(),
            download: None,
            connected: VecDeque::new(),
            exchanges,
        }
    }

    pub fn current(&self) -> Option<&Arc<Configuration>> {
        self.current.as_ref()
    }

    fn tip(&self) -> Option<Tip> {
        self.current.as_ref().map(|current| current.tip())
    }

    pub fn handle_connected(&mut self, peer: Peer, out: &mut impl Post<Message>) {
        self.connected.retain(|other| *other != peer);
        self.connected.push_front(peer);
        self.connected.truncate(2 * Self::SERVERS_GREETED);
        out.post(peer, self.question());
    }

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

    pub fn handle_tip(&mut self, now: Time, from: Peer, theirs: Tip, out: &mut impl Post<Message>) {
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
    }

    /// Gives the configurations that the message led to, the newest last.
    pub fn handle(
        &mut self,
        from: Peer,
        message: Message,
        out: &mut impl Post<Message>,
    ) -> Vec<Arc<Configuration>> {
        let entered = match message {
            Message::Deltas(deltas) => self.apply(from, deltas, out),
            Message::Pages(pages) => self.collect(from, *pages, out).into_iter().collect(),
            _ => Vec::new(),
        };
        let tip = self.tip();
        self.download.take_if(|download| Some(download.certificate().claim.tip) <= tip);
        entered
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
            self.download = Some(Download::begin(self.authority, certificate).ok()?);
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
