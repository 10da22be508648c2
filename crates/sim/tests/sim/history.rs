//! A new server starts from a recent configuration, and fetches the earlier ones afterwards.

use dbqs_config::{Delta, Epoch, State, follow::Message};
use dbqs_sim::{Host::Server, World};
use dbqs_wire::Body;

use crate::support::{SECOND, assert_whole, cluster, fill, records};

fn history(world: &World, server: usize) -> Vec<Delta> {
    world.node(server).deltas(Epoch::FIRST).map(Result::unwrap).collect()
}

fn with_long_history() -> World {
    let mut world = cluster(5, &["epoch_every=100ms", "tokens=4"]);
    fill(&mut world, 40, 8);
    world.expect("many epochs have passed", |world| world.newest().epoch() > Epoch(150));
    world.set(&["epoch_every=1h"]).unwrap();
    world
}

#[test]
fn new_server_serves_before_it_has_the_history_and_then_has_the_same_as_the_others() {
    let mut world = with_long_history();
    world.lose(|packet| matches!(packet.envelope.body, Body::Follow(Message::History(_))));
    let (start, new) = (world.newest().epoch(), world.join(Some(0)));
    world.expect("the old one is released", |world| world.state(0) == Some(State::Removed));
    assert!(world.node(new).report().ready && records(&world, new) > 0);
    assert_eq!(world.node(new).first_held_epoch(), start.next());
    assert_whole(&mut world, 40, 8);

    world.filter = None;
    world.expect("it has begun", |world| {
        history(world, new)[0].certificate.claim.tip.epoch == Epoch(2)
    });
    world.restart(new);
    world.settle();
    assert!(history(&world, new) == history(&world, 1));
}

#[test]
fn history_that_a_liar_has_changed_is_not_kept() {
    let mut world = with_long_history();
    world.filter = Some(Box::new(|packet| {
        if let Body::Follow(Message::History(deltas)) = &mut packet.envelope.body
            && packet.from != Server(4)
        {
            deltas.iter_mut().skip(3).for_each(|delta| delta.head.policy.tokens += 1);
        }
        true
    }));
    let new = world.join(None);
    world.settle();
    assert!(history(&world, new) == history(&world, 4));
}

#[test]
fn history_that_nobody_asked_for_does_not_crowd_out_the_answers() {
    let mut world = with_long_history();
    let mut false_start = history(&world, 0).remove(0);
    false_start.head.policy.tokens += 1;
    world.lose(|packet| matches!(packet.envelope.body, Body::Follow(Message::WantHistory(_))));
    let new = world.join(None);
    world.filter = None;
    let limit = world.now() + 30 * SECOND;
    while world.node(new).first_held_epoch() != Epoch::FIRST {
        assert!(world.now() < limit);
        crate::support::post(
            &mut world,
            Server(0),
            new,
            Message::History(vec![false_start.clone()]),
        );
        world.run_for(SECOND / 2000);
    }
}

#[test]
fn server_that_was_long_away_catches_up_from_a_new_one() {
    let mut world = cluster(5, &["epoch_every=100ms"]);
    let away = (0..5).find(|it| !world.service().contains(it)).unwrap();
    world.crash(away);
    world.run_for(5 * SECOND);
    world.set(&["epoch_every=1h"]).unwrap();
    let new = world.join(None);
    world.lose(move |packet| packet.to == Server(away) && packet.from != Server(new));
    world.restart(away);
    world.expect("it has caught up", |world| {
        world.node(away).configuration().tip() == world.newest().tip()
    });
}
