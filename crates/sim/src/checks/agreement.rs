//! The invariant of conditional writes: one write is decided for each base.
//!
//! A history shows a second one only if somebody reads it, so this looks at what writers commit.

use std::collections::BTreeMap;

use dbqs_dht::protocol::{
    message::Action,
    object::{Header, ObjectKey, Version},
};
use dbqs_wire::Body;

use crate::Packet;

/// For each successor that has been proposed for, the record that has been sent for it.
#[derive(Default)]
pub struct Decisions(BTreeMap<(ObjectKey, Version), Option<Header>>);

impl Decisions {
    pub fn overhear(&mut self, packet: &Packet) {
        let (Body::Request(request), crate::Host::Client(_)) = (&packet.envelope.body, packet.from)
        else {
            return;
        };
        match &request.action {
            Action::Propose(propose) => {
                let header = &propose.backed.proposal.signed.header;
                let successor = header.proposed().map(|it| (header.owner_key(), it.version));
                successor.into_iter().for_each(|it| _ = self.0.entry(it).or_default());
            }
            Action::Write { object, .. } => {
                let header = &object.signed.header;
                let successor = header.record().map(|it| (header.object_key(), it.version));
                if let Some(decided) = successor.and_then(|it| self.0.get_mut(&it)) {
                    let first = decided.get_or_insert_with(|| header.clone());
                    assert!(first == header, "two writes are decided for one base");
                }
            }
            _ => {}
        }
    }
}
