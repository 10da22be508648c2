//! Drops chunks that no version of their record can need, without trusting a clock for safety.
//!
//! A pending chunk goes when its lease is over; if that was too early, sealing it fails and no
//! record names it. A sealed chunk goes only after our own quorum reads have shown that no later read
//! can return a version that needs it: `watermark` has that rule for the record, and `survey` for its entries.
//!
//! From level 2, a replica that replaces a record's manifest *prompts* the holders of its chunks to
//! make that read. The sweep over all chunks then only covers lost prompts, so it reads a record the
//! more seldom the older its chunks are.

mod ownership;
mod survey;
mod watermark;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use dbqs_config::{Configuration, Epoch, Level, ServerId, Time};
use dbqs_crypto::{Hash, PublicKey, codec};
use dbqs_store::Table;

pub use self::{
    ownership::{Ownership, is_given_up},
    watermark::{RecordState, Sealed},
};
use self::{
    survey::Surveys,
    watermark::{Home, Watermark},
};
use super::storage::{
    LocalState,
    objects::{ChunkRow, ObjectTable},
    rows::HeaderRow,
};
use crate::{
    Context,
    protocol::{
        entry::{Survey, Surveyed},
        manifest::{self, CHUNK_BYTES},
        object::{Class, Object, ObjectKey, VerifiedHeader, Version},
        upload::{UploadId, UploadName},
    },
    sync::message::{ENTRIES_PER_PAGE, Message},
};

const ROWS_PER_TICK: usize = 256;
/// Prompts get half of them, so that a liar's cannot stop the sweep.
const MAX_READS: usize = 16;
const MAX_PROMPTS_PER_SERVER: usize = 16_384;
const PROMPTS_PER_TICK: usize = 64;
/// Every record is read at least once in this many sweeps.
const LONGEST_BACKOFF: u64 = 128;
const SHORTEST_REST: Duration = Duration::from_millis(100);

/// A quorum read of a record that is under way.
#[derive(Default)]
struct Reading {
    /// It began a grace period after an earlier one, which it may so confirm.
    is_second: bool,
    /// The uploads whose chunks wait for the result, each with its lowest seal.
    waiting: BTreeMap<Option<UploadId>, Version>,
    /// The lowest seal that we have acknowledged meanwhile, for each home and upload.
    acknowledged: BTreeMap<Home, BTreeMap<Option<UploadId>, Version>>,
}

fn note_lowest(seals: &mut BTreeMap<Option<UploadId>, Version>, chunk: Sealed) {
    let lowest = seals.entry(chunk.upload).or_insert(chunk.version);
    *lowest = chunk.version.min(*lowest);
}

fn sealed(seals: BTreeMap<Option<UploadId>, Version>) -> impl Iterator<Item = Sealed> {
    seals.into_iter().map(|(upload, version)| Sealed { version, upload })
}

/// The garbage collector, which follows prompts, and sweeps the chunks table over and over.
#[derive(Default)]
pub struct Collector {
    /// The key at which the scan of the chunks table continues.
    cursor: Vec<u8>,
    rest_since: Option<Time>,
    /// The number of this sweep. Number 0 reads every record, so it follows a start and a failed read.
    sweep: u64,
    wants_full_sweep: bool,
    /// The records that each server has prompted about. They take turns, the next one first.
    prompted: VecDeque<(ServerId, VecDeque<Hash>)>,
    reading: BTreeMap<Hash, Reading>,
    /// The ids of records whose quorum read the caller has yet to start.
    pub unsent: Vec<Hash>,
    pub surveys: Surveys,
}

/// A chunk that we may or may not hold.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub account: PublicKey,
    /// The id of its record.
    pub record: Hash,
    pub sealed: Sealed,
    /// How much of its lease has passed, which matters only if it is pending.
    pub age: Duration,
}

/// What our own reads have shown of a chunk. A peer's word never counts.
pub enum Judgement {
    Wanted,
    Garbage,
    /// Its record does not need it, but an entry may.
    UpTo(Survey),
}

impl Candidate {
    fn of(held: &HeaderRow, record: Hash, age: Duration) -> Self {
        let upload = held.piece().and_then(|it| it.header.upload);
        Self {
            account: held.account,
            record,
            sealed: Sealed { version: held.stamp.version, upload },
            age,
        }
    }

