//! What a replica answers to a read of an object that it holds.

use std::ops::Range;

use dbqs_store::{Disk, StoreError};

use super::storage::{objects, rows::HeaderRow};
use crate::protocol::{
    coding::{Fragment, Label, Slice},
    message::{Action, Answer},
    object::{Object, ObjectKey},
};

/// How much of an object a reader wants.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Portion {
    Header,
    /// The value, or the fragment that is stored in its place.
    Stored,
    Fragment(Label),
    Slice(Range<usize>),
}

impl Portion {
    /// What `action` asks for, of the object whose row is `held`.
    pub fn of(action: &Action, key: &ObjectKey, held: &HeaderRow) -> Self {
        match action {
            Action::Read { value_up_to, .. } if held.length > *value_up_to => Self::Header,
            Action::ReadFragment { label, .. } if held.can_shrink(key) => Self::Fragment(*label),
            Action::ReadSlice { range, .. } => Self::Slice(range.clone()),
            _ => Self::Stored,
        }
    }

    /// Reads it from the disk.
    pub fn read(
        &self,
        disk: &Disk,
        key: &ObjectKey,
        held: &HeaderRow,
    ) -> Result<Answer, StoreError> {
        if *self == Self::Header {
            return Ok(Answer::Found { signed: objects::header(disk, key, held)?, value: None });
        }
        let Object { signed, value } = objects::object(disk, key, held)?;
        Ok(match self {
            Self::Slice(range) => {
                Slice::cut(&signed.header, &value, range).map_or(Answer::Absent, Answer::Slice)
            }
            Self::Fragment(label)
                if let Some(value) = Fragment::cut(&signed.header, &value, *label) =>
            {
                Answer::Cut(Object { signed, value })
            }
            _ => Answer::Found { signed, value: Some(value) },
        })
    }
}
