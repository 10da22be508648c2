//! Sealing and collection.

use bytes::Bytes;
use dbqs_dht::{
    client::{Done, OperationError, Task, jobs::Commit},
    protocol::{message::Answer, object::Version, upload::Seal},
    sync::message::{Message, Question},
};
use dbqs_sim::{
    Host::{Client, Server},
    World,
    clients::{
        jobs::{Download, Downloaded, Upload},
        workload::Workload,
    },
    faults::liar::Lie,
};
use dbqs_wire::Body;

use crate::support::{SECOND, asks, cluster, is_write, record, sync, value_of};

fn pieces(upload: usize) -> Vec<Bytes> {
    (0..3).map(|piece| value_of(10 * upload + piece, 10_000)).collect()
}

fn upload(world: &World, number: usize) -> Upload {
    Upload::new(world, world.name("k"), pieces(number), 64)
}

/// Stores the chunks, and leaves the commit to the caller.
fn store_pending(world: &mut World, number: usize) -> Upload {
    let mut upload = upload(world, number);
    for draft in std::mem::take(&mut upload.chunks) {
        world.perform(0, Task::Write { draft, after: None }).unwrap();
    }
    upload
}

#[track_caller]
fn assert_downloads(world: &mut World, number: usize) {
    assert_eq!(
        world.run_job(1, Download::new(world.name("k"))),
        Ok(Downloaded::Pieces(pieces(number)))
    );
}

#[test]
fn replaced_chunks_stay_for_the_grace_and_live_ones_for_good() {
    let mut world = cluster(4, &["gc_grace=10s", "upload_lease=1s"]);
    for number in 0..2 {
        world.run_job(0, upload(&world, number)).unwrap();
    }
    world.run_for(9 * SECOND);
    assert_eq!(world.chunks().count(), 2 * 3 * 4);
    world.run_for(30 * SECOND);
    assert_eq!(world.chunks().count(), 3 * 4);
    assert_downloads(&mut world, 1);

    world.crash(3);
    world.perform(0, world.delete_task("k")).unwrap();
    world.set(&["lease=1h"]).unwrap();
    world.restart(3);
    world.expect("the chunks have left every disk", |world| world.chunks().count() == 0);
    assert!((0..4).all(|server| world.node(server).report().stored.bytes == 0));
}

#[test]
fn upload_that_outlives_its_lease_fails_and_one_that_renews_it_does_not() {
    let mut world = cluster(4, &["upload_lease=2s"]);
    let expired = store_pending(&mut world, 0);
    world.run_for(4 * SECOND);
    assert_eq!(world.chunks().count(), 0);
    assert_eq!(world.run_job(0, expired), Err(OperationError::ChunkLost));
    assert_eq!(world.get(1, "k").unwrap(), None);

    let slow = store_pending(&mut world, 1);
    for renewal in 1..6 {
        world.run_for(SECOND);
        world.run_job(0, Commit::renewal(slow.name.clone(), renewal, slow.links.clone())).unwrap();
    }
    world.run_job(0, slow).unwrap();
    assert_downloads(&mut world, 1);
}

#[test]
fn writer_short_of_seals_stores_the_chunk_on_the_others() {
    let mut world = cluster(4, &[]);
    world.lose(|packet| is_write(packet) && asks(packet, &[3]));
    let upload = store_pending(&mut world, 0);
    world.filter = None;
    world.crash(0);
    world.run_job(0, upload).unwrap();
    assert_eq!(world.chunks().filter(|(_, chunk)| !chunk.seal.is_pending()).count(), 3 * 3);
}

#[test]
fn chunks_stay_while_only_one_replica_has_seen_a_newer_version() {
    let mut world = cluster(4, &["gc_grace=0s"]);
    world.run_job(0, upload(&world, 0)).unwrap();
    // The newer version reaches n0 alone, and nothing can spread it.
    world.lose(|packet| (is_write(packet) && asks(packet, &[1, 2, 3])) || sync(packet).is_some());
    world.put(0, "k", "newer").unwrap_err();
    world.run_for(10 * SECOND);
    assert_eq!(world.chunks().count(), 3 * 4);
}

#[test]
fn chunk_sealed_again_for_a_later_version_survives_the_watermark_on_its_first_seal() {
    let mut world = cluster(4, &["gc_grace=3s"]);
    let first = upload(&world, 0);
    let (name, links) = (first.name.clone(), first.links.clone());
    world.run_job(0, first).unwrap();
    world.put(0, "k", "between").unwrap();
    world.run_for(2 * SECOND);
    world.run_job(0, Commit::new(name, Bytes::new(), links)).unwrap();
    world.run_for(20 * SECOND);
    assert_downloads(&mut world, 0);
}

