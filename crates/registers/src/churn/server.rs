//! The server of a register with churn (the paper's algorithm 1).
//!
//! Invariants:
//! - Its entry is replaced only by a newer one that the register's client has signed.
//! - It answers queries and updates only while it is a member.

use std::time::Duration;

use dbqs_config::{Peer, Time};
use dbqs_crypto::{PublicKey, SecretKey};
use dbqs_store::{Batch, Store, StoreError};
use rand::seq::IteratorRandom;

use super::changes::{Event, Known, Record};
use super::join::{Join, Message};
use crate::entry::Entry;
use crate::role::{self, Context, Server};

/// The paper's servers miss no message. One that has, or was down, catches up from a random other.
const CATCH_UP_EVERY: Duration = Duration::from_secs(2);

/// A server of a register with churn. It passes on every change and every newer entry that it hears
/// of.
pub struct ChurnServer {
    key: SecretKey,
    known: Known,
    entry: Entry,
    join: Option<Join>,
    next_catch_up: Time,
}

impl ChurnServer {
    /// The writes that set up a new server's store, with no value yet.
    pub(super) fn provision(known: &Known) -> Batch {
        role::save_state(&(known, Entry::default()))
    }

    fn own(&self) -> Option<&Record> {
        self.known.records.get(&self.key.public())
    }

    fn is_joined(&self) -> bool {
        self.known.is_member(&self.key.public())
    }

    fn tell_all(&self, cx: &mut Context<Message>, message: Message) {
        self.known.present().for_each(|server| cx.send(server, message.clone()));
    }

    fn hear_change(&mut self, cx: &mut Context<Message>, record: Record) {
        if self.known.merge(&record) == Ok(true)
            && let Some(merged) = self.known.records.get(&record.contact.key)
        {
            cx.changed = true;
            if merged.left.is_some() {
                cx.send(&merged.contact, Message::ChangeEcho(merged.clone()));
            }
            self.tell_all(cx, Message::ChangeEcho(merged.clone()));
        }
    }

    /// Says whether it now holds that entry or a newer one.
    fn hear_entry(&mut self, cx: &mut Context<Message>, entry: Entry) -> bool {
        let stamp = entry.stamp;
        if stamp > self.entry.stamp && entry.is_authentic(&self.known.owners) {
            (self.entry, cx.changed) = (entry, true);
            self.tell_all(cx, Message::UpdateEcho(self.entry.clone()));
        }
        stamp <= self.entry.stamp
    }

    fn is_acquainted(&self, key: &PublicKey) -> bool {
        self.known.owners.has(key) || self.known.is_present(key)
    }
}

impl Server for ChurnServer {
    type Message = Message;

    fn open(key: SecretKey, store: &dyn Store) -> Result<Option<Self>, StoreError> {
        Ok(role::load_state(store)?.map(|(known, entry)| Self {
            key,
            known,
            entry,
            join: None,
            next_catch_up: Time::ZERO,
        }))
    }

    fn save(&self) -> Batch {
        role::save_state(&(&self.known, &self.entry))
    }

    fn handle(&mut self, cx: &mut Context<Message>, from: Peer, message: Message) {
        match message {
            Message::Enter { nonce, digest, news } => {
                news.into_iter().for_each(|record| self.hear_change(cx, record));
                // One that has left still answers, to show the way. That counts for nothing.
                if self.is_acquainted(&from.key) {
                    let differs = digest != self.known.digest();
                    let changes =
                        self.known.records.values().filter(|_| differs).cloned().collect();
                    cx.reply(
                        from,
                        Message::EnterEcho {
                            nonce,
                            changes,
                            entry: self.entry.clone(),
                            is_joined: self.is_joined(),
                        },
                    );
                } else if let Some(departed) = self.known.records.get(&from.key) {
                    cx.reply(from, Message::ChangeEcho(departed.clone()));
                }
            }
            Message::EnterEcho { nonce, changes, entry, is_joined } => {
                cx.changed |= self.known.merge_all(&changes);
                self.hear_entry(cx, entry);
                if self
                    .join
                    .take_if(|join| join.add(&self.known, &from.key, nonce, is_joined))
                    .is_some()
                    && let Some(own) = self.own().cloned()
                {
                    self.hear_change(
                        cx,
                        Record {
                            joined: Some(self.known.sign(Event::Joined, &own.contact, &self.key)),
                            ..own
                        },
                    );
                }
                self.join.iter_mut().for_each(|join| join.send_due(cx, &self.known));
            }
            Message::ChangeEcho(record) => self.hear_change(cx, record),
            Message::UpdateEcho(entry) => _ = self.hear_entry(cx, entry),
            Message::Ask(nonce, update) if self.known.owners.has(&from.key) => {
                let answer = if update.is_some() { Entry::default() } else { self.entry.clone() };
                if update.is_none_or(|entry| self.hear_entry(cx, entry)) && self.is_joined() {
                    cx.reply(from, Message::Answer(nonce, answer));
                }
            }
            Message::Ask(..) | Message::Answer(..) => {}
        }
    }

    fn handle_tick(&mut self, cx: &mut Context<Message>) {
        let Some(own) = self.own().filter(|it| it.left.is_none()).cloned() else {
            self.join = None;
            return;
        };
        if own.joined.is_none() {
            self.join.get_or_insert_with(|| Join::new(cx, Some(own))).send_due(cx, &self.known);
        } else if self.next_catch_up <= cx.now
            && let Some(other) = self.known.present().choose(cx.rng)
        {
            self.next_catch_up = cx.now + CATCH_UP_EVERY;
            cx.send(
                other,
                Message::Enter { nonce: [0; 16], digest: self.known.digest(), news: Some(own) },
            );
        }
    }

    fn acquaintances(&self) -> Vec<PublicKey> {
        self.known
            .present()
            .map(|it| it.key)
            .chain([self.known.owners.administrator, self.known.owners.client])
            .collect()
    }

    fn standing(&self) -> &'static str {
        match self.known.is_present(&self.key.public()) {
            false => "gone, and can be switched off",
            true if self.is_joined() => "ready",
            true => "joining",
        }
    }
}
