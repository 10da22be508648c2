//! State transfer between epochs.

use dbqs_config::{State, accusation::Offence, request::Change};
use dbqs_dht::sync::message::{Answer, Message, Question};
use dbqs_sim::{Host::Server, Packet, World, faults::liar::Lie, millis};
use dbqs_store::{Space, Store, Table};
use dbqs_wire::Body;

use crate::support::{
    SECOND, asks, assert_whole, cluster, fill, hold, records, row, sync, value_of,
};

/// Four servers, with "k" on all but server 2, and no repair to come.
fn value_on_0_1_and_3() -> World {
    let mut world = cluster(4, &["repair_every=24h"]);
    world.run_for(3 * SECOND);
    world.lose(|packet| asks(packet, &[2]));
    world.put(0, "k", "value").unwrap();
    world
}

fn pending(world: &World, server: usize) -> u64 {
    world.node(server).report().sync.ranges_pending
}

/// Whether it is a question from this server.
fn syncs(packet: &Packet, server: usize) -> bool {
    packet.from == Server(server) && matches!(sync(packet), Some(Message::Ask { .. }))
}

#[test]
fn member_that_stays_syncs_before_a_former_member_may_drop_the_range() {
    let mut world = value_on_0_1_and_3();
    world.lose(|packet| syncs(packet, 2) || syncs(packet, 4));
    let new = world.join(Some(3));
    // Epochs in which nothing changes make nobody synced.
    (0..3).for_each(|_| world.set(&["lease=1h"]).unwrap());
    world.run_for(5 * SECOND);
    assert_eq!([pending(&world, 0), pending(&world, 2), records(&world, 3)], [0, 1, 1]);

    world.lose(|packet| syncs(packet, 4));
    world.expect("the former member is released", |world| world.node(3).report().can_switch_off);
    world.crash(3);
    assert_eq!([records(&world, 2), records(&world, new)], [1, 0]);
    world.corrupt(0, &[Lie::Deny, Lie::HideObjects]);
    world.lose(|packet| asks(packet, &[1]));
    assert_eq!(world.get(1, "k").unwrap().unwrap(), "value");
}

#[test]
fn source_counts_only_once_what_it_listed_is_in_hand() {
    for failure in [Answer::Fetched(vec![None]), Answer::Failed] {
        let mut world = value_on_0_1_and_3();
        world.corrupt(0, &[Lie::HideObjects]);
        world.filter = Some(Box::new(move |packet| {
            if let Body::Sync(Message::Tell { answer: answer @ Answer::Fetched(_), .. }) =
                &mut packet.envelope.body
            {
                *answer = failure.clone();
            }
            true
        }));
        let new = world.join(Some(3));
        world.run_for(10 * SECOND);
        // The pending range shrinks towards the object for a while, and that counts as progress.
        world.expect("it is stuck", |world| !world.node(new).report().sync.stuck.is_empty());
        assert_eq!([pending(&world, 2), pending(&world, new), records(&world, 3)], [1, 1, 1]);
        let stuck = world.node(new).report().sync.stuck;
        assert!(stuck[0].reason.contains("n1 fails to deliver"), "{stuck:?}");
        world.filter = None;
        world.settle();
        assert_eq!(records(&world, new), 1);
    }
}

#[test]
fn listing_that_fails_halfway_is_no_success_and_old_members_keep_their_data() {
    let mut world = cluster(4, &[]);
    fill(&mut world, 1200, 8);
    world.filter = Some(Box::new(|packet| {
        if let Body::Sync(Message::Tell { answer, .. }) = &mut packet.envelope.body {
            match answer {
                Answer::Listed { through, .. } if *through > u64::MAX / 2 => {
                    *answer = Answer::Failed
                }
                Answer::Compared(verdicts) => {
                    verdicts.iter_mut().for_each(|verdict| verdict.1 = false)
                }
                _ => {}
            }
        }
        true
    }));
    let new = world.join(Some(0));
    world.run_for(10 * SECOND);
    assert!(pending(&world, new) > 0 && !world.node(new).report().ready);
    assert!(records(&world, 0) >= 500 && !world.node(0).report().can_switch_off);
    world.filter = None;
    world.settle();
    assert_eq!([records(&world, new), records(&world, 0)], [1200, 0]);
}

