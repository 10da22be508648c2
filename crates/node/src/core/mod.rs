//! A server's protocol state: it hands each message to its role, and holds back what they send
//! until what they wrote is synced.

mod amnesia;
mod backfill;
mod fence;
mod fork;
mod gate;
mod history;
mod provision;
mod reader;
mod spread;
mod support;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use dbqs_aggregator::{Aggregator, Message as Freshness};
use dbqs_committee::{Findings, Prober};
use dbqs_config::{
    Certificate, Configuration, Cosigned, Delta, Epoch, Level, Peer, Post, ServerId, State, Time,
    Tip, UnixTime, account::Rights, accusation::Accusations, follow, request,
};
use dbqs_crypto::{
    Rng, SecretKey, codec,
    forward::{EpochSigner, ForwardKey},
};
use dbqs_dht::{
    Replica,
    replica::{Chore, ChoreResult, Prepared, Preparer},
};
use dbqs_membership::{Membership, message::Operation};
use dbqs_store::{Batch, Disk, Room, Space, Store, StoreError};
use dbqs_wire::{
    Body, Envelope, Opaque, Outbox, Transmit,
    report::{self, Report},
};
pub use provision::{FORWARD_KEY_SECRET, OpenError, Provision};
use zeroize::Zeroizing;

use self::{
    amnesia::Amnesia, fence::Fence, gate::Gate, history::History, reader::Reader,
    support::Supporter,
};

/// How often [`Node::handle_tick`] is due.
pub const TICK: Duration = Duration::from_millis(25);

/// What a server wants done. The messages are free to leave; none depends on the batch.
pub struct Output {
    /// Commit it, then call [`Node::handle_synced`].
    pub batch: Option<Arc<Batch>>,
    /// Before the batch is committed, the store must be closed to builds that lack this level.
    pub level: Level,
    pub transmits: Vec<Transmit>,
    /// Run each on any thread, then call [`Node::handle_chore`].
    pub chores: Vec<Chore>,
}

/// Does the costly part of handling a message ahead, on any thread. Pass the result to
/// [`Node::handle_prepared`].
pub fn prepare(preparer: &mut Preparer, from: Peer, envelope: &Envelope) -> Option<Prepared> {
    match &envelope.body {
        Body::Request(request) => Some(preparer.request(&from.key, request)),
        Body::Sync(message) => {
            preparer.configuration.peer_id(&from.key).map(|_| preparer.sync(message))
        }
        _ => None,
    }
}

/// Call the `handle_*` methods in any order and number, then [`Node::poll_output`].
pub struct Node {
    id: ServerId,
    history: History,
    fence: Fence,
    amnesia: Option<Amnesia>,
    /// The earliest epoch for which it has seen two certificates.
    forked: Option<Epoch>,
    supporter: Supporter,
    forward_key: ForwardKey,
    replica: Replica,
    reader: Reader,
    membership: Membership,
    prober: Prober,
    aggregator: Aggregator,
    shared: Shared,
    gate: Gate,
    machine: Machine,
}

/// What a server reports of its machine. Nothing is decided by it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Machine {
    pub host: report::Host,
    pub lacks_inodes: bool,
    pub has_old_layout: bool,
}

/// What the roles borrow.
struct Shared {
    configuration: Arc<Configuration>,
    wall_clock: UnixTime,
    /// This epoch's forward-secure key.
    signer: Option<EpochSigner>,
    disk: Disk,
    prepared: Prepared,
    rng: Rng,
    accusations: Accusations,
    out: Outbox,
}

struct Encoded<'a>(&'a mut Outbox);

impl Post<dbqs_membership::message::Message> for Encoded<'_> {
    fn post(&mut self, to: Peer, message: dbqs_membership::message::Message) {
        let encoded =
            codec::encode_after(Vec::with_capacity(codec::encoded_size(&message)), &message);
        self.0.post(
            to,
            Opaque {
                bytes: Bytes::from_owner(Zeroizing::new(encoded)),
                secret: message.is_secret(),
            },
        );
    }
}

impl Shared {
    fn for_membership<T>(
        &mut self,
        now: Time,
        work: impl FnOnce(&mut dbqs_membership::Context) -> T,
    ) -> T {
        let Self { configuration, wall_clock, disk, accusations, out, .. } = self;
        work(&mut dbqs_membership::Context {
            now,
            wall_clock: *wall_clock,
            configuration,
            disk,
            accusations,
            out: &mut Encoded(out),
        })
    }

