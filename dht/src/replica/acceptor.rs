//! A replica's side of conditional writes: it gives promises, and accepts proposals.

use std::time::Duration;

use dbqs_crypto::PublicKey;

use super::{
    Context, Replica,
    access::Access,
    admission::Need,
    storage::{Unreadable, ballots, objects, rows::HeaderRow},
};
use crate::protocol::{
    coding::VerifiedCopy,
    conditional::{Backed, Ballot, Prepare, Promised, Propose, Standing, Unless, rules::Verdict},
    message::{Answer, Intent, Refusal},
    object::{Class, Object, ObjectKey, Version},
};

/// What a replica has, as it grants a ballot.
struct Grant {
    /// The ballot of its proposal for the successor.
    held: Option<Ballot>,
    /// The ballot that it has promised so far.
    promised: Option<Ballot>,
    /// It has a proposal for a higher version.
    is_late: bool,
}

fn verify(cx: &mut Context, object: Object, class: Class) -> Result<VerifiedCopy, Refusal> {
    let copy = cx.prepared.verify(cx.configuration, object).ok();
    copy.filter(|it| it.header().key().class == class).ok_or(Refusal::Malformed)
}

impl Replica {
    /// Answers a prepare for the record `key`. A key that may not read is shown no value but its own.
    pub(super) fn prepare(
        &mut self,
        cx: &mut Context,
        (client, access): (&PublicKey, Access),
        key: &ObjectKey,
        Prepare { promise, successor, unless }: Prepare,
    ) -> Result<Answer, Refusal> {
        let promise = verify(cx, promise, Class::Promise)?;
        if let Some(decided) =
            self.decisions.get(key, successor).filter(|_| unless == Unless::Decided)
        {
            return Ok(Answer::Found { signed: decided.clone(), value: None });
        }
        let record = match self.local.sound_header_row(cx.disk, key)? {
            Some(held) if unless.applies(held.stamp.version, successor) => {
                let signed = self.local.checked(key, objects::header(cx.disk, key, &held))?;
                return Ok(Answer::Found { signed, value: None });
            }
            Some(held)
                if held.is_live_record() && held.stamp.version.successor() == Some(successor) =>
            {
                Standing::AtBase
            }
            Some(_) => Standing::Elsewhere,
            None => Standing::Unwritten,
        };
        let Grant { held, promised, .. } =
            match self.judge(cx, key, successor, promise.header().stamp().version)? {
                Ok(grant) => grant,
                Err(objection) => return Ok(objection),
            };
        let read =
            held.map(|_| self.local.object(cx.disk, &key.proposal(successor))?.ok_or(Unreadable));
        let proposal = match read.transpose()? {
            Some(proposal) if proposal.signed.header.is_bare(proposal.value.len()) => {
                Some(Backed { proposal, record: self.local.object(cx.disk, key)? })
            }
            proposal => proposal.map(|proposal| Backed { proposal, record: None }),
        };
        let is_own =
            |it: &Backed| it.record.is_none() && it.proposal.signed.authorship().key == *client;
        if access != Access::All && !proposal.as_ref().is_none_or(is_own) {
            return Err(Refusal::Forbidden);
        }
        if promised < promise.header().ballot() {
            self.promise(cx, client, &promise, promised)?;
        }
        Ok(Answer::Promised(Promised { record, proposal }.into()))
    }

    /// Answers a proposal for the record `key`.
    pub(super) fn propose(
        &mut self,
        cx: &mut Context,
        (client, key): (&PublicKey, &ObjectKey),
        Propose { promise, backed: Backed { proposal, record }, intent }: Propose,
    ) -> Result<Answer, Refusal> {
        let proposal = verify(cx, proposal, Class::Proposal)?;
        let (header, successor) = (proposal.header(), proposal.header().stamp().version);
        let ballot = header.ballot().filter(|it| Some(*it) == promise.signed.header.ballot());
        let is_of_key = header.key() == key.proposal(successor)
            && record.as_ref().is_none_or(|it| it.signed.header.object_key() == *key);
        let ballot = ballot.filter(|_| is_of_key).ok_or(Refusal::Malformed)?;
        let Grant { held, promised, is_late } = match self.judge(cx, key, successor, ballot)? {
            Ok(grant) => grant,
            Err(objection) => return Ok(objection),
        };
        if let Some(record) = record {
            self.write(cx, client, record, Intent::WriteBack)?;
        }
        if !self.local.checked(key, ballots::is_backed(cx.disk, header, proposal.value()))? {
            return Err(Refusal::Malformed);
        }
        if promised < Some(ballot) {
            let promise = verify(cx, promise, Class::Promise)?;
            self.promise(cx, client, &promise, promised)?;
        }
        if held < Some(ballot) {
            let old =
                held.map(|_| self.local.header_row(cx.disk, &header.key())).transpose()?.flatten();
            let deletes = header.proposed().is_some_and(|it| it.tombstone);
            let record = deletes.then(|| self.local.header_row(cx.disk, key)).transpose()?;
            let need = match intent {
                _ if record.flatten().as_ref().is_some_and(HeaderRow::is_live_record) => {
                    Need::Nothing
                }
                Intent::WriteBack => Need::Ballot,
                Intent::Write | Intent::OnlyWriter => Need::Growth,
            };
            self.make_room(cx, client, (&proposal, old.as_ref()), need)?;
            self.local.objects.replace(cx.disk, old.as_ref(), &proposal, Duration::ZERO);
        }
        Ok(if is_late { Answer::AcceptedLate } else { Answer::Accepted })
    }

    /// Grants a ballot, or returns the answer that refuses it.
    fn judge(
        &mut self,
        cx: &Context,
        key: &ObjectKey,
        successor: Version,
        ballot: Ballot,
    ) -> Result<Result<Grant, Answer>, Unreadable> {
        let ballots = self.local.sound_ballots(cx.disk, key)?;
        let acceptor = ballots.acceptor();
        Ok(match acceptor.judge(&successor, &ballot) {
            Verdict::Granted => Ok(Grant {
                held: ballots.proposal(successor),
                promised: acceptor.promise,
                is_late: acceptor.proposals.iter().any(|(other, _)| *other > successor),
            }),
            Verdict::Forgotten => Err(Answer::Forgotten),
            Verdict::Outbid => Err(Answer::Outbid(
                self.local.object(cx.disk, &key.promise())?.ok_or(Unreadable)?.signed,
            )),
        })
    }

    /// Raises the promise. It may use the reserve, so that a conditional delete works on a disk that is nearly
    /// full.
    fn promise(
        &mut self,
        cx: &mut Context,
        client: &PublicKey,
        promise: &VerifiedCopy,
        old: Option<Ballot>,
    ) -> Result<(), Refusal> {
        // Each live record has room for one, or it could not always be deleted.
        let has_room = old.is_some()
            || self
                .local
                .header_row(cx.disk, &promise.header().owner_key())?
                .as_ref()
                .is_some_and(HeaderRow::is_live_record);
        let need = if has_room { Need::Nothing } else { Need::Ballot };
        // The old row need not be read, as it counts for just as much.
        let old = old.map(|_| HeaderRow::of(promise.header(), self.local.objects.level));
        self.make_room(cx, client, (promise, old.as_ref()), need)?;
        self.local.objects.replace(cx.disk, old.as_ref(), promise, Duration::ZERO);
        Ok(())
    }
}
