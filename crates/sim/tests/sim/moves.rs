//! Moving the membership service, and the key with it.

use std::{cell::Cell, rc::Rc};

use dbqs_config::{Epoch, Peer};
use dbqs_crypto::codec;
use dbqs_membership::{
    SHARES_SECRET, Shares,
    message::{Attempt, Message, Statement},
};
use dbqs_sim::{Host::Server, Packet, World, faults::liar::Lie, millis};
use dbqs_store::Store;
use dbqs_wire::{Envelope, Opaque, Transmit};

use crate::support::{SECOND, cluster, membership, record};

fn keeps_secrets(world: &World, server: usize) -> bool {
    let stored = world.servers[server].machine.store.secret(SHARES_SECRET).unwrap();
    stored.is_some_and(|bytes| codec::decode::<Shares>(&bytes).unwrap().holds_secrets())
}

fn has_moved(world: &World) -> bool {
    world.newest().service().formed > Epoch::FIRST
}

/// The next epoch is signed, and so the key is whole.
fn assert_key_survives(world: &mut World) {
    world.set(&["move_every=0", "epoch_every=1h"]).unwrap();
    world.settle();
    world.set(&["lease=1m"]).unwrap();
    assert_eq!(
        world.newest().cluster_key(),
        world.cluster.first.certificate.founding.unverified().cluster_key
    );
}

#[test]
fn service_moves_when_ms_faults_changes_and_old_members_erase_their_shares() {
    let mut world = cluster(9, &[]);
    for (faults, members) in [(2, 7), (0, 1), (1, 4)] {
        world.set(&[&format!("ms_faults={faults}")]).unwrap();
        world.settle();
        let holders: Vec<_> = (0..9).filter(|server| keeps_secrets(&world, *server)).collect();
        assert_eq!((world.service().len(), holders.len()), (members, members));
    }
    assert_key_survives(&mut world);
}

#[test]
fn whole_cluster_comes_back_from_a_power_cut_at_any_point_of_a_move() {
    let mut unfinished = 0;
    for delay in (0..90).step_by(2) {
        let mut world = cluster(8, &["epoch_every=500ms", "move_every=1"]);
        world.run_for(millis(500 + delay));
        unfinished += usize::from(!has_moved(&world));
        (0..8).for_each(|server| world.restart(server));
        world.expect("it has moved", has_moved);
        assert_key_survives(&mut world);
    }
    assert!((10..45).contains(&unfinished), "the cuts span the move: {unfinished}");
}

#[test]
fn member_that_missed_its_rows_rebuilds_each_from_whoever_holds_it() {
    let mut world = cluster(4, &["epoch_every=500ms", "move_every=1"]);
    // Each dealing misses another candidate, so that no f + 1 of them hold all that another lacks.
    world.lose(|packet| {
        let Server(dealer) = packet.from else { return false };
        matches!(membership(packet), Some(Message::Row { member, .. }) if member == dealer)
    });
    world.expect("it has moved", has_moved);
    assert_key_survives(&mut world);
    assert!(world.coverage["share recovery"] > 0);
    assert!((0..4).all(|server| world.node(server).report().has_share));
}

#[test]
fn points_go_only_to_members_of_the_group() {
    let mut world = cluster(8, &["epoch_every=500ms", "move_every=1"]);
    world.expect("it has moved", has_moved);
    assert_key_survives(&mut world);
    let outsider = (0..8).find(|server| !world.service().contains(server)).unwrap();
    let (member, other) = (world.service()[0], world.service()[1]);
    let answers = record(&mut world, |it| {
        matches!(membership(it), Some(Message::Points(_))).then_some(it.to)
    });
    for asker in [outsider, other] {
        send(&mut world, asker, member, &Message::WantPoints);
        world.run_for(millis(100));
    }
    assert_eq!(*answers.borrow(), [Server(other)]);
}

fn send(world: &mut World, from: usize, to: usize, message: &Message) {
    let body = Opaque { bytes: codec::encode(message).into(), secret: false }.into();
    let to = Peer::server(world.servers[to].machine.admission.key);
    world.send(
        Server(from),
        Transmit { to, envelope: Envelope { tip: world.newest().tip(), body } },
    );
}

fn is_acknowledgement(packet: &Packet) -> bool {
    matches!(membership(packet), Some(Message::Statement(it)) if matches!(it.unverified(), Statement::Acknowledged { .. }))
}

