//! The client's side of leases: it sends challenges, checks the vouchers, and renews in time.
//!
//! Invariants:
//! - A lease is granted only on `2f + 1` checked vouchers for a root that covers our own nonce.
//! - It runs from when the nonce was made, not from when the answer came.
//! - It holds only for its own epoch and later ones under the same cluster key.

use std::{collections::VecDeque, time::Duration};

use dbqs_config::{Configuration, Peer, Post, ServerId, State, Time, Tip};
use dbqs_crypto::{Hash, Invalid, Rng, merkle};
use rand::Rng as _;

use crate::{Message, leaf, vouchers::Vouchers};

/// How long to wait for one aggregator. It is longer than an aggregator takes to gather a batch.
const TRY_NEXT_AFTER: Duration = Duration::from_millis(400);
/// After this many aggregators have been tried, the service is asked directly too.
const AGGREGATORS_TRIED_ALONE: usize = 2;
/// How long to wait for a server outside the service to be heard from.
const WAIT_FOR_AGGREGATOR: Duration = Duration::from_millis(10);
const SERVERS_REMEMBERED: usize = 16;

/// A client's lease, and its efforts to have one.
///
/// Call `enter` for every epoch, and `poll` after the `handle_*` methods and on every tick.
#[derive(Default)]
pub struct Lease {
    held: Option<Held>,
    challenge: Option<Challenge>,
    /// Servers that are likely to answer, the latest first.
    heard: VecDeque<ServerId>,
}

struct Held {
    tip: Tip,
    renew_at: Time,
    until: Time,
}

struct Challenge {
    nonce: Hash,
    /// The lease runs from here: the vouchers may have been signed at any moment since.
    made: Time,
    next_try: Time,
    tried: Vec<ServerId>,
    /// The vouchers that we collect from the service ourselves, for a tree of this nonce alone.
    direct: Option<Vouchers>,
}

impl Lease {
    /// Whether the lease holds now for the epoch of `tip`. A phase of an operation counts only if
    /// it does when the phase completes.
    pub fn holds(&self, now: Time, tip: Tip) -> bool {
        self.held.as_ref().is_some_and(|held| {
            now < held.until && held.tip.generation == tip.generation && held.tip <= tip
        })
    }

    /// Whether a challenge is under way, to get a lease or to renew one.
    pub fn is_challenging(&self) -> bool {
        self.challenge.is_some()
    }

    /// Abandons the challenge under way. A lease that is held stays.
    pub fn stop_challenging(&mut self) {
        self.challenge = None;
    }

    /// The members of the service that we have not heard from, to name when no lease can be had.
    pub fn silent_members(&self, configuration: &Configuration) -> Vec<ServerId> {
        let direct = self.challenge.as_ref().and_then(|challenge| challenge.direct.as_ref());
        let members = configuration.service().members.iter().enumerate();
        let silent = members.filter(|(index, member)| match direct {
            Some(vouchers) => !vouchers.quorum.has(index),
            None => !self.heard.contains(member),
        });
        silent.map(|(_, member)| *member).collect()
    }

    /// Enters a new epoch. A challenge under way is sent again, since its vouchers were for the
    /// epoch before, and a lease under another cluster key is dropped.
    pub fn enter(&mut self, now: Time, configuration: &Configuration) {
        self.held.take_if(|held| held.tip.generation != configuration.tip().generation);
        if let Some(challenge) = &mut self.challenge {
            challenge.next_try = now;
            challenge.direct =
                challenge.direct.as_ref().map(|it| Vouchers::new(configuration, it.root));
        }
    }

    /// Notes that a server has been heard from, and so is worth trying as an aggregator.
    pub fn handle_heard(&mut self, server: ServerId) {
        if !self.heard.contains(&server) {
            self.heard.push_front(server);
            self.heard.truncate(SERVERS_REMEMBERED);
        }
    }

