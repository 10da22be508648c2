//! The order of versions, and the rules that every way into a replica applies.

use bytes::Bytes;
use dbqs_config::{Epoch, Level, UnixTime, request::Change};
use dbqs_dht::{
    client::{Done, OperationError, Task},
    protocol::{
        message::Target,
        object::{Draft, Extension, Object, Version},
    },
    sync::message::{Answer, Message},
};
use dbqs_sim::{
    Host::{Client, Server},
    World,
    clients::jobs::{Download, Downloaded, Upload},
};
use dbqs_store::Table;
use dbqs_wire::Body;

use crate::support::{SECOND, asks, cluster, cluster_at, is_write, rot, sync};

/// Only the record's own write is lost, so a large value is sealed everywhere. So is repair, which
/// would spread the record while the put waits for its time-out.
fn let_records_reach_only(world: &mut World, server: usize) {
    world.lose(move |packet| {
        let is_record = matches!(&packet.envelope.body, Body::Request(request)
            if matches!(&request.action, dbqs_dht::protocol::message::Action::Write { object, .. }
                if object.signed.header.record().is_some()));
        (is_record && packet.to != Server(server)) || sync(packet).is_some()
    });
}

#[test]
fn put_that_failed_does_not_replace_a_later_one() {
    for level in [Level::ONE, Level::TWO] {
        let mut world = cluster_at(level, 4, &["repair_every=1s", "gc_grace=0s"]);
        for (round, is_large) in (0..24).zip([false, true].into_iter().cycle()) {
            let key = format!("k{round}");
            let put = |world: &mut World, client, value: &'static str| match is_large {
                true => world
                    .run_job(client, Upload::new(world, world.name(&key), vec![value.into()], 4))
                    .is_ok(),
                false => world.put(client, &key, value).is_ok(),
            };
            if round % 4 >= 2 {
                world.wall_clock_errors.insert(Client(0), 1000);
                assert!(put(&mut world, 0, "by a fast clock"));
                world.wall_clock_errors.clear();
            }
            let_records_reach_only(&mut world, 3);
            assert!(!put(&mut world, 0, "failed"));
            world.filter = None;
            world.crash(3);
            assert!(put(&mut world, 1, "later"));
            world.restart(3);
            world.await_no(World::divergence).unwrap();
            match is_large {
                true => assert_eq!(
                    world.run_job(1, Download::new(world.name(&key))),
                    Ok(Downloaded::Pieces(vec!["later".into()]))
                ),
                false => assert_eq!(world.get(1, &key).unwrap().unwrap(), "later"),
            }
        }
    }
}

#[test]
fn write_with_a_slow_clock_still_replaces_one_with_a_fast_clock() {
    let mut world = cluster(4, &[]);
    world.wall_clock_errors.extend([(Client(0), 1_000_000), (Client(1), -2_000_000_000)]);
    let fast = world.put(0, "k", "fast").unwrap();
    assert_eq!(world.put(1, "k", "slow").unwrap().counter, fast.counter + 1);
    assert_eq!(world.get(0, "k").unwrap().unwrap(), "slow");
}

#[test]
fn counter_that_is_used_up_is_free_again_in_the_next_epoch() {
    for level in [Level::ONE, Level::TWO] {
        let mut world = cluster_at(level, 4, &[]);
        let epoch = Version::current_epoch(world.newest());
        let last = Version { epoch, counter: u64::MAX - 1, nonce: [0; 16] };
        world.perform(0, world.write_task("k", "hostile", Some(last))).unwrap();
        assert_eq!(world.put(1, "k", "v").unwrap_err().error, OperationError::VersionsExhausted);
        let change =
            if level == Level::ONE { Change::Upgrade(Level::TWO) } else { Change::Set(Vec::new()) };
        world.change(change).unwrap();
        world.run_for(SECOND);
        assert_eq!(world.put(1, "k", "v").unwrap().epoch, world.newest().epoch());
        assert_eq!(world.get(0, "k").unwrap().unwrap(), "v");
    }
}

#[test]
fn version_of_level_1_keeps_its_text_and_sorts_below_all_others() {
    let old = Version { epoch: Epoch(0), counter: u64::MAX, nonce: [0xab; 16] };
    let new = Version { epoch: Epoch(1), counter: 0, nonce: [0; 16] };
    assert_eq!(old.to_string(), format!("18446744073709551615-{}", "ab".repeat(16)));
    let eighth = Version { counter: 7, ..old }.pick_above(Epoch(2), UnixTime(16_000), 3).unwrap();
    assert_eq!(eighth.to_string(), "8-00000000000000020000000000003e80000000001000000003");
    assert!(eighth.next_counter(0).unwrap().to_string().starts_with("9-"));
    assert!(old < new && !new.is_pending());
}

