//! Replaces a copy that cannot be read.
//!
//! Any copy of the version that we acknowledged, or of a later one, will do. If nobody has one, or
//! we no longer know the version, we take the newest among a quorum of the others. That may roll
//! our copy back, so it waits for the next epoch: only then can no write still complete on our
//! acknowledgement. A fragment is healed by a whole copy, which then shrinks like any other.
//!
//! Invariants:
//! - A copy is rolled back only under a later configuration than the one in which healing first saw
//!   the damage, and only once a quorum of ready members has answered under the current one.
//! - A copy that has become readable meanwhile is left alone.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{ServerId, Time, Tip};
use rand::Rng as _;

use super::{
    family,
    gathering::Gathering,
    intake::{self, Intake},
    message::{Answer, Message, Question},
    pace,
};
use crate::{
    Context,
    protocol::{
        coding::VerifiedCopy,
        manifest::CHUNK_BYTES,
        object::{Class, ObjectKey, Stamp, VerifiedObject},
    },
    replica::storage::{LocalState, objects},
};

/// The least time that an attempt spends on one object, so that one that cannot be healed yet costs
/// little.
const SHORTEST_TURN: Duration = Duration::from_secs(1);

/// Heals the damaged objects one at a time, giving each a turn.
#[derive(Default)]
pub struct Healing {
    attempt: Option<Attempt>,
    last_tried: Option<ObjectKey>,
    /// How often the length of a turn has been doubled, because copies did not arrive in time.
    slowness: u32,
}

/// The attempt to heal one object. It outlasts epochs, and also its own turn if no other object
/// waits, so that a copy that is still on its way counts when it arrives.
struct Attempt {
    id: u64,
    key: ObjectKey,
    /// The sources that have been asked in this turn. Each has `None` until it answers.
    sources: BTreeMap<ServerId, Option<Heard>>,
    gathering: Gathering,
    newest: Option<VerifiedObject>,
    /// How much of its lease had passed, if `newest` is a pending chunk.
    age: Duration,
    began: Time,
    /// When to stop waiting for sources that have not answered.
    until: Time,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Heard {
    tip: Tip,
    /// The source was a ready member of the object's group in that epoch.
    is_ready: bool,
}

impl Attempt {
    fn is_awaiting(&self) -> bool {
        self.sources.values().any(Option::is_none)
    }

    fn is_turn_over(&self, cx: &Context) -> bool {
        let is_current =
            |heard: &Option<Heard>| heard.is_some_and(|it| it.tip >= cx.configuration.tip());
        self.began + SHORTEST_TURN <= cx.now
            && (self.until <= cx.now || self.sources.values().all(is_current))
    }

    /// Asks the members that have not been asked, or that answered in an earlier epoch.
    fn ask(&mut self, cx: &mut Context, me: ServerId) {
        let (id, key, tip) = (self.id, self.key, cx.configuration.tip());
        let have = self.newest.as_ref().map(|it| it.header().stamp());
        for member in cx.configuration.ring().group(key.position()).members {
            let asked = self.sources.get(&member);
            if member != me && asked.is_none_or(|heard| heard.is_some_and(|it| it.tip < tip)) {
                self.sources.insert(member, None);
                let question = Question::Pull { key, have };
                cx.send(member, Message::Ask { id, first: tip.epoch, question });
            }
        }
    }

    /// Whether a quorum of the current group has answered in the current epoch.
    fn has_quorum(&self, cx: &Context) -> bool {
        let group = cx.configuration.ring().group(self.key.position());
        let counts = Some(Heard { tip: cx.configuration.tip(), is_ready: true });
        let answered = group.members.iter().filter(|it| self.sources.get(it) == Some(&counts));
        answered.count() >= group.quorum()
    }
}

/// Whether the object needs no healing: it can be read, or it is no longer ours to keep.
fn is_sound(cx: &Context, local: &mut LocalState, key: &ObjectKey) -> bool {
    local.range_map.at(key.position()).is_none() || local.object(cx.disk, key).is_ok()
}

/// Whether the newest among a quorum may take the place of our copy.
fn may_go_back(cx: &Context, local: &LocalState, key: &ObjectKey) -> bool {
    matches!(local.damaged.get(key), Some(Some(since)) if *since < cx.configuration.tip())
}

/// Whether `other` is sure to be no older than what we acknowledged. Blobs have no versions.
fn is_restored_by(cx: &Context, key: &ObjectKey, other: Stamp) -> bool {
    key.class == Class::Blob
        || matches!(objects::header_row(cx.disk, key), Ok(Some(it)) if it.stamp <= other)
}

impl Healing {
    /// Moves on to the next damaged object when a turn is over, and asks its group for copies.
    pub fn handle_tick(&mut self, cx: &mut Context, local: &mut LocalState) {
        local
            .damaged
            .values_mut()
            .for_each(|since| _ = since.get_or_insert(cx.configuration.tip()));
        self.attempt.take_if(|attempt| !local.damaged.contains_key(&attempt.key));
        if self.attempt.as_ref().is_none_or(|attempt| attempt.is_turn_over(cx)) {
            self.begin_turn(cx, local);
        }
        self.attempt.iter_mut().for_each(|attempt| attempt.ask(cx, local.me));
    }

