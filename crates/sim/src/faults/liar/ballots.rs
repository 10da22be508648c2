//! Lies about promises and proposals.

use std::collections::BTreeMap;

use dbqs_dht::protocol::{
    conditional::{Backed, Promised, Standing},
    message::{Action, Answer, Refusal, Reply, Request, RequestId},
    object::{Kind, Object, ObjectKey, SignedHeader},
};

use super::Lie;

/// The requests of conditional writers that a liar has been sent.
#[derive(Default)]
pub struct Ballots {
    requests: BTreeMap<RequestId, Action>,
    /// By record, the oldest first.
    proposals: BTreeMap<ObjectKey, Vec<Backed>>,
}

impl Ballots {
    pub fn overhear(&mut self, request: &Request) {
        if let Action::Propose(propose) = &request.action {
            let record = propose.promise.signed.header.owner_key();
            self.proposals.entry(record).or_default().push(propose.backed.clone());
        }
        self.requests.insert(request.id, request.action.clone());
    }

    /// The latest proposal for this record, made to look like a record.
    pub fn published(&self, record: &ObjectKey) -> Option<Object> {
        let Object { signed, value } = self.proposals.get(record)?.last()?.proposal.clone();
        Some(Object { signed: SignedHeader { header: signed.header.decided()?, ..signed }, value })
    }

    /// Returns whether the reply is to a conditional writer.
    pub fn distort(&self, lie: Lie, reply: &mut Reply) -> bool {
        let Some(action) = self.requests.get(&reply.id) else { return false };
        let mut promise = action.promise().unwrap().signed.clone();
        let overheard = self.proposals.get(&promise.header.owner_key()).into_iter().flatten();
        let successor = if let Action::Prepare(it) = action { Some(it.successor) } else { None };
        let (own, others): (Vec<_>, Vec<_>) = overheard
            .partition(|it| it.proposal.signed.header.proposed().map(|it| it.version) == successor);
        let granted = |proposal: Option<Backed>| match successor {
            Some(_) => Answer::Promised(Promised { record: Standing::AtBase, proposal }.into()),
            None => Answer::Accepted,
        };
        let with_value = |value: &'static str| {
            let proposal = Object { value: value.into(), ..own.last()?.proposal.clone() };
            Some(Backed { proposal, record: None })
        };
        reply.answer = match lie {
            Lie::Deny => granted(None),
            Lie::Replay => granted(own.first().copied().cloned()),
            Lie::OtherObject => granted(others.last().copied().cloned()),
            Lie::Withhold => granted(with_value("")),
            Lie::CorruptValue => granted(with_value("forged")),
            Lie::Refuse => Answer::Refused(Refusal::Forbidden),
            Lie::Forget => Answer::Forgotten,
            Lie::ForgeVersion => {
                if let Kind::Promise(promise) = &mut promise.header.kind {
                    promise.ballot.counter = u64::MAX;
                }
                Answer::Outbid(promise)
            }
            Lie::PublishProposal if let Some(it) = self.published(&promise.header.owner_key()) => {
                Answer::Found { signed: it.signed, value: None }
            }
            _ => return true,
        };
        true
    }
}
