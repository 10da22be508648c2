//! Runs the quorum reads and the surveys that collection asks for, just as a client would.

use std::{collections::BTreeMap, time::Duration};

use dbqs_client_core::Requester;
use dbqs_config::Time;
use dbqs_crypto::{Hash, SecretKey};
use dbqs_dht::{
    Replica,
    client::{Done, Task, Ticket},
    protocol::{entry::Survey, message::Target},
    replica::RecordState,
};

use super::Shared;

const TIMEOUT: Duration = Duration::from_secs(6);

pub struct Reader {
    pub requester: Requester,
    reading: BTreeMap<Ticket, Hash>,
    surveying: BTreeMap<Ticket, Survey>,
    last_ticket: u64,
}

impl Reader {
    pub fn new(key: SecretKey) -> Self {
        Self {
            requester: Requester::new(key),
            reading: BTreeMap::new(),
            surveying: BTreeMap::new(),
            last_ticket: 0,
        }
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
        while let Some(survey) = replica.poll_survey() {
            self.last_ticket += 1;
            let ticket = Ticket(self.last_ticket);
            self.surveying.insert(ticket, survey);
            self.requester.start(now, ticket, Task::Survey(survey), TIMEOUT, &mut shared.rng);
        }
        self.requester.flush(shared.for_reader(now), false);
        while let Some((ticket, outcome)) = self.requester.poll_finished(None) {
            if let Some(survey) = self.surveying.remove(&ticket) {
                let result = if let Ok(Done::Surveyed(it)) = outcome { Some(it) } else { None };
                replica.handle_survey(&mut shared.for_replica(now), survey, result);
                continue;
            }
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
