//! Repair and scrub within an epoch.

use dbqs_config::request::Change;
use dbqs_crypto::Hash;
use dbqs_dht::{
    client::Task,
    protocol::object::Draft,
    sync::message::{Message, Question},
};
use dbqs_sim::{Host::Server, Packet, World};
use dbqs_store::Table;

use crate::support::{
    SECOND, asks, cluster, fill, hold, is_write, record, records, rot, row, sync,
};

#[test]
fn replica_that_fell_behind_catches_up_with_no_new_write() {
    let mut world = cluster(4, &["repair_every=5s"]);
    world.run_for(3 * SECOND);
    world.lose(|packet| asks(packet, &[3]));
    fill(&mut world, 300, 8);
    world.expect("it has caught up", |world| records(world, 3) == 300);
}

#[test]
fn key_deleted_while_a_replica_was_down_stays_deleted_and_leaves_that_disk() {
    let mut world = cluster(4, &[]);
    world.put(0, "k", "value").unwrap();
    world.run_for(SECOND);
    world.crash(3);
    world.perform(0, world.delete_task("k")).unwrap();
    world.set(&["lease=1h"]).unwrap();
    world.restart(3);
    // A confirmed tombstone takes the value's row.
    let has_value = |world: &World| {
        row(world, 3, Table::Values, "k").is_some_and(|it| it.starts_with(b"value"))
    };
    assert!(has_value(&world));
    world.expect("the value is gone", |world| !has_value(world));
    assert_eq!(world.get(1, "k").unwrap(), None);
}

/// The bytes of one round of repair among four servers, of which one lacks `missing` objects.
fn repair_traffic(objects: usize, missing: usize) -> usize {
    let mut world = cluster(4, &["repair_every=60s"]);
    world.run_for(3 * SECOND);
    fill(&mut world, objects, 8);
    world.lose(|packet| asks(packet, &[3]));
    (0..missing).for_each(|number| drop(world.put(0, &format!("extra{number}"), "v")));
    let sizes = record(&mut world, move |packet| {
        let reads_values = matches!(
            sync(packet)?,
            Message::Ask { question: Question::Fetch(_) | Question::Pull { .. }, .. }
        );
        assert!(missing > 0 || !reads_values);
        Some(packet.envelope.encode().len())
    });
    world.run_for(70 * SECOND - world.now());
    assert_eq!(records(&world, 3), (objects + missing) as u64);
    sizes.take().iter().sum()
}

#[test]
fn repair_traffic_follows_the_difference_and_not_the_data() {
    let (few, many, one_missing) =
        (repair_traffic(50, 0), repair_traffic(5000, 0), repair_traffic(5000, 1));
    println!("equal: {few} and {many} bytes; one missing: {one_missing}");
    assert!(few > 0 && many < few + few / 10);
    // A listing of everything would be some 600,000 bytes for each of the six pairs that differ.
    assert!(one_missing < 50_000);
}

#[test]
fn scrub_finds_and_heals_a_damaged_copy_and_never_with_an_older_one() {
    for table in [Table::Headers, Table::Names, Table::Values] {
        let mut world = cluster(4, &["repair_every=1s", "epoch_every=10s"]);
        world.put(0, "k", "old").unwrap();
        world.lose(|packet| {
            asks(packet, &[0])
                || (packet.from == Server(0) && matches!(sync(packet), Some(Message::Ask { .. })))
        });
        world.put(0, "k", "new").unwrap();
        world.run_for(SECOND / 10);
        let sound = row(&world, 1, table, "k");
        rot(&world, 1, table, "k");
        let damaged = row(&world, 1, table, "k");
        assert!(world.run_until(60 * SECOND, |world| row(world, 1, table, "k") != damaged));
        assert_eq!(row(&world, 1, table, "k"), sound);
        assert_eq!(records(&world, 1), 1);
    }
}

