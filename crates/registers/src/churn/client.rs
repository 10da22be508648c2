//! The client of a register with churn (the paper's algorithm 2). A client hears of no change while
//! it is idle, so it joins anew for each task.

use dbqs_crypto::{PublicKey, SecretKey};
use dbqs_store::Batch;

use super::changes::{Event, Known, Record};
use super::join::{Join, Message, RESTART_AFTER};
use super::server::ChurnServer;
use crate::Error;
use crate::entry::Entry;
use crate::error::require;
use crate::poll::{Poll, RESEND_AFTER};
use crate::role::{Change, Client, Contact, Context, Outcome, Task};

/// The most servers that a register may ever have had, so that their records fit one frame.
const MAX_SERVERS_EVER: usize = 5000;

/// A client of a register with churn. With the administrator's key, it also adds and removes
/// servers.
pub struct ChurnClient {
    key: SecretKey,
    known: Known,
    work: Option<Work>,
}

struct Work {
    task: Task,
    /// What the write phase sends. It outlives a restart, or a write could take effect twice.
    update: Option<Entry>,
    /// The leave that the administrator has signed.
    leave: Option<Record>,
    step: Step,
}

enum Step {
    Join(Join),
    Phase(Poll<Entry>),
    /// Between two looks at whether a new server has joined.
    Pause(dbqs_config::Time),
}

impl ChurnClient {
    fn phase(&self, cx: &mut Context<Message>) -> Step {
        Step::Phase(Poll::new(cx, self.known.parameters.phase_bound(self.known.members())))
    }

    /// The step that follows a completed join, or `None` if the task is done.
    fn after_join(
        &mut self,
        cx: &mut Context<Message>,
        work: &mut Work,
    ) -> Result<Option<Step>, Error> {
        let Task::Change(change) = &work.task else { return Ok(Some(self.phase(cx))) };
        if let Some(new) = change.add.first() {
            return Ok(
                (!self.known.is_member(&new.key)).then_some(Step::Pause(cx.now + RESEND_AFTER))
            );
        }
        if work.leave.is_some() {
            return Ok(None);
        }
        self.check(change)?;
        let leaving = self
            .known
            .records
            .values()
            .find(|it| change.remove.iter().any(|name| **name == *it.contact.name));
        work.leave = leaving.map(|it| Record {
            left: Some(self.known.sign(Event::Left, &it.contact, &self.key)),
            ..it.clone()
        });
        // We learn of it from the echoes, so a leave that no server has heard is not remembered.
        Ok(Some(Step::Join(Join::new(cx, work.leave.clone()))))
    }

    fn after_query(
        &self,
        cx: &mut Context<Message>,
        task: &Task,
        poll: &Poll<Entry>,
    ) -> Result<Entry, Error> {
        let newest = poll.values().max_by_key(|it| it.stamp).cloned().unwrap_or_default();
        let Task::Write(value) = task else { return Ok(newest) };
        Ok(Entry::after(newest.stamp.counter, value.clone(), cx.rng)?
            .signed(&self.known.owners, &self.key))
    }

    /// Says whether the task goes on.
    fn advance(
        &mut self,
        cx: &mut Context<Message>,
        work: &mut Work,
        from: &PublicKey,
        message: Message,
    ) -> Result<bool, Error> {
        match (&mut work.step, message) {
            (Step::Join(join), Message::EnterEcho { nonce, changes, is_joined, .. }) => {
                cx.changed |= self.known.merge_all(&changes);
                if join.add(&self.known, from, nonce, is_joined) {
                    let Some(step) = self.after_join(cx, work)? else { return Ok(false) };
                    work.step = step;
                }
            }
            (Step::Phase(poll), Message::Answer(nonce, entry))
                if nonce == poll.nonce
                    && self.known.is_present(from)
                    && entry.is_authentic(&self.known.owners) =>
            {
                poll.answers.add(*from, entry);
                if poll.answers.reached() {
                    if work.update.is_some() {
                        return Ok(false);
                    }
                    work.update = Some(self.after_query(cx, &work.task, poll)?);
                    work.step = self.phase(cx);
                }
            }
            _ => {}
        }
        Ok(true)
    }
}

impl Client for ChurnClient {
    type Server = ChurnServer;
    type Known = Known;

    fn new(key: SecretKey, known: Known) -> Self {
        Self { key, known, work: None }
    }

    fn known(&self) -> &Known {
        &self.known
    }

    fn start(&mut self, cx: &mut Context<Message>, task: Task) -> Option<Outcome> {
        self.work =
            Some(Work { task, update: None, leave: None, step: Step::Join(Join::new(cx, None)) });
        self.handle_tick(cx);
        None
    }

    fn handle(
        &mut self,
        cx: &mut Context<Message>,
        from: &PublicKey,
        message: Message,
    ) -> Option<Outcome> {
        let mut work = self.work.take()?;
        match self.advance(cx, &mut work, from, message) {
            Ok(true) => self.work = Some(work),
            Ok(false) => {
                return Some(Ok(work
                    .update
                    .filter(|_| matches!(work.task, Task::Read))
                    .and_then(Entry::into_value)));
            }
            Err(error) => return Some(Err(error)),
        }
        self.handle_tick(cx);
        None
    }

    fn handle_tick(&mut self, cx: &mut Context<Message>) {
        let Some(Work { step, update, .. }) = &mut self.work else { return };
        match step {
            Step::Join(join) => join.send_due(cx, &self.known),
            Step::Phase(poll) if cx.now < poll.began + RESTART_AFTER => {
                poll.ask(cx, self.known.present(), |nonce| Message::Ask(nonce, update.clone()))
            }
            Step::Pause(until) if cx.now < *until => {}
            Step::Phase(_) | Step::Pause(_) => *step = Step::Join(Join::new(cx, None)),
        }
    }

    fn check(&self, change: &Change) -> Result<(), Error> {
        let (known, refuse) = (&self.known, |cause: String| Err(Error::Refused(cause)));
        let (present, least, rate) =
            (known.present().count(), known.parameters.least_servers, known.parameters.churn_rate);
        if change.add.len() + change.remove.len() != 1
            || change.byzantine.or(change.crash).or(change.spread).is_some()
        {
            return refuse(
                "this protocol adds or removes one server at a time, and changes nothing else"
                    .into(),
            );
        }
        require(rate * present as f64 >= 1.0 - 1e-9, || {
            format!("1 <= a n, with a = {rate:.4}, n = {present},")
        })?;
        require(known.records.len() + change.add.len() <= MAX_SERVERS_EVER, || {
            format!("servers ever <= {MAX_SERVERS_EVER}")
        })?;
        if let Some(new) = change.add.iter().find(|new| {
            known.records.contains_key(&new.key)
                || known.present().any(|it| it.address == new.address)
        }) {
            return refuse(format!(
                "the name {} has been used, or the address {} is taken",
                new.name, new.address
            ));
        }
        if let Some(name) =
            change.remove.iter().find(|name| known.present().all(|it| *it.name != ***name))
        {
            return refuse(format!("there is no server {name}"));
        }
        require(change.remove.is_empty() || present > least, || {
            format!("n >= N, with n = {} after it, N = {least},", present - 1)
        })
    }

    fn provision(&self, server: &Contact) -> Batch {
        let mut known = self.known.clone();
        known.records.entry(server.key).or_insert_with(|| self.known.admit(&self.key, server));
        ChurnServer::provision(&known)
    }
}
