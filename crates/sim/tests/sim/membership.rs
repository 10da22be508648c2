//! Requests, probing and epochs.

use dbqs_config::{
    Epoch, Peer, State,
    accusation::Offence,
    request::{self, Change, Refusal, Request},
};
use dbqs_crypto::{PublicKey, SecretKey, Signed};
use dbqs_sim::{
    Host::{Client, Server},
    Network, Setup, World,
    faults::liar::Lie,
    millis,
};
use dbqs_wire::{Body, Envelope, Transmit};

use crate::support::{SECOND, cluster, hold, record, setup, sync};

fn submit_to_all(world: &mut World, request: &Signed<Request>) {
    for (_, server) in world.newest().clone().members() {
        let body = request::Message::Submit(request.clone().into()).into();
        let envelope = Envelope { tip: world.newest().tip(), body };
        world.send(Client(0), Transmit { to: Peer::server(server.key), envelope });
    }
}

/// A draw can seat more than `f` of the liars together, which no protocol withstands.
fn reform_surplus_liars(world: &mut World) {
    let configuration = world.newest().clone();
    let service = configuration.service();
    for seats in configuration.head().committees.seats.iter().chain([&service.members]) {
        let seated = seats.iter().map(|id| world.index_of(*id));
        let liars: Vec<_> = seated.filter(|it| world.servers[*it].liar.is_some()).collect();
        liars.iter().skip(service.faults()).for_each(|it| world.servers[*it].liar = None);
    }
}

/// With `f` faulty members that are the first primaries, and `f` more in the committee.
fn withstands(faults: usize, turn: impl Fn(&mut World, usize)) -> World {
    let faults_setting = format!("ms_faults={faults}");
    // Any storage group may hold all of them.
    let byzantine = format!("byzantine={}", 2 * faults);
    let mut world = cluster(
        5 * faults + 3,
        &[&faults_setting, &byzantine, "evict_after=30", "epoch_min=300ms", "lease=2s"],
    );
    let committee = world.newest().head().committees.seats[0].clone();
    let mut faulty = world.service()[1..=faults].to_vec();
    faulty.extend(committee[..faults].iter().map(|it| world.index_of(*it)));
    faulty.iter().for_each(|server| turn(&mut world, *server));
    world.on_configuration = Some(reform_surplus_liars);
    world.run_for(4 * SECOND);
    let evictions: u64 =
        ["eviction", "eviction held back"].iter().filter_map(|it| world.coverage.get(it)).sum();
    assert!(world.newest().epoch().0 <= 1 + evictions, "the faulty ended an epoch by themselves");

    world.network =
        Network { loss: 0.05, stragglers: 0.2, longest_delay: millis(150), ..Network::default() };
    let key = PublicKey([7; 32]);
    world.change(Change::Grant { name: "a".into(), key }).unwrap();
    world.set(&["crash=0", "lease=3s"]).unwrap();
    world.network = Network::default();
    world.change(Change::Revoke(key)).unwrap();
    world.set(&["lease=4s", "move_every=1"]).unwrap();
    world.set(&["move_every=0"]).unwrap();
    assert!(world.newest().service().formed > Epoch::FIRST);
    world.run_for(4 * SECOND);

    assert_eq!(world.newest().policy().lease, 4 * SECOND);
    assert!(world.newest().roster().accounts[&key].revoked);
    for configuration in world.configurations.values() {
        let correct =
            configuration.members().filter(|(id, _)| !faulty.contains(&world.index_of(*id)));
        assert!(correct.into_iter().all(|(_, server)| server.state == State::Active));
    }
    for server in world.correct_servers() {
        let named = world.node(server).report().suspects;
        assert!(
            named.iter().all(|(name, _)| faulty.iter().any(|it| *name == format!("n{it}"))),
            "{named:?}"
        );
    }
    world.put(0, "k", "v").unwrap();
    world
}

fn suspected_of(world: &World, offence: Offence) -> bool {
    world
        .correct_servers()
        .any(|server| world.node(server).report().suspects.iter().any(|it| it.1 == offence))
}

