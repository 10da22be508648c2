//! The messages of the registers, handed to a live server and to a client that is in the middle of a write.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

use dbqs_crypto::codec;
use dbqs_registers::{
    design::{Design, Kind, PROTOCOLS, Protocol},
    role::{Client, MessageOf, Task},
};
use dbqs_sim::{
    Host, millis,
    registers::{Stage, churn::Churn, thresholds::Thresholds, views::Views},
};

use super::Decoder;

/// An input is the number of a protocol, and then a message.
pub const REGISTER: Decoder = Decoder { name: "register", samples, run };

/// Gives `$body` a new register of the protocol, whose type depends on that.
macro_rules! on_stage {
    ($protocol:expr, $body:expr) => {{
        let protocol: Protocol = $protocol;
        let design = design(protocol);
        let servers = protocol.plan(&design, None).unwrap().0;
        match protocol.kind {
            Kind::Views { .. } => {
                let Design { byzantine, crash, spread, .. } = design;
                $body(Views::over_views(
                    1,
                    protocol,
                    dbqs_registers::views::Bounds { byzantine, crash, spread },
                    servers,
                ))
            }
            Kind::Churn => $body(Churn::under_churn(1, protocol, &design, servers)),
            _ => $body(Thresholds::with_threshold(1, protocol, &design, servers)),
        }
    }};
}

fn design(protocol: Protocol) -> Design {
    match protocol.kind {
        Kind::Views { allows_liars, .. } => {
            Design { byzantine: allows_liars.into(), ..Design::default() }
        }
        Kind::Churn => Design { byzantine: 1, ..Design::default() },
        _ => Design {
            byzantine: 1,
            min_byzantine: Some(0),
            max_byzantine: Some(1),
            ..Design::default()
        },
    }
}

/// One message of each kind and rough size that a server hears or replies during a write and a read.
fn overhear<C: Client>(mut stage: Stage<C>) -> Vec<Vec<u8>> {
    let kinds = Rc::new(RefCell::new(BTreeMap::new()));
    for server in 0..stage.nodes.len().min(2) {
        let seen = kinds.clone();
        let listener = move |heard: &MessageOf<C>, reply: Option<MessageOf<C>>, _: &mut _| {
            for bytes in [heard].into_iter().chain(&reply).map(codec::encode) {
                seen.borrow_mut().insert((bytes[0], bytes.len() / 32), bytes);
            }
            reply
        };
        stage.liars.insert(Host::Server(server), Box::new(listener));
    }
    for task in [Task::Write("value".into()), Task::Read] {
        stage.perform(1, task).ok();
    }
    kinds.take().into_values().collect()
}

fn samples() -> Vec<Vec<u8>> {
    let of = |(protocol, number)| {
        on_stage!(protocol, overhear)
            .into_iter()
            .map(move |message| [vec![number], message].concat())
    };
    PROTOCOLS.into_iter().zip(0u8..).flat_map(of).collect()
}

fn deliver<C: Client>(mut stage: Stage<C>, bytes: &[u8]) -> bool {
    let Ok(message) = codec::decode_bounded::<MessageOf<C>>(bytes) else { return false };
    let (server, other) = (Host::Server(stage.nodes.len() - 1), Host::Server(0));
    stage.start(1, Task::Write("value".into()));
    for (from, to) in [
        (Host::Client(2), server),
        (Host::Client(0), server),
        (other, server),
        (server, Host::Client(1)),
    ] {
        stage.inject(from, to, message.clone());
    }
    stage.run_for(millis(1));
    true
}

fn run(bytes: &[u8]) -> bool {
    let Some((number, message)) = bytes.split_first() else { return false };
    on_stage!(PROTOCOLS[usize::from(*number) % PROTOCOLS.len()], |stage| deliver(stage, message))
}
