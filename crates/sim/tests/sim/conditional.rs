//! Conditional writes, as their writers see them.

use std::{cell::RefCell, collections::BTreeSet, rc::Rc};

use dbqs_dht::client::OperationError;
use dbqs_dht::protocol::{
    conditional::rules::KEPT_PROPOSALS,
    message::{Action, Answer},
    object::Version,
};
use dbqs_sim::{
    Host::{Client, Server},
    Packet, World,
    clients::{
        jobs::Upload,
        swap::{New, Seen, Swap, Swapped},
    },
    faults::liar::Lie,
    model,
};
use dbqs_store::{Store, Table};
use dbqs_wire::Body;

use crate::support::{SECOND, accused, assert_pieces, cluster, pieces, record, sync};

fn begin(world: &mut World, client: usize, expected: Seen, new: New) -> Swap {
    let mut swap = Swap::new(world, (client, 60 * SECOND), world.name("k"), expected, new);
    assert_eq!(swap.poll(world), None);
    swap
}

fn value(text: &str) -> New {
    New::Value(text.to_owned().into())
}

fn swap(world: &mut World, client: usize, expected: Seen, text: &str) -> Swapped {
    begin(world, client, expected, value(text)).finish(world)
}

#[track_caller]
fn written(swapped: Swapped) -> Seen {
    if let Swapped::Written(seen) = swapped { seen } else { panic!("{swapped:?}") }
}

#[track_caller]
fn refused(swapped: Swapped) -> Seen {
    if let Swapped::Refused(seen) = swapped { seen } else { panic!("{swapped:?}") }
}

fn action(packet: &Packet) -> Option<&Action> {
    if let Body::Request(request) = &packet.envelope.body { Some(&request.action) } else { None }
}

/// Lets client 0's proposal reach these servers, and then cuts that client off. Repair spreads nothing.
fn stall_after_proposing(
    world: &mut World,
    expected: Seen,
    new: New,
    servers: &'static [usize],
) -> Swap {
    let has_proposed = Rc::new(RefCell::new(false));
    let seen = has_proposed.clone();
    world.lose(move |packet| match action(packet) {
        Some(Action::Propose(_)) if packet.from == Client(0) => {
            *seen.borrow_mut() = true;
            servers.iter().all(|it| packet.to != Server(*it))
        }
        _ => {
            sync(packet).is_some()
                || (*seen.borrow() && [packet.from, packet.to].contains(&Client(0)))
        }
    });
    let mut swap = begin(world, 0, expected, new);
    while !*has_proposed.borrow() {
        assert_eq!(swap.poll(world), None);
        world.run_for(SECOND / 1000);
    }
    world.run_for(SECOND / 10);
    swap
}

/// Lets the stalled writer go on. After a restart, no server remembers what was committed.
fn resume(world: &mut World, stalled: Swap, with_restart: bool) -> Swapped {
    world.run_for(SECOND / 10);
    (0..4).filter(|_| with_restart).for_each(|server| world.restart(server));
    world.filter = None;
    stalled.finish(world)
}

#[test]
fn one_write_is_decided_in_every_small_model() {
    for bound in model::key::SMALL {
        assert!(model::key::check(*bound).unwrap() > 10_000);
    }
}

