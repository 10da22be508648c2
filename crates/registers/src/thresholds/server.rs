use dbqs_config::Peer;
use dbqs_crypto::{PublicKey, SecretKey};
use dbqs_store::{Batch, Store, StoreError};
use serde::{Deserialize, Serialize};

use crate::entry::{Entry, Owners};
use crate::poll::Nonce;
use crate::role::{self, Context, Server};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Variable {
    /// One byte. Until it is written, the charter gives it.
    Threshold,
    Value,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Message {
    Ask {
        nonce: Nonce,
        variable: Variable,
        write: Option<Entry>,
    },
    /// With the variable, unless it answers a write.
    Answer(Nonce, Entry),
}

#[derive(Serialize, Deserialize)]
pub struct ThresholdServer {
    owners: Owners,
    threshold: Entry,
    value: Entry,
}

impl ThresholdServer {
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
