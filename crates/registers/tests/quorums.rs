//! Quorum sizes, against every pair of quorums of small systems.
#![cfg(test)]

use dbqs_crypto::{PublicKey, Rng};
use dbqs_registers::churn::Parameters;
use dbqs_registers::design::{Design, PROTOCOLS};
use dbqs_registers::thresholds::{Scheme, System};
use dbqs_registers::views::{Bounds, Footprint, Rule};
use rand::SeedableRng;

/// Sets of servers are bit masks.
fn subsets(of: u64, size: usize) -> Vec<u64> {
    let all = std::iter::successors(Some(of), |set| (*set > 0).then(|| (set - 1) & of));
    all.filter(|set| set.count_ones() as usize == size).collect()
}

fn least_overlap(first: &[u64], second: &[u64]) -> usize {
    first
        .iter()
        .flat_map(|a| second.iter().map(move |b| (a & b).count_ones() as usize))
        .min()
        .unwrap()
}

fn all_bounds() -> impl Iterator<Item = Bounds> {
    (0..3 * 2 * 4).map(|it| Bounds { byzantine: it % 3, crash: it / 3 % 2, spread: it / 6 })
}

#[test]
fn quorums_of_a_view_overlap_enough_and_survive_its_faults() {
    for (rule, bounds) in [Rule::Dissemination, Rule::Masking]
        .into_iter()
        .flat_map(|rule| all_bounds().map(move |it| (rule, it)))
    {
        let [b, f, m] = [bounds.byzantine, bounds.crash, bounds.spread].map(usize::from);
        for servers in 1..=11 {
            let size = bounds.quorum(rule, servers);
            assert_eq!(size.is_ok(), servers >= 2 * (b + f) + rule.overlap(b) + m.div_ceil(2));
            let Ok(size) = size else { continue };
            let quorums = subsets((1 << servers) - 1, size);
            assert!(
                least_overlap(&quorums, &quorums) >= rule.overlap(b) && size + b + f <= servers
            );
        }
    }
}

#[test]
fn views_share_a_generation_just_if_their_quorums_overlap_enough_and_whenever_the_paper_says_so() {
    let footprint = |servers: u64, bounds: Bounds, rule| {
        let quorum = bounds.quorum(rule, servers.count_ones() as usize).ok()?;
        let keys = (0..64).filter(|bit| servers >> bit & 1 == 1).map(|bit| PublicKey([bit; 32]));
        Some((
            Footprint { servers: keys.collect(), byzantine: bounds.byzantine.into(), quorum },
            subsets(servers, quorum),
        ))
    };
    let mut outcomes = [0; 2];
    for (rule, bounds) in [Rule::Dissemination, Rule::Masking]
        .into_iter()
        .flat_map(|rule| all_bounds().map(move |it| (rule, it)))
    {
        for case in 0..4 * 3 * 3 * 2u8 {
            let (servers, added, removed, raised) =
                (4 + case % 4, case / 4 % 3, case / 12 % 3, case / 36);
            let old = footprint((1 << servers) - 1, bounds, rule);
            let new = footprint(
                (1 << (servers + added)) - (1 << removed),
                Bounds { byzantine: bounds.byzantine + raised, ..bounds },
                rule,
            );
            let Some((old, new)) = old.zip(new) else { continue };
            let meets = old.0.meets(&new.0, rule);
            assert_eq!(meets, least_overlap(&old.1, &new.1) >= rule.overlap(new.0.byzantine));
            assert!(
                meets || rule != Rule::Dissemination || added + removed + raised > bounds.spread
            );
            outcomes[usize::from(meets)] += 1;
        }
    }
    assert!(outcomes.iter().all(|count| *count > 100));
}

/// Draws until it has as many as there are.
fn quorums(system: System, width: usize) -> Vec<u64> {
    let (rng, mut found, mut misses) =
        (&mut Rng::seed_from_u64(1), std::collections::BTreeSet::new(), 0);
    let choose = (0..width).fold(1, |ways, taken| ways * (system.widest() - taken) / (taken + 1));
    let all = match system {
        System::Threshold { .. } => choose,
        System::Grid { .. } => choose * choose,
        System::Plane { order, .. } => (order * order + order + 1) * choose.pow(order as u32 + 1),
    };
    while found.len() < all {
        misses += usize::from(
            !found.insert(system.draw(width, rng).iter().map(|it| 1u64 << it).sum::<u64>()),
        );
        assert!(misses < 100 * all);
    }
    found.into_iter().collect()
}

