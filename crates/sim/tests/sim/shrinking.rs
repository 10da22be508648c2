//! Pieces that become whole in a hand-over, a repair or a healing, and shrink again.

use dbqs_config::{Level, request::Change};
use dbqs_crypto::Hash;
use dbqs_dht::{
    client::{Task, jobs::Commit},
    protocol::{
        coding::Form,
        object::{Class, Draft, ObjectKey, Version},
        upload::Seal,
    },
    sync::message::{Answer, Message, Question},
};
use dbqs_sim::{Host::Server, Packet, World, clients::jobs::Upload, faults::liar::Lie};
use dbqs_store::{Batch, Room, Space, Store, Table};

use crate::support::{
    SECOND, asks, assert_pieces, cluster, cluster_at, forms, pieces, record, sync, upload_pieces,
};

const ALL: &[usize] = &[0, 1, 2, 3];

fn all_are(world: &World, keys: &[ObjectKey], servers: &[usize], wanted: &str) -> bool {
    keys.iter().all(|key| forms(world, key, servers) == wanted)
}

fn is_sync_to(packet: &Packet, server: usize) -> bool {
    packet.to == Server(server) && sync(packet).is_some()
}

#[test]
fn data_of_level_1_shrinks_after_the_upgrade_and_is_not_collected() {
    let (mut world, pieces) = (cluster_at(Level::ONE, 4, &["gc_grace=0s"]), pieces(0, 20, 9000));
    let keys = upload_pieces(&mut world, &pieces);
    world.run_for(3 * SECOND);
    assert!(all_are(&world, &keys, ALL, "WWWW"));
    world.change(Change::Upgrade(Level::TWO)).unwrap();
    world.run_for(10 * SECOND);
    assert!(all_are(&world, &keys, ALL, "ffff"));
    let footprint = world.node(0).details(world.now()).footprint;
    assert_eq!((footprint.whole_bytes, footprint.coded_bytes), (0, 20 * 9000));
    assert_pieces(&mut world, &pieces);
    world.put(0, "k", "small").unwrap();
    world.expect("its chunks are gone", |world| world.chunks().count() == 0);
}

#[test]
fn nothing_shrinks_until_the_member_that_was_down_holds_it() {
    let (mut world, pieces) = (cluster(4, &["repair_every=1s"]), pieces(0, 20, 9000));
    world.run_for(SECOND);
    world.crash(3);
    let keys = upload_pieces(&mut world, &pieces);
    world.run_for(10 * SECOND);
    assert!(all_are(&world, &keys, &[0, 1, 2], "WWW"));
    assert!(world.node(0).details(world.now()).footprint.whole_bytes > 20 * 9000);
    world.restart(3);
    world.expect("all has shrunk", |world| all_are(world, &keys, ALL, "ffff"));
    assert_pieces(&mut world, &pieces);

    // At rest, repair compares fingerprints and no more.
    world.run_for(3 * SECOND);
    let asked = record(&mut world, |it| match sync(it)? {
        Message::Ask { question: Question::Compare(_), .. } | Message::Tell { .. } => None,
        other => Some(other.clone()),
    });
    world.run_for(5 * SECOND);
    assert_eq!(asked.take(), []);
}

#[test]
fn member_that_stays_syncs_whole_chunks_so_that_a_straggler_needs_only_one_correct_source() {
    let (mut world, pieces) = (cluster(4, &[]), pieces(0, 20, 9000));
    let keys = upload_pieces(&mut world, &pieces);
    world.corrupt(0, &[Lie::HideObjects]);
    world.lose(|packet| is_sync_to(packet, 4));
    world.join(Some(3));
    world.expect("the old one is released", |world| world.node(3).report().can_switch_off);
    world.crash(3);
    world.run_for(5 * SECOND);
    assert!(all_are(&world, &keys, &[1, 2, 4], "WW-"));
    world.lose(|packet| is_sync_to(packet, 4) && packet.from == Server(2));
    world.settle();
    world.filter = None;
    world.expect("all has shrunk", |world| all_are(world, &keys, &[1, 2, 4], "fff"));
    assert_pieces(&mut world, &pieces);
}

