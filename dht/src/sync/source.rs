//! Answers another replica's questions. A source keeps no state for them.
//!
//! Invariants:
//! - A source answers nothing until it has entered the epoch that the question names.
//! - A page that leaves out an unreadable row carries no status, so it earns no credit.

use dbqs_config::{Epoch, Range, RangeSet};
use dbqs_crypto::Hash;
use dbqs_store::StoreError;

use super::message::{
    Answer, ENTRIES_PER_PAGE, Entry, MAX_FETCHED_BYTES, MAX_PARTS, MAX_RANGES, MAX_ROWS_COMPARED,
    Part, Question, RangesByStatus, SourceStatus, Statuses,
};
use super::{crowd, family};
use crate::{
    Context,
    protocol::object::{Class, Object, ObjectKey, Stamp},
    replica::storage::{LocalState, objects, rows::HeaderRow},
};

/// Where, within `ranges`, we have each status for the group that began in `first`.
///
/// The result is meaningful only if the asker names an epoch in which we were a member. An asker
/// that names another fools only itself.
fn statuses_by_status(local: &LocalState, first: Epoch, ranges: &RangeSet) -> RangesByStatus {
    let mut found = RangesByStatus::from([(SourceStatus::Present, ranges.clone())]);
    let mut syncing = RangeSet::default();
    for (part, range_state) in ranges.iter().flat_map(|range| local.range_map.within(range)) {
        if range_state.is_ready(local.me, first.previous(), None) {
            found.entry(SourceStatus::Ready).or_default().insert(part);
        }
        // Readiness that was only carried over is safe within a quorum, and recovery has none.
        if range_state.is_forgotten(local.me)
            || range_state.unsynced.iter().any(|assignment| assignment.first < first)
        {
            syncing.insert(part);
        }
        if range_state.is_synced(first) {
            found.entry(SourceStatus::Synced).or_default().insert(part);
        }
    }
    found.insert(SourceStatus::Final, ranges.minus(&syncing));
    found
}

/// The statuses that we have throughout `range`, for the group that began in `first`.
pub fn statuses(local: &LocalState, first: Epoch, range: Range) -> Statuses {
    let found = statuses_by_status(local, first, &range.into());
    found.into_iter().filter(|(_, ranges)| ranges.covers(range)).map(|(status, _)| status).collect()
}

/// Our statuses for one object. They may exceed those of its range, if it was synced ahead.
pub fn object_statuses(local: &LocalState, first: Epoch, key: &ObjectKey) -> Statuses {
    let mut statuses = statuses(local, first, Range::point(key.position()));
    statuses.extend(local.is_ready(key, first.previous()).then_some(SourceStatus::Ready));
    statuses.extend((local.synced_through(key) >= Some(first)).then_some(SourceStatus::Synced));
    statuses
}

/// Answers a question, or returns `None` if it is over the limits or our data cannot be read.
///
/// It also returns `None` until we have entered `first`, since clients may still write to the
/// previous group until then.
pub fn answer(
    cx: &mut Context,
    local: &mut LocalState,
    first: Epoch,
    question: Question,
) -> Option<Answer> {
    let epoch = cx.configuration.epoch();
    if epoch < first {
        return None;
    }
    Some(match question {
        Question::Status(ranges) if ranges.len() <= MAX_RANGES => {
            Answer::Status(statuses_by_status(local, first, &ranges))
        }
        Question::Compare(parts) if is_within_limits(&parts) => {
            let compare = |part: &Part| {
                let (level, most) = (cx.configuration.level(), part.count as usize);
                let ours = local.objects.fingerprints.first_part(cx.disk, level, part.range, most);
                (statuses(local, first, part.range), ours.is_ok_and(|(ours, _)| ours == *part))
            };
            Answer::Compared(parts.iter().map(compare).collect())
        }
        Question::List(range) => list(cx, local, first, range).ok()?,
        Question::ListCrowd { position, after, ours } => {
            list_crowd(cx, local, first, (position, after), ours).ok()?
        }
        Question::Fetch(keys) if keys.len() <= ENTRIES_PER_PAGE => {
            Answer::Fetched(fetch(cx, local, &keys))
        }
        Question::Pull { key, have } => {
            let newer = local.header_row(cx.disk, &key).ok()?.filter(|it| Some(it.stamp) > have);
            let read = newer.map(|held| cx.prepared.object(cx.disk, &key, &held)).transpose();
            let object = local.checked(&key, read).ok()?;
            // A record can be healed without its family. For a sync, such an answer must not count.
            let (statuses, family) = match family::read(cx, local, &key) {
                Some(family) => (object_statuses(local, first, &key), family),
                None if key.class == Class::Record => Default::default(),
                None => return None,
            };
            Answer::Pulled {
                statuses,
                current: local.is_member(&key) && local.is_ready(&key, epoch),
                age: object
                    .as_ref()
                    .map(|it| local.objects.lease_age(cx.disk, &key, it.signed.header.chunk()))
                    .unwrap_or_default(),
                object,
                family,
            }
            .packed()
        }
        Question::Holds(mut stamps) if stamps.len() <= ENTRIES_PER_PAGE => {
            stamps.retain(|(key, stamp)| holds(cx, local, key, *stamp));
            Answer::Holds(stamps)
        }
        Question::Vouch(seals) if seals.len() <= ENTRIES_PER_PAGE => {
            let vouches = |(key, seal): &(ObjectKey, Stamp)| {
                let held = local.sound_header_row(cx.disk, key).ok().flatten().filter(|held| {
                    let upload = held.chunk().zip(held.piece().and_then(|it| it.header.upload));
                    upload.is_none_or(|(chunk, id)| {
                        !local.objects.under_survey.contains(&(chunk.record, id))
                    })
                });
                held.is_some_and(|it| local.holding(cx.configuration, key, &it).vouches_for(seal))
            };
            Answer::Vouched(seals.iter().map(vouches).collect())
        }
        _ => return None,
    })
}

