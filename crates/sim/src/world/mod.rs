//! Servers and clients, and the one loop that drives them all.

pub mod network;
pub mod scheduler;
pub mod setup;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use dbqs_client_core::{ClientCore, Event as ClientEvent};
use dbqs_config::{
    Configuration, Cosigned, Peer, State, Time, Tip, UnixTime, follow::Message::Deltas,
    request::Request, upgrade::Gathering,
};
use dbqs_crypto::{Hash, Hasher, PublicKey, Rng, SecretKey, codec};
use dbqs_dht::{
    client::{Outcome, Task, Ticket},
    replica::{Chore, ChoreResult, Preparer},
};
use dbqs_membership::ceremony::Convener;
use dbqs_node::{Node, TICK};
use dbqs_store::{Batch, Disk, Store};
use dbqs_wire::{Envelope, Transmit};
use rand::{Rng as _, SeedableRng, seq::IteratorRandom};

use self::{
    scheduler::Scheduler,
    setup::{Cluster, Machine},
};
use crate::{
    Coverage, Host, Network, Packet, Setup,
    checks::{agreement::Decisions, decodability::Promises, linearizability::History},
    faults::liar::Liar,
    millis,
};

/// Links from here up are those of servers. Clients have the ones below.
const FIRST_SERVER_LINK: u64 = 1 << 20;
const LONGEST_QUEUEING: Duration = Duration::from_secs(10);
/// What a wall clock that is right shows when a run begins: a day in 2026.
const WALL_CLOCK_ORIGIN: UnixTime = UnixTime(1_790_000_000_000_000);
const CLIENT_TICK: Duration = Duration::from_millis(10);

/// Sees each message as it is sent. It may change it, and drops it by returning `false`.
pub type Filter = Box<dyn FnMut(&mut Packet) -> bool>;

enum Event {
    Arrive(Box<Packet>),
    Tick(Host),
    ResendRequests,
    /// Void if the server has crashed since, and so is in another life.
    Synced {
        server: usize,
        life: u32,
    },
    /// Likewise.
    ChoreDone {
        server: usize,
        life: u32,
        result: ChoreResult,
    },
}

pub struct Server {
    pub machine: Machine,
    /// `None` while it is down.
    pub node: Option<Node>,
    pub liar: Option<Liar>,
    /// While set, no batch is synced.
    pub disk_stalled: bool,
    syncing: Option<Arc<Batch>>,
    /// Its unsynced bytes after its last step. They change with every write.
    backlog: usize,
    life: u32,
}

pub struct Client {
    pub core: ClientCore,
    pub key: SecretKey,
}

pub struct World {
    pub cluster: Cluster,
    pub servers: Vec<Server>,
    pub clients: Vec<Client>,
    pub network: Network,
    pub filter: Option<Filter>,
    pub slowest_sync: Duration,
    /// How long a thread may take to cut a fragment.
    pub slowest_cut: Duration,
    pub history: History,
    pub promises: Promises,
    decisions: Decisions,
    pub coverage: Coverage,
    pub rng: Rng,
    /// Every configuration that any server has entered.
    pub configurations: BTreeMap<Tip, Arc<Configuration>>,
    /// Called with each new one, before anything is sent in it.
    pub on_configuration: Option<fn(&mut World)>,
    /// Unless this is set, a second certificate for an epoch fails the run.
    pub may_fork: bool,
    pub(crate) requests: Vec<Cosigned<Request>>,
    /// An upgrade that has been asked for. Client 0 gathers the support.
    pub(crate) gathering: Option<Gathering>,
    /// A rekey or a recovery that has been asked for. Client 0 carries its messages.
    pub convener: Option<Convener>,
    /// The servers are ghosts of the past, which never end an epoch.
    pub(crate) haunted: bool,
    outcomes: BTreeMap<Ticket, Outcome>,
    paused_until: BTreeMap<Host, Time>,
    /// How far each clock has jumped ahead. A server's falls back when it restarts.
    pub clock_jumps: BTreeMap<Host, Duration>,
    /// By how many seconds each wall clock is fast.
    pub wall_clock_errors: BTreeMap<Host, i64>,
    /// The highest that any server's wall clock has shown.
    pub(crate) latest_reading: UnixTime,
    scheduler: Scheduler<Event>,
    digest: Hasher,
}

