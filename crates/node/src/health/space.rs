//! How much is stored, as users count it and as disks do, and whether another policy would fit.
//!
//! A value counts as long as a server has it: also once it is replaced and not yet collected, and twice
//! while its range is handed over.

use std::collections::BTreeMap;

use dbqs_config::{Account, Configuration, Level, Range, Ring, ServerId};
use dbqs_crypto::PublicKey;
use dbqs_dht::{Footprint, Stored, protocol::coding::Layout};
use dbqs_wire::report::Details;
use serde::Serialize;

use super::Survey;

/// The bytes of one server, or of the cluster.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct SpaceUse {
    /// Each value counts once. A server counts its part, so the servers' figures add up to the cluster's.
    pub user_bytes: u64,
    /// Each copy and each fragment counts.
    pub disk_bytes: u64,
    /// The part of `user_bytes` that is whole, and that coding could shrink.
    pub whole_bytes: u64,
}

/// One account's use of the cluster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct AccountUse {
    pub name: String,
    /// `active`, or `revoked` while that can be undone.
    pub state: &'static str,
    /// As its quota counts them. `None` at level 1, which does not count.
    pub used_bytes: Option<u64>,
    pub quota_bytes: Option<u64>,
}

/// A server that a change of policy would overfill.
pub struct Overfilled {
    pub server: String,
    pub needed_bytes: u64,
    pub usable_bytes: u64,
}

/// What a server's values would take if all were whole.
fn uncoded_bytes(stored: Stored, footprint: Footprint) -> u64 {
    stored.bytes.saturating_sub(footprint.fragment_bytes).saturating_add(footprint.coded_bytes)
}

fn all_bytes(stored: Stored, details: &Details) -> u64 {
    uncoded_bytes(stored, details.footprint)
}

/// The fraction of the ring that each server holds.
pub fn shares(ring: &Ring) -> BTreeMap<ServerId, f64> {
    let mut shares = BTreeMap::new();
    for (range, group) in ring.groups_over(Range::ALL) {
        group.members.into_iter().for_each(|it| *shares.entry(it).or_default() += range.share());
    }
    shares
}

impl AccountUse {
    /// Of all accounts that are not given up, the largest first.
    fn all(configuration: &Configuration, used: impl Fn(&PublicKey) -> u64) -> Vec<Self> {
        let roster = configuration.roster();
        let kept = roster.accounts.iter().filter(|(key, _)| !roster.is_given_up(key));
        let describe = |(key, account): (_, &Account)| Self {
            name: account.name.clone(),
            state: if account.revoked { "revoked" } else { "active" },
            used_bytes: (configuration.level() >= Level::TWO).then(|| used(key)),
            quota_bytes: roster.terms_of(key).quota,
        };
        let mut all: Vec<_> = kept.map(describe).collect();
        all.sort_by(|a, b| (b.used_bytes, &a.name).cmp(&(a.used_bytes, &b.name)));
        all
    }

    /// One server's part of each, so that the servers' figures add up to the cluster's.
    pub fn of_server(configuration: &Configuration, details: &Details) -> Vec<Self> {
        let copies = configuration.policy().resilience.group_size() as u64;
        Self::all(configuration, |account| bytes_of(details, account) / copies)
    }
}

fn bytes_of(details: &Details, account: &PublicKey) -> u64 {
    details.account_bytes.iter().find(|it| it.0 == *account).map_or(0, |it| it.1)
}

impl SpaceUse {
    pub fn of_server(configuration: &Configuration, stored: Stored, footprint: Footprint) -> Self {
        let copies = configuration.policy().resilience.group_size() as u64;
        let user_bytes = uncoded_bytes(stored, footprint) / copies;
        Self { user_bytes, disk_bytes: stored.bytes, whole_bytes: footprint.whole_bytes / copies }
    }
}

