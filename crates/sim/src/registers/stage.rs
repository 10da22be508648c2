//! One register's servers and clients, and the network between them.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Peer, Time};
use dbqs_crypto::{Hash, PublicKey, Rng, SecretKey};
use dbqs_registers::design::{Design, Known, Protocol, Semantics};
use dbqs_registers::role::{
    Client, Contact, Context, MessageOf, Outcome, Outgoing, Server, TICK, Task,
};
use dbqs_store::{MemoryStore, Store};
use rand::{Rng as _, SeedableRng};

use super::judge::{Operation, judge};
use crate::{Coverage, Host, Network, Violation, millis, suites::Run, world::scheduler::Scheduler};

/// The number of the client that has the administrator's key.
pub const ADMINISTRATOR: usize = 0;
const PATIENCE: Duration = Duration::from_secs(60);

/// Gives what a faulty host sends in the place of a message: a server for each that it receives,
/// along with what a correct one would reply, and a client for each that it would send.
pub type Liar<M> = Box<dyn FnMut(&M, Option<M>, &mut Rng) -> Option<M>>;

pub struct Node<C: Client> {
    pub contact: Contact,
    pub store: MemoryStore,
    /// `None` while it is down.
    pub server: Option<C::Server>,
}

enum Event<M> {
    Deliver(Host, Host, M),
    Tick,
}

pub struct Stage<C: Client> {
    pub rng: Rng,
    pub network: Network,
    pub nodes: Vec<Node<C>>,
    /// Each with its running operation.
    pub clients: Vec<(C, Option<usize>)>,
    pub liars: BTreeMap<Host, Liar<MessageOf<C>>>,
    pub history: Vec<Operation>,
    pub coverage: Coverage,
    pub keys: [SecretKey; 2],
    pub first_known: C::Known,
    /// The operations of faulty clients.
    tampered: Vec<usize>,
    semantics: Semantics,
    by_key: BTreeMap<PublicKey, usize>,
    scheduler: Scheduler<Event<MessageOf<C>>>,
    clock: i64,
}

impl<C: Client> Stage<C> {
    /// The publishers are the first servers.
    pub fn new(
        seed: u64,
        protocol: Protocol,
        design: &Design,
        [publishers, servers]: [usize; 2],
        open: fn(Known) -> Option<C::Known>,
    ) -> Self {
        let keys = [1, 2].map(|byte| SecretKey::from_seed(&[byte; 32]));
        let contacts: Vec<_> =
            (0..publishers + servers).map(|number| contact(&keys[0], number)).collect();
        let known = protocol.found(
            design,
            &keys[0],
            keys[1].public(),
            &contacts[publishers..],
            &contacts[..publishers],
        );
        let first_known = open(known.unwrap()).unwrap();
        let mut stage = Self {
            rng: Rng::seed_from_u64(seed),
            network: Network::default(),
            nodes: Vec::new(),
            clients: [0, 1, 1, 1]
                .map(|key| (C::new(keys[key].clone(), first_known.clone()), None))
                .into(),
            liars: BTreeMap::new(),
            history: Vec::new(),
            coverage: Coverage::new(),
            keys,
            first_known,
            tampered: Vec::new(),
            semantics: protocol.semantics(),
            by_key: BTreeMap::new(),
            scheduler: Scheduler::new(),
            clock: 0,
        };
        contacts.iter().for_each(|_| _ = stage.add_server());
        stage.scheduler.at(TICK, Event::Tick);
        stage
    }

    pub fn count(&mut self, path: &'static str) {
        *self.coverage.entry(path).or_default() += 1;
    }

    pub fn now(&self) -> Time {
        self.scheduler.now()
    }

    pub fn number_of(&self, server: &Contact) -> usize {
        self.by_key[&server.key]
    }

    /// Provisions it with what the administrator knows, and starts it.
    pub fn add_server(&mut self) -> Contact {
        let (number, store) = (self.nodes.len(), MemoryStore::default());
        let contact = contact(&self.keys[0], number);
        store.commit(&self.clients[ADMINISTRATOR].0.provision(&contact)).unwrap();
        self.by_key.insert(contact.key, number);
        self.nodes.push(Node { contact: contact.clone(), store, server: None });
        self.restart(number);
        contact
    }

    /// It keeps only what it has synced.
    pub fn restart(&mut self, server: usize) {
        let node = &mut self.nodes[server];
        node.server =
            C::Server::open(Contact::secret(&self.keys[0], &node.contact.name), &node.store)
                .unwrap();
    }

    pub fn tick_clock(&mut self) -> i64 {
        self.clock += 1;
        self.clock
    }

    pub fn start(&mut self, client: usize, task: Task) -> usize {
        let (began, operation) = (self.tick_clock(), self.history.len());
        self.history.push(Operation { task: task.clone(), began, ended: None });
        self.clients[client].1 = Some(operation);
        self.drive_client(client, |client, cx| client.start(cx, task));
        operation
    }

    pub fn is_busy(&self, client: usize) -> bool {
        self.clients[client].1.is_some()
    }

    /// Runs a task to its end.
    pub fn perform(&mut self, client: usize, task: Task) -> Result<Outcome, Violation> {
        let operation = self.start(client, task);
        self.await_idle(&[client])?;
        Ok(self.history[operation].ended.clone().unwrap().1)
    }

    pub fn await_idle(&mut self, clients: &[usize]) -> Result<(), Violation> {
        let deadline = self.now() + PATIENCE;
        while let Some(operation) = clients.iter().find_map(|client| self.clients[*client].1) {
            if !self.step(deadline) {
                return Err(format!("{:?} does not end", self.history[operation].task));
            }
        }
        Ok(())
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now() + duration;
        while self.step(end) {}
    }

