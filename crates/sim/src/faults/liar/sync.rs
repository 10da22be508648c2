//! Lies to other replicas about what is held.

use std::collections::BTreeMap;

use dbqs_config::Range;
use dbqs_crypto::{Hash, PublicKey, Rng};
use dbqs_dht::{
    protocol::object::{Class, Object, ObjectKey, Stamp, Version},
    sync::message::{Answer, Entry, Message, Question, SourceStatus},
};
use rand::Rng as _;

use super::{Lie, fragments};

const EVERY_GROUND: [SourceStatus; 4] =
    [SourceStatus::Ready, SourceStatus::Synced, SourceStatus::Final, SourceStatus::Present];

/// The latest ones, by id.
#[derive(Default)]
pub struct Questions(BTreeMap<u64, Question>);

fn phantom(range: Range, rng: &mut Rng) -> Entry {
    let mut id = Hash(rng.r#gen());
    id.0[..8].copy_from_slice(&range.first().to_be_bytes());
    let stamp = Stamp { version: Version { counter: u64::MAX, ..Version::default() }, hash: id };
    Entry {
        key: ObjectKey { id, class: Class::Record },
        stamp,
        account: PublicKey([0; 32]),
        length: 2 << 20,
        record: None,
        age: Default::default(),
        upload: None,
    }
}

fn stripped(mut object: Object) -> Option<Object> {
    if object.signed.header.proposed().is_some() {
        object.value.clear();
    }
    object.signed.header.record().is_none().then_some(object)
}

impl Questions {
    pub fn overhear(&mut self, message: &Message) {
        if let Message::Ask { id, question, .. } = message {
            self.0.insert(*id, question.clone());
        }
    }

    pub fn distort(&mut self, lie: Lie, message: &mut Message, rng: &mut Rng) {
        let Message::Tell { id, answer } = message else { return };
        let (Some(question), statuses) = (self.0.remove(id), EVERY_GROUND.into()) else { return };
        *answer = match (lie, question, std::mem::replace(answer, Answer::Failed)) {
            (
                Lie::HideObjects | Lie::ListForEver | Lie::ClaimToHold,
                Question::Status(ranges),
                _,
            ) => Answer::Status(EVERY_GROUND.map(|ground| (ground, ranges.clone())).into()),
            (Lie::HideObjects | Lie::ListForEver, Question::Compare(parts), _) => {
                Answer::Compared(vec![(statuses, lie == Lie::HideObjects); parts.len()])
            }
            (Lie::HideObjects, Question::List(range), _) => {
                Answer::Listed { statuses, through: range.last(), entries: Vec::new() }
            }
            (Lie::HideObjects, Question::Pull { .. }, _) => Answer::Pulled {
                statuses,
                current: true,
                object: None,
                age: Default::default(),
                family: Vec::new(),
            },
            (Lie::ListForEver, Question::List(range), _) => Answer::Listed {
                statuses,
                through: range.first(),
                entries: vec![phantom(range, rng)],
            },
            (_, Question::Holds(stamps), _) if lie != Lie::Truth => Answer::Holds(stamps),
            (Lie::NeverDeliver, Question::Fetch(keys), _) => {
                Answer::Fetched(vec![None; keys.len()])
            }
            (Lie::StripProposals, _, Answer::Fetched(objects)) => Answer::Fetched(
                objects.into_iter().map(|it| Some(stripped(*it?)?.into())).collect(),
            ),
            (
                Lie::StripProposals,
                _,
                Answer::PulledFamily { statuses, current, object, family },
            ) => {
                let family = family.into_iter().filter_map(stripped).collect();
                Answer::PulledFamily {
                    statuses,
                    current,
                    object: object.and_then(stripped),
                    family,
                }
            }
            (Lie::CorruptValue, _, Answer::Fetched(mut objects)) => {
                objects.iter_mut().flatten().for_each(|object| object.value = "forged".into());
                Answer::Fetched(objects)
            }
            (
                Lie::ClaimToHold | Lie::HideObjects | Lie::DropFragments,
                Question::Vouch(seals),
                _,
            ) => Answer::Vouched(vec![true; seals.len()]),
            (_, _, mut honest) => {
                let objects: Vec<&mut Object> = match &mut honest {
                    Answer::Fetched(objects) => {
                        objects.iter_mut().flatten().map(Box::as_mut).collect()
                    }
                    Answer::Pulled { object, .. } => object.iter_mut().collect(),
                    _ => Vec::new(),
                };
                objects
                    .into_iter()
                    .for_each(|it| fragments::distort(lie, &it.signed.header, &mut it.value, None));
                honest
            }
        };
    }
}
