//! Runs the quorum reads that collection asks for, just as a client would.

use std::{collections::BTreeMap, time::Duration};

use dbqs_client_core::Requester;
use dbqs_config::Time;
use dbqs_crypto::{Hash, SecretKey};
use dbqs_dht::{
    Replica,
    client::{Done, Task, Ticket},
    protocol::message::Target,
    replica::RecordState,
};

use super::Shared;

const TIMEOUT: Duration = Duration::from_secs(6);

pub struct Reader {
    pub requester: Requester,
    reading: BTreeMap<Ticket, Hash>,
    last_ticket: u64,
}

impl Reader {
    pub fn new(key: SecretKey) -> Self {
        Self { requester: Requester::new(key), reading: BTreeMap::new(), last_ticket: 0 }
    }

    pub fn poll(&mut self, now: Time, shared: &mut Shared, replica: &mut Replica) {
        while let Some(record) = replica.poll_record_read() {
            self.last_ticket += 1;
            let (ticket, task) = (
                Ticket(self.last_ticket),
                Task::Read { target: Target::RecordId(record), with_value: false },
            );
            self.reading.insert(ticket, record);
            self.requester.start(now, ticket, task, TIMEOUT, &mut shared.rng);
        }
        self.requester.flush(shared.for_reader(now), false);
        while let Some((ticket, outcome)) = self.requester.poll_finished(None) {
            let state = match outcome {
                Ok(Done::Read(found)) => {
                    Some(found.map(|it| RecordState::of(&it.header)).unwrap_or_default())
                }
                _ => None,
            };
            if let Some(record) = self.reading.remove(&ticket) {
                replica.handle_record_read(&mut shared.for_replica(now), record, state);
            }
        }
    }
}
