//! The messages of all roles, in one envelope.
//!
//! Internal to dbqs. The transport agrees on the version of this format when it connects. Variants
//! are numbered by their place, so new ones go last.

pub mod report;

use bytes::Bytes;
use dbqs_config::{Peer, Post, Tip, follow};
use dbqs_crypto::codec::{self, Malformed};
use dbqs_dht::message::{Reply, Request};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope {
    /// The sender's epoch when it made the message.
    pub tip: Tip,
    pub body: Body,
}

macro_rules! body {
    ($($variant:ident($message:ty),)*) => {
        #[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
        pub enum Body {
            $($variant($message),)*
        }

        $(impl From<$message> for Body {
            fn from(message: $message) -> Self {
                Self::$variant(message)
            }
        })*
    };
}

body! {
    Follow(follow::Message),
    Request(Request),
    Reply(Reply),
    Report(report::Message),
}

impl Envelope {
    pub fn encode(&self) -> Bytes {
        codec::encode_after(Vec::with_capacity(512), self).into()
    }

    pub fn decode(frame: &[u8]) -> Result<Self, Malformed> {
        codec::decode(frame)
    }
}

/// A message on its way out.
#[derive(Debug, Clone)]
pub struct Transmit {
    pub to: Peer,
    pub envelope: Envelope,
}

/// Puts each role's messages in envelopes.
#[derive(Default)]
pub struct Outbox {
    pub tip: Tip,
    pub transmits: Vec<Transmit>,
}

impl<M: Into<Body>> Post<M> for Outbox {
    fn post(&mut self, to: Peer, message: M) {
        let envelope = Envelope { tip: self.tip, body: message.into() };
        self.transmits.push(Transmit { to, envelope });
    }
}
