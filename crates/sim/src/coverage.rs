//! Tells from a message which rare path of a protocol has run.

use dbqs_aggregator::Message as Freshness;
use dbqs_crypto::codec;
use dbqs_dht::{
    message::{Answer, Refusal},
    sync::message::{Ground, Message as Sync, Question},
};
use dbqs_membership::message::{Message as Membership, Statement};
use dbqs_pbft::message::Message as Pbft;
use dbqs_wire::Body;

use crate::{Host, Packet};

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

pub fn path_of(packet: &Packet) -> Option<&'static str> {
    Some(match &packet.envelope.body {
        Body::Request(_) if packet.is_write_back() => "write-back sent",
        Body::Reply(reply) => match reply.answer {
            Answer::Refused(Refusal::WrongEpoch) => "request in another epoch",
            Answer::Refused(Refusal::NotReady) => "request for an unsynced range",
            Answer::Refused(Refusal::Unreadable) => "request for a damaged copy",
            Answer::Refused(Refusal::DiskFull) => "write to a full disk",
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
        Body::Sync(Sync::Ask { question: Question::Fetch(_), .. }) => "fetch",
        Body::Sync(Sync::Tell {
            answer: dbqs_dht::sync::message::Answer::Listed { standing, .. },
            ..
        }) if !standing.contains(&Ground::Ready) && standing.contains(&Ground::Synced) => {
            "sync from the new group"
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
