//! Views that come and go under load. Servers that are removed turn hostile at once.

use std::collections::BTreeSet;

use dbqs_crypto::{Rng, SecretKey, Signed, codec};
use dbqs_registers::design::{Design, Kind, Known, Protocol};
use dbqs_registers::entry::Entry;
use dbqs_registers::role::{Change, Client, Task};
use dbqs_registers::views::{
    Bounds, Message, RATCHET_SECRET, Ratchet, Request, Rule, View, ViewClient, Vouch,
};
use dbqs_store::Store;
use rand::{Rng as _, SeedableRng, seq::IteratorRandom};

use super::{ADMINISTRATOR, Stage, forged, judge::Operation};
use crate::{Host, Network, Violation, millis, suites::Run};

pub type Views = Stage<ViewClient>;

const FAULTY_CLIENT: usize = 3;

#[derive(Clone, Copy, PartialEq)]
pub enum Lie {
    /// It has never been written.
    Stale,
    Forged,
    Silent,
    /// Any of those, or the truth, each time.
    Fickle,
}

impl Views {
    /// Server 0 is a publisher.
    pub fn over_views(seed: u64, protocol: Protocol, bounds: Bounds, servers: usize) -> Self {
        let design = Design {
            byzantine: bounds.byzantine,
            crash: bounds.crash,
            spread: bounds.spread,
            ..Design::default()
        };
        Self::new(seed, protocol, &design, [1, servers], |known| {
            if let Known::Views(it) = known { Some(it) } else { None }
        })
    }

    pub fn view(&self) -> &View {
        self.clients[ADMINISTRATOR].0.known().view.unverified()
    }

    pub fn members(&self) -> BTreeSet<usize> {
        self.view().group.contacts().map(|it| self.number_of(it)).collect()
    }

