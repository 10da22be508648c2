//! Each decoder of ours, with the code behind it, as a function that must not panic on any bytes.
//!
//! The property tests feed them variations of valid samples, and the fuzz targets start from the same.

mod registers;
mod trust;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use dbqs_client::{
    Bytes,
    internal::{self, Cluster, Profile},
};
use dbqs_config::{
    Configuration, Delta, Peer, Policy, ServerId,
    account::{Grant, Rights},
    follow,
};
use dbqs_crypto::{EncryptionRoot, Hash, LockedKey, Purpose, SecretKey, Signed, codec};
use dbqs_dht::{
    client::{
        Task,
        jobs::{Commit, Job},
    },
    protocol::{
        coding::{Assembly, Fragment, Label, Layout, Slice, VerifiedCopy},
        manifest,
        message::ReadToken,
        object::{Draft, Name, Payload},
        upload::{UploadId, UploadName},
    },
};
use dbqs_files::StoredKey;
use dbqs_sim::{Host, Setup, World, clients::workload::Workload, millis};
use dbqs_store::{
    Batch, MemoryStore, Store, Table,
    segments::item::{self, Item, Kind},
};
use dbqs_wire::Envelope;

pub struct Decoder {
    pub name: &'static str,
    pub samples: fn() -> Vec<Vec<u8>>,
    /// Says whether the bytes were accepted.
    pub run: fn(&[u8]) -> bool,
}

pub const ALL: [Decoder; 11] = [
    WIRE,
    DISK,
    SEGMENT,
    CERTIFICATE,
    MANIFEST,
    FRAGMENT,
    PROFILE,
    TOKEN,
    trust::REQUEST,
    trust::FOUNDING,
    registers::REGISTER,
];
pub const WIRE: Decoder = Decoder { name: "wire", samples: || PAST.messages.clone(), run: wire };
pub const DISK: Decoder = Decoder { name: "disk", samples: disk_samples, run: disk };
pub const SEGMENT: Decoder = Decoder { name: "segment", samples: segment_samples, run: segment };
pub const CERTIFICATE: Decoder =
    Decoder { name: "certificate", samples: certificate_samples, run: certificate };
pub const MANIFEST: Decoder =
    Decoder { name: "manifest", samples: manifest_samples, run: manifest };
pub const FRAGMENT: Decoder =
    Decoder { name: "fragment", samples: fragment_samples, run: fragment };
pub const PROFILE: Decoder = Decoder { name: "profile", samples: profile_samples, run: profile };
pub const TOKEN: Decoder = Decoder { name: "token", samples: token_samples, run: token };

/// What a short life of a simulated cluster has left behind.
struct Past {
    /// Each begins with the number of its sender, and that of its receiver.
    messages: Vec<Vec<u8>>,
    server: (SecretKey, MemoryStore),
    rows: Vec<(Table, bytes::Bytes, bytes::Bytes)>,
    configurations: Vec<Arc<Configuration>>,
}

const SERVERS: usize = 4;
/// Liars that stay within the fault model cannot move the cluster far, so a world serves many inputs.
const INPUTS_PER_WORLD: usize = 2000;

fn new_world() -> World {
    World::new(
        1,
        &Setup::new(
            SERVERS,
            1,
            &["epoch_min=1s", "probe_every=200ms", "move_every=1", "gc_grace=0s"],
        ),
    )
}

fn number_of(host: Host) -> u8 {
    if let Host::Server(server) = host { server as u8 } else { SERVERS as u8 }
}

static PAST: LazyLock<Past> = LazyLock::new(|| {
    let (mut world, kinds) = (new_world(), Rc::new(RefCell::new(BTreeMap::new())));
    let seen = kinds.clone();
    world.lose(move |packet| {
        let frame = packet.envelope.encode();
        let message = [&[number_of(packet.from), number_of(packet.to)], &frame[..]].concat();
        // One of each kind and rough size.
        seen.borrow_mut().entry((frame[..4].to_vec(), frame.len() / 32)).or_insert(message);
        false
    });
    let mut workload = Workload::new(&world, 2, millis(10));
    workload.swaps = 0.3;
    workload.jobs = 0.5;
    workload.run_for(&mut world, millis(500));
    world.join(Some(1));
    workload.run_for(&mut world, millis(1500));
    let member = world.service()[0];
    world.request(dbqs_config::request::Change::Set(vec!["lease=1h".into()]));
    workload.run_for(&mut world, millis(200));
    // After the workload, whose listings expect only its own names.
    let pieces = [Bytes::from("kept"), Bytes::from("version")];
    let removed = world.keep(0, "kept", &pieces, dbqs_dht::protocol::entry::UNLOCKED);
    world.keep(0, "kept", &pieces[..1], dbqs_config::UnixTime(u64::MAX));
    world.run_job(0, dbqs_dht::client::jobs::remove(removed)).unwrap();
    let store = world.backups().swap_remove(member);
    let rows = Table::ALL.into_iter().flat_map(|table| {
        store.scan(table, &[]).flatten().take(12).map(move |it| (table, it.0, it.1))
    });
    let rows = rows.collect();
    trust::change_keys(&mut world);
    Past {
        messages: kinds.take().into_values().collect(),
        rows,
        server: (world.servers[member].machine.key.clone(), store),
        configurations: world.configurations.into_values().collect(),
    }
});

