//! PBFT alone, over a machine that only remembers the order of its operations.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use dbqs_crypto::{
    Hash, Hasher, Rng, SecretKey,
    codec::{self, Malformed},
};
use dbqs_pbft::{
    Group, Machine, Output, Record, RecordKey, Replica,
    message::{Batch, Message, Phase, Vote},
};
use rand::{
    Rng as _, SeedableRng,
    seq::{IteratorRandom, SliceRandom},
};

use super::Run;
use crate::{
    Coverage, Host, Network, Violation,
    faults::liar::{Lie, pbft::Forger},
    millis,
    world::scheduler::Scheduler,
};

const TICK: Duration = Duration::from_millis(20);
const TIMEOUT: Duration = Duration::from_millis(200);
/// The one that a censor leaves out.
const CENSORED: u8 = 1;

#[derive(Default)]
struct Order(Vec<u8>);

impl Machine for Order {
    fn wants(&self, operation: &[u8]) -> bool {
        matches!(operation, [number] if !self.0.contains(number))
    }

    fn execute(&mut self, operation: &[u8]) {
        if self.wants(operation) {
            self.0.extend(operation);
        }
    }

    fn snapshot(&self) -> Vec<u8> {
        codec::encode(&self.0)
    }

    fn restore(&mut self, snapshot: &[u8]) -> Result<(), Malformed> {
        codec::decode(snapshot).map(|order| self.0 = order)
    }
}

enum Event {
    Arrive { from: usize, to: usize, message: Box<Message> },
    Tick(usize),
    Synced { process: usize, life: u32 },
}

/// Twins are two processes of one member.
struct Process {
    member: usize,
    replica: Replica<Order>,
    log: BTreeMap<RecordKey, Record>,
    /// Waiting for the disk, with the order that had been reached.
    syncing: Option<(Output, Vec<u8>)>,
    life: u32,
    lies: Vec<Lie>,
    proposed: Batch,
}

/// Messages of one kind that never reach some processes. It leaves batches prepared or committed at
/// only a few, which is where view changes go wrong.
struct Blockade {
    blocks: fn(&Message) -> bool,
    victims: Vec<usize>,
}

struct Cluster {
    group: Group,
    keys: Vec<SecretKey>,
    processes: Vec<Process>,
    network: Network,
    blockade: Option<Blockade>,
    scheduler: Scheduler<Event>,
    rng: Rng,
    /// The longest order that a correct member has synced.
    agreed: Vec<u8>,
    /// What each correct member has voted, by phase, view and slot; and the latest view it has asked for.
    votes: BTreeMap<(usize, Phase, u64, u64), Hash>,
    left_views: BTreeMap<usize, u64>,
    coverage: Coverage,
    digest: Hasher,
}

fn phase_of(message: &Message) -> Option<Phase> {
    match message {
        Message::Vote(vote) | Message::Propose { vote, .. } => Some(vote.unverified().phase),
        _ => None,
    }
}

