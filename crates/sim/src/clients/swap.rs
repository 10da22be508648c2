//! A conditional write, and what the history learns of it.

use std::time::Duration;

use bytes::Bytes;
use dbqs_crypto::Hash;
use dbqs_dht::{
    client::{
        OperationError,
        jobs::{Condition, ConditionalWrite, Refused},
    },
    protocol::{
        manifest,
        object::{Draft, Name, ObjectKey, VerifiedHeader, Version},
    },
};

use super::jobs::{Runner, Upload};
use crate::{
    World,
    checks::linearizability::{self, Access, Value},
};

/// What a client has seen of a key. `None` is that it has no value.
pub type Seen = Option<(Version, Value)>;

/// What is to be written.
pub enum New {
    Value(Bytes),
    Chunks(Box<Upload>),
    Tombstone,
}

/// How a conditional write has ended.
#[derive(Debug, PartialEq, Eq)]
pub enum Swapped {
    Written(Seen),
    Refused(Seen),
    Unknown(OperationError),
    /// It is known to have had no effect.
    Failed(OperationError),
}

pub struct Swap {
    pub key: ObjectKey,
    expected: Seen,
    new: Value,
    has_chunks: bool,
    runner: Runner<Upload<ConditionalWrite>>,
}

pub fn seen(record: Option<&VerifiedHeader>) -> Seen {
    let live = record.filter(|it| !it.is_tombstone());
    live.map(|it| (it.stamp().version, linearizability::value(it)))
}

impl Swap {
    /// Begins a write on the condition that the key is as `expected`.
    pub fn new(
        world: &mut World,
        (client, timeout): (usize, Duration),
        name: Name,
        expected: Seen,
        new: New,
    ) -> Self {
        let condition = expected.map_or_else(Condition::absent, |it| Condition::version(it.0));
        let (key, has_chunks) = (name.object_key(), matches!(new, New::Chunks(_)));
        let record = match new {
            New::Chunks(upload) => Err(upload),
            New::Value(value) => {
                Ok(Draft::record(name.clone(), value.len() as u64, Bytes::new(), value))
            }
            New::Tombstone => Ok(Draft::tombstone(name.clone())),
        };
        let (new, job) = match record {
            Ok(record) => (
                linearizability::value(&record.header),
                Upload::new(world, name, Vec::new(), 1)
                    .ending_with(|_| ConditionalWrite::new(record, condition)),
            ),
            Err(upload) => (
                Some(Hash::of_bytes(&manifest::encode(&upload.links)).prefix()),
                upload.ending_with(|commit| ConditionalWrite::of_chunks(commit, condition)),
            ),
        };
        Self { key, expected, new, has_chunks, runner: Runner::new(world, client, timeout, job) }
    }

    fn access(&self) -> Access {
        Access::Swap { expected: self.expected.and_then(|it| it.1), new: self.new }
    }

    /// Gives the result once.
    pub fn poll(&mut self, world: &mut World) -> Option<Swapped> {
        let (result, began) = (self.runner.poll(world)?, self.runner.began);
        Some(match result {
            Ok(Ok(version)) => {
                world.history.swapped(self.key, began, self.access(), true);
                world.count(if self.has_chunks {
                    "conditional write of chunks"
                } else {
                    "conditional write"
                });
                Swapped::Written(self.new.map(|_| (version, self.new)))
            }
            Ok(Err(Refused(record))) => {
                let current = seen(record.as_ref());
                assert_ne!(
                    current, self.expected,
                    "a write is refused although its condition holds"
                );
                world.history.swapped(
                    self.key,
                    began,
                    Access::Read(current.and_then(|it| it.1)),
                    true,
                );
                world.count("conditional write refused");
                Swapped::Refused(current)
            }
            Err(error) if self.runner.is_outcome_unknown => {
                self.abandon(world);
                Swapped::Unknown(error)
            }
            Err(error) => Swapped::Failed(error),
        })
    }

    /// Notes that nobody will learn its outcome.
    pub fn abandon(&self, world: &mut World) {
        world.history.swapped(self.key, self.runner.began, self.access(), false);
        world.count("conditional write of unknown outcome");
    }

    pub fn finish(mut self, world: &mut World) -> Swapped {
        loop {
            if let Some(swapped) = self.poll(world) {
                return swapped;
            }
            world.step(Duration::MAX);
        }
    }
}
