//! An authority of several keys, its changes, and new cluster keys for a running cluster.

use std::sync::Arc;

use dbqs_config::{
    Amendment, Authority, Configuration, Cosigned, Epoch, Lineage, Origin, Pin, Succession, Tip,
    Warrant,
    ceremony::{self, Contribution, Pledge},
    follow, genesis,
    request::{Change, Message, Refusal, Request},
};
use dbqs_crypto::SecretKey;
use dbqs_membership::ceremony::{Ceremony, Fault, Participant};
use dbqs_sim::{
    Host::{Client, Server},
    World, millis,
};
use dbqs_wire::Body;

use crate::{
    founding::{FALSE_DEALINGS, falsify},
    support::{SECOND, assert_whole, cluster, fill, post, refusal_of},
};

fn signed_by(world: &World, request: &Request, keys: &[&SecretKey]) -> Cosigned<Request> {
    let unsigned = Cosigned::unsigned(request.clone());
    keys.iter().fold(unsigned, |it, key| it.signed_by(world.newest().cluster(), key))
}

fn succession(world: &World, keys: &[SecretKey; 4]) -> Change {
    let authority = Authority { need: 3, keys: keys.iter().map(SecretKey::public).collect() };
    let warrant = world.newest().warrant();
    let (previous, founding) = (warrant.last_succession(), *warrant.unverified());
    Change::Succeed(Succession { authority, previous, founding }.into())
}

/// Hands the cluster to three of four new keys, and waits until a certificate shows that.
fn hand_over(world: &mut World) -> [SecretKey; 4] {
    let keys = [(); 4].map(|()| SecretKey::generate(&mut world.rng));
    world.change(succession(world, &keys)).unwrap();
    (world.cluster.authority, world.cluster.cosigners) = (keys[0].clone(), keys[1..3].into());
    world.expect("a certificate shows it", |world| {
        world.newest().authority().keys.contains(&keys[0].public())
    });
    world.settle();
    keys
}

fn rekey(world: &mut World, members: &[usize]) {
    let charter = world.charter(members);
    let generation = charter.generation;
    world.request(Change::Rekey(charter));
    world.expect("the new key signs", |world| world.newest().tip().generation == generation);
}

#[test]
fn change_needs_three_of_four_keys_and_no_former_one_counts() {
    let mut world = cluster(4, &[]);
    let (root, cluster) = (world.cluster.authority.clone(), *world.newest().cluster());
    let [a, b, c, _] = &hand_over(&mut world);
    let [e, f, g, h] = &hand_over(&mut world);
    let request = world.sign(Change::Set(vec!["lease=1h".into()])).unverified().clone();
    let mut runs = |keys: &[&SecretKey]| {
        let signed = signed_by(&world, &request, keys);
        world.send_to_service(Message::submitting(&signed, &root.public()));
        world.run_for(SECOND);
        world.newest().roster().requests.contains_key(&request.hash())
    };
    for keys in [&[&root][..], &[a, b, c], &[e, f], &[e, f, a], &[e, f, &root]] {
        assert!(!runs(keys));
    }
    assert!(runs(&[f, g, h]));
    let client = world.add_client();
    world.put(client, "k", "v").unwrap();
    assert_eq!(*world.newest().cluster(), cluster);
}

#[test]
fn founding_by_a_former_authority_moves_no_server_and_no_client_that_knows_of_the_change() {
    let mut world = cluster(4, &[]);
    let (old, before) = (world.cluster.authority.clone(), world.newest().clone());
    hand_over(&mut world);
    world.put(0, "k", "v").unwrap();
    let pinned = world.add_client();
    let pin = world.newest().certificate().pin();
    world.clients[pinned].core.pin(pin);
    for base in [before, world.newest().clone()] {
        let (policy, roster) = (base.policy().clone(), base.roster());
        let forged =
            genesis::found(&old, Some(&base), 9, policy, roster, &mut world.rng).unwrap().delta;
        let mut messages = vec![
            follow::Message::certificate(forged.certificate.clone()),
            follow::Message::Deltas(vec![forged.clone()]),
        ];
        // The first verifies for whoever knows only the root.
        messages.extend(base.apply(forged).ok().map(|it| follow::Message::pages(&it, 0)));
        for message in messages {
            (0..4).for_each(|server| {
                post(&mut world, Server((server + 1) % 4), server, message.clone())
            });
            for client in [0, pinned] {
                let from = dbqs_config::Peer::server(world.servers[0].machine.admission.key);
                let envelope =
                    dbqs_wire::Envelope { tip: world.newest().tip(), body: message.clone().into() };
                let now = world.clock(Client(client));
                world.clients[client].core.handle_message(now, from, envelope);
            }
        }
    }
    world.run_for(SECOND);
    assert_eq!(world.newest().tip().generation, 0);
    assert!((0..4).all(|server| world.node(server).report().ready));
    assert!([0, pinned].iter().all(|client| world.get(*client, "k").unwrap().unwrap() == "v"));
}

