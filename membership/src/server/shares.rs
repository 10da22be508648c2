//! A server's secrets of the cluster key: taking them, rebuilding them, and erasing them.
//!
//! A member holds a key share, and the rows that it was made from. A candidate for the next group
//! holds the rows that it has been dealt so far.
//!
//! Invariants:
//! - A row, a point or a key share from a peer is kept only if it matches its commitment.
//! - A candidate's rows are erased only for the signed beacon of a later attempt, or for a new
//!   configuration.
//! - A key share is erased on entering a configuration whose group was formed in another epoch.

use std::collections::BTreeMap;

use dbqs_config::{Configuration, Epoch, ServerId, Tip};
use dbqs_crypto::{
    Hash, Invalid, Purpose,
    resharing::{Dealing, Row, RowPoint, combine_rows},
    threshold::Share,
};
use serde::{Deserialize, Serialize};

use crate::message::{Attempt, Beacon, Statement};

/// The name under which the store keeps [`Shares`] as a secret.
pub const SHARES_SECRET: &str = "shares";

/// All the secrets of the cluster key that one server holds, as a member and as a candidate.
#[derive(Default, Serialize, Deserialize)]
pub struct Shares {
    seat: Option<Seat>,
    candidacy: Option<Candidacy>,
    /// Whether the secrets have changed since they were last handed to the disk.
    #[serde(skip)]
    changed: bool,
}

/// The secrets of a member of the current group.
#[derive(Serialize, Deserialize)]
struct Seat {
    formed: Epoch,
    /// Our rows, by dealer. They are kept for as long as the group stands, to help members that
    /// lack theirs.
    rows: BTreeMap<usize, Row>,
    share: Option<Share>,
    /// Checked points towards the rows that are missing, by dealer and sender.
    #[serde(skip)]
    points: BTreeMap<usize, BTreeMap<usize, RowPoint>>,
}

/// The secrets of a candidate for the next group.
#[derive(Serialize, Deserialize)]
struct Candidacy {
    tip: Tip,
    attempt: u8,
    /// By dealer: the dealing's hash, the index that the row is for, and the row.
    rows: BTreeMap<usize, (Hash, usize, Row)>,
}

impl Seat {
    fn new(formed: Epoch, share: Option<Share>) -> Self {
        Self { formed, rows: BTreeMap::new(), share, points: BTreeMap::new() }
    }

    fn combine(&mut self, configuration: &Configuration) {
        let dealings = configuration.service().dealings.len();
        if self.share.is_none() && dealings > 0 && self.rows.len() == dealings {
            let rows: Vec<_> = self.rows.iter().map(|(dealer, row)| (*dealer, row)).collect();
            self.share = combine_rows(&rows).ok();
        }
    }
}

impl Shares {
    /// The secrets of a member whose key share the authority dealt, for a group whose first epoch
    /// is `formed`.
    pub fn dealt(formed: Epoch, share: Share) -> Self {
        Self { seat: Some(Seat::new(formed, Some(share))), candidacy: None, changed: true }
    }

    /// Our key share, if we are a member and have received or rebuilt it.
    pub fn share(&self) -> Option<&Share> {
        self.seat.as_ref()?.share.as_ref()
    }

    /// Whether this server holds any row or key share.
    pub fn holds_secrets(&self) -> bool {
        self.seat.as_ref().is_some_and(|seat| seat.share.is_some() || !seat.rows.is_empty())
            || self.candidacy.as_ref().is_some_and(|candidacy| !candidacy.rows.is_empty())
    }

    /// Whether the secrets must be saved. Clears the flag, so the caller must save them.
    pub(crate) fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Enters an epoch: keeps the secrets that its configuration names, and erases the rest. A new
    /// member makes its key share from its rows, if it has them all.
    pub(crate) fn enter(&mut self, configuration: &Configuration, me: ServerId) {
        let service = configuration.service();
        let candidacy = self.candidacy.take_if(|candidacy| candidacy.tip != configuration.tip());
        let left = self.seat.take_if(|seat| seat.formed != service.formed);
        self.changed |= candidacy.is_some() || left.is_some();
        let Some(index) = service.index_of(me).filter(|_| self.seat.is_none()) else { return };
        let mut seat = Seat::new(service.formed, None);
        let mut held = candidacy.map(|candidacy| candidacy.rows).unwrap_or_default();
        for fixed in &service.dealings {
            if let Some((dealing, member, row)) = held.remove(&fixed.dealer)
                && (dealing, member) == (fixed.dealing.hash(), index)
            {
                seat.rows.insert(fixed.dealer, row);
            }
        }
        seat.combine(configuration);
        self.seat = Some(seat);
    }

