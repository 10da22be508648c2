//! Hands the cluster key to a new group without ever assembling it.
//!
//! Each old member is a [`Dealer`] of its own key share, with a symmetric polynomial `P(x, y)`
//! whose constant term is that key share. New member `i` gets the [`Row`] `P(i + 1, y)`. Its new
//! key share interpolates `P(i + 1, 0)` over `f + 1` dealers. As `P` is symmetric, a member that
//! lacks a row can rebuild it from one [`RowPoint`] out of each of `f' + 1` other rows. Here the
//! old group tolerates `f` faults, and the new one `f'`.
//!
//! Invariants:
//! - The cluster key stays the same, given `f + 1` checked dealings from distinct dealers.
//! - Dealers, rows and points have no `Debug`, and are wiped when dropped.

use blsttc::{
    Fr, G1Projective,
    group::{Group, ff::Field},
    poly::{BivarCommitment, Poly},
};
use rand::SeedableRng;
use serde::{Deserialize, Serialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::{
    Hash, Invalid, Rng,
    keys::derive,
    memo::Memo,
    threshold::{Commitment, Point, Share, ThresholdKey, evaluate},
};

/// The public commitment to a dealer's polynomial.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dealing(Vec<Point>);

/// An old member's secret polynomial, with which it deals its key share to the new group.
///
/// It keeps the coefficients itself, since blsttc's polynomial can be given a constant term only
/// through a buffer that it frees unwiped.
#[derive(ZeroizeOnDrop)]
pub struct Dealer {
    coefficients: Vec<[u8; 32]>,
    degree: usize,
}

/// Where the coefficient of `x^i y^j` is. Symmetric ones are stored once.
fn place(i: usize, j: usize) -> usize {
    i.min(j) + i.max(j) * (i.max(j) + 1) / 2
}

/// One new member's secret part of a dealing: the dealer's polynomial with `x` fixed at that
/// member.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, ZeroizeOnDrop)]
pub struct Row(Vec<[u8; 32]>);

/// The secret value at which two members' rows cross. One sends it to help the other rebuild its
/// row.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, ZeroizeOnDrop)]
pub struct RowPoint([u8; 32]);

fn scalar(bytes: &[u8; 32]) -> Result<Fr, Invalid> {
    Option::from(Fr::from_bytes_be(bytes)).ok_or(Invalid)
}

fn check_opens(secret: &[u8; 32], committed: &G1Projective) -> Result<(), Invalid> {
    if G1Projective::generator() * scalar(secret)? == *committed { Ok(()) } else { Err(Invalid) }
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
    /// Makes the polynomial for a new group that tolerates `new_faults`. It is pseudorandom in the
    /// key share and `occasion`. So a restarted dealer deals the same one again, and erasing the
    /// key share erases it too.
    pub fn new(share: &Share, occasion: &Hash, new_faults: usize) -> Result<Self, Invalid> {
        let seed = derive("dbqs dealing", &share.0, &occasion.0);
        let coefficient = |at: usize| match at {
            0 => share.0,
            _ => Fr::random(Rng::from_seed(*derive(
                "dbqs coefficient",
                &seed,
                &(at as u64).to_be_bytes(),
            )))
            .to_bytes_be(),
        };
        scalar(&share.0)?;
        Ok(Self {
            coefficients: (0..=place(new_faults, new_faults)).map(coefficient).collect(),
            degree: new_faults,
        })
    }

    fn coefficient(&self, at: usize) -> Fr {
        self.coefficients.get(at).and_then(|bytes| scalar(bytes).ok()).unwrap_or_default()
    }

    /// The public commitment, against which rows and points are checked.
    pub fn dealing(&self) -> Dealing {
        let committed =
            (0..self.coefficients.len()).map(|at| G1Projective::generator() * self.coefficient(at));
        Dealing(committed.map(|point| Point::of(&point)).collect())
    }

    /// The row for the new member with this index. Nobody else may see it.
    pub fn row(&self, member: usize) -> Row {
        let at_member = |j| {
            (0..=self.degree)
                .rev()
                .fold(Fr::zero(), |sum, i| sum * abscissa(member) + self.coefficient(place(i, j)))
        };
        Row((0..=self.degree).map(|j| at_member(j).to_bytes_be()).collect())
    }
}

impl Dealing {
    /// The hash by which a candidate's acknowledgement names this dealing.
    pub fn hash(&self) -> Hash {
        Hash::of("dbqs dealing hash", self)
    }

    /// How many faults the group that is dealt to tolerates.
    pub fn faults(&self) -> Result<usize, Invalid> {
        (0..32).find(|degree| (degree + 1) * (degree + 2) / 2 == self.0.len()).ok_or(Invalid)
    }

    /// The public key of the secret that it deals.
    pub fn key(&self) -> Result<ThresholdKey, Invalid> {
        self.0.first().copied().map(ThresholdKey).ok_or(Invalid)
    }

    fn check_points(&self) -> Result<(), Invalid> {
        static CHECKED: Memo<Result<(), Invalid>, 256> = Memo::new();
        self.faults()?;
        CHECKED.get(self, || {
            BivarCommitment::from_bytes(Point::join(&self.0)).map(drop).or(Err(Invalid))
        })
    }

    /// The commitment to `P(x, y)` for a member's `x`, or else for zero.
    fn row(&self, member: Option<usize>) -> Result<Vec<G1Projective>, Invalid> {
        self.check_points()?;
        let points =
            self.0.iter().map(Point::parse_checked_earlier).collect::<Result<Vec<_>, _>>()?;
        let at = |i, j| points.get(place(i, j)).copied().ok_or(Invalid);
        let powers = 0..=self.faults()?;
        let coefficient = |j| match member {
            Some(member) => Ok(evaluate(
                &powers.clone().map(|i| at(i, j)).collect::<Result<Vec<_>, _>>()?,
                member,
            )),
            None => at(0, j),
        };
        powers.clone().map(coefficient).collect()
    }

    /// Checks that this is well formed, and deals the key share whose public key is `dealer`.
    pub fn check(&self, dealer: &ThresholdKey) -> Result<(), Invalid> {
        if self.0.first() != Some(&dealer.0) {
            return Err(Invalid);
        }
        self.check_points()
    }

    /// Checks that `row` is the one that this dealing commits to for `member`.
    pub fn check_row(&self, member: usize, row: &Row) -> Result<(), Invalid> {
        let expected = self.row(Some(member))?;
        if row.0.len() != expected.len() {
            return Err(Invalid);
        }
        row.0
            .iter()
            .zip(&expected)
            .try_for_each(|(secret, committed)| check_opens(secret, committed))
    }

    /// Checks that `point` is where the row of member `from` crosses that of member `to`.
    pub fn check_point(&self, from: usize, to: usize, point: &RowPoint) -> Result<(), Invalid> {
        check_opens(&point.0, &evaluate(&self.row(Some(from))?, to))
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

    /// The one point that this row has in common with `member`'s. Nobody else may see it.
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

/// A member's new key share, from its row of each fixed dealing, each with its dealer's index.
pub fn combine_rows(rows: &[(usize, &Row)]) -> Result<Share, Invalid> {
    let dealers: Vec<_> = rows.iter().map(|(dealer, _)| *dealer).collect();
    let mut share = Fr::zero();
    for (weight, (_, row)) in weights(&dealers)?.into_iter().zip(rows) {
        share += weight * scalar(row.0.first().ok_or(Invalid)?)?;
    }
    Ok(Share(share.to_bytes_be()))
}

/// The new group's commitment, from the fixed dealings, each with its dealer's index.
pub fn combine_dealings(dealings: &[(usize, &Dealing)]) -> Result<Commitment, Invalid> {
    let dealers: Vec<_> = dealings.iter().map(|(dealer, _)| *dealer).collect();
    let faults = dealings.first().ok_or(Invalid)?.1.faults()?;
    let mut sums = vec![G1Projective::identity(); faults + 1];
    for (weight, (_, dealing)) in weights(&dealers)?.into_iter().zip(dealings) {
        for (sum, coefficient) in sums.iter_mut().zip(dealing.row(None)?) {
            *sum += coefficient * weight;
        }
    }
    Ok(Commitment(sums.iter().map(Point::of).collect()))
}
