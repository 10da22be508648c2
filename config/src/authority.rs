//! The authority: a set of keys, of which so many must sign.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_crypto::{Hash, Invalid, PublicKey, Purpose, SecretKey, Signature, Signed};
use serde::{Deserialize, Serialize};

/// Who may change the cluster. Each key has a *holder*.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Authority {
    /// How many of the keys must sign.
    pub need: u8,
    pub keys: BTreeSet<PublicKey>,
}

/// A value with the signatures that holders have given it so far. Nobody has checked them yet.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cosigned<T> {
    body: T,
    signatures: BTreeMap<PublicKey, Signature>,
}

impl Authority {
    /// The most keys in an authority.
    pub const MAX_KEYS: usize = 16;

    /// One key alone.
    pub fn single(key: PublicKey) -> Self {
        Self { need: 1, keys: [key].into() }
    }

    /// Whether it needs at least one of its keys, and no more than it has.
    pub fn is_valid(&self) -> bool {
        self.keys.len() <= Self::MAX_KEYS && (1..=self.keys.len()).contains(&self.need.into())
    }

    /// The *root* of a cluster that this authority has founded: what profiles name, and the cluster's id is
    /// derived from. For one key it is that key. For several it is a hash, and nobody can sign for it.
    pub fn root(&self) -> PublicKey {
        match self.keys.first().filter(|_| self.keys.len() == 1) {
            Some(only) => *only,
            None => PublicKey(Hash::of("dbqs first authority", self).0),
        }
    }
}

impl<T: Purpose> Cosigned<T> {
    /// A value that nobody has signed yet.
    pub fn unsigned(body: T) -> Self {
        Self { body, signatures: BTreeMap::new() }
    }

    /// The value of level 1, which has one signature and does not name its `signer`.
    pub fn from_single(signed: Signed<T>, signer: PublicKey) -> Self {
        let (body, signature) = signed.into_parts();
        Self { body, signatures: [(signer, signature)].into() }
    }

    /// Its form of level 1, if `signer` alone has signed it.
    pub fn to_single(&self, signer: &PublicKey) -> Option<Signed<T>>
    where
        T: Clone,
    {
        let signature = self.signatures.get(signer).filter(|_| self.signatures.len() == 1)?;
        Some(Signed::from_parts(self.body.clone(), *signature))
    }

    /// Adds this key's signature.
    pub fn signed_by(mut self, cluster: &Hash, key: &SecretKey) -> Self {
        self.signatures.insert(key.public(), key.sign(&self.body.digest(cluster)));
        self
    }

    /// Adds a signature that was made elsewhere, without checking it.
    pub fn add(&mut self, signer: PublicKey, signature: Signature) {
        self.signatures.insert(signer, signature);
    }

    /// The value, without any check of its signatures.
    pub fn unverified(&self) -> &T {
        &self.body
    }

    /// The keys whose signatures verify.
    pub fn signers(&self, cluster: &Hash) -> BTreeSet<PublicKey> {
        let digest = self.body.digest(cluster);
        let signatures = self.signatures.iter().take(Authority::MAX_KEYS);
        signatures.filter(|(key, it)| key.verify(&digest, it).is_ok()).map(|it| *it.0).collect()
    }

    /// Drops the signatures that do not count for this authority.
    pub fn pruned(mut self, cluster: &Hash, authority: &Authority) -> Self {
        self.signatures.retain(|key, _| authority.keys.contains(key));
        let valid = self.signers(cluster);
        self.signatures.retain(|key, _| valid.contains(key));
        self
    }

    /// Checks that as many of the authority's keys have signed as it needs, and no others. So nobody can pad
    /// what a certificate carries.
    pub fn check(&self, cluster: &Hash, authority: &Authority) -> Result<&T, Invalid> {
        let is_approved = self.signatures.len() >= authority.need.max(1).into()
            && self.signatures.keys().all(|key| authority.keys.contains(key))
            && self.signers(cluster).len() == self.signatures.len();
        if is_approved { Ok(&self.body) } else { Err(Invalid) }
    }
}
