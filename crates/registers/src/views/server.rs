//! The server of a register with views (the paper's figure 5).
//!
//! It is *in limbo* while it is not a member of its newest view, *joining* while it copies the
//! value from the view before, and *ready* after that. A publisher is a server that stays in limbo.
//!
//! Invariants:
//! - Its view and its entry's stamp only rise.
//! - It answers a read or a write only in its newest view, and only while it is ready.
//! - On learning of a later view, it erases the key that it served the earlier one with.

use std::time::Duration;

use dbqs_config::{Peer, Time};
use dbqs_crypto::{PublicKey, SecretKey, Signed, codec};
use dbqs_store::{Batch, Store, StoreError};
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::message::{Message, Request, Vouch, Vouchers};
use super::ratchet::{RATCHET_SECRET, Ratchet};
use super::rpc::Rpc;
use super::view::{Charter, Group, Rule, SignedView, View};
use crate::entry::{Entry, Stamp};
use crate::poll::Nonce;
use crate::role::{self, Context, Server};

/// How often a member tells a publisher of its view, in case that one was down during a change.
const REMIND_PUBLISHER_EVERY: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
struct State {
    charter: Charter,
    view: SignedView,
    entry: Entry,
    /// The highest stamp that a hand-over has shown. It is above the entry's if the hand-over met
    /// writes under way, which may have left no value that enough servers show. Waiting for them
    /// could take for ever, as they can end only in the new view.
    floor: Stamp,
    /// The last view that it has copied the value for.
    copied_for: u64,
}

/// A server, or a publisher, of a register with views.
pub struct ViewServer {
    me: PublicKey,
    state: State,
    ratchet: Ratchet,
    serving_key: Option<SecretKey>,
    joining: Option<Rpc>,
    next_reminder: Time,
}

impl ViewServer {
    /// A new server that holds no value yet.
    pub(super) fn blank(
        me: PublicKey,
        charter: Charter,
        view: SignedView,
        ratchet: Ratchet,
    ) -> Self {
        Self::new(
            me,
            State {
                charter,
                view,
                entry: Entry::default(),
                floor: Stamp::default(),
                copied_for: 0,
            },
            ratchet,
        )
    }

    fn new(me: PublicKey, state: State, ratchet: Ratchet) -> Self {
        let mut server = Self {
            me,
            state,
            ratchet,
            serving_key: None,
            joining: None,
            next_reminder: Time::ZERO,
        };
        server.enter_view();
        server
    }

    fn view(&self) -> &View {
        self.state.view.unverified()
    }

    fn enter_view(&mut self) {
        self.ratchet.advance(self.view().step());
        self.serving_key = self
            .view()
            .group
            .key_of(&self.me)
            .and_then(|_| self.ratchet.key(self.view().serving_step()));
        self.joining = None;
    }

    fn is_joining(&self) -> bool {
        let view = self.view();
        self.serving_key.is_some()
            && view.copies
            && !view.mature
            && self.state.copied_for != view.number
    }

    fn hear_of(&mut self, cx: &mut Context<Message>, view: &SignedView) {
        if self.state.charter.update(&mut self.state.view, view) {
            cx.changed = true;
            self.enter_view();
            self.handle_tick(cx);
        }
    }

    fn may_store(&self, from: &PublicKey, entry: &Entry, vouchers: Option<Vouchers>) -> bool {
        let charter = &self.state.charter;
        charter.owners.has(from)
            && match charter.rule {
                Rule::Dissemination => entry.is_authentic(&charter.owners),
                Rule::Masking => entry.is_intact(),
                Rule::Phalanx => {
                    entry.is_intact()
                        && vouchers.is_some_and(|it| {
                            it.justify(charter, &self.view().group, entry.stamp.counter)
                        })
                }
            }
    }

    fn answer(&self, nonce: Nonce, key: &SecretKey, with_entry: bool) -> Message {
        let State { charter, entry, floor, .. } = &self.state;
        let vouch = Vouch { nonce, held: entry.stamp, highest: entry.stamp.max(*floor) };
        Message::Answer(
            Signed::new(vouch, &charter.owners.scope(), key),
            if with_entry { entry.clone() } else { Entry::default() },
        )
    }

