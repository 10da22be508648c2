#![cfg(test)]

use dbqs_crypto::SecretKey;
use dbqs_net::{Endpoints, is_version_mismatch};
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
async fn later_build_speaks_version_1_with_this_one() {
    let later = ["dbqs/2", "dbqs/1"];
    assert_eq!(agree(&later, dbqs_net::PROTOCOLS).await.unwrap(), "dbqs/1");
    assert_eq!(agree(dbqs_net::PROTOCOLS, &later).await.unwrap(), "dbqs/1");
    assert_eq!(agree(&later, &later).await.unwrap(), "dbqs/2");
}

#[tokio::test]
async fn peers_with_no_common_version_do_not_connect_and_know_why() {
    assert!(is_version_mismatch(&agree(dbqs_net::PROTOCOLS, &["dbqs/99"]).await.unwrap_err()));
}
