//! The clock, configuration, disk and outbox that the server lends to its replica.

use dbqs_config::{Configuration, Post, ServerId, Time, accusation::Accusations};
use dbqs_crypto::{Rng, forward::EpochSigner};
use dbqs_store::Disk;

use super::Prepared;
use crate::sync::message::Message;

/// What a replica works with, lent for one call.
pub struct Context<'a> {
    pub now: Time,
    pub configuration: &'a Configuration,
    /// This epoch's key for signing replies, if there is one. See [`crate::protocol::binding`].
    pub signer: Option<&'a EpochSigner>,
    pub disk: &'a mut Disk,
    /// What has been done ahead for the message that is being handled.
    pub prepared: &'a mut Prepared,
    pub rng: &'a mut Rng,
    /// Where to report a server that has sent a forged object.
    pub accusations: &'a mut Accusations,
    /// The outbox for sync messages to other servers.
    pub out: &'a mut dyn Post<Message>,
}

impl Context<'_> {
    /// Sends a sync message to `server`, or drops it if that server is no longer a peer.
    pub(crate) fn send(&mut self, server: ServerId, message: Message) {
        if let Some(peer) = self.configuration.peer(server) {
            self.out.post(peer, message);
        }
    }
}
