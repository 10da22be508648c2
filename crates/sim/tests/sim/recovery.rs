//! Servers that `admin recover` has given up, and that were only cut off.

use dbqs_config::{Peer, State, follow, genesis, request::Change};
use dbqs_crypto::{SecretKey, codec};
use dbqs_membership::{Draft, message::Message};
use dbqs_sim::{
    Host::{self, Client, Server},
    World,
};
use dbqs_wire::{Body, Envelope, Opaque, Transmit};

use crate::support::{SECOND, cluster};

fn post(world: &mut World, server: usize, body: Body) {
    let to = Peer::server(world.servers[server].machine.admission.key);
    let envelope = Envelope { tip: world.newest().tip(), body };
    world.send(Client(0), Transmit { to, envelope });
}

/// What the authority signs to go on with `survivors` alone.
fn founding(world: &mut World, survivors: &[usize], authority: &SecretKey) -> genesis::Founded {
    let base = world.node(survivors[0]).configuration().clone();
    let lost = (0..8).filter(|it| !survivors.contains(it)).map(|it| world.id(it)).collect();
    let settings = vec!["byzantine=0".into(), "ms_faults=0".into()];
    let mut draft = Draft::after(&base);
    draft.apply(&Change::Recover { lost, settings }).unwrap();
    genesis::found(authority, Some(&base), 1, draft.policy, &draft.roster, &mut world.rng).unwrap()
}

fn is_superseded(world: &World, server: usize) -> bool {
    world.node(server).details(world.clock(Server(server))).superseded
}

/// Two servers outside the service and client 0 are cut off from the rest, and then recovered.
fn split_and_recovered(settings: &[&str]) -> (World, Vec<usize>, Vec<usize>) {
    let mut world = cluster(8, &[&["evict_after=5", "lease=1s"], settings].concat());
    world.put(1, "k", "before").unwrap();
    let survivors: Vec<_> = (0..8).filter(|it| !world.service().contains(it)).take(2).collect();
    let others: Vec<_> = (0..8).filter(|it| !survivors.contains(it)).collect();
    let near: Vec<_> = survivors.iter().map(|it| Server(*it)).chain([Client(0)]).collect();
    let far = |host: &Host| !near.contains(host);
    for (a, b) in
        world.hosts().into_iter().filter(far).flat_map(|a| near.iter().map(move |b| (a, *b)))
    {
        world.network.cut.extend([(a, b), (b, a)]);
    }
    world.run_for(20 * SECOND);
    world.put(1, "k", "in the old cluster").unwrap();

    let authority = world.cluster.authority.clone();
    let founded = founding(&mut world, &survivors, &authority);
    for server in &survivors {
        post(&mut world, *server, follow::Message::Deltas(vec![founded.delta.clone()]).into());
    }
    world.run_for(SECOND);
    for (member, share) in founded.shares {
        let dealt = Opaque { bytes: codec::encode(&Message::Dealt(share)).into(), secret: true };
        let member = world.index_of(member);
        post(&mut world, member, dealt.into());
    }
    world.run_for(SECOND);
    (world, survivors, others)
}

#[test]
fn servers_that_were_only_cut_off_stop_serving_for_good_once_they_hear_of_the_recovery() {
    for freshness in ["freshness=lease", "freshness=forgetting"] {
        let (mut world, survivors, others) = split_and_recovered(&[freshness, "epoch_every=1s"]);
        // Client 1 never hears from the survivors.
        world.network.cut.retain(|pair| matches!(pair, (Client(1), _) | (_, Client(1))));
        world.expect("all have heard", |world| others.iter().all(|it| is_superseded(world, *it)));
        assert!(world.put(1, "k", "lost").is_err());

        world.run_for(SECOND);
        survivors.iter().for_each(|server| world.crash(*server));
        others.iter().for_each(|server| world.restart(*server));
        let (client, epoch) = (world.add_client(), world.node(others[0]).configuration().epoch());
        assert!(world.put(client, "k", "lost").is_err());
        assert!(world.clients[client].core.is_superseded());
        assert!(
            others.iter().all(|it| is_superseded(&world, *it) && !world.node(*it).report().ready)
        );
        assert_eq!(world.node(others[0]).configuration().epoch(), epoch);
    }
}

#[test]
fn superseded_server_answers_no_request_even_of_a_client_that_ignores_the_news() {
    let (mut world, _, others) = split_and_recovered(&["freshness=forgetting"]);
    world.network.cut.retain(|pair| matches!(pair, (Client(1), _) | (_, Client(1))));
    world.lose(|it| {
        it.to == Client(1) && matches!(it.envelope.body, Body::Follow(follow::Message::Pages(_)))
    });
    world.expect("all have heard", |world| others.iter().all(|it| is_superseded(world, *it)));
    assert!(world.get(1, "k").is_err());
}

#[test]
fn recovered_servers_call_those_that_have_dropped_them() {
    let (mut world, survivors, others) = split_and_recovered(&["remove_after=1", "epoch_every=1s"]);
    let old = world.node(others[0]).configuration().clone();
    assert!(survivors.iter().all(|it| old.server(world.id(*it)).unwrap().state == State::Retiring));
    // Nor does any client carry the news.
    world.lose(|it| matches!(it.from, Client(_)));
    world.network.cut.clear();
    world.expect("all have heard", |world| others.iter().all(|it| is_superseded(world, *it)));
}

#[test]
fn founding_by_anyone_but_the_authority_stops_nobody() {
    let mut world = cluster(8, &[]);
    let forged = founding(&mut world, &[0, 1], &SecretKey::from_seed(&[9; 32])).delta;
    for server in 0..8 {
        post(&mut world, server, follow::Message::Deltas(vec![forged.clone()]).into());
        post(&mut world, server, follow::Message::certificate(forged.certificate.clone()).into());
    }
    world.run_for(SECOND);
    assert!((0..8).all(|server| !is_superseded(&world, server)));
    world.put(0, "k", "v").unwrap();
}

#[test]
fn survivor_that_hears_of_the_recovery_before_it_can_follow_serves_again_once_it_has() {
    let mut world = cluster(8, &[]);
    let authority = world.cluster.authority.clone();
    let founded = founding(&mut world, &[0, 1], &authority).delta;
    post(&mut world, 1, follow::Message::certificate(founded.certificate.clone()).into());
    world.expect("it has stopped", |world| is_superseded(world, 1));
    post(&mut world, 0, follow::Message::Deltas(vec![founded]).into());
    world.expect("it has followed", |world| world.node(1).configuration().tip().generation == 1);
    world.restart(1);
    assert!(!is_superseded(&world, 1));
}
