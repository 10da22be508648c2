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
    pub fn server(key: PublicKey) -> Self {
        Self { key, link: 0 }
    }
}

/// Takes the messages that a role wants sent. They may be lost, repeated or reordered, and none
/// leaves before all that was written ahead of it is synced.
pub trait Post<M> {
    fn post(&mut self, to: Peer, message: M);
}

impl<M> Post<M> for Vec<(Peer, M)> {
    fn post(&mut self, to: Peer, message: M) {
        self.push((to, message));
    }
}