impl Survey {
    /// Adds up `bytes` of the members that have answered, as if each position were on one of them. Members
    /// that have not answered, or are still being filled, are taken to be as full as the others.
    fn per_copy(
        &self,
        shares: &BTreeMap<ServerId, f64>,
        bytes: impl Fn(Stored, &Details) -> u64,
    ) -> f64 {
        let (mut sum, mut share) = (0.0, 0.0);
        let is_any_ready = self.reports.values().any(|(_, report)| report.ready);
        for (server, own) in shares {
            if let Some(report) = self.report(*server).filter(|it| it.ready || !is_any_ready) {
                (sum, share) =
                    (sum + bytes(report.stored, self.details(*server)) as f64, share + own);
            }
        }
        if share > 0.0 { sum / share } else { 0.0 }
    }

    /// `disk_bytes` has only the servers that have answered.
    pub fn space(&self) -> SpaceUse {
        let (shares, reports) = (shares(self.configuration.ring()), self.reports.values());
        SpaceUse {
            user_bytes: self.per_copy(&shares, all_bytes).round() as u64,
            disk_bytes: reports.fold(0, |sum, (_, report)| report.stored.bytes.saturating_add(sum)),
            whole_bytes: self.per_copy(&shares, |_, it| it.footprint.whole_bytes).round() as u64,
        }
    }

    /// What each account has, by the servers' reports.
    pub fn accounts(&self) -> Vec<AccountUse> {
        let shares = shares(self.configuration.ring());
        AccountUse::all(&self.configuration, |account| {
            self.per_copy(&shares, |_, details| bytes_of(details, account)).round() as u64
        })
    }

    /// The servers that would have to hold more than now, and more than they can, under `ring`.
    pub fn overfilled_by(&self, ring: &Ring) -> Vec<Overfilled> {
        let now = shares(self.configuration.ring());
        let codable = self.per_copy(&now, |_, it| {
            it.footprint.whole_bytes.saturating_add(it.footprint.coded_bytes)
        });
        let per_share =
            self.per_copy(&now, all_bytes) - codable + codable / f64::from(Layout::of(ring).data);
        let overfilled = |(server, share): (ServerId, f64)| {
            let (report, needed_bytes) = (self.report(server)?, (share * per_share) as u64);
            let usable_bytes = report.stored.bytes.saturating_add(spare_bytes(report));
            let server = self.configuration.label_of(server);
            (needed_bytes > usable_bytes).then_some(Overfilled {
                server,
                needed_bytes,
                usable_bytes,
            })
        };
        shares(ring).into_iter().filter_map(overfilled).collect()
    }
}

/// What a server can still take before it refuses writes.
pub fn spare_bytes(report: &dbqs_wire::report::Report) -> u64 {
    report.host.free_bytes.saturating_sub(report.host.reserve_bytes)
}

/// The server that will be full first, since each takes its share of whatever is added.
#[derive(Serialize)]
pub struct Fullest {
    pub server: String,
    /// Of what it stores and can still take together.
    pub used_ratio: f64,
    pub spare_bytes: u64,
    /// How much of all data it holds a copy of.
    #[serde(skip)]
    pub share: f64,
}

impl Survey {
    /// Among those that have answered.
    pub fn fullest(&self) -> Option<Fullest> {
        let each = shares(self.configuration.ring())
            .into_iter()
            .filter(|it| it.1 > 0.0)
            .filter_map(|(server, share)| {
                let (report, server) = (self.report(server)?, self.configuration.label_of(server));
                let (stored, spare_bytes) = (report.stored.bytes as f64, spare_bytes(report));
                let used_ratio =
                    if spare_bytes == 0 { 1.0 } else { stored / (stored + spare_bytes as f64) };
                Some(Fullest { server, used_ratio, spare_bytes, share })
            });
        each.min_by(|a, b| {
            (a.spare_bytes as f64 / a.share).total_cmp(&(b.spare_bytes as f64 / b.share))
        })
    }
}
