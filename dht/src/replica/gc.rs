//! Drops chunks that no version of their record can need, without trusting a clock for safety.
//!
//! A pending chunk goes when its lease is over; if that was too early, sealing it fails and no
//! record names it. A sealed chunk goes only after our own quorum read has shown a version above
//! its seal, since from then on no read can return the version that it was sealed for.
//!
//! From level 2, a replica that replaces a record's manifest *prompts* the holders of its chunks to
//! make that read. The sweep over all chunks then only covers lost prompts, so it reads a record the
//! more seldom the older its chunks are.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use dbqs_config::{Configuration, Level, ServerId, Time};
use dbqs_crypto::{Hash, PublicKey, codec};
use dbqs_store::Table;
use serde::{Deserialize, Serialize};

use super::storage::{
    LocalState,
    objects::{ChunkRow, ObjectTable},
};
use crate::{
    Context,
    protocol::{
        manifest::{self, CHUNK_BYTES},
        message::Target,
        object::{Class, Object, ObjectKey, Version},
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

/// The GC watermark of a record: what our quorum reads have shown of its version. It is kept for
/// good, so that nobody can hand us the collected chunks again.
#[derive(Default, Serialize, Deserialize)]
struct Watermark {
    /// How many servers had been declared lost when this was written. Each further one may have
    /// taken versions with it, whose numbers are then used again, so the watermark is reset.
    lost_servers: usize,
    /// Chunks that are sealed for a lower version may be dropped.
    garbage_below: Version,
    /// A higher version, and the uptime at which we saw it. It becomes `garbage_below` after
    /// `gc_grace`, which gives downloads of older versions time to finish.
    seen: Option<(Version, i64)>,
}

/// The garbage collector, which follows prompts, and sweeps the chunks table over and over.
#[derive(Default)]
pub struct Collector {
    /// The key at which the scan of the chunks table continues.
    cursor: Vec<u8>,
    rest_since: Option<Time>,
    /// The number of this sweep. Number 0 reads every record, so it follows a start and a failed read.
    sweep: u64,
    has_read_failed: bool,
    /// The records that each server has prompted about. They take turns, the next one first.
    prompted: VecDeque<(ServerId, VecDeque<Hash>)>,
    /// Records that are being read, each with the lowest seal that is waiting for the result.
    reading: BTreeMap<Hash, Version>,
    /// The ids of records whose quorum read the caller has yet to start.
    pub unsent: Vec<Hash>,
}

/// Loads a record's watermark, and advances it if the grace period has passed.
fn watermark(cx: &Context, objects: &ObjectTable, record: &Hash) -> Watermark {
    // A watermark that cannot be read is taken as empty, which only delays collection.
    let stored = cx.disk.load::<Watermark>(Table::Watermarks, &record.0).ok().flatten();
    let lost_servers = cx.configuration.lost_servers();
    let mut watermark = stored
        .filter(|it| it.lost_servers == lost_servers)
        .unwrap_or(Watermark { lost_servers, ..Watermark::default() });
    if let Some((version, _)) =
        watermark.seen.take_if(|(_, when)| objects.age(*when) >= cx.configuration.policy().gc_grace)
    {
        watermark.garbage_below = version;
    }
    watermark
}

/// Whether a chunk of `record` with this seal is garbage, judged by our own reads and never by a
/// peer's word. `age` is how much of its lease has passed, and matters only for a pending chunk.
pub fn is_collectable(
    cx: &Context,
    objects: &ObjectTable,
    record: &Hash,
    seal: Version,
    age: Duration,
) -> bool {
    match seal.is_pending() {
        true => age >= cx.configuration.policy().upload_lease,
        false => seal < watermark(cx, objects, record).garbage_below,
    }
}

/// Whether the object is a record or chunk of a revoked account, and so need not be kept. Such an
/// account's blobs stay, since anyone may rely on them.
pub fn is_given_up(configuration: &Configuration, key: &ObjectKey, account: &PublicKey) -> bool {
    key.class != Class::Blob
        && configuration.roster().accounts.get(account).is_some_and(|it| it.revoked)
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
    let (Target::Record(name), Ok(links)) =
        (Target::of(&manifest.signed.header), manifest::decode(&manifest.value))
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
    let positions = links.iter().map(|link| Target::chunk(&name, link).object_key().position());
    positions.flat_map(|position| configuration.ring().group(position).members).collect()
}

impl Collector {
    /// Sends the prompts that are due, follows those that have come, and goes on with the sweep.
    pub fn handle_tick(&mut self, cx: &mut Context, local: &mut LocalState) {
        self.prompt(cx, local);
        if !cx.disk.is_backlogged() {
            self.follow_prompts(cx, local);
            self.sweep(cx, local);
        }
    }

    fn prompt(&mut self, cx: &mut Context, local: &mut LocalState) {
        let mut prompts = BTreeMap::<ServerId, Vec<Hash>>::new();
        for manifest in std::mem::take(&mut local.objects.replaced) {
            let record = manifest.signed.header.object_key().id;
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
            let sealed = rows.take(ROWS_PER_TICK).map(|it| it.2.seal).filter(|it| !it.is_pending());
            if let Some(lowest) = sealed.min() {
                self.read(cx, &local.objects, record, lowest);
            }
        }
    }

    /// Examines the next few chunks. It drops those that are garbage, and asks for the records of
    /// other sealed ones to be read.
    fn sweep(&mut self, cx: &mut Context, local: &mut LocalState) {
        if self.rest_since.is_some_and(|since| cx.now < since + rest(cx.configuration))
            || self.reading.len() >= MAX_READS
        {
            return;
        }
        if self.rest_since.take().is_some() {
            self.sweep = if std::mem::take(&mut self.has_read_failed) { 0 } else { self.sweep + 1 };
        }
        let rows: Vec<_> = cx
            .disk
            .scan(Table::Chunks, &self.cursor)
            .map_while(Result::ok)
            .take(ROWS_PER_TICK)
            .collect();
        let is_last = rows.len() < ROWS_PER_TICK;
        for (key, row) in rows {
            if self.reading.len() >= MAX_READS {
                return;
            }
            self.cursor = [&key[..], &[0]].concat();
            match parse(&key, &row) {
                Some((record, chunk, row)) if self.examine(cx, local, record, &chunk, &row) => {}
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

    /// Queues a read of the record for a chunk with this seal, unless an earlier read is still in its
    /// grace period.
    fn read(&mut self, cx: &Context, objects: &ObjectTable, record: Hash, seal: Version) {
        if watermark(cx, objects, &record).seen.is_none() {
            let lowest = self.reading.entry(record).or_insert_with(|| {
                self.unsent.push(record);
                seal
            });
            *lowest = seal.min(*lowest);
        }
    }

    /// Drops the chunk if it is garbage, and otherwise may queue a read of its record. Returns
    /// whether the chunk is still there.
    fn examine(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        record: Hash,
        key: &ObjectKey,
        row: &ChunkRow,
    ) -> bool {
        let age = local.objects.age(row.since);
        if is_collectable(cx, &local.objects, &record, row.seal, age) {
            // Check the seal again. Nothing else runs between this check and the removal.
            let Ok(held) = local.header_row(cx.disk, key) else { return true };
            if let Some(held) = &held {
                if held.stamp.version != row.seal {
                    return true;
                }
                local.objects.remove(cx.disk, key, Some(held));
            }
            return false;
        }
        if !row.seal.is_pending() && self.is_due(cx.configuration, age) {
            self.read(cx, &local.objects, record, row.seal);
        }
        true
    }

    /// Notes a record's version in its watermark, if that will make a chunk garbage. `version` is
    /// from a fresh quorum read with write-back, and is `None` if that failed.
    pub fn handle_read(
        &mut self,
        cx: &mut Context,
        objects: &ObjectTable,
        record: Hash,
        version: Option<Version>,
    ) {
        let lowest = self.reading.remove(&record);
        self.has_read_failed |= version.is_none();
        let mut watermark = watermark(cx, objects, &record);
        if let Some(version) = version
            .filter(|it| lowest.is_some_and(|lowest| lowest < *it) && *it > watermark.garbage_below)
        {
            watermark.seen.get_or_insert((version, objects.uptime()));
            cx.disk.save(Table::Watermarks, &record.0, &watermark);
        }
    }
}
