//! What sync tells the operator.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_config::{Configuration, Range, ServerId};
use serde::{Deserialize, Serialize};

use super::{
    Syncer,
    conversation::{Hitch, Purpose},
    message::Ground,
    rule, source,
};
use crate::{holdings::Holdings, ledger::Stint};

const MAX_REASONS: usize = 16;
const SILENT: &str = "does not answer";
const REMOVED: &str = "has been removed";
const NOT_READY: &str = "is not ready itself";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    /// Ranges that are not synced for some group that this server is or was in.
    pub ranges_pending: u64,
    /// Ranges that it has left and still holds.
    pub ranges_to_release: u64,
    /// The part of all that it holds that is pending, from 0 to 1.
    pub share_pending: f64,
    /// From other servers, since this process started.
    pub objects_fetched: u64,
    pub bytes_fetched: u64,
    /// Copies that cannot be read, and have not been replaced yet.
    pub damaged: u64,
    pub stuck: Vec<Stuck>,
}

/// Pending ranges that are getting nowhere for one reason.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stuck {
    pub ranges: u64,
    pub reason: String,
    /// The names of the sources that do not answer, or have been removed.
    pub missing: Vec<String>,
}

impl Syncer {
    pub(crate) fn progress(&self, configuration: &Configuration, holdings: &Holdings) -> Progress {
        let ledger = &holdings.ledger;
        let pending =
            ledger.iter().filter_map(|(range, holding)| Some((range, holding.unsynced.first()?)));
        let held: f64 = ledger.iter().map(|(range, _)| range.share()).sum();
        let mut stuck = BTreeMap::<_, u64>::new();
        for why in pending
            .clone()
            .filter_map(|(range, stint)| self.why_stuck(configuration, holdings, range, stint))
        {
            *stuck.entry(why).or_default() += 1;
        }
        Progress {
            ranges_pending: pending.clone().count() as u64,
            ranges_to_release: (ledger.iter().filter(|(_, it)| it.left).count()
                + ledger.garbage.len()) as u64,
            share_pending: pending.fold(0.0, |sum, (range, _)| sum + range.share() / held),
            objects_fetched: self.intake.objects,
            bytes_fetched: self.intake.bytes,
            damaged: holdings.damaged.len() as u64,
            stuck: stuck
                .into_iter()
                .take(MAX_REASONS)
                .map(|((reason, missing), ranges)| Stuck { ranges, reason, missing })
                .collect(),
        }
    }

    /// The reason and the missing servers, if no way of syncing the range has enough sources left.
    fn why_stuck(
        &self,
        configuration: &Configuration,
        holdings: &Holdings,
        range: Range,
        stint: &Stint,
    ) -> Option<(String, Vec<String>)> {
        if self.is_out_of_space {
            return Some((
                "sync is paused, as this server's disk is nearly full".into(),
                Vec::new(),
            ));
        }
        let own = source::standing(holdings, stint.first, range);
        let obstacle = |(source, ground): &(ServerId, Ground)| {
            let cause = match self.conversations.get(&(*source, Purpose::Sync(stint.first))) {
                _ if *source == holdings.me => (!own.contains(ground)).then_some(NOT_READY)?,
                None => configuration.peer(*source).is_none().then_some(REMOVED)?,
                Some(it) if it.credit.get(ground).is_some_and(|credit| credit.covers(range)) => {
                    return None;
                }
                Some(it) => match it.lasting_hitch(self.last_tick) {
                    Some(Hitch::Silent) => SILENT,
                    Some(Hitch::Failing) => "fails to deliver what it lists",
                    Some(Hitch::NotReady) => NOT_READY,
                    // It is no sign of health that a source is willing on the other ground.
                    None if *ground == Ground::Synced && stint.previous.has(*source) => NOT_READY,
                    None => return None,
                },
            };
            Some((*source, cause))
        };
        let mut told = None;
        for way in rule::ways(configuration, stint) {
            let obstacles: Vec<_> = way.sources.iter().filter_map(obstacle).collect();
            if way.sources.len() - obstacles.len() >= way.needed {
                return None;
            }
            // The way through the new group only follows the others.
            if way.sources.iter().any(|(_, ground)| *ground != Ground::Synced) {
                told = Some((way.needed, BTreeSet::from_iter(obstacles)));
            }
        }
        let (needed, obstacles) = told?;
        let mut obstacles = Vec::from_iter(obstacles);
        obstacles.sort_by_cached_key(|(source, _)| configuration.name_of(*source));
        let cause =
            |(source, cause): &(_, &str)| format!("{} {cause}", configuration.label_of(*source));
        let causes: Vec<_> = obstacles.iter().map(cause).collect();
        let missing = obstacles.into_iter().filter(|(_, cause)| [SILENT, REMOVED].contains(cause));
        Some((
            format!("{needed} sources are needed, and {}", causes.join(", ")),
            missing.map(|(source, _)| configuration.name_of(source)).collect(),
        ))
    }
}
