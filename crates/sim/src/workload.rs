//! Clients that read and write a few keys, so that their operations collide.

use std::time::Duration;

use bytes::Bytes;
use dbqs_config::Time;
use dbqs_crypto::Hash;
use dbqs_dht::{
    client::{Done, Task, Ticket},
    message::Target,
    object::{Draft, Version},
};
use rand::Rng as _;

use crate::{Host, Violation, World, millis};

const BLOBS: u64 = 3;
/// Only the first client writes it, in one round where it can.
const SOLO_KEY: &str = "solo";

pub struct Workload {
    keys: usize,
    longest_pause: Duration,
    clients: Vec<Activity>,
    values: u64,
    solo_version: Option<Version>,
}

#[derive(Clone, Copy)]
enum Activity {
    RestingUntil(Time),
    Running { ticket: Ticket, writes_solo: bool },
}

fn blob(number: u64) -> Bytes {
    vec![number as u8; 1 + 3000 * number as usize].into()
}

impl Workload {
    pub fn new(world: &World, keys: usize, longest_pause: Duration) -> Self {
        let clients = vec![Activity::RestingUntil(Time::ZERO); world.clients.len()];
        Self { keys, longest_pause, clients, values: 0, solo_version: None }
    }

    /// Stops driving the last client, and gives its number.
    pub fn retire_last_client(&mut self) -> usize {
        self.clients.pop();
        self.clients.len()
    }

    pub fn run_for(&mut self, world: &mut World, duration: Duration) {
        let limit = world.now() + duration;
        while world.step(limit) {
            (0..self.clients.len()).for_each(|client| self.drive(world, client));
        }
    }

    fn drive(&mut self, world: &mut World, client: usize) {
        match self.clients[client] {
            Activity::RestingUntil(until)
                if until <= world.now() && !world.is_paused(Host::Client(client)) =>
            {
                let (task, writes_solo) = self.draw(world, client);
                // Some give up early, as a client that crashes would, and leave a write half done.
                let timeout = millis([15, 150, 3000, 3000][world.rng.gen_range(0..4)]);
                let ticket = world.start(client, task, timeout);
                self.clients[client] = Activity::Running { ticket, writes_solo };
            }
            Activity::RestingUntil(_) => {}
            Activity::Running { ticket, writes_solo } => {
                let Some(outcome) = world.take_outcome(ticket) else { return };
                match outcome {
                    Ok(Done::Written(version)) if writes_solo => self.solo_version = Some(version),
                    Err(failure) if failure.outcome_unknown => {
                        world.count("write of unknown outcome")
                    }
                    _ => {}
                }
                let pause = world.rng.gen_range(Duration::ZERO..=self.longest_pause);
                self.clients[client] = Activity::RestingUntil(world.now() + pause);
            }
        }
    }

    /// No two are alike. Some are too long for every replica to send them.
    fn new_value(&mut self, world: &mut World) -> Vec<u8> {
        self.values += 1;
        let mut value = self.values.to_be_bytes().to_vec();
        value.resize(if world.rng.gen_bool(0.2) { 5000 } else { 8 }, 0);
        value
    }

    fn draw(&mut self, world: &mut World, client: usize) -> (Task, bool) {
        let key = format!("key{}", world.rng.gen_range(0..self.keys));
        let blob = blob(world.rng.gen_range(0..BLOBS));
        let task = match world.rng.gen_range(0..100) {
            0..25 => {
                let value = self.new_value(world);
                world.write_task(&key, value, None)
            }
            25..29 => world.delete_task(&key),
            29..37 => Task::Read { target: Target::Record(world.name(&key)), with_value: false },
            37..39 => Task::Write {
                draft: Draft::blob(world.cluster.account.public(), blob),
                after: None,
            },
            39..44 => Task::Read { target: Target::Blob(Hash::of_bytes(&blob)), with_value: true },
            44..56 if client == 0 => {
                let value = self.new_value(world);
                return (world.write_task(SOLO_KEY, value, self.solo_version.take()), true);
            }
            44..52 => world.read_task(SOLO_KEY),
            _ => world.read_task(&key),
        };
        (task, false)
    }

    /// With the network healed and the liars still lying, every kind of operation must complete.
    pub fn demand_progress(&mut self, world: &mut World) -> Result<(), Violation> {
        let keys = (0..self.keys).map(|key| format!("key{key}")).chain([SOLO_KEY.into()]);
        let mut tasks = Vec::new();
        for key in keys {
            let value = self.new_value(world);
            tasks.extend([
                world.read_task(&key),
                world.write_task(&key, value, None),
                world.read_task(&key),
            ]);
        }
        let blobs = (0..BLOBS).map(|number| Target::Blob(Hash::of_bytes(&blob(number))));
        tasks.extend(blobs.map(|target| Task::Read { target, with_value: true }));
        for (number, task) in tasks.into_iter().enumerate() {
            let ticket = world.start(number % self.clients.len(), task, Duration::from_secs(30));
            world
                .finish(ticket)
                .map_err(|it| format!("no progress after healing: {:?}", it.trouble))?;
        }
        Ok(())
    }
}
