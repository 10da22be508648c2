//! What every server does for the membership service, member or not.
//!
//! It passes requests and reports to the members, answers as a candidate when the service moves,
//! and runs the member's role in the epochs in which it has one.
//!
//! Invariants:
//! - A change to the key share or the rows is handed to the disk in the call that makes it.
//! - PBFT messages, signature shares, rows and points are taken only from current members.

mod ceremonies;
pub mod shares;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use dbqs_config::{
    Configuration, Cooldown, Cosigned, Delta, Epoch, Peer, Post, ServerId, Time, UnixTime,
    accusation::{Accusations, Offence},
    ceremony::Summons,
    request::{self, Request},
};
use dbqs_crypto::{Hash, PublicKey, Rng, SecretKey, Signed};
use dbqs_store::{Disk, StoreError, Table};

pub use self::ceremonies::CEREMONIES_SECRET;
use self::ceremonies::Ceremonies;
use crate::{
    SHARES_SECRET, Shares,
    member::{Member, Resources},
    message::{MAX_REPORTED, Message, Operation, Statement},
};

const MAX_ASKERS: usize = 256;

/// What [`Membership`] needs from the rest of the server, lent for one call.
pub struct Context<'a> {
    pub now: Time,
    pub wall_clock: UnixTime,
    pub configuration: &'a Arc<Configuration>,
    pub disk: &'a mut Disk,
    pub accusations: &'a mut Accusations,
    pub out: &'a mut dyn Post<Message>,
}

impl Context<'_> {
    /// Sends to a server, unless it is no longer a peer.
    pub(crate) fn send(&mut self, server: ServerId, message: Message) {
        if let Some(peer) = self.configuration.peer(server) {
            self.out.post(peer, message);
        }
    }

    /// Sends to the member of the service with this index.
    pub(crate) fn send_to_member(&mut self, member: usize, message: Message) {
        if let Some(server) = self.configuration.service().members.get(member) {
            self.send(*server, message);
        }
    }

    fn accuse_member(&mut self, member: usize, offence: Offence) {
        if let Some(server) = self.configuration.service().members.get(member) {
            self.accusations.accuse(self.configuration, *server, offence);
        }
    }
}

/// One server's role in the membership service.
///
/// Call `enter` for the epoch that the server starts in, and for each later one. After the
/// `handle_*` methods, and on every tick, call `poll`.
pub struct Membership {
    id: ServerId,
    key: SecretKey,
    shares: Shares,
    ceremonies: Ceremonies,
    member: Option<Member>,
    /// The epoch in which the current committees were drawn, and when we first saw them.
    committees: (Epoch, Time),
    /// The peers that wait for the outcome of a request, each with that request's hash.
    askers: VecDeque<(Hash, Peer)>,
    /// What we have told the service in this epoch, and when.
    told: Vec<(Statement, Time)>,
    next_point_request: Time,
    point_answers: Cooldown<usize>,
    /// Checking a ceremony's dealings is costly, and anyone who has its request can ask for that.
    summonses: Cooldown<PublicKey>,
    /// The latest epoch whose configuration is not the one that our own execution gave.
    outvoted: Option<Epoch>,
    warnings: Cooldown<()>,
}

impl Membership {
    /// Starts the role, with the key share and rows that are on disk, if any.
    pub fn open(id: ServerId, key: SecretKey, disk: &Disk) -> Result<Self, StoreError> {
        Ok(Self {
            id,
            key,
            shares: disk.load_secret(SHARES_SECRET)?.unwrap_or_default(),
            ceremonies: Ceremonies::open(disk)?,
            member: None,
            committees: (Epoch::default(), Time::ZERO),
            askers: VecDeque::new(),
            told: Vec::new(),
            next_point_request: Time::ZERO,
            point_answers: Cooldown::new(Duration::from_millis(20)),
            summonses: Cooldown::new(Duration::from_millis(50)),
            outvoted: None,
            warnings: Cooldown::new(Duration::from_secs(60)),
        })
    }

    /// The secrets of the cluster key that this server holds.
    pub fn shares(&self) -> &Shares {
        &self.shares
    }

    /// The current PBFT view, if this server is a member.
    pub fn view(&self) -> Option<u64> {
        self.member.as_ref().map(|member| member.pbft.view())
    }

    /// Whether this server is a member, and has long been waiting for the epoch to end.
    pub fn is_epoch_overdue(&self, now: Time, configuration: &Configuration) -> bool {
        self.member.as_ref().is_some_and(|member| member.is_epoch_overdue(now, configuration))
    }

    /// Whether this server is a member, and more than `f` others have computed a different next
    /// configuration.
    pub fn is_contradicted(&self) -> bool {
        self.member.as_ref().is_some_and(|member| member.endorsements.is_contradicted())
    }

    /// The latest epoch, since the server started, for which the service signed a configuration
    /// other than the one that this member computed.
    pub fn outvoted(&self) -> Option<Epoch> {
        self.outvoted
    }

