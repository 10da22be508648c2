//! A server's chain of configurations: following it, keeping it, and handing it to others.

use std::{sync::Arc, time::Duration};

use dbqs_config::{
    Configuration, Cooldown, Delta, Epoch, Peer, Post, Rejected, ServerId, State, Time, Tip,
    follow::Message,
};
use dbqs_crypto::{Hash, Rng, codec};
use dbqs_store::{Disk, StoreError, Table};
use rand::Rng as _;

use super::backfill::Backfill;

pub const CURRENT_KEY: &[u8] = b"configuration";

const DELTAS_PER_MESSAGE: usize = 64;
const DELTA_BYTES_PER_MESSAGE: usize = 1 << 20;
/// A client that is further behind gets the newest configuration whole.
const MAX_DELTAS_FOR_CLIENT: u64 = 32;
/// So that a server that missed an epoch catches up in an idle cluster too.
const GOSSIP_EVERY: Duration = Duration::from_secs(1);
const GOSSIP_WHILE_BEHIND: Duration = Duration::from_millis(100);
const LOST_AFTER: Duration = Duration::from_secs(5);

pub struct History {
    me: ServerId,
    current: Arc<Configuration>,
    /// For clients that were downloading it.
    previous: Option<Arc<Configuration>>,
    /// By peer, its tip and ours.
    exchanges: Cooldown<(Peer, Tip, Tip)>,
    next_gossip: Time,
    last_heard: Option<Time>,
    /// While the epochs up to the one that the server started from are missing.
    backfill: Option<Backfill>,
}

pub fn epoch_key(epoch: Epoch) -> [u8; 8] {
    epoch.0.to_be_bytes()
}

/// The deltas from `first` on, each with its size.
pub fn deltas(
    disk: &Disk,
    first: Epoch,
) -> impl Iterator<Item = Result<(Delta, usize), StoreError>> {
    disk.scan(Table::Epochs, &epoch_key(first)).map(|row| {
        let (_, bytes) = row?;
        Ok((codec::decode(&bytes)?, bytes.len()))
    })
}

impl History {
    pub fn open(
        now: Time,
        me: ServerId,
        current: Arc<Configuration>,
        disk: &Disk,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            me,
            current,
            previous: None,
            exchanges: Cooldown::new(Duration::from_millis(200)),
            next_gossip: now,
            last_heard: None,
            backfill: Backfill::open(disk)?,
        })
    }

    /// The epoch from which on it has every delta.
    pub fn first_held(&self) -> Epoch {
        self.backfill.as_ref().map_or(Epoch::FIRST, |backfill| backfill.goal().next())
    }

    pub fn current(&self) -> &Arc<Configuration> {
        &self.current
    }

    fn is_removed(&self) -> bool {
        self.current.server(self.me).is_some_and(|server| !server.state.is_peer())
    }

    pub fn is_lost(&self, now: Time) -> bool {
        !self.is_removed() && self.last_heard.is_none_or(|heard| heard + LOST_AFTER <= now)
    }

    /// Enters the next epoch, and gives its delta as it is stored.
    pub fn advance(&mut self, disk: &mut Disk, delta: Delta) -> Result<Delta, Rejected> {
        let next = self.current.apply(delta)?;
        let delta = next.delta_from(Some(&self.current));
        disk.save(Table::Epochs, &epoch_key(next.epoch()), &delta);
        disk.save(Table::Meta, CURRENT_KEY, &next.snapshot());
        self.previous = Some(std::mem::replace(&mut self.current, Arc::new(next)));
        Ok(delta)
    }

    fn one_message_of_deltas(&self, disk: &Disk, first: Epoch, last: Epoch) -> Vec<Delta> {
        if first.max(Epoch::FIRST) < self.first_held() {
            return Vec::new();
        }
        let mut bytes = 0;
        let stored = deltas(disk, first).map_while(Result::ok).take(DELTAS_PER_MESSAGE);
        let fitting = stored.take_while(|(delta, size)| {
            let room = bytes < DELTA_BYTES_PER_MESSAGE;
            bytes += size;
            room && delta.certificate.claim.tip.epoch <= last
        });
        fitting.map(|(delta, _)| delta).collect()
    }

    pub fn handle_tick(
        &mut self,
        now: Time,
        disk: &mut Disk,
        rng: &mut Rng,
        out: &mut impl Post<Message>,
    ) {
        if self.is_removed() {
            return;
        }
        self.backfill.take_if(|backfill| backfill.handle_tick(now, &self.current, disk, rng, out));
        if now < self.next_gossip {
            return;
        }
        self.next_gossip = now + GOSSIP_EVERY;
        let servers = &self.current.roster().servers;
        let start = ServerId(Hash(rng.r#gen()));
        let mut around = servers.range(start..).chain(servers.range(..start));
        if let Some((_, server)) =
            around.find(|(id, it)| **id != self.me && it.state == State::Active)
        {
            out.post(Peer::server(server.key), Message::Hello);
            // Servers on two chains may have equal tips, and would never show each other a delta.
            out.post(
                Peer::server(server.key),
                Message::certificate(self.current.certificate().clone()),
            );
        }
    }

    pub fn handle_tip(
        &mut self,
        now: Time,
        disk: &Disk,
        from: Peer,
        theirs: Tip,
        out: &mut impl Post<Message>,
    ) {
        let ours = self.current.tip();
        let server = self.current.server_by_key(&from.key);
        if server.is_some_and(|(id, _)| id != self.me) && theirs >= ours {
            self.last_heard = Some(now);
        }
        if theirs == ours || self.is_removed() || !self.exchanges.allow(now, (from, theirs, ours)) {
            return;
        }
        if theirs > ours {
            // A client may know the epoch without having its delta.
            self.next_gossip = self.next_gossip.min(now + GOSSIP_WHILE_BEHIND);
            return out.post(from, Message::Hello);
        }
        let near = theirs.generation == ours.generation
            && theirs.epoch >= Epoch::FIRST
            && theirs.epoch.next() >= self.first_held()
            && ours.epoch.0 - theirs.epoch.0 <= MAX_DELTAS_FOR_CLIENT;
        let last = match server {
            // A removed server learns of its removal, and of nothing after.
            Some((_, server)) if !server.state.is_peer() => server.since,
            Some(_) => ours.epoch,
            None if !self.current.knows(&from.key) => return,
            None if near => ours.epoch,
            None => return out.post(from, Message::pages(&self.current, 0)),
        };
        let lacking = self.one_message_of_deltas(disk, theirs.epoch.next(), last);
        if !lacking.is_empty() {
            out.post(from, Message::Deltas(lacking));
        }
    }

    /// For a peer that is in the configuration.
    pub fn handle(
        &mut self,
        disk: &Disk,
        from: Peer,
        theirs: Tip,
        message: Message,
        out: &mut impl Post<Message>,
    ) {
        match message {
            Message::Hello if theirs == self.current.tip() => out.post(from, Message::Welcome),
            Message::WantHistory(first) => {
                out.post(
                    from,
                    Message::History(self.one_message_of_deltas(disk, first, self.current.epoch())),
                );
            }
            Message::History(deltas) if self.current.peer_id(&from.key).is_some() => {
                if let Some(backfill) = &mut self.backfill {
                    backfill.handle_history(from, deltas);
                }
            }
            Message::WantPages { root, first } => {
                let mut held = std::iter::once(&self.current).chain(&self.previous);
                let pages = match held.find(|it| it.certificate().claim.root == root) {
                    Some(configuration) => Message::pages(configuration, first),
                    None => Message::pages(&self.current, 0),
                };
                out.post(from, pages);
            }
            _ => {}
        }
    }
}