#[test]
fn candidate_erases_its_rows_only_for_the_cluster_keys_word_of_a_later_attempt() {
    let mut world = cluster(12, &["epoch_every=500ms", "move_every=1"]);
    let attempt = Rc::new(Cell::new(None));
    let seen = attempt.clone();
    world.lose(move |packet| {
        if let Some(Message::Invite(attempt)) = membership(packet) {
            seen.set(Some(attempt));
        }
        is_acknowledgement(packet)
    });
    world.run_for(SECOND);
    let outsiders = |world: &World| {
        (0..12)
            .filter(|it| !world.service().contains(it) && keeps_secrets(world, *it))
            .collect::<Vec<_>>()
    };
    let (candidates, member) = (outsiders(&world), world.service()[0]);
    assert!(!candidates.is_empty());

    // The dealers fall silent, so rows that were erased would not come again.
    world.lose(|packet| {
        is_acknowledgement(packet) || matches!(membership(packet), Some(Message::Row { .. }))
    });
    let forged = Attempt { number: 1, ..attempt.get().unwrap() };
    candidates
        .iter()
        .for_each(|candidate| send(&mut world, member, *candidate, &Message::Invite(forged)));
    world.run_for(millis(100));
    assert_eq!(outsiders(&world), candidates);

    world.expect("the move is given up", |world| world.newest().service().move_deferred);
    world.expect("the rows are erased", |world| outsiders(world).is_empty());
}

#[test]
fn fewer_than_2f_plus_1_members_cannot_force_another_draw() {
    let mut world = cluster(8, &["epoch_every=500ms", "move_every=1"]);
    for member in &world.service()[..2] {
        world.corrupt(*member, &[Lie::FalseReports]);
    }
    // Long enough for both to have given up the attempt many times over.
    world.lose(|packet| {
        let reports = matches!(membership(packet), Some(Message::Statement(it)) if matches!(it.unverified(), Statement::Probed { .. }));
        reports || is_acknowledgement(packet)
    });
    world.run_for(millis(3500));
    world.servers.iter_mut().for_each(|server| server.liar = None);
    world.filter = None;
    world.expect("it has moved", has_moved);
    assert_eq!(world.newest().service().attempt, 0);
}

#[test]
fn move_that_cannot_finish_is_deferred_and_blocks_no_later_epoch() {
    let mut world = cluster(8, &[]);
    let before = world.service();
    world.lose(|packet| matches!(membership(packet), Some(Message::Invite(_))));
    world.set(&["ms_faults=2"]).unwrap();
    assert!(world.newest().service().move_deferred);
    assert_eq!(world.service(), before);
    world.set(&["lease=1m"]).unwrap();

    world.filter = None;
    world.expect("it has moved by itself", |world| world.service().len() == 7);
    assert!(!world.newest().service().move_deferred);
    assert_key_survives(&mut world);
}

#[test]
fn start_up_finishes_an_erasure_before_the_server_answers_anyone() {
    let mut world = cluster(9, &[]);
    let past = world.backups();
    world.set(&["ms_faults=0"]).unwrap();
    world.settle();
    let old = (0..9)
        .find(|it| {
            past[*it].secret(SHARES_SECRET).unwrap().is_some() && !world.service().contains(it)
        })
        .unwrap();
    // As if the crash had come between syncing the epoch and replacing the secrets.
    let mut batch = dbqs_store::Batch::default();
    for name in [SHARES_SECRET, dbqs_node::FORWARD_KEY_SECRET] {
        batch.replace_secret(name, past[old].secret(name).unwrap().unwrap());
    }
    world.crash(old);
    world.servers[old].machine.store.commit(&batch).unwrap();
    world.servers[old].disk_stalled = true;
    let sent = record(&mut world, move |packet| (packet.from == Server(old)).then_some(()));
    world.restart(old);
    world.run_for(SECOND);
    assert!(sent.borrow().is_empty() && keeps_secrets(&world, old));
    world.servers[old].disk_stalled = false;
    assert!(world.run_until(SECOND, |_| !sent.borrow().is_empty()));
    assert!(!keeps_secrets(&world, old));
    assert_eq!(world.forward_key(old).epoch(), world.newest().epoch().0);
}
