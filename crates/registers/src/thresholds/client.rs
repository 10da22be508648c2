//! The threshold's reads and writes (the paper's 4.1), and the value's (5.1 and 7.2).

use bytes::Bytes;
use dbqs_crypto::{PublicKey, SecretKey};
use dbqs_store::Batch;

use super::server::{Message, ThresholdServer, Variable};
use super::sizes::Charter;
use crate::Error;
use crate::entry::{self, Entry, LONGEST_LEAD};
use crate::poll::{Poll, RESEND_AFTER};
use crate::role::{Change, Client, Contact, Context, Outcome, Server, Task};

/// A client of a threshold register. It reads the threshold to learn how large its quorums must be.
pub struct ThresholdClient {
    charter: Charter,
    access: Option<Access>,
}

/// One step, at one quorum.
struct Access {
    step: Step,
    width: usize,
    /// The servers that are asked first. If one of them is slow, all servers are asked.
    chosen: Vec<usize>,
    poll: Poll<Entry>,
}

#[derive(Clone)]
enum Step {
    /// Reads the threshold. It holds the value to write, if a write follows.
    Threshold(Option<Bytes>),
    Read {
        b: u8,
    },
    Stamps {
        b: u8,
        variable: Variable,
        value: Bytes,
    },
    Write(Variable, Entry),
}

enum Next {
    Step(Step, usize),
    /// The same step, and the answers so far still count.
    Widen(usize),
    End(Outcome),
}

impl ThresholdClient {
    /// The threshold that the answers show, or `None` where the paper calls it undefined.
    fn threshold(&self, poll: &Poll<Entry>) -> Option<u8> {
        let most = self.charter.scheme.most.into();
        let entry = entry::vouched(poll.values(), most)?;
        let is_countermanded = entry.stamp < entry::floor(poll.values().map(|it| it.stamp), most);
        let b = entry.value.first().copied().unwrap_or(self.charter.first_threshold);
        (!is_countermanded && self.charter.scheme.check_threshold(b).is_ok()).then_some(b)
    }

    fn begin_write(&self, b: u8, value: Bytes) -> Next {
        Next::Step(
            Step::Stamps { b, variable: Variable::Value, value },
            self.charter.scheme.sizes(b).stamps,
        )
    }

    fn after(&self, cx: &mut Context<Message>, Access { step, width, poll, .. }: &Access) -> Next {
        let scheme = &self.charter.scheme;
        match step.clone() {
            Step::Threshold(Some(value)) => {
                self.begin_write(self.threshold(poll).unwrap_or(scheme.most), value)
            }
            Step::Threshold(None) => match self.threshold(poll) {
                Some(b) => Next::Step(Step::Read { b }, scheme.sizes(b).read),
                None => Next::End(Err(Error::Aborted)),
            },
            Step::Read { b } => {
                let [candidate, proven] =
                    [scheme.least, b].map(|liars| entry::vouched(poll.values(), liars.into()));
                match scheme.sizes(b).widened {
                    widened if candidate != proven && *width < widened => Next::Widen(widened),
                    _ => Next::End(proven.map(|it| it.clone().into_value()).ok_or(Error::Aborted)),
                }
            }
            Step::Stamps { b, variable, value } => {
                let [highest, floor] = [0, b].map(|liars| {
                    entry::floor(poll.values().map(|it| it.stamp), liars.into()).counter
                });
                let sizes = scheme.sizes(b);
                let (widened, write) = if variable == Variable::Value {
                    (sizes.widened, sizes.write)
                } else {
                    (*width, *width)
                };
                // The paper takes the highest claim as it is, so one liar could use up the
                // counters.
                let counter = match highest - floor {
                    ..=LONGEST_LEAD => highest,
                    _ if *width < widened => return Next::Widen(widened),
                    _ => floor,
                };
                match Entry::after(counter.max(self.charter.last_announced), value, cx.rng) {
                    Ok(entry) => Next::Step(Step::Write(variable, entry), write),
                    Err(error) => Next::End(Err(error)),
                }
            }
            Step::Write(..) => Next::End(Ok(None)),
        }
    }

