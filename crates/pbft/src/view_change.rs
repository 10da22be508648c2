//! Replacing the primary, without losing a batch that any member may have executed.
//!
//! Invariants:
//! - A replica's view never falls.
//! - It enters a view only on a quorum's checked view changes, from which it works out for itself
//!   the batches that are carried over.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use dbqs_crypto::{Hash, Invalid, Signed};

use crate::{
    Group, Machine, Replica,
    message::{Batch, Message, NewView, ViewChange, Vote},
};

const MAX_DOUBLINGS: u32 = 8;

/// The state of view changes: the members' votes, the batches carried over, and the timer.
#[derive(Default)]
pub struct ViewChanges {
    /// Each member's latest view change, which has been checked, with its batches.
    latest: BTreeMap<usize, (Signed<ViewChange>, Vec<Batch>)>,
    /// The batches that the current view begins with, by slot.
    carried_over: BTreeMap<u64, Batch>,
    last_carried_over: u64,
    /// What we are waiting for, and since when.
    timer: Option<(Awaited, Duration)>,
    /// When we first found ourselves in the current view.
    entered: Option<Duration>,
    /// How many views have failed since all awaited operations last ran. Each doubles the time-out.
    failures: u32,
}

#[derive(PartialEq)]
enum Awaited {
    /// We wait for one particular operation, not just any progress, or a primary could censor it
    /// for ever.
    Operation(Bytes),
    NewView,
}

impl ViewChanges {
    /// The last slot that the view change settled. The primary proposes only past it.
    pub fn last_carried_over(&self) -> u64 {
        self.last_carried_over
    }
}

/// The last slot that the view changes settle, and the batch of each slot past their checkpoint:
/// the one prepared in the latest view, or an empty one.
fn carry_over<'a>(
    changes: impl Iterator<Item = &'a ViewChange> + Clone,
) -> (u64, BTreeMap<u64, Hash>) {
    let stable = changes.clone().map(ViewChange::stable_slot).max().unwrap_or(0);
    let mut prepared: Vec<Vote> =
        changes.flat_map(|it| &it.prepared).map(|it| it.statement).collect();
    prepared.sort_by_key(|vote| vote.view);
    let last = prepared.iter().map(|vote| vote.slot).fold(stable, u64::max);
    let mut batches: BTreeMap<_, _> =
        (stable..last).map(|it| (it + 1, Batch::default().hash())).collect();
    batches.extend(prepared.iter().filter(|it| it.slot > stable).map(|it| (it.slot, it.batch)));
    (last, batches)
}

/// Works out for itself what the view must begin with: the primary's word counts for nothing.
fn check_new_view(
    group: &Group,
    new_view: &Signed<NewView>,
    batches: &[Batch],
) -> Result<(u64, BTreeMap<u64, Batch>), Invalid> {
    let primary = group.members.get(group.primary(new_view.unverified().view)).ok_or(Invalid)?;
    let NewView { view, changes } = new_view.check(&group.scope, primary)?;
    let claims = changes.iter().map(Signed::unverified);
    if changes.len() != group.quorum()
        || !claims.clone().is_sorted_by(|a, b| a.member < b.member)
        || claims.clone().any(|change| change.view != *view)
    {
        return Err(Invalid);
    }
    changes.iter().try_for_each(|change| ViewChange::check(change, group).map(drop))?;
    let (last, wanted) = carry_over(claims);
    if !batches.iter().map(Batch::hash).eq(wanted.values().copied()) {
        return Err(Invalid);
    }
    Ok((last, wanted.into_keys().zip(batches.iter().cloned()).collect()))
}

impl<M: Machine> Replica<M> {
    /// Runs the view-change timer, and moves to the next view if the oldest operation, or the
    /// new-view message, is overdue.
    pub(crate) fn watch_primary(&mut self, now: Duration) {
        let view = self.log.view();
        let entered = *self.view_changes.entered.get_or_insert(now);
        let awaited = if self.log.is_changing_view() {
            // A member that is alone in its suspicion waits here, rather than run ahead.
            let joined =
                self.view_changes.latest.values().filter(|it| it.0.unverified().view >= view);
            (joined.count() >= self.group.quorum()).then_some((Awaited::NewView, now))
        } else {
            // The wait counts from the operation's arrival, or a primary could order just one
            // operation in each time-out.
            self.pool
                .oldest()
                .map(|it| (Awaited::Operation(it.operation.clone()), it.arrived.max(entered)))
        };
        let ViewChanges { timer, failures, .. } = &mut self.view_changes;
        match timer {
            Some((running, since)) if Some(&*running) == awaited.as_ref().map(|it| &it.0) => {
                if *since + self.group.timeout * (1 << (*failures).min(MAX_DOUBLINGS)) <= now {
                    self.change_view(view.saturating_add(1));
                }
            }
            _ => {
                // The back-off ends only once the backlog is gone, since the rest of it has waited
                // just as long.
                if matches!(timer, Some((Awaited::Operation(_), _))) && awaited.is_none() {
                    *failures = 0;
                }
                *timer = awaited;
            }
        }
    }

