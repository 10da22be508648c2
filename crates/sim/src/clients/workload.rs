//! Clients that read and write a few keys, so that their operations collide.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use dbqs_config::{Level, Time};
use dbqs_crypto::Hash;
use dbqs_dht::{
    client::{Done, Item, OperationError, Task, Ticket},
    protocol::{
        message::Target,
        object::{Draft, Name, ObjectKey, Version},
    },
};
use rand::Rng as _;

use super::{
    jobs::{Download, Downloaded, ListAll, Runner, Upload},
    swap::{self, New, Seen, Swap, Swapped},
};
use crate::{
    Host, Violation, World,
    faults::writer::{BOTCHED_BUCKET, botched_chunk},
    millis,
};

const BLOBS: u64 = 3;
/// Only the first client writes it, in one round where it can.
const SOLO_KEY: &str = "solo";

pub struct Workload {
    keys: usize,
    longest_pause: Duration,
    clients: Vec<Activity>,
    values: u64,
    solo_version: Option<Version>,
    /// The share of operations that are uploads, downloads and listings.
    pub jobs: f64,
    /// The share that are conditional writes, from level 2 on.
    pub swaps: f64,
    /// What any client has last seen of each key. They share it, so that many write on one base.
    seen: BTreeMap<ObjectKey, Seen>,
}

enum Activity {
    RestingUntil(Time),
    Running {
        ticket: Ticket,
        writes_solo: bool,
    },
    Uploading(Box<Runner<Upload>>),
    Swapping(Box<Swap>),
    Downloading(Runner<Download>),
    /// The record has been asked for, and the chunks will not be before then.
    Dawdling(Time, Runner<Download>),
    Listing(Runner<ListAll>),
    /// It may fail in any way, but must end, and must get no correct server accused.
    ReadingBotched(Runner<Download>),
}

fn blob(number: u64) -> Bytes {
    value(number, 1 + 3000 * number as usize).into()
}

/// Each eight bytes give the value's number and their place in it, so that any part can be checked.
fn value(number: u64, length: usize) -> Vec<u8> {
    (0..).flat_map(|place: u64| (place << 32 | number).to_be_bytes()).take(length).collect()
}

fn is_part_of_a_value(piece: &[u8]) -> bool {
    let words = piece.as_chunks().0.iter().map(|it| u64::from_be_bytes(*it));
    words.clone().zip(words.skip(1)).all(|(word, next)| next == word + (1 << 32))
}

fn botched_name(world: &World) -> Name {
    Name { bucket: BOTCHED_BUCKET.into(), ..world.name("k") }
}

impl Workload {
    pub fn new(world: &World, keys: usize, longest_pause: Duration) -> Self {
        let clients = world.clients.iter().map(|_| Activity::RestingUntil(Time::ZERO)).collect();
        Self {
            keys,
            longest_pause,
            clients,
            values: 0,
            solo_version: None,
            jobs: 0.0,
            swaps: 0.0,
            seen: BTreeMap::new(),
        }
    }

    /// Stops driving the last client, and gives its number.
    pub fn retire_last_client(&mut self, world: &mut World) -> usize {
        if let Some(Activity::Swapping(swap)) = self.clients.pop() {
            swap.abandon(world);
        }
        self.clients.len()
    }

    pub fn run_for(&mut self, world: &mut World, duration: Duration) {
        let limit = world.now() + duration;
        while world.step(limit) {
            (0..self.clients.len()).for_each(|client| _ = self.drive(world, client));
        }
    }

    fn drive(&mut self, world: &mut World, client: usize) -> Option<()> {
        if world.is_paused(Host::Client(client)) {
            return None;
        }
        match &mut self.clients[client] {
            Activity::RestingUntil(until) => {
                if *until <= world.now() {
                    self.clients[client] = self.begin(world, client);
                }
                return None;
            }
            Activity::Dawdling(until, _) => {
                if *until <= world.now()
                    && let Activity::Dawdling(_, runner) = std::mem::replace(
                        &mut self.clients[client],
                        Activity::RestingUntil(Time::ZERO),
                    )
                {
                    self.clients[client] = Activity::Downloading(runner);
                }
                return None;
            }
            Activity::Running { ticket, writes_solo } => match world.take_outcome(*ticket)? {
                Ok(Done::Written(version)) if *writes_solo => self.solo_version = Some(version),
                Ok(Done::Read(Some(found))) => {
                    self.seen.insert(found.header.key(), swap::seen(Some(&found.header)));
                }
                Err(failure) if failure.outcome_unknown => world.count("write of unknown outcome"),
                _ => {}
            },
            Activity::Uploading(runner) => match runner.poll(world)? {
                Ok(_) => world.count("upload committed"),
                Err(OperationError::ChunkLost) => world.count("upload expired"),
                Err(_) => world.count("upload abandoned"),
            },
            Activity::Swapping(swap) => {
                if let Swapped::Written(seen) | Swapped::Refused(seen) = swap.poll(world)? {
                    self.seen.insert(swap.key, seen);
                }
            }
            Activity::Downloading(runner) => match runner.poll(world)? {
                Ok(Downloaded::ChunkMissing) => panic!("a committed object lacks a chunk"),
                Ok(Downloaded::Replaced) => world.count("download overtaken by collection"),
                Ok(Downloaded::Pieces(pieces)) if !pieces.is_empty() => {
                    assert!(
                        pieces.iter().all(|it| is_part_of_a_value(it)),
                        "a download has false bytes"
                    );
                    world.count("download")
                }
                _ => {}
            },
            Activity::ReadingBotched(runner) => {
                if runner.poll(world)? == Ok(Downloaded::ChunkMissing) {
                    world.count("botched chunk given up");
                }
            }
            Activity::Listing(runner) => {
                let began = runner.began;
                runner
                    .poll(world)?
                    .into_iter()
                    .for_each(|items| self.note_listing(world, began, items));
            }
        }
        let pause = world.rng.gen_range(Duration::ZERO..=self.longest_pause);
        self.clients[client] = Activity::RestingUntil(world.now() + pause);
        Some(())
    }

