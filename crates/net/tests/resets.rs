#![cfg(test)]

use std::{net::SocketAddr, time::Duration};

use dbqs_crypto::SecretKey;
use dbqs_net::Endpoints;
use tokio::net::UdpSocket;

fn endpoints() -> Endpoints {
    Endpoints::new(&SecretKey::from_seed(&[1; 32]), dbqs_net::PROTOCOLS).unwrap()
}

/// The token with which a socket answers a packet for one fixed, unknown connection.
async fn reset_token(socket: SocketAddr) -> [u8; 16] {
    let asker = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (packet, mut answer) = ([0x41; 200], [0; 200]);
    for _ in 0..300 {
        asker.send_to(&packet, socket).await.unwrap();
        let received = tokio::time::timeout(Duration::from_millis(100), asker.recv(&mut answer));
        if let Ok(length) = received.await {
            return *answer[..length.unwrap()].last_chunk().unwrap();
        }
    }
    panic!("{socket} sent no reset");
}

#[tokio::test]
async fn no_two_sockets_of_one_key_share_a_reset_token() {
    let (own, other_process) = (endpoints(), endpoints());
    let listener = own.listen(([127, 0, 0, 1], 0).into()).unwrap();
    let second_listener = own.listen(([127, 0, 0, 1], 0).into()).unwrap();
    let address = listener.local_addr().unwrap();
    let mut tokens = vec![reset_token(address).await];
    tokens.push(reset_token(second_listener.local_addr().unwrap()).await);
    for dialling in [&own, &other_process] {
        let (text, accept) =
            (address.to_string(), async { listener.accept().await.unwrap().await });
        let (_connected, accepted) = tokio::join!(dialling.connect(&text), accept);
        tokens.push(reset_token(accepted.unwrap().remote_address()).await);
    }
    tokens.sort();
    tokens.dedup();
    assert_eq!(tokens.len(), 4);
}