    /// Serves a request that was made in this server's view, and returns the answer, if it may give
    /// one.
    fn serve(
        &mut self,
        cx: &mut Context<Message>,
        from: &PublicKey,
        nonce: Nonce,
        request: Request,
    ) -> Option<Message> {
        let is_read = match request {
            Request::HandOver => {
                self.view().group.key_of(from)?;
                return Some(self.answer(
                    nonce,
                    &self.ratchet.key(self.view().serving_step().saturating_sub(1))?,
                    true,
                ));
            }
            _ if !self.state.charter.owners.has(from) => return None,
            Request::Read => true,
            Request::Write(entry, _) if entry.stamp <= self.state.entry.stamp => false,
            Request::Write(entry, vouchers) => {
                self.state.entry = Some(entry).filter(|it| self.may_store(from, it, vouchers))?;
                cx.changed = true;
                false
            }
        };
        self.serving_key
            .as_ref()
            .filter(|_| !self.is_joining())
            .map(|key| self.answer(nonce, key, is_read))
    }
}

impl Server for ViewServer {
    type Message = Message;

    fn open(key: SecretKey, store: &dyn Store) -> Result<Option<Self>, StoreError> {
        let ratchet =
            store.secret(RATCHET_SECRET)?.map(|bytes| codec::decode(&bytes)).transpose()?;
        Ok(role::load_state(store)?
            .zip(ratchet)
            .map(|(state, ratchet)| Self::new(key.public(), state, ratchet)))
    }

    fn save(&self) -> Batch {
        let mut batch = role::save_state(&self.state);
        batch.replace_secret(
            RATCHET_SECRET,
            Zeroizing::new(codec::encode_after(Vec::with_capacity(64), &self.ratchet)),
        );
        batch
    }

    fn handle(&mut self, cx: &mut Context<Message>, from: Peer, message: Message) {
        match message {
            Message::Ask { nonce, view, request } => {
                self.hear_of(cx, &view);
                if view.unverified().step() < self.view().step() {
                    cx.reply(from, Message::Newest(self.state.view.clone()));
                }
                if view.unverified().number == self.view().number
                    && let Some(answer) = self.serve(cx, &from.key, nonce, request)
                {
                    cx.reply(from, answer);
                }
            }
            Message::Consult(view) => {
                self.hear_of(cx, &view);
                cx.reply(from, Message::Newest(self.state.view.clone()));
            }
            Message::Newest(view) => self.hear_of(cx, &view),
            Message::Answer(vouch, entry) => {
                let state = &mut self.state;
                if let Some(rpc) = self
                    .joining
                    .take_if(|rpc| rpc.add(cx, &state.charter, &from.key, (vouch, entry)))
                {
                    let finding = rpc.finding(state.charter.rule);
                    if finding.entry.stamp > state.entry.stamp {
                        state.entry = finding.entry;
                    }
                    state.floor = state.floor.max(finding.floor);
                    state.copied_for = state.view.unverified().number;
                    cx.changed = true;
                }
            }
        }
    }

    fn handle_tick(&mut self, cx: &mut Context<Message>) {
        let State { charter, view, .. } = &self.state;
        if self.is_joining() {
            self.joining.get_or_insert_with(|| Rpc::new(cx, view, Request::HandOver)).send_due(cx);
        } else if self.serving_key.is_some()
            && self.next_reminder <= cx.now
            && let Some(publisher) = charter.publishers.choose(cx.rng)
        {
            self.next_reminder = cx.now + REMIND_PUBLISHER_EVERY;
            cx.send(publisher, Message::Consult(view.clone()));
        }
    }

    fn acquaintances(&self) -> Vec<PublicKey> {
        let (view, owners) = (self.view(), self.state.charter.owners);
        let servers = view.previous.iter().chain([&view.group]).flat_map(Group::contacts);
        servers.map(|it| it.key).chain([owners.administrator, owners.client]).collect()
    }

    fn standing(&self) -> &'static str {
        match self.serving_key {
            None => "in limbo",
            Some(_) if self.is_joining() => "joining",
            Some(_) => "ready",
        }
    }
}