    /// Becomes a candidate in this attempt. Fails if its beacon does not verify, or if we have
    /// joined a later one.
    ///
    /// An earlier attempt's rows are erased here only for the cluster key's signature on a later
    /// attempt. On anyone's mere word, we might erase rows that the log goes on to fix, and lose
    /// the key for good.
    pub(crate) fn join(
        &mut self,
        configuration: &Configuration,
        attempt: Attempt,
    ) -> Result<(), Invalid> {
        let digest = Beacon { attempt: attempt.number }.digest(&configuration.scope());
        configuration.cluster_key().verify(&digest, &attempt.beacon)?;
        match self.candidacy.as_ref().map(|candidacy| candidacy.attempt) {
            Some(joined) if joined > attempt.number => return Err(Invalid),
            Some(joined) if joined == attempt.number => {}
            _ => {
                let (tip, rows) = (configuration.tip(), BTreeMap::new());
                self.candidacy = Some(Candidacy { tip, attempt: attempt.number, rows });
                self.changed = true;
            }
        }
        Ok(())
    }

    /// Stores a dealer's first valid row of the attempt that we have joined, and gives the
    /// acknowledgement of the row that is stored.
    pub(crate) fn take_row(
        &mut self,
        configuration: &Configuration,
        (dealer, member): (usize, usize),
        dealing: &Dealing,
        row: Row,
    ) -> Result<Statement, Invalid> {
        let candidacy = self.candidacy.as_mut().ok_or(Invalid)?;
        if !candidacy.rows.contains_key(&dealer) {
            dealing.check(&configuration.service().commitment.share_key(dealer)?)?;
            dealing.check_row(member, &row)?;
            self.changed = true;
        }
        let (dealing, member, _) =
            candidacy.rows.entry(dealer).or_insert((dealing.hash(), member, row));
        Ok(Statement::Acknowledged {
            attempt: candidacy.attempt,
            dealer,
            member: *member,
            dealing: *dealing,
        })
    }

    /// Keeps a key share that the authority has dealt or a ceremony has made, if we have none. The sender does not matter,
    /// since the key share is checked against the commitment in the configuration.
    pub(crate) fn take_dealt(&mut self, configuration: &Configuration, me: ServerId, share: Share) {
        let service = configuration.service();
        let expected =
            service.index_of(me).and_then(|index| service.commitment.share_key(index).ok());
        if self.share().is_none() && expected.is_some() && share.key().ok() == expected {
            (self.seat, self.changed) = (Some(Seat::new(service.formed, Some(share))), true);
        }
    }

    /// The points of our rows that `member` needs to rebuild its own, by dealer.
    pub(crate) fn points_for(&self, member: usize) -> Vec<(usize, RowPoint)> {
        let rows = self.seat.iter().flat_map(|seat| &seat.rows);
        rows.filter_map(|(dealer, row)| Some((*dealer, row.point_for(member).ok()?))).collect()
    }

    /// Checks and keeps another member's points, and rebuilds each missing row once it has enough.
    /// Each row is rebuilt by itself, since each dealing may have reached other members.
    pub(crate) fn take_points(
        &mut self,
        configuration: &Configuration,
        (from, me): (usize, usize),
        points: Vec<(usize, RowPoint)>,
    ) -> Result<(), Invalid> {
        let (service, Some(seat)) = (configuration.service(), &mut self.seat) else {
            return Ok(());
        };
        for (dealer, point) in points.into_iter().take(service.dealings.len()) {
            if seat.rows.contains_key(&dealer) {
                continue;
            }
            let fixed = service.dealings.iter().find(|it| it.dealer == dealer).ok_or(Invalid)?;
            fixed.dealing.check_point(from, me, &point)?;
            let gathered = seat.points.entry(dealer).or_default();
            gathered.insert(from, point);
            if gathered.len() > service.faults() {
                let gathered: Vec<_> =
                    gathered.iter().map(|(from, point)| (*from, point)).collect();
                seat.rows.insert(dealer, Row::rebuild(&gathered)?);
                seat.points.remove(&dealer);
                seat.combine(configuration);
                self.changed = true;
            }
        }
        Ok(())
    }
}
