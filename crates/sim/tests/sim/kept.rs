//! Kept versions and their locks.

use std::{cell::RefCell, rc::Rc, time::Duration};

use bytes::Bytes;
use dbqs_config::{
    Level, UnixTime,
    account::{AccountChange, Grant, Rights},
    request::Message,
};
use dbqs_dht::{
    client::{
        Done, Item, Task,
        jobs::{self, Condition, ConditionalWrite, Keep, ListPage, Write},
    },
    protocol::{
        entry::{Surveyed, UNLOCKED},
        message::{Action, Answer, Intent, Reply, Request},
        object::{Draft, Name, VerifiedHeader, Version},
        upload::{Seal, UploadName},
    },
    sync::message::{self as sync, Question},
};
use dbqs_sim::{
    Host, Packet, Setup, World,
    clients::{
        jobs::{Runner, Upload},
        kept::{chunks_of, object_of},
    },
    millis,
};
use dbqs_wire::Body;

const HOUR: Duration = Duration::from_secs(3600);
const SETTINGS: &[&str] = &["epoch_every=1h", "epoch_min=100ms", "gc_grace=0s", "upload_lease=2s"];

fn world() -> World {
    let mut world = World::new(1, &Setup::new(4, 1, SETTINGS));
    // The first epoch has no agreed time.
    world.set(&["repair_every=1h"]).unwrap();
    world.settle();
    world
}

fn one(value: &str) -> [Bytes; 1] {
    [value.to_owned().into()]
}

fn two(value: &str) -> [Bytes; 2] {
    [1, 2].map(|part| format!("{value} {part}").into())
}

fn in_an_hour(world: &World) -> UnixTime {
    world.agreed_time().plus(HOUR)
}

fn store(world: &mut World, client: usize, draft: Draft) -> bool {
    world.perform(client, Task::Store(draft)).is_ok()
}

fn above(version: &VerifiedHeader, steps: u64) -> Version {
    let version = version.stamp().version;
    Version { counter: version.counter + steps, ..version }
}

/// Counts the phases that client 0 runs from now on.
fn count_rounds(world: &mut World) -> impl Fn() -> usize + use<> {
    // A client that is behind begins its first phase twice.
    world.get(0, "any").unwrap();
    let ids = Rc::new(RefCell::new(std::collections::BTreeSet::new()));
    let seen = ids.clone();
    world.lose(move |packet| {
        if let (Host::Client(0), Body::Request(request)) = (packet.from, &packet.envelope.body) {
            seen.borrow_mut().insert(request.id);
        }
        false
    });
    move || ids.take().len()
}

fn stored_bytes(world: &World) -> u64 {
    (0..4).map(|server| world.node(server).replica().0.stored().bytes).sum()
}

#[test]
fn kept_write_takes_the_rounds_and_the_room_of_a_plain_one() {
    let (mut world, value) = (world(), Bytes::from(vec![7; 1000]));
    let rounds = count_rounds(&mut world);
    world.put(0, "plain", value.clone()).unwrap();
    world.run_for(millis(100));
    assert_eq!((rounds(), stored_bytes(&world)), (2, 4000));
    world.keep(0, "kept", std::slice::from_ref(&value), in_an_hour(&world));
    world.run_for(millis(100));
    assert_eq!((rounds(), stored_bytes(&world)), (2, 8000));
    (0..4).for_each(|server| world.restart(server));
    assert_eq!(world.get(0, "kept").unwrap(), Some(value));
}

#[test]
fn value_from_before_versioning_outlasts_the_first_kept_write() {
    let mut world = world();
    world.run_job(0, Upload::new(&world, world.name("key"), two("old").into(), 9)).unwrap();
    let old = world.current(0, "key").unwrap().header;
    world.keep(0, "key", &one("new"), UNLOCKED);
    world.run_for(millis(10_000));
    assert_eq!(world.read_version(0, &old), Ok(Some(two("old").into())));
    let entries = world.entries(0, "", 9).unwrap();
    assert_eq!(Vec::from_iter(entries.iter().map(|it| it.is_null())), [false, true]);
}

#[test]
fn chunks_of_level_1_cannot_be_kept_without_being_uploaded_again() {
    let mut world = World::new(1, &Setup { level: Level::ONE, ..Setup::new(4, 1, SETTINGS) });
    world.run_job(0, Upload::new(&world, world.name("key"), two("old").into(), 9)).unwrap();
    world.change(dbqs_config::request::Change::Upgrade(Level::TWO)).unwrap();
    let old = world.current(0, "key").unwrap();
    let write = world.kept_write("key", &one("new"), world.keeping(0, UNLOCKED));
    assert!(matches!(world.run_job(0, write), Ok(Keep::OfLevel1(_))));
    let entry = Draft::locked(
        &old.header.clone().with_value(old.value.unwrap()).unwrap(),
        in_an_hour(&world),
    );
    assert!(!store(&mut world, 0, entry.unwrap()));
    assert_eq!(world.read_version(0, &old.header), Ok(Some(two("old").into())));
}

