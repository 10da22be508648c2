//! Hands the cluster key to a new group without ever assembling it.
//!
//! Each old member is a [`Dealer`] of its own share, with a symmetric polynomial `P(x, y)` whose
//! constant term is that share. New member `i` gets the [`Row`] `P(i + 1, y)`. Its new share
//! interpolates `P(i + 1, 0)` over `f + 1` dealers. As `P` is symmetric, a member that lacks a row
//! can rebuild it from one [`RowPoint`] out of each of `f' + 1` other rows.

use blsttc::{
    Fr, G1Affine, G1Projective,
    group::{Curve, Group, ff::Field},
    poly::{BivarCommitment, BivarPoly, Poly},
};
use rand::SeedableRng;
use serde::{Deserialize, Serialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::{
    Hash, Invalid, Rng,
    keys::derive,
    memo,
    threshold::{Commitment, Point, Share, ThresholdKey},
};

/// The public commitment to a dealer's polynomial.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dealing(Vec<Point>);

pub struct Dealer(BivarPoly);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, ZeroizeOnDrop)]
pub struct Row(Vec<[u8; 32]>);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, ZeroizeOnDrop)]
pub struct RowPoint([u8; 32]);

fn scalar(bytes: &[u8; 32]) -> Result<Fr, Invalid> {
    Option::from(Fr::from_bytes_be(bytes)).ok_or(Invalid)
}

/// Where the polynomials are evaluated for a member. Zero is the secret's place.
fn abscissa(index: usize) -> Fr {
    Fr::from(index as u64) + Fr::one()
}

/// For each member, the polynomial that is one there and zero at the others. blsttc's own
/// interpolation fails whenever some of the samples fit a polynomial of lower degree.
fn lagrange_basis(members: &[usize]) -> Result<Vec<Poly>, Invalid> {
    let basis = |(at, member): (usize, &usize)| {
        let mut others = members.iter().enumerate().filter(|(other, _)| *other != at);
        others.try_fold(Poly::one(), |product, (_, other)| {
            let distance = abscissa(*member) - abscissa(*other);
            let scale: Fr = Option::from(distance.invert()).ok_or(Invalid)?;
            Ok(product * Poly::from(vec![-abscissa(*other) * scale, scale]))
        })
    };
    members.iter().enumerate().map(basis).collect()
}

/// The weights that give the value at zero from the values of these members.
fn weights(members: &[usize]) -> Result<Vec<Fr>, Invalid> {
    Ok(lagrange_basis(members)?.iter().map(|basis| basis.evaluate(0u64)).collect())
}

impl Dealer {
    /// The polynomial is pseudorandom in the share and `occasion`. So a restarted dealer deals the
    /// same one again, and erasing the share erases it too.
    pub fn new(share: &Share, occasion: &Hash, new_faults: usize) -> Result<Self, Invalid> {
        let mut rng = Rng::from_seed(*derive("dbqs dealing", &share.0, &occasion.0));
        let mut coefficients = Zeroizing::new(BivarPoly::random(new_faults, &mut rng).to_bytes());
        *coefficients.first_chunk_mut().ok_or(Invalid)? = share.0;
        BivarPoly::from_bytes(std::mem::take(&mut coefficients)).map(Self).map_err(|_| Invalid)
    }

    pub fn dealing(&self) -> Dealing {
        Dealing(Point::split(&self.0.commitment().to_bytes()))
    }

    pub fn row(&self, member: usize) -> Row {
        Row::from_poly(&self.0.row(abscissa(member)), self.0.degree())
    }
}

impl Dealing {
    pub fn hash(&self) -> Hash {
        Hash::of("dbqs dealing hash", self)
    }

    /// How many faults the group that is dealt to tolerates.
    pub fn faults(&self) -> Result<usize, Invalid> {
        (0..32).find(|degree| (degree + 1) * (degree + 2) / 2 == self.0.len()).ok_or(Invalid)
    }

    fn parse(&self) -> Result<BivarCommitment, Invalid> {
        self.faults()?;
        BivarCommitment::from_bytes(Point::join(&self.0)).map_err(|_| Invalid)
    }

