//! The server's side of reads and writes.
//!
//! A request passes `access` (may this client do that?) and the readiness check (does this server
//! hold all that it must for the object's range?), and then reaches `storage`; that of a conditional write
//! by way of `acceptor`. In the background,
//! `gc` drops chunks that no record needs, and `scrub` finds copies that are damaged.
//!
//! Invariants:
//! - While a replica holds an object, its stamp never falls, unless healing replaces a damaged
//!   copy.
//! - No answer reveals what is not yet durable. The caller has a part in this: see
//!   [`Replica::handle_request`].
//! - A copy that cannot be read is never reported to a reader as absent.
//! - A client is served only if its configuration is the same as the replica's.

mod acceptor;
mod access;
mod admission;
mod chore;
mod context;
mod decisions;
mod entries;
pub(crate) mod gc;
mod listing;
mod prepared;
mod quota;
mod reading;
mod scrub;
pub(crate) mod storage;

use std::time::Duration;

use dbqs_config::{Configuration, Epoch, Peer, ServerId, Tip};
use dbqs_crypto::{Hash, PublicKey};
use dbqs_store::{Batch, Disk, StoreError, Table};

use self::{
    access::Access,
    admission::{Admission, Need},
    decisions::Decisions,
    gc::Collector,
    quota::Quotas,
    reading::Portion,
    scrub::Scrubber,
    storage::{LocalState, Unreadable, objects, range_map::RangeMap},
};
pub use self::{
    chore::{Chore, ChoreResult},
    context::Context,
    gc::RecordState,
    prepared::{Prepared, Preparer},
    storage::{
        footprint::Footprint,
        objects::{Stored, name_of_row},
        range_map::{Assignment, RangeState},
        rows::HeaderRow,
    },
};
use crate::{
    protocol::{
        binding,
        coding::{Form, VerifiedCopy},
        entry::{Survey, Surveyed},
        message::{Action, Answer, Intent, Refusal, Reply, Request},
        object::{Class, Object, ObjectKey, SignedHeader, VerifiedHeader, VerifiedObject},
    },
    sync::{self, Progress, Syncer},
};

/// The storage role of one server: it answers clients, and drives sync, garbage collection and the
/// scrub.
///
/// Call `enter` for every epoch in order, and `handle_tick` often.
pub struct Replica {
    local: LocalState,
    admission: Admission,
    quotas: Quotas,
    decisions: Decisions,
    syncer: Syncer,
    scrubber: Scrubber,
    collector: Collector,
}

impl From<Unreadable> for Refusal {
    fn from(_: Unreadable) -> Self {
        Self::Unreadable
    }
}

impl Replica {
    /// Prepares the store of a server that starts from a later configuration than the cluster's
    /// first, and so holds nothing.
    pub fn provision(batch: &mut Batch) {
        LocalState::provision(batch);
    }

    /// Prepares a store that has lost writes, before `open`. The replica then answers for nothing,
    /// and must enter no epoch until `rejoin`.
    pub fn forget_ranges(disk: &mut Disk) -> Result<(), StoreError> {
        LocalState::forget_ranges(disk)
    }

    /// Takes the place of `enter` for a replica that has lost writes, in an epoch in which it has
    /// never acknowledged one. It syncs all its ranges again, and so fetches what it lacks.
    pub fn rejoin(&mut self, cx: &mut Context, left: &Configuration) {
        self.local.range_map = RangeMap::after_loss(left, cx.configuration, self.local.me);
        self.local.save_range_map(cx.disk);
        self.local.objects.level = cx.configuration.level();
        self.syncer.enter(cx, &mut self.local, true);
    }

