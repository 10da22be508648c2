//! Servers that `admin recover` has given up, and that were only cut off.

use dbqs_config::{Epoch, Level, Peer, State, follow, genesis, request::Change};
use dbqs_crypto::{SecretKey, codec};
use dbqs_membership::{Draft, message::Message};
use dbqs_sim::{
    Host::{self, Client, Server},
    World,
};
use dbqs_wire::{Body, Envelope, Opaque};

use crate::support::{SECOND, cluster, cluster_at, post, record};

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
        post(&mut world, Client(0), *server, follow::Message::Deltas(vec![founded.delta.clone()]));
    }
    world.run_for(SECOND);
    for (member, share) in founded.shares {
        let dealt = Opaque { bytes: codec::encode(&Message::Dealt(share)).into(), secret: true };
        let member = world.index_of(member);
        post(&mut world, Client(0), member, dealt);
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
        post(&mut world, Client(0), server, follow::Message::Deltas(vec![forged.clone()]));
        post(
            &mut world,
            Client(0),
            server,
            follow::Message::certificate(forged.certificate.clone()),
        );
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
    post(&mut world, Client(0), 1, follow::Message::certificate(founded.certificate.clone()));
    world.expect("it has stopped", |world| is_superseded(world, 1));
    post(&mut world, Client(0), 0, follow::Message::Deltas(vec![founded]));
    world.expect("it has followed", |world| world.node(1).configuration().tip().generation == 1);
    world.restart(1);
    assert!(!is_superseded(&world, 1));
}

#[test]
fn recovery_keeps_the_level_and_the_agreed_time() {
    let mut world = cluster(8, &["epoch_every=1s"]);
    world.run_for(3 * SECOND + SECOND / 2);
    let (authority, before) = (world.cluster.authority.clone(), world.newest().clone());
    let recovered = before.apply(founding(&mut world, &[0, 1], &authority).delta).unwrap();
    assert_eq!(recovered.parameters(), before.parameters());
    assert!(recovered.level() == Level::TWO && recovered.parameters().time.is_some());
}

#[test]
fn new_server_that_has_heard_of_a_recovery_keeps_asking_for_the_epochs_before_it() {
    let mut world = cluster_at(Level::ONE, 8, &["epoch_every=100ms"]);
    world.run_for(SECOND);
    let authority = world.cluster.authority.clone();
    let certificate = founding(&mut world, &[0, 1], &authority).delta.certificate;
    let (new, _) = world.new_server(0, None);
    world.restart(new);
    let hellos = record(&mut world, move |packet| {
        let is_hello = packet.envelope.body == follow::Message::Hello.into();
        (packet.from == Server(new) && is_hello).then_some(packet.envelope.tip.epoch)
    });
    let second = world.node(0).deltas(Epoch(2)).next().unwrap().unwrap();
    let (from, now) =
        (Peer::server(world.servers[0].machine.admission.key), world.clock(Server(new)));
    let tip = certificate.claim.tip;
    for message in
        [follow::Message::certificate(certificate), follow::Message::Deltas(vec![second])]
    {
        let node = world.servers[new].node.as_mut().unwrap();
        node.handle_message(now, from, Envelope { tip, body: message.into() });
    }
    world.flush(Server(new));
    // Sooner than its gossip, and with no help from seeds.
    world.network.cut.extend((0..8).map(|server| (Server(server), Server(new))));
    world.run_for(SECOND / 200);
    assert!(is_superseded(&world, new));
    assert!(hellos.borrow().contains(&Epoch(2)));
}

#[test]
fn survivor_that_has_heard_of_the_recovery_follows_the_old_cluster_no_further() {
    let mut world = cluster(8, &[]);
    let survivors: Vec<_> = (0..8).filter(|it| !world.service().contains(it)).take(2).collect();
    let (authority, late) = (world.cluster.authority.clone(), survivors[1]);
    let founded = founding(&mut world, &survivors, &authority).delta;
    // It cannot tell the others, and hears all that they say.
    world.lose(move |packet| packet.from == Server(late));
    post(&mut world, Client(0), late, follow::Message::certificate(founded.certificate.clone()));
    world.set(&[]).unwrap();
    world.run_for(SECOND);
    let tip = founded.certificate.claim.tip;
    post(&mut world, Client(0), late, follow::Message::Deltas(vec![founded]));
    world.run_for(SECOND);
    assert_eq!(world.node(late).configuration().tip(), tip);
}
