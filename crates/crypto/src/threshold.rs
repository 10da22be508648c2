//! Threshold BLS signatures: any `f + 1` key shares sign for the cluster key, and `f` learn
//! nothing.
//!
//! Each key share makes a *signature share*, and `f + 1` of those combine into the signature.
//!
//! Public values are kept as fixed-size bytes and parsed where they are used, since blsttc's own
//! decoders accept empty or overlong input and panic later.
//!
//! Invariants:
//! - A combined signature is returned only after it has been checked against the cluster key.
//! - A key share has no `Debug` and no `Clone`, and is wiped when dropped.

use std::fmt;

use blsttc::{
    Fr, G1Affine, G1Projective, PublicKeySet, SecretKeySet, SecretKeyShare, SignatureShare,
    group::{Curve, Group, ff::Field},
};
use serde::{Deserialize, Serialize};
use zeroize::ZeroizeOnDrop;

use crate::{Hash, Invalid, Rng, SecretKey, keys::derive, memo::Memo};

/// A compressed point of G1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Point(#[serde(with = "serde_bytes")] pub(crate) [u8; 48]);

impl Point {
    /// Cuts concatenated compressed points apart, without checking them.
    pub(crate) fn split(bytes: &[u8]) -> Vec<Self> {
        bytes.as_chunks().0.iter().copied().map(Self).collect()
    }

    /// Decompresses the point without the costly check of its subgroup, so the point must have had
    /// that check before.
    pub(crate) fn parse_checked_earlier(&self) -> Result<G1Projective, Invalid> {
        Option::<G1Affine>::from(G1Affine::from_compressed_unchecked(&self.0))
            .map(Into::into)
            .ok_or(Invalid)
    }

    /// Compresses a point of the curve.
    pub(crate) fn of(point: &G1Projective) -> Self {
        Self(point.to_affine().to_compressed())
    }

    /// Concatenates points, which is the form that blsttc reads.
    pub(crate) fn join(points: &[Self]) -> Vec<u8> {
        points.iter().flat_map(|point| point.0).collect()
    }
}

/// Evaluates a committed polynomial for a member. It multiplies by hand, since the member's
/// abscissa has only a few bits, and the library's multiplication would go through all 255.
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

/// The public key of the cluster, or of one key share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ThresholdKey(pub(crate) Point);

/// A signature by the cluster key, or a signature share. A message has only one valid signature
/// under each key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ThresholdSignature(#[serde(with = "serde_bytes")] pub [u8; 96]);

/// The public commitment to how the cluster key is split. The public key of every key share follows
/// from it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commitment(pub(crate) Vec<Point>);

/// A key share: one member's secret part of the cluster key.
#[derive(Serialize, Deserialize, ZeroizeOnDrop)]
pub struct Share(pub(crate) [u8; 32]);

/// Makes a new cluster key, split into `members` key shares of which any `faults + 1` can sign. The
/// whole key is not kept.
pub fn deal(faults: usize, members: usize, rng: &mut Rng) -> (Commitment, Vec<Share>) {
    let secret = SecretKeySet::random(faults, rng);
    let shares = (0..members).map(|index| Share(secret.secret_key_share(index).to_bytes()));
    (Commitment(Point::split(&secret.public_keys().to_bytes())), shares.collect())
}

impl ThresholdKey {
    /// Checks a signature, or a signature share, over a digest. Recent results are cached.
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
    /// A random secret in the form of a key share, for a member of a group that makes a key without a dealer.
    pub fn generate(rng: &mut Rng) -> Self {
        Self(Fr::random(rng).to_bytes_be())
    }

    /// An ordinary key that reveals nothing of this secret, and is erased with it.
    pub fn derive_key(&self, domain: &str) -> SecretKey {
        SecretKey::from_seed(&derive(domain, &self.0, &[]))
    }

    /// A second copy, for a holder that must keep it in two places until one is durable.
    pub fn duplicate(&self) -> Self {
        Self(self.0)
    }

    fn parse(&self) -> Result<SecretKeyShare, Invalid> {
        SecretKeyShare::from_bytes(self.0).map_err(|_| Invalid)
    }

    /// Makes this key share's signature share over a digest.
    pub fn sign(&self, digest: &Hash) -> Result<ThresholdSignature, Invalid> {
        Ok(ThresholdSignature(self.parse()?.sign(digest.0).to_bytes()))
    }

    /// The public key that checks this key share's signature shares.
    pub fn key(&self) -> Result<ThresholdKey, Invalid> {
        Ok(ThresholdKey(Point(self.parse()?.public_key_share().to_bytes())))
    }
}

impl Commitment {
    fn parse(&self) -> Result<PublicKeySet, Invalid> {
        self.cluster_key()?;
        PublicKeySet::from_bytes(Point::join(&self.0)).map_err(|_| Invalid)
    }

    /// The public key that checks combined signatures.
    pub fn cluster_key(&self) -> Result<ThresholdKey, Invalid> {
        self.0.first().copied().map(ThresholdKey).ok_or(Invalid)
    }

    /// The public key of the key share with this index. The commitment must be a trusted one, since
    /// its points are not checked again.
    pub fn share_key(&self, index: usize) -> Result<ThresholdKey, Invalid> {
        static KEYS: Memo<Result<ThresholdKey, Invalid>, 256> = Memo::new();
        KEYS.get(&(self, index), || {
            let coefficients =
                self.0.iter().map(Point::parse_checked_earlier).collect::<Result<Vec<_>, _>>()?;
            Ok(ThresholdKey(Point::of(&evaluate(&coefficients, index))))
        })
    }

    /// Combines the first `f + 1` signature shares, and checks the result: interpolation itself
    /// succeeds on bad ones too.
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
