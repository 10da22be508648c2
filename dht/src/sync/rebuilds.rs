//! Completes a piece of which a pass has been sent only a fragment, by asking further sources for theirs.
//!
//! It asks as few as it can. If nothing decodes, it goes on until enough sources have delivered what they
//! have. The piece's write was then not complete when the group began, and sync goes on without it.
//!
//! Invariant: a piece that does not decode is marked as synced only when a sync condition is met.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use dbqs_config::{Epoch, ServerId, Time};
use rand::Rng as _;

use super::{
    condition::{self, SyncCondition},
    gathering::Gathering,
    intake,
    message::{Message, Question, Statuses},
    pace, source,
};
use crate::{
    Context,
    protocol::{coding::VerifiedCopy, object::ObjectKey},
    replica::storage::LocalState,
};

/// A source that has failed us is asked last for this long.
const SHUNNED_FOR: Duration = Duration::from_secs(60);
/// So many fragments may be ahead of the one that is awaited, on the same link.
const FRAGMENTS_AHEAD: usize = 4;

/// The rebuilds that are under way. Each pass bounds how many it starts.
#[derive(Default)]
pub struct Rebuilds {
    running: BTreeMap<ObjectKey, Rebuild>,
    sources: Sources,
}

/// What is known of the sources, which decides whom to ask first and how long to wait.
#[derive(Default)]
struct Sources {
    shunned_until: BTreeMap<ServerId, Time>,
    /// Those that have left a question unanswered, and have said nothing since.
    silent: BTreeSet<ServerId>,
    /// How often the time-out has been doubled, because answers did not arrive in time.
    slowness: u32,
}

struct Rebuild {
    id: u64,
    key: ObjectKey,
    /// The first epoch of the group that we sync for, or `None` in a repair.
    first: Option<Epoch>,
    conditions: Vec<SyncCondition>,
    gathering: Gathering,
    fragment_bytes: usize,
    /// The next is last.
    unasked: Vec<ServerId>,
    /// Those that have not answered, each with its time-out until that has passed.
    awaited: BTreeMap<ServerId, Option<Time>>,
    /// The statuses of the sources that have delivered what they have.
    delivered: BTreeMap<ServerId, Statuses>,
}

/// A source's answer to a rebuild, with its copy verified.
pub struct Delivery {
    pub statuses: Statuses,
    pub copy: Option<VerifiedCopy>,
    pub age: Duration,
}

impl Sources {
    fn shun(&mut self, now: Time, source: ServerId) {
        self.shunned_until.retain(|_, until| now < *until);
        self.shunned_until.insert(source, now + SHUNNED_FOR);
    }

    fn is_shunned(&self, now: Time, source: &ServerId) -> bool {
        self.silent.contains(source) || self.shunned_until.get(source).is_some_and(|it| now < *it)
    }
}

impl Rebuild {
    /// Asks as many further sources as fragments are missing. Returns whether the rebuild goes on.
    fn advance(&mut self, cx: &mut Context, local: &mut LocalState, sources: &mut Sources) -> bool {
        std::mem::take(&mut self.gathering.forgers)
            .into_iter()
            .for_each(|forger| sources.shun(cx.now, forger));
        let Ok(held) = local.header_row(cx.disk, &self.key) else { return false };
        if held.is_some_and(|it| intake::is_enough(cx, local, &self.key, it.form(), self.first)) {
            return false;
        }
        if let Some(first) =
            self.first.filter(|_| self.conditions.iter().any(|it| it.is_met_by(&self.delivered)))
        {
            local.mark_synced_ahead(self.key, first);
            return false;
        }
        for (source, until) in &mut self.awaited {
            if until.take_if(|until| *until <= cx.now).is_some() && sources.silent.insert(*source) {
                sources.shun(cx.now, *source);
                sources.slowness = (sources.slowness + 1).min(pace::MAX_DOUBLINGS);
            }
        }
        let expected = |own: &Self| own.awaited.values().flatten().count();
        while expected(self) < self.gathering.missing()
            && let Some(source) = self.unasked.pop()
        {
            let until = match sources.silent.contains(&source) {
                true => pace::patience(cx.now, 0, 0),
                false => {
                    pace::patience(cx.now, FRAGMENTS_AHEAD * self.fragment_bytes, sources.slowness)
                }
            };
            self.awaited.insert(source, Some(until));
            let first = self.first.unwrap_or(cx.configuration.epoch());
            let question = Question::Pull { key: self.key, have: None };
            cx.send(source, Message::Ask { id: self.id, first, question });
        }
        expected(self) > 0
    }
}

