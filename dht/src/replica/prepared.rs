//! The costly part of handling a message, done ahead on another thread: reading objects, hashing their
//! values and checking signatures.
//!
//! Invariant: it changes how long handling takes, never its result. The replica uses a copy only if it
//! still holds that stamp, and a verdict only for the very object and configuration that it is of.

use std::collections::VecDeque;

use bytes::Bytes;
use dbqs_config::{Configuration, Tip};
use dbqs_crypto::{Invalid, PublicKey};
use dbqs_store::{Disk, StoreError};

use super::{
    access,
    storage::{objects, rows::HeaderRow},
};
use crate::{
    protocol::{
        listing::MAX_HEADERS,
        message::{Action, Request},
        object::{Object, ObjectKey, SignedHeader, Stamp, VerifiedObject},
    },
    sync::message::{Answer, ENTRIES_PER_PAGE, MAX_FETCHED_BYTES, Message, Question},
};

/// A stored object's signed header, and its value if that was wanted.
type Contents = (SignedHeader, Option<Bytes>);

/// What has been done ahead for one message. The default is nothing.
#[derive(Default)]
pub struct Prepared {
    /// The objects of the message that are valid under the configuration `tip`, in order.
    verified: VecDeque<VerifiedObject>,
    tip: Tip,
    /// The stored objects that the answer is likely to need, in order.
    read: VecDeque<(ObjectKey, Stamp, Contents)>,
}

/// What preparing works with.
pub struct Preparer<'a> {
    /// It may lag behind the replica's, and may change meanwhile.
    pub disk: &'a Disk,
    pub configuration: &'a Configuration,
    /// Whether reads are likely to wait for the disk, so that it pays to fill the caches.
    pub is_cold: bool,
    /// Reserves memory for a value of so many bytes. If it refuses, the value is not read.
    pub reserve: &'a mut dyn FnMut(usize) -> bool,
}

fn read(
    disk: &Disk,
    key: &ObjectKey,
    held: &HeaderRow,
    with_value: bool,
) -> Result<Contents, StoreError> {
    match with_value {
        true => objects::object(disk, key, held).map(|it| (it.signed, Some(it.value))),
        false => objects::header(disk, key, held).map(|signed| (signed, None)),
    }
}

impl Preparer<'_> {
    fn begin(&self) -> Prepared {
        Prepared { tip: self.configuration.tip(), ..Prepared::default() }
    }

    /// Brings an object's header row into the cache.
    fn look_up(&self, key: &ObjectKey) -> Option<HeaderRow> {
        objects::header_row(self.disk, key).ok()?
    }

    /// Gives the bytes that the object takes in an answer.
    fn read(&mut self, into: &mut Prepared, key: ObjectKey, value_up_to: u32) -> Option<usize> {
        let held = self.look_up(&key)?;
        let with_value = held.length <= value_up_to;
        let length = if with_value { held.length as usize } else { 0 };
        let contents =
            (self.reserve)(length).then(|| read(self.disk, &key, &held, with_value).ok())??;
        let bytes = length + contents.0.header.size_bound();
        into.read.push_back((key, held.stamp, contents));
        Some(bytes)
    }

    fn verify(&self, into: &mut Prepared, object: &Object) {
        if let Ok(verified) = object.clone().verify(self.configuration) {
            self.look_up(&verified.header().key());
            into.verified.push_back(verified);
        }
    }

    /// Prepares for a request of `client`.
    pub fn request(&mut self, client: &PublicKey, request: &Request) -> Prepared {
        let mut prepared = self.begin();
        if !access::allows(self.configuration, client, request.token.as_deref(), &request.action) {
            return prepared;
        }
        match &request.action {
            Action::Read { target, value_up_to } => {
                self.read(&mut prepared, target.object_key(), *value_up_to);
            }
            Action::DigestRead(name) => drop(self.look_up(&name.object_key())),
            Action::Write { object, .. } => self.verify(&mut prepared, object),
            // The signature's verdict is remembered.
            Action::Seal(signed) => {
                signed.clone().verify(self.configuration).map(|it| self.look_up(&it.key())).ok();
            }
            Action::List(listing) if self.is_cold && listing.is_within_limits() => {
                let most =
                    if listing.delimiter.is_some() { 1 } else { listing.limit.min(MAX_HEADERS) };
                listing.rows(self.disk, &listing.start).take(most as usize).for_each(drop);
            }
            Action::List(_) => {}
        }
        prepared
    }

    /// Prepares for a message of another server.
    pub fn sync(&mut self, message: &Message) -> Prepared {
        let mut prepared = self.begin();
        match message {
            Message::Ask { question: Question::Fetch(keys), .. } => {
                let mut bytes = 0;
                for key in keys.iter().take(ENTRIES_PER_PAGE) {
                    if bytes < MAX_FETCHED_BYTES {
                        bytes += self.read(&mut prepared, *key, u32::MAX).unwrap_or(0);
                    }
                }
            }
            Message::Tell { answer: Answer::Fetched(objects), .. } => {
                let objects = objects.iter().take(ENTRIES_PER_PAGE).flatten();
                objects.for_each(|object| self.verify(&mut prepared, object));
            }
            Message::Tell { answer: Answer::Pulled { object: Some(object), .. }, .. } => {
                self.verify(&mut prepared, object)
            }
            Message::Tell { answer: Answer::Listed { entries, .. }, .. } => {
                entries.iter().take(ENTRIES_PER_PAGE).for_each(|it| drop(self.look_up(&it.key)));
            }
            Message::Ask { question: Question::Holds(stamps), .. } => {
                stamps.iter().take(ENTRIES_PER_PAGE).for_each(|it| drop(self.look_up(&it.0)));
            }
            _ => {}
        }
        prepared
    }
}

impl Prepared {
    /// Gives what [`Object::verify`] would.
    pub(crate) fn verify(
        &mut self,
        configuration: &Configuration,
        object: Object,
    ) -> Result<VerifiedObject, Invalid> {
        let is_same = |it: &mut VerifiedObject| {
            self.tip == configuration.tip()
                && *it.header().signed() == object.signed
                && std::ptr::eq(&it.value()[..], &object.value[..])
        };
        self.verified.pop_front_if(is_same).map_or_else(|| object.verify(configuration), Ok)
    }

    /// Reads the object that the header row `held` stands for.
    pub(crate) fn read(
        &mut self,
        disk: &Disk,
        key: &ObjectKey,
        held: &HeaderRow,
        with_value: bool,
    ) -> Result<Contents, StoreError> {
        match self.read.pop_front_if(|(other, ..)| other == key) {
            Some((_, stamp, contents))
                if stamp == held.stamp && contents.1.is_some() == with_value =>
            {
                Ok(contents)
            }
            _ => read(disk, key, held, with_value),
        }
    }
}
