//! Probing: who watches whom, and when a server counts as silent or as back.
//!
//! Internal to dbqs. Every server has a [`Prober`]. A committee's members watch its slice of the
//! servers; the membership service's members watch the committees, or everyone if there are none.
//!
//! Invariants:
//! - A server counts as silent by the number of probes that it missed, never by elapsed time.
//! - A miss counts only if `2f + 1` members of the service have answered since the probe was sent.
//! - A prober's findings name only servers that it is on duty for in the current epoch.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Configuration, Peer, Post, ServerId, State, Time, Tip};
use serde::{Deserialize, Serialize};

/// The least time without word from the membership service that is worth telling the operator of.
const CUT_OFF_AFTER: Duration = Duration::from_secs(5);

/// A probe or its answer. They travel on authenticated connections and are answered by the server's
/// own logic, so an answer needs no signature to prove the key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Probe,
    Alive,
}

/// The servers whose state in the configuration is contradicted by probing.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// Active servers that have missed `evict_after` probes in a row.
    pub silent: Vec<ServerId>,
    /// Servers that are not active, but answer and have caught up with the epochs.
    pub answering: Vec<ServerId>,
}

/// One server's failure detector: it probes the servers that it watches, and answers probes.
///
/// Call `enter` for every epoch, and `handle_tick` often.
pub struct Prober {
    me: ServerId,
    watches: BTreeMap<ServerId, Watch>,
    /// When each member of the membership service last answered. They are probed too, since a miss
    /// counts only while the service could act on it. Otherwise reports would pile up while the
    /// service lacks a quorum, and then evict the very servers whose return has restored it.
    service_heard: BTreeMap<ServerId, Time>,
    next_service_probe: Time,
    /// The latest moment since which `2f + 1` members have each answered.
    quorum_heard: Option<Time>,
    /// When we first probed the service without having heard such a quorum since.
    quorum_awaited: Option<Time>,
}

struct Watch {
    /// Whether it is our duty to watch this server in this epoch. If not, this is a count that an
    /// earlier epoch began. It goes on until the server answers, so that probers who change with
    /// every short epoch still reach `evict_after`.
    on_duty: bool,
    next_probe: Time,
    /// When the latest probe was sent, unless it has been answered.
    awaited: Option<Time>,
    /// Earlier probes since the last answer. Counting these, and not time, keeps a prober that was
    /// paused from accusing everyone when it wakes.
    missed: u32,
    /// The last answer showed a server that is in step with the epochs, and so runs their level.
    in_step: bool,
}

fn is_on_duty(configuration: &Configuration, me: ServerId, server: ServerId) -> bool {
    let committees = &configuration.head().committees;
    match committees.watching(server) {
        Some(committee) if committee.contains(&me) => true,
        committee => {
            configuration.service().index_of(me).is_some()
                && (committee.is_none() || committees.has_seat(server))
        }
    }
}

impl Prober {
    /// A prober for the server `me`. It watches nobody until `enter` is called.
    pub fn new(me: ServerId) -> Self {
        Self {
            me,
            watches: BTreeMap::new(),
            service_heard: BTreeMap::new(),
            next_service_probe: Time::ZERO,
            quorum_heard: None,
            quorum_awaited: None,
        }
    }

    /// Works out whom to watch in a new epoch. Counts of missed probes carry over.
    pub fn enter(&mut self, now: Time, configuration: &Configuration) {
        let mut before = std::mem::take(&mut self.watches);
        self.service_heard.retain(|member, _| configuration.service().index_of(*member).is_some());
        self.next_service_probe = now;
        let probe_every = configuration.policy().probe_every;
        for (id, server) in configuration.members().filter(|(id, _)| *id != self.me) {
            let (on_duty, earlier) = (is_on_duty(configuration, self.me, id), before.remove(&id));
            if !on_duty && (earlier.is_none() || server.state != State::Active) {
                continue;
            }
            // Spread over the period, so that a large slice is not probed in one burst.
            let phase = if server.state == State::Active {
                probe_every / 256 * id.0.0[31].into()
            } else {
                Time::ZERO
            };
            let next_probe = now + phase;
            let fresh = Watch { on_duty, next_probe, awaited: None, missed: 0, in_step: false };
            // Others have just heard from it, so our count is out of date.
            let returned = server.state == State::Active && server.since == configuration.epoch();
            let watch = earlier.filter(|_| !returned).unwrap_or(fresh);
            let next_probe = watch.next_probe.min(now + probe_every);
            let in_step =
                watch.in_step && configuration.parameters().level_since != configuration.epoch();
            self.watches.insert(id, Watch { on_duty, next_probe, in_step, ..watch });
        }
    }

