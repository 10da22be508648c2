//! One request to several servers, sent again and again until they answer.

use std::{collections::BTreeSet, time::Duration};

use dbqs_config::{Quorum, Time};
use dbqs_crypto::PublicKey;
use rand::Rng as _;

use crate::role::{Contact, Context};

pub const RESEND_AFTER: Duration = Duration::from_millis(250);

pub type Nonce = [u8; 16];

pub struct Poll<V> {
    pub nonce: Nonce,
    pub began: Time,
    pub answers: Quorum<PublicKey, V>,
    asked: BTreeSet<PublicKey>,
    last_resent: Time,
}

impl<V> Poll<V> {
    pub fn new<M>(cx: &mut Context<M>, needed: usize) -> Self {
        Self {
            nonce: cx.rng.r#gen(),
            began: cx.now,
            answers: Quorum::new(needed),
            asked: BTreeSet::new(),
            last_resent: cx.now,
        }
    }

    /// Sends to those that have not been asked, or have had their time to answer.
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

    pub fn is_resend_due(&self, now: Time) -> bool {
        self.last_resent + RESEND_AFTER <= now
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.answers.votes().map(|(_, answer)| answer)
    }
}