impl Rebuilds {
    /// Whether this piece is being rebuilt.
    pub fn has(&self, key: &ObjectKey) -> bool {
        self.running.contains_key(key)
    }

    /// Takes the fragment that `source` has sent to a pass, and starts a rebuild if that is not enough.
    pub fn start(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        first: Option<Epoch>,
        (source, copy): (ServerId, VerifiedCopy),
        age: Duration,
    ) -> Option<()> {
        let (key, fragment_bytes) = (copy.header().key(), copy.value().len());
        let own = intake::keep_seal(cx, local, copy.header(), age);
        if self.has(&key) || own.is_some_and(|form| intake::is_enough(cx, local, &key, form, first))
        {
            return None;
        }
        let range_state = local.range_map.at(key.position())?;
        let (conditions, mut unasked) = match first {
            Some(first) => {
                let assignment = range_state.unsynced.iter().find(|it| it.first == first)?;
                let conditions = condition::conditions(cx.configuration, assignment);
                let sources = conditions.iter().flat_map(|it| &it.sources).map(|it| it.0);
                let unasked = Vec::from_iter(BTreeSet::from_iter(sources));
                (conditions, unasked)
            }
            None => (Vec::new(), cx.configuration.ring().group(key.position()).members),
        };
        unasked.retain(|it| *it != local.me && cx.configuration.peer(*it).is_some());
        // The pass's source is asked again only for its statuses, and a new member is likely to have nothing.
        let is_new = |it: &ServerId| {
            conditions.first().is_some_and(|old| old.sources.iter().all(|old| old.0 != *it))
        };
        unasked.sort_by_cached_key(|it| {
            let rank = (*it == source, self.sources.is_shunned(cx.now, it), is_new(it));
            (std::cmp::Reverse(rank), cx.rng.r#gen::<u8>())
        });
        let mut gathering = Gathering::default();
        gathering.take_own(cx, local, &key)?;
        gathering.take(cx, local, (source, copy), age).then_some(())?;
        let own = first.map(|first| (local.me, source::object_statuses(local, first, &key)));
        let mut rebuild = Rebuild {
            id: cx.rng.r#gen(),
            key,
            first,
            conditions,
            gathering,
            fragment_bytes,
            unasked,
            awaited: BTreeMap::new(),
            delivered: own.into_iter().collect(),
        };
        if rebuild.advance(cx, local, &mut self.sources) {
            self.running.insert(key, rebuild);
        }
        Some(())
    }

    /// Notes an answer of `source`, to any question. Gives the piece if a rebuild awaits that answer.
    pub fn heard(&mut self, source: ServerId, id: u64) -> Option<ObjectKey> {
        self.sources.silent.remove(&source);
        let mut running = self.running.values();
        running.find(|it| it.id == id && it.awaited.contains_key(&source)).map(|it| it.key)
    }

    /// Takes the answer that `heard` has named. It is `None` if the source has failed.
    pub fn handle_answer(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        (source, key): (ServerId, ObjectKey),
        delivery: Option<Delivery>,
    ) {
        let Some(mut rebuild) = self.running.remove(&key) else { return };
        let bytes = FRAGMENTS_AHEAD * rebuild.fragment_bytes;
        let patience = pace::patience(Time::ZERO, bytes, self.sources.slowness);
        if rebuild
            .awaited
            .remove(&source)
            .flatten()
            .is_some_and(|it| cx.now + patience * 3 / 4 < it)
        {
            self.sources.slowness = self.sources.slowness.saturating_sub(1);
        }
        match delivery {
            Some(Delivery { statuses, copy, age }) => {
                if copy.is_none_or(|copy| rebuild.gathering.take(cx, local, (source, copy), age)) {
                    rebuild.delivered.insert(source, statuses);
                }
            }
            None => self.sources.shun(cx.now, source),
        }
        if rebuild.advance(cx, local, &mut self.sources) {
            self.running.insert(key, rebuild);
        }
    }

    /// Turns to other sources where an answer is overdue, and drops the rebuilds that have failed.
    pub fn handle_tick(&mut self, cx: &mut Context, local: &mut LocalState) {
        self.running.retain(|_, rebuild| rebuild.advance(cx, local, &mut self.sources));
    }
}
