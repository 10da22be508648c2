//! Lies to and within the membership service.

use bytes::Bytes;
use dbqs_config::{Peer, Post, State, Time, UnixTime, request};
use dbqs_crypto::{Hash, Rng, SecretKey, Signed, codec};
use dbqs_membership::message::{Announcement, Attempt, Message, Operation, Statement};
use dbqs_node::Node;
use dbqs_pbft::message::{Batch, Message as Pbft};
use dbqs_wire::{Body, Opaque, Outbox};
use rand::{Rng as _, seq::SliceRandom};

use super::{Lie, pbft::Forger};
use crate::millis;

pub struct ServiceLiar {
    key: SecretKey,
    /// Of every epoch, encoded.
    operations: Vec<Bytes>,
    attempt: Option<Attempt>,
    proposed: Batch,
    next_scheme: Time,
}

fn opaque(message: &Message) -> Opaque {
    Opaque { bytes: codec::encode(message).into(), secret: false }
}

impl ServiceLiar {
    pub fn new(key: SecretKey) -> Self {
        Self {
            key,
            operations: Vec::new(),
            attempt: None,
            proposed: Batch::default(),
            next_scheme: Time::ZERO,
        }
    }

    /// Says `false` of a message that brings a request of the authority.
    pub fn overhear(&mut self, body: &Body) -> bool {
        let operation = match body {
            Body::Authority(request::Message::Submit(it)) => {
                codec::encode(&Operation::Request((**it).clone())).into()
            }
            Body::Authority(request::Message::Upgrade(it)) => {
                codec::encode(&Operation::Upgrade(it.clone())).into()
            }
            Body::Membership(encoded) => match codec::decode(&encoded.bytes) {
                Ok(Message::Pbft(Pbft::Request(operation))) => operation,
                Ok(Message::Invite(attempt)) => {
                    self.attempt = Some(attempt);
                    return true;
                }
                _ => return true,
            },
            _ => return true,
        };
        let is_request =
            matches!(codec::decode(&operation), Ok(Operation::Request(_) | Operation::Upgrade(_)));
        if !self.operations.contains(&operation) {
            self.operations.push(operation);
        }
        !is_request
    }

    /// What it says without being asked.
    pub fn scheme(
        &mut self,
        now: Time,
        node: &Node,
        lies: &[Lie],
        rng: &mut Rng,
        out: &mut Outbox,
    ) {
        if now < self.next_scheme {
            return;
        }
        self.next_scheme = now + millis(200);
        let configuration = node.configuration();
        let mut messages = Vec::new();
        if lies.contains(&Lie::FalseReports) {
            let with = |active| {
                configuration
                    .members()
                    .filter(|(_, it)| (it.state == State::Active) == active)
                    .map(|it| it.0)
                    .collect()
            };
            let attempt = rng.gen_range(0..3);
            let statements = [
                Statement::Probed { silent: with(true), answering: with(false) },
                Statement::EndEpoch { redraw_committees: true },
                Statement::GiveUp { attempt },
                Statement::Clock(UnixTime(*[0, u64::MAX].choose(rng).unwrap())),
            ];
            messages.extend(
                statements.map(|it| {
                    Message::Statement(Signed::new(it, &configuration.scope(), &self.key))
                }),
            );
        }
        if lies.contains(&Lie::ReplayRequests) {
            messages.extend(
                self.operations
                    .choose_multiple(rng, 3)
                    .map(|it| Message::Pbft(Pbft::Request(it.clone()))),
            );
        }
        for message in &messages {
            configuration.service_peers().for_each(|member| out.post(member, opaque(message)));
        }
        if let Some(real) = self.attempt.take().filter(|_| lies.contains(&Lie::BadDealing)) {
            // To make the candidates erase the rows of the attempt that is under way.
            let invite =
                opaque(&Message::Invite(Attempt { number: real.number.wrapping_add(1), ..real }));
            configuration
                .members()
                .for_each(|(_, server)| out.post(Peer::server(server.key), invite.clone()));
        }
    }

    pub fn distort(
        &mut self,
        lie: Lie,
        node: &Node,
        to: Peer,
        encoded: &mut Opaque,
        rng: &mut Rng,
    ) {
        let configuration = node.configuration();
        let distorted = match (lie, codec::decode(&encoded.bytes).unwrap()) {
            (_, Message::Pbft(message)) => {
                let forger = Forger {
                    key: &self.key,
                    scope: configuration.scope(),
                    members: configuration.service().members.len(),
                };
                let to = configuration.service_index(&to.key).unwrap_or(0);
                Message::Pbft(forger.distort(lie, to, message, &mut self.proposed, rng))
            }
            // Enough get a true row for the dealing to be fixed, and the first must rebuild its own.
            (Lie::BadDealing, Message::Row { attempt, member: 0, dealing, row }) => Message::Row {
                attempt,
                member: 0,
                dealing,
                row: codec::decode(&flipped(&row)).unwrap(),
            },
            (Lie::BadDealing, Message::Points(points)) if !points.is_empty() => Message::Points(
                points
                    .iter()
                    .map(|(dealer, it)| (*dealer, codec::decode(&flipped(it)).unwrap()))
                    .collect(),
            ),
            (Lie::BadDealing, Message::SignatureShare(subject, _)) => {
                let (_, shares) = dbqs_crypto::threshold::deal(0, 1, rng);
                Message::SignatureShare(subject, shares[0].sign(&Hash::default()).unwrap())
            }
            (Lie::Equivocate, Message::Announce(subject, _)) => {
                let digest = Hash(rng.r#gen());
                Message::Announce(subject, Announcement { digest, locked: Some(digest) })
            }
            (_, honest) => honest,
        };
        *encoded = opaque(&distorted);
    }
}

/// With its last bit flipped.
fn flipped(secret: &impl serde::Serialize) -> Vec<u8> {
    let mut bytes = codec::encode(secret);
    *bytes.last_mut().unwrap() ^= 1;
    bytes
}
