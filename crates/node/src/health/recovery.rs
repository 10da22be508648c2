//! Whether a quorum is lost, and what `dbqs admin recover` would have to give up to get it back.

use dbqs_config::{Range, ServerId, State};

use super::Survey;

/// With more servers than this, advice leaves it to `recover` to find them.
const MOST_SERVERS_NAMED: usize = 8;

/// Whether the membership service can end epochs, and if not, why.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ServiceState {
    Working,
    /// These servers are of a cluster that has since been founded again without them.
    Superseded,
    /// Fewer than `2f + 1` members answer.
    NoQuorum,
    /// Fewer than `f + 1` members hold a share, so nothing can be signed.
    NoShares,
    /// The members answer us, and do not hear each other.
    CutOff,
    /// The members' builds decide differently, and no `2f + 1` agree.
    Divided,
    /// The epoch is long overdue, for none of the reasons above.
    Overdue,
}

impl Survey {
    /// Whether it is a member of the service that answers, and says that it has no share.
    pub(super) fn lacks_share(&self, server: ServerId) -> bool {
        let (service, newest) = (self.configuration.service(), self.configuration.tip());
        // A report from another epoch may be from before the service moved to that server.
        let is_current = |tip| tip == newest || service.dealings.is_empty();
        service.index_of(server).is_some()
            && self.reports.get(&server).is_some_and(|(tip, it)| !it.has_share && is_current(*tip))
    }

    /// The members of the service that answer, and hold a share.
    pub(super) fn signers(&self) -> usize {
        let members = self.configuration.service().members.iter();
        members.filter(|it| self.is_serving(**it) && !self.lacks_share(**it)).count()
    }

    fn is_serving(&self, server: ServerId) -> bool {
        self.report(server).is_some() && !self.details(server).superseded
    }

    pub fn service_state(&self) -> ServiceState {
        let (service, generation) =
            (self.configuration.service(), self.configuration.tip().generation);
        let faults = service.faults();
        let count = |holds: &dyn Fn(ServerId) -> bool| {
            service.members.iter().filter(|member| holds(**member)).count()
        };
        let is_superseded = |server: ServerId| {
            let tip = self.reports.get(&server).map(|(tip, _)| tip);
            tip.is_some_and(|it| it.generation == generation) && self.details(server).superseded
        };
        // Only within the service is the number of liars bounded by `f`.
        let all_are = !self.reports.is_empty() && self.reports.keys().all(|it| is_superseded(*it));
        match () {
            _ if all_are || count(&is_superseded) > faults => ServiceState::Superseded,
            _ if count(&|it| self.is_serving(it)) <= 2 * faults => ServiceState::NoQuorum,
            _ if self.signers() <= faults => ServiceState::NoShares,
            _ if count(&|it| self.details(it).cut_off) > faults => ServiceState::CutOff,
            _ if count(&|it| self.details(it).contradicted) > faults => ServiceState::Divided,
            _ if count(&|it| self.details(it).epoch_overdue) > faults => ServiceState::Overdue,
            _ => ServiceState::Working,
        }
    }

    /// What a recovery gives up: the servers that do not answer or cannot follow, and the removed
    /// ones that some sync is still waiting for.
    pub fn lost_servers(&self) -> Vec<ServerId> {
        let stuck = self.reports.values().flat_map(|(_, report)| &report.sync.stuck);
        let is_awaited = |name: &String| stuck.clone().any(|stuck| stuck.missing.contains(name));
        let is_left_behind = |id| {
            let generation = self.configuration.tip().generation;
            self.details(id).superseded
                && self.reports.get(&id).is_some_and(|(tip, _)| tip.generation < generation)
        };
        let lost = self.configuration.roster().iter_servers().filter(|(id, it)| match it.state {
            State::Joining | State::Lost => false,
            State::Removed => is_awaited(&it.name),
            _ => self.report(*id).is_none() || is_left_behind(*id),
        });
        lost.map(|(id, _)| id).collect()
    }

    /// The share of all keys, from 0 to 1, whose group has no quorum without `lost`.
    pub fn share_without_quorum(&self, lost: &[ServerId]) -> f64 {
        let groups = self.configuration.ring().groups_over(Range::ALL).into_iter();
        let short = groups.filter(|(_, group)| {
            group.members.iter().filter(|it| !lost.contains(it)).count() < group.quorum()
        });
        short.fold(0.0, |sum, (range, _)| sum + range.share())
    }

    /// Whether a storage group, now or before a hand-over, has no quorum without `lost`.
    pub fn has_lost_a_group(&self, lost: &[ServerId]) -> bool {
        let mut stuck = self.reports.values().flat_map(|(_, report)| &report.sync.stuck);
        !lost.is_empty()
            && (stuck.any(|it| !it.missing.is_empty()) || self.share_without_quorum(lost) > 0.0)
    }

    /// The `--set` flags for the strongest policy that is possible without `lost`, each after a space.
    pub fn lowering_flags(&self, lost: &[ServerId]) -> String {
        let servers = self.configuration.roster().iter_servers();
        let left = servers.filter(|(id, _)| !lost.contains(id)).map(|(_, server)| server);
        let spare = |count: usize| count.saturating_sub(1);
        let storing = spare(left.clone().filter(|it| it.stores()).count());
        let eligible = spare(left.filter(|it| it.may_serve_membership()).count());
        let policy = self.configuration.policy();
        let byzantine = usize::from(policy.resilience.byzantine).min(storing / 3);
        let settings = [
            ("byzantine", policy.resilience.byzantine, byzantine),
            ("crash", policy.resilience.crash, (storing - 3 * byzantine) / 2),
            ("ms_faults", policy.ms_faults, eligible / 3),
        ];
        let lowered = settings.into_iter().filter(|(_, now, most)| usize::from(*now) > *most);
        lowered.map(|(key, _, most)| format!(" --set {key}={most}")).collect()
    }

    /// The command that recovers this cluster as it is now.
    pub fn recover_command(&self) -> String {
        let lost = self.lost_servers();
        let mut names: Vec<_> = lost.iter().map(|it| self.configuration.name_of(*it)).collect();
        names.sort();
        names.dedup();
        names.retain(|_| lost.len() <= MOST_SERVERS_NAMED);
        let refound = match self.service_state() {
            ServiceState::Working | ServiceState::NoQuorum => "",
            _ => " --refound",
        };
        let names: String = names.iter().map(|name| format!(" --lose {name}")).collect();
        format!("dbqs admin recover{refound}{names}{}", self.lowering_flags(&lost))
    }
}
