//! When a member is synced for a group: which sources it must have copied everything from.

use std::collections::BTreeMap;

use dbqs_config::{Configuration, Group, ServerId, State};

use super::message::{SourceStatus, Statuses};
use crate::replica::storage::range_map::Assignment;

/// One way for a range to become synced: we have copied everything from `needed` of `sources`.
pub struct SyncCondition {
    /// The servers that can count, each with the status that it must have to do so.
    pub sources: Vec<(ServerId, SourceStatus)>,
    pub needed: usize,
}

impl SyncCondition {
    /// Whether it is met for one object, once sources with these statuses have delivered that.
    pub fn is_met_by(&self, delivered: &BTreeMap<ServerId, Statuses>) -> bool {
        let counts = |(source, status): &&(_, _)| {
            delivered.get(source).is_some_and(|it| it.contains(status))
        };
        self.sources.iter().filter(counts).count() >= self.needed
    }
}

fn on(group: &Group, status: SourceStatus) -> Vec<(ServerId, SourceStatus)> {
    group.members.iter().map(|member| (*member, status)).collect()
}

/// The conditions while no quorum is lost: a quorum of the previous group that is ready, and `b + 1`
/// members of the new group that are synced. Each uses the `b` and `q` of the group that it counts.
pub fn usual_conditions(assignment: &Assignment) -> Vec<SyncCondition> {
    let mut conditions = vec![SyncCondition {
        sources: on(&assignment.previous, SourceStatus::Ready),
        needed: assignment.previous.quorum(),
    }];
    // Otherwise no other member has synced, and each may have missed a write.
    if !assignment.is_ours_alone() {
        conditions.push(SyncCondition {
            sources: on(&assignment.group, SourceStatus::Synced),
            needed: assignment.group.resilience.one_correct(),
        });
    }
    conditions
}

/// The conditions under which an assignment is synced. Any one of them is enough. Beside the usual
/// ones, there is one for recovery if either group has lost its quorum for good.
pub fn conditions(configuration: &Configuration, assignment: &Assignment) -> Vec<SyncCondition> {
    let mut conditions = usual_conditions(assignment);
    let is_lost = |member: &&ServerId| {
        configuration.server(**member).is_some_and(|it| it.state == State::Lost)
    };
    let is_short = |group: &Group| {
        group.members.len() - group.members.iter().filter(is_lost).count() < group.quorum()
    };
    if is_short(&assignment.previous) || is_short(&assignment.group) {
        // The authority has declared so many servers lost that no quorum is left. Any survivor may
        // hold the only copy, so all are asked.
        let mut sources = [
            on(&assignment.previous, SourceStatus::Final),
            on(&assignment.group, SourceStatus::Present),
        ]
        .concat();
        if assignment.previous.members.iter().all(|member| configuration.peer(*member).is_none()) {
            // Nobody is left who knows whether earlier groups had handed over.
            let holders = configuration
                .roster()
                .iter_servers()
                .filter(|(_, it)| it.roles.storage && it.state != State::Joining);
            sources = holders.map(|(id, _)| (id, SourceStatus::Present)).collect();
        }
        sources.retain(|(source, _)| configuration.peer(*source).is_some());
        conditions.push(SyncCondition { needed: sources.len(), sources });
    }
    conditions
}