#[test]
fn sync_carries_seals_and_renews_no_lease() {
    let mut world = cluster(4, &["upload_lease=20s", "gc_grace=0s"]);
    world.run_job(0, upload(&world, 0)).unwrap();
    store_pending(&mut world, 1);
    world.run_for(12 * SECOND);
    for old in 0..4 {
        world.join(Some(old));
        world.settle();
    }
    assert_eq!(world.chunks().count(), 2 * 3 * 4);
    world.run_for(26 * SECOND - world.now());
    assert_eq!(world.chunks().count(), 3 * 4);
    assert_downloads(&mut world, 0);
}

#[test]
fn repair_does_not_bring_collected_chunks_back() {
    let mut world = cluster(4, &["gc_grace=0s", "repair_every=1s"]);
    world.run_job(0, upload(&world, 0)).unwrap();
    // n3 cannot make the read that would let it collect.
    let cannot_read =
        |packet: &dbqs_sim::Packet| packet.from == Server(3) && asks(packet, &[0, 1, 2]);
    world.lose(cannot_read);
    world.put(0, "k", "small").unwrap();
    world
        .expect("the others have collected", |world| world.chunks().all(|(server, _)| server == 3));
    world.lose(move |packet| {
        assert!(!matches!(sync(packet), Some(Message::Ask { question: Question::Fetch(_), .. })));
        cannot_read(packet)
    });
    world.run_for(10 * SECOND);
    assert_eq!(world.chunks().count(), 3);
}

#[test]
fn no_live_chunk_is_dropped_while_collection_runs_constantly() {
    let mut world = cluster(5, &["gc_grace=0s", "upload_lease=100ms", "repair_every=200ms"]);
    world.network.stragglers = 0.2;
    world.network.longest_delay = SECOND / 20;
    let mut workload = Workload::new(&world, 2, SECOND / 50);
    workload.jobs = 1.0;
    workload.run_for(&mut world, 60 * SECOND);
    workload.demand_progress(&mut world).unwrap();
    world.history.check().unwrap();
    assert!(world.coverage["upload committed"] > 50 && world.coverage["download"] > 50);
}

#[test]
fn download_takes_each_chunk_from_one_replica_and_turns_to_another_when_that_fails() {
    let mut world = cluster(4, &["coding=false"]);
    world.run_job(0, upload(&world, 0)).unwrap();
    world.run_for(SECOND);
    let sent = record(&mut world, |packet| match &packet.envelope.body {
        Body::Reply(reply) if packet.to == Client(1) => {
            matches!(&reply.answer, Answer::Found { value: Some(it), .. } if it.len() >= 10_000)
                .then_some(())
        }
        _ => None,
    });
    assert_downloads(&mut world, 0);
    world.run_for(SECOND);
    assert_eq!(sent.borrow().len(), 3);
    for lie in [Lie::Mute, Lie::CorruptValue, Lie::Withhold, Lie::Deny] {
        world.corrupt(0, &[lie]);
        (0..8).for_each(|_| assert_downloads(&mut world, 0));
    }
}

#[test]
fn replica_acknowledges_a_seal_only_while_it_holds_the_chunk() {
    let mut world = cluster(4, &[]);
    let Upload { name, links, .. } = upload(&world, 0);
    let (link, version) = (links[0], Version { counter: 1, ..Version::default() });
    let seal = name.seal(Seal::Plain(version), &link);
    assert!(matches!(world.perform(0, Task::Store(seal)), Ok(Done::Unsealed)));
    assert_eq!(world.read(0, name.target(&link)).unwrap(), None);
}

#[test]
fn commit_that_dies_after_sealing_is_outdated_by_the_keys_next_write() {
    let mut world = cluster(4, &["gc_grace=0s"]);
    for number in 0..8 {
        let upload = store_pending(&mut world, number);
        world.run_for(SECOND);
        world.lose(is_write);
        world.run_job(0, upload).unwrap_err();
        world.filter = None;
        assert!(world.chunks().any(|(_, chunk)| !chunk.seal.is_pending()));
        world.perform(0, world.delete_task("k")).unwrap();
        world.expect("its chunks are gone", |world| world.chunks().count() == 0);
    }
}

