//! Faulty servers. Each runs the real code, and then changes what that wants sent.

mod ballots;
mod fragments;
mod membership;
pub mod pbft;
mod storage;
mod sync;

use std::{cell::RefCell, rc::Rc};

use dbqs_aggregator::Message as Freshness;
use dbqs_config::{Peer, Post, Time};
use dbqs_crypto::{
    Rng, codec,
    forward::{EpochSigner, ForwardKey},
};
use dbqs_dht::protocol::{
    binding,
    message::{Answer, Reply},
};
use dbqs_node::{FORWARD_KEY_SECRET, Node};
use dbqs_store::Store;
use dbqs_wire::{Body, Envelope, Outbox, Transmit};
use rand::{Rng as _, SeedableRng, seq::SliceRandom};

use self::{membership::ServiceLiar, storage::Overheard};
use crate::{Coverage, world::setup::Machine};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lie {
    /// Tells the truth this time, so that its lies are harder to step around.
    Truth,
    Mute,

    /// Shows the oldest version that it has seen, and acknowledges any write.
    Replay,
    /// Says "absent", and acknowledges any write.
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
    /// Says that it has forgotten every base.
    Forget,
    /// Shows the latest proposal as if it were the record.
    PublishProposal,

    /// Acknowledges each fragment and each seal, and stores no fragment.
    DropFragments,
    /// Changes a bit of each fragment and each slice that it sends.
    FalseFragment,
    /// Sends another member's fragment, or its own under another's label.
    OtherFragment,
    /// Says that it is synced, and vouches for every piece.
    ClaimToHold,

    /// Says that it is ready and synced everywhere, and holds nothing that the asker lacks.
    HideObjects,
    /// Lists objects that do not exist, a page for each position.
    ListForEver,
    /// Lists truly, and delivers nothing.
    NeverDeliver,
    /// Delivers each proposal without its value, and no record.
    StripProposals,

    /// Proposes and votes one thing to some members, and another to the rest.
    Equivocate,
    /// Leaves the authority's requests out.
    Censor,
    ForgeViewChange,
    /// Sends batches and checkpoints that no quorum has committed to.
    ForgeCatchUp,
    /// Sends wrong rows, points and signature shares.
    BadDealing,
    /// Reports the living as dead and the dead as living, tells a wild time, and tries to end every
    /// epoch and attempt.
    FalseReports,
    /// Submits again every request and statement that it has ever seen.
    ReplayRequests,
    /// Takes challenges and never answers them.
    MuteAggregator,
    /// Changes a few bytes of any message, as far as it still decodes.
    Garble,
}

impl Lie {
    pub const TO_CLIENTS: &[Self] = &[
        Self::Replay,
        Self::Deny,
        Self::ForgeVersion,
        Self::OtherObject,
        Self::CorruptValue,
        Self::Withhold,
        Self::Refuse,
        Self::Forget,
        Self::PublishProposal,
    ];
    /// These are told to clients and to other replicas alike.
    pub const ABOUT_FRAGMENTS: &[Self] =
        &[Self::DropFragments, Self::FalseFragment, Self::OtherFragment, Self::ClaimToHold];
    pub const IN_SYNC: &[Self] = &[
        Self::HideObjects,
        Self::ListForEver,
        Self::NeverDeliver,
        Self::StripProposals,
        Self::CorruptValue,
    ];
    pub const IN_PBFT: &[Self] =
        &[Self::Equivocate, Self::Censor, Self::ForgeViewChange, Self::ForgeCatchUp];
    pub const IN_THE_SERVICE: &[Self] =
        &[Self::BadDealing, Self::FalseReports, Self::ReplayRequests, Self::MuteAggregator];

    /// One or two of each kind. One that is told often does more harm than many told seldom.
    pub fn draw(kinds: &[&[Self]], rng: &mut Rng) -> Vec<Self> {
        let mut lies = Vec::new();
        for kind in kinds {
            let count = rng.gen_range(1..=2);
            lies.extend(kind.choose_multiple(rng, count));
        }
        lies.extend(rng.gen_bool(0.3).then_some(Self::Truth));
        lies.extend(rng.gen_bool(0.15).then_some(Self::Mute));
        lies.extend(rng.gen_bool(0.3).then_some(Self::Garble));
        lies
    }

    /// One of `lies` that is of this kind, or that fits any message.
    pub fn pick(lies: &[Self], kind: &[Self], rng: &mut Rng) -> Self {
        let fitting =
            lies.iter().filter(|lie| kind.contains(lie) || matches!(lie, Self::Truth | Self::Mute));
        fitting.collect::<Vec<_>>().choose(rng).map_or(Self::Truth, |lie| **lie)
    }
}