fn withstands_lies(lies: &'static [Lie]) -> [World; 2] {
    [1, 2].map(|faults| withstands(faults, |world, server| world.corrupt(server, lies)))
}

#[test]
fn twins_change_nothing() {
    (1..=2).for_each(|faults| drop(withstands(faults, World::twin)));
}

#[test]
fn equivocating_primary_changes_nothing() {
    withstands_lies(&[Lie::Equivocate]);
}

#[test]
fn mute_primary_is_replaced() {
    assert!(withstands_lies(&[Lie::Mute]).iter().all(|world| world.coverage["view change"] > 0));
}

#[test]
fn primary_that_censors_requests_is_replaced() {
    assert!(withstands_lies(&[Lie::Censor]).iter().all(|world| world.coverage["view change"] > 0));
}

#[test]
fn forged_view_changes_and_catch_up_change_nothing_and_name_their_sender() {
    let worlds = withstands_lies(&[Lie::ForgeViewChange, Lie::ForgeCatchUp, Lie::Censor]);
    assert!(worlds.iter().all(|world| suspected_of(world, Offence::ForgedProof)));
}

#[test]
fn lying_dealer_changes_nothing_and_is_named() {
    for mut world in withstands_lies(&[Lie::BadDealing]) {
        // A bad row that went to another liar names nobody.
        world.set(&["move_every=1", "epoch_every=500ms"]).unwrap();
        world.expect("the dealer is named", |world| suspected_of(world, Offence::BadDealing));
    }
}

#[test]
fn false_reports_from_f_probers_change_nothing() {
    withstands_lies(&[Lie::FalseReports]);
}

#[test]
fn replayed_requests_change_nothing() {
    withstands_lies(&[Lie::ReplayRequests]);
}

#[test]
fn mute_aggregator_only_delays_a_lease() {
    for faults in 1..=2 {
        let mut world = cluster(5 * faults + 3, &[&format!("ms_faults={faults}")]);
        (0..world.servers.len()).for_each(|server| world.corrupt(server, &[Lie::MuteAggregator]));
        world.put(0, "k", "v").unwrap();
        assert!(world.coverage["lease without an aggregator"] > 0);
    }
}

#[test]
fn request_runs_only_within_its_interval_and_under_the_authoritys_key() {
    let mut world = cluster(4, &["epoch_every=500ms"]);
    world.expect("epoch 3", |world| world.newest().epoch() == Epoch(3));
    let authority = world.cluster.authority.clone();
    let cases =
        [(1, 2, &authority), (50, 60, &authority), (1, 60, &SecretKey::from_seed(&[1; 32]))];
    for (from, until, key) in cases {
        let request = Request {
            from: Epoch(from),
            until: Epoch(until),
            nonce: [0; 16],
            change: Change::Set(vec!["lease=7s".into()]),
        };
        let signed = Signed::new(request, world.newest().cluster(), key);
        for _ in 0..10 {
            submit_to_all(&mut world, &signed);
            world.run_for(millis(130));
        }
    }
    assert_ne!(world.newest().policy().lease, 7 * SECOND);
}

#[test]
fn refused_request_stays_refused_and_a_removed_key_never_returns() {
    let mut world = cluster(4, &[]);
    let too_early = world.request(Change::Remove(world.id(0)));
    world.run_for(SECOND);
    let fifth = world.join(None);
    let outcome = &world.newest().roster().requests[&too_early.unverified().hash()].outcome;
    assert_eq!(*outcome, Err(Refusal::TooFewForGroups { needed: 4, left: 3 }));
    let too_early = too_early.to_single(&world.cluster.root).unwrap();
    submit_to_all(&mut world, &too_early);
    world.run_for(SECOND);
    assert_eq!(world.state(0), Some(State::Active));

    world.change(Change::Remove(world.id(fifth))).unwrap();
    world.settle();
    let mut again = world.servers[fifth].machine.admission.clone();
    again.salt[0] ^= 1;
    world.set(&["epoch_every=1s"]).unwrap();
    assert_eq!(world.change(Change::Add(again.into())), Err(Refusal::KeyUsed));
}

