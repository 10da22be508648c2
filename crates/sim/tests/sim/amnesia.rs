//! A correct server whose disk has lost writes, and says so.

use dbqs_config::Level;
use dbqs_sim::{Host::Server, World};
use dbqs_store::{Store, Table};

use crate::support::{
    SECOND, asks, assert_whole, cluster_at, fill, hold, is_write, membership, record, records, sync,
};

fn end_epoch(world: &mut World) {
    let lease = format!("lease={}s", 100 + world.newest().epoch().0);
    world.set(&[&lease]).unwrap();
}

#[test]
fn server_fetches_again_the_objects_and_the_epochs_that_it_has_lost() {
    for (servers, probability) in [(4, 1.0), (4, 0.5), (7, 0.5)] {
        let mut world = cluster_at(Level::TWO, servers, &[]);
        fill(&mut world, 100, 4);
        let past = world.backups().swap_remove(0);
        (0..3).for_each(|_| end_epoch(&mut world));
        fill(&mut world, 200, 8);
        let held = records(&world, 0);
        world.tear_gap(0, &past, probability);
        world.run_for(SECOND);
        world.restart(0);
        assert!(!world.node(0).report().ready && records(&world, 0) < held);

        end_epoch(&mut world);
        world.settle();
        assert!(world.node(0).report().ready);
        assert_eq!(records(&world, 0), held);
        let store = &world.servers[0].machine.store;
        assert!(store.scan(Table::Headers, &[]).all(|it| store.has_value(&it.unwrap().0).unwrap()));
        world.crash(1);
        assert_whole(&mut world, 200, 8);
    }
}

#[test]
fn server_casts_no_vote_in_an_epoch_that_it_has_forgotten() {
    let mut world = cluster_at(Level::TWO, 4, &[]);
    let past = world.backups().swap_remove(0);
    (0..2).for_each(|_| end_epoch(&mut world));
    world.run_for(SECOND);
    let forgotten = world.newest().epoch();
    let spoken = record(&mut world, |it| {
        membership(it).filter(|_| it.from == Server(0)).map(|_| it.envelope.tip.epoch)
    });
    world.tear_gap(0, &past, 1.0);
    world.run_for(SECOND);
    (0..2).for_each(|_| end_epoch(&mut world));
    assert_eq!(spoken.borrow().iter().min(), Some(&forgotten.next()));
}

#[test]
fn forgotten_acknowledgement_is_made_good_although_a_liar_forgets_too() {
    let mut world = cluster_at(Level::TWO, 4, &[]);
    world.put(0, "k", "old").unwrap();
    world.run_for(3 * SECOND);
    let past = world.backups();
    world.lose(|it| is_write(it) && asks(it, &[2]));
    world.put(0, "k", "new").unwrap();
    world.run_for(SECOND / 10);
    world.roll_back(3, &past[3]);
    world.tear_gap(0, &past[0], 1.0);

    // Only server 1 has the write now, and it is slow.
    let slow =
        hold(&mut world, |it| asks(it, &[1]) || (it.from == Server(1) && sync(it).is_some()));
    end_epoch(&mut world);
    world.run_for(2 * SECOND);
    assert!(world.get(1, "k").is_err());
    drop(slow);
    world.lose(|it| asks(it, &[1]));
    world.settle();
    assert_eq!(world.get(1, "k").unwrap().unwrap(), "new");
}
