//! Which release each server runs, and whether the cluster can go up a level.

use std::collections::BTreeMap;

use dbqs_config::{Epoch, Level, ServerId, State, upgrade};

use super::{Survey, checks::list};
use crate::view;

impl Survey {
    /// Its release and its highest level, in words.
    fn release(&self, server: ServerId) -> Option<String> {
        let level = self.details(server).highest_level;
        self.report(server).map(|it| format!("dbqs {} (highest level {level})", it.version))
    }

    /// What the servers that answer run, in one sentence.
    pub fn releases(&self) -> String {
        let mut releases = BTreeMap::<_, Vec<_>>::new();
        for (id, _) in view::members_and_retiring(&self.configuration) {
            if let Some(release) = self.release(id) {
                releases.entry(release).or_default().push(self.configuration.label_of(id));
            }
        }
        let each = releases.iter().map(|(release, servers)| match releases.len() {
            1 => format!("{release} runs on every server that answers"),
            _ => format!("{release} runs on {}", list(servers)),
        });
        let each: Vec<_> = each.collect();
        format!("The cluster is at level {}; {}.", self.configuration.level(), each.join("; "))
    }

    /// The servers that stand in the way of an upgrade to `level`, each with the reason.
    pub fn upgrade_obstacles(&self, level: Level) -> Vec<String> {
        let configuration = &self.configuration;
        let needed = upgrade::needed(configuration.roster(), &configuration.service().members);
        // The service does not wait for a removed server, but a hand-over may need its data.
        let listed = view::members_and_retiring(configuration).filter(|(id, server)| {
            needed.contains(id) || (server.state == State::Retiring && self.report(*id).is_some())
        });
        let obstacles = listed.filter(|(id, _)| self.details(*id).highest_level < level);
        let describe = |(id, _)| match self.release(id) {
            Some(release) => format!("{} runs {release}", configuration.label_of(id)),
            None => format!("{} {}", configuration.label_of(id), self.condition(id)),
        };
        obstacles.map(describe).collect()
    }

    /// Whether its build has come to another configuration than other members of the service.
    pub(super) fn stands_aside(&self, server: ServerId) -> bool {
        let details = self.details(server);
        details.contradicted || details.outvoted_in.is_some()
    }

    /// The epoch that has two certificates, if more servers say so than may lie.
    pub(super) fn split_epoch(&self) -> Option<Epoch> {
        let seen = self.reports.keys().filter_map(|it| self.details(*it).two_certificates_in);
        let policy = self.configuration.policy();
        let may_lie = policy.resilience.byzantine.max(policy.ms_faults);
        seen.clone().min().filter(|_| seen.count() > may_lie.into())
    }
}
