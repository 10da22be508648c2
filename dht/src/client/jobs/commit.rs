//! The last part of a large upload, which seals its chunks and writes its record.
//!
//! Invariants:
//! - Every chunk is sealed for the version that the record will have.
//! - The record is written only after every other task has ended.

use bytes::Bytes;

use super::Job;
use crate::{
    client::{Done, OperationError, Task},
    protocol::{
        manifest::{self, Link},
        object::{Draft, Version},
        upload::{Seal, UploadName},
    },
};

/// Seals are small, and a distant writer should not wait for them in many rounds.
const MAX_RUNNING: usize = 256;
/// No further task starts while so many have a chunk in memory.
const MAX_CARRYING: usize = 16;

/// Turns pending chunks into a record: picks the version, seals every chunk for it, and only then
/// writes the record. So no record can name a chunk that its holders are free to drop.
#[derive(Clone)]
pub struct Commit {
    upload: UploadName,
    record: Option<Draft>,
    seal: Option<Seal>,
    /// A chunk that is not stored yet, and so is sent with its seal.
    unstored: Option<Draft>,
    unsealed: Vec<Link>,
    /// The chunks that must be stored again. They wait until every chunk has been sent its seal, since no
    /// lease is renewed meanwhile.
    to_refill: Vec<Link>,
    next: Vec<(Step, Task)>,
    running: usize,
    carrying: usize,
}

/// What one task of a commit is for.
#[derive(Clone)]
pub enum Step {
    /// Picks the record's version.
    Version,
    /// Seals one chunk for that version.
    Seal(Link),
    /// Fetches a node, for the links in it.
    Open,
    /// Fetches a chunk that too few hold, to store it whole.
    Refill(Link),
    /// Stores a chunk under its seal, or at the end the record.
    Store,
}

impl Step {
    fn carries(&self) -> usize {
        matches!(self, Self::Open | Self::Refill(_) | Self::Store).into()
    }
}

impl Commit {
    /// Begins the commit of an upload, whose pending chunks are those that `links` lead to.
    pub fn new(upload: UploadName, metadata: Bytes, links: Vec<Link>) -> Self {
        let record = Some(upload.manifest(metadata, &links));
        let next = vec![(Step::Version, Task::NextVersion(upload.record.clone()))];
        Self { record, seal: None, next, ..Self::renewal(upload, 0, links) }
    }

    /// Like `new`, for a value of one chunk that has not been stored. That saves a round. `size` is the
    /// value's length.
    pub fn of_one_chunk(upload: UploadName, metadata: Bytes, (chunk, size): (Draft, u64)) -> Self {
        let commit = Self::new(upload, metadata, vec![chunk.link(size, false)]);
        Self { unstored: Some(chunk), unsealed: Vec::new(), ..commit }
    }

    /// Begins a job that only renews the lease of an upload's chunks, and writes no record.
    /// `number` must rise with each renewal.
    pub fn renewal(upload: UploadName, number: u64, links: Vec<Link>) -> Self {
        Self {
            upload,
            record: None,
            seal: Some(Seal::Pending(number.into())),
            unstored: None,
            unsealed: links,
            to_refill: Vec::new(),
            next: Vec::new(),
            running: 0,
            carrying: 0,
        }
    }

    /// Begins a job that only seals the chunks of a stored version again.
    pub(super) fn resealing(upload: UploadName, version: Version, links: Vec<Link>) -> Self {
        Self { seal: Some(Seal::Plain(version)), ..Self::renewal(upload, 0, links) }
    }

    /// A commit that has not begun, for a version that has been picked.
    pub fn at_version(self, version: Version) -> Self {
        Self { seal: Some(Seal::Plain(version)), next: Vec::new(), ..self }
    }

    /// A commit that has not begun, with its record changed.
    pub(super) fn with_record(self, change: impl FnOnce(Draft) -> Draft) -> Self {
        Self { record: self.record.map(change), ..self }
    }

    /// Takes the record out of a commit that has not begun, for a conditional write.
    pub(super) fn take_record(&mut self) -> Option<Draft> {
        self.next.clear();
        self.record.take()
    }

    /// A job that only seals the chunks of this one, for `version`.
    pub(super) fn sealing_for(&self, version: Version) -> Self {
        Self { seal: Some(Seal::Plain(version)), ..self.clone() }
    }

    /// Whether it waits for no task.
    pub(super) fn is_idle(&self) -> bool {
        self.running == 0
    }

    fn next_task(&mut self) -> Option<(Step, Task)> {
        if let Some(next) = self.next.pop() {
            return Some(next);
        }
        let seal = self.seal?;
        if let Some(chunk) = self.unstored.take() {
            return Some((Step::Store, Task::Store(chunk.with_seal(seal))));
        }
        let Some(link) = self.unsealed.pop() else {
            if let Some(link) = self.to_refill.pop() {
                return Some((Step::Refill(link), Task::Fetch(self.upload.target(&link))));
            }
            let record = self.record.take_if(|_| self.running == 0)?;
            return Some((Step::Store, Task::Store(record.at_version(seal.version()))));
        };
        self.next
            .extend(link.is_node.then(|| (Step::Open, Task::Fetch(self.upload.target(&link)))));
        Some((Step::Seal(link), Task::Store(self.upload.seal(seal, &link))))
    }
}

impl Job for Commit {
    type Step = Step;
    type Output = Version;

    fn poll_task(&mut self) -> Option<(Step, Task)> {
        let has_room = self.running < MAX_RUNNING && self.carrying < MAX_CARRYING;
        let next = has_room.then(|| self.next_task())??;
        (self.running, self.carrying) = (self.running + 1, self.carrying + next.0.carries());
        Some(next)
    }

    fn handle_done(&mut self, step: Step, done: Done) -> Result<(), OperationError> {
        (self.running, self.carrying) = (self.running - 1, self.carrying - step.carries());
        let fetched = |done| match done {
            Done::Read(Some(found)) => {
                Ok((found.value.ok_or(OperationError::ChunkLost)?, found.header))
            }
            _ => Err(OperationError::ChunkLost),
        };
        match (step, done) {
            (Step::Version, Done::NextVersion(version)) => self.seal = Some(Seal::Plain(version)),
            (Step::Seal(link), Done::Unsealed) => self.to_refill.push(link),
            (Step::Open, done) => {
                let (value, header) = fetched(done)?;
                let links = manifest::decode(&header.body(value));
                self.unsealed.extend(links.or(Err(OperationError::ChunkLost))?)
            }
            (Step::Refill(link), done) => {
                let sealed = self.upload.seal(self.seal.ok_or(OperationError::ChunkLost)?, &link);
                let whole = Draft { value: Some(fetched(done)?.0), ..sealed };
                self.next.push((Step::Store, Task::Store(whole)));
            }
            _ => {}
        }
        Ok(())
    }

    fn finish(self) -> Version {
        self.seal.map(Seal::version).unwrap_or_default()
    }
}
