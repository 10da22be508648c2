//! The messages, and the join protocol that both servers and clients run.

use std::time::Duration;

use dbqs_crypto::{Hash, PublicKey};
use serde::{Deserialize, Serialize};

use super::changes::{Known, Record};
use crate::entry::Entry;
use crate::poll::{Nonce, Poll};
use crate::role::Context;

/// How long a step may take before it begins anew. The number of answers that it waits for is fixed
/// early on, and may never be reached if servers leave faster than they should.
pub const RESTART_AFTER: Duration = Duration::from_secs(5);

/// A message between the servers and clients of a register with churn.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Message {
    /// Asks what the receiver knows. It has the digest of the sender's changes, and perhaps one
    /// change that the sender wants passed on.
    Enter { nonce: Nonce, digest: Hash, news: Option<Record> },
    /// The answer to `Enter`. `changes` is empty if the digests were equal.
    EnterEcho { nonce: Nonce, changes: Vec<Record>, entry: Entry, is_joined: bool },
    /// Passes on a change to the servers.
    ChangeEcho(Record),
    /// A query, or with an entry an update.
    Ask(Nonce, Option<Entry>),
    /// Holds the server's entry, or an empty one if it answers an update.
    Answer(Nonce, Entry),
    /// Passes on a newer entry to the other servers.
    UpdateEcho(Entry),
}

/// One run of the join protocol, by which a newcomer learns who is present and what the value is.
pub struct Join {
    /// The servers that have echoed, each with whether it had joined.
    pub poll: Poll<bool>,
    news: Option<Record>,
    bound: Option<usize>,
}

impl Join {
    /// Starts a join. `news` is a change for the servers to pass on.
    pub fn new(cx: &mut Context<Message>, news: Option<Record>) -> Self {
        Self { poll: Poll::new(cx, 0), news, bound: None }
    }

    /// Sends `Enter` to the present servers that have yet to echo. There is no broadcast, so it
    /// goes to each server as soon as that is known.
    pub fn send_due(&mut self, cx: &mut Context<Message>, known: &Known) {
        if self.poll.began + RESTART_AFTER <= cx.now {
            *self = Self::new(cx, self.news.take());
        }
        let digest = std::cell::LazyCell::new(|| known.digest());
        self.poll.ask(cx, known.present(), |nonce| Message::Enter {
            nonce,
            digest: *digest,
            news: self.news.clone(),
        });
    }

    /// Counts an echo, whose changes the caller must have merged. Returns whether the join is
    /// complete.
    pub fn add(&mut self, known: &Known, from: &PublicKey, nonce: Nonce, is_joined: bool) -> bool {
        if nonce == self.poll.nonce && known.is_present(from) {
            self.poll.answers.add(*from, is_joined);
        }
        // By then a correct server that has joined has told who is present.
        if self.bound.is_none()
            && self.poll.values().filter(|is_joined| **is_joined).count()
                > known.parameters.byzantine
        {
            self.bound = Some(known.parameters.join_bound(known.present().count()));
        }
        self.bound.is_some_and(|bound| self.poll.values().count() >= bound)
    }
}
