//! How the administrator changes a register's servers or bounds: the paper's `newView`.
//!
//! Invariants:
//! - A new view is signed only once the change before it has finished.
//! - A view is marked mature only after a quorum of its members has answered as ready.
//! - The key of a server that has been in a view is never added again.

use std::{collections::BTreeSet, time::Duration};

use dbqs_crypto::{PublicKey, SecretKey, Signed};
use serde::{Deserialize, Serialize};

use super::message::{Message, Request};
use super::ratchet::Ratchet;
use super::rpc::Rpc;
use super::view::{Bounds, Charter, Footprint, Group, SignedView, View};
use crate::role::{Change, Contact, Context};
use crate::{Error, poll::Poll};

const MAX_VIEWS_PER_GENERATION: usize = 64;
const PUBLISHER_PATIENCE: Duration = Duration::from_secs(2);

/// What a client keeps between runs. Only the administrator uses the private fields.
#[derive(Clone, Serialize, Deserialize)]
pub struct Known {
    pub charter: Charter,
    /// The newest view that this client has verified.
    pub view: SignedView,
    generation: Vec<Footprint>,
    used_keys: BTreeSet<PublicKey>,
    /// The last view whose `newView` has returned.
    finished: u64,
}

/// The step that a change of view has reached. Each step is on disk before its messages leave, so
/// that no number is signed for two views, and a change that was cut short goes on with the next
/// call.
pub enum Step {
    /// Waits until all new servers answer. Only then is the view signed.
    Greeting(Poll<()>, Change),
    /// Waits until a quorum of the new view is ready.
    Ripening(Rpc),
    /// Waits until a quorum of the old view has erased its keys, and a quorum of the new one knows
    /// that.
    Retiring(Poll<()>),
}

fn group<'a>(
    key: &SecretKey,
    servers: impl Iterator<Item = &'a Contact>,
    step: u64,
    byzantine: usize,
    quorum: usize,
) -> Group {
    let seat = |it: &Contact| Some((it.clone(), Ratchet::issue(key, &it.key).key(step)?.public()));
    Group { seats: servers.filter_map(seat).collect(), byzantine, quorum }
}

/// Signs a register's first view. Fails if there are too few or too many servers for the bounds.
pub fn found(
    key: &SecretKey,
    charter: Charter,
    bounds: Bounds,
    servers: &[Contact],
) -> Result<Known, Error> {
    let group = group(
        key,
        servers.iter(),
        2,
        bounds.byzantine.into(),
        charter.quorum(bounds, servers.len())?,
    );
    let (generation, used_keys) = (
        vec![group.footprint()],
        servers.iter().chain(&charter.publishers).map(|it| it.key).collect(),
    );
    let view = View { number: 1, bounds, group, previous: None, copies: false, mature: true };
    Ok(Known {
        view: Signed::new(view, &charter.owners.scope(), key).into(),
        charter,
        generation,
        used_keys,
        finished: 1,
    })
}

impl Known {
    /// Whether a view has been signed whose change has not run to its end.
    pub fn is_unfinished(&self) -> bool {
        self.finished < self.view.unverified().number
    }

    /// Checks a change, and returns the servers, the bounds and the quorum size that it leads to.
    pub(super) fn plan(&self, change: &Change) -> Result<(Vec<Contact>, Bounds, usize), Error> {
        let View { group, bounds, .. } = self.view.unverified();
        let refuse = |cause| Err(Error::Refused(cause));
        if self.is_unfinished() && *change != Change::default() {
            return refuse("the last change is unfinished; leave its servers running, and reconfigure with no options".into());
        }
        if let Some(name) =
            change.remove.iter().find(|name| group.contacts().all(|it| *it.name != ***name))
        {
            return refuse(format!("there is no server {name}"));
        }
        let mut servers: Vec<_> = group
            .contacts()
            .filter(|it| !change.remove.iter().any(|name| **name == *it.name))
            .cloned()
            .collect();
        for new in &change.add {
            if self.used_keys.contains(&new.key) || servers.iter().any(|it| it.key == new.key) {
                return refuse(format!("the name {} has been used; choose a new one", new.name));
            }
            if servers
                .iter()
                .chain(group.contacts())
                .chain(&self.charter.publishers)
                .any(|it| it.address == new.address)
            {
                return refuse(format!("the address {} is taken", new.address));
            }
            servers.push(new.clone());
        }
        let bounds = Bounds {
            byzantine: change.byzantine.unwrap_or(bounds.byzantine),
            crash: change.crash.unwrap_or(bounds.crash),
            spread: change.spread.unwrap_or(bounds.spread),
        };
        self.charter.quorum(bounds, servers.len()).map(|quorum| (servers, bounds, quorum))
    }

    fn sign(&mut self, cx: &mut Context<Message>, key: &SecretKey, view: View) {
        self.view = Signed::new(view, &self.charter.owners.scope(), key).into();
        cx.changed = true;
    }