    fn judge(&self, cx: &Context, objects: &ObjectTable) -> Judgement {
        let Self { account, record, sealed, age } = *self;
        let garbage_if = |is_so| if is_so { Judgement::Garbage } else { Judgement::Wanted };
        if sealed.version.is_pending() {
            return garbage_if(age >= cx.configuration.policy().upload_lease);
        }
        let watermark = Watermark::load(cx, objects, &record);
        match sealed.upload {
            // Its record is gone, and no write can come any more.
            Some(upload) if cx.configuration.roster().is_given_up(&account) => {
                Judgement::UpTo(Survey { record, upload, reached: Version::default() })
            }
            Some(upload) if watermark.outdates(sealed) => {
                Judgement::UpTo(Survey { record, upload, reached: watermark.reached() })
            }
            _ => garbage_if(watermark.outdates(sealed)),
        }
    }

    /// Whether a sync may leave the chunk out. `first` is the first epoch of the group that it is for. A repair has
    /// none, so it takes any verdict, and has one from an earlier epoch checked again.
    pub fn is_collected(
        &self,
        cx: &Context,
        objects: &mut ObjectTable,
        first: Option<Epoch>,
    ) -> bool {
        let survey = match self.judge(cx, objects) {
            Judgement::UpTo(survey) => survey,
            other => return matches!(other, Judgement::Garbage),
        };
        // A verdict covers every seal up to where the record was then.
        let released = survey::released_in(
            cx,
            &Survey { reached: survey.reached.min(self.sealed.version), ..survey },
        );
        let is_stale = released.is_some_and(|epoch| epoch < cx.configuration.epoch());
        if is_stale && first.is_none() && objects.doubted.len() < ROWS_PER_TICK {
            objects.doubted.push(survey);
        }
        released.is_some() && released >= first
    }
}

fn parse(key: &[u8], row: &[u8]) -> Option<(Hash, ObjectKey, ChunkRow)> {
    let (record, id) = key.split_first_chunk()?;
    Some((
        Hash(*record),
        ObjectKey { id: Hash(id.try_into().ok()?), class: Class::Chunk },
        codec::decode(row).ok()?,
    ))
}

/// The pause between two sweeps.
fn rest(configuration: &Configuration) -> Duration {
    let policy = configuration.policy();
    (policy.gc_grace.min(policy.upload_lease) / 4).max(SHORTEST_REST)
}

/// The servers to prompt about a manifest that has been replaced.
fn holders(configuration: &Configuration, manifest: &Object) -> BTreeSet<ServerId> {
    let (Some(upload), Ok(links)) =
        (UploadName::named_by(&manifest.signed.header), manifest::decode(&manifest.value))
    else {
        return BTreeSet::new();
    };
    // Only a node knows the chunks below it. But few servers lack one, if they are many.
    let below = links.iter().filter(|it| it.is_node).map(|it| it.size / CHUNK_BYTES as u64);
    let copies = below
        .max()
        .unwrap_or(0)
        .saturating_mul(configuration.policy().resilience.group_size() as u64);
    let all = || configuration.members().filter(|(_, it)| it.stores()).map(|(id, _)| id);
    if copies > 0 && copies >= all().count() as u64 {
        return all().collect();
    }
    let positions = links.iter().map(|link| upload.target(link).object_key().position());
    positions.flat_map(|position| configuration.ring().group(position).members).collect()
}

impl Collector {
    /// Sends the prompts that are due, follows those that have come, and goes on with the sweep.
    pub fn handle_tick(&mut self, cx: &mut Context, local: &mut LocalState) {
        self.prompt(cx, local);
        for survey in std::mem::take(&mut local.objects.doubted) {
            self.surveys.ask(cx, &mut local.objects, survey, None);
        }
        if !cx.disk.is_backlogged() {
            self.follow_prompts(cx, local);
            self.sweep(cx, local);
        }
    }

    /// Has every chunk looked at soon, if an account has just been given up.
    pub fn enter(&mut self, cx: &Context, left: &Configuration) {
        let roster = cx.configuration.roster();
        let is_new = |account| roster.is_given_up(account) && !left.roster().is_given_up(account);
        if left.level() >= Level::TWO && roster.terms.keys().any(is_new) {
            (self.sweep, self.cursor, self.rest_since) = (0, Vec::new(), None);
        }
    }

    fn is_busy(&self) -> bool {
        self.reading.len() >= MAX_READS || self.surveys.is_full()
    }

    fn prompt(&mut self, cx: &mut Context, local: &mut LocalState) {
        let mut prompts = BTreeMap::<ServerId, Vec<Hash>>::new();
        for manifest in std::mem::take(&mut local.objects.replaced) {
            let Some(upload) = UploadName::named_by(&manifest.signed.header) else { continue };
            let record = upload.record.object_key().id;
            for holder in holders(cx.configuration, &manifest) {
                prompts.entry(holder).or_default().push(record);
            }
        }
        self.handle_prompt(local.me, prompts.remove(&local.me).unwrap_or_default());
        for (holder, records) in prompts {
            for page in records.chunks(ENTRIES_PER_PAGE) {
                cx.send(holder, Message::Replaced(page.into()));
            }
        }
    }

