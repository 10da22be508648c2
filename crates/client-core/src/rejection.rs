//! Decides when to believe servers that call this client a stranger.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Configuration, Time, follow};
use dbqs_crypto::PublicKey;
use dbqs_wire::Body;

/// A server that has yet to see a new account's epoch gets this long to catch up.
const GRACE: Duration = Duration::from_secs(1);

/// The servers that have called this client a stranger and have not served it since, each with the
/// first and the last time that it did.
#[derive(Default)]
pub struct Rejection(BTreeMap<PublicKey, (Time, Time)>);

impl Rejection {
    /// Notes whether a message calls us a stranger. Any other, except a greeting, withdraws that.
    pub fn observe(&mut self, now: Time, from: &PublicKey, body: &Body) {
        match body {
            Body::Follow(follow::Message::Stranger) => {
                self.0.entry(*from).or_insert((now, now)).1 = now
            }
            Body::Follow(follow::Message::Hello) => {}
            _ => drop(self.0.remove(from)),
        }
    }

    /// Whether any server at all calls us a stranger, which may be a lie.
    pub fn was_heard(&self) -> bool {
        !self.0.is_empty()
    }

    /// Whether more servers have kept calling us a stranger than can be lying. Without a
    /// configuration that bound is unknown, and two are enough.
    pub fn is_certain(&self, configuration: Option<&Configuration>) -> bool {
        let firm = self.0.iter().filter(|(_, (first, last))| *first + GRACE <= *last);
        match configuration {
            Some(configuration) => {
                let servers = firm.filter(|(key, _)| configuration.peer_id(key).is_some());
                servers.count() >= configuration.policy().resilience.one_correct()
            }
            None => firm.count() >= 2,
        }
    }
}
