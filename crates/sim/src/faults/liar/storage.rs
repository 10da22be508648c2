//! Lies to clients about objects.

use std::collections::{BTreeMap, BTreeSet};

use dbqs_config::Range;
use dbqs_crypto::codec;
use dbqs_dht::protocol::{
    listing::Listed,
    message::{Action, Answer, Refusal, Reply, Request, RequestId},
    object::{Kind, Object, ObjectKey, SignedHeader, Version},
};

use dbqs_node::Node;

use super::{Lie, ballots::Ballots, fragments};

/// All that a liar has been sent, whether or not it was ever synced or acknowledged.
#[derive(Default)]
pub struct Overheard {
    objects: BTreeMap<ObjectKey, Vec<Object>>,
    reads: BTreeMap<RequestId, ObjectKey>,
    digest_reads: BTreeSet<RequestId>,
    ballots: Ballots,
}

fn version(object: &&Object) -> Option<Version> {
    object.signed.header.record().map(|record| record.version)
}

fn found(object: &Object) -> Answer {
    Answer::Found { signed: object.signed.clone(), value: Some(object.value.clone()) }
}

/// Whether the request is one that a correct replica may answer by saying that it holds its fragment.
pub fn leaves_fragment(node: &Node, request: &Request) -> bool {
    match &request.action {
        Action::Write { object, .. } => {
            fragments::label_of(&object.signed.header, &object.value).is_some()
        }
        Action::Seal(_) => node.configuration().ring().is_coded(),
        _ => false,
    }
}

impl Overheard {
    pub fn overhear(&mut self, request: &Request) {
        match &request.action {
            Action::Read { target, .. }
            | Action::ReadFragment { target, .. }
            | Action::ReadSlice { target, .. } => {
                _ = self.reads.insert(request.id, target.object_key())
            }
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
            Action::Prepare(_) | Action::Propose(_) => self.ballots.overhear(request),
            Action::Seal(_) | Action::List(_) | Action::Survey(_) => {}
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

    fn distort_fragment(&self, lie: Lie, answer: &mut Answer) {
        match answer {
            Answer::Found { signed, value: Some(value) }
            | Answer::Cut(Object { signed, value }) => {
                let mut copies =
                    self.objects.get(&signed.header.object_key()).into_iter().flatten();
                let whole = copies.find(|it| it.value.len() == signed.header.length as usize);
                fragments::distort(lie, &signed.header, value, whole.map(|it| &it.value[..]));
            }
            // Its encoding ends with the bytes that were asked for.
            Answer::Slice(slice) if lie == Lie::FalseFragment => {
                let mut encoded = codec::encode(slice);
                *encoded.last_mut().unwrap() ^= 1;
                *slice = codec::decode(&encoded).unwrap_or(slice.clone());
            }
            _ => {}
        }
    }

    pub fn distort(&self, lie: Lie, reply: &mut Reply) {
        if self.ballots.distort(lie, reply) {
            return;
        }
        if Lie::ABOUT_FRAGMENTS.contains(&lie) {
            return self.distort_fragment(lie, &mut reply.answer);
        }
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
            Lie::PublishProposal => self.ballots.published(key).as_ref().map(found),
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