/// Decodes a frame, and hands it to a live server or client.
fn wire(bytes: &[u8]) -> bool {
    thread_local!(static WORLD: RefCell<(Option<World>, usize)> = const { RefCell::new((None, 0)) });
    let Some((&[from, to], Ok(envelope))) =
        bytes.split_first_chunk().map(|(hosts, frame)| (hosts, Envelope::decode(frame)))
    else {
        return false;
    };
    assert_eq!(Envelope::decode(&envelope.encode()).unwrap().encode(), envelope.encode());
    WORLD.with_borrow_mut(|(world, inputs)| {
        *inputs += 1;
        world.take_if(|_| inputs.is_multiple_of(INPUTS_PER_WORLD));
        let world = world.get_or_insert_with(|| {
            let mut world = new_world();
            world.put(0, "key0", "value").unwrap();
            // Nothing else is delivered, so the receiver stays in the first epoch.
            world.lose(|_| true);
            world
        });
        let key = world
            .servers
            .get(from as usize)
            .map_or(world.cluster.account.public(), |it| it.machine.key.public());
        let host = if (to as usize) < SERVERS { Host::Server(to.into()) } else { Host::Client(0) };
        let (now, from) = (world.clock(host), Peer { key, link: 0 });
        match host {
            Host::Server(server) => {
                world.servers[server].node.as_mut().unwrap().handle_message(now, from, envelope)
            }
            Host::Client(client) => world.clients[client].core.handle_message(now, from, envelope),
        }
        world.flush(host);
        world.run_for(millis(1));
    });
    true
}

fn disk_samples() -> Vec<Vec<u8>> {
    PAST.rows.iter().zip(0..).map(|((.., row), number)| [&[number], &row[..]].concat()).collect()
}

/// Puts the bytes in the place of one row, starts the server, and lets it go over its store.
fn disk(bytes: &[u8]) -> bool {
    let Some((number, row)) = bytes.split_first() else { return false };
    let (table, key, _) = &PAST.rows[*number as usize % PAST.rows.len()];
    let (store, mut batch) = (Arc::new(PAST.server.1.clone()), Batch::default());
    batch.write(*table, key, Some(row.to_vec().into()));
    store.commit(&batch).unwrap();
    let rng = rand::SeedableRng::seed_from_u64(0);
    let Ok(mut node) = dbqs_node::Node::open(Duration::ZERO, PAST.server.0.clone(), store, rng)
    else {
        return false;
    };
    for now in (0..6).map(|tick| Duration::from_secs(400 * tick)) {
        node.handle_tick(now);
        node.poll_output(now);
    }
    node.deltas(dbqs_config::Epoch::FIRST)
        .flatten()
        .for_each(|delta| drop(dbqs_node::view::epoch(&delta, node.configuration())));
    node.report().sync.damaged == 0
}

const SALT: u64 = 7;

fn segment_samples() -> Vec<Vec<u8>> {
    let segment = |rows: &[(Table, bytes::Bytes, bytes::Bytes)]| {
        let mut segment = Vec::new();
        for ((table, key, row), kind) in rows.iter().zip([Kind::Put, Kind::Remove, Kind::Commit]) {
            let (item, offset) = (Item::new(kind, *table, key, row), segment.len() as u32);
            Item { name: key, body: row, ..item }.encode(&mut segment, SALT, offset, 1);
        }
        segment
    };
    PAST.rows.chunks(3).map(segment).collect()
}