    /// Takes a grant or a single voucher, and starts the lease once there are enough vouchers.
    /// Fails if one does not verify for this epoch.
    pub fn handle_message(
        &mut self,
        configuration: &Configuration,
        from: Peer,
        message: Message,
    ) -> Result<(), Invalid> {
        let Some(challenge) = &mut self.challenge else { return Ok(()) };
        let granted = match (message, &mut challenge.direct) {
            (Message::Vouched(root, voucher), Some(direct)) if root == direct.root => {
                direct.add(
                    configuration,
                    configuration.service_index(&from.key).ok_or(Invalid)?,
                    *voucher,
                )?;
                direct.quorum.reached()
            }
            (Message::Grant { path, vouchers }, _) => {
                let mut checked = Vouchers::new(configuration, path.root(leaf(&challenge.nonce))?);
                for (member, voucher) in
                    vouchers.into_iter().take(configuration.service().members.len())
                {
                    checked.add(configuration, member, voucher)?;
                }
                checked.quorum.reached()
            }
            _ => false,
        };
        if granted {
            let (made, lease) = (challenge.made, configuration.policy().lease);
            self.held = Some(Held {
                tip: configuration.tip(),
                renew_at: made + lease / 2,
                until: made + lease,
            });
            // Those that let us down go last next time.
            self.heard
                .retain(|it| !challenge.tried.contains(it) || challenge.tried.last() == Some(it));
            self.challenge = None;
        }
        Ok(())
    }

    /// Sends a challenge if there is no lease or half of it has passed, and tries another
    /// aggregator or the service itself when an answer is late.
    pub fn poll(
        &mut self,
        now: Time,
        configuration: &Configuration,
        rng: &mut Rng,
        out: &mut impl Post<Message>,
    ) {
        if self.held.as_ref().is_some_and(|held| now < held.renew_at) {
            return;
        }
        let challenge = self.challenge.get_or_insert_with(|| Challenge {
            nonce: Hash(rng.r#gen()),
            made: now,
            next_try: now,
            tried: Vec::new(),
            direct: None,
        });
        if now < challenge.next_try {
            return;
        }
        let untried = self.heard.iter().filter(|server| !challenge.tried.contains(server));
        let mut untried = untried
            .filter(|it| configuration.server(**it).is_some_and(|it| it.state == State::Active));
        let outside = untried.clone().find(|server| is_aggregator(configuration, **server));
        let impatient = challenge.made + WAIT_FOR_AGGREGATOR <= now;
        let aggregator = outside.or_else(|| untried.next().filter(|_| impatient)).copied();
        if aggregator.is_none()
            && challenge.tried.is_empty()
            && now < challenge.made + TRY_NEXT_AFTER
        {
            return;
        }
        if challenge.made + configuration.policy().lease / 2 <= now {
            // An answer to the old nonce would be half spent on arrival.
            (challenge.nonce, challenge.made) = (Hash(rng.r#gen()), now);
        }
        challenge.next_try = now + TRY_NEXT_AFTER;
        if aggregator.is_none() || challenge.tried.len() >= AGGREGATORS_TRIED_ALONE {
            let root = merkle::Tree::new(vec![leaf(&challenge.nonce)]).root();
            challenge.direct.take_if(|direct| direct.root != root);
            challenge
                .direct
                .get_or_insert_with(|| Vouchers::new(configuration, root))
                .ask(configuration, out);
        }
        if let Some(peer) = aggregator.and_then(|server| configuration.peer(server)) {
            challenge.tried.extend(aggregator);
            out.post(peer, Message::Challenge(challenge.nonce));
        }
    }
}

/// Whether a server is a first choice as aggregator. Any server outside the service is; so is any
/// at all, where those outside are so few that all may be faulty.
fn is_aggregator(configuration: &Configuration, server: ServerId) -> bool {
    let service = configuration.service();
    let mut active = configuration.members().filter(|(_, server)| server.state == State::Active);
    service.index_of(server).is_none()
        || active.nth(service.members.len() + service.faults()).is_none()
}
