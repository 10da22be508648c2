//! Reads and writes in one configuration, with as many liars as a group tolerates.

use dbqs_config::Level;
use dbqs_crypto::Rng;
use rand::{Rng as _, SeedableRng, seq::IteratorRandom};

use super::Run;
use crate::{
    Setup, Violation, World,
    clients::workload::Workload,
    faults::{liar::Lie, nemesis::Nemesis},
    millis,
};

pub fn run(seed: u64) -> Result<Run, Violation> {
    run_altered(seed, |_| {})
}

/// `alter` sees the world before it starts.
pub fn run_altered(seed: u64, alter: impl FnOnce(&mut World)) -> Result<Run, Violation> {
    let rng = &mut Rng::seed_from_u64(!seed);
    let (byzantine, crash) = [(1, 0), (1, 0), (1, 0), (0, 1), (1, 1), (2, 0)][rng.gen_range(0..6)];
    let servers = (3 * byzantine + 2 * crash + 1).max(4) + rng.gen_range(0..3);
    let (byzantine_setting, crash_setting) =
        (format!("byzantine={byzantine}"), format!("crash={crash}"));
    // Every liar may be drawn for the membership service, which grants the leases.
    let faults_setting = format!("ms_faults={}", byzantine.max(1));
    let settings = [byzantine_setting.as_str(), &crash_setting, &faults_setting];
    let (level, zones) = (Level(rng.gen_range(1..=2)), rng.gen_range(0..5));
    let setup = Setup { level, zones, ..Setup::new(servers, rng.gen_range(2..6), &settings) };
    let mut world = World::new(seed, &setup);
    for server in (0..servers).choose_multiple(rng, byzantine) {
        world.corrupt(server, &Lie::draw(&[Lie::TO_CLIENTS], rng));
    }
    alter(&mut world);

    let mut workload = Workload::new(&world, rng.gen_range(1..4), millis(rng.gen_range(1..40)));
    workload.swaps = [0.0, 0.3, 0.9][rng.gen_range(0..3)];
    let mut nemesis = Nemesis::begin(&mut world);
    for _ in 0..12 {
        workload.run_for(&mut world, millis(rng.gen_range(50..600)));
        nemesis.strike(&mut world);
    }
    nemesis.heal(&mut world);
    workload.demand_progress(&mut world)?;
    world.history.check()?;
    Ok(Run::of(world))
}
