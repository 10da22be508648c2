//! Freshness by forgetting (Martin and Alvisi): a replica signs each reply with a key that it
//! erases on leaving the epoch, so former servers cannot answer for it, whoever takes them over.
//!
//! Each reply is signed, and not each connection, since a connection outlives the epoch.

use std::collections::BTreeMap;

use dbqs_config::{Configuration, Freshness, ServerId};
use dbqs_crypto::{Hash, Invalid, PublicKey, forward::EpochSigner};

use super::{
    message::{Answer, Binding, Reply},
    object::Object,
};

/// The hash that a reply's binding signs. A value is covered by its header.
///
/// It is `None` if no binding is needed: the cluster proves freshness in another way, or the reply
/// is a temporary refusal, which counts towards nothing, or a slice, which proves itself.
fn digest(configuration: &Configuration, reply: &Reply) -> Option<Hash> {
    if configuration.policy().freshness != Freshness::Forgetting {
        return None;
    }
    let covered = match &reply.answer {
        Answer::Found { signed, .. } | Answer::Cut(Object { signed, .. }) => {
            Hash::of("dbqs found", &signed.header)
        }
        Answer::Slice(_) => return None,
        Answer::Refused(refusal) if !refusal.is_final() => return None,
        whole => Hash::of("dbqs answer", whole),
    };
    Some(Hash::of("dbqs reply", &(configuration.scope(), reply.id, covered)))
}

/// Signs a reply with this epoch's key, if it needs a binding. `with_proof` adds the proof that the
/// key is ours, for a client that does not have the key yet.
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
    /// Whether this server's key for the epoch is known, so that it need not be proved again.
    pub fn has(&self, server: ServerId) -> bool {
        self.0.contains_key(&server)
    }

    /// Checks a reply's binding, if it needs one. The first time, this also checks the proof of the
    /// sender's key, and remembers the key.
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
