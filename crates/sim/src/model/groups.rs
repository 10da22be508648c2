//! The successive groups of one range, and what the shipped code makes of them.

use std::collections::BTreeMap;

use dbqs_config::{Epoch, Group, Resilience, ServerId};
use dbqs_crypto::Hash;
use dbqs_dht::{
    replica::{Assignment, RangeState},
    sync::{message::SourceStatus, usual_conditions},
};

pub const RESILIENCE: Resilience = Resilience { byzantine: 1, crash: 0 };
/// The correct servers are those below it.
pub const LIAR: u8 = 6;
const GROUPS: usize = 3;

/// A set of servers, or of the indexes of fragments.
pub type Set = u8;

/// Epochs are the places of the groups.
pub struct Groups {
    members: &'static [[u8; 4]],
    /// Whether a sync condition is met: by the group, and the sets of ready and of synced sources.
    is_synced_by: Vec<[[bool; 1 << LIAR]; 1 << LIAR]>,
    /// By the server, and its `epoch`, `synced` and `released`.
    range_states: Vec<[[[RangeState; GROUPS]; GROUPS]; GROUPS]>,
}

pub fn id(server: u8) -> ServerId {
    ServerId(Hash([server; 32]))
}

pub fn epoch(place: u8) -> Epoch {
    Epoch(u64::from(place) + 1)
}

fn table<T, const N: usize>(entry: impl Fn(u8) -> T) -> [T; N] {
    std::array::from_fn(|at| entry(at as u8))
}

fn group(members: &[[u8; 4]], place: u8) -> Group {
    let (own, next) = (members[usize::from(place)], members.get(usize::from(place) + 1));
    // The same members make a new group only if coding is switched on.
    Group { members: own.map(id).into(), resilience: RESILIENCE, is_coded: next != Some(&own) }
}

impl Groups {
    pub fn new(members: &'static [[u8; 4]]) -> Self {
        let count = members.len() as u8;
        let group = |place| group(members, place);
        let assignment = |place: u8| Assignment {
            first: epoch(place),
            group: group(place),
            previous: group(place.saturating_sub(1)),
        };
        let range_state = |server: u8, now: u8, synced: u8, released: u8| {
            let is_founder = group(0).has(id(server)) && released == 0;
            let mut state = if is_founder { RangeState::first() } else { RangeState::default() };
            for place in released + 1..=now.min(count - 1) {
                match group(place).has(id(server)) {
                    true => state.assign(assignment(place)),
                    false => state.left = true,
                }
                if place == synced {
                    state.mark_synced(epoch(place));
                }
            }
            state
        };
        let range_states = |server| {
            table(|now| {
                table(|synced| table(|released| range_state(server, now, synced, released)))
            })
        };
        let is_synced_by = |place| {
            let conditions = usual_conditions(&assignment(place));
            let is_met = |ready: Set, synced: Set| {
                let statuses = |from: u8| {
                    let sets =
                        [(SourceStatus::Ready, ready), (SourceStatus::Synced, synced)].into_iter();
                    (
                        id(from),
                        sets.filter(|it| from == LIAR || it.1 >> from & 1 == 1)
                            .map(|it| it.0)
                            .collect(),
                    )
                };
                let delivered = BTreeMap::from_iter((0..=LIAR).map(statuses));
                conditions.iter().any(|it| it.is_met_by(&delivered))
            };
            table(|ready| table(|synced| is_met(ready, synced)))
        };
        Self {
            members,
            is_synced_by: (0..count).map(is_synced_by).collect(),
            range_states: (0..LIAR).map(range_states).collect(),
        }
    }

    pub fn group(&self, place: u8) -> Group {
        group(self.members, place)
    }

    /// The correct members of a group.
    pub fn members(&self, place: u8) -> impl Iterator<Item = u8> + Clone {
        self.members[usize::from(place)].into_iter().filter(|it| *it != LIAR)
    }

    /// The last group that has this server.
    pub fn last_of(&self, server: u8) -> Option<u8> {
        self.members.iter().rposition(|it| it.contains(&server)).map(|it| it as u8)
    }

    pub fn liars(&self, place: u8) -> usize {
        RESILIENCE.group_size() - self.members(place).count()
    }

    /// The state of a server that is in the epoch `now`, is synced for the group `synced`, and unless
    /// `released` is zero, has released the range in that epoch.
    pub fn range_state(&self, server: u8, now: u8, synced: u8, released: u8) -> &RangeState {
        let [server, now, synced, released] = [server, now, synced, released].map(usize::from);
        &self.range_states[server][now][synced][released]
    }

    /// Whether a member is synced for a group, once these sources and the liar have delivered.
    pub fn is_synced_by(&self, place: u8, ready: Set, synced: Set) -> bool {
        self.is_synced_by[usize::from(place)][usize::from(ready)][usize::from(synced)]
    }
}
