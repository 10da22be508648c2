//! The phases that operations are made of. Each sends one request to one epoch's group, by a
//! [`Round`], and weighs the answers.

pub mod digest_read;
pub mod gather;
pub mod list;
pub mod query;
pub mod read;
pub mod round;
pub mod slice_read;
pub mod survey;
pub mod vote;
pub mod write;

use std::time::Duration;

use dbqs_config::{Group, Resilience, ServerId};
use dbqs_crypto::Signed;

use self::{
    digest_read::{DigestRead, Want},
    gather::{Gather, GatherPlan},
    list::ListPhase,
    query::Query,
    read::{ReadPhase, Values},
    round::Round,
    slice_read::SliceRead,
    survey::SurveyPhase,
    vote::{VotePhase, VotePlan},
    write::WritePhase,
};
use super::{Context, selector::ReplicaSelector};
use crate::protocol::{
    entry::Survey,
    listing::Listing,
    message::{Action, Intent, ReadToken, Target},
    object::Payload,
};

/// A phase that an operation asks for. It outlives epochs: in each new one, the phase starts again.
pub enum Plan {
    Read(ReadPlan),
    /// Reads a piece.
    Gather(GatherPlan),
    /// The payload stays the same in every epoch. A second version could make one write take effect
    /// twice.
    Write(Payload),
    List(Listing),
    Vote(Box<VotePlan>),
    Survey(Survey),
}

/// What a read phase is to find out.
pub struct ReadPlan {
    pub target: Target,
    pub values: Values,
    /// What a digest read would have to bring, if one may be tried first.
    pub digest: Option<Want>,
}

/// A phase within one epoch.
pub enum Phase {
    DigestRead(Box<DigestRead>),
    Read(Box<ReadPhase>),
    SliceRead(SliceRead),
    Gather(Box<Gather>),
    Write(Box<WritePhase>),
    List(Box<ListPhase>),
    Vote(Box<VotePhase>),
    Survey(SurveyPhase),
}

type Token = Option<Box<Signed<ReadToken>>>;

impl Plan {
    /// Begins a digest read, if the plan allows one.
    pub fn begin_digest_read(
        &self,
        cx: &mut Context,
        selector: &ReplicaSelector,
        token: &Token,
    ) -> Option<(Round, Phase)> {
        let Self::Read(ReadPlan { target: Target::Record(name), digest: Some(want), .. }) = self
        else {
            return None;
        };
        if *want == Want::Value && selector.is_bulky {
            return None;
        }
        let key = name.object_key();
        let mut asked = cx.configuration.ring().group(key.position());
        selector.narrow(cx.now, &mut asked);
        let round = Round::new(cx, asked, token.clone());
        let draw = usize::from(round.id.0[0]) % round.group.quorum();
        let phase = DigestRead::new(name.clone(), key, *want, &round.group, draw);
        Some((round, Phase::DigestRead(phase.into())))
    }

    /// Begins a slice read, if the plan allows one.
    pub fn begin_slice_read(
        &self,
        cx: &mut Context,
        selector: &ReplicaSelector,
        token: &Token,
    ) -> Option<(Round, Phase)> {
        let Self::Gather(GatherPlan { target, stretch, .. }) = self else { return None };
        let stretch = stretch.as_ref().filter(|it| !it.is_whole())?;
        let group = cx.configuration.ring().group(target.object_key().position());
        let phase = SliceRead::new(cx.now, target, stretch, &group, selector)?;
        // Any member that is asked brings it nearer to its end.
        let resilience = Resilience { byzantine: 0, crash: 0 };
        let asked = Group { members: phase.members(), resilience, ..group };
        Some((Round::new(cx, asked, token.clone()), Phase::SliceRead(phase)))
    }

    /// Begins the phase with the whole group.
    pub fn begin(
        &self,
        cx: &mut Context,
        selector: &ReplicaSelector,
        token: &Token,
        (intent, timeout): (Intent, Duration),
    ) -> (Round, Phase) {
        let (ring, token) = (cx.configuration.ring(), token.clone());
        match self {
            Self::Read(ReadPlan { target, values, .. }) => {
                let key = target.object_key();
                let round = Round::new(cx, ring.group(key.position()), token);
                let query = Query::new(key, round.group.resilience);
                let phase = ReadPhase::new(target.clone(), query, *values, &round, selector);
                (round, Phase::Read(phase.into()))
            }
            Self::Gather(plan) => {
                let round = Round::new(cx, ring.group(plan.target.object_key().position()), token);
                let phase = Gather::new(plan.clone(), &round, selector);
                (round, Phase::Gather(phase.into()))
            }
            Self::Write(payload) => {
                let mut round = Round::new(cx, ring.group(payload.header.key().position()), token);
                let phase =
                    WritePhase::new(payload.clone(), (intent, timeout), &mut round, selector);
                (round, Phase::Write(phase.into()))
            }
            Self::List(listing) => {
                let (phase, servers) = ListPhase::new(cx.configuration, listing.clone());
                (Round::new(cx, servers, token), Phase::List(phase.into()))
            }
            Self::Survey(survey) => {
                let round = Round::new(cx, ring.group(survey.record_key().position()), token);
                (round, Phase::Survey(SurveyPhase { survey: *survey, answers: Default::default() }))
            }
            Self::Vote(plan) => {
                let mut round = Round::new(cx, ring.group(plan.record.position()), token);
                let phase = VotePhase::new(VotePlan::clone(plan), &mut round, selector);
                (round, Phase::Vote(phase.into()))
            }
        }
    }
}

impl Phase {
    /// What to ask of this server.
    pub fn action(&self, server: ServerId) -> Action {
        match self {
            Self::DigestRead(phase) => phase.action(server),
            Self::Read(phase) => phase.action(server),
            Self::SliceRead(phase) => phase.action(server),
            Self::Gather(phase) => phase.action(server),
            Self::Write(phase) => phase.action(server),
            Self::List(phase) => Action::List(phase.listing.clone()),
            Self::Vote(phase) => phase.plan.action.clone(),
            Self::Survey(phase) => Action::Survey(phase.survey),
        }
    }
}
