//! Vouchers: the signatures by which members of the service say that an epoch is still current.

use dbqs_config::{Configuration, Post, Quorum};
use dbqs_crypto::{
    Hash, Invalid, Purpose, Signature,
    forward::{EpochProof, EpochSigner},
};
use serde::{Deserialize, Serialize};

use crate::Message;

/// One member's signed statement that it was still in the epoch after the root was made.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Voucher {
    signature: Signature,
    proof: EpochProof,
}

#[derive(Serialize)]
struct StillCurrent(Hash);

impl Purpose for StillCurrent {
    const TAG: &str = "dbqs freshness";
}

/// Makes a member's answer to [`Message::Vouch`], signed with its key for the current epoch.
pub fn vouch(configuration: &Configuration, signer: &EpochSigner, root: Hash) -> Message {
    let signature = signer.key.sign(&StillCurrent(root).digest(&configuration.scope()));
    Message::Vouched(root, Voucher { signature, proof: signer.proof.clone() }.into())
}

/// The vouchers for one root in one epoch.
pub struct Vouchers {
    pub root: Hash,
    pub quorum: Quorum<usize, Voucher>,
}

impl Vouchers {
    /// Starts to collect vouchers for a root. It takes `2f + 1`: with the paper's `f + 1`, the
    /// liars and one correct member that is cut off could renew an old epoch for ever.
    pub fn new(configuration: &Configuration, root: Hash) -> Self {
        Self { root, quorum: Quorum::new(2 * configuration.service().faults() + 1) }
    }

    /// Asks the members that have not vouched yet.
    pub fn ask(&self, configuration: &Configuration, out: &mut impl Post<Message>) {
        let members = configuration.service().members.iter().enumerate();
        let missing = members.filter(|(index, _)| !self.quorum.has(index));
        for peer in missing.filter_map(|(_, member)| configuration.peer(*member)) {
            out.post(peer, Message::Vouch(self.root));
        }
    }

    /// Checks a voucher against the member's forward-secure key for this epoch, and counts it.
    pub fn add(
        &mut self,
        configuration: &Configuration,
        member: usize,
        voucher: Voucher,
    ) -> Result<(), Invalid> {
        let id = configuration.service().members.get(member).ok_or(Invalid)?;
        let root = configuration.server(*id).ok_or(Invalid)?.forward_key;
        let key = voucher.proof.verify(&root, configuration.epoch().0)?;
        key.verify(&StillCurrent(self.root).digest(&configuration.scope()), &voucher.signature)?;
        self.quorum.add(member, voucher);
        Ok(())
    }
}
