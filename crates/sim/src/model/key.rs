//! Three conditional writers of one key, across a hand-over.
//!
//! The liar promises and accepts everything, and shows no proposal. In some bounds it also hands any
//! proposal that has been sent to any server, at any time. That covers repair, and requests that come late.
//!
//! The decisions are the shipped ones: `conditional::rules`, `RangeState` and the sync conditions. A request
//! and its answer are one step. A writer may stop after any step, as one that crashes would.

use dbqs_dht::{
    protocol::conditional::rules::{Acceptor, Tally, Verdict},
    replica::RangeState,
};
use stateright::{Model, Property};

use super::groups::{Groups, RESILIENCE, Set, epoch, id};
use crate::Violation;

const WRITERS: usize = 3;
const SERVERS: usize = 5;
const SUCCESSORS: usize = 2;
/// A replica keeps the proposal of one successor, so that the higher makes it forget the lower.
const KEPT: usize = 1;
const INVARIANT: &str = "one write is decided for each base";
const HELPS: &str = "the last group decides a write that another writer has proposed";

/// What one run of the checker covers.
#[derive(Debug, Clone, Copy)]
pub struct Bound {
    /// The members of each group. Server 6 lies.
    pub groups: &'static [[u8; 4]],
    /// The successor that each writer wants decided. Their ballots rise in this order.
    pub successors: [u8; WRITERS],
    /// Whether the first writer tries again, with a ballot above all others.
    pub has_retry: bool,
    /// How often the liar hands on a proposal.
    pub repairs: u8,
}

const fn bound(
    groups: &'static [[u8; 4]],
    successors: [u8; 3],
    has_retry: bool,
    repairs: u8,
) -> Bound {
    Bound { groups, successors, has_retry, repairs }
}

/// These take seconds.
pub const SMALL: &[Bound] = &[
    bound(&[[0, 1, 2, 6]], [0, 0, 0], false, 2),
    bound(&[[0, 1, 2, 6]], [0, 1, 0], true, 1),
    bound(&[[0, 1, 2, 6], [0, 1, 3, 6]], [0, 1, 0], false, 0),
];

/// One member is replaced, or two, or the liar comes or goes.
pub const FULL: &[Bound] = &[
    bound(&[[0, 1, 2, 6]], [0, 0, 0], true, 3),
    bound(&[[0, 1, 2, 6], [0, 1, 3, 6]], [0, 0, 0], false, 0),
    bound(&[[0, 1, 2, 6], [0, 3, 4, 6]], [0, 0, 0], false, 0),
    bound(&[[0, 1, 2, 3], [1, 2, 3, 6]], [0, 0, 0], false, 0),
    bound(&[[0, 1, 2, 6], [0, 1, 2, 3]], [0, 0, 0], false, 0),
];

/// Zero is none.
type Ballot = u8;
/// The number of its author.
type Write = u8;

