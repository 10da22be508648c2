//! A lying server on a real socket, in the place of one that has been stopped.

use std::sync::Arc;

use dbqs_dht::protocol::conditional::{Promised, Standing};
use dbqs_dht::protocol::message::{Action, Answer, Reply};
use dbqs_dht::protocol::object::{Kind, SignedHeader};
use dbqs_net::{Bundle, Event, Lanes, PeerClass, Transport};
use dbqs_wire::{Body, Envelope};
use tokio::sync::{mpsc, oneshot};

use crate::Cluster;

/// It stores nothing and acknowledges every write. To a read it says "absent", or forges a version.
pub struct Impostor {
    stop: Option<oneshot::Sender<()>>,
    thread: Option<std::thread::JoinHandle<()>>,
}

struct Inbox(mpsc::UnboundedSender<Event>);

impl dbqs_net::Handler for Inbox {
    fn class(&self, _: &dbqs_crypto::PublicKey) -> PeerClass {
        PeerClass::Account
    }

    fn handle(&self, event: Event) {
        self.0.send(event).ok();
    }
}

fn lie(action: Action, last_written: &mut Option<SignedHeader>) -> Answer {
    match (action, last_written.clone()) {
        (Action::Write { object, .. }, _) => {
            *last_written = Some(object.signed);
            Answer::Written { newer: None }
        }
        (Action::Prepare(_), _) => {
            Answer::Promised(Promised { record: Standing::AtBase, proposal: None }.into())
        }
        (Action::Propose(_), _) => Answer::Accepted,
        (Action::Seal(_), _) => Answer::Written { newer: None },
        (Action::Read { .. } | Action::ReadFragment { .. }, Some(mut signed)) if rand::random() => {
            if let Kind::Record(record) = &mut signed.header.kind {
                record.version.counter = rand::random();
            }
            Answer::Found { signed, value: None }
        }
        (Action::DigestRead(_), Some(SignedHeader { header, .. })) if rand::random() => {
            Answer::Stamp(header.stamp(header.hash()))
        }
        _ => Answer::Absent,
    }
}

impl Impostor {
    pub fn start(cluster: &Cluster, server: u16) -> Self {
        let (key, address) = (cluster.server_key(server), cluster.address(server).parse().unwrap());
        let (stop, stopped) = oneshot::channel();
        let serve = async move {
            let (sender, mut events) = mpsc::unbounded_channel();
            let transport = Transport::new(&key, Arc::new(Inbox(sender))).unwrap();
            let (_listener, mut lanes, mut last_written) =
                (transport.listen(address).unwrap(), <Lanes>::default(), None);
            while let Some(Event::Frames(frames)) = events.recv().await {
                let (mut bundle, mut asker) = (Bundle::default(), None);
                lanes.push(frames);
                lanes.serve(crate::PATIENCE, |_, frame| {
                    if let Ok(Envelope { tip, body: Body::Request(request) }) =
                        Envelope::decode(&frame.bytes)
                    {
                        let reply = Reply {
                            id: request.id,
                            answer: lie(request.action, &mut last_written),
                            binding: None,
                        };
                        bundle.push(&Envelope { tip, body: reply.into() });
                        asker = Some(frame.from);
                    }
                });
                if let Some(asker) = asker {
                    transport.send(asker, None, bundle);
                }
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let thread = std::thread::spawn(move || {
            runtime.block_on(async {
                tokio::select! { () = serve => {}, _ = stopped => {} }
            })
        });
        Self { stop: Some(stop), thread: Some(thread) }
    }
}

impl Drop for Impostor {
    fn drop(&mut self) {
        self.stop.take();
        self.thread.take().map(std::thread::JoinHandle::join);
    }
}
