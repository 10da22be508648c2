//! What the scenarios share.

use std::{cell::RefCell, collections::BTreeSet, rc::Rc, time::Duration};

use bytes::Bytes;
use dbqs_config::{
    Cosigned, Level, Peer,
    account::{Grant, Rights},
    request::{Change, Refusal, Request},
};
use dbqs_crypto::{SecretKey, codec};
use dbqs_dht::{
    protocol::{
        coding::Form,
        message::Action,
        object::{Name, ObjectKey},
    },
    sync::message::Message as Sync,
};
use dbqs_membership::message::Message as Membership;
use dbqs_sim::{
    Host::{self, Server},
    Packet, Setup, World,
    clients::jobs::{Download, Downloaded, Upload},
};
use dbqs_store::{Batch, Store, Table};
use dbqs_wire::{Body, Envelope, Transmit, report::Report};

pub const SECOND: Duration = Duration::from_secs(1);

/// Epochs end only for changes, and soon. Nobody is evicted unless a test lowers `evict_after`.
pub fn cluster(servers: usize, settings: &[&str]) -> World {
    World::new(1, &setup(servers, settings))
}

pub fn cluster_at(level: Level, servers: usize, settings: &[&str]) -> World {
    World::new(1, &Setup { level, ..setup(servers, settings) })
}

pub fn setup(servers: usize, settings: &[&str]) -> Setup {
    let quick = [
        "epoch_min=50ms",
        "probe_every=100ms",
        "evict_after=1000000",
        "view_timeout=250ms",
        "move_every=0",
    ];
    Setup::new(servers, 2, &[&quick, settings].concat())
}

/// Sends a message to a server, in the newest epoch.
pub fn post(world: &mut World, from: Host, server: usize, body: impl Into<Body>) {
    let to = Peer::server(world.servers[server].machine.admission.key);
    let envelope = Envelope { tip: world.newest().tip(), body: body.into() };
    world.send(from, Transmit { to, envelope });
}

pub fn is_write(packet: &Packet) -> bool {
    matches!(&packet.envelope.body, Body::Request(it) if matches!(it.action, Action::Write { .. }))
}

/// Whether it is a client's request to one of these servers.
pub fn asks(packet: &Packet, servers: &[usize]) -> bool {
    matches!(packet.envelope.body, Body::Request(_))
        && servers.iter().any(|it| packet.to == Server(*it))
}

pub fn sync(packet: &Packet) -> Option<&Sync> {
    if let Body::Sync(message) = &packet.envelope.body { Some(message) } else { None }
}

pub fn membership(packet: &Packet) -> Option<Membership> {
    if let Body::Membership(encoded) = &packet.envelope.body {
        codec::decode(&encoded.bytes).ok()
    } else {
        None
    }
}

/// Replaces the filter with one that loses nothing, and collects what `pick` gives.
pub fn record<T: 'static>(
    world: &mut World,
    pick: impl Fn(&Packet) -> Option<T> + 'static,
) -> Rc<RefCell<Vec<T>>> {
    let picked = Rc::new(RefCell::new(Vec::new()));
    let kept = picked.clone();
    world.lose(move |packet| {
        kept.borrow_mut().extend(pick(packet));
        false
    });
    picked
}

/// Replaces the filter with one that holds some packets back, for the test to deliver later.
pub fn hold(
    world: &mut World,
    held: impl Fn(&Packet) -> bool + 'static,
) -> Rc<RefCell<Vec<Packet>>> {
    let packets = Rc::new(RefCell::new(Vec::new()));
    let kept = packets.clone();
    world
        .lose(move |packet| held(packet).then(|| kept.borrow_mut().push(packet.clone())).is_some());
    packets
}

pub fn value_of(number: usize, size: usize) -> Bytes {
    format!("{number:0size$}").into()
}

/// Writes the keys `0` to `count - 1`.
pub fn fill(world: &mut World, count: usize, size: usize) {
    for numbers in Vec::from_iter(0..count).chunks(500) {
        let start = |number: &usize| {
            world.start(
                0,
                world.write_task(&number.to_string(), value_of(*number, size), None),
                60 * SECOND,
            )
        };
        for ticket in numbers.iter().map(start).collect::<Vec<_>>() {
            world.finish(ticket).unwrap();
        }
    }
    world.run_for(SECOND / 10);
}

