//! What a member of the service does during one epoch: it runs PBFT, and acts on the replicated
//! state by voting, dealing its key share and signing.
//!
//! It keeps no list of things to send. Whenever the state has changed, and every so often, it works
//! out anew what it should be saying. So lost messages and restarts need no code of their own.
//!
//! Invariants:
//! - A member signs a certificate only for the configuration that its own execution gave.
//! - From level 2, it releases a signature share only for an endorsed digest.
//! - A dealer deals the same polynomial throughout one attempt, also after a restart.

pub mod endorsement;
mod signing;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use dbqs_config::{
    Certificate, Claim, Configuration, Delta, Entry, Head, Level, ServerId, Time, UnixTime,
};
use dbqs_crypto::{
    Hash, Purpose, SecretKey, Signed, codec,
    resharing::{Dealer, Dealing},
    threshold::{Share, ThresholdSignature},
};
use dbqs_pbft::{Group, Replica};
use dbqs_store::{Disk, StoreError, Table};

use self::{endorsement::Endorsements, signing::Signing};
use crate::{
    Context,
    message::{Message, Operation, Statement, Subject},
    replicated::{
        EpochState, Stage,
        handover::{Draw, Handover},
    },
};

const CHECKPOINT_EVERY: u64 = 16;
/// How long an epoch lasts after a deferred move before the move is tried again, in multiples of
/// `view_timeout`.
const REST_AFTER_DEFERRAL: u32 = 10;

/// This server's state as a member of the service. It lasts for one epoch.
pub(crate) struct Member {
    id: ServerId,
    index: usize,
    key: SecretKey,
    /// Our replica of this epoch's PBFT instance.
    pub pbft: Replica<EpochState>,
    /// The signature shares that have arrived.
    pub signing: Signing,
    /// The digests that members have announced and locked.
    pub endorsements: Endorsements,
    entered: Time,
    /// Our reading for the agreed time. It is taken once, so that a resend is the same operation.
    reading: Option<UnixTime>,
    /// The earliest time that a removal waits for.
    awaited: Option<UnixTime>,
    attempt_began: Option<(u8, Time)>,
    /// Our dealing, with the number of the attempt that it is for.
    dealer: Option<(u8, Dealer, Dealing)>,
    /// The claim and the delta's entries for the next configuration, once that is settled.
    closing: Option<(Claim, Vec<Entry>)>,
    /// What has been sent since the last resend, and to which member or candidate.
    sent: BTreeSet<(Sent, usize)>,
    next_resend: Time,
    /// Set when something has happened that may call for an answer, so that the next `poll` acts.
    pub has_news: bool,
    /// How many batches had been executed when we last looked at the state.
    acted_on: u64,
    /// Since when the epoch has been due to end, with nothing more ordered.
    waiting_since: Option<Time>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Sent {
    EndEpoch,
    Dealing(u8),
    Share(Subject),
    Invite(u8),
    Row(u8),
    Clock,
    /// The flag says whether the announcement told of a lock.
    Announcement(Subject, bool),
}

/// What a member needs from the rest of its server.
pub(crate) struct Resources<'a> {
    /// Our key share, unless we have yet to receive or rebuild it.
    pub share: Option<&'a Share>,
    /// Since when the current committees have been probing.
    pub committees_since: Time,
}

/// How long to wait for an attempt at a move: long enough for `f + 1` view changes with their
/// back-off, and twice as long for each further attempt.
fn attempt_timeout(configuration: &Configuration, attempt: u8) -> Duration {
    configuration.policy().view_timeout
        * (8 << configuration.service().faults().min(8))
        * (1 << attempt.min(8))
}