#[test]
fn eviction_that_would_empty_a_needed_zone_is_held_back_until_the_zone_has_another_server() {
    let mut world =
        World::new(1, &Setup { zones: 4, ..setup(6, &["evict_after=5", "epoch_every=1s"]) });
    assert_eq!(world.change(Change::Remove(world.id(2))), Err(Refusal::EmptiesZone("z2".into())));
    world.crash(2);
    world.expect("it is unreachable", |world| world.state(2) == Some(State::Unreachable));
    world.expect("the service does without it where it can", |world| world.newest().epoch().0 > 5);
    assert_eq!(world.state(2), Some(State::Unreachable));

    let (sixth, change) = world.new_server(4, None);
    world.change(change).unwrap();
    world.run_for(3 * SECOND);
    assert_eq!(world.state(sixth), Some(State::Joining));
    world.restart(sixth);
    world.expect("it is evicted", |world| world.state(2) == Some(State::Inactive));
}

#[test]
fn evicted_server_reconnects_and_a_long_inactive_one_is_removed() {
    let mut world = cluster(8, &["evict_after=5", "remove_after=6", "epoch_every=1s"]);
    world.crash(0);
    world.expect("it is evicted", |world| world.state(0) == Some(State::Inactive));
    world.restart(0);
    world.expect("it is back", |world| world.state(0) == Some(State::Active));
    world.crash(0);
    world.expect("it is removed", |world| world.state(0) == Some(State::Retiring));
    world.restart(0);
    world.expect("it may be switched off", |world| world.node(0).report().can_switch_off);
}

#[test]
fn dead_server_is_evicted_however_short_the_epochs_are() {
    for servers in [6, 12] {
        let settings = [
            "epoch_every=100ms",
            "move_every=1",
            "probe_every=200ms",
            "evict_after=12",
            "servers_per_committee=6",
        ];
        let mut world = cluster(servers, &settings);
        world.crash(1);
        let evicted = world.run_until(40 * SECOND, |world| world.state(1) == Some(State::Inactive));
        assert!(evicted && world.newest().epoch().0 > 5, "in epoch {}", world.newest().epoch());
    }
}

#[test]
fn probers_that_were_paused_accuse_nobody() {
    let mut world = cluster(7, &["evict_after=5"]);
    world.run_for(SECOND);
    (0..7).for_each(|server| world.pause(Server(server), 9 * SECOND));
    world.run_for(12 * SECOND);
    assert_eq!(world.newest().epoch(), Epoch::FIRST);
}

#[test]
fn network_that_heals_after_an_outage_evicts_nobody() {
    let mut world = cluster(9, &["evict_after=5", "probe_every=2s"]);
    world.run_for(5 * SECOND);
    world.lose(|packet| packet.from != packet.to);
    world.run_for(60 * SECOND);
    world.filter = None;
    world.run_for(20 * SECOND);
    assert_eq!(world.newest().epoch(), Epoch::FIRST);
}

#[test]
fn zone_that_returns_with_the_services_quorum_is_not_evicted() {
    for (seed, faults) in (0..6).zip([1, 2].into_iter().cycle()) {
        let settings = ["evict_after=5", "probe_every=1s", &format!("ms_faults={faults}")];
        let mut world = World::new(seed, &Setup { zones: 2, ..setup(6 * faults + 4, &settings) });
        world.run_for(3 * SECOND);
        let zone = (0..world.servers.len()).filter(|server| server % 2 == seed as usize / 3);
        zone.for_each(|server| world.pause(Server(server), 30 * SECOND));
        world.run_for(60 * SECOND);
        assert_eq!(world.newest().epoch(), Epoch::FIRST, "seed {seed}");
    }
}

#[test]
fn members_that_cannot_hear_each_other_say_so() {
    let mut world = cluster(4, &["epoch_every=2s"]);
    let details = |world: &World| world.node(0).details(world.clock(Server(0)));
    world.run_for(30 * SECOND);
    assert!(!details(&world).cut_off && !details(&world).epoch_overdue);
    world.lose(|packet| packet.from != packet.to);
    world.run_for(30 * SECOND);
    assert!(details(&world).cut_off && details(&world).epoch_overdue);
    world.filter = None;
    world.expect("all is well again", |world| {
        !details(world).cut_off && !details(world).epoch_overdue
    });
}