/// The items that are found do not overlap, and an intact one is written as just those bytes.
fn segment(bytes: &[u8]) -> bool {
    let (mut end, mut intact_bytes) = (0, 0);
    for found in item::read_all(bytes, SALT, 0) {
        assert!(found.offset >= end);
        end = found.offset + found.length;
        let (read, mut written) = (&bytes[found.offset as usize..end as usize], Vec::new());
        found.item.encode(&mut written, SALT, found.offset, found.batch);
        assert_eq!(written == read, found.is_intact);
        intact_bytes += if found.is_intact { read.len() } else { 0 };
    }
    intact_bytes == bytes.len()
}

fn certificate_samples() -> Vec<Vec<u8>> {
    let [first, second, .., last] = PAST.configurations.as_slice() else { unreachable!() };
    let deltas = follow::Message::Deltas(vec![first.snapshot(), second.delta_from(Some(first))]);
    let pages = [second, last].map(|it| follow::Message::pages(it, 0));
    [deltas].iter().chain(&pages).map(codec::encode).collect()
}

/// Whatever verifies must be a configuration that the cluster really had.
fn certificate(bytes: &[u8]) -> bool {
    let (first, authority) = (&PAST.configurations[0], *PAST.configurations[0].root());
    let open = |delta: Delta| {
        Configuration::from_snapshot(authority, delta.clone()).or_else(|_| first.apply(delta)).ok()
    };
    let opened: Vec<_> = match codec::decode_bounded(bytes) {
        Ok(follow::Message::Deltas(deltas)) => {
            deltas.into_iter().take(2).filter_map(open).collect()
        }
        Ok(follow::Message::Pages(pages)) => {
            let Ok(mut download) = follow::Download::begin(authority, pages.certificate) else {
                return false;
            };
            pages.pages.into_iter().for_each(|(page, path)| _ = download.add(page, &path));
            download.finish().into_iter().collect()
        }
        _ => Vec::new(),
    };
    assert!(
        opened
            .iter()
            .all(|it| PAST.configurations.iter().any(|real| real.snapshot() == it.snapshot()))
    );
    !opened.is_empty()
}

fn manifest_samples() -> Vec<Vec<u8>> {
    let link =
        |is_node| manifest::Link { content: Default::default(), length: 9, size: 1 << 20, is_node };
    vec![manifest::encode(&[link(true), link(false), link(false)]).into()]
}

fn manifest(bytes: &[u8]) -> bool {
    let Ok(links) = manifest::decode(bytes) else { return false };
    assert_eq!(manifest::decode(&manifest::encode(&links)).unwrap(), links);
    let (mut tree, name) = (manifest::Builder::default(), upload_name());
    let make_node = |node: Bytes| name.chunk(node.into(), Layout::UNCODED);
    links.iter().for_each(|link| tree.push(*link, &make_node));
    if let Some(size) = manifest::size(&links) {
        assert_eq!(manifest::size(&tree.finish(1, &make_node)), Some(size));
    }
    matches!(
        Commit::new(name, Default::default(), links).poll_task(),
        Some((_, Task::NextVersion(_)))
    )
}

fn upload_name() -> UploadName {
    let record = Name { account: test_key(1).public(), bucket: "b".into(), key: "k".into() };
    UploadName { record, id: Some(UploadId([1; 16])) }
}

const LAYOUT: Layout = Layout { data: 2, total: 4 };
const SLICED: std::ops::Range<usize> = 2000..3000;

/// A chunk, and a blob, which commits to no fragments.
static PIECES: LazyLock<Vec<Payload>> = LazyLock::new(|| {
    let body = crate::noise(1, 4200);
    let drafts = vec![
        upload_name().chunk(body.clone(), LAYOUT),
        Draft::blob(test_key(1).public(), body.into()),
    ];
    Draft::sign_all(drafts, &Default::default(), &test_key(1))
});

fn cut(piece: &Payload, index: u8) -> Bytes {
    Fragment::cut(&piece.header, piece.value.as_ref().unwrap(), Label { layout: LAYOUT, index })
        .unwrap()
}

fn fragment_samples() -> Vec<Vec<u8>> {
    let slice = Slice::cut(&PIECES[0].header, PIECES[0].value.as_ref().unwrap(), &SLICED).unwrap();
    let fragments = PIECES.iter().flat_map(|piece| [1, 3].map(|index| cut(piece, index).into()));
    fragments.chain([codec::encode(&slice)]).collect()
}