#[track_caller]
pub fn assert_whole(world: &mut World, count: usize, size: usize) {
    for number in 0..count {
        assert_eq!(world.get(1, &number.to_string()).unwrap(), Some(value_of(number, size)));
    }
}

pub fn records(world: &World, server: usize) -> u64 {
    world.node(server).report().stored.records
}

fn disk_key(table: Table, name: &Name) -> Vec<u8> {
    match table {
        Table::Names => {
            [&name.account.0, format!("{}/{}", name.bucket, name.key).as_bytes()].concat()
        }
        _ => [name.object_key().id.0.as_slice(), &[0]].concat(),
    }
}

pub fn row(world: &World, server: usize, table: Table, key: &str) -> Option<Bytes> {
    world.servers[server].machine.store.get(table, &disk_key(table, &world.name(key))).unwrap()
}

/// Flips a bit in the middle of a stored row.
pub fn rot(world: &World, server: usize, table: Table, key: &str) {
    let mut bytes = row(world, server, table, key).unwrap().to_vec();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    let mut batch = Batch::default();
    batch.write(table, &disk_key(table, &world.name(key)), Some(bytes.into()));
    world.servers[server].machine.store.commit(&batch).unwrap();
}

/// The pieces of upload `number`: each long enough to be coded, and no two alike.
pub fn pieces(number: usize, count: usize, size: usize) -> Vec<Bytes> {
    let word =
        |piece: usize, place: usize| ((number << 48 | piece << 32 | place) as u64).to_le_bytes();
    (0..count)
        .map(|piece| (0..).flat_map(|place| word(piece, place)).take(size).collect())
        .collect()
}

/// Uploads these pieces to the key `k`, and gives the keys of their chunks.
#[track_caller]
pub fn upload_pieces(world: &mut World, pieces: &[Bytes]) -> Vec<ObjectKey> {
    let upload = Upload::new(world, world.name("k"), pieces.into(), 1000);
    let keys = upload.chunks.iter().map(|it| it.header.object_key()).collect();
    world.run_job(0, upload).unwrap();
    keys
}

#[track_caller]
pub fn assert_pieces(world: &mut World, pieces: &[Bytes]) {
    let downloaded = world.run_job(1, Download::new(world.name("k")));
    assert!(
        downloaded == Ok(Downloaded::Pieces(pieces.into())),
        "{:?}",
        downloaded.map(|it| it == Downloaded::ChunkMissing)
    );
}

/// How each of these servers stores a piece: `W` for whole, `f` for a fragment, and `-` for not at all.
pub fn forms(world: &World, key: &ObjectKey, servers: &[usize]) -> String {
    let letter = |server: &usize| match world.header_row(*server, key).map(|it| it.form()) {
        Some(Form::Whole) => 'W',
        Some(Form::Fragment(_)) => 'f',
        None => '-',
    };
    servers.iter().map(letter).collect()
}

/// The names of the servers that some correct server accuses, or has heard a complaint of.
pub fn accused(world: &World) -> BTreeSet<String> {
    let reports = world.correct_servers().map(|server| world.node(server).report());
    let names = |it: Report| {
        it.suspects.into_iter().map(|it| it.0).chain(it.complaints.into_iter().map(|it| it.0))
    };
    reports.flat_map(names).collect()
}

pub fn grant(name: &str, bucket: Option<&str>, rights: Rights) -> Grant {
    Grant { name: name.into(), buckets: bucket.map(|it| [it.into()].into()), rights }
}

/// Adds a key to the first account, and gives a client that has it.
pub fn client_with(world: &mut World, grant: Grant) -> usize {
    let key = world.add_key(&world.cluster.account.clone(), grant).unwrap();
    world.run_for(SECOND / 10);
    world.add_client_with(key)
}

/// Gives a client that has the new account's first key.
pub fn add_account(world: &mut World, name: &str) -> usize {
    let key = SecretKey::generate(&mut world.rng);
    world.change(Change::Grant { name: name.into(), key: key.public() }).unwrap();
    world.run_for(SECOND / 10);
    world.add_client_with(key)
}

/// Submits a request, and then ends the epoch, which a refusal does not.
#[track_caller]
pub fn refusal_of(world: &mut World, signed: &Cosigned<Request>) -> Refusal {
    world.submit(signed);
    world.run_for(SECOND);
    world.set(&[]).unwrap();
    world.outcome(signed).unwrap_err()
}
