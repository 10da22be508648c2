//! Tells from a message which rare path of a protocol has run.

use dbqs_aggregator::Message as Freshness;
use dbqs_config::{Epoch, Tip, follow};
use dbqs_crypto::codec;
use dbqs_dht::protocol::object::ObjectKey;
use dbqs_dht::{
    protocol::message::{Action, Answer, Intent, Refusal},
    sync::message::{Answer as SyncAnswer, Message as Sync, Question},
};
use dbqs_membership::message::{Message as Membership, Statement};
use dbqs_pbft::message::Message as Pbft;
use dbqs_wire::Body;

use crate::{Host, Packet, World};

pub fn pbft_path(message: &Pbft) -> Option<&'static str> {
    Some(match message {
        Pbft::ViewChange { .. } => "view change",
        Pbft::NewView { batches, .. } if batches.is_empty() => "new view",
        Pbft::NewView { .. } => "new view that carries batches over",
        Pbft::Checkpoint(_) => "checkpoint",
        Pbft::Stable(_) => "catch-up by checkpoint",
        Pbft::Decided(_) => "catch-up by batch",
        _ => return None,
    })
}

/// Whether a server that is not ready fetches from one that was not in the group before.
fn syncs_from_new_group(world: &World, packet: &Packet, first: Epoch, key: &ObjectKey) -> bool {
    let (Host::Server(asker), Host::Server(source)) = (packet.from, packet.to) else {
        return false;
    };
    let before = world.configurations.get(&Tip { epoch: first.previous(), ..packet.envelope.tip });
    before.is_some_and(|it| !it.ring().group(key.position()).has(world.id(source)))
        && !world.node(asker).report().ready
}

pub fn path_of(world: &World, packet: &Packet) -> Option<&'static str> {
    Some(match &packet.envelope.body {
        Body::Follow(follow::Message::History(deltas)) if !deltas.is_empty() => "history fetched",
        Body::Request(_) if packet.is_write_back() => "write-back sent",
        Body::Request(request) => match &request.action {
            Action::Propose(it) if it.backed.record.is_some() => "bare proposal proposed again",
            Action::Propose(it) if it.intent == Intent::WriteBack => {
                "proposal of a delete, or repeated"
            }
            _ => return None,
        },
        Body::Sync(Sync::Tell { answer: SyncAnswer::PulledFamily { .. }, .. }) => "family pulled",
        Body::Reply(reply) => match reply.answer {
            Answer::Outbid(_) => "writer outbid",
            Answer::Forgotten => "base forgotten",
            Answer::Refused(Refusal::WrongEpoch) => "request in another epoch",
            Answer::Refused(Refusal::NotReady) => "request for an unsynced range",
            Answer::Refused(Refusal::Unreadable) => "request for a damaged copy",
            Answer::Refused(Refusal::DiskFull) => "write to a full disk",
            Answer::Stamp(_) => "digest read",
            Answer::WrittenFragment => "fragment acknowledged",
            Answer::Cut(_) => "fragment cut for a reader",
            Answer::Slice(_) => "slice read",
            _ if reply.binding.is_some() => "reply bound to its epoch",
            _ => return None,
        },
        Body::Freshness(Freshness::Vouch(_)) if matches!(packet.from, Host::Client(_)) => {
            "lease without an aggregator"
        }
        Body::Sync(Sync::Ask { question: Question::Pull { .. }, .. }) => {
            "object synced ahead or healed"
        }
        Body::Sync(Sync::Ask { question: Question::Fetch(_), first, .. })
            if *first < packet.envelope.tip.epoch =>
        {
            "overtaken sync"
        }
        Body::Sync(Sync::Ask { question: Question::Fetch(keys), first, .. }) => {
            match syncs_from_new_group(world, packet, *first, keys.first()?) {
                true => "sync from the new group",
                false => "fetch",
            }
        }

        Body::Membership(encoded) => match codec::decode(&encoded.bytes).ok()? {
            Membership::Pbft(message) => return pbft_path(&message),
            Membership::Points(points) if !points.is_empty() => "share recovery",
            Membership::Invite(attempt) if attempt.number > 0 => "second attempt at a move",
            Membership::Statement(it) if *it.unverified() == Statement::Released => {
                "release reported"
            }
            _ => return None,
        },
        _ => return None,
    })
}
