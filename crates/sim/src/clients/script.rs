//! Steps for scenarios that are written by hand.

use std::time::Duration;

use bytes::Bytes;
use dbqs_dht::{
    client::{Done, Failure, Outcome, Task, Ticket},
    protocol::{
        message::Target,
        object::{Draft, Name, Version},
    },
};
use dbqs_node::Node;

use crate::{
    Packet, World,
    faults::liar::{Liar, Lie},
};

use super::jobs::Runner;
use dbqs_dht::{
    client::{OperationError, jobs::Job},
    protocol::listing::Listing,
};

impl World {
    pub const TIMEOUT: Duration = Duration::from_secs(5);

    pub fn node(&self, server: usize) -> &Node {
        self.servers[server].node.as_ref().expect("the server is up")
    }

    pub fn run_for(&mut self, duration: Duration) {
        let limit = self.now() + duration;
        while self.step(limit) {}
    }

    /// Says whether the condition came true within `patience`.
    #[must_use]
    pub fn run_until(
        &mut self,
        patience: Duration,
        mut condition: impl FnMut(&Self) -> bool,
    ) -> bool {
        let limit = self.now() + patience;
        while !condition(self) {
            if !self.step(limit) {
                return false;
            }
        }
        true
    }

    /// Until the filter is replaced, drops the messages for which `lost` holds.
    pub fn lose(&mut self, mut lost: impl FnMut(&Packet) -> bool + 'static) {
        self.filter = Some(Box::new(move |packet| !lost(packet)));
    }

    pub fn corrupt(&mut self, server: usize, lies: &[Lie]) {
        let liar = Liar::new(lies, &self.servers[server].machine, &mut self.rng);
        self.servers[server].liar = Some(liar);
        self.promises.excused.insert(server);
    }

    pub fn collude(&mut self, servers: &[usize], lies: &[Lie]) {
        let leader = Liar::new(lies, &self.servers[servers[0]].machine, &mut self.rng);
        for server in servers {
            self.corrupt(*server, lies);
            self.servers[*server].liar.as_mut().unwrap().collude_with(&leader);
        }
        self.count("colluding liars");
    }

    pub fn name(&self, key: &str) -> Name {
        Name { account: self.cluster.account.public(), bucket: "bucket".into(), key: key.into() }
    }

    pub fn write_task(&self, key: &str, value: impl Into<Bytes>, after: Option<Version>) -> Task {
        let value = value.into();
        Task::Write {
            draft: Draft::record(self.name(key), value.len() as u64, Bytes::new(), value),
            after,
        }
    }

    pub fn delete_task(&self, key: &str) -> Task {
        Task::Write { draft: Draft::tombstone(self.name(key)), after: None }
    }

    pub fn read_task(&self, key: &str) -> Task {
        Task::Read { target: Target::Record(self.name(key)), with_value: true }
    }

    pub fn finish(&mut self, ticket: Ticket) -> Outcome {
        let ended = self.run_until(Duration::from_secs(3600), |world| world.is_finished(ticket));
        assert!(ended, "an operation outlived its time-out");
        self.take_outcome(ticket).unwrap()
    }

    pub fn perform(&mut self, client: usize, task: Task) -> Outcome {
        let ticket = self.start(client, task, Self::TIMEOUT);
        self.finish(ticket)
    }

    pub fn run_job<J: Job>(&mut self, client: usize, job: J) -> Result<J::Output, OperationError> {
        let mut runner = Runner::new(self, client, Self::TIMEOUT, job);
        loop {
            if let Some(result) = runner.poll(self) {
                return result;
            }
            self.step(Duration::MAX);
        }
    }

    /// Of all keys.
    pub fn listing(&self, delimiter: Option<&str>, limit: u32) -> Listing {
        let (account, delimiter) = (self.cluster.account.public(), delimiter.map(String::from));
        Listing {
            account,
            prefix: "bucket/".into(),
            delimiter,
            start: Vec::new(),
            limit,
            exhaustive: false,
        }
    }

    pub fn put(
        &mut self,
        client: usize,
        key: &str,
        value: impl Into<Bytes>,
    ) -> Result<Version, Failure> {
        match self.perform(client, self.write_task(key, value, None))? {
            Done::Written(version) => Ok(version),
            other => panic!("a write ended in {other:?}"),
        }
    }

    pub fn read(&mut self, client: usize, target: Target) -> Result<Option<Bytes>, Failure> {
        match self.perform(client, Task::Read { target, with_value: true })? {
            Done::Read(found) => {
                Ok(found.filter(|it| !it.header.is_tombstone()).and_then(|it| it.value))
            }
            other => panic!("a read ended in {other:?}"),
        }
    }

    pub fn get(&mut self, client: usize, key: &str) -> Result<Option<Bytes>, Failure> {
        self.read(client, Target::Record(self.name(key)))
    }
}
