//! Reads and writes of records and blobs, on four servers.

use std::{cell::RefCell, collections::BTreeSet, rc::Rc};

use bytes::Bytes;
use dbqs_config::Peer;
use dbqs_crypto::{Hash, SecretKey};
use dbqs_dht::{
    client::{OperationError, Shortfall, Task},
    protocol::{
        message::{Action, Answer, Intent, Refusal, Reply, Request, RequestId, Target},
        object::{Draft, Object, Version},
    },
    replica::Preparer,
};
use dbqs_sim::{
    Host::{self, Client, Server},
    Packet, World,
    faults::liar::Lie,
    millis,
};
use dbqs_store::{Disk, Space, Table};
use dbqs_wire::{Body, Envelope};

use crate::support::{SECOND, asks, cluster, is_write, record, rot, row, sync};

fn four_servers() -> World {
    let mut world = cluster(4, &[]);
    // Past the first repair, which would even out what these tests leave uneven.
    world.run_for(3 * SECOND);
    world
}

/// Leaves `task` stored on these servers only.
fn half_write(world: &mut World, task: Task, reached: &'static [usize]) {
    world.lose(|packet| is_write(packet) && !asks(packet, reached));
    assert!(world.perform(0, task).unwrap_err().outcome_unknown);
    world.filter = None;
}

fn large(fill: u8) -> Bytes {
    vec![fill; 10_000].into()
}

#[test]
fn read_writes_back_what_only_one_replica_showed() {
    let mut world = four_servers();
    world.put(0, "k", "old").unwrap();
    let task = world.write_task("k", "new", None);
    half_write(&mut world, task, &[0]);
    world.lose(|packet| asks(packet, &[3]));
    assert_eq!(world.get(1, "k").unwrap().unwrap(), "new");
    world.lose(|packet| asks(packet, &[0]));
    assert_eq!(world.get(1, "k").unwrap().unwrap(), "new");
}

#[test]
fn replica_neither_acknowledges_nor_reveals_what_is_not_synced() {
    let mut world = four_servers();
    world.put(0, "k", "old").unwrap();
    world.put(0, "other", "untouched").unwrap();
    world.run_for(millis(100));
    world.servers.iter_mut().for_each(|server| server.disk_stalled = true);
    assert!(world.put(0, "k", "new").is_err());
    assert!(world.get(1, "k").is_err());
    assert_eq!(world.get(1, "other").unwrap().unwrap(), "untouched");
    for server in 0..4 {
        world.restart(server);
        world.servers[server].disk_stalled = false;
    }
    assert_eq!(world.get(1, "k").unwrap().unwrap(), "old");
}

#[test]
fn version_counts_only_with_its_signed_header_for_this_very_key() {
    for lie in [Lie::ForgeVersion, Lie::OtherObject] {
        let mut world = four_servers();
        world.corrupt(0, &[lie]);
        let last = Version { epoch: world.newest().epoch(), counter: u64::MAX - 1, nonce: [0; 16] };
        world.perform(0, world.write_task("exhausted", "x", Some(last))).unwrap();
        for _ in 0..20 {
            let version = world.put(0, "k", "mine").unwrap();
            assert!(version.counter <= world.wall_clock(Client(0)).0);
            assert_eq!(world.get(1, "k").unwrap().unwrap(), "mine");
        }
    }
}

#[test]
fn read_ignores_newest_header_whose_value_is_withheld() {
    for lie in [Lie::Withhold, Lie::CorruptValue] {
        let mut world = four_servers();
        world.corrupt(0, &[lie]);
        world.put(0, "k", large(1)).unwrap();
        let task = world.write_task("k", large(2), None);
        half_write(&mut world, task, &[0]);
        (0..20).for_each(|_| assert_eq!(world.get(1, "k").unwrap(), Some(large(1))));
    }
}

#[test]
fn read_waits_for_a_newer_value_rather_than_count_its_header_as_old() {
    let mut world = four_servers();
    world.corrupt(0, &[Lie::Replay]);
    world.put(0, "k", large(1)).unwrap();
    world.lose(|packet| asks(packet, &[3]));
    world.put(0, "k", large(2)).unwrap();
    // Of the three that answer, only server 1 shows the newer version, and its value is lost.
    let has_value = |packet: &Packet| matches!(&packet.envelope.body, Body::Reply(it) if matches!(it.answer, Answer::Found { value: Some(_), .. }));
    world.lose(move |packet| {
        asks(packet, &[2])
            || sync(packet).is_some()
            || (packet.from == Server(1) && has_value(packet))
    });
    for _ in 0..8 {
        assert_ne!(world.get(1, "k").ok(), Some(Some(large(1))));
    }
    world.filter = None;
    assert_eq!(world.get(1, "k").unwrap(), Some(large(2)));
}