    fn change_view(&mut self, view: u64) {
        let prepared = self.log.slots().values().filter_map(|slot| slot.prepared.clone());
        let (prepared, batches): (_, Vec<_>) = prepared.map(|it| (it.proof, it.batch)).unzip();
        let stable = self.log.stable().map(|stable| stable.proof.clone());
        let change =
            self.sign(ViewChange { view, member: self.me, stable, prepared }).signed().clone();
        let message = Message::ViewChange { change: change.clone(), batches: batches.clone() };
        self.broadcast(&message);
        self.log.set_view(view, message);
        self.view_changes.latest.insert(self.me, (change, batches));
        self.view_changes.timer = None;
        self.view_changes.failures += 1;
        self.start_view();
    }

    /// Checks and records a member's view change. We follow once `f + 1` members have moved past
    /// our view, and begin the view if we are its primary and a quorum waits.
    pub(crate) fn handle_view_change(
        &mut self,
        from: usize,
        signed: Signed<ViewChange>,
        batches: Vec<Batch>,
    ) -> Result<(), Invalid> {
        let latest = self.view_changes.latest.get(&from).map_or(0, |it| it.0.unverified().view);
        if signed.unverified().view <= latest {
            return Ok(());
        }
        let change = ViewChange::check(&signed, &self.group)?;
        let named = change.prepared.iter().map(|proof| proof.statement.batch);
        if change.member != from || !batches.iter().map(Batch::hash).eq(named) {
            return Err(Invalid);
        }
        self.view_changes.latest.insert(from, (signed, batches));
        // Among f + 1 members that have moved on, one is correct.
        let mut views: Vec<_> =
            self.view_changes.latest.values().map(|it| it.0.unverified().view).collect();
        views.sort_unstable();
        match views.iter().rev().nth(self.group.faults()) {
            Some(&view) if view > self.log.view() => self.change_view(view),
            _ => self.start_view(),
        }
        Ok(())
    }

    /// As the primary of the view that we wait for, begins it once a quorum waits too.
    fn start_view(&mut self) {
        let view = self.log.view();
        let waiting = self.view_changes.latest.values().filter(|it| it.0.unverified().view == view);
        let waiting: Vec<_> = waiting.take(self.group.quorum()).collect();
        if !self.is_primary() || !self.log.is_changing_view() || waiting.len() < self.group.quorum()
        {
            return;
        }
        let known: BTreeMap<_, _> =
            waiting.iter().flat_map(|it| &it.1).map(|it| (it.hash(), it)).collect();
        let (last, wanted) = carry_over(waiting.iter().map(|it| it.0.unverified()));
        let batch = |hash| known.get(&hash).copied().cloned().unwrap_or_default();
        let carried_over: BTreeMap<_, _> =
            wanted.into_iter().map(|(slot, it)| (slot, batch(it))).collect();
        let changes = waiting.iter().map(|it| it.0.clone()).collect();
        let new_view = self.sign(NewView { view, changes }).signed().clone();
        let message =
            Message::NewView { new_view, batches: carried_over.values().cloned().collect() };
        self.broadcast(&message);
        self.enter_view(view, message, (last, carried_over));
    }

    /// Enters the view that a new-view message begins, if it verifies and we are not there already.
    pub(crate) fn handle_new_view(
        &mut self,
        new_view: Signed<NewView>,
        batches: Vec<Batch>,
    ) -> Result<(), Invalid> {
        let view = new_view.unverified().view;
        if view > self.log.view() || (view == self.log.view() && self.log.is_changing_view()) {
            let carried_over = check_new_view(&self.group, &new_view, &batches)?;
            self.enter_view(view, Message::NewView { new_view, batches }, carried_over);
        }
        Ok(())
    }

    fn enter_view(
        &mut self,
        view: u64,
        announcement: Message,
        carried_over: (u64, BTreeMap<u64, Batch>),
    ) {
        self.log.set_view(view, announcement);
        (self.view_changes.last_carried_over, self.view_changes.carried_over) = carried_over;
        (self.view_changes.timer, self.view_changes.entered) = (None, None);
        self.accept_carried_over();
    }

    /// Votes for the batches that were carried over into this view. Some may lie above our high
    /// watermark, so this runs again whenever that moves.
    pub(crate) fn accept_carried_over(&mut self) {
        for (slot, batch) in self.view_changes.carried_over.clone() {
            self.accept(slot, batch);
        }
    }

    /// Takes up, after a restart, the view that the log names.
    pub(crate) fn resume_view(&mut self) -> Result<(), Invalid> {
        match self.log.announcement() {
            Some(Message::ViewChange { change, batches }) => {
                self.view_changes.latest.insert(self.me, (change.clone(), batches.clone()));
            }
            Some(Message::NewView { new_view, batches }) => {
                (self.view_changes.last_carried_over, self.view_changes.carried_over) =
                    check_new_view(&self.group, new_view, batches)?;
            }
            _ => {}
        }
        Ok(())
    }
}
