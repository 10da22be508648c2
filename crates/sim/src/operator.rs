//! What an operator does to a simulated cluster, and what an operator may expect of it.

use std::{sync::Arc, time::Duration};

use dbqs_config::{
    Configuration, Epoch, Level, Peer, ServerId, State,
    request::{Change, Message, Refusal, Request},
    upgrade::Gathering,
};
use dbqs_crypto::{Signed, codec, forward::ForwardKey};
use dbqs_dht::object::{Chunk, Stamp};
use dbqs_membership::{SHARES_SECRET, Shares};
use dbqs_node::FORWARD_KEY_SECRET;
use dbqs_store::{Store, Table};
use dbqs_wire::{Body, Envelope, Outbox, Transmit};
use rand::{Rng as _, seq::IteratorRandom};

use crate::{Host, Machine, Violation, World, millis};

impl World {
    pub fn id(&self, server: usize) -> ServerId {
        self.servers[server].machine.admission.id()
    }

    pub fn index_of(&self, id: ServerId) -> usize {
        (0..self.servers.len()).find(|server| self.id(*server) == id).unwrap()
    }

    /// The newest that any server has entered.
    pub fn newest(&self) -> &Arc<Configuration> {
        self.configurations.last_key_value().unwrap().1
    }

    pub fn state(&self, server: usize) -> Option<State> {
        self.newest().server(self.id(server)).map(|server| server.state)
    }

    pub fn service(&self) -> Vec<usize> {
        self.newest().service().members.iter().map(|member| self.index_of(*member)).collect()
    }

    /// It is sent again until an epoch shows its outcome.
    pub fn request(&mut self, change: Change) -> Signed<Request> {
        let request = Request {
            from: self.newest().epoch(),
            until: Epoch(u64::MAX >> 1),
            nonce: self.rng.r#gen(),
            change,
        };
        let signed = Signed::new(request, self.newest().cluster(), &self.cluster.authority);
        match Gathering::new(&signed) {
            Some(gathering) => self.gathering = Some(gathering),
            None => self.requests.push(signed.clone()),
        }
        self.resend_requests();
        signed
    }

    pub(crate) fn resend_requests(&mut self) {
        let newest = self.newest().clone();
        self.gathering.take_if(|gathering| gathering.is_done(&newest));
        let mut out = Outbox { tip: newest.tip(), ..Outbox::default() };
        self.gathering.iter().for_each(|gathering| gathering.resend(&newest, &mut out));
        out.transmits.into_iter().for_each(|transmit| self.send(Host::Client(0), transmit));
        self.requests
            .retain(|request| !newest.roster().requests.contains_key(&request.unverified().hash()));
        for request in self.requests.clone() {
            let Some((_, server)) = newest.members().choose(&mut self.rng) else { return };
            let envelope =
                Envelope { tip: newest.tip(), body: Message::Submit(request.into()).into() };
            self.send(Host::Client(0), Transmit { to: Peer::server(server.key), envelope });
        }
    }

    pub(crate) fn handle_answer_to_operator(&mut self, from: Peer, envelope: Envelope) {
        let newest = self.newest().clone();
        if let (Some(gathering), Body::Authority(Message::Support(support))) =
            (&mut self.gathering, envelope.body)
        {
            gathering.handle_support(&newest, &from.key, support);
        }
    }

    /// Waits until an epoch shows the outcome.
    pub fn change(&mut self, change: Change) -> Result<(), Refusal> {
        let hash = self.request(change).unverified().hash();
        self.expect("the request is decided", |world| {
            world.newest().roster().requests.contains_key(&hash)
        });
        self.newest().roster().requests[&hash].outcome.clone()
    }

    pub fn set(&mut self, settings: &[&str]) -> Result<(), Refusal> {
        self.change(Change::Set(settings.iter().map(|it| it.to_string()).collect()))
    }

    /// Makes a new server, which is down until it is restarted, and the change that adds it.
    pub fn new_server(&mut self, zones: usize, replaces: Option<usize>) -> (usize, Change) {
        let mut machine = Machine::new(self.servers.len(), zones, &mut self.rng);
        if let Some(old) = replaces {
            machine.admission.zone.clone_from(&self.servers[old].machine.admission.zone);
            machine.admission.replaces = Some(self.id(old));
        }
        let first = match self.newest().level() {
            Level::ONE => self.cluster.first.clone(),
            _ => self.newest().snapshot(),
        };
        machine.provision(&self.cluster, first, None);
        let change = Change::Add(machine.admission.clone().into());
        (self.add_machine(machine), change)
    }

    /// Adds and starts a server, and waits until it is active.
    pub fn join(&mut self, replaces: Option<usize>) -> usize {
        let (server, change) = self.new_server(0, replaces);
        self.change(change).unwrap();
        self.restart(server);
        self.expect("the new server is active", |world| world.state(server) == Some(State::Active));
        server
    }

