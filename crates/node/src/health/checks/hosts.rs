//! What each server's machine gives it.

use dbqs_config::Level;
use dbqs_net::limits::SOCKET_BUFFER_BYTES;
use dbqs_wire::report::Report;

use super::{Finding, Survey, advice, problem, replace, reporting, servers};

/// Free space below this many times the reserve is worth a word.
const LOW_SPACE_FACTOR: u64 = 4;

pub fn disks(survey: &Survey) -> Vec<Finding> {
    let more_space = "Free or enlarge the disk, delete objects, or add a server. `reserve_mib` in node.toml says how much must stay free.";
    let is_low = |it: &Report| {
        !it.disk_nearly_full && it.host.free_bytes / LOW_SPACE_FACTOR < it.host.reserve_bytes
    };
    let lacks_bytes = |id, _: &_| {
        survey.report(id).is_some_and(|it| it.disk_nearly_full) && !survey.details(id).lacks_inodes
    };
    let has_old_layout =
        |id, _: &_| survey.configuration.level() > Level::ONE && survey.details(id).has_old_layout;
    let findings = [
        servers(survey, |id, _| survey.details(id).lacks_inodes).map(|servers| {
            let what = format!("The disk has almost no inodes left, and writes are refused, on {}.", servers.all);
            problem(what, "Delete files that others keep on that disk; `df -i` shows the count.")
        }),
        servers(survey, |id, _| survey.details(id).lost_writes).map(|servers| {
            let what = format!("The disk has lost writes, and nothing is served, on {}.", servers.all);
            problem(what, "They are fetched again once this epoch has ended, which any `dbqs admin set` brings about. Check the disk.")
        }),
        servers(survey, has_old_layout).map(|servers| {
            let what = format!("The data still has the layout of level 1 on {}.", servers.all);
            advice(what, "Restart them, one at a time; each converts its data before it serves. If that does not help, its log says why.")
        }),
        servers(survey, lacks_bytes).map(|servers| {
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