    /// Notes records whose chunks may have become garbage.
    pub fn handle_prompt(&mut self, from: ServerId, records: Vec<Hash>) {
        let records = records.into_iter();
        match self.prompted.iter_mut().find(|(server, _)| *server == from) {
            Some((_, queue)) => queue.extend(records.take(MAX_PROMPTS_PER_SERVER - queue.len())),
            None => self.prompted.push_back((from, records.take(MAX_PROMPTS_PER_SERVER).collect())),
        }
    }

    fn follow_prompts(&mut self, cx: &mut Context, local: &mut LocalState) {
        for _ in 0..PROMPTS_PER_TICK {
            let has_room = self.reading.len() < MAX_READS / 2;
            let Some((server, mut queue)) = self.prompted.pop_front_if(|_| has_room) else {
                return;
            };
            // A read that is under way may have begun before the write.
            let next = queue.pop_front_if(|record| !self.reading.contains_key(record));
            self.prompted.extend((!queue.is_empty()).then_some((server, queue)));
            let Some(record) = next else { continue };
            let rows = cx.disk.scan(Table::Chunks, &record.0).map_while(Result::ok);
            let rows = rows.map_while(|(key, row)| parse(&key, &row).filter(|it| it.0 == record));
            let sealed = rows.take(ROWS_PER_TICK).filter(|it| !it.2.seal.is_pending());
            for (_, key, row) in sealed.collect::<Vec<_>>() {
                self.examine(cx, local, (record, &key, &row), true);
            }
        }
    }

    /// Examines the next few chunks. It drops those that are garbage, and asks for the records of
    /// other sealed ones to be read.
    fn sweep(&mut self, cx: &mut Context, local: &mut LocalState) {
        if self.rest_since.is_some_and(|since| cx.now < since + rest(cx.configuration))
            || self.is_busy()
        {
            return;
        }
        if self.rest_since.take().is_some() {
            self.sweep =
                if std::mem::take(&mut self.wants_full_sweep) { 0 } else { self.sweep + 1 };
        }
        let rows: Vec<_> = cx
            .disk
            .scan(Table::Chunks, &self.cursor)
            .map_while(Result::ok)
            .take(ROWS_PER_TICK)
            .collect();
        let is_last = rows.len() < ROWS_PER_TICK;
        for (key, row) in rows {
            if self.is_busy() {
                return;
            }
            self.cursor = [&key[..], &[0]].concat();
            match parse(&key, &row) {
                Some((record, chunk, row))
                    if self.examine(cx, local, (record, &chunk, &row), false) => {}
                _ => cx.disk.remove(Table::Chunks, &key),
            }
        }
        if is_last {
            (self.cursor, self.rest_since) = (Vec::new(), Some(cx.now));
        }
    }

    /// Whether this sweep reads the record of a chunk that was sealed `age` ago. It waits about half
    /// as long between two reads.
    fn is_due(&self, configuration: &Configuration, age: Duration) -> bool {
        let sweeps = age.div_duration_f64(rest(configuration) * 4) as u64;
        let every = sweeps.min(LONGEST_BACKOFF).next_power_of_two();
        configuration.level() == Level::ONE || self.sweep.is_multiple_of(every)
    }

    /// Queues a read of the record for this chunk, unless an earlier read is still in its grace period.
    fn read(&mut self, cx: &Context, objects: &ObjectTable, record: Hash, chunk: Sealed) {
        let watermark = Watermark::load(cx, objects, &record);
        let is_second = watermark.is_grace_over(cx, objects);
        if is_second || watermark.first_read().is_none() {
            let reading = self.reading.entry(record).or_insert_with(|| {
                self.unsent.push(record);
                Reading { is_second, ..Reading::default() }
            });
            note_lowest(&mut reading.waiting, chunk);
        }
    }