#[derive(Debug, Clone, Copy)]
enum WayIn {
    Write,
    Repair,
    Healing,
}

fn version_on(world: &mut World, server: usize) -> Option<Version> {
    let Ok(Done::Located(located)) =
        world.perform(1, Task::Locate(Target::Record(world.name("k"))))
    else {
        panic!("cannot locate the record")
    };
    let (_, held) = located.replicas.into_iter().find(|it| it.0 == format!("n{server}")).unwrap();
    held.expect("the server shows a valid header").map(|header| header.stamp().version)
}

/// Whether n0 stores the record that its owner has signed after `alter`, when it comes in this way.
fn is_stored(level: Level, way: WayIn, alter: fn(Draft, Version) -> Draft) -> bool {
    let mut world = cluster_at(level, 4, &["repair_every=1s"]);
    let version = Version { counter: u64::MAX, ..world.put(0, "k", "first").unwrap() };
    world.run_for(SECOND);
    let draft = Draft::record(world.name("k"), 1, Bytes::new(), "x".into());
    let draft = alter(draft.at_version(version), version);
    let signed =
        Draft::sign_all(vec![draft.clone()], world.newest().cluster(), &world.cluster.account);
    let object = Object { signed: signed[0].header.signed().clone(), value: "x".into() };
    match way {
        WayIn::Write => drop(world.perform(0, Task::Store(draft))),
        WayIn::Repair => {
            // So that n3 lists something that n0 lacks.
            world.lose(|it| is_write(it) && asks(it, &[0, 1, 2]));
            world.start(0, world.write_task("k", "bait", None), SECOND / 10);
            world.run_for(SECOND / 5);
        }
        WayIn::Healing => rot(&world, 0, Table::Names, "k"),
    }
    world.filter = Some(Box::new(move |packet| {
        let Body::Sync(Message::Tell { answer, .. }) = &mut packet.envelope.body else {
            return true;
        };
        match (answer, packet.from) {
            (Answer::Fetched(objects), Server(3)) => objects.fill(Some(object.clone().into())),
            (Answer::Pulled { object: pulled, .. }, Server(1..)) => {
                *pulled = (packet.from == Server(3)).then(|| object.clone())
            }
            _ => {}
        }
        true
    }));
    if matches!(way, WayIn::Healing) {
        // So that n0 finds the damage.
        world.perform(1, Task::Locate(Target::Record(world.name("k")))).unwrap();
    }
    world.run_for(5 * SECOND);
    world.filter = None;
    world.run_for(5 * SECOND);
    version_on(&mut world, 0).is_some_and(|held| held.counter == u64::MAX)
}

#[test]
fn every_way_into_a_replica_refuses_the_same_headers() {
    let of_the_next_epoch =
        |draft: Draft, it: Version| draft.at_version(Version { epoch: it.epoch.next(), ..it });
    let with_an_unknown_extension =
        |draft: Draft, _| draft.with_extension(Extension { tag: 999, value: "?".into() });
    for level in [Level::ONE, Level::TWO] {
        for way in [WayIn::Write, WayIn::Repair, WayIn::Healing] {
            assert!(is_stored(level, way, |draft, _| draft), "{way:?}");
            assert!(!is_stored(level, way, of_the_next_epoch), "{way:?}");
            assert!(!is_stored(level, way, with_an_unknown_extension), "{way:?}");
        }
    }
}

#[test]
fn source_that_is_an_epoch_ahead_is_not_accused_of_its_newer_versions() {
    let mut world = cluster(5, &["repair_every=200ms", "tokens=8"]);
    let behind = (0..5).find(|it| !world.service().contains(it)).unwrap();
    world.lose(move |it| it.to == Server(behind) && matches!(it.envelope.body, Body::Follow(_)));
    world.set(&[]).unwrap();
    crate::support::fill(&mut world, 20, 8);
    world.run_for(5 * SECOND);
    let report = world.node(behind).report();
    assert_eq!((report.stored.records, report.suspects), (0, vec![]));
    world.filter = None;
    world.await_no(World::divergence).unwrap();
}
