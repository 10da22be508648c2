//! Erasure coding: a member of a coded group keeps one *fragment* of each chunk or blob, and any
//! `b + c + 1` fragments give the whole back. Records are never coded.
//!
//! A *piece* is a chunk or a blob. Wherever its value is sent or stored, a fragment may stand in its
//! place: that is shorter than the header says, and ends with its [`Label`].
//!
//! Invariant: the correct members of any quorum of ready members can together decode every piece whose
//! write is complete. [`rules`] has the decisions that keep this so.

mod assembly;
pub(crate) mod commitment;
mod erasure;
mod fragment;
pub mod rules;
mod slice;

pub use assembly::{Assembled, Assembly};
use dbqs_config::{Group, Resilience, Ring, ServerId};
pub use fragment::{Fragment, VerifiedCopy};
use serde::{Deserialize, Serialize};
pub use slice::Slice;

use super::object::ObjectKey;

/// A piece of at most this length stays whole. Its header is then a large part of what it takes.
pub const LONGEST_UNCODED_BYTES: u32 = 4096;
const MOST_FRAGMENTS: u8 = 10;

/// Into how many fragments a piece is cut.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Layout {
    /// How many of them give it back. So many of the first are plain stretches of it, and the others
    /// are parity.
    pub data: u8,
    pub total: u8,
}

/// Says which fragment of a piece this is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Label {
    pub layout: Layout,
    pub index: u8,
}

/// How a member stores a piece.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Form {
    Whole,
    Fragment(Label),
}

/// Whether an object of this length is coded, in a group that codes.
pub fn is_codable(key: &ObjectKey, length: u32) -> bool {
    key.class.is_piece() && length > LONGEST_UNCODED_BYTES
}

impl Layout {
    /// One fragment, which is the piece itself.
    pub const UNCODED: Self = Self { data: 1, total: 1 };

    /// The layout in coded groups that tolerate these faults.
    pub fn tolerating(resilience: Resilience) -> Self {
        Self { data: resilience.correct_in_quorum() as u8, total: resilience.group_size() as u8 }
    }

    /// The layout in the groups of this ring.
    pub fn of(ring: &Ring) -> Self {
        if ring.is_coded() { Self::tolerating(ring.resilience()) } else { Self::UNCODED }
    }

    /// Whether any group can have this layout. One from a peer is checked before any use.
    fn is_valid(self) -> bool {
        self == Self::UNCODED
            || (1 < self.data && self.data < self.total && self.total <= MOST_FRAGMENTS)
    }
}

impl Label {
    /// The fragment that belongs to `member`, if the group is coded and has that member.
    ///
    /// Each piece begins the count at another member. Otherwise the same members would have all the
    /// fragments that readers prefer, since they need no decoding.
    pub fn of(group: &Group, key: &ObjectKey, member: ServerId) -> Option<Self> {
        let place = group.members.iter().position(|it| *it == member).filter(|_| group.is_coded)?;
        let ([.., turn], layout) = (key.id.0, Layout::tolerating(group.resilience));
        Some(Self {
            layout,
            index: ((place + usize::from(turn)) % usize::from(layout.total)) as u8,
        })
    }

    /// The label at the end of a fragment's bytes.
    pub fn ending(fragment: &[u8]) -> Option<Self> {
        fragment::split_label(fragment).map(|(_, label)| label)
    }

    /// Whether any member can have this label.
    pub fn is_valid(self) -> bool {
        self.layout.is_valid() && self.layout != Layout::UNCODED && self.index < self.layout.total
    }

    /// Whether the fragment is a plain stretch of the piece.
    pub fn is_data(self) -> bool {
        self.index < self.layout.data
    }
}
