use std::{collections::BTreeSet, time::Duration};

use dbqs_crypto::Rng;
use dbqs_dht::protocol::message::{Action, Intent};
use dbqs_wire::{Body, Envelope};
use rand::Rng as _;

use crate::millis;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Server(usize),
    Client(usize),
}

#[derive(Debug, Clone)]
pub struct Packet {
    pub from: Host,
    pub to: Host,
    /// It travels on a connection that the receiver opened.
    pub is_reply: bool,
    pub envelope: Envelope,
}

impl Packet {
    /// Whether it answers the question for a single object.
    pub fn is_pulled(&self) -> bool {
        use dbqs_dht::sync::message::{Answer, Message};
        matches!(
            self.envelope.body,
            Body::Sync(Message::Tell {
                answer: Answer::Pulled { .. } | Answer::PulledFamily { .. },
                ..
            })
        )
    }

    /// Whether it is the second phase of a read.
    pub fn is_write_back(&self) -> bool {
        matches!(&self.envelope.body, Body::Request(it) if matches!(it.action, Action::Write { intent: Intent::WriteBack, .. }))
    }
}

/// What happens to messages. The default delivers each once, within two milliseconds.
#[derive(Debug, Clone, Default)]
pub struct Network {
    pub loss: f64,
    pub duplication: f64,
    /// The share of messages that are held up, each for up to `longest_delay`.
    pub stragglers: f64,
    pub longest_delay: Duration,
    /// Each entry cuts one direction.
    pub cut: BTreeSet<(Host, Host)>,
    /// What these hosts send takes a twentieth of a second longer.
    pub slow: BTreeSet<Host>,
}

impl Network {
    pub fn hostile(rng: &mut Rng) -> Self {
        let mut rate = |most: f64| if rng.gen_bool(0.7) { rng.gen_range(0.0..most) } else { 0.0 };
        let (loss, duplication, stragglers) = (rate(0.1), rate(0.1), rate(0.5));
        let longest_delay = millis([20, 100, 400][rng.gen_range(0..3)]);
        Self { loss, duplication, stragglers, longest_delay, ..Self::default() }
    }

    /// Cuts a random part of `hosts` off from the rest, in one direction or in both.
    pub fn partition(&mut self, hosts: &[Host], rng: &mut Rng) {
        let share = rng.gen_range(0.1..0.5);
        let (inside, outside): (Vec<Host>, Vec<Host>) =
            hosts.iter().partition(|_| rng.gen_bool(share));
        let (inward, outward) = [(true, true), (true, false), (false, true)][rng.gen_range(0..3)];
        for (inner, outer) in inside.iter().flat_map(|a| outside.iter().map(move |b| (*a, *b))) {
            self.cut.extend(inward.then_some((outer, inner)));
            self.cut.extend(outward.then_some((inner, outer)));
        }
    }

    /// The delay of each copy that arrives.
    pub fn delays(&self, from: Host, to: Host, rng: &mut Rng) -> Vec<Duration> {
        if from == to {
            return vec![Duration::from_micros(50)];
        }
        if self.cut.contains(&(from, to)) || rng.gen_bool(self.loss) {
            return Vec::new();
        }
        let copies = 1 + usize::from(rng.gen_bool(self.duplication));
        let delay = |_| {
            let extra =
                if rng.gen_bool(self.stragglers) { self.longest_delay } else { Duration::ZERO };
            let slowness = millis(if self.slow.contains(&from) { 50 } else { 0 });
            slowness + rng.gen_range(Duration::from_micros(100)..=millis(2) + extra)
        };
        (0..copies).map(delay).collect()
    }
}