    /// Lets each idle client but the administrator read or write, at a random moment.
    pub fn work(&mut self, longest_pause: Duration) {
        for client in 1..self.clients.len() {
            let pause = self.rng.gen_range(Duration::ZERO..longest_pause);
            self.run_for(pause);
            if !self.is_busy(client) {
                let write = Task::Write(format!("value {}", self.history.len()).into());
                let task = if self.rng.gen_bool(0.4) { write } else { Task::Read };
                self.start(client, task);
            }
        }
    }

    /// Puts a message on the network, whoever its sender is.
    pub fn inject(&mut self, from: Host, to: Host, message: MessageOf<C>) {
        self.scheduler.at(self.now(), Event::Deliver(from, to, message));
    }

    fn step(&mut self, limit: Time) -> bool {
        match self.scheduler.next(limit) {
            None => return false,
            Some(Event::Tick) => {
                self.scheduler.at(self.now() + TICK, Event::Tick);
                (0..self.nodes.len()).for_each(|server| self.drive_server(server, None));
                (0..self.clients.len()).for_each(|client| {
                    self.drive_client(client, |client, cx| (client.handle_tick(cx), None).1)
                });
            }
            Some(Event::Deliver(from, Host::Server(server), message)) => {
                let from = match from {
                    Host::Server(other) => Peer::server(self.nodes[other].contact.key),
                    Host::Client(client) => {
                        Peer { key: self.keys[client.min(1)].public(), link: client as u64 + 1 }
                    }
                };
                self.drive_server(server, Some((from, message)));
            }
            Some(Event::Deliver(Host::Server(from), Host::Client(client), message)) => {
                let from = self.nodes[from].contact.key;
                self.drive_client(client, |client, cx| client.handle(cx, &from, message));
            }
            Some(Event::Deliver(..)) => unreachable!("clients do not know each other"),
        }
        true
    }

    fn drive_server(&mut self, number: usize, input: Option<(Peer, MessageOf<C>)>) {
        let (host, mut cx) =
            (Host::Server(number), Context::new(self.scheduler.now(), &mut self.rng));
        let Node { server: Some(server), store, .. } = &mut self.nodes[number] else { return };
        let heard = input.as_ref().filter(|_| self.liars.contains_key(&host)).cloned();
        match input {
            Some((from, message)) => server.handle(&mut cx, from, message),
            None => server.handle_tick(&mut cx),
        }
        let mut out = server.release(store, cx).unwrap();
        if let Some(liar) = self.liars.get_mut(&host) {
            // It tells nobody anything unasked.
            let honest =
                out.drain(..).rfind(|(_, address, _)| address.is_none()).map(|(.., reply)| reply);
            out.extend(heard.and_then(|(from, message)| {
                Some((from, None, liar(&message, honest, &mut self.rng)?))
            }));
            *self.coverage.entry("lie told").or_default() += out.len() as u64;
        }
        self.send(host, out);
    }

    fn drive_client(
        &mut self,
        number: usize,
        work: impl FnOnce(&mut C, &mut Context<MessageOf<C>>) -> Option<Outcome>,
    ) {
        let (host, mut cx) =
            (Host::Client(number), Context::new(self.scheduler.now(), &mut self.rng));
        let (outcome, mut out) = (work(&mut self.clients[number].0, &mut cx), cx.out);
        if let Some(liar) = self.liars.get_mut(&host) {
            out = out
                .into_iter()
                .filter_map(|(to, address, it)| {
                    Some((to, address, liar(&it, None, &mut self.rng)?))
                })
                .collect();
        }
        self.send(host, out);
        if let Some(outcome) = outcome
            && let Some(operation) = self.clients[number].1.take()
        {
            self.count(if outcome.is_ok() { "operation completed" } else { "read aborted" });
            self.history[operation].ended = Some((self.tick_clock(), outcome));
            self.tampered.extend(self.liars.contains_key(&host).then_some(operation));
        }
    }

    fn send(&mut self, from: Host, out: Vec<Outgoing<MessageOf<C>>>) {
        for (to, _, message) in out {
            let to = to.link.checked_sub(1).map_or_else(
                || Host::Server(self.by_key[&to.key]),
                |client| Host::Client(client as usize),
            );
            for delay in self.network.delays(from, to, &mut self.rng) {
                self.scheduler.at(self.now() + delay, Event::Deliver(from, to, message.clone()));
            }
        }
    }

    /// Cuts both directions between one host and each of the others.
    pub fn cut(&mut self, host: Host, others: impl IntoIterator<Item = Host>) {
        self.network
            .cut
            .extend(others.into_iter().flat_map(|other| [(host, other), (other, host)]));
    }

    pub fn judge(&self) -> Result<(), Violation> {
        judge(self.semantics, &self.history)
    }

    /// Heals the network, and demands a write and a read of it while the liars still lie.
    pub fn finish(mut self) -> Result<Run, Violation> {
        self.network = Network::default();
        self.await_idle(&Vec::from_iter(0..self.clients.len()))?;
        self.run_for(millis(500));
        self.perform(1, Task::Write("last".into()))?.ok();
        if self.perform(2, Task::Read)?.is_err()
            && self.liars.keys().all(|it| matches!(it, Host::Server(_)))
        {
            return Err("the last read failed".into());
        }
        // Servers acknowledged what a faulty client sent them, and not what it set out to store.
        self.tampered.iter().for_each(|operation| self.history[*operation].ended = None);
        self.judge()?;
        let digest = Hash::of("register history", &format!("{:?} {:?}", self.now(), self.history));
        Ok(Run { digest, coverage: self.coverage })
    }
}

fn contact(administrator: &SecretKey, number: usize) -> Contact {
    Contact::new(administrator, &number.to_string(), &format!("n{number}:1"))
}
