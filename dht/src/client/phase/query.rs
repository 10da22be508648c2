//! A record's read phase: what the replicas of one epoch's group have shown, and what follows from it.
//!
//! Invariants:
//! - A header counts only once its signature has been checked, or `b + 1` members have shown it.
//! - A value is accepted only if it matches its header.
//! - Each member counts once towards a quorum.

use std::{cmp::Reverse, collections::BTreeMap};

use bytes::Bytes;
use dbqs_config::{Configuration, Quorum, Resilience, ServerId};
use dbqs_crypto::Invalid;

use crate::{
    client::Found,
    protocol::{
        message::Answer,
        object::{ObjectKey, Payload, SignedHeader, Stamp, VerifiedHeader, VerifiedObject},
    },
};

/// Collects the answers of one read phase, and decides its outcome.
pub struct Query {
    key: ObjectKey,
    resilience: Resilience,
    /// Answers that do not count yet. Most never need their signature checked, because other
    /// members show the same header.
    unchecked: Vec<(ServerId, SignedHeader, Option<Bytes>)>,
    /// Members whose answers have turned out false, for the caller to take.
    pub forgers: Vec<ServerId>,
    /// Who sent the value that is in hand.
    pub deliverer: Option<ServerId>,
    /// Each member's first answer. `None`, for "absent", is below every stamp.
    first: Quorum<ServerId, Option<Stamp>>,
    /// The newest that each member has shown.
    shown: BTreeMap<ServerId, Option<VerifiedHeader>>,
    /// The newest object whose value has arrived.
    in_hand: Option<VerifiedObject>,
}

/// The result of a read phase.
pub enum ReadOutcome {
    /// A quorum already holds this version, or agrees that the object is absent.
    Agreed(Option<Box<Found>>),
    /// This object is the result, but it must first be written back to a quorum.
    WriteBack(Box<VerifiedObject>),
}

fn stamp(header: &Option<VerifiedHeader>) -> Option<Stamp> {
    header.as_ref().map(VerifiedHeader::stamp)
}

/// Verifies a header, and checks that it is for the object `key`.
///
/// A version counts only with its signed header, and for this very object. Otherwise a liar could
/// name the highest counter there is, and no write would ever follow it.
pub fn check_header(
    configuration: &Configuration,
    key: ObjectKey,
    signed: SignedHeader,
) -> Result<VerifiedHeader, Invalid> {
    signed.verify(configuration).ok().filter(|header| header.key() == key).ok_or(Invalid)
}

impl Query {
    /// Begins with no answers, for the object `key`.
    pub fn new(key: ObjectKey, resilience: Resilience) -> Self {
        let (unchecked, forgers, shown) = Default::default();
        let first = Quorum::new(resilience.quorum());
        Self { key, resilience, unchecked, forgers, deliverer: None, first, shown, in_hand: None }
    }

    /// Takes a member's answer. A header that is new to us does not count until `b + 1` members
    /// have shown it, or `check` has verified it.
    pub fn add(&mut self, from: ServerId, answer: Answer) {
        let (signed, value) = match answer {
            Answer::Found { signed, value } => (signed, value),
            Answer::Absent => return self.count(from, None, None),
            _ => return self.forgers.push(from),
        };
        self.unchecked.retain(|(earlier, ..)| *earlier != from);
        if let Some(known) = self.shown.values().flatten().find(|it| *it.signed() == signed) {
            return self.count(from, Some(known.clone()), value);
        }
        let alike = self.unchecked.iter().filter(|(_, other, _)| *other == signed).count();
        if alike + 1 < self.resilience.one_correct() {
            return self.unchecked.push((from, signed, value));
        }
        self.accept(from, signed.vouched_for(self.key), value);
    }

    /// Checks the signatures of the headers that too few members have shown, from those senders for
    /// which `worth_it` is true.
    pub fn check(&mut self, configuration: &Configuration, worth_it: impl Fn(ServerId) -> bool) {
        while let Some(at) = self.unchecked.iter().position(|(from, ..)| worth_it(*from)) {
            let (from, signed, value) = self.unchecked.remove(at);
            match check_header(configuration, self.key, signed) {
                Ok(header) => self.accept(from, header, value),
                Err(Invalid) => self.forgers.push(from),
            }
        }
    }

