use dbqs_config::{Configuration, Post, ServerId, Time, accusation::Accusations};
use dbqs_crypto::{Rng, forward::EpochSigner};
use dbqs_store::Disk;

use crate::sync::message::Message;

/// What a replica works with, lent for one call.
pub struct Context<'a> {
    pub now: Time,
    pub configuration: &'a Configuration,
    pub signer: Option<&'a EpochSigner>,
    pub disk: &'a mut Disk,
    pub rng: &'a mut Rng,
    pub accusations: &'a mut Accusations,
    pub out: &'a mut dyn Post<Message>,
}

impl Context<'_> {
    pub(crate) fn send(&mut self, server: ServerId, message: Message) {
        if let Some(peer) = self.configuration.peer(server) {
            self.out.post(peer, message);
        }
    }
}