#[test]
fn watermark_from_before_a_recovery_drops_no_new_chunk() {
    // Only at level 1, and with a clock that is behind, is a lost version's number used again.
    let mut world =
        crate::support::cluster_at(dbqs_config::Level::ONE, 9, &["gc_grace=0s", "tokens=8"]);
    let many =
        |number: usize| (0..24).map(|piece| value_of(100 * number + piece, 8)).collect::<Vec<_>>();
    // A record whose whole group can be lost while the membership service goes on.
    let holders = |name: &dbqs_dht::protocol::object::Name| {
        world.newest().ring().group(name.object_key().position()).members
    };
    let spares_service = |name: &_| {
        holders(name).iter().filter(|it| world.service().contains(&world.index_of(**it))).count()
            <= 1
    };
    let name = (0..1000).map(|key| world.name(&key.to_string())).find(spares_service).unwrap();
    let lost = holders(&name);
    for number in 0..4 {
        world.run_job(0, Upload::new(&world, name.clone(), many(number), 64)).unwrap();
    }
    world.run_for(5 * SECOND);
    lost.iter().for_each(|id| world.crash(world.index_of(*id)));
    world.change(dbqs_config::request::Change::Recover { lost, settings: Vec::new() }).unwrap();
    world.settle();
    world.wall_clock_errors.insert(dbqs_sim::Host::Client(0), -2_000_000_000);
    assert_eq!(
        world.run_job(0, Upload::new(&world, name.clone(), many(9), 64)).unwrap().counter,
        1
    );
    world.run_for(5 * SECOND);
    assert_eq!(world.run_job(1, Download::new(name)), Ok(Downloaded::Pieces(many(9))));
}

#[test]
fn liar_cannot_hand_back_a_pending_chunk_that_has_expired() {
    let mut world = cluster(4, &["upload_lease=2s", "repair_every=500ms"]);
    store_pending(&mut world, 0);
    world.run_for(SECOND / 10);
    // n3 keeps going back to when the chunks were fresh.
    let fresh = world.backups().remove(3);
    for _ in 0..10 {
        world.roll_back(3, &fresh);
        world.run_for(SECOND);
    }
    assert!(world.chunks().all(|(server, _)| server == 3));
}

#[test]
fn old_value_is_seldom_read_and_still_collected_soon_after_its_delete() {
    // A record with room for one link has a node between it and its chunks.
    for (links, is_prompt_lost) in [(64, false), (1, false), (64, true)] {
        let mut world = cluster(6, &["gc_grace=1s"]);
        let pieces = (0..3).map(|piece| vec![piece; 1 << 20].into()).collect();
        world.run_job(0, Upload::new(&world, world.name("k"), pieces, links)).unwrap();
        world.run_for(100 * SECOND);
        let reads = record(&mut world, |packet| asks(packet, &[0, 1, 2, 3, 4, 5]).then_some(()));
        world.run_for(20 * SECOND);
        // Without the back-off, each holder would ask four servers, four times a second.
        assert!(reads.take().len() <= 6 * 4 * 2);

        world.lose(move |it| is_prompt_lost && matches!(sync(it), Some(Message::Replaced(_))));
        world.perform(0, world.delete_task("k")).unwrap();
        world.run_for(if is_prompt_lost { 40 } else { 2 } * SECOND);
        assert_eq!(world.chunks().count(), 0, "{links}");
    }
}

/// Stores the chunks of upload `number` under this seal, and writes no record.
fn store_sealed(world: &mut World, number: usize, version: Version) {
    for draft in upload(world, number).chunks {
        world.perform(0, Task::Store(draft.with_seal(Seal::Plain(version)))).unwrap();
    }
}

#[test]
fn chunks_sealed_for_the_very_version_that_another_upload_has_got_are_collected() {
    let mut world = cluster(4, &["gc_grace=1s"]);
    let version = world.run_job(0, upload(&world, 0)).unwrap();
    store_sealed(&mut world, 1, version);
    world.expect("the loser's chunks are gone", |world| world.chunks().count() == 3 * 4);
    world.run_for(10 * SECOND);
    assert_downloads(&mut world, 0);
}

#[test]
fn chunk_goes_only_after_a_second_read_and_an_acknowledged_seal_voids_the_first() {
    let mut world = cluster(4, &["gc_grace=10s"]);
    let version = world.run_job(0, upload(&world, 0)).unwrap();
    world.put(0, "k", "small").unwrap();
    world.run_for(8 * SECOND);
    store_sealed(&mut world, 0, version);
    world.run_for(9 * SECOND);
    assert_eq!(world.chunks().count(), 3 * 4);

    world.lose(|packet| matches!(packet.from, Server(_)) && asks(packet, &[0, 1, 2, 3]));
    world.run_for(30 * SECOND);
    assert_eq!(world.chunks().count(), 3 * 4);
    world.filter = None;
    world.expect("they are gone", |world| world.chunks().count() == 0);
}
