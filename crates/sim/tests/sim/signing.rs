//! Members whose builds decide differently.

use std::sync::Arc;

use dbqs_config::{
    Epoch, Level,
    request::{Change, Request},
};
use dbqs_crypto::{Hash, Purpose, Signed, codec};
use dbqs_membership::{
    member::endorsement::Endorsements,
    message::{Announcement, Message, Operation, Subject},
};
use dbqs_pbft::message::{Batch, Message as Pbft, Phase, Proof, Proven, Vote};
use dbqs_sim::{Host::Server, World};
use dbqs_store::{Disk, MemoryStore, Store};
use dbqs_wire::{Opaque, report::Details};

use crate::support::{SECOND, cluster, cluster_at, post};

/// Has the first `odd` members read a request as another policy than the rest do, as a different
/// build would. To that end each side is shown its own first slot, signed with the members' keys.
fn divide(world: &mut World, odd: usize) -> Vec<usize> {
    let (members, configuration) = (world.service(), world.newest().clone());
    for (index, member) in members.iter().enumerate() {
        let change = Change::Set(vec![if index < odd { "lease=1m" } else { "lease=2m" }.into()]);
        let request = Request { from: Epoch(1), until: Epoch(9), nonce: [0; 16], change };
        let request = Signed::new(request, configuration.cluster(), &world.cluster.authority);
        let batch = Batch(vec![codec::encode(&Operation::Request(request)).into()]);
        let statement = Vote { phase: Phase::Commit, view: 0, slot: 1, batch: batch.hash() };
        let digest = statement.digest(&configuration.scope());
        let signatures =
            (0..3).map(|it| (it, world.servers[members[it]].machine.key.sign(&digest)));
        let proof = Proof { statement, signatures: signatures.collect() };
        let bytes = codec::encode(&Message::Pbft(Pbft::Decided(Proven { proof, batch }))).into();
        post(world, Server(members[(index + 1) % 4]), *member, Opaque { bytes, secret: false });
    }
    members
}

fn details(world: &World, server: usize) -> Details {
    world.node(server).details(world.clock(Server(server)))
}

#[test]
fn evenly_divided_members_sign_nothing_and_say_so() {
    let mut world = cluster(4, &[]);
    world.put(0, "k", "v").unwrap();
    divide(&mut world, 2);
    world.run_for(20 * SECOND);
    assert_eq!(world.newest().epoch(), Epoch(1));
    assert!((0..4).all(|server| details(&world, server).contradicted));
    assert_eq!(world.get(1, "k").unwrap().unwrap(), "v");
}

#[test]
fn member_that_decides_otherwise_stands_aside_and_follows_the_others() {
    let mut world = cluster(4, &[]);
    let members = divide(&mut world, 1);
    world.run_for(5 * SECOND);
    for (index, member) in members.into_iter().enumerate() {
        assert_eq!(world.node(member).configuration().policy().lease, 120 * SECOND);
        assert_eq!(details(&world, member).outvoted_in, (index == 0).then_some(Epoch(2)));
        assert_eq!(world.node(member).report().suspects, []);
    }
}

#[test]
fn two_certificates_for_one_epoch_are_noticed_by_every_server() {
    let mut world = cluster_at(Level::ONE, 6, &[]);
    world.may_fork = true;
    let members = divide(&mut world, 2);
    // Each half signs by itself, before it hears of the other's certificate.
    let is_odd = move |host| members[..2].iter().any(|it| host == Server(*it));
    world.lose(move |packet| {
        let is_share =
            matches!(crate::support::membership(packet), Some(Message::SignatureShare(..)));
        let is_news = matches!(packet.envelope.body, dbqs_wire::Body::Follow(_));
        (is_share || is_news) && is_odd(packet.from) != is_odd(packet.to)
    });
    world.run_for(2 * SECOND);
    world.filter = None;
    world.expect("all have noticed", |world| {
        (0..6).all(|server| details(world, server).two_certificates_in == Some(Epoch(2)))
    });
}

#[test]
fn member_that_restarts_with_another_build_keeps_its_lock() {
    let (world, store) = (cluster(4, &[]), Arc::new(MemoryStore::default()));
    let (first, second, subject) = (Hash([1; 32]), Hash([2; 32]), Subject::Certificate);
    // Member 0 runs, and two others tell it the same digest as its own.
    let run = |digest, locked| {
        let mut disk = Disk::new(store.clone());
        let mut endorsements = Endorsements::open(world.newest(), 0, &disk).unwrap();
        (1..=2)
            .for_each(|member| endorsements.hear(subject, member, Announcement { digest, locked }));
        let own = endorsements.announce(subject, digest, &mut disk);
        disk.poll_batch().iter().for_each(|batch| store.commit(batch).unwrap());
        (own.locked, endorsements.is_endorsed(subject, digest))
    };
    assert_eq!(run(first, None), (Some(first), false));
    assert_eq!(run(second, Some(second)), (Some(first), false));
    assert_eq!(run(first, Some(first)), (Some(first), true));
}
