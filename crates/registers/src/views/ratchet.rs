//! Forgetting (the paper's 5.2.1): a secret that yields the keys of later views, and of no earlier
//! one.
//!
//! Invariants:
//! - A ratchet only moves forwards, and yields no key for a step that it has passed.

use dbqs_crypto::{PublicKey, SecretKey};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

/// The name under which the store keeps a server's [`Ratchet`] as a secret.
pub const RATCHET_SECRET: &str = "ratchet";

/// A server's hash chain of secrets, with one signing key for each step. The administrator can
/// derive it too, and puts the public keys in the view. So no secret is ever sent.
#[derive(Serialize, Deserialize)]
pub struct Ratchet {
    step: u64,
    seed: Zeroizing<[u8; 32]>,
}

fn derive(seed: &[u8; 32], what: &str) -> Zeroizing<[u8; 32]> {
    SecretKey::from_seed(seed).derive("dbqs register ratchet", what.as_bytes())
}

impl Ratchet {
    /// Derives a server's ratchet at step 0 from the administrator's key.
    pub(super) fn issue(administrator: &SecretKey, server: &PublicKey) -> Self {
        Self { step: 0, seed: administrator.derive("dbqs register ratchet seed", &server.0) }
    }

    /// Moves on to `step`, and forgets the secrets of all earlier ones.
    pub(super) fn advance(&mut self, step: u64) {
        while self.step < step {
            *self = Self { step: self.step + 1, seed: derive(&self.seed, "next") };
        }
    }

    /// The signing key of a step, or `None` once that step has been passed.
    pub fn key(&self, step: u64) -> Option<SecretKey> {
        let mut ahead = Self { step: self.step, seed: self.seed.clone() };
        ahead.advance(step);
        (ahead.step == step).then(|| SecretKey::from_seed(&derive(&ahead.seed, "key")))
    }
}