    /// Counts an answer whose header is known to be valid, and those that were waiting with the
    /// same header.
    fn accept(&mut self, from: ServerId, header: VerifiedHeader, value: Option<Bytes>) {
        while let Some(at) =
            self.unchecked.iter().position(|(_, other, _)| other == header.signed())
        {
            let (other, _, value) = self.unchecked.remove(at);
            self.count(other, Some(header.clone()), value);
        }
        self.count(from, Some(header), value);
    }

    fn count(&mut self, from: ServerId, header: Option<VerifiedHeader>, value: Option<Bytes>) {
        if let Some(header) = header.as_ref().filter(|it| Some(it.stamp()) > self.stamp_in_hand())
            && let Some(value) = value.or_else(|| (header.length == 0).then(Bytes::new))
        {
            let Ok(object) = header.clone().with_value(value) else {
                return self.forgers.push(from);
            };
            (self.in_hand, self.deliverer) = (Some(object), Some(from));
        }
        self.first.add(from, stamp(&header));
        let shown = self.shown.entry(from).or_default();
        if stamp(&header) > stamp(shown) {
            *shown = header;
        }
    }

    /// The length of the newest value that anyone has shown.
    pub fn length(&self) -> u32 {
        self.shown.values().flatten().max_by_key(|it| it.stamp()).map_or(0, |it| it.length)
    }

    fn stamp_in_hand(&self) -> Option<Stamp> {
        self.in_hand.as_ref().map(|object| object.header().stamp())
    }

    /// Whether a quorum has given answers that count, whether or not they agree.
    pub fn has_quorum(&self) -> bool {
        self.first.reached()
    }

    /// The newest header that `server` has shown. It is `None` if no answer of its has counted, and
    /// `Some(None)` if it said "absent".
    pub fn shown_by(&self, server: ServerId) -> Option<&Option<VerifiedHeader>> {
        self.shown.get(&server)
    }

    /// Whether `server` has answered, and nobody has shown anything newer.
    pub fn shows_newest(&self, server: ServerId) -> bool {
        self.shown
            .get(&server)
            .is_some_and(|its| self.shown.values().all(|it| stamp(it) <= stamp(its)))
    }

    /// The highest stamp among the answers that count, or `None` if they hold no header.
    pub fn highest_stamp(&self) -> Option<Stamp> {
        self.shown.values().filter_map(stamp).max()
    }

    /// The header that has that stamp.
    pub fn highest_header(&self) -> Option<&VerifiedHeader> {
        self.shown.values().flatten().max_by_key(|it| it.stamp())
    }

    /// The members that have shown something newer than what is in hand, the newest first.
    pub fn ahead(&self) -> Vec<ServerId> {
        let ahead = self.shown.iter().filter(|(_, header)| stamp(header) > self.stamp_in_hand());
        let mut ahead: Vec<_> = ahead.collect();
        ahead.sort_by_key(|(_, header)| Reverse(stamp(header)));
        ahead.into_iter().map(|(server, _)| *server).collect()
    }

    /// Takes the newest copy whose value has arrived.
    fn take_copy(&mut self) -> Option<Box<Found>> {
        let Payload { header, value, .. } = self.in_hand.take()?.into_payload();
        Some(Found { header, value }.into())
    }

    /// The read's outcome, or `None` if it needs more answers. With `patient`, it puts off a
    /// write-back, since further answers are expected and may spare it.
    pub fn outcome(&mut self, with_value: bool, patient: bool) -> Option<ReadOutcome> {
        let agreed = |on: Option<Stamp>| self.first.reached_by(|answer| *answer == on);
        if agreed(None) {
            return Some(ReadOutcome::Agreed(None));
        }
        if !with_value
            && let Some(header) = self.shown.values().flatten().find(|it| agreed(Some(it.stamp())))
        {
            let found = Found { header: header.clone(), value: None };
            return Some(ReadOutcome::Agreed(Some(found.into())));
        }
        // A liar can show the newest header and withhold its value. So an answer counts only once
        // that version, or a higher one, is in hand; the correct members are a quorum without it.
        let best = self.stamp_in_hand();
        if !self.first.reached_by(|answer| *answer <= best) {
            return None;
        }
        if agreed(best) {
            return Some(ReadOutcome::Agreed(Some(self.take_copy()?)));
        }
        Some(ReadOutcome::WriteBack(self.in_hand.take_if(|_| !patient)?.into()))
    }
}
