//! An account's keys, its quota, and its revoking.

use bytes::Bytes;
use dbqs_client_core::ClientCore;
use dbqs_config::{
    Level,
    account::{AccountChange, AccountRequest, MAX_KEYS, Rights},
    request::{Change, Message, Refusal},
};
use dbqs_crypto::{Hash, SecretKey, Signed};
use dbqs_dht::{
    client::{Done, OperationError, Shortfall, Task},
    protocol::{
        message::{self, Action, Intent, Request, RequestId, Target},
        object::{Draft, Name, Object, Payload, Version},
    },
};
use dbqs_sim::{
    Host::Client,
    World,
    clients::{
        jobs::Upload,
        swap::{self, New, Swap, Swapped},
    },
};

use crate::support::{
    SECOND, add_account, assert_pieces, assert_whole, client_with, cluster, cluster_at, fill,
    grant, membership, pieces, post, record, records, refusal_of, value_of,
};

fn put_blob(world: &mut World, client: usize, text: &'static str) -> bool {
    let key = world.clients[client].key.public();
    let account = world.newest().roster().credential(&key).unwrap().account;
    world
        .perform(client, Task::Write { draft: Draft::blob(account, text.into()), after: None })
        .is_ok()
}

fn has_blob(world: &mut World, client: usize, text: &str) -> bool {
    world.read(client, Target::Blob(Hash::of_bytes(text.as_bytes()))).unwrap().is_some()
}

fn replace_all(world: &mut World) {
    for old in 0..4 {
        world.join(Some(old));
        world.settle();
        world.crash(old);
    }
}

#[test]
fn key_can_do_what_its_rights_say_and_only_in_its_buckets() {
    let mut world = cluster(4, &[]);
    let expected = [
        (Rights::READ, "bucket", "get list"),
        (Rights::WRITE, "bucket", "put upload create"),
        (Rights::DELETE, "bucket", "delete"),
        (Rights::BLOBS, "bucket", "blob"),
        (Rights::MANAGE | Rights::LOCK | Rights::PURGE, "bucket", ""),
        (Rights::READ | Rights::WRITE | Rights::DELETE, "bucket2", ""),
    ];
    for (number, (rights, bucket, expected)) in expected.into_iter().enumerate() {
        let client = client_with(&mut world, grant(&format!("k{number}"), Some(bucket), rights));
        world.put(0, "k", "value").unwrap();
        world.run_for(SECOND);
        let upload = Upload::new(&world, world.name("large"), pieces(number, 2, 5000), 9);
        let create = |world: &mut World| {
            let (name, new) = (world.name(&format!("new{number}")), New::Value("new".into()));
            let swapped = Swap::new(world, (client, World::TIMEOUT), name, None, new).finish(world);
            matches!(swapped, Swapped::Written(_))
        };
        let done = [
            ("get", world.get(client, "k").is_ok()),
            ("list", world.perform(client, Task::List(world.listing(None, 9))).is_ok()),
            ("put", world.put(client, "k", "other").is_ok()),
            ("upload", world.run_job(client, upload).is_ok()),
            ("create", create(&mut world)),
            ("delete", world.perform(client, world.delete_task("k")).is_ok()),
            ("blob", put_blob(&mut world, client, "blob")),
        ];
        let done = Vec::from_iter(done.iter().filter(|it| it.1).map(|it| it.0));
        assert_eq!(done.join(" "), expected, "{rights}");
    }
}

#[test]
fn first_key_can_be_retired_and_all_that_it_wrote_is_handed_over() {
    let mut world = cluster(4, &[]);
    fill(&mut world, 20, 8);
    let (first, large) = (world.cluster.account.clone(), pieces(1, 2, 5000));
    world.run_job(0, Upload::new(&world, world.name("k"), large.clone(), 9)).unwrap();
    assert!(put_blob(&mut world, 0, "blob"));
    let second = client_with(&mut world, grant("second", None, Rights::ALL));
    let key = world.clients[second].key.clone();
    world.manage(&key, AccountChange::RetireKey(first.public()), None).unwrap();
    replace_all(&mut world);

    assert!(world.get(0, "1").is_err() && world.put(0, "1", "by the thief").is_err());
    let core = ClientCore::new(
        world.clock(Client(1)),
        key.clone(),
        world.cluster.root,
        None,
        world.rng.clone(),
    );
    world.clients[1] = dbqs_sim::Client { core, key };
    assert_whole(&mut world, 20, 8);
    assert_pieces(&mut world, &large);
    assert!(has_blob(&mut world, 1, "blob"));
    assert_eq!(
        world.add_key(&first, grant("third", None, Rights::ALL)).err(),
        Some(Refusal::NoSuchKey)
    );
}

