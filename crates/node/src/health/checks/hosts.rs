//! What each server runs, and what its machine gives it.

use std::collections::BTreeSet;

use dbqs_net::limits::SOCKET_BUFFER_BYTES;
use dbqs_wire::report::Report;

use super::{Finding, MAX_FINDINGS_PER_CHECK, Survey, advice, problem, replace, reporting};

/// Free space below this many times the reserve is worth a word.
const LOW_SPACE_FACTOR: u64 = 4;

pub fn versions(survey: &Survey) -> Vec<Finding> {
    let own = env!("CARGO_PKG_VERSION");
    let others: BTreeSet<_> =
        survey.reports.values().map(|(_, it)| &it.version).filter(|it| *it != own).collect();
    let differing = |version: &String| {
        let servers = reporting(survey, |it| it.version == *version)?.all;
        let what = format!("dbqs {version} runs on {servers}, and {own} here.");
        Some(advice(what, "Upgrade to the newest, one server at a time."))
    };
    others.into_iter().take(MAX_FINDINGS_PER_CHECK).filter_map(differing).collect()
}

pub fn disks(survey: &Survey) -> Vec<Finding> {
    let more_space = "Free or enlarge the disk, delete objects, or add a server. `reserve_mib` in node.toml says how much must stay free.";
    let is_low = |it: &Report| {
        !it.disk_nearly_full && it.host.free_bytes / LOW_SPACE_FACTOR < it.host.reserve_bytes
    };
    let findings = [
        reporting(survey, |it| it.disk_nearly_full).map(|servers| {
            let what = format!("The disk is nearly full, and writes are refused, on {}.", servers.all);
            problem(what, more_space)
        }),
        reporting(survey, is_low)
            .map(|servers| advice(format!("Disk space is running low on {}.", servers.all), more_space)),
        reporting(survey, |it| it.sync.damaged > 0).map(|servers| {
            let remedy = format!(
                "Good copies are being fetched. If their number has not fallen after two epochs: {}.",
                replace(&servers.each)
            );
            problem(format!("There are damaged copies on {}.", servers.all), remedy)
        }),
    ];
    findings.into_iter().flatten().collect()
}

pub fn udp_buffers(survey: &Survey) -> Vec<Finding> {
    let small = reporting(survey, |it| it.host.udp_buffer_bytes < SOCKET_BUFFER_BYTES as u64);
    let remedy =
        format!("On its host, run `{}`, and restart the server.", dbqs_net::udp_buffer_remedy());
    Vec::from_iter(small.map(|servers| {
        advice(format!("Small UDP buffers slow large transfers on {}.", servers.all), remedy)
    }))
}
