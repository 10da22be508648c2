//! No client acts on a configuration that has been replaced.

use dbqs_aggregator::Message;
use dbqs_config::Epoch;
use dbqs_dht::client::OperationError;
use dbqs_sim::{
    Host::{Client, Server},
    World, millis,
};
use dbqs_wire::Body;

use crate::support::{SECOND, asks, cluster, hold, record};

/// Client 1 sleeps while every server is replaced. Then the old servers come back with their old
/// data, in an enemy's hands, and are all that it can reach.
fn read_among_ghosts(freshness: &str, unforgetting: &[usize]) -> Option<bytes::Bytes> {
    let mut world = cluster(4, &[freshness, "lease=2s"]);
    world.put(1, "k", "old").unwrap();
    world.run_for(millis(100));
    let past = world.backups();
    world.lose(|packet| packet.to == Client(1) || packet.from == Client(1));
    for old in 0..4 {
        world.join(Some(old));
        world.settle();
    }
    world.put(0, "k", "new").unwrap();
    world.run_for(2 * SECOND);
    world.haunt(&past, unforgetting);
    world.filter = None;
    world.get(1, "k").ok().flatten()
}

#[test]
fn client_shown_only_an_old_epochs_servers_reads_nothing() {
    for freshness in ["freshness=lease", "freshness=forgetting"] {
        // One of them was a liar all along, and has kept its keys.
        assert_eq!(read_among_ghosts(freshness, &[0]), None);
        // The scenario has teeth: it is the erasure that protects the client.
        assert_eq!(read_among_ghosts(freshness, &[0, 1, 2]).unwrap(), "old");
    }
}

#[test]
fn one_liar_and_one_member_that_is_cut_off_cannot_renew_an_old_epoch() {
    let mut world = cluster(4, &["lease=2s"]);
    let past = world.backups();
    world.lose(|packet| packet.to == Client(1));
    world.set(&["lease=3s"]).unwrap();
    world.settle();
    world.haunt(&past, &[0, 1]);
    world.filter = None;
    assert!(matches!(world.get(1, "k").unwrap_err().error, OperationError::NotFresh(_)));
}

fn is_fresh(world: &World) -> bool {
    world.clients[0].core.is_fresh(world.clock(Client(0)))
}

#[test]
fn lease_runs_from_when_its_challenge_was_sent() {
    let mut world = cluster(4, &["lease=10s"]);
    let grants =
        hold(&mut world, |it| it.to == Client(0) && matches!(it.envelope.body, Body::Freshness(_)));
    world.run_for(3 * SECOND);
    grants.take().into_iter().for_each(|grant| world.deliver(grant));
    world.run_for(6 * SECOND);
    assert!(is_fresh(&world));
    world.run_for(millis(1100));
    assert!(!is_fresh(&world));
}

#[test]
fn lease_is_renewed_in_the_background_and_across_epochs() {
    let mut world = cluster(5, &["lease=1s", "epoch_every=700ms", "move_every=2"]);
    world.expect("it has a lease", is_fresh);
    assert!(!world.run_until(10 * SECOND, |world| !is_fresh(world)));
    assert!(world.newest().epoch() > Epoch(10));
}

#[test]
fn answers_that_arrive_after_the_lease_has_run_out_do_not_count() {
    let mut world = cluster(4, &["lease=2s"]);
    world.put(0, "k", "v").unwrap();
    let held = hold(&mut world, |packet| packet.to == Client(0));
    let read = world.start(0, world.read_task("k"), 10 * SECOND);
    world.run_for(3 * SECOND);
    let replies =
        held.take().into_iter().filter(|packet| matches!(packet.envelope.body, Body::Reply(_)));
    replies.for_each(|reply| world.deliver(reply));
    assert!(matches!(world.finish(read).unwrap_err().error, OperationError::NotFresh(_)));
}

#[test]
fn thousand_concurrent_challenges_cost_each_member_at_most_20_signatures() {
    let mut world = cluster(9, &[]);
    world.run_for(SECOND);
    let signed = record(&mut world, |it| {
        matches!(it.envelope.body, Body::Freshness(Message::Vouched(..))).then_some(it.from)
    });
    let clients: Vec<_> = (0..1000).map(|_| world.add_client()).collect();
    world.expect("all have a lease", |world| {
        clients.iter().all(|it| world.clients[*it].core.is_fresh(world.clock(Client(*it))))
    });
    let most = world
        .service()
        .iter()
        .map(|it| signed.borrow().iter().filter(|by| **by == Server(*it)).count())
        .max();
    println!("the busiest member signed {most:?} times");
    assert!((1..=20).contains(&most.unwrap()), "{most:?}");
}

#[test]
fn data_stays_available_without_the_service_only_under_forgetting() {
    for (freshness, available) in [("freshness=forgetting", true), ("freshness=lease", false)] {
        let mut world = cluster(8, &[freshness, "lease=1s"]);
        let dead = world.service()[..2].to_vec();
        let survives = |key: &String| {
            let group = world.newest().ring().group(world.name(key).object_key().position());
            dead.iter().any(|server| !group.has(world.id(*server)))
        };
        let key = (0..).map(|number: u32| number.to_string()).find(survives).unwrap();
        dead.into_iter().for_each(|server| world.crash(server));
        world.run_for(2 * SECOND);
        assert_eq!(world.put(0, &key, "v").is_ok() && world.get(1, &key).is_ok(), available);
    }
}

#[test]
fn paused_client_and_paused_server_read_nothing_stale_when_they_wake() {
    for freshness in ["freshness=lease", "freshness=forgetting"] {
        let mut world = cluster(4, &[freshness, "lease=1s"]);
        world.put(1, "k", "old").unwrap();
        [Client(1), Server(0)].into_iter().for_each(|host| world.pause(host, 9 * SECOND));
        for old in [0, 1] {
            world.join(Some(old));
        }
        world.put(0, "k", "new").unwrap();
        assert!(world.is_paused(Client(1)));
        world.expect("they wake", |world| !world.is_paused(Client(1)));
        world.lose(|packet| asks(packet, &[3]));
        assert_eq!(world.get(1, "k").unwrap().unwrap(), "new");
    }
}
