//! Placement: which servers hold each position of the consistent-hashing ring.
//!
//! It is part of the stored format: a change here moves everybody's data.
//!
//! Invariants:
//! - Placement depends only on the policy and the roster, and uses only integer arithmetic.
//! - A group's members are distinct, and no more than [`zone_cap`] of them are in one zone.

use std::{collections::BTreeMap, sync::Arc};

use dbqs_crypto::Hash;
use serde::{Deserialize, Serialize};

use crate::{Policy, Range, RangeSet, Resilience, Roster, ServerId};

/// The servers that hold a range, together with the faults that they tolerate and how they store
/// large values.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "EncodedGroup", into = "EncodedGroup")]
pub struct Group {
    /// The servers, in the order of their ids.
    pub members: Vec<ServerId>,
    pub resilience: Resilience,
    /// Whether each member keeps only a fragment of a chunk.
    pub is_coded: bool,
}

/// A group as it is stored. Level 1 has no field for coding, so that takes a bit which no valid
/// count of crashes has.
#[derive(Serialize, Deserialize)]
struct EncodedGroup(Vec<ServerId>, Resilience);

const CODED_BIT: u8 = 0x80;

impl From<Group> for EncodedGroup {
    fn from(Group { members, mut resilience, is_coded }: Group) -> Self {
        resilience.crash |= if is_coded { CODED_BIT } else { 0 };
        Self(members, resilience)
    }
}

impl From<EncodedGroup> for Group {
    fn from(EncodedGroup(members, mut resilience): EncodedGroup) -> Self {
        let is_coded = resilience.crash & CODED_BIT != 0;
        resilience.crash &= !CODED_BIT;
        Self { members, resilience, is_coded }
    }
}

impl Group {
    /// Whether the server is a member of the group.
    pub fn has(&self, server: ServerId) -> bool {
        self.members.contains(&server)
    }

    /// How many of the members make a quorum.
    pub fn quorum(&self) -> usize {
        self.resilience.quorum()
    }
}

#[derive(PartialEq, Eq)]
struct Holder {
    id: ServerId,
    zone: usize,
    tokens: u32,
}

/// The consistent-hashing ring. Each storage server has tokens on it in proportion to its weight.
pub struct Ring {
    holders: Vec<Holder>,
    resilience: Resilience,
    is_coded: bool,
    zone_cap: usize,
    /// Each token's position and the index of its holder, in order.
    tokens: Vec<(u64, u32)>,
}

/// The most members that a group of `size` takes from one zone: `ceil(size / zones)`, or more if
/// small zones cannot fill their part. A server without a zone is a zone by itself. `None` if the
/// servers are too few.
pub fn zone_cap<'a>(zones: impl Iterator<Item = Option<&'a str>>, size: usize) -> Option<usize> {
    let mut named = BTreeMap::<&str, usize>::new();
    let mut lone = 0;
    for zone in zones {
        match zone {
            Some(zone) => *named.entry(zone).or_default() += 1,
            None => lone += 1,
        }
    }
    (1..=size).find(|cap| lone + named.values().map(|held| *held.min(cap)).sum::<usize>() >= size)
}

fn token_positions(holder: &Holder) -> impl Iterator<Item = u64> + '_ {
    (0..holder.tokens).map(|number| Hash::of("dbqs ring token", &(holder.id, number)).prefix())
}

/// The holders' tokens, in order. Reuses those that `previous` has, since hashing and sorting
/// millions takes seconds.
fn tokens_of(holders: &[Holder], previous: Option<&Ring>) -> Vec<(u64, u32)> {
    let mut fresh: BTreeMap<_, _> =
        holders.iter().zip(0..).map(|(it, index)| ((it.id, it.tokens), (it, index))).collect();
    let mut tokens = Vec::with_capacity(holders.iter().map(|it| it.tokens as usize).sum());
    if let Some(previous) = previous {
        let now_at = |old: &Holder| fresh.remove(&(old.id, old.tokens)).map(|(_, index)| index);
        let now_at: Vec<Option<u32>> = previous.holders.iter().map(now_at).collect();
        let kept = |(at, old): &(u64, u32)| Some((*at, (*now_at.get(*old as usize)?)?));
        tokens.extend(previous.tokens.iter().filter_map(kept));
    }
    for (holder, index) in fresh.into_values() {
        tokens.extend(token_positions(holder).map(|at| (at, index)));
    }
    // The stable sort is the one that makes use of a long sorted run.
    tokens.sort();
    tokens
}

