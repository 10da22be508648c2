//! Answers another replica's questions. A source keeps no state for them.

use dbqs_config::{Epoch, Range, RangeSet};
use dbqs_store::StoreError;

use super::{
    fingerprint,
    message::{
        Answer, ByGround, ENTRIES_PER_PAGE, Entry, Ground, MAX_FETCHED_BYTES, MAX_PARTS,
        MAX_RANGES, MAX_ROWS_COMPARED, Part, Question, Standing,
    },
};
use crate::{
    Context,
    held::Held,
    holdings::Holdings,
    object::{Object, ObjectKey},
    shelf,
};

/// Only an asker that names an epoch in which we were a member gets a meaningful answer. Any other
/// fools only itself.
fn standing_by_ground(holdings: &Holdings, first: Epoch, ranges: &RangeSet) -> ByGround {
    let mut found = ByGround::from([(Ground::Present, ranges.clone())]);
    let mut syncing = RangeSet::default();
    for (part, holding) in ranges.iter().flat_map(|range| holdings.ledger.within(range)) {
        if holding.is_ready(holdings.me, first.previous(), None) {
            found.entry(Ground::Ready).or_default().insert(part);
        }
        // Readiness that was only carried over is safe within a quorum, and recovery has none.
        if holding.unsynced.iter().any(|stint| stint.first < first) {
            syncing.insert(part);
        }
        if holding.is_synced(first) {
            found.entry(Ground::Synced).or_default().insert(part);
        }
    }
    found.insert(Ground::Final, ranges.minus(&syncing));
    found
}

pub fn standing(holdings: &Holdings, first: Epoch, range: Range) -> Standing {
    let found = standing_by_ground(holdings, first, &range.into());
    found.into_iter().filter(|(_, ranges)| ranges.covers(range)).map(|(ground, _)| ground).collect()
}

pub fn object_standing(holdings: &Holdings, first: Epoch, key: &ObjectKey) -> Standing {
    let mut standing = standing(holdings, first, Range::point(key.position()));
    standing.extend(holdings.is_ready(key, first.previous()).then_some(Ground::Ready));
    standing.extend((holdings.synced_through(key) >= Some(first)).then_some(Ground::Synced));
    standing
}

/// `None` is a failure. Until we have entered `first`, clients may still write to the group before.
pub fn answer(
    cx: &Context,
    holdings: &mut Holdings,
    first: Epoch,
    question: Question,
) -> Option<Answer> {
    let epoch = cx.configuration.epoch();
    if epoch < first {
        return None;
    }
    Some(match question {
        Question::Standing(ranges) if ranges.len() <= MAX_RANGES => {
            Answer::Standing(standing_by_ground(holdings, first, &ranges))
        }
        Question::Compare(parts) if is_within_limits(&parts) => {
            let compare = |part: &Part| {
                let ours = fingerprint::first_part(cx.disk, part.range, part.count as usize);
                (standing(holdings, first, part.range), ours.is_ok_and(|ours| ours == *part))
            };
            Answer::Compared(parts.iter().map(compare).collect())
        }
        Question::List(range) => list(cx, holdings, first, range).ok()?,
        Question::Fetch(keys) if keys.len() <= ENTRIES_PER_PAGE => {
            Answer::Fetched(fetch(cx, holdings, &keys))
        }
        Question::Pull { key, have } => {
            let object = holdings.object(cx.disk, &key, have).ok()?;
            Answer::Pulled {
                standing: object_standing(holdings, first, &key),
                current: holdings.is_member(&key) && holdings.is_ready(&key, epoch),
                age: object
                    .as_ref()
                    .map(|it| holdings.shelf.lease_age(cx.disk, &key, it.signed.header.chunk()))
                    .unwrap_or_default(),
                object,
            }
        }
        _ => return None,
    })
}

fn is_within_limits(parts: &[Part]) -> bool {
    parts.len() <= MAX_PARTS
        && parts.iter().map(|part| part.count as usize).sum::<usize>() <= 2 * MAX_ROWS_COMPARED
}

fn list(
    cx: &Context,
    holdings: &mut Holdings,
    first: Epoch,
    range: Range,
) -> Result<Answer, StoreError> {
    let (mut entries, mut whole) = (Vec::new(), true);
    let through = shelf::visit(cx.disk, range, ENTRIES_PER_PAGE, |key, row| {
        match holdings.checked(&key, Held::decode(&key, &row)) {
            Ok(held) => entries.push(Entry {
                key,
                stamp: held.stamp,
                account: held.account,
                length: held.length,
                record: held.chunk().map(|it| it.record),
                age: holdings.shelf.lease_age(cx.disk, &key, held.chunk()),
            }),
            Err(_) => whole = false,
        }
        Ok(())
    })?;
    // A page with a hole in it is of use to the asker, but must not count.
    let listed = range.through(through).filter(|_| whole);
    Ok(Answer::Listed {
        standing: listed.map(|it| standing(holdings, first, it)).unwrap_or_default(),
        through,
        entries,
    })
}

fn fetch(cx: &Context, holdings: &mut Holdings, keys: &[ObjectKey]) -> Vec<Option<Box<Object>>> {
    let mut bytes = 0;
    let objects = keys.iter().map_while(|key| {
        let object = (bytes < MAX_FETCHED_BYTES)
            .then(|| holdings.object(cx.disk, key, None).ok().flatten())?;
        bytes += object.as_ref().map_or(0, Object::size_bound);
        Some(object.map(Box::new))
    });
    objects.collect()
}
