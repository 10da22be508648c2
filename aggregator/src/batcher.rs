//! The server's side of leases: it batches clients' challenges, so that the membership service
//! signs once for many.
//!
//! Invariants:
//! - At most one batch is under way, and the number of waiting challenges is bounded.
//! - A grant is sent only with `2f + 1` checked vouchers of one epoch.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Configuration, Peer, Post, Time};
use dbqs_crypto::{Hash, merkle};

use crate::{Message, Voucher, leaf, vouchers::Vouchers};

const MAX_WAITING: usize = 16_384;
/// A limit for each key, so that one account's connections cannot take all the room.
const MAX_WAITING_PER_KEY: usize = 2048;
/// After a batch, the next gathers for this long for each challenge in the last, up to a limit. A
/// lone client hardly waits, and a crowd costs the service a few signatures a second.
const GAP_PER_CHALLENGE: Duration = Duration::from_millis(10);
const MAX_GAP: Duration = Duration::from_millis(200);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(300);
const GIVE_UP_AFTER: Duration = Duration::from_secs(2);

/// Puts clients' nonces under one Merkle root, collects vouchers for it, and answers each client.
///
/// Every server has one. Call `enter` for every epoch, and `poll` after the `handle_*` methods and
/// on every tick.
#[derive(Default)]
pub struct Aggregator {
    /// The nonces for the next batch, at most one for each connection.
    waiting: BTreeMap<Peer, Hash>,
    batch: Option<Batch>,
    next_batch: Time,
}

struct Batch {
    clients: Vec<Peer>,
    tree: merkle::Tree,
    vouchers: Vouchers,
    began: Time,
    next_ask: Time,
}

impl Aggregator {
    /// Enters a new epoch. The batch under way starts again, since vouchers count in one epoch
    /// only.
    pub fn enter(&mut self, now: Time, configuration: &Configuration) {
        if let Some(batch) = &mut self.batch {
            (batch.vouchers, batch.next_ask) =
                (Vouchers::new(configuration, batch.tree.root()), now);
        }
    }

    /// Queues a client's nonce for the next batch. It is dropped if there is no room.
    pub fn handle_challenge(&mut self, from: Peer, nonce: Hash) {
        let of_key = Peer { link: 0, ..from }..=Peer { link: u64::MAX, ..from };
        let crowded = self.waiting.len() >= MAX_WAITING_PER_KEY
            && self.waiting.range(of_key).nth(MAX_WAITING_PER_KEY - 1).is_some();
        if self.waiting.len() < MAX_WAITING && !crowded {
            self.waiting.insert(from, nonce);
        }
    }

    /// Records a member's voucher, if it verifies and is for the batch under way.
    pub fn handle_voucher(
        &mut self,
        configuration: &Configuration,
        from: Peer,
        root: Hash,
        voucher: Voucher,
    ) {
        if let Some(batch) = self
            .batch
            .as_mut()
            .filter(|it| it.vouchers.root == root && !it.vouchers.quorum.reached())
            && let Some(member) = configuration.service_index(&from.key)
        {
            batch.vouchers.add(configuration, member, voucher).ok();
        }
    }

    /// Answers the clients of a finished batch, starts the next, and asks for missing vouchers.
    pub fn poll(&mut self, now: Time, configuration: &Configuration, out: &mut impl Post<Message>) {
        if let Some(batch) = self.batch.take_if(|batch| batch.vouchers.quorum.reached()) {
            let vouchers: Vec<_> =
                batch.vouchers.quorum.votes().map(|(at, it)| (*at, it.clone())).collect();
            for (index, client) in batch.clients.into_iter().enumerate() {
                out.post(
                    client,
                    Message::Grant { path: batch.tree.path(index), vouchers: vouchers.clone() },
                );
            }
        }
        self.batch.take_if(|batch| batch.began + GIVE_UP_AFTER <= now);
        if self.batch.is_none() && !self.waiting.is_empty() && self.next_batch <= now {
            self.next_batch = now + MAX_GAP.min(GAP_PER_CHALLENGE * self.waiting.len() as u32);
            let waiting = std::mem::take(&mut self.waiting).into_iter();
            let (clients, leaves) = waiting.map(|(client, nonce)| (client, leaf(&nonce))).unzip();
            let tree = merkle::Tree::new(leaves);
            let vouchers = Vouchers::new(configuration, tree.root());
            self.batch = Some(Batch { clients, tree, vouchers, began: now, next_ask: now });
        }
        if let Some(batch) = self.batch.as_mut().filter(|batch| batch.next_ask <= now) {
            batch.next_ask = now + ASK_AGAIN_AFTER;
            batch.vouchers.ask(configuration, out);
        }
    }
}