#[test]
fn only_writers_next_version_is_out_of_a_retired_keys_reach() {
    let mut world = cluster(4, &[]);
    let first = world.cluster.account.clone();
    let stolen = world.add_key(&first, grant("stolen", None, Rights::ALL)).unwrap();
    let before = world.put(0, "k", "before").unwrap();
    world.manage(&first, AccountChange::RetireKey(stolen.public()), None).unwrap();
    world.run_for(SECOND);
    world.get(0, "other").unwrap();
    let Ok(Done::Written(after)) = world.perform(0, world.write_task("k", "after", Some(before)))
    else {
        panic!()
    };
    assert!(Some(after.epoch) >= world.newest().roster().keys[&stolen.public()].retired);
}

#[test]
fn live_key_brings_in_only_so_many_blobs_of_a_retired_one() {
    let mut world = cluster(4, &[]);
    let (stolen, other) = (world.cluster.account.clone(), add_account(&mut world, "other"));
    world.change(Change::Revoke(stolen.public())).unwrap();
    world.run_for(SECOND);
    world.lose(|packet| crate::support::sync(packet).is_some());
    for (intent, count, expected) in [(Intent::Write, 1, 0), (Intent::WriteBack, 70, 63)] {
        for number in 0..count {
            let blob = Draft::blob(stolen.public(), value_of(number, 8).repeat(1 << 17).into())
                .at_level(Level::TWO);
            let Payload { header, value, .. } =
                Draft::sign_all(vec![blob], world.newest().cluster(), &stolen).remove(0);
            let action = Action::Write {
                object: Object { signed: header.signed().clone(), value: value.unwrap() },
                intent,
            };
            post(
                &mut world,
                Client(other),
                0,
                Request { id: RequestId([0; 16]), has_epoch_key: false, token: None, action },
            );
            world.run_for(SECOND / 100);
        }
        assert_eq!(world.node(0).report().stored.chunks, expected);
    }
}

#[test]
fn conditional_write_counts_only_with_an_author_who_may_make_it() {
    let mut world = cluster(4, &[]);
    let [writer, deleter] = [("writer", Rights::WRITE), ("deleter", Rights::DELETE)]
        .map(|(name, rights)| client_with(&mut world, grant(name, None, rights)))
        .map(|client| world.clients[client].key.clone());
    let version = Version { epoch: world.newest().epoch(), counter: 1, nonce: [0; 16] };
    let value = |text: &'static str| {
        Draft::record(world.name("k"), 1, Bytes::new(), text.into()).at_version(version)
    };
    let sign = |draft, key| {
        Draft::sign_all(vec![draft], world.newest().cluster(), key)
            .remove(0)
            .header
            .signed()
            .clone()
    };
    let finishes = |proposed, author, finished: Draft, finisher| {
        let author =
            Some(sign(Draft::proposed_under(proposed, version), author).authorship().into());
        sign(Draft { author, ..finished }, finisher).verify(world.newest()).is_ok()
    };
    let tombstone = || Draft::tombstone(world.name("k")).at_version(version);
    assert!(finishes(value("a"), &writer, value("a"), &deleter));
    assert!(finishes(tombstone(), &deleter, tombstone(), &writer));
    assert!(!finishes(value("a"), &writer, value("b"), &deleter));
    assert!(!finishes(value("a"), &deleter, value("a"), &deleter));
    assert!(!finishes(tombstone(), &writer, tombstone(), &writer));
}

#[test]
fn key_hands_on_and_takes_away_only_what_it_has() {
    let mut world = cluster(4, &[]);
    let (first, own) = (world.cluster.account.clone(), Rights::MANAGE | Rights::READ);
    let manager = world.add_key(&first, grant("manager", Some("a"), own)).unwrap();
    let reader = world.add_key(&manager, grant("reader", Some("a"), Rights::READ)).unwrap();
    for (by, wider) in [
        (&manager, grant("k", None, own)),
        (&manager, grant("k", Some("b"), own)),
        (&manager, grant("k", Some("a"), Rights::WRITE)),
        (&reader, grant("k", Some("a"), Rights::READ)),
    ] {
        assert_eq!(world.add_key(by, wider).err(), Some(Refusal::BeyondOwnRights));
    }
    let retire = |key: &SecretKey| AccountChange::RetireKey(key.public());
    assert_eq!(world.manage(&manager, retire(&first), None), Err(Refusal::BeyondOwnRights));
    world.manage(&manager, retire(&reader), None).unwrap();

    // Nor can it take a key that is somebody else's, and not listed yet.
    let theirs =
        AccountChange::AddKey(SecretKey::from_seed(&[7; 32]).public(), grant("k", None, own));
    assert_eq!(world.manage(&first, theirs, None), Err(Refusal::BeyondOwnRights));
}

