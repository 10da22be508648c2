//! The server's side of reads and writes.
//!
//! A request passes `access` (may this client do that?) and the readiness check (does this server
//! hold all that it must for the object's range?), and then reaches `storage`. In the background,
//! `gc` drops chunks that no record needs, and `scrub` finds copies that are damaged.
//!
//! Invariants:
//! - While a replica holds an object, its stamp never falls, unless healing replaces a damaged
//!   copy.
//! - No answer reveals what is not yet durable. The caller has a part in this: see
//!   [`Replica::handle_request`].
//! - A copy that cannot be read is never reported to a reader as absent.
//! - A client is served only if its configuration is the same as the replica's.

mod access;
mod admission;
mod context;
pub(crate) mod gc;
mod listing;
mod prepared;
mod scrub;
pub(crate) mod storage;

use std::time::Duration;

use dbqs_config::{Configuration, Epoch, Peer, ServerId, Tip};
use dbqs_crypto::{Hash, PublicKey};
use dbqs_store::{Batch, Disk, StoreError, Table};

use self::{
    admission::Admission,
    gc::Collector,
    scrub::Scrubber,
    storage::{LocalState, Unreadable, objects, range_map::RangeMap},
};
pub use self::{
    context::Context,
    prepared::{Prepared, Preparer},
    scrub::{ScrubStep, Scrubbed},
    storage::{
        objects::{Stored, name_of_row},
        rows::HeaderRow,
    },
};
use crate::{
    protocol::{
        binding,
        message::{Action, Answer, Intent, Refusal, Reply, Request},
        object::{Object, ObjectKey, SignedHeader, Version},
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
        self.syncer.enter();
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
            syncer: Syncer::default(),
            scrubber: Scrubber::default(),
            collector: Collector::default(),
        })
    }

    /// How many objects and bytes this replica holds.
    pub fn stored(&self) -> Stored {
        self.local.objects.stored()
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
        if range_map.enter(left, cx.configuration, *me) || left.epoch() == Epoch::FIRST {
            self.local.save_range_map(cx.disk);
        }
        self.syncer.enter();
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

    /// Takes the result of a read that `poll_record_read` asked for. `version` must come from a
    /// fresh quorum read with write-back, and is the lowest if that found nothing, or `None` if it
    /// failed.
    pub fn handle_record_read(&mut self, cx: &mut Context, record: Hash, version: Option<Version>) {
        self.collector.handle_read(cx, &self.local.objects, record, version);
    }

    /// The next step of the scrub. The caller runs it, and passes the result to `handle_scrubbed`.
    pub fn poll_scrub(&mut self) -> Option<ScrubStep> {
        self.scrubber.step.take()
    }

    /// Takes the result of the step that `poll_scrub` gave.
    pub fn handle_scrubbed(&mut self, cx: &mut Context, found: Scrubbed) {
        self.scrubber.handle_scrubbed(cx, &mut self.local, found);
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
        let key = match &request.action {
            Action::Read { target, .. } => Some(target.object_key()),
            Action::Write { object: Object { signed, .. }, .. } | Action::Seal(signed) => {
                Some(signed.header.object_key())
            }
            Action::DigestRead(name) => Some(name.object_key()),
            Action::List(_) => None,
        };
        let answer =
            self.admit(cx, client, tip, &request, key).and_then(|()| match request.action {
                Action::Read { target, value_up_to } => {
                    self.read(cx, &key.unwrap_or_else(|| target.object_key()), value_up_to)
                }
                Action::DigestRead(name) => {
                    let held = self
                        .local
                        .sound_header_row(cx.disk, &key.unwrap_or_else(|| name.object_key()))?;
                    Ok(held.map_or(Answer::Absent, |held| Answer::Stamp(held.stamp)))
                }
                Action::Write { object, intent } => self.write(cx, client, object, intent),
                Action::Seal(signed) => self.seal(cx, signed),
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
    ) -> Result<(), Refusal> {
        if tip != cx.configuration.tip() {
            return Err(Refusal::WrongEpoch);
        }
        if !access::allows(cx.configuration, client, request.token.as_deref(), &request.action) {
            return Err(Refusal::Forbidden);
        }
        match key {
            Some(key) if !self.local.is_member(&key) => Err(Refusal::NotReady),
            Some(key) if !self.local.is_ready(&key, tip.epoch) => {
                self.syncer.hurry(cx, &mut self.local, key, tip.epoch);
                Err(Refusal::NotReady)
            }
            _ => Ok(()),
        }
    }

    fn read(
        &mut self,
        cx: &mut Context,
        key: &ObjectKey,
        value_up_to: u32,
    ) -> Result<Answer, Refusal> {
        let Some(held) = self.local.sound_header_row(cx.disk, key)? else {
            return Ok(Answer::Absent);
        };
        let read = cx.prepared.read(cx.disk, key, &held, held.length <= value_up_to);
        let (signed, value) = self.local.checked(key, read)?;
        Ok(Answer::Found { signed, value })
    }

    fn write(
        &mut self,
        cx: &mut Context,
        client: &PublicKey,
        object: Object,
        intent: Intent,
    ) -> Result<Answer, Refusal> {
        let object = cx.prepared.verify(cx.configuration, object).or(Err(Refusal::Malformed))?;
        let (key, stamp) = (object.header().key(), object.header().stamp());
        let held = self.local.header_row(cx.disk, &key)?;
        if objects::is_improved_by(cx.disk, held.as_ref(), &object) {
            self.admission.admit(cx.disk, client, &object, held.as_ref(), intent)?;
            self.local.objects.replace(cx.disk, held.as_ref(), &object, Duration::ZERO);
            self.local.damaged.remove(&key);
        } else if self.local.damaged.contains_key(&key) {
            return Err(Refusal::Unreadable);
        }
        let newer = held.filter(|held| intent == Intent::OnlyWriter && held.stamp > stamp);
        let newer = newer.map(|held| objects::header(cx.disk, &key, &held)).transpose();
        Ok(Answer::Written { newer: self.local.checked(&key, newer)? })
    }

    /// Gives a chunk a newer seal. It is acknowledged only while we hold the chunk, because the
    /// writer's record will rely on that.
    fn seal(&mut self, cx: &mut Context, signed: SignedHeader) -> Result<Answer, Refusal> {
        let header = signed.verify(cx.configuration).ok().filter(|header| header.chunk().is_some());
        let header = header.ok_or(Refusal::Malformed)?;
        let held = self.local.header_row(cx.disk, &header.key())?;
        let Some(held) = held.filter(|_| !self.local.damaged.contains_key(&header.key())) else {
            return Ok(Answer::Absent);
        };
        if held.length != header.length {
            return Err(Refusal::Malformed);
        }
        if held.stamp < header.stamp() {
            self.local.objects.replace_header(cx.disk, Some(&held), &header, Duration::ZERO);
        }
        Ok(Answer::Written { newer: None })
    }
}
