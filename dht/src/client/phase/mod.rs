//! The phases that operations are made of. Each sends one request to one epoch's group, by a
//! [`Round`], and weighs the answers.

pub mod digest_read;
pub mod list;
pub mod query;
pub mod read;
pub mod round;
pub mod write;

use dbqs_config::ServerId;
use dbqs_crypto::Signed;

use self::{
    digest_read::{DigestRead, Want},
    list::ListPhase,
    query::Query,
    read::{ReadPhase, Values},
    round::Round,
    write::WritePhase,
};
use super::{Context, selector::ReplicaSelector};
use crate::protocol::{
    listing::Listing,
    message::{Action, Intent, ReadToken, Target},
    object::Payload,
};

/// A phase that an operation asks for. It outlives epochs: in each new one, the phase starts again.
pub enum Plan {
    Read(ReadPlan),
    /// The payload stays the same in every epoch. A second version could make one write take effect
    /// twice.
    Write(Payload),
    List(Listing),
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
    Write(WritePhase),
    List(Box<ListPhase>),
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

    /// Begins the phase with the whole group.
    pub fn begin(
        &self,
        cx: &mut Context,
        selector: &ReplicaSelector,
        token: &Token,
        intent: Intent,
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
            Self::Write(payload) => {
                let round = Round::new(cx, ring.group(payload.header.key().position()), token);
                let phase = WritePhase::new(payload.clone(), intent, &round.group);
                (round, Phase::Write(phase))
            }
            Self::List(listing) => {
                let (phase, servers) = ListPhase::new(cx.configuration, listing.clone());
                (Round::new(cx, servers, token), Phase::List(phase.into()))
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
            Self::Write(phase) => phase.action(),
            Self::List(phase) => Action::List(phase.listing.clone()),
        }
    }
}
