//! One request to several servers, sent again and again until they answer.

use std::{collections::BTreeSet, time::Duration};

use dbqs_config::{Quorum, Time};
use dbqs_crypto::PublicKey;
use rand::Rng as _;

use crate::role::{Contact, Context};

/// How long a server has to answer before it is asked again.
pub const RESEND_AFTER: Duration = Duration::from_millis(250);

/// The random number that ties answers to their request.
pub type Nonce = [u8; 16];

/// One round of asking servers, with the answers so far.
pub struct Poll<V> {
    pub nonce: Nonce,
    pub began: Time,
    pub answers: Quorum<PublicKey, V>,
    asked: BTreeSet<PublicKey>,
    last_resent: Time,
}

impl<V> Poll<V> {
    /// Starts a round with a new nonce, which is complete with `needed` answers. `ask` sends it.
    pub fn new<M>(cx: &mut Context<M>, needed: usize) -> Self {
        Self {
            nonce: cx.rng.r#gen(),
            began: cx.now,
            answers: Quorum::new(needed),
            asked: BTreeSet::new(),
            last_resent: cx.now,
        }
    }

    /// Sends the request to the servers that have not answered, unless they were asked a moment
    /// ago.
    pub fn ask<'a, M>(
        &mut self,
        cx: &mut Context<M>,
        servers: impl IntoIterator<Item = &'a Contact>,
        request: impl Fn(Nonce) -> M,
    ) {
        if self.is_resend_due(cx.now) {
            self.last_resent = cx.now;
            self.asked.clear();
        }
        for server in servers {
            if !self.answers.has(&server.key) && self.asked.insert(server.key) {
                cx.send(server, request(self.nonce));
            }
        }
    }

    /// Whether it is time to ask the silent servers again.
    pub fn is_resend_due(&self, now: Time) -> bool {
        self.last_resent + RESEND_AFTER <= now
    }

    /// The answers so far, without their senders.
    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.answers.votes().map(|(_, answer)| answer)
    }
}