    /// Enters the epoch of `cx.configuration`, and drops the secrets and the PBFT log that it
    /// outdates.
    ///
    /// The configuration must have been handed to the disk already, since those secrets are erased
    /// once that write is durable.
    pub fn enter(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        let configuration = cx.configuration;
        if let Some(own) = self.member.take().as_ref().and_then(Member::claim)
            && own.tip == configuration.tip()
            && *own != configuration.certificate().claim
        {
            self.outvoted = Some(configuration.epoch());
            tracing::error!(
                epoch = configuration.epoch().0,
                "this build decides otherwise than the rest of the membership service, so it has stood aside and followed them; run the same release as they do"
            );
        }
        self.told.clear();
        self.next_point_request = cx.now;
        self.shares.enter(configuration, self.id);
        for share in self.ceremonies.enter(configuration, cx.disk) {
            self.shares.take_dealt(configuration, self.id, share);
        }
        self.save_shares(cx.disk);
        if self.committees.0 != configuration.head().committees.drawn {
            self.committees = (configuration.head().committees.drawn, cx.now);
        }
        let current = configuration.epoch().0.to_be_bytes();
        let keys = cx.disk.scan(Table::Log, &[]).map_while(Result::ok).map(|(key, _)| key);
        let outdated: Vec<_> = keys.filter(|key| !key.starts_with(&current)).collect();
        outdated.iter().for_each(|key| cx.disk.remove(Table::Log, key));
        self.member = Member::open(cx.now, configuration, cx.disk, self.id, &self.key)?;
        Ok(())
    }

    fn save_shares(&mut self, disk: &mut Disk) {
        if self.shares.take_changed() {
            disk.save_secret(SHARES_SECRET, &self.shares);
        }
    }

    /// Handles a message, which the caller must have checked to be of the current epoch.
    pub fn handle_message(&mut self, cx: &mut Context, from: Peer, message: Message) {
        if let Message::Dealt(share) = message {
            self.shares.take_dealt(cx.configuration, self.id, share);
            return self.save_shares(cx.disk);
        }
        let Some(sender) = cx.configuration.peer_id(&from.key) else { return };
        match (message, cx.configuration.service().index_of(sender)) {
            (Message::Statement(signed), _) => {
                if let Some(member) = &mut self.member {
                    member.submit(cx.now, &Operation::Statement(sender, signed));
                }
            }
            (message, Some(index)) => {
                if let Err(offence) = self.handle_from_member(cx, index, message) {
                    cx.accuse_member(index, offence);
                }
            }
            (_, None) => {}
        }
        self.save_shares(cx.disk);
    }

    fn handle_from_member(
        &mut self,
        cx: &mut Context,
        from: usize,
        message: Message,
    ) -> Result<(), Offence> {
        let configuration = cx.configuration;
        let me = configuration.service().index_of(self.id);
        match (message, &mut self.member) {
            (Message::Pbft(message), Some(member)) if me != Some(from) => {
                member.pbft.handle_message(cx.now, from, message).or(Err(Offence::ForgedProof))?;
            }
            (Message::SignatureShare(subject, share), Some(member)) => {
                member.signing.add(subject, from, share);
                member.has_news = true;
            }
            (Message::Announce(subject, announcement), Some(member)) if me != Some(from) => {
                member.endorsements.hear(subject, from, announcement);
                member.has_news = true;
            }
            (Message::Invite(attempt), _) if self.shares.join(configuration, attempt).is_ok() => {
                self.answer(cx, from, Statement::Present { attempt: attempt.number });
            }
            (Message::Row { attempt, member, dealing, row }, _)
                if self.shares.join(configuration, attempt).is_ok() =>
            {
                let taken = self.shares.take_row(configuration, (from, member), &dealing, row);
                self.answer(cx, from, taken.or(Err(Offence::BadDealing))?);
            }
            (Message::WantPoints, Some(_)) if self.point_answers.allow(cx.now, from) => {
                cx.send_to_member(from, Message::Points(self.shares.points_for(from)));
            }
            (Message::Points(points), Some(member)) => {
                member.has_news = true;
                let me = me.unwrap_or_default();
                self.shares
                    .take_points(configuration, (from, me), points)
                    .or(Err(Offence::BadDealing))?;
            }
            _ => {}
        }
        Ok(())
    }

    fn sign(&self, cx: &Context, statement: Statement) -> Signed<Statement> {
        Signed::new(statement, &cx.configuration.scope(), &self.key)
    }

    fn answer(&self, cx: &mut Context, member: usize, statement: Statement) {
        let signed = self.sign(cx, statement);
        cx.send_to_member(member, Message::Statement(signed));
    }

    /// Tells the service, unless we have said just this a moment ago.
    fn tell(&mut self, cx: &mut Context, statement: Statement) {
        let resend_after = cx.configuration.policy().view_timeout / 2;
        self.told.retain(|(_, when)| cx.now < *when + resend_after);
        if self.told.iter().any(|(told, _)| *told == statement) {
            return;
        }
        self.told.push((statement.clone(), cx.now));
        let signed = self.sign(cx, statement);
        for member in 0..cx.configuration.service().members.len() {
            cx.send_to_member(member, Message::Statement(signed.clone()));
        }
    }