#[test]
fn write_takes_three_rounds_and_one_that_is_refused_takes_one() {
    let mut world = cluster(4, &[]);
    let mut rounds = |work: &dyn Fn(&mut World) -> Seen| {
        let ids = record(&mut world, |packet| match &packet.envelope.body {
            Body::Request(request) => Some(request.id),
            _ => None,
        });
        let seen = work(&mut world);
        world.run_for(SECOND);
        (BTreeSet::from_iter(ids.take()).len(), seen)
    };
    rounds(&|world| world.get(0, "other").unwrap().and(None));
    let (count, first) = rounds(&|world| written(swap(world, 0, None, "first")));
    assert_eq!((count, first.map(|it| it.0)), (3, Version::ABSENT.successor()));
    let (count, second) = rounds(&|world| written(swap(world, 0, first, "second")));
    assert_eq!((count, second.map(|it| it.0)), (3, first.unwrap().0.successor()));
    let never_written = second.map(|it| (it.0.successor().unwrap(), None));
    assert_eq!(rounds(&|world| refused(swap(world, 0, never_written, "third"))), (2, second));
    for stale in [None, first] {
        assert_eq!(rounds(&|world| refused(swap(world, 0, stale, "third"))), (1, second));
    }
    assert_eq!(
        rounds(&|world| written(begin(world, 0, second, New::Tombstone).finish(world))),
        (3, None)
    );
    assert_eq!(rounds(&|world| refused(swap(world, 0, second, "fourth"))), (1, None));
    let tombstone = second.map(|it| (it.0.successor().unwrap(), None));
    assert_eq!(rounds(&|world| refused(swap(world, 0, tombstone, "fourth"))), (2, None));
    assert_eq!(rounds(&|world| written(swap(world, 0, None, "again"))).0, 4);
    world.history.check().unwrap();
}

#[test]
fn plain_writes_wait_for_no_conditional_one_and_store_nothing_more() {
    let mut world = cluster(4, &[]);
    world.put(0, "plain", "value").unwrap();
    world.run_for(SECOND);
    assert_eq!(world.servers[0].machine.store.scan(Table::Headers, &[]).count(), 1);
    let stalled = stall_after_proposing(&mut world, None, value("conditional"), &[0, 1, 2, 3]);
    assert_eq!(world.get(1, "k").unwrap(), None);
    world.put(1, "k", "plain").unwrap();
    world.filter = None;
    written(stalled.finish(&mut world));
    assert_eq!(world.get(1, "k").unwrap().unwrap(), "plain");
    world.history.check().unwrap();
}

#[test]
fn proposal_is_finished_by_the_next_writer_and_its_author_learns_so_much_later() {
    for (later_writes, with_restart) in
        [(0, true), (1, true), (KEPT_PROPOSALS - 1, true), (50, false)]
    {
        let mut world = cluster(4, &[]);
        let stalled = stall_after_proposing(&mut world, None, value("stalled"), &[0, 1]);
        let first = refused(swap(&mut world, 1, None, "too late"));
        assert_eq!(world.get(1, "k").unwrap().unwrap(), "stalled");
        (0..later_writes)
            .fold(first, |seen, it| written(swap(&mut world, 1, seen, &it.to_string())));
        assert_eq!(written(resume(&mut world, stalled, with_restart)), first);
        world.history.check().unwrap();
    }
}

#[test]
fn writer_whose_proposal_nobody_saw_learns_that_it_has_lost() {
    for (later_writes, with_restart) in [(0, true), (3, true), (50, false)] {
        let mut world = cluster(4, &[]);
        let stalled = stall_after_proposing(&mut world, None, value("stalled"), &[]);
        let last = (0..=later_writes)
            .fold(None, |seen, it| written(swap(&mut world, 1, seen, &it.to_string())));
        assert_eq!(refused(resume(&mut world, stalled, with_restart)), last);
        world.history.check().unwrap();
    }
}

#[test]
fn of_two_equal_deletes_only_one_succeeds() {
    let mut world = cluster(4, &[]);
    let base = written(swap(&mut world, 0, None, "value"));
    let stalled = stall_after_proposing(&mut world, base, New::Tombstone, &[]);
    written(begin(&mut world, 1, base, New::Tombstone).finish(&mut world));
    world.filter = None;
    assert_eq!(refused(stalled.finish(&mut world)), None);
}