#[test]
fn removing_the_current_version_brings_back_the_one_before() {
    let mut world = world();
    let [first, second] =
        ["1", "2"].map(|value| world.keep(0, "folder/key", &two(value), UNLOCKED));
    assert_eq!(world.run_job(0, jobs::remove(second.clone())), Ok(None));
    assert_eq!(world.current(0, "folder/key").unwrap().header.stamp(), first.stamp());
    assert_eq!(world.read_version(0, &second), Ok(None));
    let page = world.run_job(0, ListPage::new(world.listing(None, 9))).unwrap();
    assert!(matches!(&page.items[..], [Item::Record(it)] if it.stamp() == first.stamp()));

    let mut swap = |base: &VerifiedHeader| {
        let draft = Draft::record(world.name("folder/key"), 1, Bytes::new(), "3".into());
        let write = Write::Conditional(
            ConditionalWrite::new(draft, Condition::version(base.stamp().version)).into(),
        );
        world
            .run_job(
                0,
                jobs::write(world.name("folder/key"), write, world.keeping(0, UNLOCKED), None),
            )
            .unwrap()
    };
    assert!(matches!(swap(&second), Keep::Refused(_)));
    let Keep::Done(third) = swap(&first) else { panic!("the condition holds") };

    [first, third]
        .into_iter()
        .for_each(|it| assert_eq!(world.run_job(0, jobs::remove(it)), Ok(None)));
    assert!(
        world.current(0, "folder/key").is_none() && world.entries(0, "", 9).unwrap().is_empty()
    );
    world.expect("the space returns", |world| {
        world.chunks().next().is_none() && stored_bytes(world) == 0
    });
}

#[test]
fn removal_is_refused_until_the_agreed_time_has_reached_the_lock() {
    let mut world = world();
    let keep_until = world.agreed_time().plus(Duration::from_secs(30));
    let version = world.keep(0, "key", &one("kept"), keep_until);
    let removal = Draft::removal(version.signed()).unwrap();
    world.wall_clock_errors.insert(Host::Server(0), 1_000_000);
    for _ in 0..10 {
        world.send_to_service(Message::AwaitTime(keep_until));
        world.run_for(millis(500));
        assert!(!store(&mut world, 0, removal.clone()));
    }
    // Epochs last an hour here, unless a removal waits.
    assert!(world.run_until(Duration::from_secs(60), |world| world.agreed_time() >= keep_until));
    assert_eq!(world.read_version(0, &version), Ok(Some(one("kept").into())));
    assert!(store(&mut world, 0, removal));
    assert!(world.entries(0, "", 9).unwrap().is_empty());
    assert_eq!(
        world.get(0, "key").unwrap(),
        Some("kept".into()),
        "a record keeps its value without its entry"
    );
}

#[test]
fn lock_counts_although_a_copy_without_it_came_first() {
    let mut world = world();
    let (origin, keep_until) = (world.keeping(0, UNLOCKED).origin, in_an_hour(&world));
    let Ok(Done::NextVersion(version)) = world.perform(0, Task::NextVersion(world.name("key")))
    else {
        panic!()
    };
    let draft =
        Draft::record(world.name("key"), 4, Bytes::new(), "kept".into()).at_version(version);
    let bare = world.sign_as(0, draft.clone().kept(origin, UNLOCKED));
    world.broadcast(0, Action::Write { object: object_of(&bare), intent: Intent::Write });
    world.run_for(millis(100));
    assert!(store(&mut world, 0, draft.kept(origin, keep_until)));
    assert_eq!(world.run_job(0, jobs::remove(bare.header.clone())), Ok(Some(keep_until)));
    assert_eq!(world.current(0, "key").unwrap().value, Some("kept".into()));
}

#[test]
fn neither_a_new_seal_nor_a_removed_twin_frees_a_locked_chunk() {
    let mut world = world();
    let version = world.keep(0, "key", &two("kept"), in_an_hour(&world));
    let (upload, found) =
        (UploadName::named_by(&version).unwrap(), world.find(0, &version).unwrap().unwrap());
    let links = dbqs_dht::protocol::manifest::decode(&found.value.unwrap()).unwrap();
    for link in &links {
        assert!(store(&mut world, 0, upload.seal(Seal::Plain(above(&version, 1)), link)));
    }
    let twin = upload.manifest(Bytes::new(), &links).at_version(above(&version, 1));
    let twin = twin.kept(world.keeping(0, UNLOCKED).origin, UNLOCKED);
    let removal = Draft::removal(world.sign_as(0, twin.clone()).header.signed()).unwrap();
    for draft in [twin, removal, Draft::tombstone(world.name("key")).at_version(above(&version, 2))]
    {
        assert!(store(&mut world, 0, draft));
    }
    world.run_for(millis(30_000));
    assert_eq!(world.read_version(0, &version), Ok(Some(two("kept").into())));
}

