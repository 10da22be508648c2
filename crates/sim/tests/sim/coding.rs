//! Writing and reading fragments.

use bytes::Bytes;
use dbqs_crypto::Hash;
use dbqs_dht::{
    client::{Done, Task},
    protocol::{
        coding::{Fragment, Label},
        message::{Action, Answer, Intent, Refusal, Request, RequestId, Target},
        object::{Draft, Name, Object, Version},
        upload::Seal,
    },
};
use dbqs_sim::{
    Host::{Client, Server},
    Packet, World,
    clients::jobs::{Download, Downloaded, Upload},
    faults::{
        liar::Lie,
        writer::{BOTCHED_BUCKET, botched_chunk},
    },
    model,
};
use dbqs_wire::Body;

use crate::support::{
    SECOND, accused, asks, assert_pieces, cluster, forms, hold, is_write, pieces, post, record,
    sync, upload_pieces,
};

const ALL: &[usize] = &[0, 1, 2, 3];
const SIZE: usize = 200_000;

/// Runs `work`, and gives the bytes of all messages to and from client 0 or 1, for each of `data` bytes.
fn traffic(world: &mut World, data: usize, work: impl FnOnce(&mut World)) -> f64 {
    let sizes = record(world, |packet| {
        matches!(packet.envelope.body, Body::Request(_) | Body::Reply(_))
            .then(|| packet.envelope.encode().len())
            .filter(|_| matches!((packet.from, packet.to), (Client(_), _) | (_, Client(_))))
    });
    work(world);
    world.run_for(SECOND / 10);
    sizes.take().into_iter().sum::<usize>() as f64 / data as f64
}

#[test]
fn hand_over_and_shrinking_keep_a_complete_chunk_decodable_in_every_state() {
    for bound in model::chunk::SMALL {
        assert!(model::chunk::check(*bound).unwrap() > 10_000);
    }
}

#[test]
fn value_is_sent_and_stored_twice_and_read_once() {
    let (mut world, pieces) = (cluster(4, &[]), pieces(0, 8, SIZE));
    let sent = traffic(&mut world, 8 * SIZE, |world| drop(upload_pieces(world, &pieces)));
    let stored: u64 = ALL.iter().map(|it| world.node(*it).report().stored.bytes).sum();
    let read = traffic(&mut world, 8 * SIZE, |world| assert_pieces(world, &pieces));
    assert!(
        sent < 2.05 && stored < 8 * SIZE as u64 * 201 / 100 && read < 1.02,
        "{sent} {stored} {read}"
    );
}

#[test]
fn write_that_a_member_misses_is_complete_only_once_a_quorum_has_it_whole() {
    let mut world = cluster(4, &[]);
    world.crash(3);
    let [first, second] = [0, 1].map(|number| pieces(number, 4, SIZE));
    let keys = upload_pieces(&mut world, &first);
    assert!(keys.iter().all(|key| forms(&world, key, &[0, 1, 2]) == "WWW"));
    // The writer now knows, and sends the others no fragments first.
    let sent = traffic(&mut world, 4 * SIZE, |world| drop(upload_pieces(world, &second)));
    assert!(sent < 3.6, "{sent}");
    let read = traffic(&mut world, 4 * SIZE, |world| assert_pieces(world, &second));
    assert!(read < 1.1, "{read}");
}

#[test]
fn writer_does_without_a_member_that_is_always_late_and_returns_to_it() {
    let mut world = cluster(4, &["repair_every=1h"]);
    let late = hold(&mut world, |packet| packet.from == Server(3) && packet.to == Client(0));
    let write = |world: &mut World, number, lag| {
        let draft =
            Upload::new(world, world.name("k"), pieces(number, 1, 9000), 1).chunks.remove(0);
        let key = draft.header.object_key();
        let ticket = world.start(0, Task::Store(draft), World::TIMEOUT);
        world.run_for(lag);
        late.take().into_iter().for_each(|packet| world.deliver(packet));
        world.finish(ticket).unwrap();
        forms(world, &key, ALL)
    };
    let forms: Vec<_> = (0..5).map(|number| write(&mut world, number, SECOND / 10)).collect();
    assert_eq!([&forms[0], &forms[4]], ["ffff", "WWWf"]);
    world.filter = None;
    world.run_for(5 * SECOND);
    assert_eq!(write(&mut world, 5, SECOND / 10), "ffff");
}

