//! A record, its promise and its proposals are one object for readiness. So whoever pulls one of them gets
//! them all.
//!
//! Healing needs that too. A source that lacks our damaged proposal may have forgotten it, and we must then
//! come to hold the higher ones, so as to say "forgotten" and not "none".

use std::time::Duration;

use dbqs_config::{Level, ServerId};

use super::intake::{self, Intake};
use crate::{
    Context,
    protocol::{
        coding::VerifiedCopy,
        conditional::rules::KEPT_PROPOSALS,
        object::{Object, ObjectKey},
    },
    replica::storage::{LocalState, ballots},
};

/// A source may have a few proposals too many while some row cannot be read.
const MOST_OBJECTS: usize = 2 * KEPT_PROPOSALS;

/// All that we hold of this object's family, but for the object itself. The record comes first. Returns
/// `None` if any of it is damaged.
pub fn read(cx: &Context, local: &mut LocalState, key: &ObjectKey) -> Option<Vec<Object>> {
    if key.class.is_piece() || cx.configuration.level() == Level::ONE {
        return Some(Vec::new());
    }
    let rows = ballots::family_rows(cx.disk, key).ok()?;
    let mut others = Vec::from_iter(rows.into_iter().map(|it| it.0).filter(|it| it != key));
    others.sort_by_key(|it| it.class);
    others.iter().map(|other| local.object(cx.disk, other).ok()?).collect()
}

/// Stores what `source` has sent of this object's family. Says whether all of it is settled now. While we heal the
/// object, another that waits to be healed counts as settled, or each would wait for the other.
pub fn keep(
    cx: &mut Context,
    local: &mut LocalState,
    intake: &mut Intake,
    (source, key): (ServerId, &ObjectKey),
    family: Vec<Object>,
) -> bool {
    family.len() <= MOST_OBJECTS
        && family.into_iter().all(|object| {
            let other = object.signed.header.object_key();
            let is_related = other.family().is_some_and(|it| Some(it) == key.family());
            match is_related.then(|| intake.verify(cx, source, &other, object)).flatten() {
                Some(VerifiedCopy::Whole(object)) => {
                    intake::keep(cx, local, object, Duration::ZERO)
                        || (local.damaged.contains_key(key) && local.damaged.contains_key(&other))
                }
                _ => false,
            }
        })
}