/// A correct server.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Server {
    epoch: u8,
    is_synced: bool,
    /// The sources that have delivered for its sync, by their status.
    ready: Set,
    synced: Set,
    promise: Ballot,
    proposals: [Ballot; SUCCESSORS],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Writer {
    ballot: Ballot,
    epoch: u8,
    heard: Set,
    /// `None` once it has ended.
    tally: Option<Tally<Ballot, Write>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct State {
    servers: [Server; SERVERS],
    writers: [Writer; WRITERS],
    /// The write that has been proposed under each ballot. Its writer is then in the second phase.
    proposed: [Option<Write>; WRITERS + 2],
    /// For each successor, the set of writes that some writer has found decided.
    decided: [Set; SUCCESSORS],
    repairs: u8,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// The server answers the writer's prepare, or its proposal.
    Ask {
        writer: u8,
        server: u8,
    },
    WriterEnters(u8),
    Retry,
    Enter(u8),
    Sync {
        server: u8,
        source: u8,
    },
    Repair {
        server: u8,
        ballot: Ballot,
    },
}

pub struct Key {
    bound: Bound,
    groups: Groups,
}

impl Server {
    fn with_acceptor<T>(&self, look: impl FnOnce(Acceptor<u8, Ballot>) -> T) -> T {
        let held = Vec::from_iter((0..).zip(self.proposals).filter(|it| it.1 > 0));
        look(Acceptor {
            promise: Some(self.promise).filter(|it| *it > 0),
            proposals: &held,
            kept: KEPT,
        })
    }

    fn store(&mut self, successor: u8, ballot: Ballot) {
        let held = &mut self.proposals[usize::from(successor)];
        *held = ballot.max(*held);
        for surplus in self.with_acceptor(|it| Vec::from_iter(it.surplus().copied())) {
            self.proposals[usize::from(surplus)] = 0;
        }
    }
}

impl Key {
    fn successor_of(&self, ballot: Ballot) -> u8 {
        self.bound.successors[usize::from(ballot - 1) % WRITERS]
    }

    fn last(&self) -> u8 {
        self.bound.groups.len() as u8 - 1
    }

    fn range_state(&self, state: &State, server: u8) -> &RangeState {
        let own = state.servers[usize::from(server)];
        self.groups.range_state(server, own.epoch, own.is_synced.into(), 0)
    }

    /// A phase that has just begun, and that the liar has granted.
    fn begin(&self, ballot: Ballot, epoch: u8) -> Writer {
        let mut tally = Tally::default();
        (0..self.groups.liars(epoch)).for_each(|_| tally.add(Verdict::Granted, None));
        Writer { ballot, epoch, heard: 0, tally: Some(tally) }
    }

    fn ask(&self, state: &mut State, number: u8, server: u8) -> Option<()> {
        let Writer { ballot, epoch, heard, tally } = state.writers[usize::from(number)];
        let (mut tally, successor) = (tally?, self.successor_of(ballot));
        let (own, proposed) =
            (&mut state.servers[usize::from(server)], state.proposed[usize::from(ballot)]);
        // A refusal changes nothing, and can only make the writer stop.
        (own.with_acceptor(|it| it.judge(&successor, &ballot)) == Verdict::Granted).then_some(())?;
        own.promise = ballot.max(own.promise);
        let held = own.proposals[usize::from(successor)];
        if proposed.is_some() {
            own.store(successor, ballot);
        }
        let shown = state.proposed[usize::from(held)].filter(|_| proposed.is_none());
        tally.add(Verdict::Granted, shown.map(|write| (held, write)));
        state.writers[usize::from(number)] = match proposed {
            _ if !tally.is_granted(RESILIENCE) => {
                Writer { ballot, epoch, heard: heard | 1 << server, tally: Some(tally) }
            }
            None => {
                state.proposed[usize::from(ballot)] = Some(tally.bound_write().unwrap_or(number));
                self.begin(ballot, epoch)
            }
            Some(write) => {
                state.decided[usize::from(successor)] |= 1 << write;
                Writer { ballot, epoch, heard: 0, tally: None }
            }
        };
        Some(())
    }

    fn sync(&self, state: &mut State, server: u8, source: u8) {
        let (before, theirs) = (*state, state.servers[usize::from(source)]);
        let own = &mut state.servers[usize::from(server)];
        own.promise = own.promise.max(theirs.promise);
        (0..).zip(theirs.proposals).for_each(|(successor, ballot)| own.store(successor, ballot));
        for from in [source, server] {
            let is_in = |place| self.groups.members(place).any(|it| it == from);
            let range_state = self.range_state(&before, from);
            own.ready |=
                Set::from(is_in(0) && range_state.is_ready(id(from), epoch(0), None)) << from;
            own.synced |= Set::from(is_in(1) && range_state.is_synced(epoch(1))) << from;
        }
        if self.groups.is_synced_by(1, own.ready, own.synced) {
            (own.is_synced, own.ready, own.synced) = (true, 0, 0);
        }
    }

    fn has_helped(&self, state: &State) -> bool {
        (0..).zip(state.writers).any(|(number, Writer { ballot, epoch, tally, .. })| {
            tally.is_none()
                && epoch == self.last()
                && state.proposed[usize::from(ballot)] != Some(number)
        })
    }
}

impl Model for Key {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        // A new member does nothing before the hand-over.
        let is_new = |server| self.groups.members(0).all(|it| usize::from(it) != server);
        let server =
            |it| Server { epoch: if is_new(it) { self.last() } else { 0 }, ..Server::default() };
        vec![State {
            servers: std::array::from_fn(server),
            writers: std::array::from_fn(|number| self.begin(number as u8 + 1, 0)),
            proposed: Default::default(),
            decided: Default::default(),
            repairs: self.bound.repairs,
        }]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        for (writer, own) in (0..).zip(&state.writers).filter(|it| it.1.tally.is_some()) {
            let serves = |server: &u8| {
                state.servers[usize::from(*server)].epoch == own.epoch
                    && self.range_state(state, *server).is_ready(
                        id(*server),
                        epoch(own.epoch),
                        None,
                    )
            };
            let unheard = self.groups.members(own.epoch).filter(|it| own.heard >> it & 1 == 0);
            steps.extend(unheard.filter(serves).map(|server| Step::Ask { writer, server }));
            steps.extend((own.epoch < self.last()).then_some(Step::WriterEnters(writer)));
        }
        let may_retry = state.writers[0].ballot == 1 && state.writers[0].tally.is_some();
        steps.extend((self.bound.has_retry && may_retry).then_some(Step::Retry));
        for (server, own) in (0..).zip(&state.servers) {
            let Some(last_of) = self.groups.last_of(server) else { continue };
            steps.extend((own.epoch < self.last()).then_some(Step::Enter(server)));
            if last_of == 1 && own.epoch == 1 && !own.is_synced {
                let has_entered = |it: &u8| {
                    *it != server
                        && self.groups.last_of(*it).is_some()
                        && state.servers[usize::from(*it)].epoch == 1
                };
                steps.extend(
                    (0..SERVERS as u8)
                        .filter(has_entered)
                        .map(|source| Step::Sync { server, source }),
                );
            }
            let sent = (0..).zip(state.proposed).filter(|it| it.1.is_some() && state.repairs > 0);
            steps.extend(sent.map(|(ballot, _)| Step::Repair { server, ballot }));
        }
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        let mut next = *state;
        match step {
            Step::Ask { writer, server } => self.ask(&mut next, writer, server)?,
            Step::WriterEnters(writer) => {
                let own = &mut next.writers[usize::from(writer)];
                *own = self.begin(own.ballot, own.epoch + 1);
            }
            Step::Retry => next.writers[0] = self.begin(WRITERS as u8 + 1, next.writers[0].epoch),
            Step::Enter(server) => next.servers[usize::from(server)].epoch += 1,
            Step::Sync { server, source } => self.sync(&mut next, server, source),
            Step::Repair { server, ballot } => {
                next.servers[usize::from(server)].store(self.successor_of(ballot), ballot);
                next.repairs -= u8::from(next != *state);
            }
        }
        Some(next).filter(|next| next != state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let is_agreed =
            |_: &Self, state: &State| state.decided.iter().all(|it| it.count_ones() <= 1);
        vec![Property::always(INVARIANT, is_agreed), Property::sometimes(HELPS, Self::has_helped)]
    }
}

/// Visits every state within the bound, and gives their number. A violation comes with its steps.
pub fn check(bound: Bound) -> Result<usize, Violation> {
    super::explore(Key { bound, groups: Groups::new(bound.groups) })
}
