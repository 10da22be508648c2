//! What a replica takes from another, and how fast.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{ServerId, Time, accusation::Offence};

use super::message::Entry;
use crate::{
    Context,
    protocol::object::{Object, ObjectKey, VerifiedObject},
    replica::{
        gc::{is_collectable, is_given_up},
        storage::{LocalState, objects},
    },
};

const DEFAULT_BYTES_PER_SECOND: u64 = 64 << 20;
/// How far sync may run ahead of its rate.
const BURST: Duration = Duration::from_millis(100);

/// What all sessions have in common: the throttle, the fetches in flight, and the counters.
pub struct Intake {
    pub bytes_per_second: u64,
    /// The time at which the work done so far will be within the rate.
    paid_until: Time,
    /// Objects that some source is sending, each with the time until which no other is asked for
    /// it.
    pub claims: BTreeMap<ObjectKey, Time>,
    /// How many valid objects have arrived since this process started.
    pub objects: u64,
    /// The total length of their values.
    pub bytes: u64,
}

impl Default for Intake {
    fn default() -> Self {
        Self {
            bytes_per_second: DEFAULT_BYTES_PER_SECOND,
            paid_until: Time::ZERO,
            claims: BTreeMap::new(),
            objects: 0,
            bytes: 0,
        }
    }
}

/// Whether a listed object needs no fetching: we hold that version or a higher one, or have found
/// for ourselves that it is not wanted. The source's word that it no longer has the object settles
/// nothing, since a liar could use that to make us lose it.
pub fn is_settled(cx: &Context, local: &mut LocalState, entry: &Entry) -> bool {
    is_given_up(cx.configuration, &entry.key, &entry.account)
        || entry.record.is_some_and(|record| {
            is_collectable(cx, &local.objects, &record, entry.stamp.version, entry.age)
        })
        || local
            .header_row(cx.disk, &entry.key)
            .is_ok_and(|held| held.is_some_and(|it| it.stamp >= entry.stamp))
}

impl Intake {
    /// Whether the throttle and the disk allow a pass to take another step now.
    pub fn has_room(&self, cx: &Context) -> bool {
        self.paid_until <= cx.now + BURST && !cx.disk.is_backlogged()
    }

    fn cost(&self, bytes: usize) -> Duration {
        Duration::from_nanos(
            (bytes as u64).saturating_mul(1_000_000_000) / self.bytes_per_second.max(1),
        )
    }

    /// Counts work against the throttle. Only passes are charged: if the pulls that clients cause
    /// counted too, enough of them would stop the passes for good.
    pub fn charge(&mut self, now: Time, bytes: usize) {
        self.paid_until = self.paid_until.max(now) + self.cost(bytes);
    }

    /// Takes back a charge that was made in advance for a fetch.
    pub fn refund(&mut self, bytes: usize) {
        self.paid_until = self.paid_until.saturating_sub(self.cost(bytes));
    }

    /// Verifies an object that `source` sent for `key`. If it is invalid or is another object, this
    /// accuses the source and returns `None`.
    pub fn verify(
        &mut self,
        cx: &mut Context,
        source: ServerId,
        key: &ObjectKey,
        object: Object,
    ) -> Option<VerifiedObject> {
        match cx.prepared.verify(cx.configuration, object) {
            Ok(object) if object.header().key() == *key => {
                self.objects += 1;
                self.bytes += object.value().len() as u64;
                return Some(object);
            }
            _ => cx.accusations.accuse(cx.configuration, source, Offence::ForgedObject),
        }
        None
    }
}

/// Stores the object if it is wanted and improves on ours. Says whether it is settled now.
pub fn keep(
    cx: &mut Context,
    local: &mut LocalState,
    object: &VerifiedObject,
    age: Duration,
) -> bool {
    let (key, header) = (object.header().key(), object.header());
    if is_given_up(cx.configuration, &key, &header.account)
        || header
            .chunk()
            .is_some_and(|chunk| is_collectable(cx, &local.objects, &chunk.record, chunk.seal, age))
    {
        return true;
    }
    let Ok(held) = local.header_row(cx.disk, &key) else { return false };
    if objects::is_improved_by(cx.disk, held.as_ref(), object) {
        // The range may have been released since we asked.
        if local.range_map.at(key.position()).is_none() {
            return false;
        }
        local.objects.replace(cx.disk, held.as_ref(), object, age);
    }
    true
}
