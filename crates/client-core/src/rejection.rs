//! Decides when to believe servers that call this client a stranger.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Configuration, Time, follow};
use dbqs_crypto::PublicKey;
use dbqs_wire::Body;

/// A server that has yet to see a new account's epoch gets this long to catch up.
const GRACE: Duration = Duration::from_secs(1);

/// Who has said so and nothing else since, with the first and the last time.
#[derive(Default)]
pub struct Rejection(BTreeMap<PublicKey, (Time, Time)>);

impl Rejection {
    pub fn observe(&mut self, now: Time, from: &PublicKey, body: &Body) {
        match body {
            Body::Follow(follow::Message::Stranger) => {
                self.0.entry(*from).or_insert((now, now)).1 = now
            }
            Body::Follow(follow::Message::Hello) => {}
            _ => drop(self.0.remove(from)),
        }
    }

    pub fn was_heard(&self) -> bool {
        !self.0.is_empty()
    }

    /// Whether more servers say so than can be lying.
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