    fn for_reader(&mut self, now: Time) -> dbqs_client_core::Context<'_> {
        dbqs_client_core::Context {
            now,
            configuration: &self.configuration,
            rng: &mut self.rng,
            out: &mut self.out,
        }
    }

    fn for_replica(&mut self, now: Time) -> dbqs_dht::Context<'_> {
        let Self { configuration, signer, disk, prepared, rng, accusations, out, .. } = self;
        dbqs_dht::Context {
            now,
            configuration,
            signer: signer.as_ref(),
            disk,
            prepared,
            rng,
            accusations,
            out,
        }
    }
}

impl Node {
    pub fn open(
        now: Time,
        key: SecretKey,
        store: Arc<dyn Store>,
        rng: Rng,
    ) -> Result<Self, OpenError> {
        let mut disk = Disk::new(store);
        let (id, configuration) = provision::load(&disk, &key.public())?;
        let configuration = Arc::new(configuration);
        let forward_key = match disk.load_secret(FORWARD_KEY_SECRET) {
            Ok(None) | Err(StoreError::Damaged) => Err(OpenError::NoForwardKey),
            Ok(Some(key)) => Ok(key),
            Err(error) => Err(error.into()),
        }?;
        let mut node = Self {
            id,
            amnesia: Amnesia::open(&mut disk, &configuration, &forward_key)?,
            history: History::open(now, id, configuration.clone(), &disk)?,
            fence: Fence::open(id, &disk, &configuration)?,
            forked: None,
            supporter: Supporter::open(key.clone(), &disk)?,
            forward_key,
            replica: Replica::open(id, &configuration, &disk)?,
            reader: Reader::new(key.clone()),
            membership: Membership::open(id, key, &disk).map_err(|error| match error {
                StoreError::Damaged => OpenError::DamagedShares,
                error => error.into(),
            })?,
            prober: Prober::new(id),
            aggregator: Aggregator::default(),
            shared: Shared {
                out: Outbox { tip: configuration.tip(), ..Outbox::default() },
                configuration,
                wall_clock: UnixTime::default(),
                signer: None,
                prepared: Prepared::default(),
                disk,
                rng,
                accusations: Accusations::default(),
            },
            gate: Gate::default(),
            machine: Machine::default(),
        };
        // A crash may have come between entering the epoch and erasing what it outdates.
        node.take_up_duties(now)?;
        Ok(node)
    }

    pub fn id(&self) -> ServerId {
        self.id
    }

    pub fn configuration(&self) -> &Arc<Configuration> {
        &self.shared.configuration
    }

    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    /// The storage role, and the disk as that sees it.
    pub fn replica(&self) -> (&Replica, &Disk) {
        (&self.replica, &self.shared.disk)
    }

    /// The epoch from which on it has the history. A new server is still fetching what came before.
    pub fn first_held_epoch(&self) -> Epoch {
        self.history.first_held()
    }

