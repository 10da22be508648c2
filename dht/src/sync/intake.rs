//! What a replica takes from another.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Epoch, ServerId, Time, accusation::Offence};

use super::{headroom::Headroom, message::Entry, rebuilds::Rebuilds, throttle::Throttle};
use crate::{
    Context,
    protocol::{
        blob,
        coding::{Form, VerifiedCopy},
        object::{Class, Object, ObjectKey, VerifiedHeader, VerifiedObject},
    },
    replica::{
        gc::{Candidate, Ownership, Sealed, is_given_up},
        storage::{LocalState, ballots, objects},
    },
};

/// What all sessions have in common: the limits, the fetches in flight, and the counters.
#[derive(Default)]
pub struct Intake {
    /// Only passes are charged: if the pulls that clients cause counted too, enough of them would stop
    /// the passes for good.
    pub throttle: Throttle,
    pub headroom: Headroom,
    /// Objects that some source is sending, each with the time until which no other is asked for
    /// it.
    pub claims: BTreeMap<ObjectKey, Time>,
    pub rebuilds: Rebuilds,
    /// How many valid objects and fragments have arrived since this process started.
    pub objects: u64,
    /// Their total length.
    pub bytes: u64,
}

/// Whether a listed object needs no fetching: we hold that version or a higher one, or have found
/// for ourselves that it is not wanted. The source's word that it no longer has the object settles
/// nothing, since a liar could use that to make us lose it.
///
/// `first` is the first epoch of the group that we sync for, or `None` in a repair. A sync must have a
/// piece whole, unless enough sources have delivered what they have of it.
pub fn is_settled(
    cx: &Context,
    local: &mut LocalState,
    entry: &Entry,
    first: Option<Epoch>,
) -> bool {
    let Entry { key, stamp, account, upload, age, .. } = entry;
    let sealed = Sealed { version: stamp.version, upload: *upload };
    let chunk =
        entry.record.map(|record| Candidate { account: *account, record, sealed, age: *age });
    let ownership =
        Ownership { key: *key, stamp: *stamp, account: *account, names_upload: upload.is_some() };
    if is_given_up(cx.configuration, ownership)
        || chunk.is_some_and(|chunk| chunk.is_collected(cx, &mut local.objects, first))
        || (first.is_some() && key.class.is_piece() && local.synced_through(key) >= first)
        || (key.class == Class::Proposal
            && local.objects.has_forgotten(cx.disk, key, entry.stamp.version))
    {
        return true;
    }
    let held = local.header_row(cx.disk, key).ok().flatten();
    held.is_some_and(|it| {
        blob::covers(key, it.stamp, entry.stamp) && is_enough(cx, local, key, it.form(), first)
    })
}

/// Whether a copy in this form need not be completed.
pub fn is_enough(
    cx: &Context,
    local: &LocalState,
    key: &ObjectKey,
    form: Form,
    first: Option<Epoch>,
) -> bool {
    match first {
        Some(_) => form.settles_sync(),
        None => form == Form::Whole || form.is_held(local.own_label(cx.configuration, key)),
    }
}

impl Intake {
    /// Verifies an object that `source` sent for `key`. If it is invalid or is another object, this
    /// accuses the source and returns `None`.
    pub fn verify(
        &mut self,
        cx: &mut Context,
        source: ServerId,
        key: &ObjectKey,
        object: Object,
    ) -> Option<VerifiedCopy> {
        match cx.prepared.verify(cx.configuration, object) {
            Ok(copy) if copy.header().key() == *key => {
                self.objects += 1;
                self.bytes += copy.value().len() as u64;
                return Some(copy);
            }
            _ => cx.accusations.accuse(cx.configuration, source, Offence::ForgedObject),
        }
        None
    }
}

fn is_unwanted(
    cx: &Context,
    local: &mut LocalState,
    header: &VerifiedHeader,
    age: Duration,
) -> bool {
    let sealed = Sealed { version: header.stamp().version, upload: header.upload };
    let chunk = header.chunk().map(|it| Candidate {
        account: header.account,
        record: it.record,
        sealed,
        age,
    });
    // A verdict of this epoch holds for whichever sync has brought it.
    let first = Some(cx.configuration.epoch());
    is_given_up(cx.configuration, header.into())
        || chunk.is_some_and(|chunk| chunk.is_collected(cx, &mut local.objects, first))
}

/// Whether it is anything but a bare proposal that our record has yet to reach. A liar could strip any
/// proposal of its value, and no writer could then count our promise.
pub fn is_backed(cx: &Context, object: &VerifiedObject) -> bool {
    ballots::is_backed(cx.disk, object.header(), object.value()).is_ok_and(|it| it)
}

/// Stores the object if it is wanted and improves on ours. Says whether it is settled now.
pub fn keep(
    cx: &mut Context,
    local: &mut LocalState,
    object: VerifiedObject,
    age: Duration,
) -> bool {
    let key = object.header().key();
    let Ok(held) = local.header_row_beside(cx.disk, object.header()) else {
        return is_unwanted(cx, local, object.header(), age);
    };
    // Our own fragment may have a higher seal, which the whole then gets.
    let is_outranked = held.as_ref().is_some_and(|it| it.stamp > object.header().stamp());
    if !is_outranked && is_unwanted(cx, local, object.header(), age) {
        return true;
    }
    if objects::is_improved_by(cx.disk, held.as_ref(), &object) {
        // The range may have been released since we asked.
        if local.range_map.at(key.position()).is_none() || !is_backed(cx, &object) {
            return false;
        }
        local.objects.replace(cx.disk, held.as_ref(), &VerifiedCopy::Whole(object), age);
    }
    true
}

/// Takes the seal that came with a fragment, if it is higher than that of our own copy. Returns the form
/// of our copy, if we have one.
pub fn keep_seal(
    cx: &mut Context,
    local: &mut LocalState,
    header: &VerifiedHeader,
    age: Duration,
) -> Option<Form> {
    let held = local.header_row_beside(cx.disk, header).ok()??;
    if held.stamp < header.stamp()
        && held.whole_length() == header.length
        && !is_unwanted(cx, local, header, age)
    {
        local.objects.reseal(cx.disk, &held, header, age);
    }
    Some(held.form())
}
