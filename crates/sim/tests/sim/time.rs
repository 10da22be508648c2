//! The agreed time, and the periods that are measured by it.

use std::time::Duration;

use dbqs_config::{Level, State, UnixTime, request::Change};
use dbqs_sim::{Host::Server, World, faults::liar::Lie};

use crate::support::{SECOND, cluster, cluster_at};

const YEAR_IN_SECONDS: i64 = 365 * 86_400;

fn agreed(world: &World) -> UnixTime {
    world.newest().parameters().time.unwrap()
}

#[test]
fn one_member_cannot_move_the_agreed_time() {
    for (member, error) in (0..4).zip([YEAR_IN_SECONDS, -YEAR_IN_SECONDS].into_iter().cycle()) {
        let mut world = cluster(4, &["epoch_every=1s"]);
        world.wall_clock_errors.insert(Server(member), error);
        world.corrupt(member, &[Lie::FalseReports]);
        world.run_for(SECOND / 2);
        for _ in 0..8 {
            world.run_for(SECOND);
            let right = world.wall_clock(Server((member + 1) % 4));
            assert!((agreed(&world)..=agreed(&world).plus(2 * SECOND)).contains(&right));
        }
    }
}

#[test]
fn jump_of_every_clock_moves_the_agreed_time_at_most_at_twice_the_speed_and_never_back() {
    let mut world = cluster(4, &["epoch_every=1s"]);
    world.run_for(3 * SECOND);
    let before = agreed(&world);
    world.wall_clock_errors.extend((0..4).map(|server| (Server(server), YEAR_IN_SECONDS)));
    world.run_for(10 * SECOND);
    let (ahead, epoch) = (agreed(&world), world.newest().epoch());
    assert!((before.plus(15 * SECOND)..=before.plus(22 * SECOND)).contains(&ahead));

    world.wall_clock_errors.clear();
    world.run_for(5 * SECOND);
    assert!(world.newest().epoch().0 >= epoch.0 + 4 && agreed(&world) <= ahead.plus(2 * SECOND));
    assert!(agreed(&world) >= ahead);
    world.run_for(20 * SECOND);
    assert!(agreed(&world).plus(2 * SECOND) >= world.wall_clock(Server(0)));
}

/// Evicts a server that is outside the membership service.
fn evict_one(world: &mut World) -> usize {
    let server = (0..6).find(|it| !world.service().contains(it)).unwrap();
    world.crash(server);
    world.expect("it is evicted", |world| world.state(server) == Some(State::Inactive));
    server
}

#[test]
fn many_changes_in_a_row_do_not_hasten_a_removal() {
    for setting in ["remove_after=1m", "remove_after=6"] {
        let mut world = cluster(6, &["evict_after=5", setting, "epoch_every=10s"]);
        let (server, began) = (evict_one(&mut world), world.now());
        (0..20).for_each(|_| world.set(&[]).unwrap());
        assert_eq!(world.state(server), Some(State::Inactive));
        world.expect("it is removed", |world| world.state(server) == Some(State::Retiring));
        assert!((59 * SECOND..72 * SECOND).contains(&(world.now() - began)), "{setting}");
        assert!(world.newest().roster().evicted_at.is_empty());
    }
}

#[test]
fn upgrade_turns_remove_after_into_the_time_that_it_stood_for() {
    let mut world =
        cluster_at(Level::ONE, 6, &["evict_after=5", "remove_after=6", "epoch_every=10s"]);
    let server = evict_one(&mut world);
    world.change(Change::Upgrade(Level::TWO)).unwrap();
    world.set(&["epoch_every=1s"]).unwrap();
    assert_eq!(world.newest().parameters().remove_after, Duration::from_secs(60));
    world.run_for(55 * SECOND);
    assert_eq!(world.state(server), Some(State::Inactive));
    world.run_for(10 * SECOND);
    assert_eq!(world.state(server), Some(State::Retiring));
}