/// A fragment or a slice from a server. Whatever it is, nothing but the true bytes may come of it.
fn fragment(bytes: &[u8]) -> bool {
    let decodes = |piece: &Payload| {
        let (mut assembly, server) = (Assembly::default(), |number| ServerId(Hash([number; 32])));
        let copy = |value| VerifiedCopy::new(piece.header.clone(), value).ok();
        assembly.add(server(0), copy(cut(piece, 0))?);
        let whole = assembly.add(server(1), copy(Bytes::copy_from_slice(bytes))?)?.joined();
        assert_eq!(Some(whole.value()), piece.value.as_ref());
        Some(())
    };
    let slice = codec::decode_bounded::<Slice>(bytes).ok();
    let opened = slice.and_then(|it| it.open(&PIECES[0].header.content, &SLICED));
    opened.iter().for_each(|it| assert_eq!(it[..], PIECES[0].value.as_ref().unwrap()[SLICED]));
    PIECES.iter().filter_map(decodes).count() > 0 || opened.is_some()
}

fn test_key(seed: u8) -> SecretKey {
    SecretKey::from_seed(&[seed; 32])
}

fn profile_samples() -> Vec<Vec<u8>> {
    let cluster = Cluster {
        root: test_key(1).public(),
        pin: Default::default(),
        seeds: vec!["[::1]:7401".into()],
    };
    let profile = cluster.render("sample", Ok(&test_key(2)));
    let utf16 = profile.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let node =
        "name = \"n1\"\naddress = \"a.example.org:1\"\nhttp = \"127.0.0.1:2\"\nreserve_mib = 1\n";
    let credentials =
        dbqs_s3::Credentials { access_key: "a".into(), secret_key: "b".into(), profile: None }
            .render();
    let (folder, credentials) =
        (tempfile::tempdir().unwrap(), credentials + "dbqs_profile = a.toml\n");
    let first = Profile {
        cluster,
        key: test_key(2),
        account: test_key(2).public(),
        secrets: internal::Secrets::Root(EncryptionRoot::of(&test_key(2))),
    };
    let later = [None, Some(["a".into()].into())].map(|buckets| {
        let grant = Grant { name: "k".into(), buckets, rights: Rights::READ };
        let path = folder.path().join(grant.buckets.is_some().to_string());
        first.for_new_key(&grant).unwrap().create(&path, "k").unwrap();
        std::fs::read(path).unwrap()
    });
    let locked = dbqs_files::to_token(
        StoredKey::LOCKED,
        &LockedKey::lock(&test_key(1), "a", [0; 24]).unwrap(),
    );
    let others = [
        profile.into(),
        utf16,
        node.into(),
        credentials.into(),
        locked.into(),
        b"epoch_every = 1h 5m".into(),
    ];
    others.into_iter().chain(later).collect()
}

/// All that people edit: profiles, keys, `node.toml`, credentials and policy settings.
fn profile(bytes: &[u8]) -> bool {
    thread_local!(static FILE: tempfile::NamedTempFile = tempfile::NamedTempFile::new().unwrap());
    FILE.with(|file| {
        std::fs::write(file, bytes).unwrap();
        // A profile may name another file, and this reads none but its own.
        let names_a_file = dbqs_files::read_text(file.path())
            .is_ok_and(|text| text.contains("key_file") || text.contains('\\'));
        (!names_a_file && Profile::read(file.path()).is_ok())
            | dbqs_files::read_toml::<dbqs_node::folder::Settings>(file.path()).is_ok()
            | StoredKey::read(file.path()).is_ok()
            | dbqs_s3::Credentials::read(file.path()).is_ok()
            | Policy::default().set(&String::from_utf8_lossy(bytes)).is_ok()
    })
}

fn token_samples() -> Vec<Vec<u8>> {
    let (cluster, owner, reader) =
        (dbqs_config::cluster_id(&test_key(1).public()), test_key(2), test_key(3).public());
    let claim = ReadToken { owner: owner.public(), bucket: "shared".into(), reader };
    let wrapped = EncryptionRoot::of(&owner).bucket("shared").wrap(
        &claim.digest(&cluster),
        &owner,
        &reader,
        [0; 24],
    );
    let wrapped = wrapped.unwrap();
    let listed =
        codec::encode(&(cluster, &claim, owner.public(), BTreeMap::from([(reader, &wrapped)])));
    vec![codec::encode(&(Signed::new(claim, &cluster, &owner), wrapped)), listed]
}

fn token(bytes: &[u8]) -> bool {
    let open = |text: &str| internal::open_share(&test_key(1).public(), &test_key(3), text);
    let digits: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    let opened = open(&format!("dbqs-share-1:{digits}"))
        .or_else(|_| open(&format!("dbqs-share-2:{digits}")))
        .or_else(|_| open(&String::from_utf8_lossy(bytes)));
    opened.is_ok_and(|bucket| (assert_eq!(bucket, "shared"), true).1)
}
