//! What each server's machine gives it.

use dbqs_net::limits::SOCKET_BUFFER_BYTES;
use dbqs_wire::report::Report;

use super::{Finding, Survey, advice, problem, replace, reporting};

/// Free space below this many times the reserve is worth a word.
const LOW_SPACE_FACTOR: u64 = 4;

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
