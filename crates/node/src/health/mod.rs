//! What the servers' own reports add up to, for `dbqs status`, `dbqs doctor` and the dashboard.
//!
//! Any report may be a lie. Nothing here decides anything: it only informs the operator.

pub mod checks;
mod recovery;
mod releases;
mod safety;
mod space;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock};

use dbqs_config::{Configuration, ServerId, Tip, accusation::Offence};
use dbqs_net::Dialled;
use dbqs_wire::report::{Details, Report};
pub use recovery::ServiceState;
pub use safety::{Level, Safety};
pub use space::{AccountUse, Fullest, Overfilled, SpaceUse, shares, spare_bytes};

pub struct Survey {
    pub configuration: Arc<Configuration>,
    /// Of the servers that answered, each [bounded](Report::bounded).
    pub reports: BTreeMap<ServerId, (Tip, Report)>,
    /// Of those that answered, unless they run the first release.
    pub details: BTreeMap<ServerId, Details>,
    /// Of the servers that did not answer, what came of connecting to them.
    pub dialled: BTreeMap<ServerId, Dialled>,
}

/// A server that some say has misbehaved.
pub struct Suspect {
    pub name: String,
    pub offence: Offence,
    /// One reporter may be the liar, so each is named.
    pub reporters: BTreeSet<String>,
}

impl Survey {
    pub fn report(&self, server: ServerId) -> Option<&Report> {
        self.reports.get(&server).map(|(_, report)| report)
    }

    /// The default, for a server that did not answer or runs the first release.
    pub fn details(&self, server: ServerId) -> &Details {
        static NONE: LazyLock<Details> = LazyLock::new(Details::default);
        self.report(server).and(self.details.get(&server)).unwrap_or(&NONE)
    }

    /// Whether it answers, and follows the epochs.
    fn is_in_step(&self, server: ServerId) -> bool {
        let is_near = |tip: &Tip| {
            let newest = self.configuration.tip();
            // The epochs of an earlier cluster key may have run on, past the new key's first.
            *tip >= newest || tip.epoch.next() == newest.epoch
        };
        self.reports.get(&server).is_some_and(|(tip, _)| is_near(tip))
            && !self.details(server).superseded
    }

    /// Those that most servers name come first, so that a liar cannot bury its own name under others.
    pub fn suspects(&self) -> Vec<Suspect> {
        let mut servers_naming = BTreeMap::<_, BTreeSet<ServerId>>::new();
        for (reporter, (_, report)) in &self.reports {
            for name in report
                .suspects
                .iter()
                .map(|it| &it.0)
                .chain(report.complaints.iter().map(|it| &it.0))
            {
                servers_naming.entry(name).or_default().insert(*reporter);
            }
        }
        let mut suspects = BTreeMap::<_, BTreeSet<_>>::new();
        for (reporter, (_, report)) in &self.reports {
            let reporter = || self.configuration.label_of(*reporter);
            for (name, offence) in &report.suspects {
                suspects.entry((name, *offence)).or_default().insert(reporter());
            }
            for (name, complainer) in &report.complaints {
                let hearsay = format!("{complainer} (as {} has heard)", reporter());
                suspects.entry((name, Offence::ForgedObject)).or_default().insert(hearsay);
            }
        }
        let suspect = |((name, offence), reporters): ((&String, _), _)| Suspect {
            name: name.clone(),
            offence,
            reporters,
        };
        // The first release reports plain names.
        let servers = self.configuration.roster().iter_servers();
        let names: BTreeSet<_> = servers
            .flat_map(|(id, it)| [it.name.clone(), self.configuration.label_of(id)])
            .collect();
        let mut suspects: Vec<_> = suspects
            .into_iter()
            .filter(|((name, _), _)| names.contains(*name))
            .map(suspect)
            .collect();
        suspects
            .sort_by_key(|it| std::cmp::Reverse(servers_naming.get(&it.name).map(BTreeSet::len)));
        suspects
    }

    /// What a server does besides storing.
    pub fn duty(&self, server: ServerId) -> Option<&'static str> {
        match self.configuration.service().index_of(server) {
            Some(_) => Some("membership"),
            None => self.configuration.head().committees.has_seat(server).then_some("committee"),
        }
    }

    /// In a few words.
    pub fn condition(&self, server: ServerId) -> String {
        let Some((tip, report)) = self.reports.get(&server) else {
            return match self.dialled.get(&server) {
                Some(Dialled::OtherProtocol) => "speaks another protocol",
                Some(Dialled::Unresolved) => "did not answer; its name does not resolve",
                _ => "did not answer",
            }
            .into();
        };
        if self.details(server).superseded {
            return "left behind by a recovery".into();
        }
        let sync = &report.sync;
        let in_place = (100.0 * (1.0 - sync.share_pending)).floor();
        let notes = [
            (*tip < self.configuration.tip(), format!("still in epoch {}", tip.epoch)),
            (
                self.details(server).two_certificates_in.is_some(),
                "has seen two certificates for one epoch".into(),
            ),
            (
                self.details(server).highest_level < self.configuration.level(),
                "its release is too old".into(),
            ),
            (self.stands_aside(server), "decides otherwise than the others".into()),
            (self.details(server).cut_off, "hears no quorum of the membership service".into()),
            (self.lacks_share(server), "has no share of the cluster key".into()),
            (report.disk_nearly_full, "disk nearly full".into()),
            (
                sync.ranges_pending > 0,
                format!("syncing {} ranges ({in_place:.0}% in place)", sync.ranges_pending),
            ),
            (sync.ranges_to_release > 0, format!("handing over {} ranges", sync.ranges_to_release)),
            (sync.damaged > 0, format!("{} damaged copies", sync.damaged)),
            (report.can_switch_off, "can be switched off".into()),
        ];
        let notes: Vec<_> =
            notes.into_iter().filter_map(|(holds, note)| holds.then_some(note)).collect();
        if notes.is_empty() { "ok".into() } else { notes.join("; ") }
    }
}