/// Records the version of every write that is sent, and loses those for which `lost` holds.
pub fn watch_versions(
    world: &mut World,
    lost: fn(&Packet) -> bool,
) -> Rc<RefCell<BTreeSet<Version>>> {
    let versions = Rc::new(RefCell::new(BTreeSet::new()));
    let seen = versions.clone();
    world.lose(move |packet| {
        if let Body::Request(Request { action: Action::Write { object, .. }, .. }) =
            &packet.envelope.body
        {
            seen.borrow_mut().extend(object.signed.header.record().map(|record| record.version));
        }
        is_write(packet) && lost(packet)
    });
    versions
}

#[test]
fn write_keeps_its_version_and_says_when_its_outcome_is_unknown() {
    let mut world = four_servers();
    let versions = watch_versions(&mut world, |packet| asks(packet, &[2, 3]));
    let failure = world.put(0, "k", "v").unwrap_err();
    assert!(failure.outcome_unknown);
    assert_eq!(versions.borrow().len(), 1);
    let missing = vec![("n2".into(), Shortfall::Silent), ("n3".into(), Shortfall::Silent)];
    assert_eq!(failure.error, OperationError::NoQuorum { needed: 3, group: 4, missing });

    world.lose(|packet| asks(packet, &[2, 3]));
    assert!(!world.put(0, "k", "never sent").unwrap_err().outcome_unknown);
}

#[test]
fn write_keeps_its_version_across_epochs() {
    let mut world = four_servers();
    let versions =
        watch_versions(&mut world, |it| it.envelope.tip.epoch.0 < 3 && asks(it, &[1, 2, 3]));
    let write = world.start(0, world.write_task("k", "v", None), 60 * SECOND);
    world.run_for(SECOND);
    (0..2).for_each(|_| world.set(&["lease=1h"]).unwrap());
    world.finish(write).unwrap();
    assert_eq!(versions.borrow().len(), 1);
}

#[test]
fn damaged_copy_is_an_error_and_never_absent() {
    for table in [Table::Headers, Table::Names, Table::Values] {
        let mut world = four_servers();
        world.lose(|packet| asks(packet, &[3]));
        world.put(0, "k", "value").unwrap();
        world.corrupt(0, &[Lie::Deny]);
        rot(&world, 1, table, "k");
        world.lose(|packet| asks(packet, &[2]) || sync(packet).is_some());
        let OperationError::NoQuorum { missing, .. } = world.get(1, "k").unwrap_err().error else {
            panic!()
        };
        assert!(missing.contains(&("n1".into(), Shortfall::Refused(Refusal::Unreadable))));
    }
}

#[test]
fn deleted_key_stays_deleted_though_a_liar_replays_its_value() {
    let mut world = four_servers();
    world.corrupt(0, &[Lie::Replay]);
    world.put(0, "k", "value").unwrap();
    world.lose(|packet| asks(packet, &[3]));
    world.perform(0, world.delete_task("k")).unwrap();
    world.lose(|packet| asks(packet, &[2]));
    assert_eq!(world.get(1, "k").unwrap(), None);
}

/// Hands a request straight to a server, in the name of `key`, and gives what comes back.
fn ask(world: &mut World, server: usize, key: &SecretKey, action: Action) -> Vec<Body> {
    let (now, tip) = (world.clock(Server(server)), world.node(server).configuration().tip());
    let body = Request { id: RequestId([0; 16]), has_epoch_key: false, token: None, action }.into();
    let node = world.servers[server].node.as_mut().unwrap();
    node.handle_message(now, Peer { key: key.public(), link: 1 }, Envelope { tip, body });
    let heard = Rc::new(RefCell::new(Vec::new()));
    let record = heard.clone();
    world.lose(move |packet| {
        if (packet.from, packet.to) == (Server(server), Client(0)) {
            record.borrow_mut().push(packet.envelope.body.clone());
        }
        matches!(packet.to, Host::Client(_))
    });
    world.run_for(millis(50));
    world.filter = None;
    heard.take()
}

