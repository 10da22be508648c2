//! The messages of all roles, in one envelope.
//!
//! Internal to dbqs. The transport agrees on the version of this format when it connects. Variants
//! are numbered by their place, so new ones go last.

pub mod report;

use bytes::Bytes;
use dbqs_config::{Peer, Post, Tip, follow, request};
use dbqs_crypto::codec::{self, Malformed};
use dbqs_dht::protocol::message::{Reply, Request};
use serde::{Deserialize, Serialize};

/// One message as it travels in a frame. It carries the sender's tip, so that whoever is behind
/// finds out.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Envelope {
    /// The sender's epoch when it made the message.
    pub tip: Tip,
    pub body: Body,
}

macro_rules! body {
    ($($variant:ident($message:ty),)*) => {
        /// The message inside an envelope, with one variant for each protocol.
        #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
        pub enum Body {
            $($variant($message),)*
        }

        /// Which variant a [`Body`] is. That is encoded first.
        #[derive(Deserialize)]
        enum Kind {
            $($variant,)*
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
    Authority(request::Message),
    Probe(dbqs_committee::Message),
    Freshness(dbqs_aggregator::Message),
    Membership(Opaque),
    Sync(dbqs_dht::sync::message::Message),
}

/// A message of the membership service, still encoded, so that clients need none of its code.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opaque {
    pub bytes: Bytes,
    /// Whether it carries secrets, and so must travel on a connection of its own.
    #[serde(skip)]
    pub secret: bool,
}

impl std::fmt::Debug for Opaque {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes", self.bytes.len())
    }
}

impl Body {
    /// The memory that it takes, near enough to bound a queue by.
    pub fn rough_size(&self) -> usize {
        size_of::<Transmit>() + codec::encoded_size(self)
    }
}

impl Envelope {
    /// The bytes of the frame that carries this envelope.
    pub fn encode(&self) -> Bytes {
        codec::encode_after(Vec::with_capacity(codec::encoded_size(self)), self).into()
    }

    /// Whether a frame holds a client's request or a sync message, judged by its first bytes alone.
    pub fn is_for_replica(frame: &[u8]) -> bool {
        let kind = codec::decode_prefix::<(Tip, Kind)>(frame);
        matches!(kind, Ok((_, Kind::Request | Kind::Sync)))
    }

    /// Decodes a frame from a peer, with a bound on the number of values in it.
    pub fn decode(frame: &[u8]) -> Result<Self, Malformed> {
        codec::decode_bounded(frame)
    }

    /// Like `decode`, but a long value may stay in the frame's memory. Only a long frame has that to itself.
    pub fn decode_shared(frame: &Bytes) -> Result<Self, Malformed> {
        match frame.len() > 64 << 10 {
            true => dbqs_crypto::shared_bytes::within(frame, Self::decode),
            false => Self::decode(frame),
        }
    }
}

/// A message on its way out.
#[derive(Debug, Clone)]
pub struct Transmit {
    pub to: Peer,
    pub envelope: Envelope,
}

impl Transmit {
    /// Whether it carries secrets of the cluster key, and so must travel on a connection of its
    /// own.
    pub fn is_secret(&self) -> bool {
        matches!(&self.envelope.body, Body::Membership(message) if message.secret)
    }
}

/// Puts each role's messages in envelopes.
#[derive(Default)]
pub struct Outbox {
    /// The tip that goes on each envelope. The owner keeps it up to date.
    pub tip: Tip,
    pub transmits: Vec<Transmit>,
}

impl<M: Into<Body>> Post<M> for Outbox {
    fn post(&mut self, to: Peer, message: M) {
        let envelope = Envelope { tip: self.tip, body: message.into() };
        self.transmits.push(Transmit { to, envelope });
    }
}
