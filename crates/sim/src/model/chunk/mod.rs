//! The writing, hand-over and shrinking of one chunk.
//!
//! The liar acknowledges, vouches and claims every status whenever that is of use, and delivers nothing.
//!
//! The decisions are the shipped ones: `coding::rules`, `RangeState` and the sync conditions. The model
//! itself has only who may ask whom, and when. A request and its answer are one step, and any other steps
//! may come between two of one write, sync or shrinking.

mod steps;

use dbqs_crypto::Hash;
use dbqs_dht::{
    protocol::{
        coding::{Form, Label},
        object::{Class, ObjectKey},
    },
    replica::RangeState,
};
use stateright::{Model, Property};

use self::steps::Step;
use super::groups::{Groups, LIAR, Set, epoch, id};
use crate::Violation;

const INVARIANT: &str = "any two ready members decode a complete chunk";
const SHRINKS: &str = "the last group shrinks a chunk that the first has stored";

/// What one run of the checker covers.
#[derive(Debug, Clone, Copy)]
pub struct Bound {
    /// The members of each group. Server 6 lies.
    pub groups: &'static [[u8; 4]],
    /// Whether the chunk is first stored as pending, and may then expire.
    pub has_leases: bool,
    /// How many copies may still arrive once the write is complete, as from a repair or a retry.
    pub late_writes: u8,
}

const fn bound(groups: &'static [[u8; 4]], has_leases: bool, late_writes: u8) -> Bound {
    Bound { groups, has_leases, late_writes }
}

/// These take seconds.
pub const SMALL: &[Bound] = &[
    bound(&[[0, 1, 2, 6]], true, 1),
    bound(&[[0, 1, 2, 6], [0, 1, 3, 6]], false, 1),
    bound(&[[0, 1, 2, 6], [1, 2, 3, 6]], false, 0),
    bound(&[[0, 1, 2, 6], [0, 1, 3, 6], [0, 1, 2, 6]], false, 0),
    bound(&[[0, 1, 2, 6], [0, 1, 3, 6]], true, 1),
];

/// Members leave, return, keep their index or change it, and come two at a time; and so does the liar.
pub const FULL: &[Bound] = &[
    bound(&[[0, 1, 2, 6], [0, 1, 3, 6], [0, 1, 2, 6]], true, 1),
    bound(&[[0, 1, 2, 6], [1, 2, 3, 6], [2, 3, 4, 6]], false, 1),
    bound(&[[0, 1, 2, 6], [0, 1, 3, 6], [0, 1, 4, 6]], false, 1),
    bound(&[[0, 1, 2, 6], [0, 3, 4, 6], [1, 3, 4, 6]], false, 1),
    bound(&[[0, 1, 2, 6], [0, 1, 2, 6], [1, 2, 3, 6]], false, 1),
    bound(&[[0, 1, 2, 3], [1, 2, 3, 6], [0, 2, 3, 6]], false, 1),
    bound(&[[0, 1, 2, 6], [1, 2, 3, 6], [0, 1, 2, 3]], false, 1),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Copy {
    form: Form,
    is_sealed: bool,
}

/// A correct server. Epochs are the places of the groups.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Server {
    epoch: u8,
    /// The latest group for which it is synced.
    synced: u8,
    /// Unless this is zero, it has released the range in this epoch, so earlier groups no longer count.
    released: u8,
    copy: Option<Copy>,
    sync: Option<Sync>,
    /// Who has vouched in this epoch, and whether that was for the sealed chunk.
    vouched: (Set, bool),
}

/// What a sync has been delivered so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Sync {
    first: u8,
    ready: Set,
    synced: Set,
    fragments: Set,
    is_sealed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Writer {
    /// With the members that have acknowledged the seal in this epoch.
    Sealing {
        epoch: u8,
        holders: Set,
        whole: Set,
    },
    Complete {
        epoch: u8,
        late_writes: u8,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct State {
    servers: [Server; LIAR as usize],
    writer: Writer,
}

/// What follows from a bound, worked out once by the shipped code.
pub struct HandOver {
    bound: Bound,
    groups: Groups,
    /// By epoch and server.
    labels: Vec<[Option<Label>; LIAR as usize]>,
}

impl HandOver {
    fn new(bound: Bound) -> Self {
        let key = ObjectKey { id: Hash::default(), class: Class::Chunk };
        let groups = Groups::new(bound.groups);
        let labels = |place| {
            std::array::from_fn(|server| Label::of(&groups.group(place), &key, id(server as u8)))
        };
        Self { bound, labels: (0..bound.groups.len() as u8).map(labels).collect(), groups }
    }

    fn range_state(&self, state: &State, server: u8) -> &RangeState {
        let Server { epoch, synced, released, .. } = state.servers[usize::from(server)];
        self.groups.range_state(server, epoch, synced, released)
    }

    /// Whether the server answers clients whose epoch is `place`.
    fn serves(&self, state: &State, server: u8, place: u8) -> bool {
        state.servers[usize::from(server)].epoch == place
            && self.range_state(state, server).is_ready(id(server), epoch(place), None)
    }

    fn is_decodable(&self, state: &State) -> bool {
        let Writer::Complete { epoch: since, .. } = state.writer else { return true };
        let decode = |copies: [Option<Copy>; 2]| {
            let forms = copies.map(|it| it.map(|it| it.form));
            copies.iter().flatten().any(|it| it.is_sealed)
                && (forms.contains(&Some(Form::Whole))
                    || (!forms.contains(&None) && forms[0] != forms[1]))
        };
        (since..self.bound.groups.len() as u8).all(|place| {
            let ready = self.groups.members(place).filter(|it| self.serves(state, *it, place));
            let copy = |server: u8| state.servers[usize::from(server)].copy;
            ready.clone().all(|one| {
                ready.clone().all(|other| one == other || decode([one, other].map(copy)))
            })
        })
    }

    fn has_shrunk(&self, state: &State) -> bool {
        let last = self.bound.groups.len() as u8 - 1;
        let is_own_fragment = |server: u8| {
            let (own, form) = (
                self.labels[usize::from(last)][usize::from(server)],
                state.servers[usize::from(server)].copy,
            );
            state.servers[usize::from(server)].synced == last
                && form.map(|it| it.form) == own.map(Form::Fragment)
        };
        matches!(state.writer, Writer::Complete { epoch: 0, .. })
            && self.groups.members(last).all(is_own_fragment)
    }
}

impl Model for HandOver {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        // Nobody asks a server anything before the epoch in which it first is a member.
        let first = |server: u8| {
            self.bound.groups.iter().position(|it| it.contains(&server)).unwrap_or(0) as u8
        };
        let server =
            |server| Server { epoch: first(server as u8).saturating_sub(1), ..Server::default() };
        vec![State {
            servers: std::array::from_fn(server),
            writer: Writer::Sealing { epoch: 0, holders: 0, whole: 0 },
        }]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        self.possible_steps(state, steps);
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        let mut next = *state;
        self.take_step(&mut next, step).map(|()| next).filter(|next| next != state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(INVARIANT, Self::is_decodable),
            Property::sometimes(SHRINKS, Self::has_shrunk),
        ]
    }
}

/// Visits every state within the bound, and gives their number. A violation comes with its steps.
pub fn check(bound: Bound) -> Result<usize, Violation> {
    super::explore(HandOver::new(bound))
}