/// Takes the answers to surveys that would free chunks out of the network, and gives them later.
fn hold_back_surveys(world: &mut World) -> Rc<RefCell<Vec<Packet>>> {
    let held = Rc::new(RefCell::new(Vec::new()));
    let taken = held.clone();
    world.lose(move |packet| match &packet.envelope.body {
        Body::Reply(Reply { answer: Answer::Surveyed(answer), .. }) => {
            let frees = *answer != Surveyed::Needed;
            taken.borrow_mut().extend(frees.then(|| packet.clone()));
            frees || !taken.borrow().is_empty()
        }
        _ => false,
    });
    held
}

#[test]
fn lock_voids_the_surveys_from_before_it() {
    let mut world = world();
    let version = world.keep(0, "key", &two("kept"), UNLOCKED);
    let found = world.find(0, &version).unwrap().unwrap();
    world.keep(0, "key", &one("later"), UNLOCKED);
    world.run_for(millis(2000));
    world.run_job(0, jobs::remove(version.clone())).unwrap();
    // Only confirmed removals count, and no survey may end before all of them are.
    world.lose(|packet| {
        matches!(&packet.envelope.body, Body::Request(Request { action: Action::Survey(_), .. }))
    });
    world.run_for(millis(3000));
    let held = hold_back_surveys(&mut world);
    assert!(world.run_until(HOUR, |_| held.borrow().len() >= 12));
    assert!(matches!(
        world.run_job(0, jobs::lock(found.clone(), in_an_hour(&world))),
        Ok(Keep::Done(_))
    ));
    held.borrow().clone().into_iter().for_each(|packet| world.deliver(packet));
    world.run_for(millis(1000));
    for chunk in chunks_of(&found) {
        assert!((0..4).all(|server| world.header_row(server, &chunk).is_some()));
    }
}

#[test]
fn overtaken_write_seals_its_chunks_again_or_fails() {
    let mut world = world();
    let (other, write) =
        (world.add_client(), world.kept_write("key", &two("slow"), world.keeping(0, UNLOCKED)));
    let is_record = |packet: &Packet| matches!(&packet.envelope.body, Body::Request(Request { action: Action::Write { object, .. }, .. }) if object.signed.is_kept());
    world.lose(move |packet| packet.from == Host::Client(0) && is_record(packet));
    let mut runner = Runner::new(&mut world, 0, HOUR, write);
    for _ in 0..100 {
        assert!(runner.poll(&mut world).is_none());
        world.run_for(millis(10));
    }
    world.keep(other, "key", &one("fast"), UNLOCKED);
    world.expect("its chunks are collected", |world| world.chunks().next().is_none());
    world.filter = None;
    let outcome = loop {
        world.run_for(millis(10));
        if let Some(outcome) = runner.poll(&mut world) {
            break outcome;
        }
    };
    assert!(outcome.is_err(), "a version without its chunks is acknowledged");
}

#[test]
fn each_step_needs_its_right() {
    let mut world = world();
    let (first, keep_until) = (world.cluster.account.clone(), in_an_hour(&world));
    let version = world.keep(0, "key", &one("kept"), UNLOCKED);
    let object = version.clone().with_value("kept".into()).unwrap();
    let settings = Name { bucket: "+bucket".into(), ..world.name("settings/versioning") };
    let steps = [
        (Rights::LOCK, Draft::locked(&object, keep_until).unwrap()),
        (Rights::PURGE, Draft::removal(version.signed()).unwrap()),
        (Rights::PURGE, Draft::pointer(world.name("key"), true).at_version(above(&version, 1))),
        (Rights::MANAGE, Draft::tombstone(settings).at_version(above(&version, 1))),
    ];
    for (number, (needed, draft)) in steps.into_iter().enumerate() {
        let usual = Rights::READ | Rights::WRITE | Rights::DELETE;
        for (rights, is_allowed) in [(usual, false), (needed, true)] {
            let grant = Grant { name: format!("key-{number}-{is_allowed}"), buckets: None, rights };
            let key = world.add_key(&first, grant).unwrap();
            let client = world.add_client_with(key);
            assert_eq!(store(&mut world, client, draft.clone()), is_allowed, "{number}");
        }
    }
}

