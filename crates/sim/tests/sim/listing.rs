//! Listings, against a sorted set.

use std::{cell::RefCell, collections::BTreeSet, rc::Rc};

use dbqs_config::Level;
use dbqs_dht::{
    client::Item,
    protocol::message::{Answer, Reply},
};
use dbqs_sim::{World, clients::jobs::ListAll, faults::liar::Lie};
use dbqs_store::Table;
use dbqs_wire::Body;
use rand::{Rng, seq::SliceRandom};

use crate::support::{SECOND, asks, cluster, cluster_at, fill, is_write, record, rot, row, sync};

fn list(world: &mut World, delimiter: Option<&str>, limit: u32) -> Vec<String> {
    let items = world.run_job(1, ListAll::new(world.listing(delimiter, limit))).unwrap();
    let name = |item| match item {
        Item::Record(header) => header.record().unwrap().key.clone(),
        Item::Prefix(path) => path["bucket/".len()..].into(),
        Item::Disputed(name) => panic!("{name:?} was not settled"),
    };
    items.into_iter().map(name).collect()
}

#[test]
fn liar_can_neither_hide_a_name_nor_add_one_nor_stall_a_listing() {
    for lie in [
        Lie::Truth,
        Lie::Mute,
        Lie::Deny,
        Lie::Withhold,
        Lie::Replay,
        Lie::ForgeVersion,
        Lie::Refuse,
    ] {
        let (mut world, mut model) = (cluster(6, &[]), BTreeSet::new());
        world.corrupt(0, &[lie]);
        for _ in 0..120 {
            let length = world.rng.gen_range(1..4);
            let key: String = (0..length)
                .map(|_| *['a', 'é', '/', '0'].choose(&mut world.rng).unwrap())
                .collect();
            // Where the liar acknowledges, a correct replica can be left behind.
            let behind = world.rng.gen_range(1..6);
            world.lose(move |packet| {
                is_write(packet)
                    && asks(packet, &[behind])
                    && ![Lie::Mute, Lie::Refuse].contains(&lie)
            });
            if world.rng.gen_bool(0.4) {
                world.perform(0, world.delete_task(&key)).unwrap();
                model.remove(&key);
            } else {
                world.put(0, &key, "v").unwrap();
                model.insert(key);
            }
        }
        world.filter = None;
        let rolled_up: BTreeSet<_> =
            model.iter().map(|key| key.split_inclusive('/').next().unwrap()).collect();
        for limit in [2, 0, 1, 1000] {
            assert_eq!(
                list(&mut world, Some("/"), limit),
                Vec::from_iter(rolled_up.clone()),
                "{lie:?}, {limit}"
            );
            assert_eq!(
                list(&mut world, None, limit),
                Vec::from_iter(model.clone()),
                "{lie:?}, {limit}"
            );
        }
    }
}

#[test]
fn forged_name_is_not_taken_on_the_word_of_one_server() {
    let mut world = cluster(4, &[]);
    world.put(0, "k", "v").unwrap();
    world.corrupt(0, &[Lie::ForgeVersion]);
    world.lose(|packet| asks(packet, &[3]));
    // Its answer is dropped whole, which leaves no quorum.
    assert!(world.run_job(1, ListAll::new(world.listing(None, 10))).is_err());
    world.filter = None;
    assert_eq!(list(&mut world, None, 10), ["k"]);
}

#[test]
fn listing_counts_only_ranges_that_a_server_is_ready_for() {
    let mut world = cluster(4, &[]);
    fill(&mut world, 50, 8);
    world.lose(|packet| sync(packet).is_some());
    (0..3).for_each(|old| _ = world.join(Some(old)));
    assert!(world.run_job(1, ListAll::new(world.listing(None, 1000))).is_err());
    world.filter = None;
    assert_eq!(list(&mut world, None, 1000).len(), 50);
}

#[test]
fn folder_costs_one_header_from_each_server_however_many_keys_it_has() {
    let mut world = cluster(4, &[]);
    (0..200).for_each(|number| _ = world.put(0, &format!("{}/{number}", number % 2), "v").unwrap());
    world.run_for(SECOND);
    let sent = note_headers(&mut world);
    assert_eq!(list(&mut world, Some("/"), 1000), ["0/", "1/"]);
    world.run_for(SECOND);
    assert_eq!(sent.take(), [2; 4]);
}

