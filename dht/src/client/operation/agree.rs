//! The proposer of a conditional write: it runs Paxos for one base, and commits what is decided.
//!
//! The acceptances of one write are also the promises for the next, as in Multi-Paxos. A writer that keeps this
//! *lead* begins its next write of the key with a plain read, which costs the replicas no disk and no signature.
//!
//! Invariants:
//! - For each version, a ballot is used for one proposal, and only after a quorum has promised it.
//! - A write is signed as a record only once it is decided.
//! - Once our own write has been proposed, we go on until we know what is decided.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::UnixTime;
use dbqs_crypto::Rng;
use rand::Rng as _;

use super::{Answers, Operation, Step};
use crate::{
    client::{
        Base, Context, Done, Found, OperationError,
        phase::{
            Plan, ReadPlan,
            digest_read::Want,
            query::ReadOutcome,
            read::Values,
            vote::{Candidate, Vote, VotePlan},
        },
    },
    protocol::{
        conditional::{Backed, Ballot, Prepare, Propose, Unless},
        message::{Action, Intent, Target},
        object::{Draft, Kind, Object, ObjectKey, Payload, Stamp, Version},
        upload::UploadId,
    },
};

/// After it is outbid, a writer pauses at random for up to twice as many round trips each time. One that
/// has proposed must be back before the others have decided so many further writes that its base is
/// forgotten.
const MOST_DOUBLINGS: u32 = 6;
const MOST_DOUBLINGS_WHEN_BOUND: u32 = 3;
/// A round that took longer has met a fault, and says nothing of how long the other writers need.
const LONGEST_ROUND: Duration = Duration::from_millis(500);

const MAX_LEADS: usize = 4096;

/// A promise that a quorum has given for the successor of our last write, without showing any proposal.
pub struct Lead {
    record: ObjectKey,
    successor: Version,
    promise: Object,
}

/// A client's leads, by their records. Forgetting one only costs a prepare.
#[derive(Default)]
pub struct Leads(BTreeMap<ObjectKey, Lead>);

impl Leads {
    /// Keeps a lead for the next write of its key.
    pub fn keep(&mut self, lead: Lead) {
        if self.0.len() >= MAX_LEADS {
            self.0.pop_first();
        }
        self.0.insert(lead.record, lead);
    }
}

/// Runs [`Task::Agree`](crate::client::Task::Agree).
pub struct Agree {
    own: Draft,
    base: Base,
    /// The one in use, or the highest that has outbid us.
    ballot: Ballot,
    promise: Option<Object>,
    /// What is being proposed or committed.
    candidate: Option<Box<Candidate>>,
    /// Our own write has been proposed, and may be decided.
    is_bound: bool,
    outbids: u32,
    /// The one that this write has earned.
    lead: Option<Lead>,
}

impl Agree {
    /// `own` is a record at the base's successor. It uses up the key's lead.
    pub fn new(own: Draft, base: Base, leads: &mut Leads) -> Self {
        let lead = leads.0.remove(&own.header.object_key());
        let is_for_this =
            |it: &Lead| own.header.record().is_some_and(|own| own.version == it.successor);
        let promise = lead.filter(is_for_this).map(|it| it.promise);
        let ballot = promise.as_ref().and_then(|it| it.signed.header.ballot()).unwrap_or_default();
        Self {
            own,
            base,
            ballot,
            promise,
            candidate: None,
            is_bound: false,
            outbids: 0,
            lead: None,
        }
    }

    /// Goes on from the read that a writer with the lead makes.
    fn handle_read(&mut self, found: Option<Box<Found>>) -> Step {
        let live = found.as_ref().filter(|it| !it.header.is_tombstone());
        match live.map(|it| Base::Assumed(it.header.stamp().version)) == Some(self.base) {
            true => self.propose(None),
            false => Step::Finish(Ok(Done::Read(found))),
        }
    }

    fn successor(&self) -> Version {
        self.own.header.record().map(|it| it.version).unwrap_or_default()
    }

    fn ask(&self, action: Action) -> Plan {
        let plan = VotePlan {
            action,
            record: self.own.header.object_key(),
            successor: self.successor(),
            ballot: self.ballot,
            assumed: if let Base::Assumed(base) = self.base { Some(base) } else { None },
            is_bound: self.is_bound,
        };
        Plan::Vote(plan.into())
    }

    fn propose(&mut self, bound_to: Option<Box<Candidate>>) -> Step {
        let others = bound_to.filter(|it| it.draft.header != self.own.header);
        let candidate =
            others.unwrap_or(Candidate { draft: self.own.clone(), record: None }.into());
        if matches!(self.base, Base::Assumed(_)) {
            self.base = Base::Read;
        }
        Step::Sign(
            self.candidate.insert(candidate).draft.clone().proposed_under(self.ballot).into(),
        )
    }

    /// Commits the decided write. Another's needs none if its value is gone, since a quorum then has a
    /// record as high.
    fn commit(&mut self, decided: Draft) -> Step {
        self.is_bound = decided.header == self.own.header;
        match self.is_bound {
            true => Step::Sign(self.own.clone().into()),
            false if decided.value.is_some() => Step::Sign(decided.into()),
            false => Step::Finish(Ok(Done::Overtaken)),
        }
    }
}

