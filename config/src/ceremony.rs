//! What servers exchange to make a cluster key together, with no dealer. The membership crate has their steps.
//!
//! Each member *pledges* itself to a random secret. Once it has seen all pledges, it *reveals* a dealing of that
//! secret. Once it has checked all dealings, it *confirms* the transcript. The key counts only if all have.

use dbqs_crypto::{
    Hash, Invalid, PublicKey, Purpose, Signature, Signed,
    resharing::Dealing,
    threshold::{Commitment, ThresholdSignature},
};
use serde::{Deserialize, Serialize};

use crate::{Authority, Cosigned, Founding, ServerId, request::Request};

/// The authority's word on who is to make a cluster key. They are its first membership service.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charter {
    pub generation: u32,
    /// Each with its identity key. A member's place here is the index of its key share.
    pub members: Vec<(ServerId, PublicKey)>,
}

/// Binds a member to its secret before it knows anything of the others', so that it cannot choose the key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pledge {
    /// The hash of the secret's public key.
    pub secret: Hash,
    /// The key to which its rows are encrypted. It is erased afterwards, so they can travel in public.
    pub inbox: PublicKey,
}

/// A member's dealing of its secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reveal {
    pub dealing: Dealing,
    /// The secret's own signature. Without it, a member could deal the difference to a key of its choice.
    pub possession: ThresholdSignature,
    /// Each member's row, encrypted for it.
    pub rows: Vec<Vec<u8>>,
}

/// What every member signs, once its key share is on its disk.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transcript {
    /// The hash of the request, the pledges and the dealings.
    pub exchanged: Hash,
    pub commitment: Commitment,
}

/// A member's last word.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Confirmation {
    /// Over the transcript.
    pub signature: Signature,
    /// Its signature share of the first certificate, unless a running service signs that.
    pub first_certificate: Option<ThresholdSignature>,
}

/// The proof of a cluster key that nobody has dealt.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct JointKey {
    /// The request that holds the charter.
    pub request: Cosigned<Request>,
    pub transcript: Transcript,
    /// Of every member, in order.
    pub signatures: Vec<Signature>,
}

/// Asks a member for its next contribution. Anyone may carry these, as each part is signed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summons {
    pub request: Cosigned<Request>,
    /// Those of all members, or none yet.
    pub pledges: Vec<Signed<Pledge>>,
    /// Likewise.
    pub reveals: Vec<Signed<Reveal>>,
}

/// A member's answer to a [`Summons`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Contribution {
    Pledge(Signed<Pledge>),
    Reveal(Signed<Reveal>),
    Confirmation(Confirmation),
    /// The member with this index has dealt it a false row.
    Objection(usize),
}

impl Purpose for Pledge {
    const TAG: &str = "dbqs pledge";
}

impl Purpose for Reveal {
    const TAG: &str = "dbqs reveal";
}

impl Purpose for Transcript {
    const TAG: &str = "dbqs transcript";
}

impl Charter {
    /// How many of the members may be faulty.
    pub fn faults(&self) -> usize {
        self.members.len().saturating_sub(1) / 3
    }

    /// The index of the member with this identity key.
    pub fn index_of(&self, key: &PublicKey) -> Option<usize> {
        self.members.iter().position(|member| member.1 == *key)
    }
}

/// The scope of all that is signed in the ceremony for this request.
pub fn scope(cluster: &Hash, request: &Request) -> Hash {
    Hash::of("dbqs ceremony scope", &(cluster, request.hash()))
}

impl JointKey {
    /// Checks that the authority has named the members, and that all of them have confirmed.
    pub fn check(&self, cluster: &Hash, authority: &Authority) -> Result<Founding, Invalid> {
        let request = self.request.check(cluster, authority)?;
        let Charter { generation, members } = request.change.charter().ok_or(Invalid)?;
        if members.is_empty() || members.len() != self.signatures.len() {
            return Err(Invalid);
        }
        let digest = self.transcript.digest(&scope(cluster, request));
        members
            .iter()
            .zip(&self.signatures)
            .try_for_each(|((_, key), it)| key.verify(&digest, it))?;
        Ok(Founding {
            generation: *generation,
            cluster_key: self.transcript.commitment.cluster_key()?,
        })
    }
}
