//! A job that is written as one step after another.
//!
//! Its `async` is only notation. It has no runtime, no clock and no waker: it moves when it is handed a result, so
//! it is as deterministic as any other job.

use std::{
    collections::{BTreeMap, VecDeque},
    future::poll_fn,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker},
};

use super::Job;
use crate::{
    client::{Done, Found, OperationError, Task},
    protocol::message::Target,
};

type Steps<T> = Pin<Box<dyn Future<Output = Result<T, OperationError>> + Send>>;

#[derive(Default)]
struct Exchange {
    started: u64,
    unsent: VecDeque<(u64, Task)>,
    finished: BTreeMap<u64, Done>,
    /// A version has been stored, so a later failure does not mean that nothing has happened.
    has_written: bool,
}

/// How the steps of a [`Sequence`] have their tasks run.
#[derive(Clone, Default)]
pub(super) struct Tasks(Arc<Mutex<Exchange>>);

impl Tasks {
    fn exchange(&self) -> MutexGuard<'_, Exchange> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn start(&self, task: Task) -> u64 {
        let mut exchange = self.exchange();
        exchange.started += 1;
        let number = exchange.started;
        exchange.unsent.push_back((number, task));
        number
    }

    /// Steps wait for one thing at a time, so any result is one that is waited for.
    async fn next_result(&self) -> (u64, Done) {
        poll_fn(|_| self.exchange().finished.pop_first().map_or(Poll::Pending, Poll::Ready)).await
    }

    pub async fn run(&self, task: Task) -> Done {
        self.start(task);
        self.next_result().await.1
    }

    /// Reads an object as it is, be it a tombstone, a pointer or a removal.
    pub async fn read(&self, target: Target, with_value: bool) -> Option<Found> {
        match self.run(Task::Read { target, with_value }).await {
            Done::Read(found) => found.map(|it| *it),
            _ => None,
        }
    }

    pub async fn job<J: Job>(&self, job: J) -> Result<J::Output, OperationError> {
        self.watched_job(job, |_| ()).await
    }

    /// Runs a job, and shows `watch` the result of each of its tasks.
    pub async fn watched_job<J: Job>(
        &self,
        mut job: J,
        mut watch: impl FnMut(&Done),
    ) -> Result<J::Output, OperationError> {
        let mut running = BTreeMap::new();
        loop {
            while let Some((step, task)) = job.poll_task() {
                running.insert(self.start(task), step);
            }
            if running.is_empty() {
                return Ok(job.finish());
            }
            let (number, done) = self.next_result().await;
            watch(&done);
            if let Some(step) = running.remove(&number) {
                job.handle_done(step, done)?;
            }
        }
    }
}

/// A job that is made of steps.
pub struct Sequence<T> {
    tasks: Tasks,
    /// `None` once they have ended.
    steps: Option<Steps<T>>,
    output: T,
}

impl<T: Default> Sequence<T> {
    /// The steps must not fail before their first task.
    pub(super) fn new<F>(steps: impl FnOnce(Tasks) -> F) -> Self
    where
        F: Future<Output = Result<T, OperationError>> + Send + 'static,
    {
        let tasks = Tasks::default();
        let mut sequence =
            Self { steps: Some(Box::pin(steps(tasks.clone()))), tasks, output: T::default() };
        let begun = sequence.advance();
        debug_assert!(begun.is_ok(), "a job fails before its first task");
        sequence
    }
}

impl<T> Sequence<T> {
    fn advance(&mut self) -> Result<(), OperationError> {
        let polled =
            self.steps.as_mut().map(|it| it.as_mut().poll(&mut Context::from_waker(Waker::noop())));
        if let Some(Poll::Ready(result)) = polled {
            self.steps = None;
            self.output = result?;
        }
        Ok(())
    }

    pub(super) fn is_over(&self) -> bool {
        self.steps.is_none()
    }
}

impl<T> Job for Sequence<T> {
    type Step = u64;
    type Output = T;

    fn poll_task(&mut self) -> Option<(u64, Task)> {
        self.tasks.exchange().unsent.pop_front()
    }

    fn handle_done(&mut self, number: u64, done: Done) -> Result<(), OperationError> {
        let mut exchange = self.tasks.exchange();
        exchange.has_written |= matches!(done, Done::Kept { .. });
        exchange.finished.insert(number, done);
        drop(exchange);
        self.advance()
    }

    fn has_written(&self) -> bool {
        self.tasks.exchange().has_written
    }

    fn finish(self) -> T {
        self.output
    }
}
