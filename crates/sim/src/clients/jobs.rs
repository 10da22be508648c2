//! What the SDK does with large values and listings, on the same jobs but without its threads.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use dbqs_config::Level;
use dbqs_crypto::Hash;
use dbqs_dht::{
    client::{
        Done, Found, Item, OperationError, Stretch, Task, Ticket,
        jobs::{Commit, Job, ListPage},
    },
    protocol::{
        coding::Layout,
        listing::Listing,
        manifest::{self, Builder, Link},
        message::Target,
        object::{Draft, Name, Version},
        upload::{UploadId, UploadName},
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
    /// The task that failed may have taken effect.
    pub is_outcome_unknown: bool,
}

impl<J: Job> Runner<J> {
    pub fn new(world: &mut World, client: usize, timeout: Duration, job: J) -> Self {
        Self {
            job: Some(job),
            client,
            timeout,
            running: Vec::new(),
            began: world.history.tick(),
            is_outcome_unknown: false,
        }
    }

    /// Gives the result once.
    pub fn poll(&mut self, world: &mut World) -> Option<Result<J::Output, OperationError>> {
        let job = self.job.as_mut()?;
        for (ticket, step) in self
            .running
            .extract_if(.., |(ticket, _)| world.is_finished(*ticket))
            .collect::<Vec<_>>()
        {
            let outcome = world.take_outcome(ticket)?.map_err(|failure| {
                self.is_outcome_unknown = failure.outcome_unknown;
                failure.error
            });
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
pub struct Upload<J = Commit> {
    pub name: UploadName,
    pub chunks: Vec<Draft>,
    storing: usize,
    pub links: Vec<Link>,
    commit: J,
    /// Its writer dies once it has started so many more tasks.
    pub tasks_left: usize,
}

impl World {
    /// Names an upload as the SDK would, with an id that depends on `contents` alone.
    pub fn upload_name(&self, record: Name, contents: &[Bytes]) -> UploadName {
        let id = UploadId(*Hash::of("upload", contents).0.first_chunk().unwrap());
        UploadName { record, id: Some(id).filter(|_| self.newest().level() >= Level::TWO) }
    }

    pub fn layout(&self) -> Layout {
        Layout::of(self.newest().ring())
    }
}

impl Upload {
    /// The record holds at most `most_links`, and nodes hold the rest.
    pub fn new(world: &World, name: Name, pieces: Vec<Bytes>, most_links: usize) -> Self {
        let name = world.upload_name(name, &pieces);
        let chunk = |piece: Bytes| (piece.len() as u64, name.chunk(piece.into(), world.layout()));
        Self::of_chunks(world, name.clone(), pieces.into_iter().map(chunk).collect(), most_links)
    }

    /// Each chunk comes with the length of its body.
    pub fn of_chunks(
        world: &World,
        name: UploadName,
        leaves: Vec<(u64, Draft)>,
        most_links: usize,
    ) -> Self {
        let (mut tree, make_node) =
            (Builder::default(), |node: Bytes| name.chunk(node.into(), world.layout()));
        leaves.iter().for_each(|(size, chunk)| tree.push(chunk.link(*size, false), &make_node));
        let links = tree.finish(most_links, &make_node);
        let chunks = leaves.into_iter().map(|it| it.1).chain(tree.nodes).collect();
        let commit = Commit::new(name.clone(), Bytes::new(), links.clone());
        Self { name, chunks, storing: 0, commit, links, tasks_left: usize::MAX }
    }

    /// Ends with the job that `commit` makes, in place of its own.
    pub fn ending_with<J>(self, commit: impl FnOnce(Commit) -> J) -> Upload<J> {
        let Self { name, chunks, storing, links, tasks_left, .. } = self;
        Upload { name, chunks, storing, links, commit: commit(self.commit), tasks_left }
    }

    /// Sends the only chunk with its seal, as the SDK does for a value that fits in one.
    pub fn of_one_chunk(world: &World, name: Name, piece: Bytes) -> Self {
        let (size, mut upload) = (piece.len() as u64, Self::new(world, name, vec![piece], 1));
        let chunk = (upload.chunks.remove(0), size);
        Self { commit: Commit::of_one_chunk(upload.name.clone(), Bytes::new(), chunk), ..upload }
    }
}

impl<J: Job> Job for Upload<J> {
    type Step = Option<J::Step>;
    type Output = J::Output;

    fn poll_task(&mut self) -> Option<(Self::Step, Task)> {
        self.tasks_left.checked_sub(1)?;
        if let Some(draft) = self.chunks.pop() {
            (self.storing, self.tasks_left) = (self.storing + 1, self.tasks_left - 1);
            return Some((None, Task::Write { draft, after: None }));
        }
        let (step, task) = (self.storing == 0).then(|| self.commit.poll_task())??;
        self.tasks_left -= 1;
        Some((Some(step), task))
    }

    fn handle_done(&mut self, step: Self::Step, done: Done) -> Result<(), OperationError> {
        self.storing -= usize::from(step.is_none());
        step.map_or(Ok(()), |step| self.commit.handle_done(step, done))
    }

    fn finish(self) -> J::Output {
        self.commit.finish()
    }
}

/// Reads a record and then its chunks, one by one.
pub struct Download {
    upload: UploadName,
    next: Vec<(Fetching, Task)>,
    /// The next is last.
    unfetched: Vec<Link>,
    version: Version,
    result: Downloaded,
    /// It wants only this range of each chunk, as far as that reaches.
    pub range: Option<Range<usize>>,
}

pub enum Fetching {
    Record,
    Chunk(Link),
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
            upload: UploadName { record: name, id: None },
            range: None,
            next,
            unfetched: Vec::new(),
            version: Version::default(),
            result: Downloaded::Pieces(Vec::new()),
        }
    }

    fn wanted_of(&self, link: &Link) -> Range<usize> {
        let (range, size) = (self.range.clone().unwrap_or(0..usize::MAX), link.size as usize);
        range.start.min(size)..range.end.min(size)
    }

    fn fetch(&self, link: Link) -> (Fetching, Task) {
        let (target, stretch) = (
            self.upload.target(&link),
            Stretch { body_bytes: link.size as usize, range: self.wanted_of(&link) },
        );
        let is_stretch = self.upload.id.is_some() && !link.is_node;
        (
            Fetching::Chunk(link),
            if is_stretch { Task::FetchStretch(target, stretch) } else { Task::Fetch(target) },
        )
    }

    fn push(&mut self, piece: Bytes) {
        if let Downloaded::Pieces(pieces) = &mut self.result {
            pieces.push(piece);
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
        let body = |found: Box<Found>| found.header.body(found.value.unwrap());
        let links = |found| manifest::decode(&body(found)).unwrap().into_iter().rev();
        match (step, done) {
            (Fetching::Record, Done::Read(Some(found))) if found.header.is_manifest() => {
                (self.version, self.upload.id) =
                    (found.header.stamp().version, found.header.upload);
                self.unfetched.extend(links(found));
            }
            (Fetching::Record, _) => {}
            (Fetching::Chunk(link), Done::Read(Some(found))) if link.is_node => {
                self.unfetched.extend(links(found))
            }
            (Fetching::Chunk(link), Done::Read(Some(found))) => {
                self.push(body(found).slice(self.wanted_of(&link)))
            }
            (Fetching::Chunk(_), Done::Stretch(parts)) => self.push(parts.concat().into()),
            (Fetching::Chunk(_), _) => {
                self.unfetched.clear();
                let target = Target::Record(self.upload.record.clone());
                self.next.push((Fetching::RecordAgain, Task::Read { target, with_value: false }));
            }
            (Fetching::RecordAgain, done) => {
                let replaced = matches!(done, Done::Read(Some(it)) if it.header.stamp().version > self.version);
                self.result =
                    if replaced { Downloaded::Replaced } else { Downloaded::ChunkMissing };
            }
        }
        let next = self.unfetched.pop().map(|link| self.fetch(link));
        self.next.extend(next);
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
    type Step = <ListPage as Job>::Step;
    type Output = Vec<Item>;

    fn poll_task(&mut self) -> Option<(Self::Step, Task)> {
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

    fn handle_done(&mut self, step: Self::Step, done: Done) -> Result<(), OperationError> {
        self.running -= 1;
        self.page.as_mut().unwrap().handle_done(step, done)
    }

    fn finish(self) -> Vec<Item> {
        self.items
    }
}