    /// Drops the chunk if it is garbage, and otherwise may queue a read of its record. Returns
    /// whether the chunk is still there.
    fn examine(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        (record, key, row): (Hash, &ObjectKey, &ChunkRow),
        is_prompted: bool,
    ) -> bool {
        let (age, is_pending) = (local.objects.age(row.since), row.seal.is_pending());
        let watermark = Watermark::load(cx, &local.objects, &record);
        let is_due = is_prompted || self.is_due(cx.configuration, age);
        let wants_read = is_due || watermark.is_grace_over(cx, &local.objects);
        let is_of_interest = match is_pending {
            true => age >= cx.configuration.policy().upload_lease,
            false => wants_read || watermark.may_outdate(row.seal),
        };
        // Most chunks are live, and their header rows need not be read.
        if !is_of_interest {
            return true;
        }
        // The seal is checked again. Nothing else runs between this check and the removal.
        let Ok(held) = local.header_row(cx.disk, key) else { return true };
        let Some(held) = held else { return false };
        let chunk = Candidate::of(&held, record, age);
        match chunk.judge(cx, &local.objects) {
            Judgement::Garbage if chunk.sealed.version == row.seal => {
                local.objects.remove(cx.disk, key, Some(&held));
                return false;
            }
            Judgement::UpTo(survey) => {
                // An old version stays for long, so it is surveyed as seldom as its record would be read.
                let is_grace_over = Surveys::is_grace_over(cx, &local.objects, &survey);
                if is_grace_over.unwrap_or_else(|| is_due || !watermark.has_entries()) {
                    self.surveys.ask(cx, &mut local.objects, survey, Some(*key));
                }
            }
            _ if !chunk.sealed.version.is_pending() && wants_read => {
                self.read(cx, &local.objects, record, chunk.sealed);
            }
            _ => {}
        }
        true
    }

    /// Notes that we are about to acknowledge this header. If it seals a chunk that our reads so far
    /// have outdated, they no longer count: its writer will rely on the chunk being here.
    pub fn handle_seal(
        &mut self,
        cx: &mut Context,
        objects: &ObjectTable,
        header: &VerifiedHeader,
    ) {
        let Some(chunk) =
            header.chunk().filter(|it| header.upload.is_some() && !it.seal.is_pending())
        else {
            return;
        };
        let sealed = Sealed { version: chunk.seal.version(), upload: header.upload };
        if let Some(reading) = self.reading.get_mut(&chunk.record) {
            note_lowest(reading.acknowledged.entry(Home::of(header)).or_default(), sealed);
        }
        let mut watermark = Watermark::load(cx, objects, &chunk.record);
        let is_outdated = watermark.outdates(sealed)
            || watermark.first_read().is_some_and(|it| it.outdates(sealed));
        if let Some(upload) = header.upload.filter(|_| watermark.may_be_in(Home::of(header))) {
            self.surveys.handle_seal(cx, chunk.record, upload, is_outdated);
            if is_outdated {
                watermark.void();
                watermark.save(cx, &chunk.record);
            }
        }
    }

    /// Takes the result of a survey, which is `None` if that failed, and drops the chunks that it frees.
    pub fn handle_survey(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        survey: Survey,
        result: Option<Surveyed>,
    ) {
        let mut watermark = Watermark::load(cx, &local.objects, &survey.record);
        if result > Some(Surveyed::NoEntries) && watermark.note_entries() {
            watermark.save(cx, &survey.record);
        }
        let freed = self.surveys.finish(cx, &mut local.objects, survey, result);
        self.wants_full_sweep |= freed.is_none();
        for key in freed.unwrap_or_default() {
            let Ok(Some(held)) = local.header_row(cx.disk, &key) else { continue };
            let chunk = Candidate::of(&held, survey.record, Duration::ZERO);
            // Its seal may have risen meanwhile.
            let is_covered = |now: Survey| now.reached.min(chunk.sealed.version) <= survey.reached;
            if matches!(chunk.judge(cx, &local.objects), Judgement::UpTo(now) if is_covered(now)) {
                local.objects.remove(cx.disk, &key, Some(&held));
            }
        }
    }

    /// Notes a record's state in its watermark, if that will make a chunk garbage. `state` is from a
    /// fresh quorum read with write-back, and is `None` if that failed.
    pub fn handle_read(
        &mut self,
        cx: &mut Context,
        objects: &ObjectTable,
        record: Hash,
        state: Option<RecordState>,
    ) {
        let mut reading = self.reading.remove(&record).unwrap_or_default();
        let state = state.filter(|state| {
            let acknowledged = state.home.and_then(|home| reading.acknowledged.remove(&home));
            !sealed(acknowledged.unwrap_or_default()).any(|it| state.outdates(it))
        });
        let Some(state) = state else { return self.wants_full_sweep = true };
        let mut watermark = Watermark::load(cx, objects, &record);
        let confirms = reading.is_second && watermark.first_read().is_some();
        if confirms {
            watermark.confirm(state.upload);
        }
        let is_first = watermark.first_read().is_none()
            && sealed(reading.waiting).any(|it| state.outdates(it) && !watermark.outdates(it));
        if is_first {
            watermark.see(state, objects.uptime());
        }
        if confirms || is_first {
            watermark.save(cx, &record);
        }
    }
}
