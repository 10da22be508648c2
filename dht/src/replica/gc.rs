//! Drops chunks that no version of their record can need, without trusting a clock for safety.
//!
//! A pending chunk goes when its lease is over; if that was too early, sealing it fails and no
//! record names it. A sealed chunk goes only after our own quorum read has shown a version above
//! its seal, since from then on no read can return the version that it was sealed for.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Configuration, Time};
use dbqs_crypto::{Hash, PublicKey, codec};
use dbqs_store::Table;
use serde::{Deserialize, Serialize};

use super::storage::{
    LocalState,
    objects::{ChunkRow, ObjectTable},
};
use crate::{
    Context,
    protocol::object::{Class, ObjectKey, Version},
};

const ROWS_PER_TICK: usize = 256;
const MAX_READS: usize = 4;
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

/// The garbage collector, which scans the chunks table over and over.
#[derive(Default)]
pub struct Collector {
    /// The key at which the scan of the chunks table continues.
    cursor: Vec<u8>,
    rest_since: Option<Time>,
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

impl Collector {
    /// Examines the next few chunks. It drops those that are garbage, and asks for the records of
    /// other sealed ones to be read.
    pub fn handle_tick(&mut self, cx: &mut Context, local: &mut LocalState) {
        let policy = cx.configuration.policy();
        let rest = (policy.gc_grace.min(policy.upload_lease) / 4).max(SHORTEST_REST);
        if self.rest_since.is_some_and(|since| cx.now < since + rest)
            || self.reading.len() >= MAX_READS
            || cx.disk.is_backlogged()
        {
            return;
        }
        let rows: Vec<_> = cx
            .disk
            .scan(Table::Chunks, &self.cursor)
            .map_while(Result::ok)
            .take(ROWS_PER_TICK)
            .collect();
        let is_last = rows.len() < ROWS_PER_TICK;
        self.rest_since = None;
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
        if !row.seal.is_pending() && watermark(cx, &local.objects, &record).seen.is_none() {
            let lowest = self.reading.entry(record).or_insert_with(|| {
                self.unsent.push(record);
                row.seal
            });
            *lowest = row.seal.min(*lowest);
        }
        true
    }

    /// Notes a record's version in its watermark, if that will make a chunk garbage. `version` is
    /// from a fresh quorum read with write-back, and is `None` if that failed or found nothing.
    pub fn handle_read(
        &mut self,
        cx: &mut Context,
        objects: &ObjectTable,
        record: Hash,
        version: Option<Version>,
    ) {
        let lowest = self.reading.remove(&record);
        let mut watermark = watermark(cx, objects, &record);
        if let Some(version) = version
            .filter(|it| lowest.is_some_and(|lowest| lowest < *it) && *it > watermark.garbage_below)
        {
            watermark.seen.get_or_insert((version, objects.uptime()));
            cx.disk.save(Table::Watermarks, &record.0, &watermark);
        }
    }
}
