//! A *crowd* is a position with more objects than a page holds, as that of a key with many versions is. Ranges
//! cannot tell those objects apart, so a pass walks through them by their keys.
//!
//! Invariant: the position counts with only those statuses that the source had for every one of its pages.

use dbqs_config::Range;
use dbqs_crypto::{Hash, Hasher};
use dbqs_store::{Disk, StoreError};

use super::message::{Question, Statuses};
use crate::{
    protocol::object::{Class, ObjectKey},
    replica::storage::{
        fingerprints::add_row,
        objects::{self, Rows},
    },
};

/// So many objects are passed over at once, if both replicas have the same.
pub const ROWS_COMPARED: usize = 2048;

/// The rows at `position` that follow `after`.
pub fn rows(disk: &Disk, position: u64, after: Option<ObjectKey>) -> Rows<'_> {
    let id = |byte| {
        Hash(std::array::from_fn(|at| position.to_be_bytes().get(at).copied().unwrap_or(byte)))
    };
    let first = ObjectKey { id: id(0), class: Class::Record };
    let keys = after.unwrap_or(first).max(first)..=ObjectKey { id: id(0xff), class: Class::Entry };
    Box::new(
        objects::rows_between(disk, keys)
            .filter(move |row| !matches!(row, Ok((key, _)) if Some(*key) == after)),
    )
}

/// The hash of the next rows, and the last of them unless the position ends there.
///
/// `None` if one is a piece's, since equal stamps say nothing of a fragment that must be completed.
pub fn fingerprint(
    disk: &Disk,
    position: u64,
    after: Option<ObjectKey>,
) -> Result<Option<(Hash, Option<ObjectKey>)>, StoreError> {
    let (mut hasher, mut rows, mut last) =
        (Hasher::new("dbqs crowd"), rows(disk, position, after), None);
    for row in rows.by_ref().take(ROWS_COMPARED) {
        let (key, row) = row?;
        if key.class.is_piece() {
            return Ok(None);
        }
        add_row(&mut hasher, &key, &row)?;
        last = Some(key);
    }
    let goes_on = rows.next().is_some();
    hasher.update(&[goes_on.into()]);
    Ok(Some((hasher.finish(), last.filter(|_| goes_on))))
}

/// How far a pass has come through a crowd.
pub struct Crowd {
    pub position: u64,
    after: Option<ObjectKey>,
    is_at_end: bool,
    /// `None` until a page is done with.
    statuses: Option<Statuses>,
    /// The last page had nothing new, so the next ones may have nothing either.
    may_be_equal: bool,
}

impl Crowd {
    pub fn at(position: u64) -> Self {
        Self { position, after: None, is_at_end: false, statuses: None, may_be_equal: true }
    }

    /// The question for the next page, or `None` after the last.
    pub fn question(&self, disk: &Disk) -> Option<Question> {
        let Self { position, after, .. } = *self;
        let ours = || fingerprint(disk, position, after).ok().flatten().map(|it| it.0);
        (!self.is_at_end).then(|| Question::ListCrowd {
            position,
            after,
            ours: self.may_be_equal.then(ours).flatten(),
        })
    }

    /// Moves past a page that ends with `last`, or that is the last one. Returns whether that is a step forward.
    pub fn advance(&mut self, last: Option<ObjectKey>, has_news: bool) -> bool {
        let is_forward =
            last.is_none_or(|it| it.position() == self.position && Some(it) > self.after);
        (self.after, self.is_at_end, self.may_be_equal) = (last, last.is_none(), !has_news);
        is_forward
    }

    /// Takes the statuses with which a page counts.
    pub fn count(&mut self, statuses: Statuses) {
        self.statuses.get_or_insert_with(|| statuses.clone()).retain(|it| statuses.contains(it));
    }

    /// What the whole position counts as.
    pub fn finish(self) -> (Range, Statuses) {
        (Range::point(self.position), self.statuses.unwrap_or_default())
    }
}