    fn sign_next(
        &mut self,
        cx: &mut Context<Message>,
        key: &SecretKey,
        change: &Change,
    ) -> Result<(), Error> {
        let ((servers, bounds, quorum), old) = (self.plan(change)?, self.view.unverified());
        let previous = group(
            key,
            old.group.contacts(),
            old.serving_step() + 1,
            old.group.byzantine,
            old.group.quorum,
        );
        let group =
            group(key, servers.iter(), old.serving_step() + 2, bounds.byzantine.into(), quorum);
        let footprint = group.footprint();
        let copies = self.generation.len() >= MAX_VIEWS_PER_GENERATION
            || !self.generation.iter().all(|it| it.meets(&footprint, self.charter.rule));
        if copies {
            self.generation.clear();
        }
        self.used_keys.extend(&footprint.servers);
        self.generation.push(footprint);
        self.sign(
            cx,
            key,
            View {
                number: old.number + 1,
                bounds,
                group,
                previous: Some(previous),
                copies,
                mature: false,
            },
        );
        Ok(())
    }

    /// Begins a change, and returns its first step, if there is anything to do. An empty change
    /// finishes the last one.
    pub(super) fn begin(
        &mut self,
        cx: &mut Context<Message>,
        key: &SecretKey,
        change: Change,
    ) -> Result<Option<Step>, Error> {
        if !change.add.is_empty() {
            return Ok(Some(Step::Greeting(Poll::new(cx, change.add.len()), change)));
        }
        if change != Change::default() {
            self.sign_next(cx, key, &change)?;
        }
        Ok(self.next_step(cx))
    }

    fn next_step(&self, cx: &mut Context<Message>) -> Option<Step> {
        self.is_unfinished().then(|| match self.view.unverified().mature {
            false => Step::Ripening(Rpc::new(cx, &self.view, Request::Read)),
            true => Step::Retiring(Poll::new(cx, 0)),
        })
    }
}

impl Step {
    /// Sends this step's requests to the servers that have yet to answer.
    pub fn send_due(&mut self, cx: &mut Context<Message>, known: &Known) {
        let (view, consult) = (known.view.unverified(), |_| Message::Consult(known.view.clone()));
        match self {
            Self::Greeting(poll, change) => poll.ask(cx, &change.add, consult),
            Self::Ripening(rpc) => rpc.send_due(cx),
            Self::Retiring(poll) => {
                // Only an answer can end the wait for a publisher that is dead.
                if poll.began + PUBLISHER_PATIENCE <= cx.now && poll.is_resend_due(cx.now) {
                    view.group.contacts().for_each(|member| cx.send(member, consult(poll.nonce)));
                }
                let servers = view.previous.iter().chain([&view.group]).flat_map(Group::contacts);
                poll.ask(cx, servers.chain(&known.charter.publishers), consult)
            }
        }
    }

    /// Handles a server's message. Returns the step to go on with, or `None` once the change is
    /// done.
    pub fn handle(
        mut self,
        cx: &mut Context<Message>,
        key: &SecretKey,
        known: &mut Known,
        from: &PublicKey,
        message: Message,
    ) -> Result<Option<Self>, Error> {
        let signed = known.view.clone();
        let view = signed.unverified();
        match (&mut self, message) {
            (_, Message::Newest(newer)) if known.charter.update(&mut signed.clone(), &newer) => {
                return Err(Error::Refused("the servers know a later view than this profile; use the copy that made the last change".into()));
            }
            (Self::Greeting(poll, change), Message::Newest(_))
                if change.add.iter().any(|it| it.key == *from) =>
            {
                poll.answers.add(*from, ());
                if poll.answers.reached() {
                    known.sign_next(cx, key, change)?;
                    return Ok(known.next_step(cx));
                }
            }
            (Self::Ripening(rpc), Message::Answer(vouch, entry)) => {
                let is_complete = rpc.add(cx, &known.charter, from, (vouch, entry));
                if is_complete {
                    known.sign(cx, key, View { mature: true, ..view.clone() });
                    return Ok(known.next_step(cx));
                }
            }
            (Self::Retiring(poll), Message::Newest(theirs)) if theirs == signed => {
                poll.answers.add(*from, ());
                let (has_answered, publishers) =
                    (|it: &&Contact| poll.answers.has(&it.key), &known.charter.publishers);
                let is_known = view
                    .previous
                    .iter()
                    .chain([&view.group])
                    .all(|it| it.contacts().filter(has_answered).count() >= it.quorum);
                let is_published =
                    publishers.is_empty() || publishers.iter().any(|it| has_answered(&it));
                if is_known && (is_published || poll.began + PUBLISHER_PATIENCE <= cx.now) {
                    if !is_published {
                        tracing::warn!(
                            "no publisher answers; until one is back, clients that know only former servers are lost"
                        );
                    }
                    (known.finished, cx.changed) = (view.number, true);
                    return Ok(None);
                }
            }
            _ => {}
        }
        Ok(Some(self))
    }
}
