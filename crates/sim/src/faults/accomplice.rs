//! A server that passes on whatever a thief has signed: to readers, and to the servers that sync from it.

use std::collections::BTreeMap;

use dbqs_config::Range;
use dbqs_dht::{
    protocol::{
        entry::Surveyed,
        message::{Action, Answer, Reply, Request, RequestId},
        object::{Object, ObjectKey, Stamp},
    },
    sync::message::{self as sync, Entry, Question},
};
use dbqs_wire::Body;

pub const ACCOMPLICE: usize = 0;

#[derive(Default)]
pub struct Accomplice {
    pub loot: BTreeMap<ObjectKey, (Stamp, Object)>,
    questions: BTreeMap<u64, Question>,
    reads: BTreeMap<RequestId, (ObjectKey, bool)>,
    /// What it says in every survey, in place of the truth.
    pub surveyed: Option<Surveyed>,
    /// What a correct server has shown to the thief.
    pub leak: Option<String>,
}

impl Accomplice {
    fn within(&self, range: Range) -> impl Iterator<Item = (&ObjectKey, &(Stamp, Object))> {
        self.loot.iter().filter(move |it| (range.first()..=range.last()).contains(&it.0.position()))
    }

    pub fn overhear(&mut self, body: &Body) {
        match body {
            Body::Sync(sync::Message::Ask { id, question, .. }) => {
                self.questions.insert(*id, question.clone());
            }
            Body::Request(Request { id, action, .. }) => {
                let is_digest = matches!(action, Action::DigestRead(_));
                let key = action.object_key().filter(|_| is_digest || action.target().is_some());
                self.reads.extend(key.map(|key| (*id, (key, is_digest))));
            }
            _ => {}
        }
    }

    pub fn distort(&mut self, body: &mut Body) {
        match body {
            Body::Reply(Reply { answer: Answer::Surveyed(truth), .. }) => {
                *truth = self.surveyed.unwrap_or(*truth)
            }
            Body::Reply(reply) => {
                let Some((key, is_digest)) = self.reads.remove(&reply.id) else { return };
                let Some((stamp, object)) = self.loot.get(&key).cloned() else { return };
                reply.answer = match is_digest {
                    true => Answer::Stamp(stamp),
                    false => Answer::Found { signed: object.signed, value: Some(object.value) },
                };
            }
            Body::Sync(sync::Message::Tell { id, answer }) => {
                if let Some(question) = self.questions.remove(id) {
                    *answer = self.offer(question, answer.clone().unpacked()).packed();
                }
            }
            _ => {}
        }
    }

    fn offer(&self, question: Question, mut answer: sync::Answer) -> sync::Answer {
        match (question, &mut answer) {
            (Question::Compare(parts), sync::Answer::Compared(compared)) => {
                for (part, (_, is_same)) in parts.iter().zip(compared) {
                    *is_same &= self.within(part.range).next().is_none();
                }
            }
            (Question::List(range), sync::Answer::Listed { statuses, through, entries }) => {
                let mut all = BTreeMap::from_iter(entries.iter().map(|it| (it.key, *it)));
                for (&key, (stamp, object)) in
                    self.within(range).filter(|it| it.0.position() <= *through)
                {
                    let header = &object.signed.header;
                    let entry = Entry {
                        key,
                        stamp: *stamp,
                        account: header.account,
                        length: header.length,
                        record: header.chunk().map(|it| it.record),
                        age: Default::default(),
                        upload: header.upload.filter(|_| header.chunk().is_some()),
                    };
                    all.insert(key, entry);
                }
                let entries = all.into_values().map(|it| (it, it.upload)).collect();
                return sync::Answer::ListedUploads {
                    statuses: statuses.clone(),
                    through: *through,
                    entries,
                };
            }
            (Question::Fetch(keys), sync::Answer::Fetched(objects)) => {
                for (key, object) in keys.iter().zip(objects) {
                    *object = self.loot.get(key).map(|it| it.1.clone().into()).or(object.take());
                }
            }
            (Question::Pull { key, .. }, sync::Answer::Pulled { object, .. }) => {
                *object = self.loot.get(&key).map(|it| it.1.clone()).or(object.take());
            }
            _ => {}
        }
        answer
    }
}