#[test]
fn write_that_took_the_others_most_of_its_time_out_still_does_without_a_dead_member() {
    let mut world = cluster(4, &[]);
    world.put(0, "k", "for a lease").unwrap();
    world.crash(3);
    let draft = Upload::new(&world, world.name("k"), pieces(0, 1, 9000), 1).chunks.remove(0);
    let late = hold(&mut world, is_write);
    let ticket = world.start(0, Task::Store(draft), 30 * SECOND);
    world.run_for(20 * SECOND);
    world.filter = None;
    late.take().into_iter().for_each(|packet| world.deliver(packet));
    world.finish(ticket).unwrap();
}

#[test]
fn member_that_dies_before_the_seal_makes_the_writer_store_the_chunks_whole() {
    let (mut world, pieces) = (cluster(4, &[]), pieces(0, 40, 9000));
    let mut upload = Upload::new(&world, world.name("k"), pieces.clone(), 64);
    let keys: Vec<_> = upload.chunks.iter().map(|it| it.header.object_key()).collect();
    for draft in std::mem::take(&mut upload.chunks) {
        world.perform(0, Task::Store(draft)).unwrap();
    }
    world.crash(3);
    world.run_job(0, upload).unwrap();
    assert!(keys.iter().all(|key| forms(&world, key, &[0, 1, 2]) == "WWW"));
    assert_pieces(&mut world, &pieces);
}

#[test]
fn false_fragment_is_survived_and_its_sender_named() {
    for (lie, is_blob) in
        [(Lie::FalseFragment, false), (Lie::FalseFragment, true), (Lie::OtherFragment, true)]
    {
        let (mut world, pieces) = (cluster(4, &[]), pieces(0, 8, 9000));
        upload_pieces(&mut world, &pieces);
        for piece in &pieces {
            world
                .perform(0, Task::Store(Draft::blob(world.cluster.account.public(), piece.clone())))
                .unwrap();
        }
        world.await_no(World::unshrunk).unwrap();
        // Relabelled, since it has never seen the whole.
        world.corrupt(0, &[lie]);
        match is_blob {
            true => pieces.iter().for_each(|it| {
                assert_eq!(
                    world.read(1, Target::Blob(Hash::of_bytes(it))).unwrap().as_ref(),
                    Some(it)
                )
            }),
            false => assert_pieces(&mut world, &pieces),
        }
        world.run_for(SECOND);
        assert_eq!(accused(&world), ["n0".into()].into(), "{lie:?}");
    }
}

#[test]
fn liar_that_drops_its_fragments_costs_no_chunk_through_hand_overs() {
    let (mut world, pieces) = (cluster(4, &[]), pieces(0, 8, 9000));
    world.corrupt(0, &[Lie::DropFragments, Lie::ClaimToHold, Lie::HideObjects, Lie::Deny]);
    upload_pieces(&mut world, &pieces);
    for old in [1, 2, 3, 0] {
        world.join(Some(old));
        world.settle();
        assert_pieces(&mut world, &pieces);
    }
}

#[test]
fn replica_takes_no_fragment_that_the_chunks_id_does_not_commit_to() {
    let mut world = cluster(4, &[]);
    let (body, account) = (pieces(0, 1, 9000).remove(0), world.cluster.account.clone());
    let name = world.upload_name(world.name("k"), &[]);
    let drafts =
        vec![name.chunk(body.to_vec(), world.layout()), Draft::blob(account.public(), body)];
    let [chunk, blob] = &Draft::sign_all(drafts, world.newest().cluster(), &account)[..] else {
        panic!()
    };
    let label = |world: &World, key, server| {
        Label::of(&world.newest().ring().group(0), &key, world.id(server)).unwrap()
    };
    let fragment = |server| {
        chunk.fragments[usize::from(label(&world, chunk.header.key(), server).index)].clone()
    };
    let of_blob = Fragment::cut(
        &blob.header,
        blob.value.as_ref().unwrap(),
        label(&world, blob.header.key(), 0),
    );
    let altered = Bytes::from([&[!fragment(0)[0]], &fragment(0)[1..]].concat());
    let refused = Answer::Refused(Refusal::Malformed);
    for (header, value, expected) in [
        (&chunk.header, altered, &refused),
        (&chunk.header, fragment(1), &refused),
        (&blob.header, of_blob.unwrap(), &refused),
        (&chunk.header, fragment(0), &Answer::WrittenFragment),
    ] {
        let answers = record(&mut world, |it| match &it.envelope.body {
            Body::Reply(reply) => Some(reply.answer.clone()),
            _ => None,
        });
        let action = Action::Write {
            object: Object { signed: header.signed().clone(), value },
            intent: Intent::Write,
        };
        post(
            &mut world,
            Client(0),
            0,
            Request { id: RequestId([0; 16]), has_epoch_key: true, token: None, action },
        );
        world.run_for(SECOND / 10);
        assert_eq!(answers.take(), std::slice::from_ref(expected));
    }
}