fn signed_write(world: &World, key: &SecretKey, draft: Draft) -> Action {
    let payload =
        Draft::sign_all(vec![draft], world.node(0).configuration().cluster(), key).remove(0);
    let signed = payload.header.signed().clone();
    payload.value.map_or(Action::Seal(signed.clone()), |value| Action::Write {
        object: Object { signed, value },
        intent: Intent::Write,
    })
}

#[test]
fn two_values_under_one_version_do_not_split_the_replicas() {
    let mut world = four_servers();
    let account = world.cluster.account.clone();
    let [a, b] =
        ["a", "b"].map(|value| Draft::record(world.name("k"), 1, Bytes::new(), value.into()));
    for server in 0..4 {
        for draft in if server < 2 { [&a, &b] } else { [&b, &a] } {
            let write = signed_write(&world, &account, draft.clone());
            ask(&mut world, server, &account, write);
        }
    }
    let row = |server| row(&world, server, Table::Headers, "k");
    assert!(row(0).is_some());
    assert_eq!(row(0), row(3));
}

#[test]
fn only_the_owner_reads_or_writes_a_record() {
    let mut world = four_servers();
    world.put(0, "k", "secret").unwrap();
    world.run_for(millis(100));
    let (stranger, server) = (SecretKey::from_seed(&[9; 32]), world.servers[1].machine.key.clone());
    let read = Action::Read { target: Target::Record(world.name("k")), value_up_to: u32::MAX };
    let newer = Version { counter: 9, ..Version::default() };
    let draft = Draft::record(world.name("k"), 1, Bytes::new(), "x".into()).at_version(newer);
    let forged = signed_write(&world, &stranger, draft);
    let refusal = |bodies: Vec<Body>| match &bodies[..] {
        [Body::Reply(reply)] => reply.answer.clone(),
        other => panic!("{other:?}"),
    };
    for action in [read, forged.clone()] {
        let turned_away = [Body::Follow(dbqs_config::follow::Message::Stranger)];
        assert_eq!(ask(&mut world, 0, &stranger, action.clone()), turned_away);
        assert_eq!(
            refusal(ask(&mut world, 0, &server, action)),
            Answer::Refused(Refusal::Forbidden)
        );
    }
    let account = world.cluster.account.clone();
    assert_eq!(
        refusal(ask(&mut world, 0, &account, forged.clone())),
        Answer::Refused(Refusal::Forbidden)
    );
    let Action::Write { object, .. } = forged else { panic!() };
    let written_back = Action::Write { object, intent: Intent::WriteBack };
    assert_eq!(
        refusal(ask(&mut world, 0, &account, written_back)),
        Answer::Refused(Refusal::Malformed)
    );
    assert_eq!(world.get(1, "k").unwrap().unwrap(), "secret");
}

#[test]
fn blob_that_was_once_found_is_found_by_every_quorum() {
    let mut world = four_servers();
    let target = Target::Blob(Hash::of_bytes(&large(1)));
    assert_eq!(world.read(1, target.clone()).unwrap(), None);
    let draft = Draft::blob(world.cluster.account.public(), large(1));
    half_write(&mut world, Task::Write { draft, after: None }, &[0]);
    world.lose(|packet| asks(packet, &[3]));
    assert_eq!(world.read(1, target.clone()).unwrap(), Some(large(1)));
    world.lose(|packet| asks(packet, &[0]));
    assert_eq!(world.read(1, target).unwrap(), Some(large(1)));
}

#[test]
fn only_writer_takes_one_round_and_is_told_of_another_writer() {
    let mut world = four_servers();
    let first = world.put(0, "k", "first").unwrap();
    world.lose(|packet| asks(packet, &[0, 1, 2, 3]) && !is_write(packet));
    world.perform(0, world.write_task("k", "second", Some(first))).unwrap();
    world.filter = None;
    world.put(1, "k", "intruder").unwrap();
    let failure = world.perform(0, world.write_task("k", "lost", Some(first))).unwrap_err();
    assert_eq!(failure.error, OperationError::OtherWriter);
}