    fn begin(&mut self, world: &mut World, client: usize) -> Activity {
        // Some give up early, as a client that crashes would, and leave a write half done.
        let timeout = millis([15, 150, 3000, 3000][world.rng.gen_range(0..4)]);
        let level = world.clients[client].core.configuration().map(|it| it.level());
        if level >= Some(Level::TWO) && world.rng.gen_bool(self.swaps) {
            return Activity::Swapping(self.draw_swap(world, client, timeout).into());
        }
        if !world.rng.gen_bool(self.jobs) {
            let (task, writes_solo) = self.draw(world, client);
            return Activity::Running { ticket: world.start(client, task, timeout), writes_solo };
        }
        // Few keys, so that uploads race with each other and with collection.
        let key = format!("key{}", world.rng.gen_range(0..self.keys.min(2)));
        let name = world.name(&key);
        match world.rng.gen_range(0..11) {
            0..4 => {
                let mut upload = self.draw_upload(world, name);
                if world.rng.gen_bool(0.15) {
                    upload.tasks_left = world.rng.gen_range(1..8);
                    world.count("writer that dies");
                }
                Activity::Uploading(Runner::new(world, client, timeout, upload).into())
            }
            4 => {
                let download = Download::new(botched_name(world));
                Activity::ReadingBotched(Runner::new(world, client, timeout, download))
            }
            5..9 => {
                let mut download = Download::new(name);
                let start = 8 * world.rng.gen_range(0..600);
                download.range = world.rng.gen_bool(0.3).then_some(start..start + 1600);
                let mut runner = Runner::new(world, client, timeout, download);
                match runner.poll(world).is_none() && world.rng.gen_bool(0.3) {
                    true => Activity::Dawdling(world.now() + millis(1000), runner),
                    false => Activity::Downloading(runner),
                }
            }
            _ => {
                let limit = world.rng.gen_range(1..8);
                let listing = ListAll::new(world.listing(None, limit));
                Activity::Listing(Runner::new(world, client, timeout, listing))
            }
        }
    }

