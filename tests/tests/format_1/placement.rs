//! Certificates, ids and placement.

use dbqs_config::{Admission, Configuration, Epoch, Policy, Ring, Roles, Roster, State};
use dbqs_crypto::{Hash, PublicKey, codec};
use dbqs_dht::protocol::object::{ChunkName, Name, blob_id};

#[test]
fn recorded_certificate_verifies_and_one_flipped_bit_does_not() {
    let (authority, snapshot) = include_str!("configuration.txt").trim().split_once('\n').unwrap();
    let (authority, mut bytes) = (authority.parse().unwrap(), hex::decode(snapshot).unwrap());
    let open =
        |bytes: &[u8]| Configuration::from_snapshot(authority, codec::decode(bytes).ok()?).ok();
    let configuration = open(&bytes).unwrap();
    assert_eq!(codec::encode(&configuration.snapshot()), bytes);
    assert_eq!(
        configuration.certificate().hash().to_string(),
        "46009dd7b040bdec87309ad055f347395909bb73fbba7f5de95b8d05e206596c"
    );
    *bytes.last_mut().unwrap() ^= 1;
    assert!(open(&bytes).is_none());
}

fn name(key: &str) -> Name {
    Name { account: PublicKey([1; 32]), bucket: "photos".into(), key: key.into() }
}

#[test]
fn objects_keep_their_ids() {
    let (record, content) = (name("cat.jpg").object_key().id, Hash::of_bytes(b"cat"));
    let chunk = ChunkName { account: PublicKey([1; 32]), bucket: "photos".into(), record, content };
    assert_eq!(
        [record, chunk.object_key().id, blob_id(content, false), blob_id(content, true)]
            .map(|it| it.to_string()),
        [
            "0e6a92f2e7ebc449ad0493f03a9d60aaadf101f9d67c4a95e569a855182e98ae",
            "9141797a9e1fe1e1712f14b0f9e32764a4f8f23e05d1235757907407c7ff00fa",
            "e81a77c11bbb24daa3d9a3d0edf857f38255b27f408822cc2b71770871241f1b",
            "02791d008ced75ae0323ce298c6e820174d723975b6379cf9fdf6f449abc9eca"
        ]
    );
}

#[test]
fn keys_keep_their_groups() {
    let mut roster = Roster::default();
    for number in 0..10u8 {
        let admission = Admission {
            salt: [number; 16],
            name: number.to_string(),
            key: PublicKey([number; 32]),
            forward_key: Hash([number; 32]),
            address: format!("n{number}.example.org:7400"),
            zone: (number < 9).then(|| format!("z{}", number % 3)),
            weight: 1 + u16::from(number % 2),
            roles: Roles::ALL,
            replaces: None,
        };
        roster
            .servers
            .insert(admission.id(), admission.into_server(State::Active, Epoch::FIRST).into());
    }
    let groups = ["crash=0", "crash=1"].map(|setting| {
        let mut policy = Policy::default();
        policy.set(setting).unwrap();
        let ring = Ring::following(None, &policy, &roster);
        let group = |key: u32| ring.group(name(&key.to_string()).object_key().position()).members;
        let names =
            |key| group(key).iter().map(|id| roster.servers[id].name.as_str()).collect::<String>();
        (0..12).map(names).collect::<Vec<_>>().join(" ")
    });
    assert_eq!(
        groups,
        [
            "7962 4596 4590 4590 5793 8796 4962 5796 8793 8931 5796 7932",
            "879620 457632 845930 459601 573201 857601 459621 579620 857930 879631 579620 479632"
        ]
    );
}