    fn go_on(&mut self, cx: &mut Context<Message>, mut next: Next) -> Option<Outcome> {
        let system = self.charter.scheme.system;
        loop {
            if let Next::Step(Step::Write(Variable::Threshold, entry), _) = &next {
                (self.charter.last_announced, cx.changed) = (entry.stamp.counter, true);
            }
            let access = match (next, self.access.take()) {
                (Next::End(outcome), _) => return Some(outcome),
                (Next::Step(step, width), _) => Access {
                    step,
                    width,
                    chosen: system.draw(width, cx.rng),
                    poll: Poll::new(cx, 0),
                },
                (Next::Widen(width), access) => {
                    Access { width, chosen: system.draw(width, cx.rng), ..access? }
                }
            };
            if !self.has_quorum(&access) {
                self.access = Some(access);
                self.handle_tick(cx);
                return None;
            }
            next = self.after(cx, &access);
            self.access = Some(access);
        }
    }

    fn has_quorum(&self, access: &Access) -> bool {
        let has_answered = |number| {
            self.charter
                .servers
                .get(number)
                .is_some_and(|it: &Contact| access.poll.answers.has(&it.key))
        };
        self.charter.scheme.system.holds_quorum(access.width, has_answered)
    }
}

impl Client for ThresholdClient {
    type Server = ThresholdServer;
    type Known = Charter;

    fn new(_: SecretKey, charter: Charter) -> Self {
        Self { charter, access: None }
    }

    fn known(&self) -> &Charter {
        &self.charter
    }

    fn start(&mut self, cx: &mut Context<Message>, task: Task) -> Option<Outcome> {
        let scheme = self.charter.scheme;
        let threshold_first =
            |value| Next::Step(Step::Threshold(value), scheme.masking(scheme.least));
        let first = match task {
            Task::Read => threshold_first(None),
            Task::Write(value) if scheme.read_optimised => self.begin_write(scheme.most, value),
            Task::Write(value) => threshold_first(Some(value)),
            Task::Change(change) => match self.check(&change) {
                Ok(()) => {
                    let value = change.byzantine.into_iter().collect();
                    Next::Step(
                        Step::Stamps { b: scheme.most, variable: Variable::Threshold, value },
                        scheme.announce(),
                    )
                }
                Err(error) => Next::End(Err(error)),
            },
        };
        self.go_on(cx, first)
    }

    fn handle(
        &mut self,
        cx: &mut Context<Message>,
        from: &PublicKey,
        message: Message,
    ) -> Option<Outcome> {
        let (Message::Answer(nonce, entry), Some(access)) = (message, &mut self.access) else {
            return None;
        };
        if nonce != access.poll.nonce
            || !entry.is_intact()
            || self.charter.servers.iter().all(|it| it.key != *from)
        {
            return None;
        }
        access.poll.answers.add(*from, entry);
        let next = self.after(cx, self.access.as_ref().filter(|it| self.has_quorum(it))?);
        self.go_on(cx, next)
    }

    fn handle_tick(&mut self, cx: &mut Context<Message>) {
        let Some(Access { step, chosen, poll, .. }) = &mut self.access else { return };
        let (variable, write) = match step {
            Step::Threshold(_) => (Variable::Threshold, None),
            Step::Read { .. } => (Variable::Value, None),
            Step::Stamps { variable, .. } => (*variable, None),
            Step::Write(variable, entry) => (*variable, Some(&*entry)),
        };
        let is_late = poll.began + RESEND_AFTER / 2 <= cx.now;
        let asked = self
            .charter
            .servers
            .iter()
            .enumerate()
            .filter(|(number, _)| is_late || chosen.contains(number));
        poll.ask(cx, asked.map(|(_, server)| server), |nonce| Message::Ask {
            nonce,
            variable,
            write: write.cloned(),
        });
    }

    fn check(&self, change: &Change) -> Result<(), Error> {
        match change.byzantine {
            Some(b) if *change == (Change { byzantine: Some(b), ..Change::default() }) => {
                self.charter.scheme.check_threshold(b)
            }
            _ => Err(Error::Refused(
                "this protocol changes its number of liars, and nothing else".into(),
            )),
        }
    }

    fn provision(&self, _: &Contact) -> Batch {
        ThresholdServer::blank(self.charter.owners).save()
    }
}
