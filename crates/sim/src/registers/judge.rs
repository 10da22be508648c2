//! Whether a history has a register's semantics.

use dbqs_crypto::Hash;
use dbqs_registers::{
    Error,
    design::Semantics,
    role::{Outcome, Task},
};

use crate::{
    Violation,
    checks::linearizability::{Access, Call, is_linearizable},
};

#[derive(Debug)]
pub struct Operation {
    pub task: Task,
    pub began: i64,
    pub ended: Option<(i64, Outcome)>,
}

impl Operation {
    fn end(&self) -> Option<i64> {
        self.ended.as_ref().map(|(time, _)| *time)
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.end().is_none_or(|end| other.began < end)
            && other.end().is_none_or(|end| self.began < end)
    }
}

pub fn judge(semantics: Semantics, history: &[Operation]) -> Result<(), Violation> {
    let identity = |value: &bytes::Bytes| Hash::of_bytes(value).prefix();
    let is_excused = |read: &Operation| {
        history.iter().filter(|it| it.overlaps(read)).any(|it| match it.task {
            Task::Read => false,
            Task::Write(_) => semantics != Semantics::Atomic,
            Task::Change(_) => semantics == Semantics::Safe,
        })
    };
    let mut calls = Vec::new();
    for operation in history {
        let access = match (&operation.task, operation.ended.as_ref().map(|(_, outcome)| outcome)) {
            (Task::Read, Some(Err(Error::Aborted))) if is_excused(operation) => continue,
            (task, Some(Err(error))) => return Err(format!("{task:?} failed: {error}")),
            (Task::Read, _) if semantics == Semantics::Safe && is_excused(operation) => continue,
            (Task::Read, Some(Ok(value))) => Access::Read(value.as_ref().map(identity)),
            (Task::Write(value), _) => Access::Write(Some(identity(value))),
            (Task::Read, None) | (Task::Change(_), _) => continue,
        };
        calls.push(Call { began: operation.began, ended: operation.end(), access });
    }
    if is_linearizable(&calls) { Ok(()) } else { Err(format!("the history is not {semantics}")) }
}