#[test]
fn overlap_of_two_widths_is_that_of_their_worst_quorums() {
    let thresholds = (1..=9).map(|servers| System::Threshold { servers });
    let planes = [(2, 3), (2, 4), (3, 2), (4, 1), (5, 1)]
        .map(|(order, per_point)| System::Plane { order, per_point });
    for system in thresholds.chain((1..=6).map(|side| System::Grid { side })).chain(planes) {
        let by_width: Vec<_> =
            (1..=system.widest()).map(|width| (width, quorums(system, width))).collect();
        for (width, quorums) in &by_width {
            for (other, others) in &by_width {
                assert_eq!(
                    system.overlap(*width, *other),
                    least_overlap(quorums, others),
                    "{system:?} {width} {other}"
                );
            }
            for quorum in quorums {
                let holds = |set: u64| system.holds_quorum(*width, |server| set >> server & 1 == 1);
                assert!(holds(*quorum) && !holds(quorum & (quorum - 1)));
                assert_eq!(quorum.count_ones() as usize, system.size(*width));
            }
        }
    }
}

#[test]
fn each_step_overlaps_what_it_must_and_survives_the_liars() {
    let systems = (1..=25).flat_map(|it| {
        [
            System::Threshold { servers: it },
            System::Grid { side: it },
            System::Plane { order: 2, per_point: it },
        ]
    });
    for (system, case) in systems.flat_map(|system| (0..50).map(move |case| (system, case))) {
        let scheme =
            Scheme { system, least: case % 5, most: case / 5 % 5, read_optimised: case >= 25 };
        let (least, most) = (usize::from(scheme.least), usize::from(scheme.most));
        if scheme.check().is_err() {
            continue;
        }
        for other in [scheme.announce(), scheme.masking(scheme.least)] {
            assert!(
                system.overlap(scheme.announce(), other) > 2 * most
                    && other + most <= system.widest(),
                "{scheme:?}"
            );
        }
        for (now, then) in (scheme.least..=scheme.most)
            .flat_map(|now| (scheme.least..=scheme.most).map(move |then| (now, then)))
        {
            let (b, sizes, written) =
                (usize::from(now), scheme.sizes(now), scheme.sizes(then).write);
            let shares = |width| system.overlap(width, written);
            assert!(
                shares(sizes.read) > b + least
                    && shares(sizes.widened) > 2 * b
                    && shares(sizes.stamps) > b,
                "{scheme:?}"
            );
            assert!(sizes.widened.max(sizes.write) + b <= system.widest(), "{scheme:?}");
            if let System::Threshold { servers: n } = system
                && n % 2 == 1
            {
                let quorum = |b| n.div_ceil(2) + b;
                let papers = match scheme.read_optimised {
                    false => [quorum(b), quorum(b) + b - least, quorum(b)],
                    true => [quorum(2 * b) - most, quorum(2 * b) - most, quorum(most)],
                };
                assert_eq!([sizes.read, sizes.widened, sizes.write], papers);
            }
        }
    }
}

#[test]
fn plan_gives_the_papers_numbers_of_servers() {
    let needed = |byzantine, crash| {
        PROTOCOLS.map(|it| {
            it.plan(&Design { byzantine, crash, churn_rate: Some(0.0), ..Design::default() }, None)
                .map_or(0, |it| it.0)
        })
    };
    assert_eq!(needed(1, 0), [0, 4, 4, 5, 5, 5, 5, 5, 9, 35, 8]);
    assert_eq!(needed(1, 2), [0, 0, 8, 0, 9, 0, 9, 0, 0, 0, 0]);
    assert_eq!(needed(0, 2)[0], 5);
}

#[test]
fn churn_constraints_are_met_just_where_they_should_be() {
    for (servers, rate) in [(8, 0.0), (13, 0.02), (190, 0.05)] {
        assert!(Parameters::new(1, servers, rate).is_ok());
    }
    for (servers, rate, named) in [
        (7, 0.0, "< beta <="),
        (2, 0.0, "1 <= L^3 N - 2f"),
        (1000, 0.2, "1 - 2^(-1/4)"),
        (1000, f64::NAN, "0 <= a"),
    ] {
        assert!(Parameters::new(1, servers, rate).unwrap_err().to_string().contains(named));
    }
}
