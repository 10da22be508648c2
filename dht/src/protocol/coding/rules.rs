//! The decisions on which the safety of coding rests. They are kept apart from all I/O, so that the
//! model checker runs these very functions.
//!
//! A member *holds* a piece if it has it whole, or has its own fragment for the current group.

use dbqs_config::Resilience;

use super::{Form, Label};

impl Form {
    /// Whether a member with this form holds the piece. `own` is its label in the current group.
    pub fn is_held(self, own: Option<Label>) -> bool {
        self == Self::Whole || own.map(Self::Fragment) == Some(self)
    }

    /// Whether a copy that arrives in this form takes the place of the `stored` one. A fragment never
    /// does, since a hand-over may rely on what is there.
    pub fn replaces(self, stored: Option<Form>) -> bool {
        stored.is_none_or(|stored| self == Self::Whole && stored != Self::Whole)
    }

    /// Whether a member that syncs for a new group, and has this form, need not fetch the piece.
    ///
    /// Not even its own fragment for the new group will do: a member that syncs later may have only
    /// one correct source, and must get the whole from that.
    pub fn settles_sync(self) -> bool {
        self == Self::Whole
    }
}

/// Whether a write is complete, once so many members of one epoch's group have said that they hold the
/// object, `whole` of them whole.
///
/// A quorum of fragments is not enough. A hand-over might then see only one of them, and could not tell
/// that from an abandoned upload.
pub fn is_complete(resilience: Resilience, holders: usize, whole: usize) -> bool {
    holders == resilience.group_size() || whole >= resilience.quorum()
}

/// What one member has of a piece, as far as shrinking asks. `S` orders its seals.
#[derive(Debug, Clone, Copy)]
pub struct Holding<S> {
    /// Whether the member is synced for the current group.
    pub is_synced: bool,
    /// Its label in that group.
    pub own: Option<Label>,
    pub form: Form,
    pub seal: S,
}

impl<S: Ord> Holding<S> {
    /// Whether the member may tell another, whose copy has `seal`, that it holds the piece.
    pub fn vouches_for(&self, seal: &S) -> bool {
        self.is_synced && self.form.is_held(self.own) && self.seal >= *seal
    }

    /// Whether the member may cut its copy down to its fragment, once so many `others` of the current
    /// group have vouched for the seal `vouched`.
    pub fn may_shrink(&self, resilience: Resilience, others: usize, vouched: &S) -> bool {
        self.is_synced
            && self.form == Form::Whole
            && others + 1 == resilience.group_size()
            && self.seal <= *vouched
    }
}