    fn begin_turn(&mut self, cx: &mut Context, local: &mut LocalState) {
        let before = self.attempt.take();
        if before.as_ref().is_some_and(|it| it.is_awaiting() && it.newest.is_none()) {
            self.slowness = (self.slowness + 1).min(pace::MAX_DOUBLINGS);
        }
        let damaged = || local.damaged.keys();
        let next = damaged().find(|key| Some(**key) > self.last_tried).or(damaged().next());
        let Some(key) = next.copied() else { return };
        self.last_tried = Some(key);
        if is_sound(cx, local, &key) {
            local.damaged.remove(&key);
            return;
        }
        let held = objects::header_row(cx.disk, &key);
        let is_version_unknown = key.class != Class::Blob && held.is_err();
        if is_version_unknown && !may_go_back(cx, local, &key) {
            return;
        }
        // Every other member sends its copy, and all of those may come over one link.
        let length = held.ok().flatten().map_or(CHUNK_BYTES, |it| it.length as usize);
        let bytes = length * (cx.configuration.policy().resilience.group_size() - 1);
        let (id, gathering, newest, age) = match before.filter(|it| it.key == key) {
            Some(before) => (before.id, before.gathering, before.newest, before.age),
            None => (cx.rng.r#gen(), Gathering::default(), None, Duration::ZERO),
        };
        let until = pace::patience(cx.now, bytes, self.slowness);
        self.attempt = Some(Attempt {
            id,
            key,
            sources: BTreeMap::new(),
            gathering,
            newest,
            age,
            began: cx.now,
            until,
        });
    }

    /// Takes a source's copy, and replaces ours as soon as that is safe. Returns `Some` if the
    /// object is now healed.
    pub fn handle_answer(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        intake: &mut Intake,
        (source, tip, id): (ServerId, Tip, u64),
        answer: Answer,
    ) -> Option<()> {
        let attempt = self.attempt.as_mut().filter(|it| it.id == id)?;
        let heard = attempt.sources.get_mut(&source)?.insert(Heard { tip, is_ready: false });
        let (key, Answer::Pulled { current, object, age, family, .. }) = (attempt.key, answer)
        else {
            return None;
        };
        // A record rests on nothing else, and until it is healed no bare proposal can be stored.
        if key.class != Class::Record && !family::keep(cx, local, intake, (source, &key), family) {
            return None;
        }
        let stamp = |object: &Option<VerifiedObject>| object.as_ref().map(|it| it.header().stamp());
        if let Some(object) = object {
            let copy = intake.verify(cx, source, &key, object)?;
            if matches!(&copy, VerifiedCopy::Whole(it) if !intake::is_backed(cx, it)) {
                return None;
            }
            // A fragment brings a higher seal for a chunk that is in hand.
            attempt.newest = attempt.newest.take().map(|it| it.resealed(copy.header()));
            if let Some((whole, age)) = attempt.gathering.add(cx, source, copy, age)
                && Some(whole.header().stamp()) > stamp(&attempt.newest)
            {
                (attempt.newest, attempt.age) = (Some(whole), age);
            }
        }
        heard.is_ready = current;
        let is_enough = stamp(&attempt.newest).is_some_and(|it| is_restored_by(cx, &key, it))
            || (attempt.has_quorum(cx) && may_go_back(cx, local, &key));
        let attempt = self.attempt.take_if(|_| is_enough)?;
        if cx.now - attempt.began < (attempt.until - attempt.began) / 4 {
            self.slowness = self.slowness.saturating_sub(1);
        }
        if !is_sound(cx, local, &key) {
            let held = objects::header_row(cx.disk, &key).ok().flatten();
            local.objects.remove(cx.disk, &key, held.as_ref());
            if let Some(newest) = attempt.newest {
                local.objects.replace(cx.disk, None, &VerifiedCopy::Whole(newest), attempt.age);
            }
        }
        local.damaged.remove(&key);
        Some(())
    }
}