#[test]
fn two_sets_of_signatures_on_one_succession_make_one_chain() {
    let mut world = cluster(4, &[]);
    let [_, b, c, d] = &hand_over(&mut world);
    hand_over(&mut world);
    let (own, mut snapshot) = (world.newest().clone(), world.newest().snapshot());
    let Warrant::Lineage(lineage) = &mut snapshot.certificate.founding else { panic!() };
    let last = Arc::make_mut(lineage).successions.last_mut().unwrap();
    *last = signed_by(&world, last.unverified(), &[b, c, d]);
    let other = Configuration::from_snapshot(world.cluster.root, snapshot).unwrap();
    assert!(
        other.certificate() != own.certificate()
            && other.certificate().hash() == own.certificate().hash()
    );
    world.set(&[]).unwrap();
    other.apply(world.newest().delta_from(Some(&own))).unwrap();
}

#[test]
fn members_that_hold_different_signatures_agree_on_the_next_amendment() {
    let mut world = cluster(4, &[]);
    let [_, b, c, d] = hand_over(&mut world);
    let (keys, cluster) =
        ([(); 4].map(|()| SecretKey::generate(&mut world.rng)), *world.newest().cluster());
    world.change(succession(&world, &keys)).unwrap();
    // Two members miss the end of the epoch, and are told of it with other signatures.
    let (base, from) = (world.newest().clone(), world.newest().epoch());
    (world.cluster.authority, world.cluster.cosigners) = (keys[0].clone(), keys[1..3].into());
    let backups = world.backups();
    world.expect("a certificate shows it", |world| world.newest().epoch() > from);
    let mut delta = world.newest().delta_from(Some(&base));
    let Warrant::Lineage(lineage) = &mut delta.certificate.founding else { panic!() };
    let last = Arc::make_mut(lineage).successions.last_mut().unwrap();
    *last = [b, c, d]
        .iter()
        .fold(Cosigned::unsigned(last.unverified().clone()), |it, key| it.signed_by(&cluster, key));
    world.lose(|packet| matches!(packet.from, Server(_)));
    for server in [2, 3] {
        world.crash(server);
        world.servers[server].machine.store = backups[server].clone().into();
        world.restart(server);
        let deltas = vec![
            base.delta_from(Some(
                &world.configurations[&Tip { epoch: from.previous(), generation: 0 }],
            )),
            delta.clone(),
        ];
        post(&mut world, Client(0), server, follow::Message::Deltas(deltas));
    }
    world.run_for(SECOND / 10);
    assert_eq!(*world.node(3).configuration().certificate(), delta.certificate);
    world.filter = None;
    rekey(&mut world, &[0, 1, 2, 3]);
}

#[test]
fn succession_that_has_never_run_gives_its_keys_nothing() {
    let mut world = cluster(4, &[]);
    let (heir, base) = (SecretKey::generate(&mut world.rng), world.newest().clone());
    let authority = Authority::single(heir.public());
    let founding = *base.warrant().unverified();
    let dropped =
        world.sign(Change::Succeed(Succession { authority, previous: None, founding }.into()));
    let own =
        genesis::found(&heir, Some(&base), 1, base.policy().clone(), base.roster(), &mut world.rng);
    let founding = *own.unwrap().delta.certificate.founding.unverified();
    let origin = Origin::Dealt(Cosigned::unsigned(founding).signed_by(base.cluster(), &heir));
    let first = base.authority().clone();
    for enactments in
        [vec![], vec![(base.certificate().claim.clone(), base.certificate().signature)]]
    {
        let (first, successions, origin) = (first.clone(), vec![dropped.clone()], origin.clone());
        let lineage = Lineage { first, successions, enactments, founding, origin };
        assert!(Warrant::Lineage(lineage.into()).check(base.root()).is_err());
    }
}

