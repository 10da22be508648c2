//! A phase of a conditional write: it asks for promises, or has a proposal accepted.
//!
//! Invariants:
//! - Each member counts once, with its first valid answer.
//! - A member counts as having refused only if it has shown a higher ballot, signed.
//! - A promise counts only if its proposal can be proposed again.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Configuration, Resilience, ServerId, Time};

use super::{query::check_header, round::Round};
use crate::{
    client::{Shortfall, selector::ReplicaSelector},
    protocol::{
        coding::VerifiedCopy,
        conditional::{
            Backed, Ballot, Promised, Standing, Unless,
            rules::{Tally, Verdict},
        },
        message::{Action, Answer},
        object::{Draft, Object, ObjectKey, SignedHeader, VerifiedHeader, Version},
    },
};

/// How long a writer that may still walk away waits for a quorum that nobody has outbid. It is long, or one
/// liar could send it back to its read for ever.
const LONGEST_STALL: Duration = Duration::from_secs(2);

/// A vote waits for a disk, so it takes longer than the read by which a hedge is timed.
const PATIENCE_IN_HEDGES: u32 = 2;

/// What such a phase asks, and what its writer may do.
#[derive(Clone)]
pub struct VotePlan {
    /// A prepare or a proposal.
    pub action: Action,
    pub record: ObjectKey,
    pub successor: Version,
    pub ballot: Ballot,
    /// The base, if the answers must show it.
    pub assumed: Option<Version>,
    /// Our own write has been proposed, so we must learn what is decided.
    pub is_bound: bool,
}

/// A write that can be proposed.
#[derive(Clone)]
pub struct Candidate {
    /// As a record. It has no value if `record` has outdated it.
    pub draft: Draft,
    pub record: Option<Object>,
}

/// How such a phase ends.
pub enum Vote {
    /// A quorum has promised, which may bind the writer to another's write.
    Promised(Option<Box<Candidate>>),
    /// A quorum has accepted. With `leads`, none of it has a proposal for a higher version.
    Accepted {
        leads: bool,
    },
    /// A quorum holds this record, which is not the base.
    Current(Option<VerifiedHeader>),
    /// This record is the successor.
    Decided(VerifiedHeader),
    Outbid(Ballot),
    Forgotten,
    /// The record may have moved on, and only a read can tell.
    Unclear,
}

/// The phase within one epoch.
pub struct VotePhase {
    pub plan: VotePlan,
    tally: Tally<Ballot, Box<Candidate>>,
    /// The members that have counted, each with where its record stands if it has promised.
    answered: BTreeMap<ServerId, Option<Standing>>,
    /// The records that members have shown in place of a promise, one for each of those.
    records: Vec<VerifiedHeader>,
    /// The highest ballot that has been shown, and by how many members some was.
    outbid: Option<(Ballot, usize)>,
    /// A member that has accepted has a proposal for a higher version.
    is_late: bool,
    /// The members that are asked only if the others do not all agree soon.
    spared: Vec<ServerId>,
}

impl VotePhase {
    /// Begins with no answers. A busy client first asks just a quorum, and leaves the others to repair.
    pub fn new(plan: VotePlan, round: &mut Round, selector: &ReplicaSelector) -> Self {
        let (tally, answered, records) = Default::default();
        let (mut asked, mut spared) = (round.group.clone(), round.group.members.clone());
        selector.narrow(round.began, &mut asked);
        spared.retain(|member| selector.is_busy && !selector.is_far() && !asked.has(*member));
        spared.iter().for_each(|member| round.leave_out(*member));
        Self { plan, tally, answered, records, outbid: None, is_late: false, spared }
    }

    /// Asks the spared members too, if the others have not settled it or are overdue. Says whether it did.
    fn widen(&mut self, now: Time, round: &mut Round, selector: &mut ReplicaSelector) -> bool {
        let asked = || round.shortfalls().filter(|(member, _)| !self.spared.contains(member));
        let silent = || asked().filter(|it| it.1 == Some(Shortfall::Silent)).map(|it| it.0);
        let is_overdue = round.began + selector.hedge_after(0) * PATIENCE_IN_HEDGES <= now;
        let is_going_well = silent().next().is_some()
            && asked().all(|it| matches!(it.1, None | Some(Shortfall::Silent)))
            && self.outbid.is_none();
        if self.spared.is_empty() || (is_going_well && !is_overdue) {
            return false;
        }
        silent().filter(|_| is_overdue).for_each(|member| selector.let_down(now, member));
        self.spared.drain(..).for_each(|member| round.ask_anew(now, member));
        true
    }

    fn unless(&self) -> Option<Unless> {
        if let Action::Prepare(prepare) = &self.plan.action { Some(prepare.unless) } else { None }
    }

    fn check_record(
        &self,
        configuration: &Configuration,
        signed: SignedHeader,
    ) -> Option<VerifiedHeader> {
        let known = self.records.iter().find(|it| *it.signed() == signed).cloned();
        known.or_else(|| check_header(configuration, self.plan.record, signed).ok())
    }

