//! How wide each step's quorum is. Each follows from the overlap that the paper's proofs need.

use serde::{Deserialize, Serialize};

use super::system::{PLANES, System, points};
use crate::{Error, entry::Owners, error::require, role::Contact};

/// A quorum system, with the bounds within which the threshold `b` may change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scheme {
    pub system: System,
    /// The lowest threshold: the paper's `b_min`.
    pub least: u8,
    /// The highest threshold: the paper's `b_max`.
    pub most: u8,
    /// Section 7.2: writes always reckon with `most`, so that reads need fewer servers.
    pub read_optimised: bool,
}

/// What a client of a threshold register keeps between runs.
#[derive(Clone, Serialize, Deserialize)]
pub struct Charter {
    pub owners: Owners,
    pub scheme: Scheme,
    /// The threshold until the administrator first writes one.
    pub first_threshold: u8,
    pub servers: Vec<Contact>,
    /// The counter of the administrator's last threshold write. It is kept so that a write that was
    /// cut short cannot outrank the next.
    pub last_announced: u64,
}

/// The width of each step's quorum, for one threshold `b`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sizes {
    pub read: usize,
    /// For a read that the first answers do not settle. It has `2b + 1` servers in common with any
    /// write.
    pub widened: usize,
    /// For the query of timestamps before a write. It has `b + 1` servers in common with any write.
    pub stamps: usize,
    pub write: usize,
}

impl System {
    /// The grid of this many servers. Fails unless the number is a square.
    pub fn grid(servers: usize) -> Result<Self, Error> {
        let side = servers.isqrt();
        require(side * side == servers, || format!("n = k * k for a whole k, with n = {servers},"))
            .map(|()| Self::Grid { side })
    }

    /// The projective plane of this order. Fails unless the order is from 2 to 5, and the servers
    /// divide evenly among its points.
    pub fn plane(servers: usize, order: usize) -> Result<Self, Error> {
        require(PLANES.iter().any(|it| it.0 == order), || {
            format!("2 <= q <= 5, with q = {order},")
        })?;
        require(servers.is_multiple_of(points(order)), || {
            format!("n = (q * q + q + 1) * s for a whole s, with n = {servers}, q = {order},")
        })?;
        Ok(Self::Plane { order, per_point: servers / points(order) })
    }
}

impl Scheme {
    /// Checks that the system has enough servers for every threshold from `least` to `most`.
    pub fn check(&self) -> Result<(), Error> {
        let (least, most, widest) =
            (usize::from(self.least), usize::from(self.most), self.system.widest());
        require(least <= most, || {
            format!("b_min <= b_max, with b_min = {least}, b_max = {most},")
        })?;
        let masking = |letter| {
            require(widest + 2 * least > 6 * most, || {
                format!(
                    "{letter} >= 6 b_max - 2 b_min + 1, with {letter} = {widest}, b_min = {least}, b_max = {most},"
                )
            })
        };
        match self.system {
            System::Threshold { .. } => masking("n"),
            System::Plane { .. } => masking("s"),
            System::Grid { side } => require(side > 2 * most, || {
                format!("b_max <= (sqrt(n) - 1) / 2, with n = {}, b_max = {most},", side * side)
            }),
        }
    }

    /// Checks that a threshold lies between `least` and `most`.
    pub fn check_threshold(&self, b: u8) -> Result<(), Error> {
        let Self { least, most, .. } = *self;
        require((least..=most).contains(&b), || {
            format!("b_min <= b <= b_max, with b_min = {least}, b = {b}, b_max = {most},")
        })
    }

    fn narrowest(&self, suffices: impl Fn(usize) -> bool) -> usize {
        (1..self.system.widest()).find(|width| suffices(*width)).unwrap_or(self.system.widest())
    }

    /// The width of the quorums of a static `b`-masking system, any two of which have `2b + 1`
    /// servers in common.
    pub fn masking(&self, b: u8) -> usize {
        self.narrowest(|width| self.system.overlap(width, width) > 2 * usize::from(b))
    }

    /// The width of an announce set, to which a new threshold is written. It has `2 b_max + 1`
    /// servers in common with every quorum.
    pub fn announce(&self) -> usize {
        let (most, smallest) = (usize::from(self.most), self.masking(self.least));
        match self.system {
            System::Grid { .. } => self.narrowest(|width| {
                width >= smallest && self.system.overlap(width, smallest) > 2 * most
            }),
            system => system.widest().saturating_sub(most),
        }
    }

    /// The width of each step's quorum while the threshold is `b`.
    pub fn sizes(&self, b: u8) -> Sizes {
        let narrowest_write =
            self.masking(if self.read_optimised { self.most } else { self.least });
        let (write, least, b) =
            (self.masking(b).max(narrowest_write), usize::from(self.least), usize::from(b));
        let sharing = |servers| {
            self.narrowest(|width| self.system.overlap(width, narrowest_write) >= servers)
        };
        let read = if self.read_optimised {
            sharing(2 * b + 1)
        } else {
            write.max(sharing(b + least + 1))
        };
        Sizes { read, widened: read.max(sharing(2 * b + 1)), stamps: sharing(b + 1), write }
    }
}