#[test]
fn writer_whose_base_is_forgotten_is_told_that_its_outcome_is_unknown() {
    let mut world = cluster(4, &["repair_every=2s"]);
    let stalled = stall_after_proposing(&mut world, None, value("stalled"), &[]);
    (0..=KEPT_PROPOSALS).fold(None, |seen, it| written(swap(&mut world, 1, seen, &it.to_string())));
    assert_eq!(resume(&mut world, stalled, true), Swapped::Unknown(OperationError::Contended));
    world.expect("only the record keeps its value", |it| it.node(0).report().stored.bytes == 2);
    let store = &world.servers[0].machine.store;
    assert_eq!(store.scan(Table::Headers, &[]).count(), 2 + KEPT_PROPOSALS);
}

#[test]
fn decision_outlives_time_and_every_server_that_took_part() {
    let mut world = cluster(4, &["repair_every=1s", "gc_grace=0s", "upload_lease=1s"]);
    let stalled = stall_after_proposing(&mut world, None, value("stalled"), &[]);
    let first = written(swap(&mut world, 1, None, "first"));
    let second = written(swap(&mut world, 1, first, "second"));
    world.filter = None;
    world.pause(Client(0), 40 * SECOND);
    for old in 0..4 {
        world.join(Some(old));
        world.settle();
        world.crash(old);
    }
    // The record, its promise and both proposals stay throughout. Repair would hide a passing loss.
    for _ in 0..200 {
        world.run_for(SECOND / 10);
        let rows =
            |server: usize| world.servers[server].machine.store.scan(Table::Headers, &[]).count();
        assert_eq!([4, 5, 6, 7].map(rows), [4; 4]);
    }
    assert_eq!(refused(stalled.finish(&mut world)), second);
}

#[test]
fn no_lie_stops_a_writer_or_makes_a_second_winner() {
    for lie in Lie::TO_CLIENTS {
        let mut world = cluster(4, &[]);
        world.corrupt(0, &[*lie]);
        // The liar's answers then count, if anything makes them.
        world.network.slow.insert(Server(3));
        let stalled = stall_after_proposing(&mut world, None, value("stalled"), &[0]);
        let first = match swap(&mut world, 1, None, "other") {
            Swapped::Written(seen) | Swapped::Refused(seen) => seen,
            failed => panic!("{lie:?}: {failed:?}"),
        };
        let last =
            (0..3).fold(first, |seen, it| written(swap(&mut world, 1, seen, &it.to_string())));
        let ended = resume(&mut world, stalled, true);
        assert!(
            [Swapped::Written(first), Swapped::Refused(last)].contains(&ended),
            "{lie:?}: {ended:?}"
        );
        world.history.check().unwrap();
        assert!(accused(&world).iter().all(|it| it == "n0"), "{lie:?}");
    }
}

#[test]
fn spent_values_go_within_seconds() {
    let mut world = cluster(4, &[]);
    (0..5).fold(None, |seen, it| written(swap(&mut world, 0, seen, &it.to_string())));
    world.run_for(4 * SECOND);
    assert_eq!(world.servers[0].machine.store.scan(Table::Values, &[]).count(), 1);
}

#[test]
fn one_liar_cannot_vouch_for_a_version_that_was_never_written() {
    let mut world = cluster(4, &[]);
    world.corrupt(0, &[Lie::Deny]);
    world.network.slow.insert(Server(3));
    let first = written(swap(&mut world, 0, None, "first"));
    let never_written = first.map(|it| (it.0.successor().unwrap(), None));
    assert_eq!(refused(swap(&mut world, 0, never_written, "second")), first);
}

#[test]
fn proposal_that_has_lost_cannot_be_published() {
    let mut world = cluster(4, &[]);
    world.corrupt(0, &[Lie::PublishProposal]);
    world.network.slow.insert(Server(3));
    stall_after_proposing(&mut world, None, value("lost"), &[0]);
    assert_eq!(world.get(1, "k").unwrap(), None);
}

#[test]
fn refusal_counts_only_with_a_signed_ballot() {
    let mut world = cluster(4, &[]);
    world.corrupt(0, &[Lie::ForgeVersion]);
    world.network.slow.insert(Server(3));
    let prepares = record(&mut world, |it| match (action(it), it.to) {
        (Some(Action::Prepare(_)), Server(1)) => Some(()),
        _ => None,
    });
    written(swap(&mut world, 0, None, "value"));
    assert_eq!(prepares.take().len(), 1);
}

