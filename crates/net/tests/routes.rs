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

/// Pauses for `gap` after each datagram to the server.
async fn relay(socket: UdpSocket, server: SocketAddr, gap: Duration) {
    let (mut buffer, mut client) = ([0; 65_536], server);
    while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
        client = if from == server { client } else { from };
        socket.send_to(&buffer[..length], if from == server { client } else { server }).await.ok();
        if from != server {
            tokio::time::sleep(gap).await;
        }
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
    let relaying = tokio::spawn(relay(socket, address, Duration::ZERO));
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

#[tokio::test]
async fn short_and_long_frames_both_move_when_either_kind_fills_the_link() {
    const SHORT: usize = 50_000;
    const LONG: usize = 200_000;
    for (flood, lone) in [(SHORT, LONG), (LONG, SHORT)] {
        let key = SecretKey::from_seed(&[1; 32]);
        let ((server, mut received), (client, _events)) =
            (transport(&key), transport(&SecretKey::from_seed(&[2; 32])));
        let listener = server.listen(([127, 0, 0, 1], 0).into()).unwrap();
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let address = socket.local_addr().unwrap().to_string();
        tokio::spawn(relay(socket, listener.address().unwrap(), Duration::from_millis(1)));
        let send = |length| {
            let mut bundle = Bundle::default();
            bundle.push(&bytes::Bytes::from(vec![0; length]));
            client.send(Peer::server(key.public()), Some(&address), bundle);
        };
        (0..12_000_000 / flood).for_each(|_| send(flood));
        let (mut flooded, mut is_sent) = (0, false);
        'waiting: while let Some(Event::Frames(frames)) = received.recv().await {
            for frame in frames {
                if frame.bytes.len() / lone == 1 {
                    break 'waiting;
                }
                flooded += frame.bytes.len();
            }
            // By now the windows are wide, so only the link holds the flood back.
            if flooded > 500_000 && !std::mem::replace(&mut is_sent, true) {
                send(lone);
            }
            assert!(flooded < 5_000_000, "a frame of {lone} bytes starves");
        }
    }
}