    /// From now on it forgets nothing, and answers in whatever view it is asked in, with the keys
    /// that it had left.
    pub fn corrupt(&mut self, server: usize, lie: Lie) {
        let ratchet: Ratchet =
            codec::decode(&self.nodes[server].store.secret(RATCHET_SECRET).unwrap().unwrap())
                .unwrap();
        let (scope, mut key) =
            (self.first_known.charter.owners.scope(), (0, SecretKey::from_seed(&[9; 32])));
        let liar = move |heard: &Message, honest: Option<Message>, rng: &mut Rng| {
            let Message::Ask { nonce, view, request } = heard else {
                return honest.filter(|_| rng.r#gen());
            };
            let entry = match if lie == Lie::Fickle {
                [Lie::Stale, Lie::Forged, Lie::Silent, lie][rng.gen_range(0..4)]
            } else {
                lie
            } {
                Lie::Stale => Entry::default(),
                Lie::Forged => forged(u64::MAX, "forged"),
                Lie::Silent => return None,
                Lie::Fickle => return honest,
            };
            let step = view.unverified().serving_step() - u64::from(*request == Request::HandOver);
            if key.0 != step
                && let Some(kept) = ratchet.key(step)
            {
                key = (step, kept);
            }
            let vouch = Vouch { nonce: *nonce, held: entry.stamp, highest: entry.stamp };
            Some(Message::Answer(Signed::new(vouch, &scope, &key.1), entry))
        };
        self.liars.insert(Host::Server(server), Box::new(liar));
    }

    /// Its writes give some servers other values under the same timestamp, and some the last timestamp there is.
    pub fn corrupt_client(&mut self, client: usize) {
        let liar = |sent: &Message, _, rng: &mut Rng| {
            let mut sent = sent.clone();
            if let Message::Ask { request: Request::Write(entry, _), .. } = &mut sent
                && rng.gen_bool(0.5)
            {
                *entry = match rng.gen_range(0..3) {
                    2 => forged(u64::MAX, "exhausting"),
                    face => forged(
                        entry.stamp.counter,
                        format!("face {face} of {}", entry.stamp.counter),
                    ),
                };
            }
            Some(sent)
        };
        self.liars.insert(Host::Client(client), Box::new(liar));
    }

    fn is_faulty(&self, server: usize) -> [bool; 2] {
        [self.liars.contains_key(&Host::Server(server)), self.nodes[server].server.is_none()]
    }

    /// Up to the bounds of the current view.
    fn add_faults(&mut self) {
        let Bounds { byzantine, crash, .. } = self.view().bounds;
        for (kind, bound) in [byzantine, crash].into_iter().enumerate() {
            let members = self.members();
            let room =
                usize::from(bound) - members.iter().filter(|it| self.is_faulty(**it)[kind]).count();
            let sound: Vec<_> =
                members.into_iter().filter(|it| self.is_faulty(*it) == [false; 2]).collect();
            for server in sound.into_iter().choose_multiple(&mut self.rng, room) {
                match (kind, self.rng.gen_range(0..5)) {
                    (_, 4) => {}
                    (0, lie) => self
                        .corrupt(server, [Lie::Stale, Lie::Forged, Lie::Silent, Lie::Fickle][lie]),
                    _ => self.nodes[server].server = None,
                }
            }
        }
    }

    /// Anything from one more server to a wholly new set under other bounds.
    fn draw_change(&mut self, protocol: Protocol) -> Change {
        let (members, is_small) = (self.members(), self.rng.gen_bool(0.5));
        let bounds =
            if is_small { self.view().bounds } else { draw_bounds(protocol, &mut self.rng) };
        let stay = if is_small { 0.9 } else { [0.0, 0.5][self.rng.gen_range(0..2)] };
        let mut room = [bounds.byzantine, bounds.crash];
        let (kept, removed): (Vec<_>, Vec<usize>) = members.into_iter().partition(|server| {
            let fault = self.is_faulty(*server).iter().position(|it| *it);
            self.rng.gen_bool(stay)
                && fault.is_none_or(|kind| {
                    room[kind].checked_sub(1).map(|left| room[kind] = left).is_some()
                })
        });
        let wanted = least_servers(protocol, bounds) + self.rng.gen_range(0..2);
        let add = (kept.len()..wanted).map(|_| self.add_server()).collect();
        let Bounds { byzantine, crash, spread } = bounds;
        Change {
            add,
            remove: removed.iter().map(usize::to_string).collect(),
            byzantine: Some(byzantine),
            crash: Some(crash),
            spread: Some(spread),
        }
    }

    fn strike(&mut self) {
        let (server, client) =
            (self.rng.gen_range(0..self.nodes.len()), self.rng.gen_range(1..self.clients.len()));
        match self.rng.gen_range(0..8) {
            0 if self.nodes[server].server.is_some() => self.restart(server),
            1 => {
                let hosts: Vec<_> = (0..self.nodes.len())
                    .map(Host::Server)
                    .chain((0..self.clients.len()).map(Host::Client))
                    .collect();
                self.network.partition(&hosts, &mut self.rng);
            }
            2 if !self.is_busy(client) => {
                self.clients[client].0 =
                    ViewClient::new(self.keys[1].clone(), self.first_known.clone());
                self.count("client with the first view");
            }
            3 if self.clients[ADMINISTRATOR].0.known().is_unfinished() => {
                self.clients[ADMINISTRATOR].0 = ViewClient::new(
                    self.keys[0].clone(),
                    self.clients[ADMINISTRATOR].0.known().clone(),
                );
                self.start(ADMINISTRATOR, Task::Change(Change::default()));
                self.count("change taken up again");
            }
            _ => self.network.cut.clear(),
        }
    }
}

fn draw_bounds(protocol: Protocol, rng: &mut Rng) -> Bounds {
    let Kind::Views { allows_liars, allows_crashes, .. } = protocol.kind else { unreachable!() };
    let mut draw =
        |allowed, from: &[u8]| if allowed { from[rng.gen_range(0..from.len())] } else { 0 };
    Bounds {
        byzantine: draw(allows_liars, &[0, 1, 1, 1, 1, 2]),
        crash: draw(allows_crashes, &[0, 1, 1]),
        spread: draw(true, &[0, 0, 1, 2, 4]),
    }
}

pub fn least_servers(protocol: Protocol, Bounds { byzantine, crash, spread }: Bounds) -> usize {
    protocol.plan(&Design { byzantine, crash, spread, ..Design::default() }, None).unwrap().0
}

pub fn run(protocol: Protocol, seed: u64) -> Result<Run, Violation> {
    let bounds = draw_bounds(protocol, &mut Rng::seed_from_u64(!seed));
    let mut stage = Views::over_views(seed, protocol, bounds, least_servers(protocol, bounds));
    stage.network = Network::hostile(&mut stage.rng);
    let has_faulty_client =
        matches!(protocol.kind, Kind::Views { rule: Rule::Phalanx, .. }) && stage.rng.gen_bool(0.5);
    if has_faulty_client {
        stage.corrupt_client(FAULTY_CLIENT);
        stage.count("faulty writer");
    }
    let pace = millis([3, 30, 200][stage.rng.gen_range(0..3)]);
    for _ in 0..3 {
        stage.add_faults();
        stage.work(pace);
        let (before, change) = (stage.members(), stage.draw_change(protocol));
        stage.start(ADMINISTRATOR, Task::Change(change));
        for _ in 0..4 {
            stage.work(pace);
            stage.strike();
        }
        stage.network.cut.clear();
        stage.await_idle(&[ADMINISTRATOR])?;
        stage.count(if stage.view().copies {
            "new generation"
        } else {
            "view of the same generation"
        });
        for removed in &before - &stage.members() {
            let lie = [Lie::Stale, Lie::Forged][stage.history.len() % 2];
            if !stage.liars.contains_key(&Host::Server(removed)) {
                stage.corrupt(removed, lie);
            }
        }
    }
    if has_faulty_client {
        // Each face that a server could accept is a write that never ends.
        for (counter, face) in
            (1..=stage.history.len()).flat_map(|counter| [(counter, 0), (counter, 1)])
        {
            stage.history.push(Operation {
                task: Task::Write(format!("face {face} of {counter}").into()),
                began: 0,
                ended: None,
            });
        }
    }
    stage.finish()
}
