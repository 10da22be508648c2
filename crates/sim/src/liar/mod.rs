//! Faulty servers. Each runs the real code, and then changes what that wants sent.

mod storage;

use dbqs_crypto::Rng;
use dbqs_node::Node;
use dbqs_wire::{Body, Envelope, Transmit};
use rand::{Rng as _, SeedableRng, seq::SliceRandom};

use self::storage::Loot;
use crate::{Coverage, setup::Machine};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lie {
    /// Tells the truth this time, so that its lies are harder to step around.
    Truth,
    Mute,
    /// Shows the oldest version that it has seen.
    Replay,
    /// Says "absent".
    Deny,
    /// Shows a header with the highest counter there is, under the signature of a real one.
    ForgeVersion,
    /// Shows the newest header that it has seen of any other object.
    OtherObject,
    CorruptValue,
    /// Shows the newest header that it has seen, and never its value.
    Withhold,
    /// Refuses everything, for a reason that would be final.
    Refuse,
}

impl Lie {
    pub const ALL: &[Self] = &[
        Self::Truth,
        Self::Mute,
        Self::Replay,
        Self::Deny,
        Self::ForgeVersion,
        Self::OtherObject,
        Self::CorruptValue,
        Self::Withhold,
        Self::Refuse,
    ];

    /// A few of them. One that is told often does more harm than many that are told seldom.
    pub fn draw(rng: &mut Rng) -> Vec<Self> {
        let count = rng.gen_range(1..=4);
        Self::ALL.choose_multiple(rng, count).copied().collect()
    }
}

pub struct Liar {
    lies: Vec<Lie>,
    rng: Rng,
    loot: Loot,
}

impl Liar {
    /// For each message, it picks one of `lies`.
    pub fn new(lies: &[Lie], _machine: &Machine, rng: &mut Rng) -> Self {
        Self { lies: lies.into(), rng: Rng::from_seed(rng.r#gen()), loot: Loot::default() }
    }

    pub fn overhear(&mut self, envelope: &Envelope) {
        if let Body::Request(request) = &envelope.body {
            self.loot.overhear(request);
        }
    }

    pub fn distort(
        &mut self,
        _node: &Node,
        honest: Vec<Transmit>,
        coverage: &mut Coverage,
    ) -> Vec<Transmit> {
        let distort = |mut transmit: Transmit| {
            let lie = *self.lies.choose(&mut self.rng)?;
            let before = transmit.envelope.clone();
            match &mut transmit.envelope.body {
                _ if lie == Lie::Mute => return None,
                Body::Reply(reply) => self.loot.distort(lie, reply),
                _ => {}
            }
            *coverage.entry("lie told").or_default() += u64::from(transmit.envelope != before);
            Some(transmit)
        };
        honest.into_iter().filter_map(distort).collect()
    }
}
