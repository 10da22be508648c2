//! How protocol code names the other end of a connection, and sends to it without doing I/O.

use dbqs_crypto::PublicKey;

/// The other end of an authenticated connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Peer {
    pub key: PublicKey,
    /// Tells apart the connections that peers opened to us: many processes may use one account.
    /// Zero is the connection that we open to a server.
    pub link: u64,
}

impl Peer {
    /// The server with this key, reached over the connection that we open to it.
    pub fn server(key: PublicKey) -> Self {
        Self { key, link: 0 }
    }
}

/// Takes the messages that a role wants sent. They may be lost, repeated or reordered, and none
/// leaves before all that was written ahead of it is durable.
pub trait Post<M> {
    /// Queues a message for a peer.
    fn post(&mut self, to: Peer, message: M);
}

impl<M> Post<M> for Vec<(Peer, M)> {
    fn post(&mut self, to: Peer, message: M) {
        self.push((to, message));
    }
}

/// A connection that carries less than this counts as stalled.
pub const SLOWEST_BYTES_PER_SECOND: u64 = 4096;

/// The bytes that the present connection to a peer has carried. They tell a slow link from a silent
/// peer. Short and long messages are sent apart, each kind in order, and so are counted apart.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    /// What we have sent.
    pub queued: [u64; 2],
    /// How much of that has reached the peer's machine.
    pub delivered: [u64; 2],
    /// What has come from the peer, whole messages or not.
    pub received: u64,
}
