//! Peers that flood, stall or lie, and what a server must not give away.
#![cfg(target_os = "linux")]

use std::time::Duration;

use dbqs_client::internal::{self, Profile};
use dbqs_config::{Configuration, follow};
use dbqs_crypto::SecretKey;
use dbqs_dht::protocol::message::{Action, Request, RequestId, Target};
use dbqs_net::{Endpoints, limits};
use dbqs_tests::{Cluster, Impostor, Load, PATIENCE, QUICK, noise, usage, wait_until};
use dbqs_wire::{Body, Envelope};
use futures_util::{StreamExt, stream};
use quinn::{Connection, ConnectionError, SendStream};
use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};

use crate::objects::{files_under, holds};

const CAP_MIB: u64 = 400;

/// Past the cap, an allocation fails and the server aborts.
fn start_capped() -> Cluster {
    let mut cluster = Cluster::init(4, &QUICK);
    // The cap counts address space, of which the allocator would reserve a gibibyte at once.
    cluster.environment.push(("MIMALLOC_ARENA_RESERVE", "32MiB".into()));
    cluster.start_servers(1..=4);
    let limit = Rlimit { current: Some(CAP_MIB << 20), maximum: Some(CAP_MIB << 20) };
    for server in cluster.running.values() {
        prlimit(Pid::from_raw(server.id() as i32), Resource::Data, limit).unwrap();
    }
    cluster
}

fn assert_within_cap(cluster: &mut Cluster, server: u16) {
    let process = cluster.running.get_mut(&server).unwrap();
    println!("n{server} has peaked at {:.0} MiB", usage::peak_mib(process.id()));

    assert!(!process.has_ended() && usage::peak_mib(process.id()) < CAP_MIB as f64);
}

struct Raw {
    connection: Connection,
    short: SendStream,
    long: SendStream,
}

async fn connect(endpoints: &Endpoints, address: &str) -> Option<Raw> {
    let (connection, _) = endpoints.connect(address).await.ok()?;
    Some(Raw {
        short: connection.open_uni().await.ok()?,
        long: connection.open_uni().await.ok()?,
        connection,
    })
}

impl Raw {
    async fn reason_for_closing(&self) -> String {
        match tokio::time::timeout(PATIENCE, self.connection.closed()).await.unwrap() {
            ConnectionError::ApplicationClosed(closed) => {
                String::from_utf8_lossy(&closed.reason).into()
            }
            other => other.to_string(),
        }
    }
}

fn frame(configuration: &Configuration, body: impl Into<Body>) -> Vec<u8> {
    let bytes = Envelope { tip: configuration.tip(), body: body.into() }.encode();
    [&(bytes.len() as u32).to_be_bytes(), &bytes[..]].concat()
}

/// n4 is down, so no read, write or epoch can do without n1.
fn capped_cluster() -> (Cluster, SecretKey, Configuration) {
    let mut cluster = start_capped();
    cluster.admin("grant hostile --out hostile.toml").ok();
    cluster.put("b/k", b"");
    cluster.kill(4);

    let profile = cluster.path("hostile.toml");
    let (key, configuration) =
        (Profile::read(&profile).unwrap().key, internal::recall(&profile).unwrap().unwrap());
    (cluster, key, configuration)
}