impl Member {
    /// Starts as a member for this epoch, resuming its PBFT log if the disk holds one. Returns
    /// `None` if this server is not a member.
    pub fn open(
        now: Time,
        configuration: &Arc<Configuration>,
        disk: &Disk,
        id: ServerId,
        key: &SecretKey,
    ) -> Result<Option<Self>, StoreError> {
        let service = configuration.service();
        let Some(index) = service.index_of(id) else { return Ok(None) };
        let keys =
            service.members.iter().map(|member| configuration.server(*member).map(|it| it.key));
        let group = Group {
            scope: configuration.scope(),
            members: keys.collect::<Option<_>>().ok_or(StoreError::Damaged)?,
            // The first primary rotates, or one dead member would cost every epoch a view change.
            first_primary: configuration.epoch().0 as usize,
            timeout: configuration.policy().view_timeout,
            checkpoint_every: CHECKPOINT_EVERY,
        };
        let prefix = log_prefix(configuration);
        let rows = disk.scan(Table::Log, &prefix).map(|row| Ok(codec::decode(&row?.1)?));
        let records = rows.collect::<Result<Vec<_>, StoreError>>()?;
        let state = EpochState::new(configuration.clone());
        Ok(Some(Self {
            id,
            index,
            key: key.clone(),
            pbft: Replica::new(group, index, key.clone(), state, records)?,
            signing: Signing::default(),
            endorsements: Endorsements::open(configuration, index, disk)?,
            entered: now,
            reading: None,
            awaited: None,
            attempt_began: None,
            dealer: None,
            closing: None,
            sent: BTreeSet::new(),
            next_resend: now,
            has_news: true,
            acted_on: 0,
            waiting_since: None,
        }))
    }

    /// Hands an operation to PBFT to be ordered. It is dropped if the state does not want it.
    pub fn submit(&mut self, now: Time, operation: &Operation) {
        self.pbft.submit(now, codec::encode(operation).into());
    }

    /// Signs a statement of our own and submits it, if the replicated state still wants it.
    /// Has the epoch end early once our clock has passed `time`, so that the agreed time does too.
    pub fn await_time(&mut self, time: UnixTime) {
        self.awaited = Some(self.awaited.map_or(time, |other| other.min(time)));
    }

    fn state(&mut self, cx: &Context, statement: Statement) {
        if self.pbft.machine().wants_statement(self.id, &statement) {
            let signed = Signed::new(statement, &cx.configuration.scope(), &self.key);
            self.submit(cx.now, &Operation::Statement(self.id, signed));
        }
    }

    /// Does whatever is due. Returns the next configuration once it is signed, and the indices of
    /// the members that were caught voting twice.
    pub fn poll(&mut self, cx: &mut Context, resources: &Resources) -> (Option<Delta>, Vec<usize>) {
        let mut equivocators = Vec::new();
        loop {
            if self.next_resend <= cx.now {
                self.next_resend = cx.now + cx.configuration.policy().view_timeout / 4;
                self.sent.clear();
                self.has_news = true;
            }
            // An open epoch ends by the clock, so it is looked at every time.
            let open = matches!(self.pbft.machine().stage(), Stage::Open);
            let due =
                std::mem::take(&mut self.has_news) || open || self.acted_on != self.pbft.executed();
            if std::mem::replace(&mut self.acted_on, self.pbft.executed()) != self.acted_on {
                self.waiting_since = None;
            }
            if !open {
                self.waiting_since.get_or_insert(cx.now);
            }
            let delta = if due { self.act(cx, resources) } else { None };
            equivocators.extend(self.flush(cx));
            if delta.is_some() || self.acted_on == self.pbft.executed() {
                return (delta, equivocators);
            }
        }
    }

    /// Whether the epoch is due to end, yet has made no progress for longer than time-outs explain.
    pub fn is_epoch_overdue(&self, now: Time, configuration: &Configuration) -> bool {
        let patience = match self.pbft.machine().stage() {
            Stage::Moving(handover) => attempt_timeout(configuration, handover.attempt + 1),
            _ => attempt_timeout(configuration, 0),
        };
        self.waiting_since.is_some_and(|since| since + patience <= now)
    }