    /// Those that are up, and neither lie nor have a twin.
    pub fn correct_servers(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.servers.len())
            .filter(|it| self.servers[*it].node.is_some() && self.servers[*it].liar.is_none())
    }

    /// Why the cluster has not come to rest, if it has not.
    pub fn unrest(&self) -> Option<String> {
        if !self.requests.is_empty() || self.gathering.is_some() {
            return Some("a request is undecided".into());
        }
        self.correct_servers().find_map(|server| {
            let (node, state) =
                (self.node(server), self.state(server).filter(|state| state.is_peer())?);
            let report = node.report();
            let in_service = self.service().contains(&server);
            let why = match () {
                () if node.configuration().tip() != self.newest().tip() => "is behind".into(),
                () if state != State::Active => format!("is {state:?}, with {:?}", report.sync),
                () if report.sync.ranges_pending + report.sync.ranges_to_release > 0 => {
                    format!("{:?}", report.sync)
                }
                () if node.first_held_epoch() != Epoch::FIRST => "lacks the history".into(),
                () if in_service && !report.has_share => "lacks its share".into(),
                () => {
                    return self
                        .unerased(server, in_service)
                        .map(|secret| format!("n{server} keeps {secret}"));
                }
            };
            Some(format!("n{server} {why}"))
        })
    }

    /// As it is on the server's disk.
    pub fn forward_key(&self, server: usize) -> ForwardKey {
        codec::decode(
            &self.servers[server].machine.store.secret(FORWARD_KEY_SECRET).unwrap().unwrap(),
        )
        .unwrap()
    }

    fn unerased(&self, server: usize, in_service: bool) -> Option<&'static str> {
        let secret = |name| self.servers[server].machine.store.secret(name).unwrap();
        let shares: Shares =
            secret(SHARES_SECRET).map(|it| codec::decode(&it).unwrap()).unwrap_or_default();
        let old_key = self.forward_key(server).epoch() != self.newest().epoch().0;
        (!in_service && shares.holds_secrets())
            .then_some("a share")
            .or(old_key.then_some("an old key"))
    }

    /// An object on which two correct members of its group differ.
    pub fn divergence(&self) -> Option<String> {
        let store = |server: usize| &self.servers[server].machine.store;
        let correct: Vec<_> =
            self.correct_servers().filter(|it| self.state(*it) == Some(State::Active)).collect();
        // The stamp leads the row. What follows may differ between equal blobs.
        let stamp = |row: Option<bytes::Bytes>| row.map(|it| codec::decode_prefix::<Stamp>(&it));
        correct.iter().find_map(|&holder| {
            store(holder).scan(Table::Headers, &[]).map(Result::unwrap).find_map(|(key, row)| {
                let group =
                    self.newest().ring().group(u64::from_be_bytes(*key.first_chunk().unwrap()));
                let wanted = |server: usize| group.has(self.id(server)).then(|| row.clone());
                let differs = |it: &&usize| {
                    stamp(store(**it).get(Table::Headers, &key).unwrap()) != stamp(wanted(**it))
                };
                correct
                    .iter()
                    .find(differs)
                    .map(|other| format!("n{holder} and n{other} differ on {:x}", key.slice(..4)))
            })
        })
    }

    /// What each correct server holds of large values.
    pub fn chunks(&self) -> impl Iterator<Item = (usize, Chunk)> + '_ {
        let members = self.correct_servers().filter(|it| self.state(*it) == Some(State::Active));
        members.flat_map(|server| {
            self.servers[server].machine.store.scan(Table::Headers, &[]).filter_map(move |row| {
                let held: dbqs_dht::Held = codec::decode_prefix(&row.unwrap().1).ok()?;
                Some((server, held.chunk()?.clone()))
            })
        })
    }

    /// Runs until `trouble` finds none, and else gives what it found last.
    pub fn await_no(&mut self, trouble: impl Fn(&Self) -> Option<String>) -> Result<(), Violation> {
        let limit = self.now() + Duration::from_secs(300);
        while let Some(found) = trouble(self) {
            if self.now() >= limit {
                return Err(format!("still, in epoch {}: {found}", self.newest().epoch()));
            }
            self.run_for(millis(37));
        }
        Ok(())
    }

    /// Until every range is synced, every former member released, and every old secret erased.
    #[track_caller]
    pub fn settle(&mut self) {
        self.await_no(Self::unrest).unwrap();
    }

    #[track_caller]
    pub fn expect(&mut self, what: &str, condition: impl Fn(&Self) -> bool) {
        self.await_no(|world| (!condition(world)).then(|| format!("waiting until {what}")))
            .unwrap();
    }

    /// Turns every server into what a thief would have who took it over now, together with a backup
    /// of its data from `past`. Those in `unforgetting` never erased a secret either.
    pub fn haunt(&mut self, past: &[dbqs_store::MemoryStore], unforgetting: &[usize]) {
        for server in 0..self.servers.len() {
            self.crash(server);
            let Some(backup) = past.get(server).cloned() else { continue };
            let mut batch = dbqs_store::Batch::default();
            for name in [FORWARD_KEY_SECRET, SHARES_SECRET]
                .into_iter()
                .filter(|_| !unforgetting.contains(&server))
            {
                if let Some(secret) = self.servers[server].machine.store.secret(name).unwrap() {
                    batch.replace_secret(name, secret);
                }
            }
            backup.commit(&batch).unwrap();
            self.servers[server].machine.store = Arc::new(backup);
            self.corrupt(server, &[crate::liar::Lie::Truth]);
            self.restart(server);
        }
        self.haunted = true;
    }

    pub fn backups(&self) -> Vec<dbqs_store::MemoryStore> {
        self.servers.iter().map(|server| (*server.machine.store).clone()).collect()
    }

    /// Runs a second copy of a server, from a copy of its disk.
    pub fn twin(&mut self, server: usize) {
        let Machine { admission, key, store } = &self.servers[server].machine;
        let copy = Machine {
            admission: admission.clone(),
            key: key.clone(),
            store: Arc::new((**store).clone()),
        };
        let twin = self.add_machine(copy);
        for half in [server, twin] {
            self.corrupt(half, &[crate::liar::Lie::Truth]);
        }
        self.restart(twin);
        self.count("twins");
    }
}