    /// Reports silent and returning servers to the service. Call it for as long as probing
    /// contradicts the configuration, since a report may be lost.
    pub fn report(
        &mut self,
        cx: &mut Context,
        mut silent: Vec<ServerId>,
        mut answering: Vec<ServerId>,
    ) {
        answering.truncate(MAX_REPORTED);
        silent.truncate(MAX_REPORTED - answering.len());
        if !silent.is_empty() || !answering.is_empty() {
            self.tell(cx, Statement::Probed { silent, answering });
        }
    }

    /// Tells the service that this server can be removed for good. Call it for as long as this
    /// server is retiring and holds nothing.
    pub fn report_released(&mut self, cx: &mut Context) {
        if self.member.is_none() {
            self.tell(cx, Statement::Released);
        }
    }

    /// Submits a request of the authority, or passes it on if this server is not a member. Anyone
    /// may send one: the authority's signature is all that counts.
    pub fn handle_request(
        &mut self,
        now: Time,
        configuration: &Configuration,
        from: Peer,
        signed: Cosigned<Request>,
        out: &mut impl Post<request::Message>,
    ) {
        let Ok(request) = signed.check(configuration.cluster(), configuration.authority()) else {
            return;
        };
        let from_server = configuration.server_by_key(&from.key).is_some();
        if self.member.is_some() {
            let asker = (!from_server).then_some((request.hash(), from));
            let operation = match signed.to_single(configuration.root()) {
                Some(single) => Operation::Request(single),
                None => Operation::Cosigned(signed.into()),
            };
            self.submit(now, asker, &operation);
        } else if !from_server {
            let message = request::Message::submitting(&signed, configuration.root());
            configuration.service_peers().for_each(|member| out.post(member, message.clone()));
        }
    }

    /// Notes that a removal waits for the agreed time to reach `time`.
    pub fn await_time(&mut self, time: dbqs_config::UnixTime) {
        self.member.iter_mut().for_each(|member| member.await_time(time));
    }

    /// Submits an upgrade, a new cluster key or an account's request, if this server is a member. The
    /// replicated state checks it.
    pub fn handle_operation(&mut self, now: Time, operation: &Operation) {
        self.submit(now, None, operation);
    }

    /// Gives our next contribution to a new cluster key. It must not leave before the disk has been synced.
    pub fn handle_summons(
        &mut self,
        now: Time,
        server: (&Configuration, &mut Disk, &mut Rng),
        from: Peer,
        summons: &Summons,
    ) -> Option<request::Message> {
        self.summonses.allow(now, from.key).then_some(())?;
        let contribution = self.ceremonies.answer(server, &self.key, summons)?;
        Some(request::Message::Contribute(summons.request.unverified().hash(), contribution.into()))
    }

    fn submit(&mut self, now: Time, asker: Option<(Hash, Peer)>, operation: &Operation) {
        let Some(member) = &mut self.member else { return };
        if let Some(asker) = asker.filter(|asker| !self.askers.contains(asker)) {
            self.askers.push_front(asker);
            self.askers.truncate(MAX_ASKERS);
        }
        member.submit(now, operation);
    }

    /// Sends the outcome of each request that has run to the peers that submitted it.
    pub fn announce_outcomes(&mut self, out: &mut impl Post<request::Message>) {
        let Some(member) = &self.member else { return self.askers.clear() };
        self.askers.retain(|(request, asker)| {
            let Some(remembered) = member.pbft.machine().remembered(request) else { return true };
            out.post(
                *asker,
                request::Message::Outcome {
                    request: *request,
                    outcome: remembered.outcome.clone(),
                },
            );
            false
        });
    }

    /// Does whatever is due as a member. Returns the next configuration, once this member has put
    /// its signature together.
    pub fn poll(&mut self, cx: &mut Context) -> Option<Delta> {
        let member = self.member.as_mut()?;
        let service = cx.configuration.service();
        if self.shares.share().is_none() && self.next_point_request <= cx.now {
            self.next_point_request = cx.now + cx.configuration.policy().view_timeout / 4;
            for peer in
                service.members.iter().filter(|it| **it != self.id && !service.dealings.is_empty())
            {
                cx.send(*peer, Message::WantPoints);
            }
        }
        let resources =
            Resources { share: self.shares.share(), committees_since: self.committees.1 };
        let (delta, equivocators) = member.poll(cx, &resources);
        if member.endorsements.is_contradicted() && self.warnings.allow(cx.now, ()) {
            tracing::error!(
                "members of the membership service have come to different configurations for the next epoch, and this one signs none; run the same release on all of them"
            );
        }
        equivocators.into_iter().for_each(|member| cx.accuse_member(member, Offence::TwoVotes));
        member
            .signing
            .spoilers
            .iter()
            .for_each(|it| cx.accuse_member(*it, Offence::BadSignatureShare));
        delta
    }
}
