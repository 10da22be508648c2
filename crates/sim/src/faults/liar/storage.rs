//! Lies to clients about objects.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_config::Range;
use dbqs_dht::protocol::{
    listing::Listed,
    message::{Action, Answer, Refusal, Reply, Request, RequestId},
    object::{Kind, Object, ObjectKey, SignedHeader, Version},
};

use super::Lie;

/// All that a liar has been sent, whether or not it was ever synced or acknowledged.
#[derive(Default)]
pub struct Overheard {
    objects: BTreeMap<ObjectKey, Vec<Object>>,
    reads: BTreeMap<RequestId, ObjectKey>,
    digest_reads: BTreeSet<RequestId>,
}

fn version(object: &&Object) -> Option<Version> {
    object.signed.header.record().map(|record| record.version)
}

fn found(object: &Object) -> Answer {
    Answer::Found { signed: object.signed.clone(), value: Some(object.value.clone()) }
}

impl Overheard {
    pub fn overhear(&mut self, request: &Request) {
        match &request.action {
            Action::Read { target, .. } => drop(self.reads.insert(request.id, target.object_key())),
            Action::DigestRead(name) => {
                self.reads.insert(request.id, name.object_key());
                self.digest_reads.insert(request.id);
            }
            Action::Write { object, .. } => {
                self.objects
                    .entry(object.signed.header.object_key())
                    .or_default()
                    .push(object.clone());
            }
            Action::Seal(_) | Action::List(_) => {}
        }
    }

    fn distort_listing(&self, lie: Lie, listed: &mut Listed) {
        listed.ready = Range::ALL.into();
        match lie {
            Lie::Deny => (listed.headers, listed.complete) = (Vec::new(), true),
            Lie::Withhold => {
                listed.headers.truncate(1);
                listed.complete = false;
            }
            Lie::Replay => {
                for signed in &mut listed.headers {
                    let oldest = self
                        .objects
                        .get(&signed.header.object_key())
                        .and_then(|it| it.iter().min_by_key(version));
                    oldest.into_iter().for_each(|oldest| *signed = oldest.signed.clone());
                }
            }
            Lie::ForgeVersion => {
                if let Some(Kind::Record(record)) =
                    listed.headers.last_mut().map(|it| &mut it.header.kind)
                {
                    record.key.push_str(" forged");
                }
            }
            _ => {}
        }
    }

    pub fn distort(&self, lie: Lie, reply: &mut Reply) {
        if let (Answer::Listed(listed), false) = (&mut reply.answer, lie == Lie::Truth) {
            return self.distort_listing(lie, listed);
        }
        let Some(key) = self.reads.get(&reply.id) else {
            reply.answer = match lie {
                Lie::Refuse => Answer::Refused(Refusal::Forbidden),
                Lie::Replay | Lie::Deny => Answer::Written { newer: None },
                _ => return,
            };
            return;
        };
        let is_digest_read = self.digest_reads.contains(&reply.id);
        let versions = self.objects.get(key).into_iter().flatten();
        let newest = versions.clone().max_by_key(version).cloned();
        let answer = match lie {
            Lie::Deny => Some(Answer::Absent),
            Lie::Refuse => Some(Answer::Refused(Refusal::Forbidden)),
            Lie::Replay => Some(versions.min_by_key(version).map_or(Answer::Absent, found)),
            Lie::Withhold => {
                newest.map(|object| Answer::Found { signed: object.signed, value: None })
            }
            Lie::CorruptValue => newest.map(|it| found(&Object { value: "forged".into(), ..it })),
            Lie::ForgeVersion => newest.map(|mut object| {
                if let Kind::Record(record) = &mut object.signed.header.kind {
                    record.version.counter = u64::MAX;
                }
                found(&object)
            }),
            Lie::OtherObject => {
                let others = self.objects.iter().filter(|(other, _)| *other != key);
                others.flat_map(|(_, versions)| versions).max_by_key(version).map(found)
            }
            _ => None,
        };
        match answer {
            Some(Answer::Found { signed: SignedHeader { header, .. }, .. }) if is_digest_read => {
                reply.answer = Answer::Stamp(header.stamp(header.hash()));
            }
            Some(answer) => reply.answer = answer,
            None => {}
        }
    }
}
