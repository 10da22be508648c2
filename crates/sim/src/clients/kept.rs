//! What the SDK does with kept versions, on the same jobs.

use std::time::Duration;

use bytes::Bytes;
use dbqs_config::{Peer, UnixTime};
use dbqs_dht::{
    client::{
        Done, Found, Item, OperationError, Task,
        jobs::{self, Keep, Keeping, Sequence, Which, Write},
    },
    protocol::{
        entry::Origin,
        listing::{self, Listing},
        manifest,
        message::{Action, Request, RequestId, Target},
        object::{Draft, Name, Object, ObjectKey, Payload, VerifiedHeader},
        upload::UploadName,
    },
};
use dbqs_wire::{Envelope, Transmit};
use rand::Rng as _;

use super::jobs::{ListAll, Upload};
use crate::{Host, World};

pub fn name_of(version: &VerifiedHeader) -> Name {
    UploadName::named_by(version).unwrap().record
}

/// The object as a request carries it.
pub fn object_of(payload: &Payload) -> Object {
    Object {
        signed: payload.header.signed().clone(),
        value: payload.value.clone().unwrap_or_default(),
    }
}

/// The keys of the chunks that a version's manifest lists.
pub fn chunks_of(version: &Found) -> Vec<ObjectKey> {
    let links = version
        .value
        .as_ref()
        .filter(|_| version.header.is_manifest())
        .map(|it| manifest::decode(it).unwrap());
    let upload = UploadName::named_by(&version.header).unwrap();
    links.iter().flatten().map(|link| upload.target(link).object_key()).collect()
}

impl World {
    pub fn agreed_time(&self) -> UnixTime {
        self.newest().parameters().time.unwrap_or_default()
    }

    pub fn keeping(&self, client: usize, keep_until: UnixTime) -> Keeping {
        let (author, written) =
            (self.clients[client].key.public(), self.wall_clock(Host::Client(client)));
        Keeping { origin: Origin { author, written, is_null: false }, keep_until }
    }

    /// The job that writes a kept version. The record holds a value of one piece itself.
    pub fn kept_write(
        &self,
        key: &str,
        pieces: &[Bytes],
        keeping: Keeping,
    ) -> Upload<Sequence<Keep>> {
        let (name, mut upload) =
            (self.name(key), Upload::new(self, self.name(key), pieces.into(), usize::MAX));
        let [value] = pieces else {
            return upload.ending_with(|commit| {
                jobs::write(name, Write::Chunked(commit.into()), keeping, None)
            });
        };
        upload.chunks.clear();
        let record = Draft::record(name.clone(), value.len() as u64, Bytes::new(), value.clone());
        upload.ending_with(|_| jobs::write(name, Write::Plain(record.into()), keeping, None))
    }

    #[track_caller]
    pub fn keep(
        &mut self,
        client: usize,
        key: &str,
        pieces: &[Bytes],
        keep_until: UnixTime,
    ) -> VerifiedHeader {
        match self.run_job(client, self.kept_write(key, pieces, self.keeping(client, keep_until))) {
            Ok(Keep::Done(version)) => version,
            other => panic!("{other:?}"),
        }
    }

    /// The version as it is now, with its value.
    pub fn find(
        &mut self,
        client: usize,
        version: &VerifiedHeader,
    ) -> Result<Option<Found>, OperationError> {
        let which = Which::Version(version.stamp().version, version.tag());
        self.run_job(client, jobs::find(name_of(version), which, true))
    }

    /// Reads all of a version. `None` if it is gone, or any of its chunks is.
    pub fn read_version(
        &mut self,
        client: usize,
        version: &VerifiedHeader,
    ) -> Result<Option<Vec<Bytes>>, OperationError> {
        let Some(Found { header, value: Some(value) }) = self.find(client, version)? else {
            return Ok(None);
        };
        if !header.is_manifest() {
            return Ok(Some(vec![value]));
        }
        let (upload, mut pieces) = (UploadName::named_by(&header).unwrap(), Vec::new());
        for link in manifest::decode(&value).unwrap() {
            match self.perform(client, Task::Fetch(upload.target(&link))).map_err(|it| it.error)? {
                Done::Read(Some(found)) => pieces.push(found.header.body(found.value.unwrap())),
                _ => return Ok(None),
            }
        }
        Ok(Some(pieces))
    }

    /// The live entries of the keys that begin so.
    pub fn entries(
        &mut self,
        client: usize,
        prefix: &str,
        limit: u32,
    ) -> Result<Vec<VerifiedHeader>, OperationError> {
        let listing = Listing {
            prefix: listing::entries_from(&self.name("").bucket, prefix),
            ..self.listing(None, limit)
        };
        let items = self.run_job(client, ListAll::new(listing))?.into_iter();
        Ok(items
            .filter_map(
                |item| if let Item::Record(entry) = item { entry.entry_as_record() } else { None },
            )
            .collect())
    }

    /// What a read of the key finds, through a pointer if need be.
    pub fn current(&mut self, client: usize, key: &str) -> Option<Found> {
        let read = Task::Read { target: Target::Record(self.name(key)), with_value: true };
        let Done::Read(found) = self.perform(client, read).unwrap() else { unreachable!() };
        let found = found.map(|it| *it)?;
        let found = if found.header.is_pointer() {
            self.run_job(client, jobs::resolve(&found.header, true)).unwrap()?
        } else {
            found
        };
        Some(found).filter(|it| !it.header.is_tombstone())
    }

    pub fn sign_as(&self, client: usize, draft: Draft) -> Payload {
        Draft::sign_all(vec![draft], self.newest().cluster(), &self.clients[client].key).remove(0)
    }

    /// Sends a request to every server once, and heeds no answer.
    pub fn broadcast(&mut self, client: usize, action: Action) {
        let request =
            Request { id: RequestId(self.rng.r#gen()), has_epoch_key: false, token: None, action };
        for server in 0..self.servers.len() {
            let to = Peer::server(self.servers[server].machine.admission.key);
            let envelope = Envelope { tip: self.newest().tip(), body: request.clone().into() };
            self.send(Host::Client(client), Transmit { to, envelope });
        }
    }

    /// Runs until the agreed time has reached `time`.
    #[must_use]
    pub fn await_agreed_time(&mut self, time: UnixTime) -> bool {
        self.run_until(Duration::from_secs(600), |world| world.agreed_time() >= time)
    }
}
