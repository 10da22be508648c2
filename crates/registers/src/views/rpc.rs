//! One DQ-RPC, the paper's call to a quorum, within one view. Its caller tracks views, and begins
//! anew in a later one.
//!
//! Invariants:
//! - An answer counts only if it has our nonce, and is signed with its sender's key for the view.
//! - A call is complete only once a second quorum, asked after the first, has answered too.

use dbqs_crypto::{PublicKey, Signed};

use super::message::{Message, Request, Vouch, Vouchers};
use super::view::{Charter, Group, Rule, SignedView};
use crate::entry::{self, Entry, Stamp};
use crate::{poll::Poll, role::Context};

/// One request to a quorum of a view's servers, with the answers so far.
pub struct Rpc {
    pub request: Request,
    view: SignedView,
    group: Group,
    poll: Poll<(Signed<Vouch>, Entry)>,
    /// The view may have ended halfway through the poll, and the keys that outlive it have supplied
    /// the rest. A quorum that is asked afterwards shows that it has not.
    confirmation: Option<Poll<()>>,
}

/// What a quorum's answers show.
pub struct Finding {
    /// The newest entry that is known to have been written.
    pub entry: Entry,
    /// No completed write is newer than this stamp. If it is above the entry's, that entry is
    /// countermanded: a correct server has seen something newer.
    pub floor: Stamp,
    /// Whether every answer had this entry, so that a read need not write it back.
    pub is_unanimous: bool,
}

impl Rpc {
    /// Starts a call to the view's members or, for a hand-over, to those of the view before.
    pub fn new(cx: &mut Context<Message>, view: &SignedView, request: Request) -> Self {
        let previous = view.unverified().previous.as_ref().filter(|_| request == Request::HandOver);
        let group = previous.unwrap_or(&view.unverified().group).clone();
        Self {
            request,
            view: view.clone(),
            poll: Poll::new(cx, group.quorum),
            group,
            confirmation: None,
        }
    }

    /// Sends the mature form of the same view with later requests, which frees the members that are
    /// still joining.
    pub fn pass_on(&mut self, view: &SignedView) {
        self.view = view.clone();
    }

    /// Sends the request, or the confirmation, to the servers that have yet to answer.
    pub fn send_due(&mut self, cx: &mut Context<Message>) {
        let ask = |nonce, request| Message::Ask { nonce, view: self.view.clone(), request };
        let lightest =
            if self.request == Request::HandOver { Request::HandOver } else { Request::Read };
        match &mut self.confirmation {
            None => {
                self.poll.ask(cx, self.group.contacts(), |nonce| ask(nonce, self.request.clone()))
            }
            Some(poll) => poll.ask(cx, self.group.contacts(), |nonce| ask(nonce, lightest.clone())),
        }
    }

    /// Checks and counts a server's answer. Returns whether the call is complete.
    pub fn add(
        &mut self,
        cx: &mut Context<Message>,
        charter: &Charter,
        from: &PublicKey,
        (vouch, entry): (Signed<Vouch>, Entry),
    ) -> bool {
        let (claim, nonce) =
            (vouch.unverified(), self.confirmation.as_ref().map_or(self.poll.nonce, |it| it.nonce));
        if claim.nonce != nonce
            || self
                .group
                .key_of(from)
                .is_none_or(|key| vouch.check(&charter.owners.scope(), key).is_err())
        {
            return false;
        }
        if let Some(confirmation) = &mut self.confirmation {
            confirmation.answers.add(*from, ());
            return confirmation.answers.reached();
        }
        let is_sound = match (&self.request, charter.rule) {
            (Request::Write(..), _) => true,
            _ if entry.stamp != claim.held || claim.highest < claim.held => false,
            (_, Rule::Dissemination) => entry.is_authentic(&charter.owners),
            _ => entry.is_intact(),
        };
        if is_sound {
            self.poll.answers.add(*from, (vouch, entry));
        }
        if self.poll.answers.reached() {
            self.confirmation = Some(Poll::new(cx, self.group.quorum));
            self.send_due(cx);
        }
        false
    }

    /// Weighs the answers of a completed read under this rule.
    pub fn finding(&self, rule: Rule) -> Finding {
        let entries = || self.poll.values().map(|(_, entry)| entry);
        let liars = if rule == Rule::Dissemination { 0 } else { self.group.byzantine };
        let entry = entry::vouched(entries(), liars).cloned().unwrap_or_default();
        let floor = match rule {
            Rule::Dissemination => entry.stamp,
            _ => {
                entry::floor(self.poll.values().map(|(vouch, _)| vouch.unverified().highest), liars)
            }
        };
        Finding { is_unanimous: entries().all(|it| it.stamp == entry.stamp), entry, floor }
    }

    /// Picks `b + 1` answers that reach `floor`, to justify the timestamp of the write that
    /// follows.
    pub fn vouchers(&self, floor: Stamp) -> Vouchers {
        let reaching =
            self.poll.answers.votes().filter(|(_, (vouch, _))| vouch.unverified().highest >= floor);
        Vouchers(
            reaching
                .map(|(server, (vouch, _))| (*server, vouch.clone()))
                .take(self.group.byzantine + 1)
                .collect(),
        )
    }
}
