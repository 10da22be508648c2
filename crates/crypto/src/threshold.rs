//! Threshold BLS signatures: any `f + 1` shares sign for the cluster key, and `f` learn nothing.
//!
//! Public values are kept as fixed-size bytes and parsed where they are used, since blsttc's own
//! decoders accept empty or overlong input and panic later.

use std::fmt;

use blsttc::{
    G1Affine, G1Projective, PublicKeySet, SecretKeySet, SecretKeyShare, SignatureShare,
    group::{Curve, Group},
};
use serde::{Deserialize, Serialize};
use zeroize::ZeroizeOnDrop;

use crate::{Hash, Invalid, Rng, memo::Memo};

/// A compressed point of G1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Point(#[serde(with = "serde_bytes")] pub(crate) [u8; 48]);

impl Point {
    pub(crate) fn split(bytes: &[u8]) -> Vec<Self> {
        bytes.as_chunks().0.iter().copied().map(Self).collect()
    }

    /// Leaves out the costly check of the subgroup, so the point must have had one before.
    pub(crate) fn parse_checked_earlier(&self) -> Result<G1Projective, Invalid> {
        Option::<G1Affine>::from(G1Affine::from_compressed_unchecked(&self.0))
            .map(Into::into)
            .ok_or(Invalid)
    }

    pub(crate) fn of(point: &G1Projective) -> Self {
        Self(point.to_affine().to_compressed())
    }

    pub(crate) fn join(points: &[Self]) -> Vec<u8> {
        points.iter().flat_map(|point| point.0).collect()
    }
}

/// A committed polynomial's value for a member. Its abscissa has a few bits, and the library's
/// multiplication would go through all 255.
pub(crate) fn evaluate(coefficients: &[G1Projective], member: usize) -> G1Projective {
    let abscissa = member.saturating_add(1);
    coefficients.iter().rev().fold(G1Projective::identity(), |sum, coefficient| {
        let product =
            (0..=abscissa.ilog2()).rev().fold(G1Projective::identity(), |product, bit| {
                if abscissa >> bit & 1 == 1 { product.double() + sum } else { product.double() }
            });
        product + coefficient
    })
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
        static VERIFIED: Memo<Result<(), Invalid>, 512> = Memo::new();
        VERIFIED.get(&(self, digest, signature), || {
            let key = blsttc::PublicKey::from_bytes(self.0.0).or(Err(Invalid))?;
            let signature = blsttc::Signature::from_bytes(signature.0).or(Err(Invalid))?;
            key.verify(&signature, digest.0).then_some(()).ok_or(Invalid)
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
        static KEYS: Memo<Result<ThresholdKey, Invalid>, 256> = Memo::new();
        KEYS.get(&(self, index), || {
            let coefficients =
                self.0.iter().map(Point::parse_checked_earlier).collect::<Result<Vec<_>, _>>()?;
            Ok(ThresholdKey(Point::of(&evaluate(&coefficients, index))))
        })
    }

    /// Combines the first `f + 1` signature shares, and checks the result: interpolation itself
    /// succeeds on bad shares too.
    pub fn combine(
        &self,
        digest: &Hash,
        shares: impl IntoIterator<Item = (usize, ThresholdSignature)>,
    ) -> Result<ThresholdSignature, Invalid> {
        static COMBINED: Memo<Result<ThresholdSignature, Invalid>, 128> = Memo::new();
        let shares: Vec<_> = shares.into_iter().take(self.0.len()).collect();
        let signature = COMBINED.get(&(self, &shares), || {
            let parse = |(index, share): &(usize, ThresholdSignature)| {
                Ok((*index, SignatureShare::from_bytes(share.0).or(Err(Invalid))?))
            };
            let parsed = shares.iter().map(parse).collect::<Result<Vec<_>, Invalid>>()?;
            let combined = self.parse()?.combine_signatures(parsed).or(Err(Invalid))?;
            Ok(ThresholdSignature(combined.to_bytes()))
        })?;
        self.cluster_key()?.verify(digest, &signature)?;
        Ok(signature)
    }
}