#[test]
fn server_that_has_reconnected_is_not_evicted_again_on_old_counts() {
    let mut world = cluster(6, &["evict_after=3", "probe_every=10s"]);
    world.crash(0);
    world.expect("it is evicted", |world| world.state(0) == Some(State::Inactive));
    world.restart(0);
    world.run_for(40 * SECOND);
    assert_eq!((world.state(0), world.coverage["eviction"]), (Some(State::Active), 1));
}

#[test]
fn committees_follow_the_size_of_the_cluster_and_spare_the_service_their_probing() {
    for (servers, committees) in [(6, 0), (7, 1), (10, 2), (16, 4)] {
        let mut world = cluster(servers, &["servers_per_committee=4"]);
        let (seats, service) = (world.newest().head().committees.seats.clone(), world.service());
        assert_eq!(seats.iter().map(Vec::len).collect::<Vec<_>>(), vec![3; committees]);
        let probes = record(&mut world, |it| {
            (it.envelope.body == dbqs_committee::Message::Probe.into()).then_some((it.from, it.to))
        });
        world.run_for(SECOND);
        for server in (0..servers).filter(|server| *server != service[0]) {
            let seated = seats.concat().contains(&world.id(server));
            assert!(!(seated && service.contains(&server)));
            assert_eq!(
                probes.borrow().contains(&(Server(service[0]), Server(server))),
                seated || committees == 0 || service.contains(&server)
            );
        }
    }
}

#[test]
fn new_epoch_travels_down_a_tree_and_whoever_it_misses_pulls_it() {
    let mut world = cluster(30, &["probe_every=1h", "tokens=1"]);
    let left_out = (0..30).find(|server| !world.service().contains(server)).unwrap();
    let is_delta =
        |body: &Body| matches!(body, Body::Follow(dbqs_config::follow::Message::Deltas(_)));
    hold(&mut world, move |it| it.to == Server(left_out) && is_delta(&it.envelope.body));
    world.set(&["lease=1m"]).unwrap();
    world.run_for(millis(30));
    let behind =
        (0..30).filter(|server| world.node(*server).configuration().epoch() == Epoch::FIRST);
    assert!(behind.count() <= 1 + 8);
    world.filter = None;
    world.settle();
}

#[test]
fn operation_that_meets_another_epoch_takes_one_more_round_trip() {
    let mut world = cluster(4, &[]);
    world.put(0, "k", "v").unwrap();
    world.set(&["lease=1h"]).unwrap();
    world.settle();
    let requests = record(&mut world, |it| {
        matches!(it.envelope.body, Body::Request(_)).then_some(it.envelope.tip.epoch.0)
    });
    assert_eq!(world.get(0, "k").unwrap().unwrap(), "v");
    assert_eq!(*requests.borrow(), [1, 1, 1, 1, 2, 2, 2, 2]);
}

#[test]
fn server_that_is_behind_learns_the_epoch_from_a_client() {
    let mut world = cluster(4, &[]);
    world.put(0, "k", "v").unwrap();
    world.lose(|it| it.to == Server(3) && matches!(it.from, Server(_)));
    world.set(&["lease=1h"]).unwrap();
    world.run_for(SECOND);
    assert_eq!(world.node(3).configuration().epoch(), Epoch::FIRST);
    world.crash(0);
    assert_eq!(world.get(0, "k").unwrap().unwrap(), "v");
}

#[test]
fn server_refuses_a_range_that_it_has_not_synced() {
    let mut world = cluster(4, &[]);
    world.put(0, "k", "v").unwrap();
    world.lose(|packet| sync(packet).is_some());
    let new = world.join(Some(0));
    assert!(!world.node(new).report().ready);
    world.crash(1);
    assert!(world.get(0, "k").is_err());
}
