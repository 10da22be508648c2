//! Faults that pass: crashes, power cuts, pauses, partitions, clock jumps and full disks.

use dbqs_store::Space;
use rand::{Rng as _, seq::SliceRandom};

use crate::{Network, World, millis};

/// The servers that a mishap has brought down, and that will come back.
#[derive(Default)]
pub struct Nemesis {
    down: Vec<usize>,
}

impl Nemesis {
    pub fn begin(world: &mut World) -> Self {
        world.network = Network::hostile(&mut world.rng);
        world.slowest_sync = millis([1, 10, 100][world.rng.gen_range(0..3)]);
        world.slowest_cut = millis([1, 300][world.rng.gen_range(0..2)]);
        Self::default()
    }

    pub fn strike(&mut self, world: &mut World) {
        let up: Vec<_> =
            (0..world.servers.len()).filter(|it| world.servers[*it].node.is_some()).collect();
        let hosts: Vec<_> =
            world.hosts().into_iter().filter(|host| !world.is_paused(*host)).collect();
        match world.rng.gen_range(0..15) {
            14 => {
                world.count("wall clock set wrong");
                let host = *hosts.choose(&mut world.rng).unwrap();
                let error = [-2_000_000_000, -2, 2, 2_000_000_000].choose(&mut world.rng);
                world.wall_clock_errors.insert(host, *error.unwrap());
            }
            12 => {
                world.count("clock jump");
                let (host, jump) = (
                    *hosts.choose(&mut world.rng).unwrap(),
                    [500, 86_400_000].choose(&mut world.rng),
                );
                *world.clock_jumps.entry(host).or_default() += millis(*jump.unwrap());
            }
            13 => {
                world.count("full disk");
                for server in up.choose_multiple(&mut world.rng, 2) {
                    let space = *[Space::Reserve, Space::Exhausted].choose(&mut world.rng).unwrap();
                    world.servers[*server].node.as_mut().unwrap().set_disk_space(space);
                }
            }
            0 | 1 => {
                let Some(&server) = up.choose(&mut world.rng) else { return };
                world.count("crash");
                world.crash(server);
                self.down.push(server);
            }
            2 => {
                world.count("power cut everywhere");
                up.into_iter().for_each(|server| world.restart(server));
            }
            3 | 4 => {
                world.count("partition");
                world.network.cut.clear();
                world.network.partition(&hosts, &mut world.rng);
            }
            5 => {
                world.count("pause");
                let (host, pause) =
                    (*hosts.choose(&mut world.rng).unwrap(), world.rng.gen_range(10..3000));
                world.pause(host, millis(pause));
            }
            6..9 => world.network.cut.clear(),
            _ => self.down.drain(..).for_each(|server| world.restart(server)),
        }
    }

    pub fn heal(self, world: &mut World) {
        world.network = Network::default();
        (world.slowest_sync, world.slowest_cut) = (millis(2), millis(2));
        world
            .servers
            .iter_mut()
            .flat_map(|it| &mut it.node)
            .for_each(|it| it.set_disk_space(Space::Enough));

        self.down.into_iter().for_each(|server| world.restart(server));
    }
}