#[test]
fn liar_that_replays_a_deleted_folder_costs_no_page_for_each_key() {
    let mut world = cluster(4, &[]);
    world.corrupt(0, &[Lie::Truth]);
    let keys: Vec<_> = (0..100).map(|number| format!("gone/{number}")).collect();
    keys.iter().for_each(|key| _ = world.put(0, key, "v").unwrap());
    world.lose(|packet| is_write(packet) && asks(packet, &[0]));
    keys.iter().for_each(|key| _ = world.perform(0, world.delete_task(key)).unwrap());
    world.crash(3);
    let pages = Rc::new(std::cell::Cell::new(0));
    let counted = pages.clone();
    world.lose(move |packet| {
        let lists = matches!(&packet.envelope.body, Body::Request(it) if matches!(it.action, dbqs_dht::protocol::message::Action::List(_)));
        counted.update(|count| count + usize::from(lists && asks(packet, &[1])));
        sync(packet).is_some()
    });
    assert_eq!(list(&mut world, Some("/"), 1000), [""; 0]);
    assert_eq!(pages.get(), 2);
}

#[test]
fn damaged_name_fails_that_servers_page_and_is_healed() {
    let mut world = cluster(4, &[]);
    world.put(0, "k", "value").unwrap();
    world.run_for(SECOND);
    let sound = row(&world, 1, Table::Names, "k");
    rot(&world, 1, Table::Names, "k");
    world.lose(|packet| asks(packet, &[2]));
    assert_eq!(list(&mut world, None, 10), ["k"]);
    assert_eq!(row(&world, 1, Table::Names, "k"), sound);
}

/// Starts to note how many headers each answer to a listing has.
fn note_headers(world: &mut World) -> Rc<RefCell<Vec<usize>>> {
    record(world, |packet| match &packet.envelope.body {
        Body::Reply(Reply { answer: Answer::Listed(it), .. }) => Some(it.headers.len()),
        _ => None,
    })
}

fn delete_all(world: &mut World, count: usize) {
    let tasks = Vec::from_iter((0..count).map(|key| world.delete_task(&key.to_string())));
    let tickets = Vec::from_iter(tasks.into_iter().map(|task| world.start(0, task, 60 * SECOND)));
    tickets.into_iter().for_each(|ticket| _ = world.finish(ticket).unwrap());
}

#[test]
fn deleted_keys_cost_a_listing_nothing_from_level_2_even_with_a_server_down() {
    for (level, headers) in [(Level::ONE, 301), (Level::HIGHEST, 1)] {
        let mut world = cluster_at(level, 4, &[]);
        fill(&mut world, 301, 8);
        world.crash(3);
        delete_all(&mut world, 300);
        world.run_for(SECOND);
        let sent = note_headers(&mut world);
        assert_eq!(list(&mut world, None, 1000), ["300"]);
        assert_eq!(sent.take(), [headers; 3]);
        assert_eq!(world.get(1, "0").unwrap(), None);
        assert_eq!(world.node(0).report().stored.tombstones, 300);
    }
}

#[test]
fn tombstone_that_a_restart_left_listed_costs_only_one_listing() {
    let mut world = cluster(4, &[]);
    fill(&mut world, 10, 8);
    world.lose(|packet| sync(packet).is_some());
    delete_all(&mut world, 10);
    world.run_for(SECOND / 10);
    (0..4).for_each(|server| world.restart(server));
    let sent = note_headers(&mut world);
    for headers in [10, 0] {
        assert_eq!(list(&mut world, None, 1000), [""; 0]);
        world.run_for(SECOND);
        assert_eq!(sent.take().into_iter().max(), Some(headers));
    }
}

#[test]
fn tombstone_that_no_quorum_holds_is_listed() {
    let mut world = cluster(4, &["repair_every=1h"]);
    world.run_for(5 * SECOND);
    world.corrupt(0, &[Lie::Deny]);
    world.lose(|packet| asks(packet, &[3]));
    world.put(0, "k", "v").unwrap();
    world.lose(|packet| is_write(packet) && asks(packet, &[2, 3]));
    world.perform(0, world.delete_task("k")).unwrap_err();
    world.run_for(10 * SECOND);

    world.lose(|packet| asks(packet, &[2]));
    assert_eq!(list(&mut world, None, 10), [""; 0]);
    world.lose(|packet| asks(packet, &[1]));
    assert_eq!(world.get(1, "k").unwrap(), None);
}

#[test]
fn flood_of_deleted_names_is_outvoted_by_a_slow_server_and_costs_no_reads() {
    let mut world = cluster(4, &["repair_every=1h"]);
    world.run_for(5 * SECOND);
    fill(&mut world, 1501, 8);
    world.lose(|packet| asks(packet, &[0]));
    delete_all(&mut world, 1500);
    world.run_for(SECOND);
    world.get(1, "0").unwrap();
    let requests = record(&mut world, |packet| asks(packet, &[1]).then_some(()));
    world.pause(dbqs_sim::Host::Server(3), SECOND / 2);
    assert_eq!(list(&mut world, None, 1000), ["1500"]);
    assert_eq!(requests.take().len(), 1);
}
