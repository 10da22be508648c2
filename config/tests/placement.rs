#![cfg(test)]

use std::{collections::BTreeMap, sync::Arc};

use dbqs_config::{Admission, Epoch, Policy, Range, RangeSet, Ring, Roles, Roster, Server, State};
use dbqs_crypto::{Hash, PublicKey, Rng};
use rand::{Rng as _, SeedableRng};

fn roster(servers: &[(Option<&str>, u16)]) -> Roster {
    let mut roster = Roster::default();
    for (number, (zone, weight)) in servers.iter().enumerate() {
        let admission = Admission {
            salt: [0; 16],
            name: format!("n{number}"),
            key: PublicKey([0; 32]),
            forward_key: Hash::default(),
            address: "localhost:1".into(),
            zone: zone.map(String::from),
            weight: *weight,
            roles: Roles::ALL,
            replaces: None,
        };
        let id = admission.id();
        roster.servers.insert(id, admission.into_server(State::Active, Epoch::FIRST).into());
    }
    roster
}

fn ring(roster: &Roster, settings: &[&str]) -> Arc<Ring> {
    let mut policy = Policy::default();
    settings.iter().for_each(|setting| policy.set(setting).unwrap());
    Ring::following(None, &policy, roster)
}

fn most_from_one_zone(zones: &[&str], settings: &[&str]) -> usize {
    let roster = roster(&zones.iter().map(|zone| (Some(*zone), 1)).collect::<Vec<_>>());
    let groups = ring(&roster, settings).groups_over(Range::ALL);
    let most = groups.iter().flat_map(|(_, group)| {
        assert_eq!(group.members.len(), group.resilience.group_size());
        let mut counts = BTreeMap::<_, usize>::new();
        for member in &group.members {
            *counts.entry(&roster.servers[member].zone).or_default() += 1;
        }
        counts.into_values()
    });
    most.max().unwrap()
}

#[test]
fn groups_follow_byzantine_and_crash() {
    let roster = roster(&[(None, 1); 12]);
    for (b, c, size, quorum) in
        [(0, 0, 1, 1), (1, 0, 4, 3), (0, 3, 7, 4), (2, 0, 7, 5), (2, 1, 9, 6)]
    {
        let group = ring(&roster, &[&format!("byzantine={b}"), &format!("crash={c}")]).group(9);
        assert_eq!((group.members.len(), group.quorum()), (size, quorum));
    }
}

#[test]
fn groups_spread_over_zones_as_far_as_possible() {
    assert_eq!(most_from_one_zone(&["a", "a", "a", "b", "b", "c", "d"], &[]), 1);
    assert_eq!(most_from_one_zone(&["a", "a", "a", "b", "b", "b"], &[]), 2);
    assert_eq!(most_from_one_zone(&["a", "a", "a", "a", "b"], &[]), 3);
    assert_eq!(most_from_one_zone(&["a", "a", "b", "b", "c", "c", "c", "d"], &["byzantine=2"]), 2);
}

#[test]
fn share_of_the_ring_follows_weight() {
    let mut servers = vec![(None, 2); 40];
    servers.push((None, 6));
    let roster = roster(&servers);
    let ring = ring(&roster, &[]);
    for (id, server) in roster.iter_servers() {
        let share: f64 = ring.ranges_of(id).iter().map(Range::share).sum();
        let fair = 4.0 * f64::from(server.weight) / 86.0;
        assert!((0.8..1.2).contains(&(share / fair)), "{share} against {fair}");
    }
}

#[test]
fn ranges_of_a_server_are_exactly_those_whose_group_has_it() {
    let mut rng = Rng::seed_from_u64(1);
    for _ in 0..100 {
        let zones = [None, Some("a"), Some("b"), Some("c")];
        let servers: Vec<_> = (0..rng.gen_range(4..12))
            .map(|_| (zones[rng.gen_range(0..4)], rng.gen_range(1..3)))
            .collect();
        let roster = roster(&servers);
        let ring = ring(&roster, &[&format!("tokens={}", rng.gen_range(1..5))]);
        let groups = ring.groups_over(Range::ALL);
        for id in roster.servers.keys() {
            let held = groups.iter().filter(|(_, group)| group.has(*id)).map(|(range, _)| *range);
            assert_eq!(ring.ranges_of(*id), held.collect());
        }
        for (range, group) in &groups {
            assert_eq!([&ring.group(range.first()), &ring.group(range.last())], [group; 2]);
        }
    }
}

#[test]
fn ring_does_not_depend_on_the_one_before_it() {
    let mut rng = Rng::seed_from_u64(3);
    let mut previous = None;
    for _ in 0..200 {
        let servers: Vec<_> = (0..12).map(|_| (None, 1)).collect();
        let mut roster = roster(&servers);
        for (id, server) in roster.servers.clone() {
            let weight = rng.gen_range(1..3);
            match rng.gen_range(0..4) {
                0 => roster.servers.remove(&id),
                _ => roster.servers.insert(id, Server { weight, ..(*server).clone() }.into()),
            };
        }
        let mut policy = Policy::default();
        policy.set(&format!("tokens={}", rng.gen_range(3..5))).unwrap();
        let followed = Ring::following(previous.as_ref(), &policy, &roster);
        let fresh = Ring::following(None, &policy, &roster);
        assert_eq!(followed.groups_over(Range::ALL), fresh.groups_over(Range::ALL));
        previous = Some(followed);
    }
}

#[test]
fn range_sets_agree_with_sets_of_points() {
    let points: Vec<u64> = (0..8).chain(u64::MAX - 7..=u64::MAX).collect();
    let mut rng = Rng::seed_from_u64(2);
    for _ in 0..2000 {
        let [a, b, c] = [(); 3].map(|()| {
            let mut point = || points[rng.gen_range(0..points.len())];
            (0..4).filter_map(|_| Range::new(point(), point())).collect::<RangeSet>()
        });
        let mut inserted = a.clone();
        b.iter().for_each(|range| inserted.insert(range));
        assert_eq!(inserted, a.union(&b));
        let twice = RangeSet::covered_by(Range::ALL, [&a, &b, &c], 2);
        for &point in &points {
            let [in_a, in_b, in_c] =
                [&a, &b, &c].map(|set| set.iter().any(|it| it.contains(point)));
            assert_eq!(inserted.contains(point), in_a || in_b);
            assert_eq!(a.intersect(&b).contains(point), in_a && in_b);
            assert_eq!(a.minus(&b).contains(point), in_a && !in_b);
            assert_eq!(
                twice.contains(point),
                u8::from(in_a) + u8::from(in_b) + u8::from(in_c) >= 2
            );
        }
    }
}