#[test]
fn changes_of_coding_and_of_the_faults_cut_every_chunk_anew() {
    let (mut world, pieces) = (cluster(11, &[]), pieces(0, 20, 12_800));
    upload_pieces(&mut world, &pieces);
    for (settings, times) in [
        (&["byzantine=2"][..], 7.0 / 3.0),
        (&["byzantine=0", "crash=3"], 7.0 / 4.0),
        (&["coding=false"], 7.0),
        (&["coding=true", "byzantine=3", "crash=0"], 10.0 / 4.0),
        (&["byzantine=2", "crash=2"], 11.0),
        (&["byzantine=1", "crash=0"], 2.0),
    ] {
        world.set(settings).unwrap();
        world.settle();
        world.await_no(World::unshrunk).unwrap();
        let stored: u64 = (0..11).map(|it| world.node(it).report().stored.bytes).sum();
        let ratio = stored as f64 / (20.0 * 12_800.0) / times;
        assert!((1.0..1.1).contains(&ratio), "{settings:?}: {ratio}");
        assert_pieces(&mut world, &pieces);
    }
}

#[test]
fn cut_is_dropped_if_the_seal_has_risen_or_the_group_has_changed_meanwhile() {
    for changes_group in [false, true] {
        let (mut world, pieces) = (cluster(4, &["upload_lease=1m"]), pieces(0, 1, 9000));
        let upload = Upload::new(&world, world.name("k"), pieces.clone(), 1);
        let mut whole = upload.chunks[0].clone();
        let key = whole.header.object_key();
        whole.fragments.clear();
        world.slowest_cut = 40 * SECOND;
        world.perform(0, Task::Store(whole)).unwrap();
        world.expect("all are cutting", |world| world.coverage.get("fragment cut") == Some(&4));
        // From here on nobody vouches, and n3 keeps its pending seal.
        world.lose(|it| {
            asks(it, &[3])
                || matches!(sync(it), Some(Message::Tell { answer: Answer::Vouched(_), .. }))
        });
        if changes_group {
            world.join(Some(3));
        } else {
            world.run_job(0, Commit::new(upload.name, Default::default(), upload.links)).unwrap();
        }
        world.run_for(41 * SECOND);
        assert_eq!(forms(&world, &key, &[0, 1, 2]), "WWW", "{changes_group}");
    }
}

#[test]
fn repair_replaces_a_fragment_of_an_earlier_group() {
    let mut world = cluster(4, &["repair_every=1s"]);
    let seal = Seal::Plain(Version { counter: 1, ..Version::default() });
    let name = world.upload_name(world.name("k"), &[]);
    let draft = |it: bytes::Bytes| name.chunk(it.into(), world.layout()).with_seal(seal);
    let mut drafts: Vec<_> = pieces(0, 4, 9000).into_iter().map(draft).collect();
    let keys: Vec<_> = drafts.iter().map(|it| it.header.object_key()).collect();
    world.lose(|packet| asks(packet, &[1, 2, 3]));
    drafts.iter().for_each(|it| drop(world.perform(0, Task::Store(it.clone())).unwrap_err()));
    world.filter = None;
    world.join(None);
    world.set(&["byzantine=0", "crash=2"]).unwrap();
    world.settle();
    assert!(all_are(&world, &keys, &[0, 1, 2, 3, 4], "f----"));
    world.lose(|packet| asks(packet, &[0]));
    for mut draft in drafts.drain(..) {
        draft.fragments.clear();
        world.perform(0, Task::Store(draft)).unwrap();
    }
    world.expect("all has shrunk", |world| all_are(world, &keys, &[0, 1, 2, 3, 4], "fffff"));
}

