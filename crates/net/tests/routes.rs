#![cfg(test)]

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use dbqs_config::Peer;
use dbqs_crypto::{PublicKey, SecretKey};
use dbqs_net::{Bundle, Event, Handler, PeerClass, Transport};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

struct Inbox(mpsc::UnboundedSender<Event>);

impl Handler for Inbox {
    fn class(&self, _: &PublicKey) -> PeerClass {
        PeerClass::Server
    }

    fn handle(&self, event: Event) {
        self.0.send(event).ok();
    }
}

fn transport(key: &SecretKey) -> (Transport, mpsc::UnboundedReceiver<Event>) {
    let (sender, events) = mpsc::unbounded_channel();
    (Transport::new(key, Arc::new(Inbox(sender))).unwrap(), events)
}

async fn relay(socket: UdpSocket, server: SocketAddr) {
    let (mut buffer, mut client) = ([0; 65_536], server);
    while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
        client = if from == server { client } else { from };
        socket.send_to(&buffer[..length], if from == server { client } else { server }).await.ok();
    }
}

#[tokio::test]
async fn address_that_relays_to_a_server_does_not_take_over_the_route_to_it() {
    let key = SecretKey::from_seed(&[1; 32]);
    let ((server, mut received), (client, mut events)) =
        (transport(&key), transport(&SecretKey::from_seed(&[2; 32])));
    let listener = server.listen(([127, 0, 0, 1], 0).into()).unwrap();
    let (address, socket) =
        (listener.address().unwrap(), UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let detour = socket.local_addr().unwrap().to_string();
    let relaying = tokio::spawn(relay(socket, address));
    for dialled in [address.to_string(), detour] {
        client.dial(&dialled);
        assert!(matches!(events.recv().await, Some(Event::Connected { .. })));
    }
    relaying.abort();

    let mut bundle = Bundle::default();
    bundle.push(&7u8);
    client.send(Peer::server(key.public()), Some(&address.to_string()), bundle);
    let arrived = tokio::time::timeout(Duration::from_secs(90), received.recv()).await;
    let Ok(Some(Event::Frames(frames))) = arrived else { panic!("the frame took the detour") };
    assert_eq!(frames.map(|it| it.bytes).collect::<Vec<_>>(), [&[7][..]]);
}
