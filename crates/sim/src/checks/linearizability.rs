//! What clients saw, and whether one register for each key could have shown it. The judge is
//! porcupine-rs, which knows nothing of dbqs.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_crypto::Hash;
use dbqs_dht::{
    client::{Done, Outcome, Task, Ticket},
    protocol::object::{Header, ObjectKey},
};
use porcupine_rs::{Model, Operation};

use crate::Violation;

/// A value's identity. `None` is "absent".
pub type Value = Option<u64>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read(Value),
    Write(Value),
    /// A conditional write that succeeded, or may have. One that was refused is a read.
    Swap {
        expected: Value,
        new: Value,
    },
}

/// One operation on one key. The times need only be in the right order.
#[derive(Debug, Clone, Copy)]
pub struct Call {
    pub began: i64,
    /// `None` for a write whose outcome is unknown.
    pub ended: Option<i64>,
    pub access: Access,
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Value;
    /// With whether it is known to have happened.
    type Op = (Access, bool);
    type Metadata = ();

    fn init() -> Value {
        None
    }

    fn step(state: &Value, (access, has_ended): &(Access, bool)) -> (bool, Value) {
        match access {
            Access::Read(value) => (value == state, *state),
            Access::Write(value) => (true, *value),
            Access::Swap { expected, new } if expected == state => (true, *new),
            Access::Swap { .. } => (!has_ended, *state),
        }
    }
}

pub fn is_linearizable(calls: &[Call]) -> bool {
    let read = |call: &Call| match call.access {
        Access::Read(value) | Access::Swap { expected: value, .. } => Some(value),
        Access::Write(_) => None,
    };
    let seen: BTreeSet<_> = calls.iter().filter_map(read).collect();
    // An unfinished write that nobody saw can go last, and leaving it out spares the search.
    let matters = |call: &&Call| match call.access {
        _ if call.ended.is_some() => true,
        Access::Write(value) | Access::Swap { new: value, .. } => seen.contains(&value),
        Access::Read(_) => false,
    };
    let operation = |call: &Call| Operation::<Register> {
        client_id: None,
        call_time: call.began,
        return_time: call.ended.unwrap_or(i64::MAX),
        op: (call.access, call.ended.is_some()),
        metadata: None,
    };
    porcupine_rs::check_operations(&calls.iter().filter(matters).map(operation).collect::<Vec<_>>())
}

#[derive(Default)]
pub struct History {
    clock: i64,
    calls: BTreeMap<Ticket, (ObjectKey, Call)>,
}

pub fn value(header: &Header) -> Value {
    (!header.is_tombstone()).then(|| header.content.prefix())
}

impl History {
    pub fn tick(&mut self) -> i64 {
        self.clock += 1;
        self.clock
    }

    /// For the last phase of a write whose version was chosen earlier.
    pub fn backdate(&mut self, ticket: Ticket, began: i64) {
        self.calls.get_mut(&ticket).into_iter().for_each(|(_, call)| call.began = began);
    }

    /// What a listing that has just ended showed of one key.
    pub fn listed(&mut self, key: ObjectKey, began: i64, shown: Option<&Header>) {
        let ended = self.tick();
        let call = Call { began, ended: Some(ended), access: Access::Read(shown.and_then(value)) };
        self.calls.insert(Ticket(ended as u64), (key, call));
    }

    /// A conditional write that has just ended. Unless `has_ended`, its outcome is unknown.
    pub fn swapped(&mut self, key: ObjectKey, began: i64, access: Access, has_ended: bool) {
        let now = self.tick();
        self.calls.insert(
            Ticket(now as u64),
            (key, Call { began, ended: has_ended.then_some(now), access }),
        );
    }

    pub fn call(&mut self, task: &Task) -> Ticket {
        let ticket = Ticket(self.tick() as u64);
        let (key, access) = match task {
            Task::Read { target, .. } => (target.object_key(), Access::Read(None)),
            Task::Write { draft, .. } | Task::Store(draft) if draft.header.chunk().is_none() => {
                (draft.header.object_key(), Access::Write(value(&draft.header)))
            }
            _ => return ticket,
        };
        self.calls.insert(ticket, (key, Call { began: self.clock, ended: None, access }));
        ticket
    }

    pub fn finish(&mut self, ticket: Ticket, outcome: &Outcome) {
        self.clock += 1;
        let Some((_, call)) = self.calls.get_mut(&ticket) else { return };
        match outcome {
            Ok(done) => {
                call.ended = Some(self.clock);
                if let Done::Read(Some(found)) = done {
                    // The bytes that the caller got, not what the header says of them.
                    let bytes = found.value.as_ref().map(|bytes| Hash::of_bytes(bytes).prefix());
                    call.access =
                        Access::Read(value(&found.header).map(|named| bytes.unwrap_or(named)));
                }
            }
            Err(failure) if failure.outcome_unknown => {}
            // It claims to have had no effect, so nobody may see it.
            Err(_) => drop(self.calls.remove(&ticket)),
        }
    }

    pub fn completed(&self) -> usize {
        self.calls.values().filter(|(_, call)| call.ended.is_some()).count()
    }

    pub fn check(&self) -> Result<(), Violation> {
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        for (key, call) in self.calls.values() {
            by_key.entry(key).or_default().push(*call);
        }
        match by_key.iter().find(|(_, calls)| !is_linearizable(calls)) {
            Some((key, _)) => Err(format!("the history of {key:?} is not linearizable")),
            None => Ok(()),
        }
    }
}
