#![cfg(test)]

use std::sync::Arc;

use dbqs_config::Level;
use dbqs_crypto::{PublicKey, SecretKey};
use dbqs_net::{Endpoints, Event, Handler, PeerClass, Transport, is_version_mismatch};
use quinn::crypto::rustls::HandshakeData;

/// The version that a client and a server settle on.
async fn agree(client: &[&str], server: &[&str]) -> std::io::Result<String> {
    let endpoints = |protocols| Endpoints::new(&SecretKey::from_seed(&[1; 32]), protocols).unwrap();
    let listener = endpoints(server).listen(([127, 0, 0, 1], 0).into()).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let accept = async { listener.accept().await.unwrap().await };
    let client = endpoints(client);
    let (connected, _accepted) = tokio::join!(client.connect(&address), accept);
    let agreed = connected?.0.handshake_data().unwrap().downcast::<HandshakeData>().unwrap();
    Ok(String::from_utf8(agreed.protocol.unwrap()).unwrap())
}

#[tokio::test]
async fn builds_speak_the_newest_version_that_both_have() {
    let (first, later) = (["dbqs/1"], ["dbqs/3", "dbqs/2", "dbqs/1"]);
    for (other, agreed) in [(&first[..], "dbqs/1"), (&later, "dbqs/2")] {
        assert_eq!(agree(other, dbqs_net::PROTOCOLS).await.unwrap(), agreed);
        assert_eq!(agree(dbqs_net::PROTOCOLS, other).await.unwrap(), agreed);
    }
}

struct Deaf;

impl Handler for Deaf {
    fn class(&self, _: &PublicKey) -> PeerClass {
        PeerClass::Account
    }

    fn handle(&self, _: Event) {}
}

#[tokio::test]
async fn server_that_enters_level_2_ends_and_refuses_only_the_connections_of_the_first_release() {
    let key = SecretKey::from_seed(&[1; 32]);
    let server = Transport::new(&key, Arc::new(Deaf)).unwrap();
    let listener = server.listen(([127, 0, 0, 1], 0).into()).unwrap();
    let address = listener.address().unwrap().to_string();
    let [old, new] = [&["dbqs/1"], dbqs_net::PROTOCOLS].map(|it| Endpoints::new(&key, it).unwrap());
    let (outdated, _) = old.connect(&address).await.unwrap();
    let (current, _) = new.connect(&address).await.unwrap();

    server.set_protocols(dbqs_net::protocols_from(Level::TWO)).unwrap();
    let reason = outdated.closed().await.to_string();
    assert!(reason.contains("newer protocol"), "{reason}");
    assert!(is_version_mismatch(&old.connect(&address).await.unwrap_err()));
    new.connect(&address).await.unwrap();
    assert!(current.close_reason().is_none());
}

#[tokio::test]
async fn peers_with_no_common_version_do_not_connect_and_know_why() {
    assert!(is_version_mismatch(&agree(dbqs_net::PROTOCOLS, &["dbqs/99"]).await.unwrap_err()));
}
