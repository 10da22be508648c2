//! Quorum systems. Each has quorums of every *width*, and a wider one holds a narrower one.

use dbqs_crypto::Rng;
use rand::{Rng as _, seq::index::sample};
use serde::{Deserialize, Serialize};

/// For each order of a projective plane, the points of one line. Its shifts are the others.
pub(super) const PLANES: [(usize, &[usize]); 4] =
    [(2, &[0, 1, 3]), (3, &[0, 1, 3, 9]), (4, &[0, 1, 4, 14, 16]), (5, &[0, 1, 3, 8, 12, 18])];

/// A quorum system: the rule for which sets of servers are quorums. Servers are numbered from 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum System {
    /// Any `width` servers.
    Threshold { servers: usize },
    /// `width` whole rows and as many whole columns.
    Grid { side: usize },
    /// `width` servers from each point of a line.
    Plane { order: usize, per_point: usize },
}

/// The number of points, and of lines, in a projective plane of this order.
pub(super) fn points(order: usize) -> usize {
    order * order + order + 1
}

fn line(order: usize, shift: usize) -> impl Iterator<Item = usize> {
    let first = PLANES.iter().filter(move |plane| plane.0 == order).flat_map(|plane| plane.1);
    first.map(move |point| (point + shift) % points(order))
}

impl System {
    /// How many servers the system has in all.
    pub fn servers(self) -> usize {
        match self {
            Self::Threshold { servers } => servers,
            Self::Grid { side } => side * side,
            Self::Plane { order, per_point } => points(order) * per_point,
        }
    }

    /// The greatest width that a quorum can have. Each failed server lowers the width that can be
    /// reached by at most one.
    pub fn widest(self) -> usize {
        match self {
            Self::Threshold { servers: widest }
            | Self::Grid { side: widest }
            | Self::Plane { per_point: widest, .. } => widest,
        }
    }

    /// How many servers a quorum of this width has.
    pub fn size(self, width: usize) -> usize {
        match self {
            Self::Threshold { .. } => width,
            Self::Grid { side } => width * (2 * side - width),
            Self::Plane { order, .. } => (order + 1) * width,
        }
    }

    /// The fewest servers that two quorums of these widths have in common.
    pub fn overlap(self, first: usize, second: usize) -> usize {
        let least = (first + second).saturating_sub(self.widest());
        let Self::Grid { side } = self else { return least };
        let shared = || least..=first.min(second);
        let cells = |rows: usize, columns: usize| {
            (rows + columns) * side - rows * columns
                + (first - rows) * (second - columns)
                + (second - rows) * (first - columns)
        };
        shared()
            .flat_map(|rows| shared().map(move |columns| cells(rows, columns)))
            .min()
            .unwrap_or(0)
    }

    /// Whether the servers for which `has` is true include a quorum of this width.
    pub fn holds_quorum(self, width: usize, has: impl Fn(usize) -> bool) -> bool {
        match self {
            Self::Threshold { servers } => (0..servers).filter(|it| has(*it)).count() >= width,
            Self::Grid { side } => {
                let whole = |across, along| {
                    (0..side)
                        .filter(|line| (0..side).all(|cell| has(line * across + cell * along)))
                        .count()
                };
                whole(side, 1) >= width && whole(1, side) >= width
            }
            Self::Plane { order, per_point } => {
                let is_filled = |point: usize| {
                    (0..per_point).filter(|it| has(point * per_point + it)).count() >= width
                };
                (0..points(order)).any(|shift| line(order, shift).all(is_filled))
            }
        }
    }

    /// A random quorum, so that the load is spread.
    pub fn draw(self, width: usize, rng: &mut Rng) -> Vec<usize> {
        let shift = rng.r#gen::<u16>().into();
        let mut some = || sample(rng, self.widest(), width.min(self.widest())).into_vec();
        match self {
            Self::Threshold { .. } => some(),
            Self::Grid { side } => {
                let (rows, columns) = (some(), some());
                (0..side * side)
                    .filter(|it| rows.contains(&(it / side)) || columns.contains(&(it % side)))
                    .collect()
            }
            Self::Plane { order, per_point } => line(order, shift)
                .flat_map(|point| some().into_iter().map(move |it| point * per_point + it))
                .collect(),
        }
    }
}