#[test]
fn flood_of_new_keys_ends_at_the_limit_and_the_authority_still_adds_one() {
    let mut world = cluster(4, &[]);
    let (first, mut made) = (world.cluster.account.clone(), 0);
    let mut flood = |world: &mut World| {
        for _ in 0..40 {
            let new = SecretKey::generate(&mut world.rng);
            made += 1;
            let request = AccountRequest {
                signer: first.public(),
                change: AccountChange::AddKey(
                    new.public(),
                    grant(&format!("k{made}"), None, Rights::READ),
                ),
                consent: Some(AccountRequest::consent(&new, &first.public())),
            };
            world.send_to_service(Message::Manage(
                Signed::new(request, &world.newest().scope(), &first).into(),
            ));
        }
        world.run_for(SECOND / 2);
    };
    let count = |world: &World| world.newest().roster().keys_of(first.public()).count();
    (0..300).take_while(|_| (flood(&mut world), count(&world) < MAX_KEYS).1).for_each(drop);
    assert_eq!(count(&world), MAX_KEYS);

    // From here on the service orders none of them.
    world.settle();
    let (sent, tip) = (record(&mut world, membership), world.newest().tip());
    world.run_for(4 * SECOND);
    let when_idle = sent.take().len();
    (0..8).for_each(|_| flood(&mut world));
    assert!(sent.take().len() <= 2 * when_idle && world.newest().tip() == tip);

    let rescue = AccountChange::AddKey(
        SecretKey::from_seed(&[7; 32]).public(),
        grant("rescue", None, Rights::ALL),
    );
    world.change(Change::Account(first.public(), rescue)).unwrap();
    assert_eq!(count(&world), MAX_KEYS + 1);
}

fn is_over_quota(error: &OperationError) -> bool {
    let over = Shortfall::Refused(message::Refusal::OverQuota);
    matches!(error, OperationError::Refused(all) if all.iter().any(|it| it.1 == over))
}

/// Writes until the first refusal, and gives how many it has written.
fn fill_quota(world: &mut World, size: usize) -> usize {
    let refused = (0..2000)
        .find_map(|at| Some((at, world.put(0, &at.to_string(), value_of(at, size)).err()?)));
    let (count, failure) = refused.expect("no write is refused");
    assert!(is_over_quota(&failure.error), "{failure:?}");
    count
}

#[test]
fn quota_binds_one_accounts_writes_and_neither_deletes_nor_sync() {
    let mut world = cluster(6, &["tokens=16"]);
    let (account, other) = (world.cluster.account.public(), add_account(&mut world, "other"));
    world.change(Change::Quota(account, Some(2_000_000))).unwrap();
    let count = fill_quota(&mut world, 10_000);
    assert!((200..=300).contains(&count), "{count}");
    let theirs = Name { account: world.clients[other].key.public(), ..world.name("k") };
    let draft = Draft::record(theirs, 10_000, Bytes::new(), value_of(0, 10_000));
    world.perform(other, Task::Write { draft, after: None }).unwrap();

    world.change(Change::Quota(account, Some(100_000))).unwrap();
    replace_all(&mut world);
    assert_whole(&mut world, count, 10_000);
    assert!(world.put(0, "more", value_of(0, 10_000)).is_err());
    (0..=count).for_each(|at| drop(world.perform(0, world.delete_task(&at.to_string())).unwrap()));
    world.change(Change::Quota(account, Some(1_000_000))).unwrap();
    world.put(0, "more", value_of(0, 10_000)).unwrap();
}

#[test]
fn quota_counts_empty_values_tombstones_and_blobs() {
    let mut world = cluster(4, &[]);
    world.change(Change::Quota(world.cluster.account.public(), Some(20_000))).unwrap();
    let count = fill_quota(&mut world, 1);
    assert!((10..100).contains(&count), "{count}");
    assert!(!put_blob(&mut world, 0, "blob"));
    // A tombstone for a key that was never written frees nothing.
    assert!((0..100).any(|at| world.perform(0, world.delete_task(&format!("never{at}"))).is_err()));
    world.perform(0, world.delete_task("0")).unwrap();
    for key in (1..count).map(|at| at.to_string()) {
        let Ok(Done::Read(Some(found))) = world.perform(0, world.read_task(&key)) else { panic!() };
        let (name, expected) = (world.name(&key), swap::seen(Some(&found.header)));
        let deleted = Swap::new(&mut world, (0, World::TIMEOUT), name, expected, New::Tombstone)
            .finish(&mut world);
        assert!(matches!(deleted, Swapped::Written(_)), "{deleted:?}");
    }
}

