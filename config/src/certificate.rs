//! Epochs, and the certificates that prove their configurations.
//!
//! The chain of trust has two links: the authority stands for the cluster key ([`Warrant`]), and the
//! cluster key signs each epoch's [`Claim`].

use std::fmt;

use dbqs_crypto::{
    Hash, Invalid, PublicKey, Purpose,
    threshold::{ThresholdKey, ThresholdSignature},
};
use serde::{Deserialize, Serialize};

use crate::Warrant;

/// The number of an epoch: a period during which the configuration does not change.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl Epoch {
    /// The epoch in which a cluster begins.
    pub const FIRST: Self = Self(1);

    /// The epoch after this one.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// The epoch before this one. It stops at zero.
    pub fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How far a process has followed the configurations; the default is "not at all". Any epoch under
/// a newer cluster key comes after every epoch under an older one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tip {
    /// Which cluster key signs: see [`Founding::generation`].
    pub generation: u32,
    pub epoch: Epoch,
}

/// The cluster's id, which is derived from its root. Every signature covers it.
pub fn cluster_id(root: &PublicKey) -> Hash {
    Hash::of("dbqs cluster id", root)
}

/// The authority's statement of which key signs configurations.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Founding {
    /// Tells cluster keys apart. It rises with each rekey and each disaster recovery.
    pub generation: u32,
    pub cluster_key: ThresholdKey,
}

impl Purpose for Founding {
    const TAG: &str = "dbqs founding";
}

/// What the cluster key signs for an epoch: its place in the chain, and its contents' hash.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub tip: Tip,
    /// The hash of the certificate before.
    pub previous: Hash,
    /// The Merkle root over the configuration's pages.
    pub root: Hash,
}

impl Purpose for Claim {
    const TAG: &str = "dbqs certificate";
}

/// Proves one epoch's configuration to anyone who knows the cluster's root.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate {
    pub founding: Warrant,
    pub claim: Claim,
    pub signature: ThresholdSignature,
}

impl Certificate {
    /// Checks that the authority stands for the cluster key, and that this key signed the claim. Whoever has a
    /// configuration must use [`Configuration::trusts`](crate::Configuration::trusts) for a newer one.
    pub fn verify(&self, root: &PublicKey) -> Result<(), Invalid> {
        let founding = self.founding.check(root)?;
        if founding.generation != self.claim.tip.generation {
            return Err(Invalid);
        }
        let digest = self.claim.digest(&self.founding.scope(&cluster_id(root)));
        founding.cluster_key.verify(&digest, &self.signature)
    }

    /// The hash by which the next epoch's claim names this certificate. It leaves a lineage out, since any
    /// sufficient set of holders may have signed that. The cluster key has only one signature for a claim.
    pub fn hash(&self) -> Hash {
        match self.founding {
            Warrant::Direct(_) => Hash::of("dbqs certificate hash", self),
            Warrant::Lineage(_) => Hash::of("dbqs claim hash", &(&self.claim, self.signature)),
        }
    }
}