#[test]
fn healing_does_not_take_back_an_acknowledgement_that_a_write_may_yet_count() {
    for table in [Table::Headers, Table::Values] {
        let mut world = cluster(4, &[]);
        world.put(0, "k", "old").unwrap();
        world.run_for(SECOND / 10);
        // The faulty server acknowledges the write, and forgets it.
        let past = world.backups().swap_remove(3);
        let late = hold(&mut world, |it| is_write(it) && asks(it, &[1, 2]));
        let write = world.start(0, world.write_task("k", "new", None), 60 * SECOND);
        world.run_for(SECOND / 10);
        world.roll_back(3, &past);
        rot(&world, 0, table, "k");
        world.start(1, world.read_task("k"), SECOND / 10);
        world.run_for(SECOND / 2);

        late.take().into_iter().filter(|it| it.to == Server(1)).for_each(|it| world.deliver(it));
        world.finish(write).unwrap();
        world.lose(|it| asks(it, &[1]) || sync(it).is_some());
        assert!(!matches!(world.get(1, "k"), Ok(Some(value)) if value == "old"));
        world.filter = None;
        assert_eq!(world.get(1, "k").unwrap().unwrap(), "new");
    }
}

/// Delivers what sync sends to `server` one message after another, at this many bytes a second.
fn run_behind_slow_link(
    world: &mut World,
    server: usize,
    rate: f64,
    done: impl Fn(&World) -> bool,
) {
    let is_object = |it: &Packet| {
        matches!(sync(it), Some(Message::Tell { .. })) && it.envelope.encode().len() > 10_000
    };
    let queue = hold(world, move |it| it.to == Server(server) && is_object(it));
    let limit = world.now() + 300 * SECOND;
    while !done(world) {
        assert!(world.now() < limit, "no progress, with {} answers queued", queue.borrow().len());
        let next = queue.borrow_mut().extract_if(.., |_| true).next();
        let bytes = next.as_ref().map_or(0, |it| it.envelope.encode().len());
        world.run_for(SECOND.mul_f64(bytes as f64 / rate).max(SECOND / 20));
        next.into_iter().for_each(|packet| world.deliver(packet));
    }
}

#[test]
fn damaged_copies_are_healed_over_a_link_that_takes_many_epochs_for_each() {
    for table in [Table::Values, Table::Headers] {
        let mut world = cluster(4, &["epoch_every=1s", "repair_every=1s"]);
        fill(&mut world, 2, 60_000);
        let sound = ["0", "1"].map(|key| row(&world, 1, table, key));
        for key in ["0", "1"] {
            rot(&world, 1, table, key);
        }
        run_behind_slow_link(&mut world, 1, 20_000.0, |world| {
            ["0", "1"].map(|key| row(world, 1, table, key)) == sound
        });
    }
}

#[test]
fn revoked_accounts_records_are_given_up_and_its_blobs_stay() {
    let mut world = cluster(4, &["repair_every=1s", "revoke_grace=0s"]);
    fill(&mut world, 20, 8);
    let account = world.cluster.account.public();
    world
        .perform(0, Task::Write { draft: Draft::blob(account, "blob".into()), after: None })
        .unwrap();
    world.change(Change::Revoke(account)).unwrap();

    let new = world.join(Some(0));
    world.settle();
    let fetched = world.node(new).report();
    assert_eq!(
        (fetched.stored.records, fetched.stored.chunks, fetched.sync.objects_fetched),
        (0, 1, 1)
    );
    world.expect("the records are gone", |world| (1..4).all(|server| records(world, server) == 0));
    assert!(
        world.read(0, dbqs_dht::protocol::message::Target::Blob(Hash::of_bytes(b"blob"))).is_err()
    );
}

#[test]
fn repair_finds_a_write_among_objects_whose_fingerprints_are_cached() {
    let mut world = cluster(4, &["repair_every=60s"]);
    fill(&mut world, 5000, 8);
    // Until a repair has followed the scrub, which drops the cache.
    world.run_for(130 * SECOND);
    world.lose(|packet| asks(packet, &[3]));
    world.put(0, "1", "new").unwrap();
    world.run_for(60 * SECOND);
    assert_eq!(world.divergence(), None);
}
