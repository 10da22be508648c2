//! Reads and writes (the paper's figure 2), and the view tracker (figure 6).

use std::time::Duration;

use bytes::Bytes;
use dbqs_config::Time;
use dbqs_crypto::{PublicKey, SecretKey};
use dbqs_store::Batch;
use rand::seq::SliceRandom;

use super::administrator::{Known, Step};
use super::message::{Message, Request};
use super::{ratchet::Ratchet, rpc::Rpc, server::ViewServer, view::Rule};
use crate::role::{Change, Client, Contact, Context, Outcome, Server, Task};
use crate::{Error, entry::Entry};

const CONSULT_AFTER: Duration = Duration::from_millis(400);

/// A client of a register with views. With the administrator's key, it also changes views.
pub struct ViewClient {
    key: SecretKey,
    known: Known,
    work: Option<Work>,
    next_consult: Time,
}

enum Work {
    Operation(Rpc, Operation),
    Change(Step),
}

struct Operation {
    /// The value to write, or `None` for a read.
    value: Option<Bytes>,
    /// What the second phase stores. It stays in a later view, or a write could take effect twice.
    update: Option<Entry>,
}

impl ViewClient {
    fn call(
        &mut self,
        cx: &mut Context<Message>,
        request: Request,
        operation: Operation,
    ) -> Option<Outcome> {
        self.work = Some(Work::Operation(Rpc::new(cx, &self.known.view, request), operation));
        self.next_consult = cx.now + CONSULT_AFTER;
        self.handle_tick(cx);
        None
    }

    fn conclude(
        &mut self,
        cx: &mut Context<Message>,
        rpc: Rpc,
        Operation { value, update }: Operation,
    ) -> Option<Outcome> {
        let charter = &self.known.charter;
        if let Request::Write(entry, _) = rpc.request {
            return Some(Ok(entry.into_value().filter(|_| value.is_none())));
        }
        let finding = rpc.finding(charter.rule);
        let entry = match (update, &value) {
            (Some(update), _) => update,
            (None, Some(value)) => match Entry::after(finding.floor.counter, value.clone(), cx.rng)
            {
                Ok(entry) if charter.rule == Rule::Dissemination => {
                    entry.signed(&charter.owners, &self.key)
                }
                Ok(entry) => entry,
                Err(error) => return Some(Err(error)),
            },
            (None, None) if finding.entry.stamp < finding.floor => {
                return Some(Err(Error::Aborted));
            }
            (None, None) if finding.is_unanimous => return Some(Ok(finding.entry.into_value())),
            (None, None) => finding.entry,
        };
        let vouchers = (charter.rule == Rule::Phalanx).then(|| rpc.vouchers(finding.floor));
        self.call(
            cx,
            Request::Write(entry.clone(), vouchers),
            Operation { value, update: Some(entry) },
        )
    }

    fn take_step(
        &mut self,
        cx: &mut Context<Message>,
        step: Result<Option<Step>, Error>,
    ) -> Option<Outcome> {
        let Ok(Some(mut step)) = step else { return Some(step.map(|_| None)) };
        step.send_due(cx, &self.known);
        self.work = Some(Work::Change(step));
        None
    }
}

impl Client for ViewClient {
    type Server = ViewServer;
    type Known = Known;

    fn new(key: SecretKey, known: Known) -> Self {
        Self { key, known, work: None, next_consult: Time::ZERO }
    }

    fn known(&self) -> &Known {
        &self.known
    }

    fn start(&mut self, cx: &mut Context<Message>, task: Task) -> Option<Outcome> {
        self.work = None;
        match task {
            Task::Read => self.call(cx, Request::Read, Operation { value: None, update: None }),
            Task::Write(value) => {
                self.call(cx, Request::Read, Operation { value: Some(value), update: None })
            }
            Task::Change(change) => {
                let step =
                    self.check(&change).and_then(|()| self.known.begin(cx, &self.key, change));
                self.take_step(cx, step)
            }
        }
    }

    fn handle(
        &mut self,
        cx: &mut Context<Message>,
        from: &PublicKey,
        message: Message,
    ) -> Option<Outcome> {
        let (mut rpc, operation) = match self.work.take()? {
            Work::Operation(rpc, operation) => (rpc, operation),
            Work::Change(step) => {
                let step = step.handle(cx, &self.key, &mut self.known, from, message);
                return self.take_step(cx, step);
            }
        };
        match message {
            // The administrator's record of its views must stay in step with the newest.
            Message::Newest(_) if self.key.public() == self.known.charter.owners.administrator => {}
            Message::Newest(view) => {
                let before = self.known.view.unverified().number;
                cx.changed |= self.known.charter.update(&mut self.known.view, &view);
                if self.known.view.unverified().number != before {
                    // Vouchers count only in their own view.
                    let request = if self.known.charter.rule == Rule::Phalanx {
                        Request::Read
                    } else {
                        rpc.request
                    };
                    return self.call(cx, request, operation);
                }
                rpc.pass_on(&self.known.view);
            }
            Message::Answer(vouch, entry) => {
                let is_complete = rpc.add(cx, &self.known.charter, from, (vouch, entry));
                if is_complete {
                    return self.conclude(cx, rpc, operation);
                }
            }
            _ => {}
        }
        self.work = Some(Work::Operation(rpc, operation));
        None
    }

    fn handle_tick(&mut self, cx: &mut Context<Message>) {
        let Known { charter, view, .. } = &self.known;
        match &mut self.work {
            None => {}
            Some(Work::Change(step)) => step.send_due(cx, &self.known),
            Some(Work::Operation(rpc, _)) => {
                rpc.send_due(cx);
                if self.next_consult <= cx.now
                    && let Some(publisher) = charter.publishers.choose(cx.rng)
                {
                    self.next_consult = cx.now + CONSULT_AFTER;
                    cx.send(publisher, Message::Consult(view.clone()));
                }
            }
        }
    }

    fn check(&self, change: &Change) -> Result<(), Error> {
        self.known.plan(change).map(drop)
    }

    fn provision(&self, server: &Contact) -> Batch {
        let Known { charter, view, .. } = self.known.clone();
        ViewServer::blank(server.key, charter, view, Ratchet::issue(&self.key, &server.key)).save()
    }
}
