//! What the SDK does with large values and listings, on the same jobs but without its threads.

use std::time::Duration;

use bytes::Bytes;
use dbqs_dht::{
    client::{
        Done, Item, OperationError, Task, Ticket,
        jobs::{Commit, Job, ListPage},
    },
    protocol::{
        listing::Listing,
        manifest::{self, Builder, Link},
        message::Target,
        object::{Draft, Name, Version},
    },
};

use crate::World;

/// Runs a job's tasks as one client.
pub struct Runner<J: Job> {
    job: Option<J>,
    client: usize,
    timeout: Duration,
    running: Vec<(Ticket, J::Step)>,
    /// On the history's clock.
    pub began: i64,
}

impl<J: Job> Runner<J> {
    pub fn new(world: &mut World, client: usize, timeout: Duration, job: J) -> Self {
        Self { job: Some(job), client, timeout, running: Vec::new(), began: world.history.tick() }
    }

    /// Gives the result once.
    pub fn poll(&mut self, world: &mut World) -> Option<Result<J::Output, OperationError>> {
        let job = self.job.as_mut()?;
        for (ticket, step) in self
            .running
            .extract_if(.., |(ticket, _)| world.is_finished(*ticket))
            .collect::<Vec<_>>()
        {
            let outcome = world.take_outcome(ticket)?.map_err(|failure| failure.error);
            if let Err(error) = outcome.and_then(|done| job.handle_done(step, done)) {
                self.job = None;
                return Some(Err(error));
            }
        }
        while let Some((step, task)) = job.poll_task() {
            let commits = matches!(task, Task::Store(_));
            let ticket = world.start(self.client, task, self.timeout);
            if commits {
                world.history.backdate(ticket, self.began);
            }
            self.running.push((ticket, step));
        }
        self.job.take_if(|_| self.running.is_empty()).map(|job| Ok(job.finish()))
    }
}

/// Stores chunks as pending, and then commits them.
pub struct Upload {
    pub chunks: Vec<Draft>,
    storing: usize,
    pub links: Vec<Link>,
    commit: Commit,
}

impl Upload {
    /// The record holds at most `most_links`, and nodes hold the rest.
    pub fn new(name: Name, pieces: Vec<Bytes>, most_links: usize) -> Self {
        let (mut tree, mut chunks) = (Builder::default(), Vec::new());
        for piece in pieces {
            let chunk = Draft::chunk(&name, Version::pending(0), piece);
            let (content, length) = (chunk.header().content, chunk.header().length);
            tree.push(Link { content, length, size: length.into(), is_node: false });
            chunks.push(chunk);
        }
        let links = tree.finish(most_links);
        chunks.extend(
            tree.nodes.into_iter().map(|node| Draft::chunk(&name, Version::pending(0), node)),
        );
        Self { chunks, storing: 0, commit: Commit::new(name, Bytes::new(), links.clone()), links }
    }
}

impl Job for Upload {
    type Step = Option<<Commit as Job>::Step>;
    type Output = Version;

    fn poll_task(&mut self) -> Option<(Self::Step, Task)> {
        if let Some(draft) = self.chunks.pop() {
            self.storing += 1;
            return Some((None, Task::Write { draft, after: None }));
        }
        let (step, task) = (self.storing == 0).then(|| self.commit.poll_task())??;
        Some((Some(step), task))
    }

    fn handle_done(&mut self, step: Self::Step, done: Done) -> Result<(), OperationError> {
        self.storing -= usize::from(step.is_none());
        step.map_or(Ok(()), |step| self.commit.handle_done(step, done))
    }

    fn finish(self) -> Version {
        self.commit.finish()
    }
}

/// Reads a record and then its chunks, one by one.
pub struct Download {
    name: Name,
    next: Vec<(Fetching, Task)>,
    /// The next is last.
    unfetched: Vec<Link>,
    version: Version,
    result: Downloaded,
}

pub enum Fetching {
    Record,
    Chunk {
        is_node: bool,
    },
    /// A chunk is absent, so the record must have been replaced.
    RecordAgain,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Downloaded {
    /// None, for a value that has no chunks.
    Pieces(Vec<Bytes>),
    Replaced,
    ChunkMissing,
}

impl Download {
    pub fn new(name: Name) -> Self {
        let next = vec![(
            Fetching::Record,
            Task::Read { target: Target::Record(name.clone()), with_value: true },
        )];
        Self {
            name,
            next,
            unfetched: Vec::new(),
            version: Version::default(),
            result: Downloaded::Pieces(Vec::new()),
        }
    }
}

impl Job for Download {
    type Step = Fetching;
    type Output = Downloaded;

    fn poll_task(&mut self) -> Option<(Fetching, Task)> {
        self.next.pop()
    }

    fn handle_done(&mut self, step: Fetching, done: Done) -> Result<(), OperationError> {
        let Done::Read(found) = done else { panic!("a read ended in {done:?}") };
        let links =
            |value: Option<Bytes>| manifest::decode(&value.unwrap()).unwrap().into_iter().rev();
        match (step, found, &mut self.result) {
            (Fetching::Record, Some(found), _) if found.header.is_manifest() => {
                self.version = found.header.stamp().version;
                self.unfetched.extend(links(found.value));
            }
            (Fetching::Chunk { is_node: true }, Some(found), _) => {
                self.unfetched.extend(links(found.value))
            }
            (Fetching::Chunk { .. }, Some(found), Downloaded::Pieces(pieces)) => {
                pieces.extend(found.value)
            }
            (Fetching::Chunk { .. }, ..) => {
                self.unfetched.clear();
                let target = Target::Record(self.name.clone());
                self.next.push((Fetching::RecordAgain, Task::Read { target, with_value: false }));
            }
            (Fetching::RecordAgain, found, result) => {
                let replaced = found.is_some_and(|it| it.header.stamp().version > self.version);
                *result = if replaced { Downloaded::Replaced } else { Downloaded::ChunkMissing };
            }
            (Fetching::Record, ..) => {}
        }
        let fetch = |link: Link| {
            (
                Fetching::Chunk { is_node: link.is_node },
                Task::Fetch(Target::chunk(&self.name, &link)),
            )
        };
        self.next.extend(self.unfetched.pop().map(fetch));
        Ok(())
    }

    fn finish(self) -> Downloaded {
        self.result
    }
}

/// Every page of a listing.
pub struct ListAll {
    listing: Listing,
    page: Option<ListPage>,
    running: usize,
    items: Vec<Item>,
}

impl ListAll {
    pub fn new(listing: Listing) -> Self {
        Self { page: Some(ListPage::new(listing.clone())), listing, running: 0, items: Vec::new() }
    }
}

impl Job for ListAll {
    type Step = usize;
    type Output = Vec<Item>;

    fn poll_task(&mut self) -> Option<(usize, Task)> {
        loop {
            if let Some(next) = self.page.as_mut()?.poll_task() {
                self.running += 1;
                return Some(next);
            }
            let page = self.page.take_if(|_| self.running == 0)?.finish();
            self.page = self.listing.after(&page).map(ListPage::new);
            self.items.extend(page.items);
        }
    }

    fn handle_done(&mut self, step: usize, done: Done) -> Result<(), OperationError> {
        self.running -= 1;
        self.page.as_mut().unwrap().handle_done(step, done)
    }

    fn finish(self) -> Vec<Item> {
        self.items
    }
}