    fn check_proposal(
        &self,
        configuration: &Configuration,
        Backed { proposal, record }: Backed,
    ) -> Option<(Ballot, Box<Candidate>)> {
        let VotePlan { record: key, successor, .. } = self.plan;
        let proposal = proposal.verify(configuration).ok();
        let proposal = proposal.filter(|it| it.header().key() == key.proposal(successor))?;
        let (header, is_bare) =
            (proposal.header(), proposal.header().is_bare(proposal.value().len()));
        let has_reached =
            |it: VerifiedCopy| it.header().key() == key && it.header().stamp().version >= successor;
        let record = match is_bare {
            true => {
                Some(record.filter(|it| it.clone().verify(configuration).is_ok_and(has_reached))?)
            }
            false => None,
        };
        let value = (!is_bare).then(|| proposal.value().clone());
        let author = Some(header.signed().authorship().into());
        let draft = Draft { author, ..Draft::of(header.decided()?, value) };
        Some((header.ballot()?, Candidate { draft, record }.into()))
    }

    /// Takes a member's answer, other than a refusal. Returns `None` if no correct member would give it.
    pub fn add(
        &mut self,
        configuration: &Configuration,
        from: ServerId,
        answer: Answer,
    ) -> Option<()> {
        if self.answered.contains_key(&from) {
            return Some(());
        }
        let standing = match (answer, self.unless()) {
            (Answer::Found { signed, .. }, Some(unless)) => {
                let applies =
                    |it: &VerifiedHeader| unless.applies(it.stamp().version, self.plan.successor);
                self.records.push(self.check_record(configuration, signed).filter(applies)?);
                None
            }
            (Answer::Promised(promised), Some(_)) => {
                let Promised { record, proposal } = *promised;
                let shown = proposal.map(|it| self.check_proposal(configuration, it).ok_or(()));
                self.tally.add(Verdict::Granted, shown.transpose().ok()?);
                Some(record)
            }
            (answer @ (Answer::Accepted | Answer::AcceptedLate), None) => {
                self.is_late |= answer == Answer::AcceptedLate;
                self.tally.add(Verdict::Granted, None);
                None
            }
            (Answer::Forgotten, _) => {
                self.tally.add(Verdict::Forgotten, None);
                None
            }
            (Answer::Outbid(signed), _) => {
                let promise =
                    check_header(configuration, self.plan.record.promise(), signed).ok()?;
                let ballot = promise.ballot().filter(|it| *it > self.plan.ballot)?;
                let (highest, count) = self.outbid.unwrap_or_default();
                self.outbid = Some((highest.max(ballot), count + 1));
                None
            }
            _ => return None,
        };
        self.answered.insert(from, standing);
        Some(())
    }

    fn count(&self, standing: Standing) -> usize {
        self.answered.values().filter(|it| **it == Some(standing)).count()
    }

    /// Whether the promises bear out the base. No correct member that has promised holds a higher version.
    fn shows_base(&self, resilience: Resilience) -> bool {
        match self.plan.assumed {
            None => true,
            Some(Version::ABSENT) => self.count(Standing::Unwritten) >= resilience.quorum(),
            Some(_) => self.count(Standing::AtBase) >= resilience.one_correct(),
        }
    }

    /// How the phase ends, or `None` if it needs more answers.
    pub fn outcome(
        &mut self,
        now: Time,
        round: &mut Round,
        selector: &mut ReplicaSelector,
    ) -> Option<Vote> {
        let (resilience, quorum) = (round.group.resilience, round.group.quorum());
        if let Some(decided) =
            self.records.first().filter(|_| self.unless() == Some(Unless::Decided))
        {
            return Some(Vote::Decided(decided.clone()));
        }
        if self.tally.is_granted(resilience) && self.shows_base(resilience) {
            return Some(match self.unless() {
                Some(_) => Vote::Promised(std::mem::take(&mut self.tally).bound_write()),
                None => Vote::Accepted { leads: !self.is_late },
            });
        }
        let is_agreed = |record: &&VerifiedHeader| {
            self.records.iter().filter(|it| it.stamp() == record.stamp()).count() >= quorum
        };
        let current = self.records.iter().find(is_agreed);
        if current.is_some()
            || (self.plan.assumed.is_some() && self.count(Standing::Unwritten) >= quorum)
        {
            return Some(Vote::Current(current.cloned()));
        }
        if self.tally.is_forgotten(resilience) {
            return Some(Vote::Forgotten);
        }
        if self.widen(now, round, selector) {
            return None;
        }
        let is_expected =
            |(server, it)| it == Some(Shortfall::Silent) && selector.is_answering(server);
        let is_patient =
            !round.has_waited(now, selector.hedge_after(0)) && round.shortfalls().any(is_expected);
        let is_stalled = self.answered.len() >= quorum && !is_patient;
        match self.outbid.filter(|_| self.records.is_empty()) {
            Some((ballot, count)) if is_stalled || round.group.members.len() - count < quorum => {
                Some(Vote::Outbid(ballot))
            }
            _ if is_stalled && !self.plan.is_bound => {
                let is_read = self.unless() == Some(Unless::Reached);
                (is_read || round.has_waited(now, LONGEST_STALL)).then_some(Vote::Unclear)
            }
            _ => None,
        }
    }
}