fn assert_serves(cluster: &mut Cluster) {
    cluster.put("b/k", &noise(1, 3 << 20));
    assert!(cluster.get("b/k") == noise(1, 3 << 20));
    cluster.admin("set lease=5m").ok();
    assert_within_cap(cluster, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn oversized_and_stalled_frames_and_crowds_are_refused_while_others_are_served() {
    let (mut cluster, key, _) = capped_cluster();
    let (address, account) =
        (cluster.address(1), Endpoints::new(&key, dbqs_net::PROTOCOLS).unwrap());
    let stranger = Endpoints::new(&SecretKey::from_seed(&[7; 32]), dbqs_net::PROTOCOLS).unwrap();
    let lengths = [
        (&account, true, limits::MAX_FRAME_BYTES + 1),
        (&account, false, limits::MAX_SHORT_FRAME_BYTES + 1),
        (&stranger, true, 1),
    ];
    for (endpoints, is_long, length) in lengths {
        let mut raw = connect(endpoints, &address).await.unwrap();
        let stream = if is_long { &mut raw.long } else { &mut raw.short };
        stream.write_all(&(length as u32).to_be_bytes()).await.unwrap();
        assert_eq!(raw.reason_for_closing().await, "the frame is too long");
    }

    let mut stalled = connect(&account, &address).await.unwrap();
    stalled.short.write_all(&[0, 0, 1, 0, 0]).await.unwrap();
    let mut crowds = Vec::new();
    for (endpoints, bounds, reason) in [
        (&account, limits::EACH_ACCOUNT, "too many connections"),
        (&stranger, limits::ALL_STRANGERS, "too many strangers"),
    ] {
        let attempts =
            stream::iter(0..2 * bounds.connections).map(|_| connect(endpoints, &address));
        let crowd: Vec<_> =
            attempts.buffer_unordered(24).filter_map(std::future::ready).collect().await;
        let said = |raw: &Raw| {
            raw.connection.close_reason().is_some_and(|it| it.to_string().contains(reason))
        };
        wait_until("the surplus is turned away", || {
            crowd.iter().any(said)
                && crowd.iter().filter(|raw| raw.connection.close_reason().is_none()).count()
                    <= bounds.connections
        });
        crowds.extend(crowd);
    }
    // Each sends all but the end of the longest frame there is.
    let mut almost = vec![0; limits::MAX_FRAME_BYTES];
    almost[..4].copy_from_slice(&(limits::MAX_FRAME_BYTES as u32).to_be_bytes());
    let almost = bytes::Bytes::from(almost);
    for mut raw in crowds {
        let almost = almost.clone();
        tokio::spawn(async move {
            (raw.long.write_chunk(almost).await.ok(), raw.connection.closed().await)
        });
    }
    assert_serves(&mut cluster);
    assert_eq!(stalled.reason_for_closing().await, "timed out");
    assert_serves(&mut cluster);
}

#[tokio::test(flavor = "multi_thread")]
async fn costly_messages_take_no_more_than_their_senders_share() {
    let (mut cluster, key, configuration) = capped_cluster();
    let blob = cluster.run_with(&["blob", "put"], &noise(1, 1 << 20)).text();
    let action =
        Action::Read { target: Target::Blob(blob.parse().unwrap()), value_up_to: u32::MAX };
    let read = frame(
        &configuration,
        Request { id: RequestId([0; 16]), has_epoch_key: false, token: None, action },
    );
    let mut forged = configuration.snapshot();
    forged.certificate.claim.previous = configuration.certificate().hash();
    forged.certificate.claim.tip.epoch = configuration.epoch().next();
    let certificate = frame(&configuration, follow::Message::Deltas(vec![forged]));

    // Minutes of work for the server, and 60 GiB of answers that are never read.
    for (key, flood) in [
        (&key, read.repeat(60_000)),
        (&key, certificate.repeat(5000)),
        (&SecretKey::from_seed(&[7; 32]), certificate.repeat(5000)),
    ] {
        let mut raw =
            connect(&Endpoints::new(key, dbqs_net::PROTOCOLS).unwrap(), &cluster.address(1))
                .await
                .unwrap();
        tokio::spawn(async move {
            (raw.short.write_chunk(flood.into()).await.ok(), raw.connection.closed().await)
        });
    }
    assert_serves(&mut cluster);
}

#[test]
fn paused_replica_makes_no_queue_grow_without_bound() {
    let mut cluster = start_capped();
    let load = Load::start(&cluster.profile(), PATIENCE);
    load.wait_for(100);
    cluster.running[&4].signal(Signal::STOP);
    cluster.put("b/large", &vec![1; 420 << 20]);
    cluster.running[&4].signal(Signal::CONT);
    load.wait_for(100);
    assert_eq!(load.finish(), [""; 0]);
    (1..=4).for_each(|server| assert_within_cap(&mut cluster, server));
}

#[test]
fn server_that_forges_a_record_is_named_in_the_status_and_the_log() {
    let mut cluster = Cluster::start(4, &[]);
    cluster.kill(4);
    let _impostor = Impostor::start(&cluster, 4);
    let load = Load::start(&cluster.profile(), Duration::from_secs(60));
    let accusation = "n4 sent an object that its owner did not sign";
    wait_until("n4 is named", || {
        cluster.run("status").text().contains(&format!("Suspected liar: {accusation}"))
    });
    assert!(cluster.running.values().any(|server| server.log().contains(accusation)));
    assert_eq!(cluster.run("status").text().matches("Suspected liar").count(), 1);
    assert_eq!(load.finish(), [""; 0]);
}

#[test]
fn no_secret_reaches_a_log_or_the_status_endpoint_and_no_file_holds_plain_text() {
    let mut cluster = Cluster::init(5, &["epoch_min=100ms", "move_every=1"]);
    cluster.environment.push(("RUST_LOG", "debug,dbqs=trace".into()));
    let mut secrets = vec![Profile::read(&cluster.profile()).unwrap().key.seed().to_vec()];
    secrets.extend((1..=5).map(|server| cluster.server_key(server).seed().to_vec()));
    let mut note_shares = |cluster: &Cluster| {
        let files = files_under(&cluster.path("cluster"))
            .into_iter()
            .filter(|it| it.ends_with("keys/shares"));
        // The pieces that cannot be anything but the random part of a row or share.
        for contents in files.filter_map(|file| std::fs::read(file).ok()) {
            secrets.extend(
                contents
                    .get(8..)
                    .unwrap_or_default()
                    .chunks_exact(12)
                    .map(<[u8]>::to_vec)
                    .filter(|it| it.iter().any(|byte| *byte > 0)),
            );
        }
    };
    note_shares(&cluster);
    cluster.start_servers(1..=5);
    for (key, repeats) in [("small", 1), ("large", 200_000)] {
        cluster.put(&format!("b/{key}"), &b"confidential".repeat(repeats));
        cluster.admin("set lease=5m").ok();
        note_shares(&cluster);
    }
    let mut shown: String = cluster.running.values().map(|server| server.log()).collect();
    for (server, path) in
        (1..=5).flat_map(|server| ["/status", "/epochs"].map(|path| (server, path)))
    {
        shown.push_str(&cluster.http(server, path).unwrap().1);
    }
    assert!(secrets.len() > 20 && shown.contains("DEBUG"));
    for secret in &secrets {
        let digits: String = secret.iter().map(|byte| format!("{byte:02x}")).collect();
        assert!(
            !shown.contains(&digits)
                && !shown.contains(format!("{secret:?}").trim_matches(['[', ']']))
        );
    }
    assert!(!shown.contains("confidential") && !holds(&cluster.path("cluster"), b"confidential"));
}