impl Operation for Agree {
    fn begin(&mut self, rng: &mut Rng) -> Step {
        if !self.own.header.is_manifest() {
            self.own.header.upload = Some(UploadId(rng.r#gen()));
        }
        match (&self.promise, self.base) {
            (None, _) => Step::Pause(Duration::ZERO),
            (Some(_), Base::Read | Base::Disputed) => self.propose(None),
            (Some(_), Base::Assumed(_)) => Step::Run(Plan::Read(ReadPlan {
                target: Target::of(&self.own.header),
                values: Values::ForWriteBack,
                digest: Some(Want::Header),
            })),
        }
    }

    fn handle_agreement(
        &mut self,
        _: &mut Context,
        _: Option<Stamp>,
        found: Option<Box<Found>>,
    ) -> Option<Step> {
        Some(self.handle_read(found))
    }

    fn handle_answers(&mut self, _: &mut Context, answers: Answers) -> Option<Step> {
        Some(match answers.query.outcome(false, answers.is_patient)? {
            ReadOutcome::Agreed(found) => self.handle_read(found),
            ReadOutcome::WriteBack(_) => Step::Pause(Duration::ZERO),
        })
    }

    fn handle_resumed(&mut self, cx: &mut Context, clock: UnixTime) -> Step {
        let above = self.ballot.pick_above(Version::current_epoch(cx.configuration), clock, 0);
        let (Some(above), Target::Record(name)) = (above, Target::of(&self.own.header)) else {
            return Step::Finish(Err(OperationError::VersionsExhausted));
        };
        // Two writers often pick one counter, and must never pick one ballot.
        (self.ballot, self.candidate) = (Ballot { nonce: cx.rng.r#gen(), ..above }, None);
        Step::Sign(Draft::promise(name, self.ballot).into())
    }

    fn handle_signed(&mut self, payload: Payload) -> Plan {
        let (signed, value) = (payload.header.signed().clone(), payload.value.clone());
        let object = Object { signed, value: value.unwrap_or_default() };
        match (&payload.header.kind, &self.candidate, self.promise.clone()) {
            (Kind::Promise(_), ..) => {
                let unless = match self.base {
                    _ if self.is_bound => Unless::Decided,
                    Base::Assumed(_) | Base::Read => Unless::Reached,
                    Base::Disputed => Unless::Never,
                };
                let promise = self.promise.insert(object).clone();
                self.ask(Action::Prepare(
                    Prepare { promise, successor: self.successor(), unless }.into(),
                ))
            }
            (Kind::Proposal(_), Some(candidate), Some(promise)) => {
                let is_own = candidate.draft.header == self.own.header;
                // A delete must work on disks that are nearly full, and so must a write that is in its way.
                let deletes = self.own.header.is_tombstone() || self.own.header.is_pointer();
                let is_new = is_own && !self.is_bound && !deletes;
                let intent = if is_new { Intent::Write } else { Intent::WriteBack };
                let backed = Backed { proposal: object, record: candidate.record.clone() };
                self.is_bound |= is_own;
                self.ask(Action::Propose(Propose { promise, backed, intent }.into()))
            }
            _ => Plan::Write(payload),
        }
    }

    fn handle_vote(&mut self, rng: &mut Rng, vote: Vote, took: Duration) -> Step {
        match vote {
            Vote::Promised(bound_to) => self.propose(bound_to),
            Vote::Accepted { leads } => {
                // On a key that others write too, the lead is soon lost, and a proposal in vain binds us.
                let promise = self.promise.take().filter(|_| leads && self.outbids == 0);
                let record = self.own.header.object_key();
                self.lead = promise
                    .zip(self.successor().successor())
                    .map(|(promise, successor)| Lead { record, successor, promise });
                let accepted = self.candidate.take();
                accepted.map_or(Step::Finish(Ok(Done::Overtaken)), |it| self.commit(it.draft))
            }
            Vote::Decided(record) => {
                let header = record.signed().header.clone();
                self.commit(Draft::of(header, None))
            }
            Vote::Current(record) => Step::Finish(Ok(Done::Read(
                record.map(|header| Found { header, value: None }.into()),
            ))),
            Vote::Outbid(ballot) => {
                (self.ballot, self.outbids) = (ballot, self.outbids + 1);
                let most = if self.is_bound { MOST_DOUBLINGS_WHEN_BOUND } else { MOST_DOUBLINGS };
                let longest = took.min(LONGEST_ROUND) * (1 << self.outbids.min(most));
                Step::Pause(rng.gen_range(Duration::ZERO..=longest))
            }
            // Only the answers to a prepare can show a record that was decided long ago.
            Vote::Forgotten if self.is_bound && self.candidate.is_some() => {
                Step::Pause(Duration::ZERO)
            }
            Vote::Forgotten | Vote::Unclear if self.is_bound => {
                Step::Finish(Err(OperationError::Contended))
            }
            Vote::Forgotten | Vote::Unclear => Step::Finish(Ok(Done::Overtaken)),
        }
    }

    /// A write that is decided must get through.
    fn intent(&self) -> Intent {
        Intent::WriteBack
    }

    fn handle_written(&mut self, _: Payload) -> Done {
        if self.is_bound { Done::Written(self.successor()) } else { Done::Overtaken }
    }

    fn take_lead(&mut self) -> Option<Lead> {
        self.lead.take().filter(|_| self.is_bound)
    }

    fn changes_data(&self) -> bool {
        self.is_bound
    }

    fn error_between_phases(&self) -> OperationError {
        match self.is_bound || self.outbids > 0 {
            true => OperationError::Contended,
            false => OperationError::Queued,
        }
    }
}
