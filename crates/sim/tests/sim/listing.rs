//! Listings, against a sorted set.

use std::collections::BTreeSet;

use dbqs_dht::{client::Item, protocol::message::Answer};
use dbqs_sim::{Host::Client, World, clients::jobs::ListAll, faults::liar::Lie};
use dbqs_store::Table;
use dbqs_wire::Body;
use rand::{Rng, seq::SliceRandom};

use crate::support::{SECOND, asks, cluster, fill, is_write, record, rot, row};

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
    world.lose(|packet| crate::support::sync(packet).is_some());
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
    let sent =
        record(&mut world, |packet| match &packet.envelope.body {
            Body::Reply(dbqs_dht::protocol::message::Reply {
                answer: Answer::Listed(it), ..
            }) if packet.to == Client(1) => Some(it.headers.len()),
            _ => None,
        });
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
    let pages = std::rc::Rc::new(std::cell::Cell::new(0));
    let counted = pages.clone();
    world.lose(move |packet| {
        let lists = matches!(&packet.envelope.body, Body::Request(it) if matches!(it.action, dbqs_dht::protocol::message::Action::List(_)));
        counted.update(|count| count + usize::from(lists && asks(packet, &[1])));
        crate::support::sync(packet).is_some()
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
