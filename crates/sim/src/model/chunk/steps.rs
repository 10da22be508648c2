//! What can happen next, and what it does.

use dbqs_dht::protocol::coding::{
    Form,
    rules::{self, Holding},
};

use super::{Copy, HandOver, Server, State, Sync, Writer};
use crate::model::groups::{LIAR, RESILIENCE, Set, epoch, id};

/// One step. Its first number is the server that takes it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Takes a write of the writer's epoch: a copy in this form, or only the seal.
    Write {
        server: u8,
        form: Option<Form>,
        is_sealed: bool,
    },
    WriterEnters,
    Expire(u8),
    Enter(u8),
    /// Takes what `source` has, and its statuses, for the group that began in `first`.
    Sync {
        server: u8,
        first: u8,
        source: u8,
    },
    AskToVouch {
        server: u8,
        other: u8,
    },
    Cut(u8),
    Release(u8),
}

impl Server {
    fn store(&mut self, form: Option<Form>, is_sealed: bool) {
        let stored = self.copy.map(|it| it.form);
        let is_sealed = is_sealed || self.copy.is_some_and(|it| it.is_sealed);
        self.copy =
            form.filter(|it| it.replaces(stored)).or(stored).map(|form| Copy { form, is_sealed });
    }
}

impl Sync {
    fn add(&mut self, copy: Option<Copy>, own: &mut Server) {
        let Some(Copy { form, is_sealed }) = copy else { return };
        own.store(None, is_sealed);
        if own.copy.is_some_and(|it| it.form.settles_sync()) {
            return;
        }
        self.is_sealed |= is_sealed;
        if let Form::Fragment(label) = form {
            self.fragments |= 1 << label.index;
        }
        if form == Form::Whole
            || self.fragments.count_ones() as usize >= RESILIENCE.correct_in_quorum()
        {
            own.store(Some(Form::Whole), self.is_sealed);
            (self.fragments, self.is_sealed) = (0, false);
        }
    }
}

impl HandOver {
    pub(super) fn possible_steps(&self, state: &State, steps: &mut Vec<Step>) {
        let last = self.bound.groups.len() as u8 - 1;
        let written = match state.writer {
            Writer::Sealing { epoch, .. } => {
                steps.extend((epoch < last).then_some(Step::WriterEnters));
                epoch..epoch + 1
            }
            Writer::Complete { late_writes: 0, .. } => 0..0,
            Writer::Complete { .. } => 0..last + 1,
        };
        for place in written {
            for server in self.groups.members(place).filter(|it| self.serves(state, *it, place)) {
                let fragment =
                    self.labels[usize::from(place)][usize::from(server)].map(Form::Fragment);
                for form in [None, Some(Form::Whole), fragment] {
                    steps.push(Step::Write { server, form, is_sealed: true });
                    steps.extend(self.bound.has_leases.then_some(Step::Write {
                        server,
                        form,
                        is_sealed: false,
                    }));
                }
            }
        }
        for (server, own) in (0..LIAR).zip(&state.servers) {
            let range_state = self.range_state(state, server);
            // Once it has left its last group, nothing that it enters or releases helps or harms another.
            let is_done = self.groups.last_of(server).is_none_or(|last| last < own.epoch);
            steps.extend((!is_done && own.epoch < last).then_some(Step::Enter(server)));
            steps.extend(own.copy.is_some_and(|it| !it.is_sealed).then_some(Step::Expire(server)));
            for first in range_state.unsynced.iter().map(|it| it.first.0 as u8 - 1) {
                let sources = self
                    .groups
                    .members(first - 1)
                    .chain(self.groups.members(first))
                    .filter(|it| *it != server);
                steps.extend(sources.map(|source| Step::Sync { server, first, source }));
            }
            if range_state.left {
                steps.extend((!is_done).then_some(Step::Release(server)));
            } else if self
                .holding(state, server)
                .is_some_and(|it| it.may_shrink(RESILIENCE, 3, &true))
            {
                let others = self.groups.members(own.epoch).filter(|it| *it != server);
                steps.extend(
                    others
                        .map(|other| Step::AskToVouch { server, other })
                        .chain([Step::Cut(server)]),
                );
            }
        }
    }

    fn holding(&self, state: &State, server: u8) -> Option<Holding<bool>> {
        let (own, range_state) =
            (state.servers[usize::from(server)], self.range_state(state, server));
        Some(Holding {
            is_synced: !range_state.left && range_state.is_synced(epoch(own.epoch)),
            own: self.labels[usize::from(own.epoch)][usize::from(server)],
            form: own.copy?.form,
            seal: own.copy?.is_sealed,
        })
    }

