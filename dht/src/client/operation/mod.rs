//! One file for each kind of [`Task`]: which phases it takes, and what their results mean.
//!
//! An operation does no I/O, and knows nothing of epochs or retries. To add one, implement
//! [`Operation`] in a new file, and name it in [`for_task`].

mod agree;
mod fetch;
mod list;
mod locate;
mod next_version;
mod read;
mod store;
mod survey;
mod write;

use std::time::Duration;

pub use agree::{Lead, Leads};
use dbqs_config::{Configuration, UnixTime};
use dbqs_crypto::Rng;

use super::{
    Context, Done, Found, OperationError, Task,
    phase::{Plan, digest_read::Want, query::Query, round::Round, vote::Vote},
};
use crate::protocol::{
    message::Intent,
    object::{Draft, Payload, Stamp},
};

/// What an operation does next.
pub enum Step {
    /// Runs this phase.
    Run(Plan),
    /// Has the draft signed, and then runs the phase that `handle_signed` gives.
    Sign(Box<Draft>),
    /// Waits at least this long, and then goes on with `handle_resumed`.
    Pause(Duration),
    Finish(Result<Done, OperationError>),
}

/// How far a read phase has come.
pub struct Answers<'a> {
    /// What the replicas have shown so far.
    pub query: &'a mut Query,
    pub round: &'a Round,
    /// Further answers are expected soon, and may spare a write-back.
    pub is_patient: bool,
}

/// The decisions of one kind of task. Each default suits a task that never runs the phase in
/// question.
pub trait Operation: Send {
    /// Returns the first step.
    fn begin(&mut self, rng: &mut Rng) -> Step;

    /// Takes the result of a digest read whose quorum agreed. Returning `None` leads to the full
    /// read phase.
    fn handle_agreement(
        &mut self,
        _cx: &mut Context,
        _stamp: Option<Stamp>,
        _found: Option<Box<Found>>,
    ) -> Option<Step> {
        None
    }

    /// Looks at the answers of a read phase so far. `None` waits for more.
    fn handle_answers(&mut self, _cx: &mut Context, _answers: Answers) -> Option<Step> {
        None
    }

    /// Goes on after a pause. `clock` is the wall clock, set forward to keep up with other writers' ballots.
    fn handle_resumed(&mut self, cx: &mut Context, _clock: UnixTime) -> Step {
        self.begin(cx.rng)
    }

    /// Takes the signed form of its draft, and returns the phase that sends it.
    fn handle_signed(&mut self, payload: Payload) -> Plan {
        Plan::Write(payload)
    }

    /// Takes the result of a phase of a conditional write, which `took` so long.
    fn handle_vote(&mut self, _rng: &mut Rng, _vote: Vote, _took: Duration) -> Step {
        Step::Finish(Ok(Done::Overtaken))
    }

    /// The intent that the operation's write phase declares to the replicas.
    fn intent(&self) -> Intent {
        Intent::Write
    }

    /// Returns the result, once a quorum holds the payload or something newer.
    fn handle_written(&mut self, payload: Payload) -> Done {
        Done::Written(payload.header.stamp().version)
    }

    /// What a conditional write that has ended leaves for the next.
    fn take_lead(&mut self) -> Option<Lead> {
        None
    }

    /// Whether its write phase can change what others read.
    fn changes_data(&self) -> bool {
        false
    }

    /// How long the read phase may last before it ends with the answers that it has. `None` leaves
    /// that to the deadline.
    fn patience(&self) -> Option<Duration> {
        None
    }

    /// The error if time runs out while no phase is under way.
    fn error_between_phases(&self) -> OperationError {
        OperationError::Queued
    }

    /// The result if time runs out during a read phase. `None` makes that a failure.
    fn partial_result(&self, _: &Configuration, _: &Round, _: &Query) -> Option<Done> {
        None
    }
}

/// The operation that runs a task.
pub fn for_task(task: Task, leads: &mut Leads) -> Box<dyn Operation> {
    match task {
        Task::Read { target, with_value } => Box::new(read::Read { target, with_value }),
        Task::Write { draft, after } => Box::new(write::Write { draft, after }),
        Task::Fetch(target) => Box::new(fetch::Fetch(target, None)),
        Task::FetchStretch(target, stretch) => Box::new(fetch::Fetch(target, Some(stretch))),
        Task::NextVersion(name) => Box::new(next_version::NextVersion(name, Want::Stamp)),
        Task::Inspect(name) => Box::new(next_version::NextVersion(name, Want::Header)),
        Task::Store(draft) => Box::new(store::Store(draft)),
        Task::List(listing) => Box::new(list::List(listing)),
        Task::Locate(target) => Box::new(locate::Locate(target)),
        Task::Survey(survey) => Box::new(survey::Survey(survey)),
        Task::Agree { draft, base } => Box::new(agree::Agree::new(draft, base, leads)),
    }
}