impl Cluster {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let faults = if rng.gen_bool(0.2) { 2 } else { 1 };
        let keys: Vec<_> = (0..3 * faults + 1).map(|_| SecretKey::generate(&mut rng)).collect();
        let group = Group {
            scope: Hash::of("pbft suite", &seed),
            members: keys.iter().map(SecretKey::public).collect(),
            first_primary: 0,
            timeout: TIMEOUT,
            checkpoint_every: rng.gen_range(2..6),
        };
        let mut roles: Vec<_> = (0..keys.len()).map(|member| (member, Vec::new())).collect();
        // The first primaries are the likeliest to be faulty, so that they get their turn.
        for member in (0..=faults + 1).choose_multiple(&mut rng, faults) {
            roles[member].1 = match rng.gen_range(0..10) {
                0 => vec![Lie::Mute],
                1..4 => {
                    roles.push((member, vec![Lie::Truth]));
                    vec![Lie::Truth]
                }
                _ => Lie::draw(&[Lie::IN_PBFT], &mut rng),
            };
        }
        let mut scheduler = Scheduler::new();
        let processes = (roles.into_iter().enumerate()).map(|(process, (member, lies))| {
            scheduler.at(rng.gen_range(Duration::ZERO..TICK), Event::Tick(process));
            let replica =
                Replica::new(group.clone(), member, keys[member].clone(), Order::default(), [])
                    .unwrap();
            Process {
                member,
                replica,
                log: BTreeMap::new(),
                syncing: None,
                life: 0,
                lies,
                proposed: Batch::default(),
            }
        });
        Self {
            processes: processes.collect(),
            network: Network::hostile(&mut rng),
            blockade: None,
            agreed: Vec::new(),
            votes: BTreeMap::new(),
            left_views: BTreeMap::new(),
            coverage: Coverage::new(),
            digest: Hasher::new("simulation"),
            group,
            keys,
            scheduler,
            rng,
        }
    }

    fn correct(&self) -> impl Iterator<Item = &Process> {
        self.processes.iter().filter(|process| process.lies.is_empty())
    }

    fn restart(&mut self, index: usize) {
        let process = &mut self.processes[index];
        if let Some((output, _)) = process.syncing.take().filter(|_| self.rng.gen_bool(0.5)) {
            write(&mut process.log, output.log);
        }
        let (key, records) = (self.keys[process.member].clone(), process.log.values().cloned());
        process.replica =
            Replica::new(self.group.clone(), process.member, key, Order::default(), records)
                .unwrap();
        process.life += 1;
        *self.coverage.entry("restart").or_default() += 1;
    }

    /// To one correct member only, which must get it past a primary that does not want it.
    fn submit(&mut self, number: u8) {
        let correct = self.processes.iter_mut().filter(|process| process.lies.is_empty());
        correct
            .choose(&mut self.rng)
            .unwrap()
            .replica
            .submit(self.scheduler.now(), Bytes::from(vec![number]));
    }

    fn strike(&mut self) {
        let everyone: Vec<_> = (0..self.processes.len()).collect();
        let blockades: [fn(&Message) -> bool; 4] = [
            |it| {
                phase_of(it) == Some(Phase::Commit)
                    || matches!(it, Message::Decided(_) | Message::Stable(_))
            },
            |it| phase_of(it).is_some() || matches!(it, Message::Decided(_) | Message::Stable(_)),
            |it| matches!(it, Message::NewView { .. }),
            |it| matches!(it, Message::Checkpoint(_)),
        ];
        match self.rng.gen_range(0..10) {
            0 | 1 => {
                let process = self.rng.gen_range(0..everyone.len());
                self.restart(process);
            }
            2 => everyone.into_iter().for_each(|process| self.restart(process)),
            3 | 4 => {
                self.network.cut.clear();
                self.network.partition(
                    &everyone.into_iter().map(Host::Server).collect::<Vec<_>>(),
                    &mut self.rng,
                );
            }
            5 => {
                // A star: everyone reaches only its hub.
                let hub = self.rng.gen_range(0..everyone.len());
                let pairs = everyone.iter().flat_map(|a| everyone.iter().map(move |b| (*a, *b)));
                self.network.cut = pairs
                    .filter(|(a, b)| ![*a, *b].contains(&hub))
                    .map(|(a, b)| (Host::Server(a), Host::Server(b)))
                    .collect();
            }
            6..9 => {
                let spared = self.rng.gen_range(0..3);
                let victims = everyone
                    .choose_multiple(&mut self.rng, everyone.len() - spared)
                    .copied()
                    .collect();
                self.blockade =
                    Some(Blockade { blocks: *blockades.choose(&mut self.rng).unwrap(), victims });
                self.network.cut.clear();
            }
            _ => (self.blockade, self.network.cut) = Default::default(),
        }
    }

    fn run_for(&mut self, duration: Duration) -> Result<(), Violation> {
        let limit = self.scheduler.now() + duration;
        while let Some(event) = self.scheduler.next(limit) {
            let now = self.scheduler.now();
            let index = match event {
                Event::Tick(process) => {
                    self.scheduler.at(now + TICK, Event::Tick(process));
                    process
                }
                Event::Arrive { from, to, message } => {
                    let (sender, honest) =
                        (self.processes[from].member, self.processes[from].lies.is_empty());
                    let process = &mut self.processes[to];
                    let censors = process.lies.contains(&Lie::Censor)
                        && *message == Message::Request(vec![CENSORED].into());
                    if !censors
                        && process.replica.handle_message(now, sender, *message).is_err()
                        && honest
                    {
                        return Err(format!(
                            "a message of the correct member {sender} was rejected"
                        ));
                    }
                    to
                }
                Event::Synced { process, life } if life == self.processes[process].life => {
                    self.finish_sync(process)?;
                    process
                }
                Event::Synced { .. } => continue,
            };
            let process = &mut self.processes[index];
            if process.syncing.is_none() {
                let output = process.replica.poll_output(now);
                if !output.log.is_empty() || !output.messages.is_empty() {
                    process.syncing = Some((output, process.replica.machine().0.clone()));
                    self.scheduler.at(
                        now + self.rng.gen_range(Duration::ZERO..millis(8)),
                        Event::Synced { process: index, life: process.life },
                    );
                }
            }
        }
        Ok(())
    }

    fn finish_sync(&mut self, index: usize) -> Result<(), Violation> {
        let process = &mut self.processes[index];
        let (output, order) = process.syncing.take().unwrap();
        write(&mut process.log, output.log);
        if process.lies.is_empty() {
            if !order.starts_with(&self.agreed) && !self.agreed.starts_with(&order) {
                return Err(format!("correct members executed {order:?} and {:?}", self.agreed));
            }
            if process.log.len() as u64 > 2 * self.group.checkpoint_every + 2 {
                return Err("the log has outgrown its watermarks".into());
            }
            if output.equivocators.iter().any(|member| self.processes[*member].lies.is_empty()) {
                return Err("a correct member was accused of voting twice".into());
            }
            self.agreed = order.max(std::mem::take(&mut self.agreed));
        }
        output
            .messages
            .into_iter()
            .try_for_each(|(member, message)| self.send(index, member, message))
    }

    fn check_vote(&mut self, member: usize, message: &Message) -> Result<(), Violation> {
        match message {
            Message::ViewChange { change, .. } => {
                _ = self.left_views.insert(member, change.unverified().view)
            }
            Message::Vote(vote) | Message::Propose { vote, .. } => {
                let Vote { phase, view, slot, batch } = *vote.unverified();
                let late = self.left_views.get(&member).is_some_and(|left| view < *left);
                let new = !self.votes.contains_key(&(member, phase, view, slot));
                if *self.votes.entry((member, phase, view, slot)).or_insert(batch) != batch
                    || (new && late)
                {
                    return Err(format!(
                        "member {member} voted twice, or in a view that it had left"
                    ));
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn send(&mut self, from: usize, member: usize, mut message: Message) -> Result<(), Violation> {
        let process = &mut self.processes[from];
        if process.lies.is_empty() {
            let sender = process.member;
            self.check_vote(sender, &message)?;
        } else {
            let lie = Lie::pick(&process.lies, Lie::IN_PBFT, &mut self.rng);
            if lie == Lie::Mute {
                return Ok(());
            }
            let forger = Forger {
                key: &self.keys[process.member],
                scope: self.group.scope,
                members: self.keys.len(),
            };
            message = forger.distort(lie, member, message, &mut process.proposed, &mut self.rng);
        }
        if let Some(path) = crate::checks::coverage::pbft_path(&message) {
            *self.coverage.entry(path).or_default() += 1;
        }
        self.digest.update(&codec::encode(&(self.scheduler.now(), from, member, &message)));
        for to in (0..self.processes.len()).filter(|to| self.processes[*to].member == member) {
            if self
                .blockade
                .as_ref()
                .is_some_and(|it| it.victims.contains(&to) && (it.blocks)(&message))
            {
                continue;
            }
            for delay in self.network.delays(Host::Server(from), Host::Server(to), &mut self.rng) {
                self.scheduler.at(
                    self.scheduler.now() + delay,
                    Event::Arrive { from, to, message: message.clone().into() },
                );
            }
        }
        Ok(())
    }
}

fn write(log: &mut BTreeMap<RecordKey, Record>, changes: Vec<(RecordKey, Option<Record>)>) {
    for (key, record) in changes {
        match record {
            Some(record) => log.insert(key, record),
            None => log.remove(&key),
        };
    }
}

pub fn run(seed: u64) -> Result<Run, Violation> {
    let mut cluster = Cluster::new(seed);
    let mut operations = 0;
    for _ in 0..10 {
        cluster.strike();
        for _ in 0..cluster.rng.gen_range(1..4) {
            operations += 1;
            cluster.submit(operations);
            let pause = millis(cluster.rng.gen_range(1..300));
            cluster.run_for(pause)?;
        }
    }
    (cluster.network, cluster.blockade) = Default::default();
    // Restarts may have lost them.
    (1..=operations).for_each(|number| cluster.submit(number));
    let limit = cluster.scheduler.now() + Duration::from_secs(600);
    let mut filler = operations;
    while cluster
        .correct()
        .any(|process| (1..=operations).any(|it| !process.replica.machine().0.contains(&it)))
    {
        if cluster.scheduler.now() > limit {
            return Err("no progress after healing".into());
        }
        // A censor that keeps ordering other things must be replaced all the same.
        filler = filler.saturating_add(1);
        cluster.submit(filler);
        cluster.run_for(TIMEOUT / 2)?;
    }
    Ok(Run { digest: cluster.digest.finish(), coverage: cluster.coverage })
}