/// Whether we could acknowledge a write of this stamp now, without storing anything.
pub fn holds(cx: &Context, local: &mut LocalState, key: &ObjectKey, stamp: Stamp) -> bool {
    local.is_member(key)
        && local.is_ready(key, cx.configuration.epoch())
        && matches!(local.sound_header_row(cx.disk, key), Ok(Some(held)) if held.stamp >= stamp)
}

fn is_within_limits(parts: &[Part]) -> bool {
    parts.len() <= MAX_PARTS
        && parts.iter().map(|part| part.count as usize).sum::<usize>() <= 2 * MAX_ROWS_COMPARED
}

/// What a listing says of one row. `None` if that cannot be read.
fn entry(cx: &Context, local: &mut LocalState, key: ObjectKey, row: &[u8]) -> Option<Entry> {
    let held = local.checked(&key, HeaderRow::decode(&key, row)).ok()?;
    Some(Entry {
        key,
        stamp: held.stamp,
        account: held.account,
        length: held.length,
        record: held.chunk().map(|it| it.record),
        age: local.objects.lease_age(cx.disk, &key, held.chunk()),
        upload: held.piece().and_then(|it| it.header.upload),
    })
}

/// The statuses of a page. One with a hole in it is of use to the asker, but must not count.
fn page_statuses(
    local: &LocalState,
    first: Epoch,
    range: Range,
    entries: &[Option<Entry>],
) -> Statuses {
    if entries.contains(&None) { Statuses::new() } else { statuses(local, first, range) }
}

fn list(
    cx: &Context,
    local: &mut LocalState,
    first: Epoch,
    range: Range,
) -> Result<Answer, StoreError> {
    // A page ends between two positions. `whole` counts the entries before the present one.
    let (mut entries, mut whole, mut position, mut through) = (Vec::new(), 0, None, range.last());
    for row in objects::rows(cx.disk, range) {
        let (key, row) = row?;
        if let Some(left) = position.replace(key.position()).filter(|it| *it != key.position()) {
            whole = entries.len();
            if whole >= ENTRIES_PER_PAGE {
                through = left;
                break;
            }
        }
        if entries.len() - whole >= ENTRIES_PER_PAGE {
            if key.position() == range.first() {
                return Ok(Answer::Crowded);
            }
            entries.truncate(whole);
            through = key.position() - 1;
            break;
        }
        entries.push(entry(cx, local, key, &row));
    }
    let statuses = page_statuses(local, first, range.through(through).unwrap_or(range), &entries);
    Ok(Answer::page(statuses, through, entries.into_iter().flatten().collect()))
}

fn list_crowd(
    cx: &Context,
    local: &mut LocalState,
    first: Epoch,
    (position, after): (u64, Option<ObjectKey>),
    theirs: Option<Hash>,
) -> Result<Answer, StoreError> {
    let ours = theirs.and_then(|_| crowd::fingerprint(cx.disk, position, after).ok()?);
    let (entries, last) = match ours.filter(|ours| Some(ours.0) == theirs) {
        Some((_, last)) => (Vec::new(), last),
        None => {
            let rows = crowd::rows(cx.disk, position, after).take(ENTRIES_PER_PAGE);
            let rows = rows.collect::<Result<Vec<_>, _>>()?;
            let last = rows.get(ENTRIES_PER_PAGE - 1).map(|it| it.0);
            (rows.into_iter().map(|(key, row)| entry(cx, local, key, &row)).collect(), last)
        }
    };
    let statuses = page_statuses(local, first, Range::point(position), &entries);
    let entries = entries.into_iter().flatten().map(|it| (it, it.upload)).collect();
    Ok(Answer::ListedCrowd { statuses, last, entries })
}

fn fetch(cx: &mut Context, local: &mut LocalState, keys: &[ObjectKey]) -> Vec<Option<Box<Object>>> {
    let mut bytes = 0;
    let mut read = |key| {
        let held = local.header_row(cx.disk, key).ok()??;
        local.checked(key, cx.prepared.object(cx.disk, key, &held)).ok()
    };
    let objects = keys.iter().map_while(|key| {
        let object = (bytes < MAX_FETCHED_BYTES).then(|| read(key))?;
        bytes += object.as_ref().map_or(0, Object::size_bound);
        Some(object.map(Box::new))
    });
    objects.collect()
}