    /// Sends the probes that are due, and counts those that went unanswered.
    pub fn handle_tick(
        &mut self,
        now: Time,
        configuration: &Configuration,
        out: &mut impl Post<Message>,
    ) {
        if self.next_service_probe <= now && !self.watches.is_empty() {
            self.next_service_probe = now + configuration.policy().probe_every;
            self.quorum_awaited.get_or_insert(now);
            let others = configuration
                .service()
                .members
                .iter()
                .filter(|it| **it != self.me && !self.watches.contains_key(it));
            others
                .filter_map(|member| configuration.peer(*member))
                .for_each(|peer| out.post(peer, Message::Probe));
        }
        if configuration.service().members == [self.me] || self.watches.is_empty() {
            (self.quorum_heard, self.quorum_awaited) = (Some(now), None);
        }
        for (server, watch) in self.watches.iter_mut().filter(|(_, watch)| watch.next_probe <= now)
        {
            watch.next_probe = now + configuration.policy().probe_every;
            let sent = watch.awaited.replace(now);
            if sent.is_some() && sent <= self.quorum_heard {
                watch.missed = watch.missed.saturating_add(1);
            }
            configuration.peer(*server).into_iter().for_each(|peer| out.post(peer, Message::Probe));
        }
    }

    /// Probes at once a watched server that is not active and has greeted us. A server greets its
    /// peers when it starts, so it need not wait for the next probe to be seen.
    pub fn handle_greeting(
        &self,
        configuration: &Configuration,
        from: Peer,
        out: &mut impl Post<Message>,
    ) {
        if let Some((id, server)) = configuration.server_by_key(&from.key)
            && server.state != State::Active
            && self.watches.contains_key(&id)
        {
            out.post(Peer::server(from.key), Message::Probe);
        }
    }

    /// Answers a probe, or records an answer. `tip` is the sender's, from the message's envelope.
    pub fn handle_message(
        &mut self,
        now: Time,
        configuration: &Configuration,
        from: Peer,
        tip: Tip,
        message: Message,
        out: &mut impl Post<Message>,
    ) {
        let Some(server) = configuration.peer_id(&from.key) else { return };
        if message == Message::Alive && configuration.service().index_of(server).is_some() {
            self.note_member_heard(now, configuration, server);
        }
        match (message, self.watches.get_mut(&server)) {
            (Message::Probe, _) => out.post(from, Message::Alive),
            (Message::Alive, Some(watch)) if watch.on_duty => {
                (watch.awaited, watch.missed) = (None, 0);
                watch.in_step = tip.epoch.next() >= configuration.epoch()
                    && tip.epoch >= configuration.parameters().level_since;
            }
            (Message::Alive, _) => drop(self.watches.remove(&server)),
        }
    }

    fn note_member_heard(&mut self, now: Time, configuration: &Configuration, member: ServerId) {
        let service = configuration.service();
        self.service_heard.insert(member, now);
        self.service_heard.extend(service.index_of(self.me).map(|_| (self.me, now)));
        let mut heard: Vec<_> = self.service_heard.values().copied().collect();
        heard.sort_unstable();
        self.quorum_heard =
            self.quorum_heard.max(heard.into_iter().rev().nth(2 * service.faults()));
        self.quorum_awaited.take_if(|since| Some(*since) <= self.quorum_heard);
    }

    /// Whether it has been probing the membership service for a while, and no quorum has answered.
    pub fn is_cut_off(&self, now: Time, configuration: &Configuration) -> bool {
        let patience = CUT_OFF_AFTER.max(configuration.policy().probe_every * 2);
        self.quorum_awaited.is_some_and(|since| since + patience <= now)
    }

    /// The servers to report to the membership service now, as silent or as answering.
    pub fn findings(&self, configuration: &Configuration) -> Findings {
        let mut findings = Findings::default();
        for (id, watch) in self.watches.iter().filter(|(_, watch)| watch.on_duty) {
            let missed = watch.missed;
            match configuration.server(*id).map(|server| server.state) {
                Some(State::Active) if missed >= configuration.policy().evict_after => {
                    findings.silent.push(*id)
                }
                Some(State::Active) => {}
                _ if watch.in_step && missed == 0 => findings.answering.push(*id),
                _ => {}
            }
        }
        findings
    }
}
