//! When a member is synced for a group: whose holdings it must have settled.

use dbqs_config::{Configuration, Group, ServerId, State};

use super::message::Ground;
use crate::ledger::Stint;

/// Enough of these sources, each on its ground.
pub struct Way {
    pub sources: Vec<(ServerId, Ground)>,
    pub needed: usize,
}

/// Any one of them will do. Each count uses the `b` and `q` of the group that it counts.
pub fn ways(configuration: &Configuration, stint: &Stint) -> Vec<Way> {
    let on = |group: &Group, ground| {
        group.members.iter().map(|member| (*member, ground)).collect::<Vec<_>>()
    };
    let mut ways = vec![
        Way { sources: on(&stint.previous, Ground::Ready), needed: stint.previous.quorum() },
        Way {
            sources: on(&stint.group, Ground::Synced),
            needed: stint.group.resilience.one_correct(),
        },
    ];
    let is_lost = |member: &&ServerId| {
        configuration.server(**member).is_some_and(|it| it.state == State::Lost)
    };
    let is_short = |group: &Group| {
        group.members.len() - group.members.iter().filter(is_lost).count() < group.quorum()
    };
    if is_short(&stint.previous) || is_short(&stint.group) {
        // The authority has given up a quorum. Any survivor may hold the only copy, so all are asked.
        let mut sources =
            [on(&stint.previous, Ground::Final), on(&stint.group, Ground::Present)].concat();
        if stint.previous.members.iter().all(|member| configuration.peer(*member).is_none()) {
            // Nobody is left who knows whether earlier groups had handed over.
            let holders = configuration
                .roster()
                .iter_servers()
                .filter(|(_, it)| it.roles.storage && it.state != State::Joining);
            sources = holders.map(|(id, _)| (id, Ground::Present)).collect();
        }
        sources.retain(|(source, _)| configuration.peer(*source).is_some());
        ways.push(Way { needed: sources.len(), sources });
    }
    ways
}