#[test]
fn retired_key_cannot_remove_what_was_locked_when_it_was_retired() {
    let mut world = world();
    let first = world.cluster.account.clone();
    let stolen = world
        .add_key(&first, Grant { name: "stolen".into(), buckets: None, rights: Rights::ALL })
        .unwrap();
    let keep_until = world.agreed_time().plus(Duration::from_secs(30));
    let version = world.keep(0, "key", &one("kept"), keep_until);
    world.manage(&first, AccountChange::RetireKey(stolen.public()), None).unwrap();
    world.send_to_service(Message::AwaitTime(keep_until));
    assert!(world.await_agreed_time(keep_until));
    let thief = world.add_client_with(stolen);
    let is_valid = |client| {
        let removal = world.sign_as(client, Draft::removal(version.signed()).unwrap());
        removal.header.signed().clone().verify(world.newest()).is_ok()
    };
    assert!(is_valid(0) && !is_valid(thief));
}

#[test]
fn key_with_more_versions_than_a_page_is_listed_handed_over_and_repaired() {
    let mut world = world();
    let mut versions = Vec::from_iter(
        (0..700).map(|number| world.keep(0, "key", &one(&number.to_string()), UNLOCKED)),
    );
    // With three of four replaced, no quorum is left of those that took the writes.
    for old in 1..4 {
        world.join(Some(old));
        world.settle();
        world.crash(old);
    }
    world.crash(0);
    versions.extend((0..3).map(|_| world.keep(0, "key", &one("missed"), UNLOCKED)));
    world.restart(0);
    world.set(&["repair_every=1s"]).unwrap();
    world.await_no(World::divergence).unwrap();

    let rounds = count_rounds(&mut world);
    assert_eq!(world.read_version(0, &versions[350]), Ok(Some(one("350").into())));
    assert_eq!(rounds(), 1);
    let listed = world.entries(0, "", 100).unwrap();
    assert!(listed.iter().map(|it| it.stamp()).eq(versions.iter().rev().map(|it| it.stamp())));
    assert!(rounds() > 4);
}

#[test]
fn page_that_is_full_of_locks_is_listed() {
    let mut world = world();
    for number in 0..900 {
        world.keep(0, &format!("key{number}"), &one("kept"), in_an_hour(&world));
    }
    assert_eq!(world.entries(0, "", 1000).unwrap().len(), 900);
}

#[test]
fn second_value_for_a_version_does_not_pass_for_the_first() {
    let mut world = world();
    let version = world.keep(0, "key", &one("kept"), in_an_hour(&world));
    let untagged = || jobs::Which::Version(version.stamp().version, None);
    assert!(matches!(
        world.run_job(0, jobs::find(world.name("key"), untagged(), true)),
        Ok(Some(_))
    ));
    let twin = Draft::record(world.name("key"), 4, Bytes::new(), "twin".into())
        .at_version(version.stamp().version);
    let twin = twin.kept(world.keeping(0, UNLOCKED).origin, UNLOCKED);
    assert!(store(&mut world, 0, twin));
    assert!(world.run_job(0, jobs::find(world.name("key"), untagged(), true)).is_err());
    assert_eq!(world.read_version(0, &version), Ok(Some(one("kept").into())));
}

#[test]
fn chunk_that_a_survey_may_drop_is_not_vouched_for() {
    let mut world = world();
    // The writer misses one server, so it stores whole chunks. None is cut while the questions are lost.
    let is_vouch = |body: &Body| {
        matches!(body, Body::Sync(sync::Message::Ask { question: Question::Vouch(_), .. }))
    };
    world.lose(move |packet| {
        is_vouch(&packet.envelope.body)
            || (packet.from, packet.to) == (Host::Client(0), Host::Server(3))
    });
    let pieces = [1, 2].map(|byte| Bytes::from(vec![byte; 200_000]));
    world.keep(0, "key", &pieces, UNLOCKED);
    world.keep(0, "key", &one("later"), UNLOCKED);
    let answers = Rc::new(RefCell::new((false, Vec::<bool>::new())));
    let seen = answers.clone();
    world.lose(move |packet| match (&packet.envelope.body, &mut *seen.borrow_mut()) {
        (Body::Request(Request { action: Action::Survey(_), .. }), seen)
            if packet.from == Host::Server(0) =>
        {
            seen.0 = true;
            true
        }
        (Body::Sync(sync::Message::Tell { answer: sync::Answer::Vouched(all), .. }), seen)
            if packet.from == Host::Server(0) =>
        {
            if seen.0 {
                seen.1.extend(all);
            }
            true
        }
        _ => false,
    });
    assert!(world.run_until(HOUR, |_| !answers.borrow().1.is_empty()));
    assert!(!answers.borrow().1.contains(&true));
}
