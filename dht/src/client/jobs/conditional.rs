//! A conditional write from end to end: it reads, tests the condition, seals any chunks for the successor,
//! and has that decided. If another's write is, it begins again.

use super::{Commit, Job, Sequence, resolve};
use crate::{
    client::{Base, Done, Found, OperationError, Task},
    protocol::{
        message::Target,
        object::{Draft, VerifiedHeader, Version},
    },
};

/// It gives up once it has been overtaken so often, with a condition that still holds.
pub(super) const MOST_TRIES: u32 = 64;

type Test = dyn Fn(Option<&VerifiedHeader>) -> bool + Send + Sync;

/// What the key must hold for a write to happen.
pub struct Condition {
    /// A version for which `test` is known to hold, if the key has a value of it. That saves the read.
    assumed: Option<Version>,
    test: Box<Test>,
}

/// The condition did not hold for this record, or for a key that has no value.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refused(pub Option<VerifiedHeader>);

/// Writes a record if a condition holds.
pub struct ConditionalWrite {
    record: Option<Draft>,
    condition: Condition,
    /// The commit of its chunks, if it has any. It is run once for each base.
    chunks: Option<Commit>,
    sealing: Option<Commit>,
    /// It starts once the chunks are sealed.
    next: Option<Task>,
    /// The base on which it was last overtaken.
    base: Option<Version>,
    /// The version of the pointer that it has read, and the search for what that stands for.
    resolving: Option<(Version, Sequence<Option<Found>>)>,
    tries: u32,
    result: Result<Version, Refused>,
}

/// What one task of a conditional write is for.
pub enum Step {
    /// Reads the record, or has its successor decided.
    Own,
    Sealing(<Commit as Job>::Step),
    Resolving(u64),
}

impl Condition {
    /// The key has no value.
    pub fn absent() -> Self {
        Self::tested(None, |current| current.is_none())
    }

    /// The key has a value of this version.
    pub fn version(version: Version) -> Self {
        Self::tested(Some(version), move |it| it.is_some_and(|it| it.stamp().version == version))
    }

    /// `test` holds for the key's record, or for `None` if it has no value. It must hold for what the
    /// caller has `seen`.
    pub fn tested(
        seen: Option<Version>,
        test: impl Fn(Option<&VerifiedHeader>) -> bool + Send + Sync + 'static,
    ) -> Self {
        // No value has the version that stands for none.
        let assumed =
            Some(seen.unwrap_or(Version::ABSENT)).filter(|_| seen != Some(Version::ABSENT));
        Self { assumed, test: Box::new(test) }
    }
}

impl ConditionalWrite {
    /// Begins the write of a tombstone, or of a record that holds its value.
    pub fn new(record: Draft, condition: Condition) -> Self {
        let mut write = Self::begin(Some(record), None, condition);
        if let Some(base) = write.condition.assumed {
            write.next = write.agree(base, Base::Assumed(base)).or(write.next.take());
        }
        write
    }

    /// Begins the write that `commit` would make. It reads first, so that a write which is refused seals
    /// nothing.
    pub fn of_chunks(mut commit: Commit, condition: Condition) -> Self {
        Self::begin(commit.take_record(), Some(commit), condition)
    }

    fn begin(record: Option<Draft>, chunks: Option<Commit>, condition: Condition) -> Self {
        let (sealing, next, base, result) = (None, None, None, Err(Refused(None)));
        let write = Self {
            record,
            condition,
            chunks,
            sealing,
            next,
            base,
            resolving: None,
            tries: 0,
            result,
        };
        Self { next: write.read(), ..write }
    }

    pub(super) fn is_delete(&self) -> bool {
        self.record.as_ref().is_some_and(|it| it.header.is_tombstone())
    }

    /// A write that has not begun, with its record changed.
    pub(super) fn with_record(mut self, change: impl Fn(Draft) -> Draft) -> Self {
        self.record = self.record.map(&change);
        if let Some(Task::Agree { draft, .. }) = &mut self.next {
            *draft = change(draft.clone());
        }
        self
    }

    fn read(&self) -> Option<Task> {
        Some(Task::Read { target: Target::of(&self.record.as_ref()?.header), with_value: false })
    }

    fn agree(&mut self, version: Version, base: Base) -> Option<Task> {
        let successor = version.successor()?;
        self.base = Some(version);
        self.sealing = self.chunks.as_ref().map(|it| it.sealing_for(successor));
        Some(Task::Agree { draft: self.record.clone()?.at_version(successor), base })
    }

    fn handle_read(&mut self, record: Option<VerifiedHeader>) -> Result<(), OperationError> {
        let version = record.as_ref().map_or(Version::ABSENT, |it| it.stamp().version);
        match record {
            Some(pointer) if pointer.is_pointer() => {
                self.resolving = Some((version, resolve(&pointer, false)))
            }
            record => self.test(version, record)?,
        }
        Ok(())
    }

    /// Goes on if the condition holds for `current`, which the record stands for at `version`.
    fn test(
        &mut self,
        version: Version,
        current: Option<VerifiedHeader>,
    ) -> Result<(), OperationError> {
        let live = current.filter(|it| !it.is_tombstone());
        if !(self.condition.test)(live.as_ref()) {
            self.result = Err(Refused(live));
            return Ok(());
        }
        self.tries += 1;
        if self.tries > MOST_TRIES {
            return Err(OperationError::Contended);
        }
        let base = if self.base == Some(version) { Base::Disputed } else { Base::Read };
        self.next = Some(self.agree(version, base).ok_or(OperationError::VersionsExhausted)?);
        Ok(())
    }
}

impl Job for ConditionalWrite {
    type Step = Step;
    type Output = Result<Version, Refused>;

    fn poll_task(&mut self) -> Option<(Self::Step, Task)> {
        if let Some(sealing) = &mut self.sealing {
            let next = sealing.poll_task();
            if next.is_some() || !sealing.is_idle() {
                return next.map(|(step, task)| (Step::Sealing(step), task));
            }
        }
        if let Some((_, resolving)) = &mut self.resolving {
            return resolving.poll_task().map(|(step, task)| (Step::Resolving(step), task));
        }
        Some((Step::Own, self.next.take()?))
    }

    fn handle_done(&mut self, step: Self::Step, done: Done) -> Result<(), OperationError> {
        match (step, done) {
            (Step::Sealing(step), done) => {
                self.sealing.as_mut().map(|it| it.handle_done(step, done)).transpose()?;
            }
            (Step::Resolving(step), done) => {
                self.resolving.as_mut().map(|it| it.1.handle_done(step, done)).transpose()?;
                if let Some((version, resolved)) = self.resolving.take_if(|it| it.1.is_over()) {
                    self.test(version, resolved.finish().map(|it| it.header))?;
                }
            }
            (Step::Own, Done::Read(found)) => self.handle_read(found.map(|it| it.header))?,
            (Step::Own, Done::Written(version)) => self.result = Ok(version),
            (Step::Own, Done::Kept { stored, .. }) => {
                self.result = Ok(stored.header.stamp().version)
            }
            (Step::Own, _) => self.next = self.read(),
        }
        Ok(())
    }

    fn finish(self) -> Self::Output {
        self.result
    }
}