#[test]
fn many_writers_of_one_key_all_get_through_whatever_their_clocks() {
    let mut world = cluster(4, &[]);
    (2..6).for_each(|_| _ = world.add_client());
    world.wall_clock_errors.extend([(Client(0), -30), (Client(1), 30)]);
    let outbids = record(&mut world, |it| match &it.envelope.body {
        Body::Reply(reply) => matches!(reply.answer, Answer::Outbid(_)).then_some(()),
        _ => None,
    });
    let mut swaps =
        Vec::from_iter((0..6).map(|it| begin(&mut world, it, None, value(&format!("first {it}")))));
    let (mut wins, mut begun, until) = ([0; 6], 0, world.now() + 20 * SECOND);
    while wins.iter().any(|it| *it < 5) {
        assert!(world.step(until), "{wins:?}");
        for client in 0..6 {
            let seen = match swaps[client].poll(&mut world) {
                None => continue,
                Some(Swapped::Written(seen)) => (wins[client] += 1, seen).1,
                Some(ended) => refused(ended),
            };
            begun += 1;
            swaps[client] = begin(&mut world, client, seen, value(&begun.to_string()));
        }
    }
    swaps.into_iter().for_each(|swap| _ = swap.finish(&mut world));
    assert!(!outbids.take().is_empty());
    world.history.check().unwrap();
}

#[test]
fn chunks_of_the_loser_are_collected_and_those_of_the_winner_stay() {
    let mut world = cluster(4, &["gc_grace=1s"]);
    let chunks = |world: &World, number| {
        New::Chunks(Upload::new(world, world.name("k"), pieces(number, 3, 9000), 8).into())
    };
    let (lost, won) = (chunks(&world, 1), chunks(&world, 2));
    let stalled = stall_after_proposing(&mut world, None, lost, &[]);
    let winner = written(begin(&mut world, 1, None, won).finish(&mut world));
    assert!(world.chunks().all(|it| it.1.seal.version() == winner.unwrap().0));
    assert_eq!(world.chunks().count(), 2 * 3 * 4);
    world.filter = None;
    assert_eq!(refused(stalled.finish(&mut world)), winner);
    world.expect("the loser's chunks are gone", |world| world.chunks().count() == 3 * 4);
    world.run_for(10 * SECOND);
    assert_pieces(&mut world, &pieces(2, 3, 9000));
}

#[test]
fn writer_that_keeps_its_lead_prepares_only_once() {
    let mut world = cluster(4, &[]);
    let prepares = record(&mut world, |it| {
        (matches!(action(it), Some(Action::Prepare(_))) && it.to == Server(1)).then_some(())
    });
    let last = (0..5).fold(None, |seen, it| written(swap(&mut world, 0, seen, &it.to_string())));
    assert_eq!(prepares.take().len(), 1);
    let plain = world.put(1, "k", "plain").unwrap();
    assert_eq!(refused(swap(&mut world, 0, last, "too late")).map(|it| it.0), Some(plain));
    world.history.check().unwrap();
}

#[test]
fn busy_writer_does_without_a_member_that_falls_silent() {
    for silent in 0..4 {
        let mut world = cluster(4, &[]);
        world.get(0, "other").unwrap();
        world.crash(silent);
        let on_own_key = |world: &mut World, key: usize| {
            let name = world.name(&key.to_string());
            let mut swap = Swap::new(world, (0, 5 * SECOND), name, None, value("value"));
            assert_eq!(swap.poll(world), None);
            swap
        };
        let swaps = Vec::from_iter((0..40).map(|key| on_own_key(&mut world, key)));
        swaps.into_iter().for_each(|swap| _ = written(swap.finish(&mut world)));
    }
}