    /// Checks that this is well formed, and deals the share whose key is `dealer`.
    pub fn check(&self, dealer: &ThresholdKey) -> Result<(), Invalid> {
        if self.0.first() != Some(&dealer.0) {
            return Err(Invalid);
        }
        memo::check("dealing", &[&self.hash().0], || self.parse().is_ok())
    }

    pub fn check_row(&self, member: usize, row: &Row) -> Result<(), Invalid> {
        if row.0.len() != self.faults()? + 1 {
            return Err(Invalid);
        }
        let expected = self.parse()?.row(abscissa(member)).to_bytes();
        if row.parse()?.commitment().to_bytes() == expected { Ok(()) } else { Err(Invalid) }
    }

    pub fn check_point(&self, from: usize, to: usize, point: &RowPoint) -> Result<(), Invalid> {
        let expected = self.parse()?.evaluate(abscissa(from), abscissa(to));
        let given = (G1Projective::generator() * scalar(&point.0)?).to_affine();
        if given == expected { Ok(()) } else { Err(Invalid) }
    }
}

impl Row {
    fn from_poly(poly: &Poly, degree: usize) -> Self {
        let mut coefficients = Zeroizing::new(poly.to_bytes()).as_chunks().0.to_vec();
        coefficients.resize(degree + 1, [0; 32]);
        Self(coefficients)
    }

    fn parse(&self) -> Result<Poly, Invalid> {
        Ok(self.0.iter().map(scalar).collect::<Result<Vec<_>, _>>()?.into())
    }

    /// The one point that this row shares with `member`'s. Nobody else may see it.
    pub fn point_for(&self, member: usize) -> Result<RowPoint, Invalid> {
        Ok(RowPoint(self.parse()?.evaluate(abscissa(member)).to_bytes_be()))
    }

    /// Rebuilds a row from `f' + 1` checked points, each with the index of its sender.
    pub fn rebuild(points: &[(usize, &RowPoint)]) -> Result<Self, Invalid> {
        let senders: Vec<_> = points.iter().map(|(from, _)| *from).collect();
        let mut row = Poly::zero();
        for (basis, (_, point)) in lagrange_basis(&senders)?.into_iter().zip(points) {
            row += basis * scalar(&point.0)?;
        }
        Ok(Self::from_poly(&row, points.len().checked_sub(1).ok_or(Invalid)?))
    }
}

/// A member's new share, from its row of each fixed dealing, by dealer.
pub fn combine_rows(rows: &[(usize, &Row)]) -> Result<Share, Invalid> {
    let dealers: Vec<_> = rows.iter().map(|(dealer, _)| *dealer).collect();
    let mut share = Fr::zero();
    for (weight, (_, row)) in weights(&dealers)?.into_iter().zip(rows) {
        share += weight * scalar(row.0.first().ok_or(Invalid)?)?;
    }
    Ok(Share(share.to_bytes_be()))
}

/// The new group's commitment, from the fixed dealings, by dealer.
pub fn combine_dealings(dealings: &[(usize, &Dealing)]) -> Result<Commitment, Invalid> {
    let dealers: Vec<_> = dealings.iter().map(|(dealer, _)| *dealer).collect();
    let faults = dealings.first().ok_or(Invalid)?.1.faults()?;
    let mut sums = vec![G1Projective::identity(); faults + 1];
    for (weight, (_, dealing)) in weights(&dealers)?.into_iter().zip(dealings) {
        for (power, sum) in sums.iter_mut().enumerate() {
            // The coefficient of y^power in P(0, y), in blsttc's triangular order.
            let point = dealing.0.get(power * (power + 1) / 2).ok_or(Invalid)?;
            let point: Option<G1Affine> = G1Affine::from_compressed(&point.0).into();
            *sum += point.ok_or(Invalid)? * weight;
        }
    }
    Ok(Commitment(sums.iter().map(|sum| Point(sum.to_affine().to_compressed())).collect()))
}
