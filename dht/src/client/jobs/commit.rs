//! The last part of a large upload, which seals its chunks and writes its record.
//!
//! Invariants:
//! - Every chunk is sealed for the version that the record will have.
//! - The record is written only after every other task has ended.

use super::Job;
use crate::{
    client::{Done, OperationError, Task},
    protocol::{
        manifest::{self, Link},
        message::Target,
        object::{Draft, Name, Version},
    },
};

const MAX_RUNNING: usize = 32;

/// Turns pending chunks into a record: picks the version, seals every chunk for it, and only then
/// writes the record. So no record can name a chunk that a quorum is free to drop.
pub struct Commit {
    name: Name,
    record: Option<Draft>,
    version: Option<Version>,
    unsealed: Vec<Link>,
    next: Vec<(Step, Task)>,
    running: usize,
}

/// What one task of a commit is for.
pub enum Step {
    /// Picks the record's version.
    Version,
    /// Seals one chunk for that version.
    Seal(Link),
    /// Fetches a node, for the links in it.
    Open,
    /// Fetches a chunk that too few hold, to store it on the others.
    Refill,
    /// Stores a chunk that was fetched by `Refill`, or at the end the record.
    Store,
}

impl Commit {
    /// Begins the commit of the record `name`, whose pending chunks are those that `links` lead to.
    pub fn new(name: Name, metadata: bytes::Bytes, links: Vec<Link>) -> Self {
        let record = Some(Draft::manifest(name.clone(), metadata, &links));
        let next = vec![(Step::Version, Task::NextVersion(name.clone()))];
        Self { name, record, version: None, unsealed: links, next, running: 0 }
    }

    /// Begins a job that only renews the lease of an upload's chunks, and writes no record.
    /// `number` must rise with each renewal.
    pub fn renewal(name: Name, number: u64, links: Vec<Link>) -> Self {
        Self {
            name,
            record: None,
            version: Some(Version::pending(number)),
            unsealed: links,
            next: Vec::new(),
            running: 0,
        }
    }

    fn next_task(&mut self) -> Option<(Step, Task)> {
        if let Some(next) = self.next.pop() {
            return Some(next);
        }
        let version = self.version?;
        let Some(link) = self.unsealed.pop() else {
            let record = self.record.take_if(|_| self.running == 0)?;
            return Some((Step::Store, Task::Store(record.at_version(version))));
        };
        self.next.extend(
            link.is_node.then(|| (Step::Open, Task::Fetch(Target::chunk(&self.name, &link)))),
        );
        Some((Step::Seal(link), Task::Store(Draft::seal(&self.name, version, &link))))
    }
}

impl Job for Commit {
    type Step = Step;
    type Output = Version;

    fn poll_task(&mut self) -> Option<(Step, Task)> {
        let next = (self.running < MAX_RUNNING).then(|| self.next_task())??;
        self.running += 1;
        Some(next)
    }

    fn handle_done(&mut self, step: Step, done: Done) -> Result<(), OperationError> {
        self.running -= 1;
        let value = |done| match done {
            Done::Read(Some(found)) => found.value.ok_or(OperationError::ChunkLost),
            _ => Err(OperationError::ChunkLost),
        };
        match (step, done) {
            (Step::Version, Done::NextVersion(version)) => self.version = Some(version),
            (Step::Seal(link), Done::Unsealed) => {
                self.next.push((Step::Refill, Task::Fetch(Target::chunk(&self.name, &link))))
            }
            (Step::Open, done) => self
                .unsealed
                .extend(manifest::decode(&value(done)?).or(Err(OperationError::ChunkLost))?),
            (Step::Refill, done) => {
                let sealed =
                    Draft::chunk(&self.name, self.version.unwrap_or_default(), value(done)?);
                self.next.push((Step::Store, Task::Store(sealed)));
            }
            _ => {}
        }
        Ok(())
    }

    fn finish(self) -> Version {
        self.version.unwrap_or_default()
    }
}
