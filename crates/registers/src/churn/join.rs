//! The messages, and the join protocol that servers and clients share.

use std::time::Duration;

use dbqs_crypto::{Hash, PublicKey};
use serde::{Deserialize, Serialize};

use super::changes::{Known, Record};
use crate::entry::Entry;
use crate::poll::{Nonce, Poll};
use crate::role::Context;

/// A bound is fixed when its step begins. If servers leave faster than they should it may never be
/// reached, so a step that takes this long begins anew.
pub const RESTART_AFTER: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Message {
    /// With the digest of the sender's changes, and one that it wants passed on.
    Enter {
        nonce: Nonce,
        digest: Hash,
        news: Option<Record>,
    },
    EnterEcho {
        nonce: Nonce,
        changes: Vec<Record>,
        entry: Entry,
        is_joined: bool,
    },
    ChangeEcho(Record),
    /// A query, or with an entry an update.
    Ask(Nonce, Option<Entry>),
    /// With the server's entry, unless it answers an update.
    Answer(Nonce, Entry),
    UpdateEcho(Entry),
}

pub struct Join {
    /// With whether each had joined.
    pub poll: Poll<bool>,
    news: Option<Record>,
    bound: Option<usize>,
}

impl Join {
    pub fn new(cx: &mut Context<Message>, news: Option<Record>) -> Self {
        Self { poll: Poll::new(cx, 0), news, bound: None }
    }

    /// There is no broadcast, so it goes to each server as soon as that is known.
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

    /// For an echo whose changes have been merged. Says whether the join is complete.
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