#[test]
fn damaged_fragment_is_healed_from_those_of_the_others() {
    let (mut world, pieces) = (cluster(4, &["repair_every=1s"]), pieces(0, 1, 9000));
    let key = upload_pieces(&mut world, &pieces)[0];
    world.run_for(SECOND);
    let (store, row_key) = (world.servers[1].machine.store.clone(), [&key.id.0[..], &[2]].concat());
    let (sound, mut batch) = (store.get(Table::Values, &row_key).unwrap(), Batch::default());
    let damaged = sound.as_ref().map(|it| [&[!it[0]], &it[1..]].concat().into());
    batch.write(Table::Values, &row_key, damaged);
    store.commit(&batch).unwrap();
    world.corrupt(0, &[Lie::FalseFragment]);
    world.expect("it is healed", |_| store.get(Table::Values, &row_key).unwrap() == sound);
    assert!(matches!(world.header_row(1, &key).unwrap().form(), Form::Fragment(_)));
}

/// Runs with disks of `size` bytes, until `done`. Gives the least that was free on any.
fn run_with_disks(
    world: &mut World,
    (size, reserve): (i64, i64),
    done: impl Fn(&World) -> bool,
) -> i64 {
    let (limit, mut least) = (world.now() + 600 * SECOND, i64::MAX);
    while !done(world) {
        for node in world.servers.iter_mut().flat_map(|it| &mut it.node) {
            let free = size - node.replica().0.stored().bytes as i64;
            node.set_disk_room(Room {
                spare_bytes: free - reserve,
                reserve_bytes: reserve,
                is_cleaning: false,
            });
            node.set_disk_space(if free < reserve { Space::Reserve } else { Space::Enough });
            least = least.min(free);
        }
        assert!(world.step(limit), "{:?}", world.why_unsettled());
    }
    least
}

#[test]
fn hand_over_fits_in_the_free_space_and_says_whom_it_waits_for() {
    const MIB: i64 = 1 << 20;
    // 40 MiB on each server. The first disk is 70% full and keeps its reserve. The second refuses writes.
    for (size, reserve, least_free) in
        [(57 * MIB, 3 * MIB, 3 * MIB), (64 * MIB, 25 * MIB, 12 * MIB)]
    {
        let (mut world, pieces) = (cluster(4, &[]), pieces(0, 320, 256 << 10));
        let keys = upload_pieces(&mut world, &pieces);
        let (new, change) = world.new_server(0, Some(3));
        world.change(change).unwrap();
        world.restart(new);
        world.lose(|packet| is_sync_to(packet, 4));
        let is_waiting = |world: &World| {
            let stuck = || world.node(0).report().sync.stuck;
            world.now().subsec_millis() == 0
                && stuck().iter().any(|it| it.reason.contains("to sync further ahead of n4"))
        };
        let waiting = run_with_disks(&mut world, (size, reserve), is_waiting);
        world.filter = None;
        let is_over = |world: &World| {
            world.now().subsec_millis() == 0 && all_are(world, &keys, &[0, 1, 2, 4], "ffff")
        };
        let least = run_with_disks(&mut world, (size, reserve), is_over).min(waiting);
        assert!(least >= least_free, "{least}");
        assert_pieces(&mut world, &pieces);
    }
}

#[test]
fn member_that_never_vouches_holds_up_only_its_own_groups() {
    let (mut world, pieces) = (cluster(8, &["tokens=8"]), pieces(0, 200, 5000));
    world.run_for(SECOND);
    world.lose(|it| {
        it.from == Server(0)
            && matches!(sync(it), Some(Message::Tell { answer: Answer::Vouched(_), .. }))
    });
    for piece in &pieces {
        world
            .perform(0, Task::Store(Draft::blob(world.cluster.account.public(), piece.clone())))
            .unwrap();
    }
    world.run_for(20 * SECOND);
    for key in pieces.iter().map(|it| ObjectKey { id: Hash::of_bytes(it), class: Class::Blob }) {
        let members = world.newest().ring().group(key.position()).members;
        let (liar, others): (Vec<_>, Vec<_>) =
            members.iter().map(|it| world.index_of(*it)).partition(|it| *it == 0);
        assert_eq!(forms(&world, &key, &others), if liar.is_empty() { "ffff" } else { "WWW" });
    }
}