#[test]
fn key_shares_alone_cannot_change_the_authority() {
    let mut world = cluster(4, &[]);
    let (root, thief) = (world.cluster.authority.clone(), SecretKey::generate(&mut world.rng));
    let (base, outline) = (world.newest().clone(), |base: &Configuration| {
        (base.policy().clone(), base.roster().clone())
    });
    // A founding stands in for the thief's use of shares: the cluster key signs whatever roster it is given.
    let mut is_taken = |signer: &SecretKey| {
        let (policy, mut roster) = outline(&base);
        let key =
            genesis::found(&root, Some(&base), 1, policy.clone(), &roster, &mut world.rng.clone());
        let founding = *key.unwrap().delta.certificate.founding.unverified();
        let change = Change::Succeed(
            Succession { authority: Authority::single(thief.public()), previous: None, founding }
                .into(),
        );
        let request = Request { from: base.epoch(), until: base.epoch(), nonce: [0; 16], change };
        let amendment = Amendment::Succession(signed_by(&world, &request, &[signer]));
        roster.amendment = Some((base.epoch().next(), amendment.into()));
        let founded = genesis::found(&root, Some(&base), 1, policy, &roster, &mut world.rng);
        base.apply(founded.unwrap().delta).is_ok()
    };
    assert!(is_taken(&root) && !is_taken(&thief));
}

#[test]
fn rekey_completes_although_the_power_fails_at_any_moment_of_it() {
    let mut unfinished = 0;
    for delay in (0..1000).step_by(25) {
        let mut world = cluster(6, &[]);
        fill(&mut world, 3, 8);
        let old_key = world.newest().cluster_key();
        let request = world.request(Change::Rekey(world.charter(&[5, 3, 1, 4])));
        world.run_for(millis(delay));
        unfinished += usize::from(world.newest().tip().generation == 0);
        (0..6).for_each(|server| world.restart(server));
        // The operator's command is cut off too, and is run again.
        world.submit(&request);
        world.expect("the new key signs", |world| world.newest().tip().generation == 1);
        world.settle();
        assert!(world.newest().cluster_key() != old_key && world.service() == [5, 3, 1, 4]);
        // The new shares can be dealt again.
        world.set(&["move_every=1"]).unwrap();
        world.set(&[]).unwrap();
        assert_whole(&mut world, 3, 8);
    }
    assert!((10..40).contains(&unfinished), "the cuts span the rekey: {unfinished}");
}

#[test]
fn all_shares_from_before_a_rekey_fool_no_client_that_has_seen_it() {
    let mut world = cluster(4, &["epoch_every=200ms", "lease=1s"]);
    world.put(0, "k", "old").unwrap();
    world.run_for(SECOND);
    let stolen = world.backups();
    rekey(&mut world, &[0, 1, 2, 3]);
    world.put(0, "k", "new").unwrap();
    let seen = world.clients[0].core.configuration().unwrap().tip();

    // The thieves run the old service, far past the true epoch, and are all that the client can reach.
    (world.may_fork, world.promises) = (true, Default::default());
    for (server, store) in stolen.into_iter().enumerate() {
        world.crash(server);
        world.servers[server].machine.store = store.into();
    }
    world.lose(|packet| packet.from == Client(0));
    (0..4).for_each(|server| world.restart(server));
    world.expect("they are ahead", |world| {
        world.node(0).configuration().epoch() > Epoch(seen.epoch.0 + 10)
    });
    // They keep from themselves what the client knows.
    world.lose(|packet| {
        packet.from == Client(0)
            && matches!(
                packet.envelope.body,
                Body::Follow(follow::Message::Deltas(_) | follow::Message::Pages(_))
            )
    });
    assert!(world.get(0, "k").is_err());
    assert_eq!(world.clients[0].core.configuration().unwrap().tip().generation, 1);
    // Nor one that has only a profile from afterwards. One from before is fooled.
    let [pinned, unaware] = [(); 2].map(|()| world.add_client());
    world.clients[pinned].core.pin(Pin { succession: None, generation: 1 });
    assert!(world.get(pinned, "k").is_err());
    assert_eq!(world.get(unaware, "k").unwrap().unwrap(), "old");
}