#[test]
fn chunk_that_does_not_decode_stalls_no_range_and_gets_nobody_accused() {
    let (mut world, pieces) = (cluster(4, &["repair_every=1s"]), pieces(0, 8, 9000));
    upload_pieces(&mut world, &pieces);
    let name = world.upload_name(Name { bucket: BOTCHED_BUCKET.into(), ..world.name("k") }, &[]);
    let botched =
        pieces.iter().map(|it| (9000, botched_chunk(&name, it, world.layout(), 2))).collect();
    world.run_job(0, Upload::of_chunks(&world, name.clone(), botched, 64)).unwrap();
    // And one whose writer has died after its first fragment.
    let seal = Seal::Plain(Version { counter: 1, ..Version::default() });
    let lone = world
        .upload_name(world.name("lone"), &[])
        .chunk(vec![1; 9000], world.layout())
        .with_seal(seal);
    let lone_target = Target::of(&lone.header);
    world.lose(|packet| is_write(packet) && asks(packet, &[0, 2, 3]));
    world.perform(0, Task::Store(lone)).unwrap_err();
    world.filter = None;
    assert!(matches!(world.perform(1, Task::Fetch(lone_target)), Ok(Done::Read(None))));

    // With this one silent, some chunks have only fragments left that do not decode.
    world.corrupt(0, &[Lie::HideObjects, Lie::Deny]);
    for old in [3, 2] {
        world.join(Some(old));
        world.settle();
        world.run_for(3 * SECOND);
        assert_eq!(
            world.run_job(1, Download::new(name.record.clone())),
            Ok(Downloaded::ChunkMissing)
        );
        assert_pieces(&mut world, &pieces);
    }
    assert_eq!(accused(&world), [].into());
}

#[test]
fn reader_that_races_with_repair_and_shrinking_does_not_take_a_chunk_for_lost() {
    let (mut world, pieces) = (cluster(4, &["repair_every=1s"]), pieces(0, 1, 9000));
    world.lose(|packet| asks(packet, &[3]) || (packet.to == Server(3) && sync(packet).is_some()));
    let key = upload_pieces(&mut world, &pieces)[0];
    let target = Target::of(&world.header_row(1, &key).unwrap().piece().unwrap().header);
    world.corrupt(0, &[Lie::Deny]);
    // n3 says "absent" now, and n1 answers only once it has shrunk its copy.
    let is_late = |packet: &Packet| packet.from == Client(1) && asks(packet, &[1, 2]);
    let late = hold(&mut world, is_late);
    let ticket = world.start(1, Task::Fetch(target), 60 * SECOND);
    world.expect("it has shrunk", |world| forms(world, &key, &[1, 2, 3]) == "fff");
    world.lose(|packet| packet.from == Client(1) && asks(packet, &[2]));
    late.take().into_iter().filter(|it| it.to == Server(1)).for_each(|it| world.deliver(it));
    assert!(matches!(world.finish(ticket), Ok(Done::Read(Some(_)))));
}

#[test]
fn ranged_read_fetches_little_more_than_it_returns_and_survives_a_liar() {
    for coding in ["coding=true", "coding=false"] {
        let (mut world, pieces) = (cluster(4, &[coding]), pieces(0, 8, 1 << 20));
        upload_pieces(&mut world, &pieces);
        let read = |world: &mut World, range: std::ops::Range<usize>| {
            let mut download = Download::new(world.name("k"));
            download.range = Some(range.clone());
            let wanted =
                pieces.iter().map(|it| it.slice(range.start..range.end.min(1 << 20))).collect();
            assert!(world.run_job(1, download) == Ok(Downloaded::Pieces(wanted)));
        };
        for range in [0..1, 100_000..104_096, 500_000..600_000, 1_000_000..2_000_000] {
            let beyond = traffic(&mut world, 8, |world| read(world, range.clone())) as usize;
            assert!(beyond < range.len().min(100_000) + (70 << 10), "{beyond}");
        }
        world.corrupt(0, &[Lie::FalseFragment]);
        read(&mut world, 500_000..600_000);
        world.crash(0);
        read(&mut world, 500_000..600_000);
        assert_eq!(accused(&world), ["n0".into()].into());
    }
}
