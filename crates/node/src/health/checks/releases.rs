//! Whether the servers' releases fit each other, and the cluster's level.

use std::collections::BTreeSet;

use dbqs_config::Level;

use super::{Finding, MAX_FINDINGS_PER_CHECK, Survey, advice, problem, reporting, servers};

pub fn find(survey: &Survey) -> Vec<Finding> {
    let (level, own) = (survey.configuration.level(), env!("CARGO_PKG_VERSION"));
    let is_too_old =
        |id, _: &_| survey.report(id).is_some() && survey.details(id).highest_level < level;
    let too_old = servers(survey, is_too_old).map(|servers| {
        problem(
            format!(
                "The release on {} does not have level {level}, so the others take it for crashed.",
                servers.all
            ),
            "Put a newer dbqs there, and restart it.",
        )
    });
    let can_upgrade = level < Level::HIGHEST && survey.upgrade_obstacles(Level::HIGHEST).is_empty();
    let can_upgrade = can_upgrade.then(|| {
        advice(
            format!(
                "The cluster is at level {level}, and its servers have level {}.",
                Level::HIGHEST
            ),
            "Once every client and gateway is as new: `dbqs admin upgrade`.",
        )
    });
    let others: BTreeSet<_> =
        survey.reports.values().map(|(_, it)| &it.version).filter(|it| *it != own).collect();
    let differing = others.into_iter().take(MAX_FINDINGS_PER_CHECK).filter_map(|version| {
        let servers = reporting(survey, |it| it.version == *version)?.all;
        let what = format!("dbqs {version} runs on {servers}, and {own} here.");
        Some(advice(what, "Upgrade to the newest, one server at a time."))
    });
    too_old.into_iter().chain(can_upgrade).chain(differing).collect()
}