    /// Loads the replica's state from disk. Fails if that state is damaged.
    pub fn open(
        me: ServerId,
        configuration: &Configuration,
        disk: &Disk,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            local: LocalState::open(me, configuration, disk)?,
            admission: Admission::default(),
            quotas: Quotas::default(),
            decisions: Decisions::default(),
            syncer: Syncer::default(),
            scrubber: Scrubber::default(),
            collector: Collector::default(),
        })
    }

    /// How many objects and bytes this replica holds.
    pub fn stored(&self) -> Stored {
        self.local.objects.stored()
    }

    /// What coding has saved on this replica, and what is still whole.
    pub fn footprint(&self) -> Footprint {
        self.local.objects.counter.footprint
    }

    /// What the `most` largest accounts have on this replica, as quotas count it. At level 1 it is not known.
    pub fn account_bytes(&self, most: usize) -> Vec<(PublicKey, u64)> {
        let mut accounts = Vec::from_iter(self.local.objects.counter.accounts());
        accounts.sort_by_key(|(_, bytes)| std::cmp::Reverse(*bytes));
        accounts.truncate(most);
        accounts
    }

    /// Whether this replica may answer clients in `epoch` for one object.
    pub fn is_ready_for(&self, key: &ObjectKey, epoch: Epoch) -> bool {
        self.local.is_member(key) && self.local.is_ready(key, epoch)
    }

    /// Reports how far sync has come and where it is stuck, for the operator.
    pub fn progress(&self, configuration: &Configuration) -> Progress {
        self.syncer.progress(configuration, &self.local)
    }

    /// Whether this replica may answer clients in `epoch` for every range that it is a member of.
    pub fn is_ready(&self, epoch: Epoch) -> bool {
        let LocalState { me, range_map, .. } = &self.local;
        range_map
            .iter()
            .all(|(_, range_state)| range_state.left || range_state.is_ready(*me, epoch, None))
    }

    /// Whether every range has been released and cleared, so that no data depends on this server.
    pub fn holds_nothing(&self) -> bool {
        self.local.range_map.is_empty()
    }

    /// Limits how fast state transfer and repair take data from other replicas.
    pub fn set_sync_rate(&mut self, bytes_per_second: u64) {
        self.syncer.set_rate(bytes_per_second);
    }

    /// Moves from the configuration `left` to the next one, which is in `cx`. Records which ranges
    /// must now be synced, and which this server has left.
    pub fn enter(&mut self, cx: &mut Context, left: &Configuration) {
        debug_assert_eq!(left.epoch().next(), cx.configuration.epoch(), "an epoch is skipped");
        let LocalState { me, range_map, .. } = &mut self.local;
        let is_new_ring = range_map.enter(left, cx.configuration, *me);
        if is_new_ring || left.epoch() == Epoch::FIRST {
            self.local.save_range_map(cx.disk);
        }
        self.local.objects.level = cx.configuration.level();
        self.scrubber.enter(cx, left);
        self.collector.enter(cx, left);
        self.syncer.enter(cx, &mut self.local, is_new_ring);
    }

    /// Does the background work that is due: sync, the scrub and garbage collection.
    pub fn handle_tick(&mut self, cx: &mut Context) {
        self.local.objects.handle_tick(cx.now, cx.disk);
        self.syncer.handle_tick(cx, &mut self.local);
        self.scrubber.handle_tick(cx, &mut self.local);
        self.collector.handle_tick(cx, &mut self.local);
    }

    /// The id of a record whose version garbage collection needs to know. The caller reads it from
    /// a quorum, and passes the result to `handle_record_read`.
    pub fn poll_record_read(&mut self) -> Option<Hash> {
        self.collector.unsent.pop()
    }

    /// Takes the result of a read that `poll_record_read` asked for. `state` must come from a fresh
    /// quorum read with write-back, and is the default if that found nothing, or `None` if it failed.
    pub fn handle_record_read(
        &mut self,
        cx: &mut Context,
        record: Hash,
        state: Option<RecordState>,
    ) {
        self.collector.handle_read(cx, &self.local.objects, record, state);
    }

    /// A survey that garbage collection needs. The caller runs it, and passes the result to `handle_survey`.
    pub fn poll_survey(&mut self) -> Option<Survey> {
        self.collector.surveys.unsent.pop()
    }

    /// Takes the result of a survey that `poll_survey` asked for, or `None` if it failed.
    pub fn handle_survey(&mut self, cx: &mut Context, survey: Survey, result: Option<Surveyed>) {
        self.collector.handle_survey(cx, &mut self.local, survey, result);
    }

    /// The chores that are due. The caller runs each, and passes its result to `handle_chore`.
    pub fn poll_chores(&mut self) -> Vec<Chore> {
        let cuts = self.syncer.poll_cuts().map(Chore::Cut);
        cuts.chain(self.scrubber.step.take().map(Chore::Scrub)).collect()
    }

    /// Takes the result of a chore that `poll_chores` gave.
    pub fn handle_chore(&mut self, cx: &mut Context, result: ChoreResult) {
        match result {
            ChoreResult::Scrubbed(found) => {
                self.scrubber.handle_scrubbed(cx, &mut self.local, found)
            }
            ChoreResult::Cut(cut, fragment) => {
                self.syncer.handle_cut(cx, &mut self.local, cut, fragment)
            }
        }
    }

    /// Handles a sync message from another server. `tip` identifies the sender's configuration.
    pub fn handle_sync(
        &mut self,
        cx: &mut Context,
        from: Peer,
        tip: Tip,
        message: sync::message::Message,
    ) {
        match (message, cx.configuration.peer_id(&from.key)) {
            (sync::message::Message::Replaced(records), Some(server)) => {
                self.collector.handle_prompt(server, records)
            }
            (message, _) => self.syncer.handle_message(cx, &mut self.local, from, tip, message),
        }
    }

    /// Answers a client's request. Returns the reply, and whether it rests on durable state alone.
    ///
    /// If it does not, the caller must hold the reply back until the writes so far are on disk: a
    /// reader that sees a full quorum skips its write-back, and a power cut would then undo what it
    /// read.
    pub fn handle_request(
        &mut self,
        cx: &mut Context,
        client: &PublicKey,
        tip: Tip,
        request: Request,
    ) -> (Reply, bool) {
        let key = request.action.object_key();
        let brings_entry =
            matches!(&request.action, Action::Write { object, .. } if object.signed.is_kept());
        let answer =
            self.admit(cx, client, tip, &request, key).and_then(|access| match request.action {
                Action::Read { target, .. } if access == Access::Header => {
                    self.read(cx, &target.object_key(), &Action::Read { target, value_up_to: 0 })
                }
                Action::Read { .. } | Action::ReadFragment { .. } | Action::ReadSlice { .. } => {
                    self.read(cx, &key.ok_or(Refusal::Malformed)?, &request.action)
                }
                Action::DigestRead(name) => {
                    let held = self
                        .local
                        .sound_header_row(cx.disk, &key.unwrap_or_else(|| name.object_key()))?;
                    Ok(held.map_or(Answer::Absent, |held| Answer::Stamp(held.stamp)))
                }
                Action::Write { object, intent } => self.write(cx, client, object, intent),
                Action::Seal(signed) => self.seal(cx, signed),
                Action::Prepare(it) => {
                    self.prepare(cx, (client, access), &key.ok_or(Refusal::Malformed)?, *it)
                }
                Action::Propose(it) => {
                    self.propose(cx, (client, &key.ok_or(Refusal::Malformed)?), *it)
                }
                Action::Survey(survey) => self.survey(cx, survey),
                Action::List(listing) if !listing.is_within_limits() => Err(Refusal::Malformed),
                Action::List(listing) => {
                    Ok(Answer::Listed(listing.answer(cx.disk, &mut self.local, tip.epoch)?))
                }
            });
        let mut reply =
            Reply { id: request.id, answer: answer.unwrap_or_else(Answer::Refused), binding: None };
        if let Some(signer) = cx.signer {
            binding::bind(cx.configuration, signer, !request.has_epoch_key, &mut reply);
        }
        // These rest on further rows than the record's.
        let rests_on_more = brings_entry
            || matches!(
                reply.answer,
                Answer::Surveyed(_)
                    | Answer::Promised(_)
                    | Answer::Accepted
                    | Answer::AcceptedLate
                    | Answer::Outbid(_)
                    | Answer::Forgotten
            );
        let key = key.filter(|_| !rests_on_more);
        (reply, key.is_some_and(|key| cx.disk.is_settled(Table::Headers, &objects::disk_key(&key))))
    }

    /// Checks the client's epoch, its permissions and our readiness. If we are not ready for the
    /// object, this starts to sync it ahead of its range.
    fn admit(
        &mut self,
        cx: &mut Context,
        client: &PublicKey,
        tip: Tip,
        request: &Request,
        key: Option<ObjectKey>,
    ) -> Result<Access, Refusal> {
        if tip != cx.configuration.tip() {
            return Err(Refusal::WrongEpoch);
        }
        let access =
            access::of(cx.configuration, client, request.token.as_deref(), &request.action);
        if access == Access::None {
            return Err(Refusal::Forbidden);
        }
        match key {
            Some(key) if !self.local.is_member(&key) => Err(Refusal::NotReady),
            Some(key) if !self.local.is_ready(&key, tip.epoch) => {
                self.syncer.hurry(cx, &mut self.local, key, tip.epoch);
                Err(Refusal::NotReady)
            }
            _ => Ok(access),
        }
    }

    /// Decides whether a copy that would replace `old` has room: within its account's quota, and on the disk.
    fn make_room(
        &mut self,
        cx: &mut Context,
        client: &PublicKey,
        (copy, old): (&VerifiedCopy, Option<&HeaderRow>),
        need: Need,
    ) -> Result<(), Refusal> {
        let (objects, account) = (&self.local.objects, &copy.header().account);
        if cx.configuration.roster().terms_of(account).quota.is_some() {
            let new = HeaderRow::of(copy.header(), objects.level).weight();
            let growth = new.saturating_sub(old.map_or(0, HeaderRow::weight));
            let used = objects.counter.bytes_of(account);
            self.quotas.admit((cx.configuration, self.local.me), account, (used, growth), need)?;
        }
        // An account gets no more of a slow disk by having more keys.
        let payer = cx.configuration.roster().credential(client).map_or(*client, |it| it.account);
        let header = copy.header();
        if header.bucket().is_none() && !cx.configuration.is_account(&header.signed().signer()) {
            let bytes = copy.value().len() + header.size_bound();
            self.quotas.admit_retired_blob(cx.configuration.tip(), payer, bytes)?;
        }
        self.admission.admit(cx.disk, &payer, copy, need)
    }

    fn read(
        &mut self,
        cx: &mut Context,
        key: &ObjectKey,
        action: &Action,
    ) -> Result<Answer, Refusal> {
        let Some(held) = self.local.sound_header_row(cx.disk, key)? else {
            return Ok(Answer::Absent);
        };
        let read = cx.prepared.read(cx.disk, key, &held, Portion::of(action, key, &held));
        Ok(self.local.checked(key, read)?)
    }

    fn write(
        &mut self,
        cx: &mut Context,
        client: &PublicKey,
        object: Object,
        intent: Intent,
    ) -> Result<Answer, Refusal> {
        let copy = cx.prepared.verify(cx.configuration, object).or(Err(Refusal::Malformed))?;
        if gc::is_given_up(cx.configuration, copy.header().into()) {
            return Err(Refusal::Forbidden);
        }
        let (key, stamp) = (copy.header().key(), copy.header().stamp());
        if intent == Intent::WriteBack
            && key.class == Class::Record
            && copy.header().upload.is_some()
        {
            self.decisions.note(copy.header());
        }
        let held = self.local.header_row_beside(cx.disk, copy.header())?;
        let is_taken = match &copy {
            VerifiedCopy::Whole(object) => objects::is_improved_by(cx.disk, held.as_ref(), object),
            // Otherwise anyone who may write could plant a false one on a member that missed the chunk.
            VerifiedCopy::Fragment(_, fragment) if fragment.is_committed != Some(true) => {
                return Err(Refusal::Malformed);
            }
            _ if !copy.form().is_held(self.local.own_label(cx.configuration, &key)) => {
                return Err(Refusal::Malformed);
            }
            _ if copy.form().replaces(held.as_ref().map(HeaderRow::form)) => true,
            _ => return self.raise_seal(cx, copy.header()),
        };
        if is_taken {
            self.make_room(
                cx,
                client,
                (&copy, held.as_ref()),
                Need::of(&copy, held.as_ref(), intent),
            )?;
            self.local.objects.replace(cx.disk, held.as_ref(), &copy, Duration::ZERO);
            self.local.damaged.remove(&key);
        } else if self.local.damaged.contains_key(&key) {
            return Err(Refusal::Unreadable);
        }
        self.handle_seal(cx, copy.header());
        if let Some(entry) = copy.header().derived_entry() {
            self.keep(cx, client, VerifiedObject::new(entry, copy.value().clone()), intent)?;
            let is_overtaken =
                held.is_some_and(|it| it.stamp != stamp && it.stamp.version >= stamp.version);
            return Ok(if is_overtaken {
                Answer::Overtaken
            } else {
                Answer::Written { newer: None }
            });
        }
        if copy.form() != Form::Whole {
            return Ok(Answer::WrittenFragment);
        }
        let newer = held.filter(|held| intent == Intent::OnlyWriter && held.stamp > stamp);
        let newer = newer.map(|held| objects::header(cx.disk, &key, &held)).transpose();
        Ok(Answer::Written { newer: self.local.checked(&key, newer)? })
    }

    /// Before a header is acknowledged. If it is a chunk's, its writer will rely on that being as it is now.
    fn handle_seal(&mut self, cx: &mut Context, header: &VerifiedHeader) {
        self.collector.handle_seal(cx, &self.local.objects, header);
        if header.chunk().is_some() {
            self.syncer.shrinker.handle_seal(header.key());
        }
    }

    fn seal(&mut self, cx: &mut Context, signed: SignedHeader) -> Result<Answer, Refusal> {
        let header = signed.verify(cx.configuration).ok().filter(|header| header.chunk().is_some());
        self.raise_seal(cx, &header.ok_or(Refusal::Malformed)?)
    }

    /// Gives a chunk a newer seal. It is acknowledged only while we hold the chunk, because the
    /// writer's record will rely on that.
    fn raise_seal(&mut self, cx: &mut Context, header: &VerifiedHeader) -> Result<Answer, Refusal> {
        let key = header.key();
        let held = self.local.header_row(cx.disk, &key)?;
        let Some(held) = held.filter(|_| !self.local.damaged.contains_key(&key)) else {
            return Ok(Answer::Absent);
        };
        if held.whole_length() != header.length {
            return Err(Refusal::Malformed);
        }
        if held.stamp < header.stamp() {
            self.local.objects.reseal(cx.disk, &held, header, Duration::ZERO);
        }
        self.handle_seal(cx, header);
        Ok(match held.form() {
            Form::Whole => Answer::Written { newer: None },
            form if form.is_held(self.local.own_label(cx.configuration, &key)) => {
                Answer::WrittenFragment
            }
            Form::Fragment(_) => Answer::Absent,
        })
    }
}