#[test]
fn lying_source_blocks_nobody() {
    for lie in [Lie::ListForEver, Lie::NeverDeliver, Lie::CorruptValue, Lie::HideObjects, Lie::Mute]
    {
        let mut world = cluster(4, &[]);
        fill(&mut world, 2000, 8);
        world.corrupt(1, &[lie]);
        let new = world.join(Some(0));
        assert!(
            world.run_until(3 * SECOND, |world| pending(world, new) == 0
                && records(world, new) == 2000),
            "{lie:?}"
        );
        let named = world.node(new).report().suspects == [("n1".into(), Offence::ForgedObject)];
        assert_eq!(named, lie == Lie::CorruptValue);
    }
}

#[test]
fn sync_that_later_epochs_overtake_still_finishes_and_reaches_a_disjoint_group() {
    let mut world = cluster(4, &[]);
    fill(&mut world, 50, 8);
    world.lose(|packet| sync(packet).is_some());
    // The middle group is replaced before it has synced anything.
    let middle: Vec<_> = (0..4).map(|old| world.join(Some(old))).collect();
    let last: Vec<_> = middle.iter().map(|old| world.join(Some(*old))).collect();
    (0..12).for_each(|server| world.restart(server));
    world.filter = None;
    assert_whole(&mut world, 5, 8);
    world.settle();
    assert!(
        (0..8)
            .all(|server| records(&world, server) == 0
                && world.state(server) == Some(State::Removed))
    );
    assert!(last.iter().all(|server| records(&world, *server) == 50));
}

#[test]
fn acknowledgements_from_before_a_servers_return_release_nothing() {
    let mut world = cluster(5, &["evict_after=5"]);
    fill(&mut world, 100, 8);
    let held = records(&world, 0);
    let ignores_probes =
        |it: &Packet| it.from == Server(0) && matches!(it.envelope.body, Body::Probe(_));
    let is_for_0 =
        |it: &Packet| it.to == Server(0) && matches!(sync(it), Some(Message::Tell { .. }));
    let late = hold(&mut world, move |it| ignores_probes(it) || is_for_0(it));
    world.expect("it is evicted", |world| world.state(0) == Some(State::Inactive));
    world.run_for(2 * SECOND);
    world.lose(|packet| sync(packet).is_some());
    world.expect("it is back", |world| world.node(0).report().sync.ranges_to_release == 0);
    world.lose(move |it| ignores_probes(it) || sync(it).is_some());
    world.expect("it has left again", |world| world.node(0).report().sync.ranges_to_release > 0);
    late.take().into_iter().filter(is_for_0).for_each(|packet| world.deliver(packet));
    // The others answer it again, but are synced only for the groups before its return.
    let among_others = |it: &Packet| ![it.from, it.to].contains(&Server(0));
    let syncs_from_0 =
        |it: &Packet| it.to == Server(0) && matches!(sync(it), Some(Message::Ask { .. }));
    world.lose(move |it| {
        ignores_probes(it) || syncs_from_0(it) || (sync(it).is_some() && among_others(it))
    });
    world.run_for(10 * SECOND);
    assert_eq!(records(&world, 0), held);
    world.filter = None;
    world.settle();
    assert_whole(&mut world, 100, 8);
}

#[test]
fn same_seven_members_need_a_full_sync_when_b_and_c_change() {
    let mut world = cluster(7, &["byzantine=0", "crash=3", "repair_every=24h"]);
    world.run_for(3 * SECOND);
    world.lose(|packet| asks(packet, &[4, 5, 6]) || sync(packet).is_some());
    world.put(0, "k", "value").unwrap();
    world.set(&["byzantine=2", "crash=0"]).unwrap();
    [0, 1].into_iter().for_each(|server| world.corrupt(server, &[Lie::Deny]));
    // Two liars and three that never had it would be a quorum.
    world.lose(|packet| asks(packet, &[2, 3]) || sync(packet).is_some());
    assert!(world.get(1, "k").is_err());
    world.lose(|packet| asks(packet, &[2, 3]));
    assert_eq!(world.get(1, "k").unwrap().unwrap(), "value");
}

#[test]
fn source_does_not_count_until_it_has_left_the_old_groups_epoch() {
    let mut world = cluster(4, &[]);
    world.run_for(SECOND);
    let (new, change) = world.new_server(0, Some(0));
    world.change(change).unwrap();
    world.settle();
    // Server 1 stays in the old epoch, and server 2 is of no help.
    world.lose(|it| {
        (it.to == Server(1) && matches!(it.envelope.body, Body::Follow(_) | Body::Membership(_)))
            || (it.to == Server(2) && sync(it).is_some())
    });
    world.restart(new);
    world.expect("it is active", |world| world.state(new) == Some(State::Active));
    world.run_for(5 * SECOND);
    assert!(world.node(1).configuration().tip() < world.newest().tip());
    // Server 1 does not know yet that the new one may ask, so only server 3 shows the rule at work.
    assert_eq!([new, 3].map(|server| pending(&world, server)), [1, 1]);
}

