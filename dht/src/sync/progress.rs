//! What sync tells the operator.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_config::{Configuration, Range, ServerId};
use serde::{Deserialize, Serialize};

use super::{
    Syncer, condition,
    message::SourceStatus,
    session::{Purpose, STUCK_AFTER, Stall},
    source,
};
use crate::replica::storage::{LocalState, range_map::Assignment};

const MAX_REASONS: usize = 16;
const SILENT: &str = "does not answer";
const REMOVED: &str = "has been removed";
const OUT_OF_SPACE: &str = "sync is paused, as this server's disk is nearly full";
const NOT_READY: &str = "is not ready itself";

/// How far one server has come with sync, and where it is stuck.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    /// Ranges that are not synced for some group that this server is or was in.
    pub ranges_pending: u64,
    /// Ranges that this server has left and still holds.
    pub ranges_to_release: u64,
    /// The fraction of this server's part of the ring that is pending, from 0 to 1.
    pub share_pending: f64,
    /// Objects fetched from other servers since this process started.
    pub objects_fetched: u64,
    /// The total length of their values.
    pub bytes_fetched: u64,
    /// Copies that cannot be read, and have not been replaced yet.
    pub damaged: u64,
    /// Why pending ranges are getting nowhere, with one item for each reason.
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
    /// Works out the report from the range map and the sessions.
    pub(crate) fn progress(&self, configuration: &Configuration, local: &LocalState) -> Progress {
        let range_map = &local.range_map;
        let pending = range_map
            .iter()
            .filter_map(|(range, range_state)| Some((range, range_state.unsynced.first()?)));
        let held: f64 = range_map.iter().map(|(range, _)| range.share()).sum();
        let mut stuck = BTreeMap::<_, u64>::new();
        for why in pending.clone().filter_map(|(range, assignment)| {
            self.why_stuck(configuration, local, range, assignment)
        }) {
            *stuck.entry(why).or_default() += 1;
        }
        Progress {
            ranges_pending: pending.clone().count() as u64,
            ranges_to_release: (range_map.iter().filter(|(_, it)| it.left).count()
                + range_map.garbage.len()) as u64,
            share_pending: pending.fold(0.0, |sum, (range, _)| sum + range.share() / held),
            objects_fetched: self.intake.objects,
            bytes_fetched: self.intake.bytes,
            damaged: local.damaged.len() as u64,
            stuck: stuck
                .into_iter()
                .take(MAX_REASONS)
                .map(|((reason, missing), ranges)| Stuck { ranges, reason, missing })
                .collect(),
        }
    }

    /// Why we may fetch nothing: others have yet to sync the front part, or the disk is too full even for
    /// that.
    fn why_held_back(
        &self,
        configuration: &Configuration,
        local: &LocalState,
    ) -> (String, Vec<String>) {
        let front = self.intake.headroom.front.unwrap_or_default();
        let is_behind = |member: &ServerId| {
            let session = self.sessions.get(&(*member, Purpose::Shrink(configuration.epoch())));
            session.is_some_and(|it| it.credit.values().all(|credit| !credit.contains(front)))
        };
        let members = configuration.ring().group(front).members.into_iter();
        let is_ahead = local.range_map.at(front).is_some_and(|it| it.unsynced.is_empty());
        let behind = members.filter(|it| is_ahead && is_behind(it));
        let mut behind: Vec<_> = behind.map(|it| configuration.label_of(it)).collect();
        behind.sort();
        let reason = match behind.is_empty() {
            true => OUT_OF_SPACE.into(),
            false => format!(
                "this server has too little free space to sync further ahead of {}",
                behind.join(", ")
            ),
        };
        (reason, Vec::new())
    }

    /// The reason and the missing servers, if no sync condition of the range has enough working
    /// sources, or our disk is nearly full.
    fn why_stuck(
        &self,
        configuration: &Configuration,
        local: &LocalState,
        range: Range,
        assignment: &Assignment,
    ) -> Option<(String, Vec<String>)> {
        if self.is_out_of_space {
            return Some((OUT_OF_SPACE.into(), Vec::new()));
        }
        if self
            .intake
            .headroom
            .held_back_since
            .is_some_and(|since| since + STUCK_AFTER <= self.last_tick)
        {
            return Some(self.why_held_back(configuration, local));
        }
        let own = source::statuses(local, assignment.first, range);
        let obstacle = |(source, status): &(ServerId, SourceStatus)| {
            let cause = match self.sessions.get(&(*source, Purpose::Sync(assignment.first))) {
                _ if *source == local.me => (!own.contains(status)).then_some(NOT_READY)?,
                None => configuration.peer(*source).is_none().then_some(REMOVED)?,
                Some(it) if it.credit.get(status).is_some_and(|credit| credit.covers(range)) => {
                    return None;
                }
                Some(it) => match it.lasting_stall(self.last_tick) {
                    Some(Stall::Silent) => SILENT,
                    Some(Stall::Failing) => "fails to deliver what it lists",
                    Some(Stall::NotReady) => NOT_READY,
                    // A source that is also in the previous group may be working with us as a
                    // member of that. This does not show that it will be synced.
                    None if *status == SourceStatus::Synced && assignment.previous.has(*source) => {
                        NOT_READY
                    }
                    None => return None,
                },
            };
            Some((*source, cause))
        };
        let mut told = None;
        for condition in condition::conditions(configuration, assignment) {
            let obstacles: Vec<_> = condition.sources.iter().filter_map(obstacle).collect();
            if condition.sources.len() - obstacles.len() >= condition.needed {
                return None;
            }
            // Do not report the condition on the new group. It can be met only after some members
            // have met one of the others.
            if condition.sources.iter().any(|(_, status)| *status != SourceStatus::Synced) {
                told = Some((condition.needed, BTreeSet::from_iter(obstacles)));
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
