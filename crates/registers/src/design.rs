//! The protocols by name, what each needs, and the founding of a register.

use std::{fmt, str::FromStr};

use dbqs_crypto::{PublicKey, SecretKey};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::churn::{self, Parameters};
use crate::entry::Owners;
use crate::error::require;
use crate::role::Contact;
use crate::thresholds::{self, Scheme, System};
use crate::views::{self, Bounds, Rule};

const MOST_SERVERS_PLANNED: usize = 5000;

/// What a register promises about reads that overlap writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Semantics {
    /// Reads and writes are linearisable.
    Atomic,
    /// Like `Atomic`, but a read that overlaps a write may abort.
    PartialAtomic,
    /// A read that overlaps a write or a change may return anything.
    Safe,
}

/// The family that a protocol belongs to, with what sets it apart within that family.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The administrator signs each set of servers; see [`views`].
    Views { rule: Rule, allows_liars: bool, allows_crashes: bool },
    /// Fixed servers, of which any large enough set is a quorum; see [`thresholds`].
    Threshold,
    /// Fixed servers in a square, whose quorums are whole rows and columns.
    Grid,
    /// Fixed servers at the points of a projective plane, whose quorums follow its lines.
    Plane,
    /// Servers enter and leave all the time; see [`churn`].
    Churn,
}

/// A register protocol, with the name by which users choose it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Protocol {
    pub name: &'static str,
    pub kind: Kind,
}

const fn over_views(
    name: &'static str,
    rule: Rule,
    allows_liars: bool,
    allows_crashes: bool,
) -> Protocol {
    Protocol { name, kind: Kind::Views { rule, allows_liars, allows_crashes } }
}

/// Every protocol that a register can use.
pub const PROTOCOLS: [Protocol; 11] = [
    // With no liar, one copy is a majority of the overlap, and no read aborts.
    over_views("crash", Rule::Masking, false, true),
    over_views("u-dissemination", Rule::Dissemination, true, false),
    over_views("hybrid-d", Rule::Dissemination, true, true),
    over_views("u-masking", Rule::Masking, true, false),
    over_views("hybrid-m", Rule::Masking, true, true),
    over_views("phalanx", Rule::Phalanx, true, false),
    over_views("hybrid-phalanx", Rule::Phalanx, true, true),
    Protocol { name: "threshold", kind: Kind::Threshold },
    Protocol { name: "m-grid", kind: Kind::Grid },
    Protocol { name: "boost-fpp", kind: Kind::Plane },
    Protocol { name: "abcc", kind: Kind::Churn },
];

/// The faults that a register is to tolerate, and its tuning. Each protocol reads only the fields
/// that apply to it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Design {
    /// How many servers may lie.
    pub byzantine: u8,
    /// How many more may crash.
    pub crash: u8,
    /// For views, the paper's `m`: larger quorums, so that more can change before the value is
    /// copied.
    pub spread: u8,
    /// The lowest that `byzantine` may later be set to. It is `byzantine` by default.
    pub min_byzantine: Option<u8>,
    /// The highest that `byzantine` may later be set to. It is `byzantine` by default.
    pub max_byzantine: Option<u8>,
    /// Makes writes use larger quorums, so that reads can use smaller ones.
    pub read_optimised: bool,
    /// The order of the projective plane, 2 by default.
    pub plane_order: Option<u8>,
    /// The fraction of the servers that may enter or leave within one message delay. By default it
    /// is the least at which one server may change.
    pub churn_rate: Option<f64>,
}

/// What a register's first clients know.
#[derive(Clone, Serialize, Deserialize)]
pub enum Known {
    Views(views::Known),
    Thresholds(thresholds::Charter),
    Churn(churn::Known),
}

enum Shape {
    Views(views::Charter, Bounds, usize),
    Thresholds(Scheme),
    Churn(Parameters),
}

impl FromStr for Protocol {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = PROTOCOLS.into_iter().find(|it| it.name.eq_ignore_ascii_case(text));
        found.ok_or_else(|| format!("expected one of {}", PROTOCOLS.map(|it| it.name).join(", ")))
    }
}

impl fmt::Display for Semantics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Atomic => "atomic",
            Self::PartialAtomic => "partial-atomic",
            Self::Safe => "safe",
        })
    }
}

impl Protocol {
    /// What this protocol promises about reads that overlap writes.
    pub fn semantics(self) -> Semantics {
        match self.kind {
            Kind::Views { rule: Rule::Dissemination, .. }
            | Kind::Views { allows_liars: false, .. }
            | Kind::Churn => Semantics::Atomic,
            Kind::Views { .. } => Semantics::PartialAtomic,
            Kind::Threshold | Kind::Grid | Kind::Plane => Semantics::Safe,
        }
    }

