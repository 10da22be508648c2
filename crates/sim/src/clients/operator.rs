//! What an operator does to a simulated cluster.

use std::sync::Arc;

use dbqs_config::{
    Configuration, Epoch, Level, Peer, ServerId, State,
    request::{Change, Message, Refusal, Request},
    upgrade::Gathering,
};
use dbqs_crypto::Signed;
use dbqs_wire::{Body, Envelope, Outbox, Transmit};
use rand::{Rng as _, seq::IteratorRandom};

use crate::{Host, Machine, World};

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
}