/// One small change, of a kind that often leaves an encoding valid and makes a number extreme.
pub fn garble(bytes: &[u8], rng: &mut Rng) -> Vec<u8> {
    const LARGEST_NUMBERS: [&[u8]; 2] =
        [b"\xff\xff\xff\xff\x0f", b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"];
    let mut garbled = bytes.to_vec();
    // Numbers, tags and lengths are small far more often than the bytes of a hash are.
    let places = (0..8).filter(|_| !bytes.is_empty()).map(|_| rng.gen_range(0..bytes.len()));
    let Some(at) = places
        .collect::<Vec<_>>()
        .into_iter()
        .take(rng.gen_range(1..=8))
        .min_by_key(|at| bytes[*at])
    else {
        return garbled;
    };
    match rng.gen_range(0..4) {
        0 => garbled[at] ^= 1 << rng.gen_range(0..8),
        1 => garbled[at] = rng.gen_range(0..4),
        _ => drop(garbled.splice(at..=at, LARGEST_NUMBERS.choose(rng).unwrap().iter().copied())),
    }
    garbled
}

pub struct Liar {
    lies: Vec<Lie>,
    rng: Rng,
    /// Liars that collude share it.
    overheard: Rc<RefCell<Overheard>>,
    questions: sync::Questions,
    service_liar: ServiceLiar,
    /// Stolen when the server turned. It signs for a later epoch if it cannot for the right one.
    forward_key: ForwardKey,
    signer: Option<EpochSigner>,
    unprompted: Outbox,
}

impl Liar {
    pub fn new(lies: &[Lie], machine: &Machine, rng: &mut Rng) -> Self {
        Self {
            lies: lies.into(),
            rng: Rng::from_seed(rng.r#gen()),
            overheard: Rc::default(),
            questions: sync::Questions::default(),
            service_liar: ServiceLiar::new(machine.key.clone()),
            forward_key: codec::decode(&machine.store.secret(FORWARD_KEY_SECRET).unwrap().unwrap())
                .unwrap(),
            signer: None,
            unprompted: Outbox::default(),
        }
    }

    /// From now on it knows all that `other` does, and makes the same choices.
    pub fn collude_with(&mut self, other: &Self) {
        (self.overheard, self.rng) = (other.overheard.clone(), other.rng.clone());
    }

    fn signer(&mut self, node: &Node) -> &EpochSigner {
        if self.forward_key.advance(node.configuration().epoch().0) {
            self.signer = None;
        }
        self.signer
            .get_or_insert_with(|| self.forward_key.signer(self.forward_key.epoch()).unwrap())
    }

    /// Says whether the real code gets to see the message.
    pub fn overhear(&mut self, node: &Node, from: Peer, envelope: &Envelope) -> bool {
        self.unprompted.tip = node.configuration().tip();
        match &envelope.body {
            Body::Request(request) => {
                self.overheard.borrow_mut().overhear(request);
                if self.lies.contains(&Lie::DropFragments)
                    && storage::leaves_fragment(node, request)
                {
                    let mut reply =
                        Reply { id: request.id, answer: Answer::WrittenFragment, binding: None };
                    binding::bind(node.configuration(), self.signer(node), true, &mut reply);
                    self.unprompted.post(from, reply);
                    return false;
                }
            }
            Body::Sync(message) => self.questions.overhear(message),
            Body::Freshness(Freshness::Challenge(_)) => {
                return !self.lies.contains(&Lie::MuteAggregator);
            }
            Body::Freshness(Freshness::Vouch(root))
                if self.forward_key.epoch() > node.configuration().epoch().0 =>
            {
                let voucher =
                    dbqs_aggregator::vouch(node.configuration(), self.signer(node), *root);
                self.unprompted.post(from, voucher);
            }
            other => return self.service_liar.overhear(other) || !self.lies.contains(&Lie::Censor),
        }
        true
    }

    pub fn distort(
        &mut self,
        now: Time,
        node: &Node,
        honest: Vec<Transmit>,
        coverage: &mut Coverage,
    ) -> Vec<Transmit> {
        self.unprompted.tip = node.configuration().tip();
        self.service_liar.scheme(now, node, &self.lies, &mut self.rng, &mut self.unprompted);
        let mut told = std::mem::take(&mut self.unprompted.transmits);
        for mut transmit in honest {
            let kind: &[Lie] = match &transmit.envelope.body {
                Body::Reply(_) => &[Lie::TO_CLIENTS, Lie::ABOUT_FRAGMENTS].concat(),
                Body::Sync(_) => &[Lie::IN_SYNC, Lie::ABOUT_FRAGMENTS].concat(),
                Body::Membership(_) => {
                    &[Lie::Equivocate, Lie::ForgeViewChange, Lie::ForgeCatchUp, Lie::BadDealing]
                }
                _ => &[Lie::Truth],
            };
            let (lie, before) =
                (Lie::pick(&self.lies, kind, &mut self.rng), transmit.envelope.clone());
            match &mut transmit.envelope.body {
                _ if lie == Lie::Mute || self.lies == [Lie::Mute] => continue,
                Body::Reply(reply) => {
                    self.overheard.borrow().distort(lie, reply);
                    binding::bind(node.configuration(), self.signer(node), true, reply);
                }
                Body::Sync(message) => self.questions.distort(lie, message, &mut self.rng),
                Body::Membership(encoded) => {
                    self.service_liar.distort(lie, node, transmit.to, encoded, &mut self.rng)
                }
                _ => {}
            }
            if self.lies.contains(&Lie::Garble)
                && self.rng.gen_bool(0.2)
                && let Ok(garbled) =
                    Envelope::decode(&garble(&transmit.envelope.encode(), &mut self.rng))
            {
                *coverage.entry("garbled message").or_default() += 1;
                transmit.envelope = garbled;
            }
            *coverage.entry("lie told").or_default() += u64::from(transmit.envelope != before);
            told.push(transmit);
        }
        told
    }
}