#[test]
fn revoking_can_be_undone_during_its_grace_although_every_server_is_replaced() {
    let mut world = cluster(4, &["revoke_grace=1h", "repair_every=1s"]);
    let (account, large) = (world.cluster.account.public(), pieces(1, 2, 5000));
    fill(&mut world, 20, 8);
    world.run_job(0, Upload::new(&world, world.name("k"), large.clone(), 9)).unwrap();
    let second = client_with(&mut world, grant("second", None, Rights::ALL));
    world.change(Change::RevokeWithBlobs(account)).unwrap();
    replace_all(&mut world);
    assert!(world.get(0, "1").is_err() && world.get(second, "1").is_err());

    world.change(Change::Reinstate(account)).unwrap();
    world.settle();
    assert_whole(&mut world, 20, 8);
    assert_pieces(&mut world, &large);
    world.put(second, "1", "again").unwrap();
}

#[test]
fn space_returns_after_the_grace_and_a_blob_goes_only_if_nobody_else_relies_on_it() {
    let mut world = cluster_at(Level::ONE, 4, &["repair_every=1s", "epoch_every=1s"]);
    let (account, other) = (world.cluster.account.public(), add_account(&mut world, "other"));
    assert!(put_blob(&mut world, 0, "of level 1"));
    world.request(Change::Upgrade(Level::TWO));
    world.settle();
    world.set(&["revoke_grace=10s"]).unwrap();
    fill(&mut world, 20, 8);
    world.run_job(0, Upload::new(&world, world.name("k"), pieces(1, 2, 5000), 9)).unwrap();
    for (client, text) in [
        (0, "own"),
        (0, "ours first"),
        (other, "ours first"),
        (other, "theirs first"),
        (0, "theirs first"),
    ] {
        assert!(put_blob(&mut world, client, text));
    }
    // Which of two owners has the higher stamp depends on their keys, so there are several.
    let common = ["a", "b", "c", "d", "e", "f"];
    for name in common {
        let third = add_account(&mut world, name);
        assert!(put_blob(&mut world, 0, name) && put_blob(&mut world, third, name));
    }
    // The simulator would else hold the given-up pieces to their promise.
    world.promises = Default::default();
    world.change(Change::RevokeWithBlobs(account)).unwrap();
    world.run_for(8 * SECOND);
    assert!(records(&world, 0) == 21 && has_blob(&mut world, other, "own"));

    let is_emptied = |world: &World, server| {
        records(world, server) == 0 && world.node(server).report().stored.chunks == 9
    };
    world.expect("the space has returned", |world| (0..4).all(|it| is_emptied(world, it)));
    assert_eq!(world.change(Change::Reinstate(account)), Err(Refusal::NothingToUndo));
    replace_all(&mut world);
    let kept = ["own", "of level 1", "ours first", "theirs first"]
        .map(|it| has_blob(&mut world, other, it));
    assert_eq!(kept, [false, true, true, true]);
    assert!(common.iter().all(|it| has_blob(&mut world, other, it)));
}

#[test]
fn older_request_never_undoes_a_newer() {
    let mut world = cluster(4, &[]);
    let (account, server) = (world.cluster.account.public(), world.id(0));
    let set = |text: &str| Change::Set(vec![text.into()]);
    for (older, newer) in [
        (set("lease=1h"), set("lease=2h")),
        (Change::Quota(account, None), Change::Quota(account, Some(1 << 30))),
        (Change::Readdress(server, "a:1".into()), Change::Readdress(server, "b:1".into())),
    ] {
        let (older, unrelated) = (world.sign(older), world.sign(set("gc_grace=1h")));
        world.run_for(SECOND);
        world.change(newer).unwrap();
        assert_eq!(refusal_of(&mut world, &older), Refusal::Outdated);
        assert_eq!(world.outcome(&unrelated), Ok(()));
    }
    // One that is made afterwards runs, whatever its signer's clock says.
    world.wall_clock_errors.insert(Client(0), -86_400);
    world.change(set("lease=3h")).unwrap();
}