    fn flush(&mut self, cx: &mut Context) -> Vec<usize> {
        let output = self.pbft.poll_output(cx.now);
        for (key, record) in output.log {
            let key = codec::encode_after(log_prefix(cx.configuration).into(), &key);
            match record {
                Some(record) => cx.disk.save(Table::Log, &key, &record),
                None => cx.disk.remove(Table::Log, &key),
            }
        }
        for (member, message) in output.messages {
            cx.send_to_member(member, Message::Pbft(message));
        }
        output.equivocators
    }

    fn act(&mut self, cx: &mut Context, resources: &Resources) -> Option<Delta> {
        match self.pbft.machine().stage().clone() {
            Stage::Open => self.end_epoch_when_due(cx, resources),
            Stage::Timing(_) => self.tell_the_time(cx),
            Stage::Moving(handover) => self.hand_over(cx, resources, &handover),
            Stage::Closed(head) => return self.certify(cx, resources, head),
        }
        None
    }

    fn end_epoch_when_due(&mut self, cx: &Context, resources: &Resources) {
        let (policy, age) = (cx.configuration.policy(), cx.now.saturating_sub(self.entered));
        let retry = cx.configuration.service().move_deferred
            && age >= policy.view_timeout * REST_AFTER_DEFERRAL;
        let agreed = cx.configuration.parameters().time;
        let is_awaited = self.awaited.take_if(|time| Some(*time) <= agreed).is_none()
            && self.awaited.is_some_and(|time| time <= cx.wall_clock);
        let early = age >= policy.epoch_min
            && (retry || is_awaited || self.pbft.machine().has_enough_changes());
        if (early || age >= policy.epoch_every) && self.sent.insert((Sent::EndEpoch, 0)) {
            self.waiting_since.get_or_insert(cx.now);
            // A committee serves long enough to finish a count of missed probes that began halfway
            // through another.
            let term = policy
                .probe_every
                .saturating_mul(policy.evict_after.saturating_add(2))
                .saturating_mul(2);
            let redraw_committees = cx.now.saturating_sub(resources.committees_since) >= term;
            self.state(cx, Statement::EndEpoch { redraw_committees });
        }
    }

    /// Submits our clock reading towards the next epoch's agreed time.
    ///
    /// The reading is capped at the last agreed time plus twice the time that we have measured in
    /// this epoch. So a jump of every member's clock moves the agreed time only slowly, and can be
    /// set right.
    fn tell_the_time(&mut self, cx: &Context) {
        let measured = cx.now.saturating_sub(self.entered);
        let latest = cx.configuration.parameters().time.map(|last| last.plus(measured * 2));
        let reading =
            *self.reading.get_or_insert(latest.map_or(cx.wall_clock, |it| it.min(cx.wall_clock)));
        if self.sent.insert((Sent::Clock, 0)) {
            self.state(cx, Statement::Clock(reading));
        }
    }

    fn send_to_others(&self, cx: &mut Context, message: impl Fn() -> Message) {
        let members = 0..cx.configuration.service().members.len();
        members.filter(|it| *it != self.index).for_each(|it| cx.send_to_member(it, message()));
    }

    /// Announces the digest, and says whether the cluster key may sign it.
    fn may_sign(&mut self, cx: &mut Context, subject: Subject, digest: Hash) -> bool {
        if self.pbft.machine().level() == Level::ONE {
            return true;
        }
        let own = self.endorsements.announce(subject, digest, cx.disk);
        if self.sent.insert((Sent::Announcement(subject, own.locked.is_some()), 0)) {
            self.send_to_others(cx, || Message::Announce(subject, own));
        }
        self.endorsements.is_endorsed(subject, digest)
    }

    /// The claim that our own execution has given for the next configuration, once that is settled.
    pub fn claim(&self) -> Option<&Claim> {
        self.closing.as_ref().map(|(claim, _)| claim)
    }

