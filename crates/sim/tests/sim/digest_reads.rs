//! The short read phase of a client that knows its servers.

use std::{cell::Cell, rc::Rc};

use dbqs_dht::protocol::message::{Action, Answer};
use dbqs_sim::{Host::Client, Packet, World, faults::liar::Lie};
use dbqs_wire::Body;

use crate::support::{SECOND, asks, cluster, is_write, record};

/// Client 1 knows how long reads take.
fn with_practised_client() -> World {
    let mut world = cluster(4, &[]);
    world.run_for(3 * SECOND);
    world.put(0, "k", "old").unwrap();
    (0..20).for_each(|_| _ = world.get(1, "k").unwrap());

    world
}

fn is_digest_read(packet: &Packet) -> bool {
    matches!(&packet.envelope.body, Body::Request(it) if matches!(it.action, Action::DigestRead(_)))
}

/// For 200 reads: all requests, and those that ask for more than a stamp.
fn requests_for_reads(world: &mut World) -> (usize, usize) {
    let sent = record(world, |packet| {
        let is_request = matches!(packet.envelope.body, Body::Request(_));
        (is_request && packet.from == Client(1)).then(|| is_digest_read(packet))
    });
    (0..200).for_each(|_| assert_eq!(world.get(1, "k").unwrap().unwrap(), "old"));
    let sent = sent.take();
    (sent.len(), sent.iter().filter(|is_digest_read| !**is_digest_read).count())
}

#[test]
fn digest_read_asks_one_quorum_and_learns_to_leave_out_a_faulty_server() {
    for lie in [Lie::Truth, Lie::Mute, Lie::Deny, Lie::Refuse] {
        let mut world = with_practised_client();
        world.corrupt(2, &[lie]);
        let (all, full) = requests_for_reads(&mut world);
        // Full read phases alone would take 800 of each.
        assert!(all < 720 && full < 340, "{lie:?}: {all}, {full}");
    }
}

#[test]
fn server_that_ignores_only_digest_reads_delays_few_reads() {
    let mut world = with_practised_client();
    let ignored = Rc::new(Cell::new(0));
    let counted = ignored.clone();
    world.lose(move |packet| {
        let is_ignored = is_digest_read(packet) && asks(packet, &[2]);
        counted.update(|count| count + usize::from(is_ignored));
        is_ignored
    });
    (0..500).for_each(|_| _ = world.get(1, "k").unwrap());
    assert!((1..10).contains(&ignored.get()), "{}", ignored.get());
}

#[test]
fn digest_read_concludes_only_when_the_whole_quorum_agrees() {
    for lie in [Lie::Replay, Lie::Deny, Lie::ForgeVersion, Lie::CorruptValue, Lie::OtherObject] {
        for round in 0..12 {
            let (mut world, liar) = (with_practised_client(), round % 4);
            world.corrupt(liar, &[lie]);
            world.put(0, "other", "another").unwrap();
            world.put(0, "k", "old").unwrap();
            world.lose(move |it| is_write(it) && asks(it, &[(liar + 1 + round / 4) % 4]));
            world.put(0, "k", "new").unwrap();
            assert_eq!(world.get(1, "k").unwrap().unwrap(), "new", "{lie:?}");
        }
    }
}

#[test]
fn stamp_that_one_server_makes_up_sets_no_version() {
    let mut world = with_practised_client();
    world.filter = Some(Box::new(|packet| {
        if let Body::Reply(reply) = &mut packet.envelope.body
            && let Answer::Stamp(stamp) = &mut reply.answer
            && packet.from == dbqs_sim::Host::Server(0)
        {
            stamp.version.counter = u64::MAX - 1;
        }
        true
    }));
    for _ in 0..50 {
        let version = world.put(1, "k", "new").unwrap();
        assert!(version.counter <= world.wall_clock(dbqs_sim::Host::Client(1)).0);
    }
}
