//! Sends a new epoch down a tree, so that no server has to tell more than a few.

use dbqs_config::{Configuration, Delta, Entry, Post, ServerId, State, follow::Message};

const FAN_OUT: usize = 8;

/// The service that signed the epoch is the root. Whoever a faulty parent leaves out pulls the
/// delta, as soon as any message shows that it is behind.
pub fn announce(
    me: ServerId,
    left: &Configuration,
    entered: &Configuration,
    delta: &Delta,
    out: &mut impl Post<Message>,
) {
    log(entered, delta);
    let active = entered.members().filter(|(_, server)| server.state == State::Active);
    let mut tree: Vec<_> = active.map(|(id, _)| id).collect();
    // Else the same servers would always be the inner nodes.
    let turn = entered.certificate().hash().prefix() as usize % tree.len().max(1);
    tree.rotate_left(turn);

    let mut receivers = Vec::new();
    if let Some(place) = tree.iter().position(|server| *server == me) {
        receivers.extend(tree.iter().skip(FAN_OUT * (place + 1)).take(FAN_OUT));
    }
    if left.service().index_of(me).is_some() {
        receivers.extend(tree.iter().take(FAN_OUT));
        receivers.extend(left.service().members.iter().chain(&entered.service().members));
        let changed = delta.changes.iter().filter_map(|entry| match entry {
            Entry::Server(id, server) if server.state == State::Retiring => Some(id),
            _ => None,
        });
        receivers.extend(changed.take(FAN_OUT));
    }
    receivers.sort_unstable();
    receivers.dedup();
    for peer in receivers.into_iter().filter(|it| *it != me).filter_map(|it| entered.peer(it)) {
        out.post(peer, Message::Deltas(vec![delta.clone()]));
    }
}

/// Says nothing of an epoch in which no server changed.
fn log(entered: &Configuration, delta: &Delta) {
    let epoch = entered.epoch().0;
    for entry in &delta.changes {
        if let Entry::Server(id, server) = entry
            && server.since == entered.epoch()
        {
            tracing::info!(epoch, "{} is {}", entered.label_of(*id), server.state.as_str());
        }
    }
    if entered.parameters().level_since == entered.epoch() {
        tracing::info!(epoch, "the cluster is at level {}", entered.level());
    }
    if entered.service().move_deferred {
        tracing::warn!(epoch, "the membership service could not move, and will try again");
    }
}