impl Ring {
    /// The ring of a roster. It is `previous` itself if placement has not changed.
    pub fn following(previous: Option<&Arc<Self>>, policy: &Policy, roster: &Roster) -> Arc<Self> {
        let storing = roster.iter_servers().filter(|(_, server)| server.stores());
        let mut zones = BTreeMap::new();
        let holders: Vec<_> = (storing.clone().enumerate())
            .map(|(index, (id, server))| Holder {
                id,
                zone: server
                    .zone
                    .as_ref()
                    .map_or(index, |zone| *zones.entry(zone).or_insert(index)),
                tokens: u32::from(server.weight) * u32::from(policy.tokens),
            })
            .collect();
        let resilience = policy.resilience;
        let is_coded = roster.parameters.coding && resilience.allows_coding();
        if let Some(same) = previous.filter(|it| {
            (&it.holders, it.resilience, it.is_coded) == (&holders, resilience, is_coded)
        }) {
            return same.clone();
        }
        let size = resilience.group_size();
        let zone_cap =
            zone_cap(storing.map(|(_, server)| server.zone.as_deref()), size).unwrap_or(size);
        let tokens = tokens_of(&holders, previous.map(Arc::as_ref));
        Arc::new(Self { holders, resilience, is_coded, zone_cap, tokens })
    }

    /// The faults that each group tolerates.
    pub fn resilience(&self) -> Resilience {
        self.resilience
    }

    /// Whether its groups are coded.
    pub fn is_coded(&self) -> bool {
        self.is_coded
    }

    /// The group that holds a position: the first distinct servers at or after it, skipping those
    /// whose zone has its fill.
    pub fn group(&self, position: u64) -> Group {
        self.group_from(self.token_at_or_after(position))
    }

    fn token_at_or_after(&self, position: u64) -> usize {
        self.tokens.partition_point(|(at, _)| *at < position)
    }

    fn group_from(&self, token: usize) -> Group {
        let size = self.resilience.group_size();
        let (before, after) = self.tokens.split_at(token.min(self.tokens.len()));
        let mut chosen: Vec<&Holder> = Vec::with_capacity(size);
        for holder in
            after.iter().chain(before).filter_map(|(_, at)| self.holders.get(*at as usize))
        {
            let in_zone = chosen.iter().filter(|other| other.zone == holder.zone).count();
            if in_zone < self.zone_cap && chosen.iter().all(|other| other.id != holder.id) {
                chosen.push(holder);
            }
            if chosen.len() == size {
                break;
            }
        }
        let mut members: Vec<_> = chosen.iter().map(|holder| holder.id).collect();
        members.sort_unstable();
        Group { members, resilience: self.resilience, is_coded: self.is_coded }
    }

    /// Cuts `range` wherever its group changes, and returns each part with its group.
    pub fn groups_over(&self, range: Range) -> Vec<(Range, Group)> {
        let mut parts: Vec<(Range, Group)> = Vec::new();
        let mut rest = Some(range);
        while let Some(remaining) = rest {
            let token = self.token_at_or_after(remaining.first());
            let end = self.tokens.get(token).map_or(u64::MAX, |(at, _)| *at);
            let (part, group) =
                (remaining.through(end).unwrap_or(remaining), self.group_from(token));
            match parts.last_mut() {
                Some((last, same)) if *same == group => *last = last.join(part).unwrap_or(*last),
                _ => parts.push((part, group)),
            }
            rest = remaining.after(end);
        }
        parts
    }

    /// The positions that `server` holds: those whose group it is in.
    pub fn ranges_of(&self, server: ServerId) -> RangeSet {
        let Some(holder) = self.holders.iter().find(|holder| holder.id == server) else {
            return RangeSet::default();
        };
        let count = self.tokens.len();
        let mut ranges = Vec::new();
        for own in token_positions(holder) {
            // Starting earlier only puts more servers ahead of this one, so the walk back from a
            // token can stop at the first group without it, or at its own token before.
            let mut token = self.tokens.partition_point(|(at, _)| *at <= own) + count - 1;
            for step in 0..count {
                let index = token % count;
                let Some(&(at, owner)) = self.tokens.get(index) else { break };
                let own_earlier = at != own && self.holders.get(owner as usize) == Some(holder);
                if own_earlier || (at != own && !self.group_from(index).has(server)) {
                    break;
                }
                if step > 0 || self.group_from(index).has(server) {
                    ranges.extend(self.arcs_ending_at(index));
                }
                token -= 1;
            }
        }
        ranges.into()
    }

    /// The positions from which `token` is the first one reached.
    fn arcs_ending_at(&self, token: usize) -> impl Iterator<Item = Range> {
        let position = |index: usize| self.tokens.get(index).map(|(at, _)| *at);
        let up_to = position(token).and_then(|at| Range::ALL.through(at));
        let (arc, wrapped) = match token.checked_sub(1).and_then(position) {
            Some(before) => (up_to.and_then(|range| range.after(before)), None),
            None => (up_to, self.tokens.last().and_then(|(at, _)| Range::ALL.after(*at))),
        };
        arc.into_iter().chain(wrapped)
    }
}