impl World {
    pub fn new(seed: u64, setup: &Setup) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let (cluster, machines) = setup.found(&mut rng);
        Self::of(cluster, machines, setup.clients, rng)
    }

    /// Starts a cluster that has been founded already.
    pub fn of(cluster: Cluster, machines: Vec<Machine>, clients: usize, rng: Rng) -> Self {
        let mut world = Self {
            cluster,
            servers: Vec::new(),
            clients: Vec::new(),
            network: Network::default(),
            filter: None,
            slowest_sync: millis(2),
            slowest_cut: millis(2),
            history: History::default(),
            promises: Promises::default(),
            decisions: Decisions::default(),
            coverage: Coverage::new(),
            rng,
            configurations: BTreeMap::new(),
            on_configuration: None,
            requests: Vec::new(),
            may_fork: false,
            gathering: None,
            convener: None,
            haunted: false,
            outcomes: BTreeMap::new(),
            paused_until: BTreeMap::new(),
            clock_jumps: BTreeMap::new(),
            wall_clock_errors: BTreeMap::new(),
            latest_reading: UnixTime::default(),
            scheduler: Scheduler::new(),
            digest: Hasher::new("simulation"),
        };
        for machine in machines {
            let server = world.add_machine(machine);
            world.restart(server);
        }
        for _ in 0..clients {
            world.add_client();
        }
        world.scheduler.at(Time::ZERO, Event::ResendRequests);
        world
    }

    pub fn now(&self) -> Time {
        self.scheduler.now()
    }

    /// Each host's clock has an origin of its own.
    pub fn clock(&self, host: Host) -> Time {
        self.now()
            + self.clock_jumps.get(&host).copied().unwrap_or_default()
            + Duration::from_secs(86_400) * (link_of(host) % 1000) as u32
    }

    pub fn wall_clock(&self, host: Host) -> UnixTime {
        let error = self.wall_clock_errors.get(&host).copied().unwrap_or_default();
        UnixTime(WALL_CLOCK_ORIGIN.plus(self.now()).0.saturating_add_signed(error * 1_000_000))
    }

    fn read_wall_clock(&mut self, host: Host) {
        let reading = self.wall_clock(host);
        match host {
            Host::Client(client) => self.clients[client].core.set_wall_clock(reading),
            Host::Server(server) => {
                self.latest_reading = self.latest_reading.max(reading);
                self.servers[server].node.iter_mut().for_each(|it| it.set_wall_clock(reading));
            }
        }
    }

    /// Covers every message that was sent, and when.
    pub fn digest(&self) -> Hash {
        self.digest.finish()
    }

    pub fn hosts(&self) -> Vec<Host> {
        let servers = (0..self.servers.len()).map(Host::Server);
        servers.chain((0..self.clients.len()).map(Host::Client)).collect()
    }

    pub fn count(&mut self, path: &'static str) {
        *self.coverage.entry(path).or_default() += 1;
    }

    fn fork_rng(&mut self) -> Rng {
        Rng::from_seed(self.rng.r#gen())
    }

    /// The server is down until it is restarted.
    pub fn add_machine(&mut self, machine: Machine) -> usize {
        let server = Server {
            machine,
            node: None,
            liar: None,
            disk_stalled: false,
            syncing: None,
            backlog: 0,
            life: 0,
        };
        self.servers.push(server);
        let phase = self.rng.gen_range(Duration::ZERO..TICK);
        self.scheduler.at(self.now() + phase, Event::Tick(Host::Server(self.servers.len() - 1)));
        self.servers.len() - 1
    }

    /// It has the first account's first key.
    pub fn add_client(&mut self) -> usize {
        self.add_client_with(self.cluster.account.clone())
    }

    pub fn add_client_with(&mut self, key: SecretKey) -> usize {
        let (host, rng) = (Host::Client(self.clients.len()), self.fork_rng());
        let core = ClientCore::new(self.clock(host), key.clone(), self.cluster.root, None, rng);
        self.clients.push(Client { core, key });
        self.scheduler.at(self.now(), Event::Tick(host));
        self.clients.len() - 1
    }

    /// A power cut: what was not synced is lost, and a batch under way may be half done.
    pub fn crash(&mut self, server: usize) {
        self.clock_jumps.remove(&Host::Server(server));
        let server = &mut self.servers[server];
        if let Some(batch) = server.syncing.take().filter(|_| !server.disk_stalled) {
            let path = match self.rng.gen_range(0..3) {
                0 => (server.machine.store.commit_tables(&batch), "commit torn by a crash").1,
                1 => {
                    (
                        server.machine.store.commit(&batch).unwrap(),
                        "commit unheard of after a crash",
                    )
                        .1
                }
                _ => "commit lost in a crash",
            };
            *self.coverage.entry(path).or_default() += 1;
        }
        server.node = None;
        server.life += 1;
    }

    pub fn restart(&mut self, server: usize) {
        self.crash(server);
        let (now, rng) = (self.clock(Host::Server(server)), self.fork_rng());
        let Machine { key, store, .. } = &self.servers[server].machine;
        self.servers[server].node = Some(Node::open(now, key.clone(), store.clone(), rng).unwrap());
        self.read_wall_clock(Host::Server(server));
        self.flush(Host::Server(server));
        self.check_decodability(server);
    }

    /// Like SIGSTOP: the host's clock runs on, and its messages wait.
    pub fn pause(&mut self, host: Host, duration: Duration) {
        self.paused_until.insert(host, self.now() + duration);
    }

    pub fn is_paused(&self, host: Host) -> bool {
        self.paused_until.get(&host).is_some_and(|until| self.now() < *until)
    }

    pub fn start(&mut self, client: usize, task: Task, timeout: Duration) -> Ticket {
        let (ticket, now) = (self.history.call(&task), self.clock(Host::Client(client)));
        self.promises.call(ticket, &task);
        self.clients[client].core.start(now, ticket, task, timeout);
        self.flush(Host::Client(client));
        ticket
    }

    pub fn take_outcome(&mut self, ticket: Ticket) -> Option<Outcome> {
        self.outcomes.remove(&ticket)
    }

    pub fn is_finished(&self, ticket: Ticket) -> bool {
        self.outcomes.contains_key(&ticket)
    }

    /// Runs one event, if there is one up to `limit`.
    pub fn step(&mut self, limit: Time) -> bool {
        let Some(event) = self.scheduler.next(limit) else { return false };
        let host = match &event {
            Event::Arrive(packet) => packet.to,
            Event::Tick(host) => *host,
            Event::ResendRequests => {
                self.resend_requests();
                self.scheduler.at(self.now() + millis(150), event);
                return true;
            }
            Event::Synced { server, .. } | Event::ChoreDone { server, .. } => Host::Server(*server),
        };
        if self.is_paused(host) {
            // A pause may be cut short. What a sleeping client is sent, its peers give up on.
            match (&event, host) {
                (Event::Arrive(_), Host::Client(_))
                    if self.paused_until[&host] > self.now() + LONGEST_QUEUEING => {}
                _ => self
                    .scheduler
                    .at(self.paused_until[&host].min(self.now() + LONGEST_QUEUEING), event),
            }
            return true;
        }
        self.read_wall_clock(host);
        let may_make_ready = matches!(&event, Event::Arrive(packet) if packet.is_pulled());
        match event {
            Event::Arrive(packet) => self.arrive(*packet),
            Event::Tick(host) => self.tick(host),
            Event::ResendRequests => {}
            Event::Synced { server, life } => self.finish_sync(server, life),
            Event::ChoreDone { server, life, result } => {
                let (now, server) = (self.clock(host), &mut self.servers[server]);
                if let Some(node) = server.node.as_mut().filter(|_| server.life == life) {
                    node.handle_chore(now, result);
                }
            }
        }
        self.flush(host);
        if let Host::Server(server) = host {
            let backlog = self.servers[server].node.as_ref().map_or(0, Node::backlog);
            if std::mem::replace(&mut self.servers[server].backlog, backlog) != backlog
                || may_make_ready
            {
                self.check_decodability(server);
            }
        }
        true
    }

    fn key_of(&self, host: Host) -> PublicKey {
        match host {
            Host::Server(server) => self.servers[server].machine.admission.key,
            Host::Client(client) => self.clients[client].key.public(),
        }
    }

    fn arrive(&mut self, packet: Packet) {
        let link = if packet.is_reply { 0 } else { link_of(packet.from) };
        let (from, now) = (Peer { key: self.key_of(packet.from), link }, self.clock(packet.to));
        match packet.to {
            Host::Client(client) => {
                self.clients[client].core.handle_message(now, from, packet.envelope)
            }
            Host::Server(server) => {
                let Server { node: Some(node), liar, machine, .. } = &mut self.servers[server]
                else {
                    return;
                };
                let ghostly = self.haunted
                    && matches!(
                        packet.envelope.body,
                        dbqs_wire::Body::Membership(_) | dbqs_wire::Body::Follow(Deltas(_))
                    );
                if !ghostly
                    && liar.as_mut().is_none_or(|liar| liar.overhear(node, from, &packet.envelope))
                {
                    // Half the messages are prepared for. That sees only what is synced, and so is often out of date.
                    let mut preparer = Preparer {
                        disk: &Disk::new(machine.store.clone()),
                        configuration: &node.configuration().clone(),
                        is_cold: false,
                        reserve: &mut |_| true,
                    };
                    let prepared = (now.as_micros().is_multiple_of(2))
                        .then(|| dbqs_node::prepare(&mut preparer, from, &packet.envelope));
                    node.handle_prepared(
                        now,
                        from,
                        packet.envelope,
                        prepared.flatten().unwrap_or_default(),
                    );
                }
            }
        }
    }

    fn tick(&mut self, host: Host) {
        let now = self.clock(host);
        let period = match host {
            Host::Server(server) => {
                let seeds = self.seeds_for(server);
                if let Some(node) = &mut self.servers[server].node {
                    node.handle_tick(now);
                    seeds.into_iter().for_each(|seed| node.handle_connected(seed));
                }
                TICK
            }
            Host::Client(client) => {
                let core = &mut self.clients[client].core;
                if core.next_tick() <= now {
                    core.handle_tick(now);
                }
                CLIENT_TICK
            }
        };
        self.scheduler.at(self.now() + period, Event::Tick(host));
    }

    fn seeds_for(&mut self, server: usize) -> Vec<Peer> {
        let now = self.clock(Host::Server(server));
        let lost = self.servers[server].node.as_ref().is_some_and(|node| node.is_lost(now));
        if lost && self.rng.gen_bool(0.1) { self.seeds() } else { Vec::new() }
    }

    fn seeds(&mut self) -> Vec<Peer> {
        let keys = self.servers.iter().map(|server| Peer::server(server.machine.admission.key));
        keys.choose_multiple(&mut self.rng, 4)
    }

    fn finish_sync(&mut self, index: usize, life: u32) {
        let server = &mut self.servers[index];
        if server.life == life && server.disk_stalled {
            self.scheduler.at(self.scheduler.now() + TICK, Event::Synced { server: index, life });
        } else if server.life == life {
            server.machine.store.commit(&server.syncing.take().unwrap()).unwrap();
            server.node.as_mut().unwrap().handle_synced();
        }
    }

    /// Carries out whatever the host wants done.
    pub fn flush(&mut self, host: Host) {
        let transmits = match host {
            Host::Server(server) => self.poll_server(server),
            Host::Client(client) => self.poll_client(client),
        };
        transmits.into_iter().for_each(|transmit| self.send(host, transmit));
    }

    fn poll_server(&mut self, index: usize) -> Vec<Transmit> {
        let now = self.clock(Host::Server(index));
        let server = &mut self.servers[index];
        let Some(node) = &mut server.node else { return Vec::new() };
        let output = node.poll_output(now);
        for chore in output.chores {
            let is_cut = matches!(chore, Chore::Cut(_));
            let result = chore.run(&Disk::new(server.machine.store.clone()));
            if is_cut {
                let took = self.rng.gen_range(Duration::ZERO..=self.slowest_cut);
                let done = Event::ChoreDone { server: index, life: server.life, result };
                self.scheduler.at(self.scheduler.now() + took, done);
                *self.coverage.entry("fragment cut").or_default() += 1;
            } else {
                node.handle_chore(now, result);
            }
        }
        if let Some(batch) = output.batch {
            server.syncing = Some(batch);
            let took = self.rng.gen_range(Duration::from_micros(100)..=self.slowest_sync);
            let synced = Event::Synced { server: index, life: server.life };
            self.scheduler.at(self.scheduler.now() + took, synced);
        }
        let configuration = node.configuration().clone();
        // An epoch counts once something is sent in it: a crash may yet undo one that is unsynced.
        if output.transmits.iter().any(|transmit| transmit.envelope.tip == configuration.tip())
            || self.configurations.is_empty()
        {
            self.observe(configuration);
        }
        let Server { node: Some(node), liar: Some(liar), .. } = &mut self.servers[index] else {
            return output.transmits;
        };
        liar.distort(now, node, output.transmits, &mut self.coverage)
    }

    fn observe(&mut self, configuration: Arc<Configuration>) {
        if let Some(known) = self.configurations.get(&configuration.tip()) {
            return assert!(
                self.may_fork || known.certificate().hash() == configuration.certificate().hash(),
                "two certificates for one epoch"
            );
        }
        let (service, epoch) = (configuration.service(), configuration.epoch());
        self.count("epoch");
        let time = configuration.parameters().time;
        if let Some(before) =
            self.configurations.get(&Tip { epoch: epoch.previous(), ..configuration.tip() })
        {
            assert!(before.parameters().time <= time, "the agreed time has fallen");
            if before.level() < configuration.level() {
                self.count("upgrade");
            }
        }
        if service.formed == epoch && !service.dealings.is_empty() {
            self.count("move");
        }
        if configuration.roster().amendment.is_some()
            && service.formed == epoch
            && service.dealings.is_empty()
        {
            self.count("rekey");
        }
        if service.move_deferred {
            self.count("deferred move");
        }
        for (_, server) in
            configuration.roster().iter_servers().filter(|(_, it)| it.since == epoch && epoch.0 > 1)
        {
            self.count(match server.state {
                State::Inactive => "eviction",
                State::Unreachable => "eviction held back",
                State::Active => "join or reconnection",
                State::Retiring => "removal",
                _ => continue,
            });
        }
        self.configurations.insert(configuration.tip(), configuration);
        self.on_configuration.into_iter().for_each(|hook| hook(self));
    }

    fn poll_client(&mut self, client: usize) -> Vec<Transmit> {
        let now = self.clock(Host::Client(client));
        let output = self.clients[client].core.poll_output(now);
        for event in output.events {
            match event {
                ClientEvent::Finished(ticket, outcome) => {
                    self.history.finish(ticket, &outcome);
                    let epoch = self.clients[client].core.configuration().map(|it| it.epoch());
                    self.promises.finish(ticket, &outcome, epoch.unwrap_or_default());
                    self.outcomes.insert(ticket, outcome);
                }
                ClientEvent::Other(from, envelope) => {
                    self.handle_answer_to_operator(from, *envelope)
                }
                ClientEvent::Lost => {
                    for seed in self.seeds() {
                        self.clients[client].core.handle_connected(now, seed, false);
                    }
                }
                _ => {}
            }
        }
        output.transmits
    }

    pub fn send(&mut self, from: Host, transmit: Transmit) {
        let to = match transmit.to.link {
            // Twins share a key, and either may answer to it.
            0 => (0..self.servers.len())
                .filter(|server| self.servers[*server].machine.admission.key == transmit.to.key)
                .choose(&mut self.rng)
                .map(Host::Server),
            link @ FIRST_SERVER_LINK.. => Some(Host::Server((link - FIRST_SERVER_LINK) as usize)),
            link => Some(Host::Client(link as usize - 1)),
        };
        let Some(to) = to else { return };
        let frame = transmit.envelope.encode();
        self.digest
            .update(&codec::encode(&(self.now(), link_of(from), link_of(to))))
            .update(&frame);
        let envelope = Envelope::decode(&frame).unwrap();
        let mut packet = Packet { from, to, is_reply: transmit.to.link != 0, envelope };
        self.promises.overhear(&packet);
        self.decisions.overhear(&packet);
        if let Some(path) = crate::checks::coverage::path_of(self, &packet) {
            self.count(path);
        }
        if self.filter.as_mut().is_none_or(|filter| filter(&mut packet)) {
            self.deliver(packet);
        }
    }

    /// Puts a packet on the network, past the filter.
    pub fn deliver(&mut self, packet: Packet) {
        for delay in self.network.delays(packet.from, packet.to, &mut self.rng) {
            self.scheduler.at(self.now() + delay, Event::Arrive(packet.clone().into()));
        }
    }
}

fn link_of(host: Host) -> u64 {
    match host {
        Host::Client(client) => 1 + client as u64,
        Host::Server(server) => FIRST_SERVER_LINK + server as u64,
    }
}
