//! Whether the data is safe, and how many more failures the cluster can take.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_config::{Freshness, Range, ServerId};
use serde::Serialize;

use super::{ServiceState, Survey};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Safe,
    /// All works, but not after one more failure.
    Fragile,
    Unavailable,
    /// The fault model may no longer hold.
    Unsafe,
}

#[derive(Debug, Serialize)]
pub struct Safety {
    pub level: Level,
    /// However they are placed.
    pub spare_failures: usize,
    pub summary: String,
}

impl Survey {
    /// The servers that more servers have seen misbehave than may lie. Complaints do not count, since
    /// any one account can make them.
    pub fn convicts(&self) -> BTreeSet<ServerId> {
        let mut accusers = BTreeMap::<_, BTreeSet<_>>::new();
        for (reporter, (_, report)) in &self.reports {
            for (name, _) in &report.suspects {
                accusers.entry(name).or_default().insert(reporter);
            }
        }
        let enough = self.configuration.policy().resilience.one_correct();
        let members = self.configuration.members();
        members
            .filter(|(id, _)| {
                accusers.get(&self.configuration.label_of(*id)).is_some_and(|it| it.len() >= enough)
            })
            .map(|(id, _)| id)
            .collect()
    }

    pub fn safety(&self) -> Safety {
        let (configuration, convicts) = (&self.configuration, self.convicts());
        let (resilience, service) = (configuration.policy().resilience, configuration.service());
        let count = |servers: &[ServerId], counts: &dyn Fn(ServerId) -> bool| {
            servers.iter().filter(|it| counts(**it)).count()
        };
        let lies = |server| convicts.contains(&server);
        let answers = |server| self.is_in_step(server) && !lies(server);
        let has_room =
            |server| answers(server) && self.report(server).is_some_and(|it| !it.disk_nearly_full);
        let is_ready = |server| has_room(server) && self.report(server).is_some_and(|it| it.ready);
        let is_stuck =
            |server| self.report(server).is_some_and(|it| !it.ready && !it.sync.stuck.is_empty());

        // Each is that of the group that is worst off. A server that syncs fetches what it is asked for.
        let (mut lying, mut serving, mut writing, mut ready) =
            (0, usize::MAX, usize::MAX, usize::MAX);
        for (_, group) in configuration.ring().groups_over(Range::ALL) {
            lying = lying.max(count(&group.members, &lies));
            serving = serving.min(count(&group.members, &|it| answers(it) && !is_stuck(it)));
            writing = writing.min(count(&group.members, &has_room));
            ready = ready.min(count(&group.members, &is_ready));
        }
        let service_state = self.service_state();
        let spare_in_service = count(&service.members, &answers)
            .checked_sub(2 * service.faults() + 1)
            .min(self.signers().checked_sub(service.faults() + 1));
        let spare = ready.saturating_sub(resilience.quorum()).min(spare_in_service.unwrap_or(0));

        let too_many_lie = lying > resilience.byzantine.into()
            || count(&service.members, &lies) > service.faults();
        let safe_but = |trouble: &str| format!("The data is safe, but {trouble}.");
        let (level, summary) = if too_many_lie {
            let summary = "The data may not be safe: more servers are accused of lying than the cluster tolerates.";
            (Level::Unsafe, summary.into())
        } else if let Some(epoch) = self.split_epoch() {
            let summary = format!(
                "The data may not be safe: the cluster has been split since epoch {epoch} or before."
            );
            (Level::Unsafe, summary)
        } else if service_state == ServiceState::Superseded {
            let summary =
                "These servers serve no more: the cluster has been recovered without them.";
            (Level::Unavailable, summary.into())
        } else if serving < resilience.quorum() {
            let summary =
                "Some data cannot be read or written: too few of its servers are working.";
            (Level::Unavailable, summary.into())
        } else if writing < resilience.quorum() {
            (
                Level::Unavailable,
                safe_but("some writes are refused: too many disks are nearly full"),
            )
        } else if !matches!(service_state, ServiceState::Working | ServiceState::NoQuorum) {
            let trouble =
                "epochs have stopped: nothing can be changed, and failed servers are not replaced";
            (Level::Unavailable, safe_but(trouble))
        } else if spare_in_service.is_none() {
            let effect = match configuration.policy().freshness {
                Freshness::Lease => "clients stop when their leases end",
                Freshness::Forgetting => "failed servers are not replaced",
            };
            (
                Level::Unavailable,
                safe_but(&format!("the membership service has no quorum: {effect}")),
            )
        } else if spare == 0 {
            (Level::Fragile, safe_but("the cluster can take no more failures"))
        } else {
            let failures = if spare == 1 { "failure" } else { "failures" };
            (
                Level::Safe,
                format!("The data is safe, and the cluster can take {spare} more {failures}."),
            )
        };
        Safety { level, spare_failures: if level == Level::Safe { spare } else { 0 }, summary }
    }
}
