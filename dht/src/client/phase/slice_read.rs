//! A cheap first try at reading a range of a chunk: it asks only the members whose fragments have those
//! very bytes. Anything unexpected leads to reading the whole chunk.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use dbqs_config::{Group, ServerId, Time};

use super::round::Round;
use crate::{
    client::{Stretch, selector::ReplicaSelector},
    protocol::{
        coding::{LONGEST_UNCODED_BYTES, Label},
        message::{Action, Answer, Target},
    },
};

/// A member that is sending something is waited for as if it sent the range at this rate.
const SLOWEST_BYTES_PER_MS: usize = 128;

/// A slice read within one epoch.
pub struct SliceRead {
    target: Target,
    /// In the order of their ranges.
    parts: Vec<Part>,
}

struct Part {
    member: ServerId,
    range: Range<usize>,
    bytes: Option<Bytes>,
}

/// What follows from a slice read's answers so far.
pub enum SliceOutcome {
    Pending,
    Read(Vec<Bytes>),
    /// The member has not got the range, or will not say.
    Lacking,
    Forged,
}

impl SliceRead {
    /// Plans whom to ask for what. Returns `None` if one of them is unlikely to answer soon.
    pub fn new(
        now: Time,
        target: &Target,
        Stretch { body_bytes, range }: &Stretch,
        group: &Group,
        selector: &ReplicaSelector,
    ) -> Option<Self> {
        let key = target.object_key();
        let part = |member, range| Part { member, range, bytes: None };
        let in_fragment = |member: &ServerId| {
            let label = Label::of(group, &key, *member).filter(|it| it.is_data())?;
            let held = label.layout.data_range(*body_bytes, label.index);
            Some(part(*member, held.start.max(range.start)..held.end.min(range.end)))
                .filter(|it| !it.range.is_empty())
        };
        let mut parts: Vec<_> = match group.is_coded && *body_bytes > LONGEST_UNCODED_BYTES as usize
        {
            true => group.members.iter().filter_map(in_fragment).collect(),
            false => {
                let (draw, load) = (key.id.0[0].into(), |it| selector.flows.owed_by(it));
                vec![part(selector.choose(now, &group.members, draw, load)?, range.clone())]
            }
        };
        parts.sort_by_key(|it| it.range.start);
        let is_whole = parts.iter().map(|it| it.range.len()).sum::<usize>() == range.len();
        let is_prompt = parts.iter().all(|it| !selector.is_straggler(now, it.member));
        (is_whole && is_prompt && !parts.is_empty()).then(|| Self { target: target.clone(), parts })
    }

    /// The members that are asked.
    pub fn members(&self) -> Vec<ServerId> {
        self.parts.iter().map(|it| it.member).collect()
    }

    /// What to ask of one of them.
    pub fn action(&self, server: ServerId) -> Action {
        let range = self.parts.iter().find(|it| it.member == server).map(|it| it.range.clone());
        Action::ReadSlice { target: self.target.clone(), range: range.unwrap_or_default() }
    }

    /// Takes a member's answer. A slice proves itself, so it counts in whatever epoch it was sent.
    pub fn add(&mut self, from: ServerId, answer: Answer) -> SliceOutcome {
        let part = self.parts.iter_mut().find(|it| it.member == from);
        let (Answer::Slice(slice), Some(part), Target::UploadChunk(name, _)) =
            (answer, part, &self.target)
        else {
            return SliceOutcome::Lacking;
        };
        let Some(bytes) = slice.open(&name.content, &part.range) else {
            return SliceOutcome::Forged;
        };
        part.bytes = Some(bytes.into());
        let all: Option<Vec<_>> = self.parts.iter().map(|it| it.bytes.clone()).collect();
        all.map_or(SliceOutcome::Pending, SliceOutcome::Read)
    }

    /// A member that is not worth waiting for any longer.
    pub fn overdue(
        &self,
        now: Time,
        round: &Round,
        selector: &ReplicaSelector,
    ) -> Option<ServerId> {
        let bytes: usize = self.parts.iter().map(|it| it.range.len()).sum();
        let sending = Duration::from_millis((bytes / SLOWEST_BYTES_PER_MS) as u64);
        let patience =
            |is_arriving| selector.hedge_after(u32::MAX) + sending * u32::from(is_arriving);
        let mut awaited = round.awaited();
        awaited
            .find(|(_, transit)| round.began + patience(transit.is_arriving) <= now)
            .map(|it| it.0)
    }
}