    /// Sends our signature share, and returns the whole signature once there are enough of them.
    fn sign(
        &mut self,
        cx: &mut Context,
        resources: &Resources,
        subject: Subject,
        digest: &Hash,
    ) -> Option<ThresholdSignature> {
        if !self.may_sign(cx, subject, *digest) {
            return None;
        }
        let own = self
            .signing
            .share_of(subject, self.index)
            .or_else(|| resources.share?.sign(digest).ok());
        if let Some(own) = own.filter(|_| self.sent.insert((Sent::Share(subject), 0))) {
            self.signing.add(subject, self.index, own);
            self.send_to_others(cx, || Message::SignatureShare(subject, own));
        }
        self.signing.combine(subject, digest, cx.configuration.service())
    }

    fn hand_over(&mut self, cx: &mut Context, resources: &Resources, handover: &Handover) {
        let attempt = handover.attempt;
        self.attempt_began.take_if(|(earlier, _)| *earlier != attempt);
        let (_, began) = *self.attempt_began.get_or_insert((attempt, cx.now));
        if began + attempt_timeout(cx.configuration, attempt) <= cx.now {
            self.state(cx, Statement::GiveUp { attempt });
        }
        let Some(draw) = &handover.draw else {
            let digest = handover.beacon_digest(cx.configuration);
            if let Some(beacon) = self.sign(cx, resources, Subject::Beacon(attempt), &digest) {
                self.submit(cx.now, &Operation::Beacon(beacon));
            }
            return;
        };
        if draw.present.reached() {
            self.deal(cx, resources, draw);
            return;
        }
        for (member, candidate) in draw.candidates.iter().enumerate() {
            if !draw.present.has(&member) && self.sent.insert((Sent::Invite(attempt), member)) {
                cx.send(*candidate, Message::Invite(draw.attempt));
            }
        }
    }

    fn deal(&mut self, cx: &mut Context, resources: &Resources, draw: &Draw) -> Option<()> {
        let attempt = draw.attempt.number;
        if self.dealer.as_ref().is_none_or(|(dealt, ..)| *dealt != attempt) {
            let occasion = Hash::of("dbqs dealing occasion", &draw.attempt);
            let dealer = Dealer::new(resources.share?, &occasion, draw.new_faults()).ok()?;
            let dealing = dealer.dealing();
            self.dealer = Some((attempt, dealer, dealing));
        }
        let (_, dealer, dealing) = self.dealer.as_ref()?;
        for (member, candidate) in draw.candidates.iter().enumerate() {
            if !draw.has_acknowledged(self.index, member)
                && self.sent.insert((Sent::Row(attempt), member))
            {
                let (dealing, row) = (dealing.clone(), dealer.row(member));
                cx.send(*candidate, Message::Row { attempt: draw.attempt, member, dealing, row });
            }
        }
        let dealing = dealing.clone();
        if self.sent.insert((Sent::Dealing(attempt), 0)) {
            self.state(cx, Statement::Dealt { attempt, dealing });
        }
        Some(())
    }

    fn certify(&mut self, cx: &mut Context, resources: &Resources, head: Head) -> Option<Delta> {
        let (claim, _) = self.closing.get_or_insert_with(|| self.pbft.machine().claim(&head));
        let founding = cx.configuration.warrant().clone();
        let digest = claim.digest(&founding.scope(cx.configuration.cluster()));
        let signature = self.sign(cx, resources, Subject::Certificate, &digest)?;
        let (claim, changes) = self.closing.take()?;
        Some(Delta { certificate: Certificate { founding, claim, signature }, head, changes })
    }
}

/// The prefix of the keys under which this epoch's PBFT log is stored. Later epochs sort later, so
/// a scan from here never meets the log of an earlier one.
fn log_prefix(configuration: &Configuration) -> [u8; 8] {
    configuration.epoch().0.to_be_bytes()
}
