//! The costly part of handling a message, done ahead on another thread: reading objects, hashing their
//! values and checking signatures.
//!
//! Invariant: it changes how long handling takes, never its result. The replica uses a copy only if it
//! still holds that stamp in that form, and a verdict only for the very object and configuration that it is of.

use std::collections::VecDeque;

use dbqs_config::{Configuration, Tip};
use dbqs_crypto::{Invalid, PublicKey};
use dbqs_store::{Disk, StoreError};

use super::{
    access::{self, Access},
    reading::Portion,
    storage::{ballots, objects, rows::HeaderRow},
};
use crate::{
    protocol::{
        coding::{Form, VerifiedCopy},
        listing::MAX_HEADERS,
        message::{self, Action, Request},
        object::{Object, ObjectKey, Stamp},
    },
    sync::message::{Answer, ENTRIES_PER_PAGE, MAX_FETCHED_BYTES, Message, Question},
};

/// Says which copy of an object a read was of, and how much of it.
type Read = (ObjectKey, Stamp, Form, Portion);

/// What has been done ahead for one message. The default is nothing.
#[derive(Default)]
pub struct Prepared {
    /// The objects of the message that are valid under the configuration `tip`, in order.
    verified: VecDeque<VerifiedCopy>,
    tip: Tip,
    /// The stored objects that the answer is likely to need, in order.
    read: VecDeque<(Read, message::Answer)>,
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

impl Preparer<'_> {
    fn begin(&self) -> Prepared {
        Prepared { tip: self.configuration.tip(), ..Prepared::default() }
    }

    /// Brings an object's header row into the cache.
    fn look_up(&self, key: &ObjectKey) -> Option<HeaderRow> {
        objects::header_row(self.disk, key).ok()?
    }

    /// Reads what `action` asks for, or without one all that is stored. Gives about the bytes that this
    /// takes in an answer.
    fn read(
        &mut self,
        into: &mut Prepared,
        key: ObjectKey,
        action: Option<&Action>,
    ) -> Option<usize> {
        let held = self.look_up(&key)?;
        let portion = action.map_or(Portion::Stored, |action| Portion::of(action, &key, &held));
        let length = if portion == Portion::Header { 0 } else { held.length as usize };
        let answer =
            (self.reserve)(length).then(|| portion.read(self.disk, &key, &held).ok())??;
        let header = match &answer {
            message::Answer::Found { signed, .. } => signed.size_bound(),
            _ => 0,
        };
        into.read.push_back(((key, held.stamp, held.form(), portion), answer));
        Some(length + header)
    }

    fn verify(&self, into: &mut Prepared, object: &Object) {
        if let Ok(verified) = object.clone().verify(self.configuration) {
            // A replica caches its promises and proposals itself.
            if verified.header().ballot().is_none() {
                self.look_up(&verified.header().key());
            }
            into.verified.push_back(verified);
        }
    }

    /// Prepares for a request of `client`.
    pub fn request(&mut self, client: &PublicKey, request: &Request) -> Prepared {
        let mut prepared = self.begin();
        if access::of(self.configuration, client, request.token.as_deref(), &request.action)
            == Access::None
        {
            return prepared;
        }
        match &request.action {
            Action::Read { target, .. }
            | Action::ReadFragment { target, .. }
            | Action::ReadSlice { target, .. } => {
                self.read(&mut prepared, target.object_key(), Some(&request.action));
            }
            Action::DigestRead(name) => drop(self.look_up(&name.object_key())),
            Action::Write { object, .. } => self.verify(&mut prepared, object),
            // The signature's verdict is remembered.
            Action::Seal(signed) => {
                signed.clone().verify(self.configuration).map(|it| self.look_up(&it.key())).ok();
            }
            Action::Prepare(prepare) => {
                self.verify(&mut prepared, &prepare.promise);
                if self.is_cold {
                    ballots::family_rows(self.disk, &prepare.promise.signed.header.object_key())
                        .ok();
                }
            }
            Action::Propose(propose) => {
                let objects = [&propose.backed.proposal].into_iter().chain(&propose.backed.record);
                objects.for_each(|it| self.verify(&mut prepared, it));
            }
            Action::List(listing) if self.is_cold && listing.is_within_limits() => {
                let most =
                    if listing.delimiter.is_some() { 1 } else { listing.limit.min(MAX_HEADERS) };
                listing.rows(self.disk, &listing.start).take(most as usize).for_each(drop);
            }
            Action::List(_) | Action::Survey(_) => {}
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
                        bytes += self.read(&mut prepared, *key, None).unwrap_or(0);
                    }
                }
            }
            Message::Ask { question: Question::Pull { key, have: None }, .. } => {
                self.read(&mut prepared, *key, None);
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
            Message::Tell {
                answer: Answer::ListedUploads { entries, .. } | Answer::ListedCrowd { entries, .. },
                ..
            } => {
                entries.iter().take(ENTRIES_PER_PAGE).for_each(|it| drop(self.look_up(&it.0.key)));
            }
            Message::Ask {
                question: Question::Holds(stamps) | Question::Vouch(stamps), ..
            } => {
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
    ) -> Result<VerifiedCopy, Invalid> {
        let is_same = |it: &mut VerifiedCopy| {
            self.tip == configuration.tip()
                && *it.header().signed() == object.signed
                && std::ptr::eq(&it.value()[..], &object.value[..])
        };
        self.verified.pop_front_if(is_same).map_or_else(|| object.verify(configuration), Ok)
    }

    /// Gives what [`Portion::read`] would.
    pub(crate) fn read(
        &mut self,
        disk: &Disk,
        key: &ObjectKey,
        held: &HeaderRow,
        portion: Portion,
    ) -> Result<message::Answer, StoreError> {
        let wanted = (*key, held.stamp, held.form(), portion);
        match self.read.pop_front_if(|((other, ..), _)| other == key) {
            Some((read, answer)) if read == wanted => Ok(answer),
            _ => wanted.3.read(disk, key, held),
        }
    }

    /// Reads all that is stored of the object whose header row is `held`.
    pub(crate) fn object(
        &mut self,
        disk: &Disk,
        key: &ObjectKey,
        held: &HeaderRow,
    ) -> Result<Object, StoreError> {
        match self.read(disk, key, held, Portion::Stored)? {
            message::Answer::Found { signed, value: Some(value) } => Ok(Object { signed, value }),
            _ => Err(StoreError::Damaged),
        }
    }
}
