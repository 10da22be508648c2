//! The invariant of coding: the correct members of any quorum of ready members can together decode every
//! piece whose write is complete.
//!
//! It is checked after every step that changes a server's store or makes one ready for an object.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_config::{Configuration, Epoch};
use dbqs_crypto::{Hash, codec};
use dbqs_dht::{
    HeaderRow,
    client::{Done, Outcome, Task, Ticket},
    protocol::{
        coding::Form,
        message::Action,
        object::{Header, ObjectKey, Version},
        upload::UploadId,
    },
};
use dbqs_store::Table;
use dbqs_wire::Body;

use crate::{Packet, World, faults::writer::BOTCHED_BUCKET};

/// The pieces that must decode.
#[derive(Default)]
pub struct Promises {
    writing: BTreeMap<Ticket, Header>,
    /// Each with the epoch in which its write was complete.
    complete: BTreeMap<ObjectKey, (Header, Epoch)>,
    /// The highest version that has been sent for each record, and its upload. Chunks with a lower seal
    /// may go, and so may those of another upload with that very seal.
    highest_sent: BTreeMap<Hash, (Version, Option<UploadId>)>,
    /// The servers that have lied, or whose disks have.
    pub excused: BTreeSet<usize>,
}

fn seal(header: &Header) -> Version {
    header.chunk().map(|chunk| chunk.seal.version()).unwrap_or_default()
}

impl Promises {
    /// A pending chunk may expire at any time, so nothing is promised for it.
    pub fn call(&mut self, ticket: Ticket, task: &Task) {
        if let Task::Write { draft, .. } | Task::Store(draft) = task
            && draft.header.record().is_none()
            && draft
                .header
                .chunk()
                .is_none_or(|it| !it.seal.is_pending() && it.bucket != BOTCHED_BUCKET)
        {
            self.writing.insert(ticket, draft.header.clone());
        }
    }

    pub fn finish(&mut self, ticket: Ticket, outcome: &Outcome, epoch: Epoch) {
        if let (Some(header), Ok(Done::Written(_))) = (self.writing.remove(&ticket), outcome) {
            let known = self.complete.entry(header.object_key()).or_insert((header.clone(), epoch));
            if seal(&known.0) < seal(&header) {
                *known = (header, epoch);
            }
            self.forget_outdated();
        }
    }

    pub fn overhear(&mut self, packet: &Packet) {
        if let Body::Request(request) = &packet.envelope.body
            && let Action::Write { object, .. } = &request.action
            && let Some(record) = object.signed.header.record()
        {
            let highest =
                self.highest_sent.entry(object.signed.header.object_key().id).or_default();
            *highest = (record.version, object.signed.header.upload).max(*highest);
            self.forget_outdated();
        }
    }

    fn forget_outdated(&mut self) {
        self.complete.retain(|_, (header, _)| {
            let sent = header.chunk().and_then(|chunk| self.highest_sent.get(&chunk.record));
            sent.is_none_or(|sent| sent.0 < seal(header) || *sent == (seal(header), header.upload))
        });
    }
}

fn decodes(header: &Header, copies: &[&Option<HeaderRow>]) -> bool {
    let forms: Vec<_> = copies.iter().copied().flatten().map(HeaderRow::form).collect();
    let is_enough = |form: &Form| {
        let Form::Fragment(own) = form else { return true };
        let index = |other: &Form| match other {
            Form::Fragment(other) if other.layout == own.layout => Some(other.index),
            _ => None,
        };
        BTreeSet::from_iter(forms.iter().filter_map(index)).len() >= own.layout.data.into()
    };
    forms.iter().any(is_enough)
        && copies.iter().copied().flatten().any(|it| it.stamp.version >= seal(header))
}

impl World {
    /// The header row that a server has for an object, counting what it has yet to sync to its disk.
    pub fn header_row(&self, server: usize, key: &ObjectKey) -> Option<HeaderRow> {
        let disk_key = [&key.id.0[..], &[key.class as u8]].concat();
        let row = self.node(server).replica().1.get(Table::Headers, &disk_key).unwrap()?;
        codec::decode_prefix(&row).ok()
    }

    /// Checks the invariant for the groups that `server` is in now.
    pub(crate) fn check_decodability(&mut self, server: usize) {
        let Some(node) = self.servers[server].node.as_ref().filter(|_| !self.haunted) else {
            return;
        };
        let configuration = node.configuration().clone();
        if configuration.lost_servers() > 0 || configuration.tip().generation > 0 {
            return;
        }
        let due =
            self.promises.complete.iter().filter(|(_, (_, since))| *since <= configuration.epoch());
        let checked =
            due.map(|(key, (header, _))| self.check_piece(&configuration, key, header)).max();
        if checked == Some(true) {
            self.count("fragments checked");
        }
    }

    /// Returns whether it has met a fragment.
    fn check_piece(&self, configuration: &Configuration, key: &ObjectKey, header: &Header) -> bool {
        let group = configuration.ring().group(key.position());
        let is_ready = |server: &usize| {
            self.servers[*server].node.as_ref().is_some_and(|node| {
                node.configuration().tip() == configuration.tip()
                    && node.replica().0.is_ready_for(key, configuration.epoch())
            })
        };
        let ready = (0..self.servers.len())
            .filter(|it| !self.promises.excused.contains(it))
            .filter(is_ready);
        let rows: Vec<_> = ready.map(|server| (server, self.header_row(server, key))).collect();
        let needed = group.resilience.correct_in_quorum() as u32;
        for set in (0..1u32 << rows.len()).filter(|set| set.count_ones() == needed) {
            let chosen =
                rows.iter().enumerate().filter(|(at, _)| set >> at & 1 == 1).map(|it| it.1);
            let shown = || {
                chosen.clone().map(|(server, row)| {
                    (*server, row.as_ref().map(|it| (it.form(), it.stamp.version)))
                })
            };
            assert!(
                decodes(header, &Vec::from_iter(chosen.clone().map(|it| &it.1))),
                "in epoch {}, ready servers cannot decode {key:?}: {:?}",
                configuration.epoch(),
                Vec::from_iter(shown())
            );
        }
        rows.iter().flat_map(|it| &it.1).any(|row| row.form() != Form::Whole)
    }
}
