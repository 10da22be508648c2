//! Threshold BLS signatures: any `f + 1` shares sign for the cluster key, and `f` learn nothing.
//!
//! Public values are kept as fixed-size bytes and parsed where they are used, since blsttc's own
//! decoders accept empty or overlong input and panic later.

use std::fmt;

use blsttc::{PublicKeySet, SecretKeySet, SecretKeyShare, SignatureShare};
use serde::{Deserialize, Serialize};
use zeroize::ZeroizeOnDrop;

use crate::{Hash, Invalid, Rng, memo};

/// A compressed point of G1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Point(#[serde(with = "serde_bytes")] pub(crate) [u8; 48]);

impl Point {
    pub(crate) fn split(bytes: &[u8]) -> Vec<Self> {
        bytes.as_chunks().0.iter().copied().map(Self).collect()
    }

    pub(crate) fn join(points: &[Self]) -> Vec<u8> {
        points.iter().flat_map(|point| point.0).collect()
    }
}

/// The public key of the cluster, or of one share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ThresholdKey(pub(crate) Point);

/// A signature by the cluster key, or by one share. A message has only one valid signature.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ThresholdSignature(#[serde(with = "serde_bytes")] pub [u8; 96]);

/// The public side of a sharing, from which the key of every share follows.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commitment(pub(crate) Vec<Point>);

#[derive(Serialize, Deserialize, ZeroizeOnDrop)]
pub struct Share(pub(crate) [u8; 32]);

/// Makes a new key, split so that `faults + 1` of the `members` shares sign. The key is not kept.
pub fn deal(faults: usize, members: usize, rng: &mut Rng) -> (Commitment, Vec<Share>) {
    let secret = SecretKeySet::random(faults, rng);
    let shares = (0..members).map(|index| Share(secret.secret_key_share(index).to_bytes()));
    (Commitment(Point::split(&secret.public_keys().to_bytes())), shares.collect())
}

impl ThresholdKey {
    pub fn verify(&self, digest: &Hash, signature: &ThresholdSignature) -> Result<(), Invalid> {
        memo::check("bls", &[&self.0.0, &digest.0, &signature.0], || {
            let key = blsttc::PublicKey::from_bytes(self.0.0);
            let signature = blsttc::Signature::from_bytes(signature.0);
            key.is_ok_and(|key| signature.is_ok_and(|signature| key.verify(&signature, digest.0)))
        })
    }
}

impl fmt::Display for ThresholdKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0.0))
    }
}

impl Share {
    fn parse(&self) -> Result<SecretKeyShare, Invalid> {
        SecretKeyShare::from_bytes(self.0).map_err(|_| Invalid)
    }

    pub fn sign(&self, digest: &Hash) -> Result<ThresholdSignature, Invalid> {
        Ok(ThresholdSignature(self.parse()?.sign(digest.0).to_bytes()))
    }

    pub fn key(&self) -> Result<ThresholdKey, Invalid> {
        Ok(ThresholdKey(Point(self.parse()?.public_key_share().to_bytes())))
    }
}

impl Commitment {
    fn parse(&self) -> Result<PublicKeySet, Invalid> {
        self.cluster_key()?;
        PublicKeySet::from_bytes(Point::join(&self.0)).map_err(|_| Invalid)
    }

    pub fn cluster_key(&self) -> Result<ThresholdKey, Invalid> {
        self.0.first().copied().map(ThresholdKey).ok_or(Invalid)
    }

    pub fn share_key(&self, index: usize) -> Result<ThresholdKey, Invalid> {
        Ok(ThresholdKey(Point(self.parse()?.public_key_share(index).to_bytes())))
    }

    /// Combines the first `f + 1` signature shares, and checks the result: interpolation itself
    /// succeeds on bad shares too.
    pub fn combine(
        &self,
        digest: &Hash,
        shares: impl IntoIterator<Item = (usize, ThresholdSignature)>,
    ) -> Result<ThresholdSignature, Invalid> {
        let parsed = shares
            .into_iter()
            .take(self.0.len())
            .map(|(index, share)| SignatureShare::from_bytes(share.0).map(|share| (index, share)))
            .collect::<Result<Vec<_>, _>>()
            .map_err(|_| Invalid)?;
        let combined = self.parse()?.combine_signatures(parsed).map_err(|_| Invalid)?;
        let signature = ThresholdSignature(combined.to_bytes());
        self.cluster_key()?.verify(digest, &signature)?;
        Ok(signature)
    }
}