/// Four full servers, and a slow fifth that is about a third through replacing server 0.
fn in_mid_sync() -> (World, usize) {
    let mut world = cluster(4, &[]);
    fill(&mut world, 3000, 1000);
    let (new, change) = world.new_server(0, Some(0));
    world.change(change).unwrap();
    world.restart(new);
    world.servers[new].node.as_mut().unwrap().set_sync_rate(1_000_000);
    let began = world.now();
    world.expect("a third has arrived", |world| records(world, new) >= 1000);
    assert!(world.now() - began > SECOND, "the throttle holds");
    (world, new)
}

#[test]
fn sync_resumes_after_every_server_restarts_and_released_data_goes() {
    let (mut world, new) = in_mid_sync();
    let progress = world.node(new).report().sync;
    assert!(
        progress.ranges_pending > 0 && progress.share_pending > 0.3 && progress.stuck.is_empty()
    );
    (0..5).for_each(|server| world.restart(server));
    let kept = records(&world, new);
    world.settle();
    assert!(kept >= 700 && world.node(new).report().sync.objects_fetched <= 3000 - kept + 300);
    assert_eq!(records(&world, new), 3000);
    for table in [Table::Headers, Table::Names, Table::Values] {
        assert_eq!(world.servers[0].machine.store.scan(table, &[]).count(), 0);
    }
}

#[test]
fn object_that_a_client_waits_for_is_synced_first() {
    let (mut world, new) = in_mid_sync();
    world.lose(|packet| asks(packet, &[1]));
    let missing = (0..3000)
        .find(|it: &usize| row(&world, new, Table::Headers, &it.to_string()).is_none())
        .unwrap();
    let began = world.now();
    assert_eq!(world.get(0, &missing.to_string()).unwrap(), Some(value_of(missing, 1000)));
    assert!(world.now() - began < millis(100) && pending(&world, new) > 0);
}

#[test]
fn objects_that_clients_wait_for_do_not_starve_the_rest_of_the_sync() {
    const LARGE: usize = 900_000;
    let (mut world, new) = in_mid_sync();
    world.lose(move |packet| asks(packet, &[new]));
    let keys: Vec<_> = (0..10).map(|index| format!("large{index}")).collect();
    for key in &keys {
        world.put(0, key, vec![1; LARGE]).unwrap();
    }
    world.lose(|packet| asks(packet, &[1]));
    let fetched = |world: &World| world.node(new).report().sync.bytes_fetched;
    let before = fetched(&world);
    assert!(keys.iter().all(|key| world.get(0, key).unwrap().is_some()));
    assert!(fetched(&world) - before >= (keys.len() * LARGE) as u64);

    world.run_for(millis(200));
    let before = records(&world, new);
    world.run_for(SECOND);
    assert!(records(&world, new) > before + 100);
}

#[test]
fn server_killed_in_mid_sync_finishes_and_so_does_a_later_removal() {
    let mut world = cluster(5, &["tokens=8"]);
    fill(&mut world, 600, 8);
    world.lose(|it| matches!(sync(it), Some(Message::Ask { question: Question::List(range), .. }) if range.first() > u64::MAX / 2));
    let new = world.join(None);
    world.run_for(SECOND);
    world.crash(new);
    world.filter = None;
    world.run_for(SECOND);
    world.restart(new);
    assert!(pending(&world, new) > 0);
    world.change(Change::Remove(world.id(2))).unwrap();
    world.settle();
    assert_eq!((0..6).map(|server| records(&world, server)).sum::<u64>(), 4 * 600);
    assert_eq!(world.divergence(), None);
}

#[test]
fn sync_pauses_on_a_nearly_full_disk_and_says_so() {
    let mut world = cluster(5, &["evict_after=5"]);
    fill(&mut world, 200, 8);
    let set_space = |world: &mut World, space| {
        (1..5).for_each(|it| world.servers[it].node.as_mut().unwrap().set_disk_space(space))
    };
    set_space(&mut world, Space::Reserve);
    let before: Vec<_> = (1..5).map(|server| records(&world, server)).collect();
    world.crash(0);
    world.run_for(10 * SECOND);
    assert_eq!((1..5).map(|server| records(&world, server)).collect::<Vec<_>>(), before);
    let mut stuck = (1..5).flat_map(|server| world.node(server).report().sync.stuck);
    assert!(stuck.any(|stuck| stuck.reason.contains("disk is nearly full")));
    assert_whole(&mut world, 200, 8);
    set_space(&mut world, Space::Enough);
    world.settle();
    assert!((1..5).all(|server| records(&world, server) == 200));
}