    fn draw_swap(&mut self, world: &mut World, client: usize, timeout: Duration) -> Swap {
        // Most go to the first key, so that they duel, and its bases are forgotten.
        let key = world.rng.gen_range(0..self.keys) * usize::from(world.rng.gen_bool(0.3));
        let name = world.name(&format!("key{key}"));
        let seen = self.seen.get(&name.object_key()).copied().flatten();
        let expected = seen.filter(|_| world.rng.gen_bool(0.9));
        let new = match world.rng.gen_range(0..8) {
            0 if expected.is_some() => New::Tombstone,
            1 | 2 if self.jobs > 0.0 => {
                let piece = Bytes::from(self.new_value_of(world, 0.7));
                New::Chunks(Box::new(match world.rng.r#gen() {
                    true => Upload::of_one_chunk(world, name.clone(), piece),
                    false => Upload::new(world, name.clone(), vec![piece], 1),
                }))
            }
            _ => New::Value(self.new_value(world).into()),
        };
        Swap::new(world, (client, timeout), name, expected, new)
    }

    fn draw_upload(&mut self, world: &mut World, name: Name) -> Upload {
        let piece = |own: &mut Self, world: &mut World| Bytes::from(own.new_value_of(world, 0.7));
        match world.rng.gen_range(0..10) {
            0 => {
                let (body, layout) = (piece(self, world), world.layout());
                let name = world.upload_name(botched_name(world), std::slice::from_ref(&body));
                let false_from = world.rng.gen_range(layout.data - 1..layout.total).into();
                let chunk = (body.len() as u64, botched_chunk(&name, &body, layout, false_from));
                Upload::of_chunks(world, name, vec![chunk], 1)
            }
            1 | 2 => {
                let piece = piece(self, world);
                Upload::of_one_chunk(world, name, piece)
            }
            _ => {
                let pieces = (0..world.rng.gen_range(1..4)).map(|_| piece(self, world)).collect();
                let most_links = world.rng.gen_range(1..4);
                Upload::new(world, name, pieces, most_links)
            }
        }
    }

    /// In byte order.
    fn all_keys(&self) -> Vec<String> {
        (0..self.keys).map(|key| format!("key{key}")).chain([SOLO_KEY.into()]).collect()
    }

    /// It counts as a read of every key.
    fn note_listing(&self, world: &mut World, began: i64, items: Vec<Item>) {
        world.count("listing");
        let mut items = items.into_iter().peekable();
        for key in
            self.all_keys().iter().map(|key| world.name(key).object_key()).collect::<Vec<_>>()
        {
            match items.next_if(|item| matches!(item, Item::Record(header) if header.key() == key))
            {
                Some(Item::Record(header)) => world.history.listed(key, began, Some(&header)),
                _ => world.history.listed(key, began, None),
            }
        }
        assert!(
            items.next().is_none(),
            "a listing is out of order, or shows a name that nobody wrote"
        );
    }

    fn new_value(&mut self, world: &mut World) -> Vec<u8> {
        self.new_value_of(world, 0.2)
    }

    /// No two are alike. With the probability `long` it is too long for every replica to send it, and long
    /// enough to be coded.
    fn new_value_of(&mut self, world: &mut World, long: f64) -> Vec<u8> {
        self.values += 1;
        value(self.values, if world.rng.gen_bool(long) { 5000 } else { 8 })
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

    /// Ends the conditional writes that are under way, and then has one succeed, on the base that they left.
    fn demand_swaps(&mut self, world: &mut World) -> Result<(), Violation> {
        for activity in &mut self.clients {
            if matches!(activity, Activity::Swapping(_))
                && let Activity::Swapping(swap) =
                    std::mem::replace(activity, Activity::RestingUntil(Time::ZERO))
            {
                swap.finish(world);
            }
        }
        if self.swaps == 0.0 || world.newest().level() < Level::TWO {
            return Ok(());
        }
        let mut expected = None;
        // Writes of unknown outcome may come to light meanwhile.
        for _ in 0..20 {
            let (name, new) = (world.name("key0"), New::Value(self.new_value(world).into()));
            match Swap::new(world, (0, Duration::from_secs(30)), name, expected, new).finish(world)
            {
                Swapped::Written(_) => return Ok(()),
                Swapped::Refused(current) => expected = current,
                failed => return Err(format!("no progress after healing: {failed:?}")),
            }
        }
        Err("after healing, every conditional write is refused".into())
    }

    /// With the network healed and the liars still lying, every kind of operation must complete.
    pub fn demand_progress(&mut self, world: &mut World) -> Result<(), Violation> {
        let stuck = |error| format!("no progress after healing: {error:?}");
        self.demand_swaps(world)?;
        let mut tasks = Vec::new();
        for key in self.all_keys() {
            if world.run_job(0, Download::new(world.name(&key))).map_err(stuck)?
                == Downloaded::ChunkMissing
            {
                return Err("a committed object lacks a chunk".into());
            }
            let value = self.new_value(world);
            tasks.extend([
                world.read_task(&key),
                world.write_task(&key, value, None),
                world.read_task(&key),
            ]);
        }
        let pieces = vec![self.new_value_of(world, 1.0).into()];
        let upload = Upload::new(world, world.name("key0"), pieces, 1);
        // A lease may be too short for an upload that a liar holds up.
        match world.run_job(0, upload) {
            Ok(_) | Err(OperationError::ChunkLost) => {}
            Err(error) => return Err(stuck(error)),
        }
        let blobs = (0..BLOBS).map(|number| Target::Blob(Hash::of_bytes(&blob(number))));
        tasks.extend(blobs.map(|target| Task::Read { target, with_value: true }));
        for (number, task) in tasks.into_iter().enumerate() {
            let ticket = world.start(number % self.clients.len(), task, Duration::from_secs(30));
            world.finish(ticket).map_err(|it| stuck(it.error))?;
        }
        let began = world.history.tick();
        let items = world.run_job(0, ListAll::new(world.listing(None, 3))).map_err(stuck)?;
        self.note_listing(world, began, items);
        Ok(())
    }

    /// Writes small values until no seal is above them, so that every chunk is garbage.
    pub fn outdate_all_chunks(&mut self, world: &mut World) -> Result<(), Violation> {
        let names = self.all_keys().into_iter().map(|key| world.name(&key));
        for name in names.chain([botched_name(world)]).collect::<Vec<_>>() {
            let record = name.object_key().id;
            let mut written = None;
            let highest_seal = |world: &World| {
                let seals = world.chunks().filter(|it| it.1.record == record).map(|it| it.1.seal);
                seals.filter(|seal| !seal.is_pending()).map(|seal| seal.version()).max()
            };
            while highest_seal(world) > written {
                // An upload that died may have had a fast clock, so the second write begins at its seal.
                let (value, after) = (self.new_value(world), written.and(highest_seal(world)));
                let draft =
                    Draft::record(name.clone(), value.len() as u64, Bytes::new(), value.into());
                written = match world.perform(0, Task::Write { draft, after }) {
                    Ok(Done::Written(version)) => Some(version),
                    other => return Err(format!("no progress after healing: {other:?}")),
                };
            }
        }
        Ok(())
    }
}