    pub(super) fn take_step(&self, state: &mut State, step: Step) -> Option<()> {
        let before = *state;
        let server = match step {
            Step::WriterEnters => {
                let Writer::Sealing { epoch, .. } = state.writer else { return None };
                state.writer = Writer::Sealing { epoch: epoch + 1, holders: 0, whole: 0 };
                return Some(());
            }
            Step::Write { server, .. }
            | Step::Sync { server, .. }
            | Step::AskToVouch { server, .. } => server,
            Step::Expire(server)
            | Step::Enter(server)
            | Step::Cut(server)
            | Step::Release(server) => server,
        };
        let own = &mut state.servers[usize::from(server)];
        match step {
            Step::WriterEnters => {}
            Step::Write { form, is_sealed, .. } => {
                own.store(form, is_sealed);
                self.acknowledge(state, server, is_sealed);
            }
            Step::Expire(_) => own.copy = None,
            Step::Enter(_) => (own.epoch, own.vouched) = (own.epoch + 1, (0, false)),
            Step::Sync { first, source, .. } => self.sync(&before, (server, own), first, source)?,
            Step::AskToVouch { other, .. } => {
                // The seal is read once, when the first is asked.
                let seal = if own.vouched.0 == 0 { own.copy?.is_sealed } else { own.vouched.1 };
                let is_same_epoch = before.servers[usize::from(other)].epoch == own.epoch;
                self.holding(&before, other).filter(|it| is_same_epoch && it.vouches_for(&seal))?;
                own.vouched = (own.vouched.0 | 1 << other, seal);
            }
            Step::Cut(_) => {
                let (holding, others) = (
                    self.holding(&before, server)?,
                    own.vouched.0.count_ones() as usize + self.groups.liars(own.epoch),
                );
                if holding.may_shrink(RESILIENCE, others, &own.vouched.1) {
                    own.copy =
                        Some(Copy { form: Form::Fragment(holding.own?), is_sealed: holding.seal });
                }
                own.vouched = (0, false);
            }
            Step::Release(_) => {
                let is_synced = |it: &u8| {
                    before.servers[usize::from(*it)].epoch >= own.epoch
                        && self.range_state(&before, *it).is_synced(epoch(own.epoch))
                };
                let synced = self.groups.members(own.epoch).filter(is_synced).count()
                    + self.groups.liars(own.epoch);
                let has_been_member = (own.released..own.epoch)
                    .any(|it| self.groups.members(it).any(|it| it == server));
                (has_been_member && synced >= RESILIENCE.quorum()).then_some(())?;
                *own = Server { epoch: own.epoch, released: own.epoch, ..Server::default() };
            }
        }
        Some(())
    }

    fn acknowledge(&self, state: &mut State, server: u8, is_sealed: bool) {
        let holding = self.holding(state, server).filter(|it| is_sealed && it.form.is_held(it.own));
        match (&mut state.writer, holding) {
            (Writer::Complete { late_writes, .. }, _) => *late_writes -= 1,
            (Writer::Sealing { epoch, holders, whole }, Some(holding)) => {
                *holders |= 1 << server;
                *whole |= Set::from(holding.form == Form::Whole) << server;
                let count = |set: Set| set.count_ones() as usize + self.groups.liars(*epoch);
                if rules::is_complete(RESILIENCE, count(*holders), count(*whole)) {
                    state.writer =
                        Writer::Complete { epoch: *epoch, late_writes: self.bound.late_writes };
                }
            }
            (Writer::Sealing { .. }, None) => {}
        }
    }

    fn sync(
        &self,
        before: &State,
        (server, own): (u8, &mut Server),
        first: u8,
        source: u8,
    ) -> Option<()> {
        (before.servers[usize::from(source)].epoch >= first).then_some(())?;
        let mut sync =
            own.sync.filter(|it| it.first == first).unwrap_or(Sync { first, ..Sync::default() });
        let add = |sync: &mut Sync, own: &mut Server, from: u8| {
            let is_in = |place| self.groups.members(place).any(|it| it == from);
            let range_state = self.range_state(before, from);
            sync.ready |= Set::from(
                is_in(first - 1) && range_state.is_ready(id(from), epoch(first - 1), None),
            ) << from;
            sync.synced |= Set::from(is_in(first) && range_state.is_synced(epoch(first))) << from;
            sync.add(before.servers[usize::from(from)].copy, own);
        };
        add(&mut sync, own, source);
        // What it has itself is taken anew each time, and so is not remembered.
        let mut with_own = sync;
        add(&mut with_own, own, server);
        if own.copy.is_some_and(|it| it.form == Form::Whole) {
            (sync.fragments, sync.is_sealed) = (0, false);
        }
        match self.groups.is_synced_by(first, with_own.ready, with_own.synced) {
            true => (own.synced, own.sync) = (first, None),
            false => own.sync = Some(sync).filter(|it| *it != Sync { first, ..Sync::default() }),
        }
        Some(())
    }
}