    fn shape(self, design: &Design, servers: usize, owners: Owners) -> Result<Shape, Error> {
        let Design { byzantine, crash, spread, read_optimised, .. } = *design;
        let system =
            match self.kind {
                Kind::Views { rule, allows_liars, allows_crashes } => {
                    let charter = views::Charter {
                        owners,
                        rule,
                        allows_liars,
                        allows_crashes,
                        publishers: Vec::new(),
                    };
                    let bounds = Bounds { byzantine, crash, spread };
                    return charter
                        .quorum(bounds, servers)
                        .map(|quorum| Shape::Views(charter, bounds, quorum));
                }
                _ if crash > 0 => return Err(Error::Refused(
                    "outside the protocol's bounds: f = 0, as it counts a crash as a lie, fails"
                        .into(),
                )),
                Kind::Churn => {
                    return Parameters::new(
                        byzantine,
                        servers,
                        design.churn_rate.unwrap_or(1.0 / servers as f64),
                    )
                    .map(Shape::Churn);
                }
                Kind::Threshold => System::Threshold { servers },
                Kind::Grid => System::grid(servers)?,
                Kind::Plane => System::plane(servers, design.plane_order.unwrap_or(2).into())?,
            };
        let [least, most] =
            [design.min_byzantine, design.max_byzantine].map(|it| it.unwrap_or(byzantine));
        let scheme = Scheme { system, least, most, read_optimised };
        scheme
            .check()
            .and_then(|()| scheme.check_threshold(byzantine))
            .map(|()| Shape::Thresholds(scheme))
    }

    /// Returns the number of servers and their quorum sizes in words. Unless a number is given, it
    /// is the fewest that will do.
    pub fn plan(self, design: &Design, servers: Option<usize>) -> Result<(usize, String), Error> {
        let nobody = Owners { administrator: PublicKey([0; 32]), client: PublicKey([0; 32]) };
        let fits = |servers: &usize| self.shape(design, *servers, nobody).is_ok();
        // If none fits, a number that suits a grid and a plane shows the inequality that is to
        // blame.
        let servers = servers.or_else(|| (1..=MOST_SERVERS_PLANNED).find(fits)).unwrap_or(49);
        let quorums = match self.shape(design, servers, nobody)? {
            Shape::Views(_, _, quorum) => quorum.to_string(),
            Shape::Thresholds(scheme) => {
                let sizes = scheme.sizes(design.byzantine);
                let [read, widened, write, announce] =
                    [sizes.read, sizes.widened, sizes.write, scheme.announce()]
                        .map(|it| scheme.system.size(it));
                let read =
                    if widened > read { format!("{read} to {widened}") } else { read.to_string() };
                format!("read {read}, write {write}, announce {announce}")
            }
            Shape::Churn(it) => format!(
                "{}, join {}; churn rate {:.4}",
                it.phase_bound(servers),
                it.join_bound(servers),
                it.churn_rate
            ),
        };
        Ok((servers, quorums))
    }

    /// Founds a register on these servers, and returns what its first clients must know. Fails if
    /// the design is outside the protocol's bounds.
    pub fn found(
        self,
        design: &Design,
        administrator: &SecretKey,
        client: PublicKey,
        servers: &[Contact],
        publishers: &[Contact],
    ) -> Result<Known, Error> {
        let owners = Owners { administrator: administrator.public(), client };
        let shape = self.shape(design, servers.len(), owners)?;
        require(publishers.is_empty() || matches!(shape, Shape::Views(..)), || {
            "publishers = 0, as it has no views,".into()
        })?;
        Ok(match shape {
            Shape::Views(charter, bounds, _) => Known::Views(views::found(
                administrator,
                views::Charter { publishers: publishers.into(), ..charter },
                bounds,
                servers,
            )?),
            Shape::Thresholds(scheme) => Known::Thresholds(thresholds::Charter {
                owners,
                scheme,
                first_threshold: design.byzantine,
                servers: servers.into(),
                last_announced: 0,
            }),
            Shape::Churn(parameters) => {
                Known::Churn(churn::Known::found(administrator, owners, parameters, servers))
            }
        })
    }
}

impl Known {
    /// The keys of the register's administrator and of its client.
    pub fn owners(&self) -> Owners {
        match self {
            Self::Views(known) => known.charter.owners,
            Self::Thresholds(charter) => charter.owners,
            Self::Churn(known) => known.owners,
        }
    }
}
