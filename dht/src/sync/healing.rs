//! Replaces a copy that cannot be read.
//!
//! Any copy of the version that we acknowledged will do. If nobody has one, or we no longer know
//! the version, we take the newest among a quorum of the others. That may set us back, so it waits
//! for the next epoch: only then can no write still complete on our acknowledgement.

use std::time::Duration;

use dbqs_config::{Quorum, ServerId, Time, Tip};
use rand::Rng as _;

use super::{
    intake::Intake,
    message::{Answer, Message, Question},
};
use crate::{
    Context,
    holdings::Holdings,
    object::{Class, ObjectKey, Stamp, VerifiedObject},
    shelf,
};

const GIVE_UP_AFTER: Duration = Duration::from_secs(1);

/// One object at a time, each in its turn.
#[derive(Default)]
pub struct Healing {
    attempt: Option<Attempt>,
    last_tried: Option<ObjectKey>,
}

struct Attempt {
    id: u64,
    key: ObjectKey,
    tip: Tip,
    answered: Quorum<ServerId>,
    newest: Option<VerifiedObject>,
    began: Time,
}

/// Also if it is no longer ours to keep.
fn is_sound(cx: &Context, holdings: &mut Holdings, key: &ObjectKey) -> bool {
    holdings.ledger.at(key.position()).is_none() || holdings.object(cx.disk, key, None).is_ok()
}

/// Whether the newest among a quorum may take the place of our copy.
fn may_go_back(cx: &Context, holdings: &Holdings, key: &ObjectKey) -> bool {
    matches!(holdings.damaged.get(key), Some(Some(since)) if *since < cx.configuration.tip())
}

/// Whether `other` is sure to be no older than what we acknowledged. Blobs have no versions.
fn is_restored_by(cx: &Context, key: &ObjectKey, other: Stamp) -> bool {
    key.class == Class::Blob
        || matches!(shelf::held(cx.disk, key), Ok(Some(it)) if it.stamp <= other)
}

impl Healing {
    pub fn handle_tick(&mut self, cx: &mut Context, holdings: &mut Holdings) {
        self.attempt.take_if(|attempt| attempt.began + GIVE_UP_AFTER <= cx.now);
        holdings
            .damaged
            .values_mut()
            .for_each(|since| _ = since.get_or_insert(cx.configuration.tip()));
        let damaged = || holdings.damaged.keys();
        let next = damaged().find(|key| Some(**key) > self.last_tried).or(damaged().next());
        let Some(key) = next.copied().filter(|_| self.attempt.is_none()) else { return };
        self.last_tried = Some(key);
        if is_sound(cx, holdings, &key) {
            holdings.damaged.remove(&key);
            return;
        }
        let is_version_unknown = key.class != Class::Blob && shelf::held(cx.disk, &key).is_err();
        if is_version_unknown && !may_go_back(cx, holdings, &key) {
            return;
        }
        let (id, tip, group) =
            (cx.rng.r#gen(), cx.configuration.tip(), cx.configuration.ring().group(key.position()));
        for member in group.members.iter().filter(|member| **member != holdings.me) {
            cx.send(
                *member,
                Message::Ask { id, first: tip.epoch, question: Question::Pull { key, have: None } },
            );
        }
        self.attempt = Some(Attempt {
            id,
            key,
            tip,
            answered: Quorum::new(group.quorum()),
            newest: None,
            began: cx.now,
        });
    }

    pub fn handle_answer(
        &mut self,
        cx: &mut Context,
        holdings: &mut Holdings,
        intake: &mut Intake,
        (source, tip, id): (ServerId, Tip, u64),
        answer: Answer,
    ) -> Option<()> {
        let attempt = self
            .attempt
            .as_mut()
            .filter(|it| (it.id, it.tip, it.tip) == (id, tip, cx.configuration.tip()))?;
        let (key, Answer::Pulled { current, object, age, .. }) = (attempt.key, answer) else {
            return None;
        };
        let stamp = |object: &Option<VerifiedObject>| object.as_ref().map(|it| it.header().stamp());
        if let Some(object) = object {
            let object = Some(intake.verify(cx, source, &key, object)?);
            if stamp(&object) > stamp(&attempt.newest) {
                attempt.newest = object;
            }
        }
        if current && cx.configuration.ring().group(key.position()).has(source) {
            attempt.answered.add(source, ());
        }
        let is_enough = stamp(&attempt.newest).is_some_and(|it| is_restored_by(cx, &key, it))
            || (attempt.answered.reached() && may_go_back(cx, holdings, &key));
        let attempt = self.attempt.take_if(|_| is_enough)?;
        if !is_sound(cx, holdings, &key) {
            let held = shelf::held(cx.disk, &key).ok().flatten();
            holdings.shelf.remove(cx.disk, &key, held.as_ref());
            attempt
                .newest
                .iter()
                .for_each(|newest| holdings.shelf.replace(cx.disk, None, newest, age));
        }
        holdings.damaged.remove(&key);
        Some(())
    }
}