#[test]
fn servers_stopped_one_by_one_and_started_stalest_first_agree_on_everything() {
    let mut world = cluster(7, &["evict_after=5", "epoch_every=1s", "move_every=2"]);
    fill(&mut world, 100, 8);
    for server in 0..7 {
        world.crash(server);
        world.run_for(3 * SECOND);
    }
    for server in 0..7 {
        world.restart(server);
        world.run_for(3 * SECOND);
    }
    world.settle();
    assert_whole(&mut world, 100, 8);
}

#[test]
fn group_without_a_quorum_is_stuck_until_the_authority_accepts_the_survivors() {
    let mut world = cluster(9, &["evict_after=5", "repair_every=24h"]);
    world.run_for(3 * SECOND);
    let dead: Vec<_> = (0..9).filter(|server| !world.service().contains(server)).take(2).collect();
    // One survivor misses every write, so in some groups a single copy is left.
    let missed = world.service()[0];
    world.lose(move |packet| asks(packet, &[missed]));
    fill(&mut world, 300, 8);
    world.filter = None;
    dead.iter().for_each(|server| world.crash(*server));
    world.run_for(10 * SECOND);
    let stuck: Vec<_> =
        world.correct_servers().flat_map(|it| world.node(it).report().sync.stuck).collect();
    let names: Vec<_> = dead.iter().map(|server| format!("n{server}")).collect();
    assert!(stuck.iter().any(|stuck| stuck.missing == names), "{stuck:?}");

    world
        .change(Change::Recover {
            lost: dead.iter().map(|it| world.id(*it)).collect(),
            settings: Vec::new(),
        })
        .unwrap();
    world.settle();
    assert_whole(&mut world, 300, 8);
}

#[test]
fn recovery_in_mid_sync_keeps_what_only_a_former_member_holds() {
    for (crash, servers) in [(1, 8), (0, 6)] {
        let mut world = cluster(
            servers,
            &["byzantine=0", &format!("crash={crash}"), "ms_faults=0", "repair_every=24h"],
        );
        world.run_for(3 * SECOND);
        let group_of = |world: &World, key: &str| -> Vec<_> {
            let group = world.newest().ring().group(world.name(key).object_key().position());
            group.members.iter().map(|member| world.index_of(*member)).collect()
        };
        // The service must outlive the losses, also those of the group that comes next.
        let mut keys = (0..).map(|number: u32| number.to_string());
        let service = world.service()[0];
        let key = keys.find(|key| !group_of(&world, key).contains(&service)).unwrap();
        let first = group_of(&world, &key);
        let stays = first.get(1).copied();
        world.lose(move |packet| sync(packet).is_some() || asks(packet, stays.as_slice()));
        world.put(0, &key, "value").unwrap();
        world.join(Some(first[0]));
        let second = group_of(&world, &key);
        let lost: Vec<_> =
            second.into_iter().filter(|it| Some(*it) != stays && *it != service).collect();
        lost.iter().for_each(|server| world.crash(*server));
        world
            .change(Change::Recover {
                lost: lost.iter().map(|it| world.id(*it)).collect(),
                settings: Vec::new(),
            })
            .unwrap();
        // The former member is slow to be heard.
        world.lose(move |packet| packet.from == Server(first[0]) && sync(packet).is_some());
        world.run_for(5 * SECOND);
        world.filter = None;
        world.settle();
        assert_eq!(world.get(1, &key).unwrap().unwrap(), "value");
    }
}

#[test]
fn eleventh_server_moves_at_most_1_3_times_its_fair_share() {
    let mut world = cluster(10, &["tokens=64"]);
    fill(&mut world, 5000, 1000);
    world.join(None);
    world.settle();
    let moved: u64 = (0..11).map(|server| world.node(server).report().sync.bytes_fetched).sum();
    let ratio = moved as f64 / (4.0 * 5000.0 * 1000.0 / 11.0);
    println!("moved {ratio:.2} times the fair share");
    assert!((0.7..=1.3).contains(&ratio), "{ratio}");
}
