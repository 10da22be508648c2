//! Clients whose transport tells them what their connections carry.

use dbqs_config::Traffic;
use dbqs_dht::protocol::message::{Action, Answer};
use dbqs_sim::{
    Host::{Client, Server},
    Packet, World,
};
use dbqs_wire::Body;

use crate::support::{SECOND, cluster, hold, is_write, value_of};

/// Runs for `seconds`, and reports for each of `servers` the `counts` of each tenth of a second.
fn run_with_traffic(
    world: &mut World,
    seconds: u64,
    servers: &[usize],
    counts: impl Fn(usize, u64) -> Traffic,
) {
    for tenth in 1..=seconds * 10 {
        let key = |server: usize| world.servers[server].machine.admission.key;
        let all: Vec<_> = servers.iter().map(|it| (key(*it), counts(*it, tenth))).collect();
        let now = world.clock(Client(0));
        world.clients[0].core.handle_traffic(now, &all);
        world.run_for(SECOND / 10);
    }
}

fn draining(_: usize, tenth: u64) -> Traffic {
    Traffic { queued: [0, 1 << 20], delivered: [0, tenth * 1000], received: 0 }
}

#[test]
fn write_on_its_way_to_a_quorum_is_sent_once_and_times_out_only_when_it_stalls() {
    for stalls in [false, true] {
        let mut world = cluster(4, &[]);
        let queue = hold(&mut world, is_write);
        let write = world.start(0, world.write_task("k", value_of(1, 60_000), None), 2 * SECOND);
        run_with_traffic(&mut world, 20, &[0, 1, 2, 3], draining);
        assert!(!world.is_finished(write));
        assert_eq!(queue.borrow().len(), 4);
        if stalls {
            world.run_for(2 * SECOND);
        }
        queue.take().into_iter().for_each(|packet| world.deliver(packet));
        assert_eq!(world.finish(write).is_err(), stalls);
    }
}

#[test]
fn write_on_its_way_to_a_minority_or_at_a_trickle_times_out() {
    let trickling = |_, tenth| Traffic { delivered: [0, tenth], ..draining(0, 0) };
    for (servers, counts) in [(2, draining as fn(_, _) -> _), (4, trickling)] {
        let mut world = cluster(4, &[]);
        world.lose(is_write);
        let write = world.start(0, world.write_task("k", value_of(1, 60_000), None), 2 * SECOND);
        run_with_traffic(&mut world, 3, &[0, 1, 2, 3][..servers], counts);
        assert!(world.take_outcome(write).unwrap().is_err());
    }
}

fn has_value(packet: &Packet) -> bool {
    matches!(&packet.envelope.body, Body::Reply(it) if matches!(it.answer, Answer::Found { value: Some(_), .. }))
}

fn asks_for_value(packet: &Packet) -> bool {
    matches!(&packet.envelope.body, Body::Request(it) if matches!(it.action, Action::Read { value_up_to: u32::MAX, .. }))
}

/// Starts reads of a long value until two servers have been asked for it. Their answers are held
/// back while they send this many bytes a second. Gives how many further servers are asked.
fn hedges(rates: [u64; 2], seconds: u64) -> usize {
    let mut world = cluster(4, &[]);
    world.put(0, "k", value_of(1, 60_000)).unwrap();
    world.run_for(SECOND);
    let held = hold(&mut world, |it| has_value(it) || asks_for_value(it));
    let mut asked = Vec::new();
    while asked.len() < 2 {
        world.start(0, world.read_task("k"), 2 * SECOND);
        world.run_for(SECOND / 100);
        let Server(server) = held.take()[0].to else { unreachable!() };
        asked.extend((!asked.contains(&server)).then_some(server));
    }
    run_with_traffic(&mut world, seconds, &asked, |server, tenth| Traffic {
        received: tenth * rates[usize::from(server == asked[1])] / 10,
        ..Traffic::default()
    });
    held.take().len()
}

#[test]
fn value_that_arrives_at_the_pace_of_the_link_is_asked_of_nobody_else() {
    assert_eq!(hedges([20_000, 10_000], 10), 0);
}

#[test]
fn server_that_trickles_or_sends_more_than_it_owes_is_not_waited_for() {
    assert!(hedges([100_000, 5000], 2) > 0);
    assert!(hedges([0, 100_000], 2) > 0);
    assert!(hedges([10_000_000; 2], 2) > 0);
}

#[test]
fn value_that_is_asked_for_after_a_resent_request_is_waited_for_while_it_arrives() {
    for late_answers in [false, true] {
        let mut world = cluster(4, &[]);
        world.put(0, "k", value_of(1, 60_000)).unwrap();
        world.run_for(SECOND);
        let replies = hold(&mut world, |it| matches!(it.envelope.body, Body::Reply(_)));
        let read = world.start(0, world.read_task("k"), 3 * SECOND);
        world.run_for(SECOND * 3 / 2);
        let (values, mut headers): (Vec<_>, Vec<_>) =
            replies.take().into_iter().partition(has_value);
        assert_eq!(headers.len(), 6, "three servers have answered twice");
        let repeated = headers.split_off(if late_answers { 3 } else { 6 });
        headers.into_iter().for_each(|packet| world.deliver(packet));
        // The shell reports the traffic before each tick. Here that begins once the value is asked for.
        world.run_for(SECOND);
        let arriving = |server: usize, tenth| Traffic {
            received: if values[0].from == Server(server) { 0 } else { tenth * 1000 },
            ..Traffic::default()
        };
        run_with_traffic(&mut world, 1, &[0, 1, 2, 3], arriving);
        repeated.into_iter().for_each(|packet| world.deliver(packet));
        run_with_traffic(&mut world, 5, &[0, 1, 2, 3], |it, tenth| arriving(it, 10 + tenth));
        assert!(
            !world.is_finished(read),
            "{late_answers}: {:?}",
            world.take_outcome(read).map(|it| it.err())
        );
        replies.take().into_iter().for_each(|packet| world.deliver(packet));
        assert!(world.finish(read).is_ok());
    }
}
