use std::fmt;

use dbqs_crypto::{
    Hash, Invalid, PublicKey, Purpose, Signed,
    threshold::{ThresholdKey, ThresholdSignature},
};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl Epoch {
    pub const FIRST: Self = Self(1);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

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
    pub generation: u32,
    pub epoch: Epoch,
}

/// The id that every signature in a cluster covers.
pub fn cluster_id(authority: &PublicKey) -> Hash {
    Hash::of("dbqs cluster id", authority)
}

/// The authority's word on which key signs configurations.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Founding {
    /// Rises with each disaster recovery.
    pub generation: u32,
    pub cluster_key: ThresholdKey,
}

impl Purpose for Founding {
    const TAG: &str = "dbqs founding";
}

/// What the cluster key says about an epoch.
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

/// Proves one epoch's configuration to anyone who knows the authority's public key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate {
    pub founding: Signed<Founding>,
    pub claim: Claim,
    pub signature: ThresholdSignature,
}

impl Certificate {
    pub fn verify(&self, authority: &PublicKey) -> Result<(), Invalid> {
        let cluster = cluster_id(authority);
        let founding = self.founding.check(&cluster, authority)?;
        if founding.generation != self.claim.tip.generation {
            return Err(Invalid);
        }
        founding.cluster_key.verify(&self.claim.digest(&cluster), &self.signature)
    }

    pub fn hash(&self) -> Hash {
        Hash::of("dbqs certificate hash", self)
    }
}
