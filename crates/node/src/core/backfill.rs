//! Fetches the epochs from before a new server's first, in the background.
//!
//! The server does not need them itself. It keeps them to show the history, and to bring up to date
//! a server that has long been away. They are verified from the first epoch on, and count only once
//! they have led to the certificate that the server started from. A restart begins again.

use std::{collections::VecDeque, time::Duration};

use dbqs_config::{
    Certificate, Configuration, Delta, Epoch, Peer, Post, Rejected, Time, follow::Message,
};
use dbqs_crypto::{Rng, codec};
use dbqs_store::{Batch, Disk, StoreError, Table};
use rand::seq::IteratorRandom;

use super::history::epoch_key;

/// Holds the certificate that the server started from, until the history has reached it.
const KEY: &[u8] = b"backfill";
/// Each takes a few milliseconds to verify, in which clients wait.
const DELTAS_PER_TICK: usize = 2;
const SHORTEST_PATIENCE: Duration = Duration::from_millis(200);
const LONGEST_PATIENCE: Duration = Duration::from_secs(10);

pub struct Backfill {
    goal: Certificate,
    /// The last epoch that has been verified and stored.
    replayed: Option<Configuration>,
    unverified: VecDeque<Delta>,
    /// The first epoch's delta. It is stored last, so whoever finds it may rely on the rest.
    first: Option<Delta>,
    /// Only its answer is taken, so that a liar cannot crowd the others out.
    asked: Option<Peer>,
    /// It has delivered, and is asked next.
    source: Option<Peer>,
    next_ask: Time,
    /// It doubles while nothing arrives, so that on a slow link the answers do not pile up.
    patience: Duration,
}

impl Backfill {
    pub fn provision(batch: &mut Batch, start: &Certificate) {
        batch.write(Table::Meta, KEY, Some(codec::encode(start).into()));
    }

    /// For a server that may have lost some of the epochs up to `goal`.
    pub fn begin_again(disk: &mut Disk, goal: &Certificate) {
        disk.save(Table::Meta, KEY, goal);
        disk.remove(Table::Epochs, &epoch_key(Epoch::FIRST));
    }

    /// `None` if the history is whole.
    pub fn open(disk: &Disk) -> Result<Option<Self>, StoreError> {
        Ok(disk.load(Table::Meta, KEY)?.map(|goal| Self {
            goal,
            replayed: None,
            unverified: VecDeque::new(),
            first: None,
            asked: None,
            source: None,
            next_ask: Time::ZERO,
            patience: SHORTEST_PATIENCE,
        }))
    }

    /// The last of the epochs that it fetches.
    pub fn goal(&self) -> Epoch {
        self.goal.claim.tip.epoch
    }

    fn next(&self) -> Epoch {
        self.replayed.as_ref().map_or(Epoch::FIRST, |it| it.epoch().next())
    }

    pub fn handle_history(&mut self, from: Peer, deltas: Vec<Delta>) {
        let first = deltas.first().map(|delta| delta.certificate.claim.tip.epoch);
        if first == Some(self.next()) && self.asked.take_if(|asked| *asked == from).is_some() {
            (self.unverified, self.source) = (deltas.into(), Some(from));
        }
    }

    /// Says whether the history is whole now.
    pub fn handle_tick(
        &mut self,
        now: Time,
        current: &Configuration,
        disk: &mut Disk,
        rng: &mut Rng,
        out: &mut impl Post<Message>,
    ) -> bool {
        for _ in 0..DELTAS_PER_TICK {
            let Some(delta) = self.unverified.pop_front() else { break };
            if self.replay(current, disk, delta).is_err() {
                (self.unverified, self.source) = (VecDeque::new(), None);
            } else if self.next() > self.goal() {
                self.first
                    .iter()
                    .for_each(|it| disk.save(Table::Epochs, &epoch_key(Epoch::FIRST), it));
                disk.remove(Table::Meta, KEY);
                return true;
            } else {
                (self.next_ask, self.patience) = (now, (self.patience / 2).max(SHORTEST_PATIENCE));
            }
        }
        if self.unverified.is_empty() && self.next_ask <= now {
            self.next_ask = now + self.patience;
            self.patience = (self.patience * 2).min(LONGEST_PATIENCE);
            let peers = current.roster().iter_servers().filter(|(_, it)| it.state.is_peer());
            let any = || peers.choose(rng).map(|(_, server)| Peer::server(server.key));
            self.asked = self.source.take().or_else(any);
            if let Some(source) = self.asked {
                out.post(source, Message::WantHistory(self.next()));
            }
        }
        false
    }

    fn replay(
        &mut self,
        current: &Configuration,
        disk: &mut Disk,
        delta: Delta,
    ) -> Result<(), Rejected> {
        let certificate = delta.certificate.clone();
        if certificate.claim.tip.epoch != self.next() {
            return Err(Rejected::NotNext);
        }
        let entered = match &self.replayed {
            Some(before) => before.apply(delta),
            None => Configuration::from_snapshot(*current.root(), delta),
        };
        let is_goal = certificate.claim == self.goal.claim;
        let entered = match entered {
            Ok(entered) if entered.epoch() < self.goal() || is_goal => entered,
            Ok(_) => return Err(Rejected::NotNext),
            Err(rejected) => {
                // A recovery leaves a branch of validly signed epochs behind, and a liar may have
                // led us along that.
                if rejected == Rejected::NotNext && certificate.verify(current.root()).is_ok() {
                    self.replayed = None;
                }
                return Err(rejected);
            }
        };
        let delta = entered.delta_from(self.replayed.as_ref());
        match entered.epoch() {
            Epoch::FIRST => self.first = Some(delta),
            epoch => disk.save(Table::Epochs, &epoch_key(epoch), &delta),
        }
        self.replayed = Some(entered);
        Ok(())
    }
}
