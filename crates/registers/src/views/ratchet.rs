//! Forgetting (the paper's 5.2.1): a secret that yields the keys of later views, and of no earlier one.

use dbqs_crypto::{PublicKey, SecretKey};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub const RATCHET_SECRET: &str = "ratchet";

/// The administrator can derive it too, and puts the public keys in the view. So no secret is ever sent.
#[derive(Serialize, Deserialize)]
pub struct Ratchet {
    step: u64,
    seed: Zeroizing<[u8; 32]>,
}

fn derive(seed: &[u8; 32], what: &str) -> Zeroizing<[u8; 32]> {
    SecretKey::from_seed(seed).derive("dbqs register ratchet", what.as_bytes())
}

impl Ratchet {
    pub(super) fn issue(administrator: &SecretKey, server: &PublicKey) -> Self {
        Self { step: 0, seed: administrator.derive("dbqs register ratchet seed", &server.0) }
    }

    pub(super) fn advance(&mut self, step: u64) {
        while self.step < step {
            *self = Self { step: self.step + 1, seed: derive(&self.seed, "next") };
        }
    }

    /// `None` once the step has been passed.
    pub fn key(&self, step: u64) -> Option<SecretKey> {
        let mut ahead = Self { step: self.step, seed: self.seed.clone() };
        ahead.advance(step);
        (ahead.step == step).then(|| SecretKey::from_seed(&derive(&ahead.seed, "key")))
    }
}