#[test]
fn lying_dealer_is_named_and_stops_only_the_rekey_that_it_is_in() {
    for lie in FALSE_DEALINGS {
        let mut world = cluster(5, &[]);
        let (old_key, liar) = (world.newest().cluster_key(), world.servers[2].machine.key.clone());
        let request = world.sign(Change::Rekey(world.charter(&[0, 1, 2, 3])));
        let (scope, mut pledges) =
            (ceremony::scope(world.newest().cluster(), request.unverified()), Vec::new());
        world.filter = Some(Box::new(move |packet| {
            match &mut packet.envelope.body {
                Body::Authority(Message::Summon(summons)) => {
                    pledges = Vec::from_iter(summons.pledges.iter().map(|it| *it.unverified()));
                }
                Body::Authority(Message::Contribute(_, contribution))
                    if packet.from == Server(2) =>
                {
                    if let Contribution::Reveal(reveal) = &mut **contribution {
                        *reveal = falsify(lie, reveal, (&scope, &pledges), (2, &liar));
                    }
                }
                _ => {}
            }
            true
        }));
        world.submit(&request);
        world.run_for(3 * SECOND);
        let convener = world.convener.as_ref().unwrap();
        assert!(
            convener.made.is_none() && convener.spoilt.unwrap().contains(&world.id(2)),
            "{lie:?}"
        );
        world.set(&[]).unwrap();
        assert_eq!(world.newest().cluster_key(), old_key);
        rekey(&mut world, &[0, 1, 4, 3]);
    }
}

#[test]
fn member_reveals_its_secret_for_one_set_of_pledges_only() {
    let mut world = cluster(4, &[]);
    let request = world.sign(Change::Rekey(world.charter(&[0, 1, 2, 3])));
    let mut members = [(); 5].map(|()| Participant::new(&mut world.rng));
    let pledges: Vec<Pledge> = members.iter().map(|it| it.pledge().unwrap()).collect();
    let (ceremony, me) =
        (Ceremony::after(world.newest(), &request).unwrap(), (0, &world.servers[0].machine.key));
    let first = members[0].reveal(&ceremony, me, &pledges[..4]).unwrap();
    assert_eq!(members[0].reveal(&ceremony, me, &pledges[..4]), Ok(first));
    // The last member has seen the dealing, and would like to pledge another secret now.
    let changed = [&pledges[..3], &pledges[4..]].concat();
    assert_eq!(members[0].reveal(&ceremony, me, &changed), Err(Fault::Relay));
}

#[test]
fn succession_that_was_signed_before_a_rekey_does_not_bring_the_old_key_back() {
    let mut world = cluster(4, &[]);
    let keys = [(); 4].map(|()| SecretKey::generate(&mut world.rng));
    let stale = world.sign(succession(&world, &keys));
    rekey(&mut world, &[0, 1, 2, 3]);
    assert_eq!(refusal_of(&mut world, &stale), Refusal::Outdated);
}

#[test]
fn dead_service_is_founded_again_by_three_signatures_and_not_by_two() {
    let mut world = cluster(8, &[]);
    let keys = hand_over(&mut world);
    fill(&mut world, 20, 8);
    let dead = world.service()[..2].to_vec();
    dead.iter().for_each(|server| world.crash(*server));
    let members = Vec::from_iter((0..8).filter(|it| !dead.contains(it)).take(4));
    let older = world.sign(Change::Set(vec!["lease=1h".into()]));
    world.run_for(SECOND);
    let refound = world.sign(Change::Refound {
        charter: world.charter(&members),
        base: world.newest().certificate().hash(),
        lost: dead.iter().map(|it| world.id(*it)).collect(),
        settings: vec!["lease=2h".into()],
    });
    world.submit(&signed_by(&world, refound.unverified(), &[&keys[0], &keys[1]]));
    world.run_for(3 * SECOND);
    assert_eq!(world.newest().tip().generation, 0);
    world.submit(&refound);
    world.expect("it is founded", |world| world.newest().tip().generation == 1);
    world.settle();
    assert_eq!(refusal_of(&mut world, &older), Refusal::Outdated);
    assert_whole(&mut world, 20, 8);
}
