//! The server of a threshold register: it keeps the newest entry of each of two variables.
//!
//! Invariants:
//! - A variable's stamp only rises.
//! - Only the administrator writes the threshold, and only the client writes the value.

use dbqs_config::Peer;
use dbqs_crypto::{PublicKey, SecretKey};
use dbqs_store::{Batch, Store, StoreError};
use serde::{Deserialize, Serialize};

use crate::entry::{Entry, Owners};
use crate::poll::Nonce;
use crate::role::{self, Context, Server};

/// Which of a server's two variables a request is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Variable {
    /// The number of liars to reckon with, in one byte. Until it is written, the charter gives it.
    Threshold,
    /// The register's value.
    Value,
}

/// A message between a threshold register's client and a server.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Message {
    /// Reads a variable, or writes it if there is an entry.
    Ask { nonce: Nonce, variable: Variable, write: Option<Entry> },
    /// Holds the variable's entry, or an empty one if it answers a write.
    Answer(Nonce, Entry),
}

/// A server of a threshold register. It answers clients, and never talks to other servers.
#[derive(Serialize, Deserialize)]
pub struct ThresholdServer {
    owners: Owners,
    threshold: Entry,
    value: Entry,
}

impl ThresholdServer {
    /// A server whose variables have never been written.
    pub(super) fn blank(owners: Owners) -> Self {
        Self { owners, threshold: Entry::default(), value: Entry::default() }
    }
}

impl Server for ThresholdServer {
    type Message = Message;

    fn open(_: SecretKey, store: &dyn Store) -> Result<Option<Self>, StoreError> {
        role::load_state(store)
    }

    fn save(&self) -> Batch {
        role::save_state(self)
    }

    fn handle(&mut self, cx: &mut Context<Message>, from: Peer, message: Message) {
        let Message::Ask { nonce, variable, write } = message else { return };
        let (held, writer) = match variable {
            Variable::Threshold => (&mut self.threshold, self.owners.administrator),
            Variable::Value => (&mut self.value, self.owners.client),
        };
        match write {
            None if self.owners.has(&from.key) => {
                cx.reply(from, Message::Answer(nonce, held.clone()))
            }
            Some(entry) if from.key == writer && entry.is_intact() => {
                if entry.stamp > held.stamp {
                    (*held, cx.changed) = (entry, true);
                }
                cx.reply(from, Message::Answer(nonce, Entry::default()));
            }
            _ => {}
        }
    }

    fn acquaintances(&self) -> Vec<PublicKey> {
        vec![self.owners.administrator, self.owners.client]
    }

    fn standing(&self) -> &'static str {
        "ready"
    }
}
