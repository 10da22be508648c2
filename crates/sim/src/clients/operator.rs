//! What an operator does to a simulated cluster.

use std::sync::Arc;

use dbqs_config::{
    Configuration, Cosigned, Epoch, Level, Peer, Post, ServerId, State,
    account::{AccountChange, AccountRequest, Grant},
    ceremony::Charter,
    request::{Change, Message, Refusal, Request},
    upgrade::Gathering,
};
use dbqs_crypto::{SecretKey, Signature, Signed};
use dbqs_membership::ceremony::Convener;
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

    /// A request that the authority's keys have signed, and that has not been sent.
    pub fn sign(&mut self, change: Change) -> Cosigned<Request> {
        let request = Request {
            from: self.newest().epoch(),
            until: Epoch(u64::MAX >> 1),
            nonce: Request::nonce(self.wall_clock(Host::Client(0)), self.rng.r#gen()),
            change,
        };
        let keys = [&self.cluster.authority].into_iter().chain(&self.cluster.cosigners);
        keys.fold(Cosigned::unsigned(request), |it, key| it.signed_by(self.newest().cluster(), key))
    }

    /// Sends a request, and again until an epoch shows its outcome.
    pub fn submit(&mut self, signed: &Cosigned<Request>) {
        let gathering = signed.to_single(&self.cluster.root).as_ref().and_then(Gathering::new);
        match (gathering, Convener::new(signed)) {
            (Some(gathering), _) => self.gathering = Some(gathering),
            (_, Some(convener)) => self.convener = Some(convener),
            _ => self.requests.push(signed.clone()),
        }
        self.resend_requests();
    }

    pub fn request(&mut self, change: Change) -> Cosigned<Request> {
        let signed = self.sign(change);
        self.submit(&signed);
        signed
    }

    /// The charter by which these servers make the next cluster key.
    pub fn charter(&self, servers: &[usize]) -> Charter {
        let member = |it: &usize| (self.id(*it), self.servers[*it].machine.admission.key);
        let generation = self.newest().warrant().unverified().generation + 1;
        Charter { generation, members: servers.iter().map(member).collect() }
    }

    /// Asks for an account's own change, with this key, until it is made or is known to be refused.
    pub fn manage(
        &mut self,
        key: &SecretKey,
        change: AccountChange,
        consent: Option<Signature>,
    ) -> Result<(), Refusal> {
        let request = AccountRequest { signer: key.public(), change, consent };
        let account = request.check(self.newest().roster(), self.newest().epoch().next())?;
        for _ in 0..300 {
            if request.change.is_in_effect(self.newest().roster(), account) {
                return Ok(());
            }
            self.send_to_service(Message::Manage(
                Signed::new(request.clone(), &self.newest().scope(), key).into(),
            ));
            self.run_for(crate::millis(100));
        }
        panic!("the service has not made {:?}", request.change)
    }

    /// Adds a key to the account of `by`, and gives it.
    pub fn add_key(&mut self, by: &SecretKey, grant: Grant) -> Result<SecretKey, Refusal> {
        let key = SecretKey::generate(&mut self.rng);
        let account = self.newest().roster().credential(&by.public()).unwrap().account;
        let consent = Some(AccountRequest::consent(&key, &account));
        self.manage(by, AccountChange::AddKey(key.public(), grant), consent).map(|()| key)
    }

    pub fn send_to_service(&mut self, message: Message) {
        let mut out = Outbox { tip: self.newest().tip(), ..Outbox::default() };
        self.newest().service_peers().for_each(|member| out.post(member, message.clone()));
        out.transmits.into_iter().for_each(|transmit| self.send(Host::Client(0), transmit));
    }

    pub(crate) fn resend_requests(&mut self) {
        let newest = self.newest().clone();
        self.gathering.take_if(|gathering| gathering.is_done(&newest));
        let mut out = Outbox { tip: newest.tip(), ..Outbox::default() };
        self.gathering.iter().for_each(|gathering| gathering.resend(&newest, &mut out));
        self.convener.take_if(|convener| convener.resend(&newest, &mut out).is_err());
        out.transmits.into_iter().for_each(|transmit| self.send(Host::Client(0), transmit));
        self.requests
            .retain(|request| !newest.roster().requests.contains_key(&request.unverified().hash()));
        for request in self.requests.clone() {
            let Some((_, server)) = newest.members().choose(&mut self.rng) else { return };
            let envelope = Envelope {
                tip: newest.tip(),
                body: Message::submitting(&request, newest.root()).into(),
            };
            self.send(Host::Client(0), Transmit { to: Peer::server(server.key), envelope });
        }
    }

    pub(crate) fn handle_answer_to_operator(&mut self, from: Peer, envelope: Envelope) {
        let newest = self.newest().clone();
        match (envelope.body, &mut self.gathering, &mut self.convener) {
            (Body::Authority(Message::Support(support)), Some(gathering), _) => {
                gathering.handle_support(&newest, &from.key, support)
            }
            (Body::Authority(Message::Contribute(request, contribution)), _, Some(convener))
                if request == convener.request().hash() =>
            {
                convener.handle(&newest, &from.key, *contribution);
            }
            _ => {}
        }
    }

    /// Waits until an epoch shows the outcome.
    pub fn change(&mut self, change: Change) -> Result<(), Refusal> {
        let signed = self.sign(change);
        self.outcome(&signed)
    }

    /// The same for a request that was signed earlier.
    pub fn outcome(&mut self, signed: &Cosigned<Request>) -> Result<(), Refusal> {
        let hash = signed.unverified().hash();
        self.submit(signed);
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
