//! Freshness by forgetting (Martin and Alvisi): a replica signs each reply with a key that it
//! erases on leaving the epoch, so former servers cannot answer for it, whoever takes them over.
//!
//! Each reply is signed, and not each connection, since a connection outlives the epoch.

use std::collections::BTreeMap;

use dbqs_config::{Configuration, Freshness, ServerId};
use dbqs_crypto::{Hash, Invalid, PublicKey, forward::EpochSigner};

use super::message::{Answer, Binding, Reply};

/// `None` for a reply that needs no binding, since it counts towards nothing. A value is covered by
/// its header.
fn digest(configuration: &Configuration, reply: &Reply) -> Option<Hash> {
    if configuration.policy().freshness != Freshness::Forgetting {
        return None;
    }
    let covered = match &reply.answer {
        Answer::Found { signed, .. } => Hash::of("dbqs found", &signed.header),
        Answer::Refused(refusal) if !refusal.is_final() => return None,
        whole => Hash::of("dbqs answer", whole),
    };
    Some(Hash::of("dbqs reply", &(configuration.scope(), reply.id, covered)))
}

pub fn bind(
    configuration: &Configuration,
    signer: &EpochSigner,
    with_proof: bool,
    reply: &mut Reply,
) {
    reply.binding = digest(configuration, reply).map(|digest| {
        let proof = with_proof.then(|| signer.proof.clone());
        Binding { signature: signer.key.sign(&digest), proof }.into()
    });
}

/// The replicas' keys for one epoch, as far as a client has checked them.
#[derive(Default)]
pub struct EpochKeys(BTreeMap<ServerId, PublicKey>);

impl EpochKeys {
    pub fn has(&self, server: ServerId) -> bool {
        self.0.contains_key(&server)
    }

    pub fn check(
        &mut self,
        configuration: &Configuration,
        from: ServerId,
        reply: &Reply,
    ) -> Result<(), Invalid> {
        let Some(digest) = digest(configuration, reply) else { return Ok(()) };
        let Binding { signature, proof } = reply.binding.as_deref().ok_or(Invalid)?;
        if !self.has(from) {
            let root = configuration.server(from).ok_or(Invalid)?.forward_key;
            self.0.insert(
                from,
                proof.as_ref().ok_or(Invalid)?.verify(&root, configuration.epoch().0)?,
            );
        }
        self.0.get(&from).ok_or(Invalid)?.verify(&digest, signature)
    }
}