#[test]
fn concurrent_writes_share_one_signature() {
    let mut world = four_servers();
    let now = world.clock(Client(0));
    for number in 0..20 {
        let task = world.write_task(&format!("k{number}"), "v", Some(Version::default()));
        let ticket = world.history.call(&task);
        world.clients[0].core.start(now, ticket, task, World::TIMEOUT);
    }
    let transmits = world.clients[0].core.poll_output(now).transmits;
    let signatures: Vec<_> = (transmits.iter())
        .filter_map(|transmit| match &transmit.envelope.body {
            Body::Request(Request { action: Action::Write { object, .. }, .. }) => {
                Some(object.signed.signature.0)
            }
            _ => None,
        })
        .collect();
    assert_eq!((signatures.len(), BTreeSet::from_iter(signatures).len()), (80, 1));
}

fn set_space(world: &mut World, servers: std::ops::Range<usize>, space: Space) {
    world.servers[servers]
        .iter_mut()
        .for_each(|it| it.node.as_mut().unwrap().set_disk_space(space));
}

#[test]
fn deletes_that_free_nothing_get_a_bounded_part_of_an_exhausted_disk() {
    let mut world = four_servers();
    world.put(0, "k", "value").unwrap();
    world.run_for(millis(100));
    set_space(&mut world, 0..4, Space::Exhausted);
    let refused = (0..10_000)
        .find(|number| world.perform(0, world.delete_task(&format!("{number:01000}"))).is_err());
    assert!(refused.is_some_and(|number| number > 1000), "{refused:?}");
    world.perform(0, world.delete_task("k")).unwrap();
    assert_eq!(world.get(1, "k").unwrap(), None);
}

#[test]
fn put_that_two_full_disks_refused_can_be_read_and_deleted() {
    let mut world = four_servers();
    set_space(&mut world, 0..2, Space::Exhausted);
    for key in ["read", "deleted"] {
        assert!(matches!(
            world.put(0, key, "value").unwrap_err().error,
            OperationError::Refused(_)
        ));
    }
    world.run_for(millis(100));
    assert_eq!(world.get(1, "read").unwrap().unwrap(), "value");
    world.perform(1, world.delete_task("deleted")).unwrap();
    assert_eq!(world.get(0, "deleted").unwrap(), None);
}

#[test]
fn full_disk_refuses_writes_but_not_reads_or_deletes() {
    let mut world = four_servers();
    world.lose(|packet| asks(packet, &[3]));
    world.put(0, "k", "value").unwrap();
    // So that the read has to write back.
    world.lose(|packet| asks(packet, &[0]) && !is_write(packet));
    world.run_for(millis(100));
    set_space(&mut world, 0..4, Space::Reserve);
    assert!(matches!(world.put(0, "more", "value").unwrap_err().error, OperationError::Refused(_)));
    assert_eq!(world.get(1, "k").unwrap().unwrap(), "value");
    world.perform(0, world.delete_task("k")).unwrap();
    set_space(&mut world, 0..4, Space::Enough);
    world.put(0, "more", "value").unwrap();
}

#[test]
fn copy_that_was_read_ahead_is_not_served_once_it_is_overwritten() {
    let mut world = cluster(4, &[]);
    world.put(0, "k", "old").unwrap();
    world.run_for(SECOND);
    let action = Action::Read { target: Target::Record(world.name("k")), value_up_to: u32::MAX };
    let body = Request { id: RequestId([0; 16]), has_epoch_key: false, token: None, action }.into();
    let configuration = &world.node(0).configuration().clone();
    let (from, envelope) = (
        Peer { key: world.cluster.account.public(), link: 1 },
        Envelope { tip: configuration.tip(), body },
    );
    let disk = &Disk::new(world.servers[0].machine.store.clone());
    let mut preparer = Preparer { disk, configuration, is_cold: false, reserve: &mut |_| true };
    let prepared = dbqs_node::prepare(&mut preparer, from, &envelope).unwrap();

    world.put(0, "k", "new").unwrap();
    world.run_for(SECOND);
    let values = record(&mut world, |packet| match &packet.envelope.body {
        Body::Reply(Reply { answer: Answer::Found { value, .. }, .. }) => value.clone(),
        _ => None,
    });
    let now = world.clock(Server(0));
    world.servers[0].node.as_mut().unwrap().handle_prepared(now, from, envelope, prepared);
    world.run_for(SECOND);
    assert_eq!(values.take(), ["new"]);
}
