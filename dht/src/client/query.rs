//! The read phase: what the replicas of one epoch's group have shown, and what follows from it.

use std::{cmp::Reverse, collections::BTreeMap};

use bytes::Bytes;
use dbqs_config::{Configuration, Quorum, ServerId};
use dbqs_crypto::Invalid;

use super::Found;
use crate::{
    message::Answer,
    object::{ObjectKey, Payload, SignedHeader, Stamp, VerifiedHeader, VerifiedObject},
};

pub struct Query {
    key: ObjectKey,
    /// Each member's first answer. `None`, for "absent", is below every stamp.
    first: Quorum<ServerId, Option<Stamp>>,
    /// The newest that each member has shown.
    shown: BTreeMap<ServerId, Option<VerifiedHeader>>,
    /// The newest object whose value has arrived.
    in_hand: Option<VerifiedObject>,
}

pub enum Verdict {
    /// A quorum holds it already.
    Agreed(Option<Box<Found>>),
    /// It is the result, but only once a quorum holds it.
    WriteBack(Box<VerifiedObject>),
}

fn stamp(header: &Option<VerifiedHeader>) -> Option<Stamp> {
    header.as_ref().map(VerifiedHeader::stamp)
}

/// A version counts only with its signed header, and for this very object. Else a liar could name
/// the highest counter there is, and no write would ever follow it.
pub fn check_header(
    configuration: &Configuration,
    key: ObjectKey,
    signed: SignedHeader,
) -> Result<VerifiedHeader, Invalid> {
    let header = signed.verify(configuration.cluster())?;
    let listed = configuration.roster().accounts.contains_key(&header.account);
    if listed && header.key() == key { Ok(header) } else { Err(Invalid) }
}

impl Query {
    pub fn new(key: ObjectKey, quorum: usize) -> Self {
        Self { key, first: Quorum::new(quorum), shown: BTreeMap::new(), in_hand: None }
    }

    pub fn add(
        &mut self,
        configuration: &Configuration,
        from: ServerId,
        answer: Answer,
    ) -> Result<(), Invalid> {
        let header = match answer {
            Answer::Absent => None,
            Answer::Found { signed, value } => {
                let header = check_header(configuration, self.key, signed)?;
                let value = value.or_else(|| (header.length == 0).then(Bytes::new));
                if let Some(value) = value.filter(|_| Some(header.stamp()) > self.stamp_in_hand()) {
                    self.in_hand = Some(header.clone().with_value(value)?);
                }
                Some(header)
            }
            _ => return Err(Invalid),
        };
        self.first.add(from, stamp(&header));
        let shown = self.shown.entry(from).or_default();
        if stamp(&header) > stamp(shown) {
            *shown = header;
        }
        Ok(())
    }

    fn stamp_in_hand(&self) -> Option<Stamp> {
        self.in_hand.as_ref().map(|object| object.header().stamp())
    }

    pub fn has_quorum(&self) -> bool {
        self.first.reached()
    }

    pub fn shown_by(&self, server: ServerId) -> Option<&Option<VerifiedHeader>> {
        self.shown.get(&server)
    }

    pub fn highest_counter(&self) -> u64 {
        self.shown.values().filter_map(stamp).map(|it| it.version.counter).max().unwrap_or(0)
    }

    /// The members that have shown something newer than what is in hand, the newest first.
    pub fn ahead(&self) -> Vec<ServerId> {
        let ahead = self.shown.iter().filter(|(_, header)| stamp(header) > self.stamp_in_hand());
        let mut ahead: Vec<_> = ahead.collect();
        ahead.sort_by_key(|(_, header)| Reverse(stamp(header)));
        ahead.into_iter().map(|(server, _)| *server).collect()
    }

    /// Whatever copy is in hand, however many hold it.
    pub fn take_copy(&mut self) -> Option<Box<Found>> {
        let Payload { header, value } = self.in_hand.take()?.into_payload();
        Some(Found { header, value }.into())
    }

    pub fn verdict(&mut self, with_value: bool) -> Option<Verdict> {
        let agreed = |on: Option<Stamp>| self.first.reached_by(|answer| *answer == on);
        if agreed(None) {
            return Some(Verdict::Agreed(None));
        }
        if !with_value
            && let Some(header) = self.shown.values().flatten().find(|it| agreed(Some(it.stamp())))
        {
            let found = Found { header: header.clone(), value: None };
            return Some(Verdict::Agreed(Some(found.into())));
        }
        // A liar can show the newest header and withhold its value. So an answer counts only once
        // that version, or a higher one, is in hand; the correct members are a quorum without it.
        let best = self.stamp_in_hand();
        if !self.first.reached_by(|answer| *answer <= best) {
            return None;
        }
        if agreed(best) {
            return Some(Verdict::Agreed(Some(self.take_copy()?)));
        }
        Some(Verdict::WriteBack(self.in_hand.take()?.into()))
    }
}