    /// The stored deltas from `first` on, which must be an epoch that it holds.
    pub fn deltas(&self, first: Epoch) -> impl Iterator<Item = Result<Delta, StoreError>> + '_ {
        history::deltas(&self.shared.disk, first).map(|stored| Ok(stored?.0))
    }

    /// Whether the servers in the configuration may all be gone, so that seeds should be tried.
    pub fn is_lost(&self, now: Time) -> bool {
        self.history.is_lost(now)
    }

    fn state(&self) -> Option<State> {
        self.configuration().server(self.id).map(|server| server.state)
    }

    fn is_superseded(&self) -> bool {
        self.fence.is_superseded(self.configuration())
    }

    /// Whether no data depends on this server.
    fn holds_nothing(&self) -> bool {
        self.amnesia.is_none() && self.replica.holds_nothing()
    }

    pub fn details(&self, now: Time) -> report::Details {
        let configuration = self.configuration();
        report::Details {
            superseded: self.is_superseded(),
            cut_off: self.prober.is_cut_off(now, configuration),
            epoch_overdue: self.membership.is_epoch_overdue(now, configuration),
            highest_level: Level::HIGHEST,
            contradicted: self.membership.is_contradicted(),
            outvoted_in: self.membership.outvoted(),
            two_certificates_in: self.forked,
            lacks_inodes: self.machine.lacks_inodes,
            has_old_layout: self.machine.has_old_layout,
            lost_writes: self.amnesia.is_some(),
            footprint: self.replica.footprint(),
            account_bytes: self.replica.account_bytes(report::MAX_ACCOUNTS),
        }
    }

    pub fn report(&self) -> Report {
        let configuration = self.configuration();
        let suspects = self.shared.accusations.standing(configuration).into_iter();
        let unneeded = self.holds_nothing() && configuration.service().index_of(self.id).is_none();
        Report {
            version: env!("CARGO_PKG_VERSION").into(),
            ready: self.state().is_some_and(State::is_placed)
                && !self.is_superseded()
                && self.amnesia.is_none()
                && self.replica.is_ready(configuration.epoch()),
            sync: self.replica.progress(configuration),
            stored: self.replica.stored(),
            disk_nearly_full: self.shared.disk.is_nearly_full(),
            can_switch_off: match self.state() {
                Some(State::Removed | State::Lost) => true,
                Some(State::Inactive) => unneeded,
                _ => false,
            },
            host: self.machine.host,
            has_share: self.membership.shares().share().is_some(),
            complaints: self.shared.accusations.complaints(configuration),
            suspects: suspects
                .map(|(server, offence)| (configuration.label_of(server), offence))
                .collect(),
        }
    }

    /// The bytes of the writes that it has taken, and that are not synced yet.
    pub fn backlog(&self) -> usize {
        self.shared.disk.backlog()
    }

    pub fn set_disk_space(&mut self, space: Space) {
        self.shared.disk.space = space;
    }

    pub fn set_disk_room(&mut self, room: Room) {
        self.shared.disk.room = room;
    }

    /// Call it before each tick. Only the agreed time rests on it.
    pub fn set_wall_clock(&mut self, reading: UnixTime) {
        self.shared.wall_clock = reading;
    }

    pub fn set_machine(&mut self, machine: Machine) {
        self.machine = machine;
    }

    pub fn set_sync_rate(&mut self, bytes_per_second: u64) {
        self.replica.set_sync_rate(bytes_per_second);
    }

    pub fn handle_connected(&mut self, peer: Peer) {
        self.shared.out.post(peer, follow::Message::Hello);
    }

    /// Has the same effect as `handle_message`, and takes less time.
    pub fn handle_prepared(
        &mut self,
        now: Time,
        from: Peer,
        envelope: Envelope,
        prepared: Prepared,
    ) {
        self.shared.prepared = prepared;
        self.handle_message(now, from, envelope);
        self.shared.prepared = Prepared::default();
    }

    pub fn handle_chore(&mut self, now: Time, result: ChoreResult) {
        self.replica.handle_chore(&mut self.shared.for_replica(now), result);
    }

    pub fn handle_message(&mut self, now: Time, from: Peer, Envelope { tip, body }: Envelope) {
        let before = self.configuration().tip();
        // These prove themselves, so a stranger may bring them.
        let body = match body {
            Body::Follow(follow::Message::Deltas(deltas)) => {
                self.follow(now, deltas, tip);
                None
            }
            // It gets no answer, or two superseded servers would show each other theirs for ever.
            Body::Follow(follow::Message::Pages(pages)) => {
                return self.handle_certificate(&pages.certificate);
            }
            Body::Authority(request::Message::Submit(request)) => {
                let root = *self.configuration().root();
                self.handle_request(now, from, Cosigned::from_single(*request, root));
                None
            }
            Body::Authority(request::Message::SubmitCosigned(request)) => {
                self.handle_request(now, from, *request);
                None
            }
            other => Some(other),
        };
        let is_superseded = self.is_superseded();
        let Shared { configuration, disk, out, .. } = &mut self.shared;
        // A superseded server may never be able to follow. Unless it just has, it asks only by its
        // slow gossip.
        if !is_superseded || tip < configuration.tip() || before < configuration.tip() {
            self.history.handle_tip(now, disk, from, tip, out);
        }
        self.fence.handle_tip(now, configuration, (from, tip), out);
        match body {
            Some(body) if is_superseded && !matches!(body, Body::Follow(_) | Body::Report(_)) => {}
            Some(body) if self.configuration().knows(&from.key) => {
                self.dispatch(now, from, tip, body)
            }
            // Only on its own connection, or two servers would tell each other so for ever.
            Some(_) if from.link != 0 => self.shared.out.post(from, follow::Message::Stranger),
            _ => {}
        }
    }

    fn handle_request(&mut self, now: Time, from: Peer, request: Cosigned<request::Request>) {
        if !self.is_superseded() {
            let Shared { configuration, out, .. } = &mut self.shared;
            self.membership.handle_request(now, configuration, from, request, out);
        }
    }

    fn handle_authority(&mut self, now: Time, from: Peer, message: request::Message) {
        let Shared { configuration, disk, out, rng, .. } = &mut self.shared;
        let operation = match message {
            request::Message::Upgrade(upgrade) => Operation::Upgrade(upgrade),
            request::Message::Manage(request) => Operation::Manage(request),
            request::Message::Adopt(key) => Operation::Adopt(key),
            request::Message::AwaitTime(time) => {
                let asker = configuration.roster().live_credential(&from.key);
                if asker.is_some_and(|it| it.grant.rights.has_any(Rights::PURGE)) {
                    self.membership.await_time(time);
                }
                return;
            }
            request::Message::AskSupport(request) => {
                let support = self.supporter.answer(configuration, disk, &request);
                return support.into_iter().for_each(|it| out.post(from, it));
            }
            request::Message::Summon(summons) if self.amnesia.is_none() => {
                let server = (configuration.as_ref(), disk, rng);
                let answer = self.membership.handle_summons(now, server, from, &summons);
                return answer.into_iter().for_each(|it| out.post(from, it));
            }
            _ => return,
        };
        self.membership.handle_operation(now, &operation);
    }

    fn dispatch(&mut self, now: Time, from: Peer, tip: Tip, body: Body) {
        let Shared { configuration, signer, disk, out, .. } = &mut self.shared;
        let same_epoch = tip == configuration.tip();
        self.reader.requester.handle_heard(now, configuration, from);
        match body {
            Body::Follow(message) => {
                if same_epoch && message == follow::Message::Hello {
                    self.prober.handle_greeting(configuration, from, out);
                }
                self.history.handle(disk, from, tip, message, out);
            }
            Body::Request(request) => {
                let cx = &mut self.shared.for_replica(now);
                let (reply, settled) = self.replica.handle_request(cx, &from.key, tip, request);
                self.shared.out.post(from, reply);
                if settled {
                    self.gate.pass(self.shared.out.transmits.pop());
                }
            }
            Body::Reply(reply) => {
                self.reader.requester.handle_reply(self.shared.for_reader(now), from, tip, reply)
            }
            Body::Sync(message) if self.amnesia.is_none() => {
                self.replica.handle_sync(&mut self.shared.for_replica(now), from, tip, message)
            }
            Body::Report(report::Message::Ask) => {
                let (details, report) = (self.details(now), self.report());
                self.shared.out.post(from, report::Message::Details(details));
                self.shared.out.post(from, report::Message::Tell(report.into()));
            }
            Body::Report(report::Message::Complain(server)) => {
                self.shared.accusations.hear(&self.shared.configuration, from.key, server);
            }
            Body::Authority(message) => self.handle_authority(now, from, message),
            Body::Probe(message) => {
                self.prober.handle_message(now, configuration, from, tip, message, out)
            }
            Body::Freshness(Freshness::Challenge(nonce)) => {
                self.aggregator.handle_challenge(from, nonce)
            }
            Body::Freshness(Freshness::Vouch(root)) if same_epoch => {
                if let Some(signer) =
                    signer.as_ref().filter(|_| configuration.service().index_of(self.id).is_some())
                {
                    out.post(from, dbqs_aggregator::vouch(configuration, signer, root));
                }
            }
            Body::Freshness(Freshness::Vouched(root, voucher)) if same_epoch => {
                self.aggregator.handle_voucher(configuration, from, root, (*voucher).clone());
                self.reader.requester.handle_freshness(
                    configuration,
                    from,
                    Freshness::Vouched(root, voucher),
                );
            }
            Body::Freshness(grant @ Freshness::Grant { .. }) => {
                self.reader.requester.handle_freshness(configuration, from, grant)
            }
            Body::Membership(encoded) if same_epoch && self.amnesia.is_none() => {
                if let Ok(message) = codec::decode_bounded(&encoded.bytes) {
                    self.shared.for_membership(now, |cx| {
                        self.membership.handle_message(cx, from, message)
                    });
                }
            }
            _ => {}
        }
    }

    pub fn handle_tick(&mut self, now: Time) {
        let Shared { configuration, disk, rng, out, .. } = &mut self.shared;
        self.history.handle_tick(now, disk, rng, out);
        if self.fence.is_superseded(configuration) {
            return;
        }
        self.fence.handle_tick(now, configuration, rng, out);
        self.prober.handle_tick(now, configuration, out);
        self.replica.handle_tick(&mut self.shared.for_replica(now));
        self.reader.requester.handle_tick(self.shared.for_reader(now));
        self.report_to_service(now);
    }

    fn report_to_service(&mut self, now: Time) {
        let Findings { silent, answering } = self.prober.findings(self.configuration());
        let released = self.state() == Some(State::Retiring) && self.holds_nothing();
        self.shared.for_membership(now, |cx| {
            self.membership.report(cx, silent, answering);
            if released {
                self.membership.report_released(cx);
            }
        });
    }

    pub fn handle_synced(&mut self) {
        self.shared.disk.handle_synced();
        self.gate.handle_synced();
    }

    pub fn poll_output(&mut self, now: Time) -> Output {
        if !self.is_superseded() {
            self.poll_roles(now);
        }
        let Shared { configuration, disk, out, .. } = &mut self.shared;
        let (batch, transmits) = self.gate.poll(disk, std::mem::take(&mut out.transmits));
        let level = configuration.level().max(self.supporter.promised);
        Output { batch, level, transmits, chores: self.replica.poll_chores() }
    }

    fn poll_roles(&mut self, now: Time) {
        let signed = self.shared.for_membership(now, |cx| self.membership.poll(cx));
        self.membership.announce_outcomes(&mut self.shared.out);
        if let Some(delta) = signed {
            let tip = delta.certificate.claim.tip;
            self.follow(now, vec![delta], tip);
        }
        self.reader.poll(now, &mut self.shared, &mut self.replica);
        self.aggregator.poll(now, &self.shared.configuration, &mut self.shared.out);
    }

    /// Takes note of a certificate that does not lead to our next epoch. It may come from anyone.
    fn handle_certificate(&mut self, certificate: &Certificate) {
        let Shared { configuration, disk, out, .. } = &mut self.shared;
        self.fence.handle_certificate(configuration, certificate, disk, out);
        if self.forked.is_none()
            && let Some(epoch) = fork::proven_by(configuration, disk, certificate)
        {
            self.forked = Some(epoch);
            tracing::error!(
                "THE CLUSTER IS SPLIT: epoch {epoch} has two valid certificates, so servers follow different configurations, and writes to one side are not seen on the other; stop the clients, and run `dbqs doctor`"
            );
        }
    }

    /// Enters each epoch in turn. The sender's own is news, and is passed on.
    fn follow(&mut self, now: Time, deltas: Vec<Delta>, newest: Tip) {
        for delta in deltas {
            if delta.certificate.claim.tip <= self.configuration().tip() {
                continue;
            }
            let certificate = delta.certificate.clone();
            // The old cluster's epochs may go past the founding, which we could then never follow.
            if self.fence.has_replaced(self.configuration(), newest.max(certificate.claim.tip)) {
                return;
            }
            let Ok(delta) = self.history.advance(&mut self.shared.disk, delta) else {
                return self.handle_certificate(&certificate);
            };
            let left =
                std::mem::replace(&mut self.shared.configuration, self.history.current().clone());
            self.shared.out.tip = self.configuration().tip();
            self.forked.take_if(|_| left.tip().generation < certificate.claim.tip.generation);
            if self.amnesia.take_if(|it| it.is_over(&self.shared.configuration)).is_some() {
                self.shared.disk.clear_lost_writes();
                self.replica.rejoin(&mut self.shared.for_replica(now), &left);
            } else if self.amnesia.is_none() {
                self.replica.enter(&mut self.shared.for_replica(now), &left);
            }
            if let Err(error) = self.take_up_duties(now) {
                tracing::error!(%error, "cannot take part in the membership service in this epoch");
            }
            if self.configuration().tip() == newest {
                spread::announce(
                    self.id,
                    &left,
                    &self.shared.configuration,
                    &delta,
                    &mut self.shared.out,
                );
                self.report_to_service(now);
            }
        }
    }

    fn take_up_duties(&mut self, now: Time) -> Result<(), StoreError> {
        match self.state() {
            Some(State::Removed) => {
                tracing::info!("this server has been removed, and can be switched off")
            }
            Some(State::Lost) => tracing::warn!(
                "`dbqs admin recover` has given this server up, so it serves no more; {}",
                fence::HOW_TO_REJOIN
            ),
            _ => {}
        }
        let Shared { configuration, signer, disk, .. } = &mut self.shared;
        if self.forward_key.advance(configuration.epoch().0) {
            disk.save_secret(FORWARD_KEY_SECRET, &self.forward_key);
        }
        *signer = self.forward_key.signer(configuration.epoch().0);
        self.prober.enter(now, configuration);
        self.aggregator.enter(now, configuration);
        self.reader.requester.enter(now, configuration);
        match self.amnesia {
            Some(_) => Ok(()),
            None => self.shared.for_membership(now, |cx| self.membership.enter(cx)),
        }
    }
}
