//! What replicas let one account do with another's data, whatever its SDK sends.

use bytes::Bytes;
use dbqs_config::{
    Level, Range, State,
    account::{AccountChange, Rights},
    request::Change,
};
use dbqs_crypto::{SecretKey, Signed};
use dbqs_dht::{
    client::Task,
    protocol::{
        coding::Label,
        listing::Listing,
        message::{Action, Answer, Intent, ReadToken, Refusal, Request, RequestId, Target},
        object::{Draft, Name, Object, ObjectKey, Version},
        upload::Seal,
    },
    sync::message::{Answer as SyncAnswer, Message, Part, Question},
};
use dbqs_sim::{World, clients::jobs::Upload};
use dbqs_wire::{Body, Envelope};

use crate::support::{SECOND, cluster, cluster_at, grant};

/// What n0 sends back to `sender`.
fn answers(world: &mut World, sender: &SecretKey, body: Body) -> Vec<Body> {
    let (now, tip) = (world.clock(dbqs_sim::Host::Server(0)), world.newest().tip());
    let (from, node) = (
        dbqs_config::Peer { key: sender.public(), link: 1 },
        world.servers[0].node.as_mut().unwrap(),
    );
    node.handle_message(now, from, Envelope { tip, body });
    let sent = crate::support::record(world, |packet| {
        (packet.to == dbqs_sim::Host::Client(0)).then(|| packet.envelope.body.clone())
    });
    world.flush(dbqs_sim::Host::Server(0));
    world.run_for(SECOND / 10);
    sent.take()
}

fn is_allowed(
    world: &mut World,
    sender: &SecretKey,
    token: Option<&Signed<ReadToken>>,
    action: &Action,
) -> bool {
    let request = Request {
        id: RequestId([1; 16]),
        has_epoch_key: false,
        token: token.cloned().map(Box::new),
        action: action.clone(),
    };
    let reply = answers(world, sender, request.into())
        .into_iter()
        .find_map(|it| if let Body::Reply(it) = it { Some(it) } else { None });
    !matches!(reply.unwrap().answer, Answer::Refused(Refusal::Forbidden | Refusal::Malformed))
}

#[test]
fn one_account_cannot_read_list_overwrite_seal_or_release_anothers_data() {
    let mut world = cluster_at(Level::ONE, 4, &[]);
    let (owner, other, third) = (
        world.cluster.account.clone(),
        SecretKey::from_seed(&[1; 32]),
        SecretKey::from_seed(&[2; 32]),
    );
    for (name, key) in [("other", &other), ("third", &third)] {
        world.change(Change::Grant { name: name.into(), key: key.public() }).unwrap();
    }
    world.request(Change::Upgrade(Level::TWO));
    world.settle();
    let (name, cluster) = (world.name("k"), *world.newest().cluster());
    let upload = Upload::new(&world, name.clone(), vec!["piece".into()], 1);
    let (link, chunks) = (upload.links[0], upload.name.clone());
    let version = world.run_job(0, upload).unwrap();
    world.run_for(SECOND);

    let read = |target| Action::Read { target, value_up_to: u32::MAX };
    let reads = [
        read(Target::Record(name.clone())),
        Action::DigestRead(name.clone()),
        read(chunks.target(&link)),
        Action::ReadFragment {
            target: chunks.target(&link),
            label: Label { layout: world.layout(), index: 0 },
        },
        Action::ReadSlice { target: chunks.target(&link), range: 0..1 },
        Action::List(world.listing(None, 9)),
    ];
    let token = |bucket: &str, reader: &SecretKey, signer| {
        Signed::new(
            ReadToken { owner: owner.public(), bucket: bucket.into(), reader: reader.public() },
            &cluster,
            signer,
        )
    };
    let good = token("bucket", &other, &owner);
    for action in &reads {
        assert!(
            is_allowed(&mut world, &owner, None, action)
                && is_allowed(&mut world, &other, Some(&good), action)
        );
        assert!(!is_allowed(&mut world, &other, None, action));
        for bad in [
            token("bucket2", &other, &owner),
            token("bucket", &third, &owner),
            token("bucket", &other, &other),
        ] {
            assert!(!is_allowed(&mut world, &other, Some(&bad), action));
        }
    }

    let late = Version { epoch: world.newest().epoch(), counter: u64::MAX, nonce: [0; 16] };
    let sign = |draft, signer| {
        Draft::sign_all(vec![draft], &cluster, signer).remove(0).header.signed().clone()
    };
    let mut forbidden = vec![
        read(Target::RecordId(name.object_key().id)),
        read(Target::Record(Name { bucket: "bucket2".into(), ..name.clone() })),
        Action::List(Listing { prefix: "bucket".into(), ..world.listing(None, 9) }),
        Action::List(Listing { start: vec![0; 70_000], ..world.listing(None, 9) }),
        Action::Seal(sign(chunks.seal(Seal::Plain(late), &link), &other)),
        Action::Seal(sign(chunks.seal(Seal::Plain(late), &link), &owner)),
    ];
    for intent in [Intent::Write, Intent::OnlyWriter, Intent::WriteBack] {
        let signed = sign(Draft::tombstone(name.clone()).at_version(late), &other);
        forbidden.push(Action::Write { object: Object { signed, value: Bytes::new() }, intent });
    }
    for action in &forbidden {
        assert!(!is_allowed(&mut world, &other, Some(&good), action), "{action:?}");
    }

    let ask = Message::Ask {
        id: 1,
        first: world.newest().epoch(),
        question: Question::Fetch(vec![name.object_key()]),
    };
    assert!(!answers(&mut world, &other, ask.into()).iter().any(|it| matches!(it, Body::Sync(_))));
    assert!(world.perform(0, Task::Fetch(chunks.target(&link))).is_ok());
    assert_eq!(world.chunks().filter(|(_, chunk)| chunk.seal == Seal::Plain(version)).count(), 4);
}

#[test]
fn share_ends_when_it_is_taken_back_or_its_key_is_retired() {
    let mut world = cluster_at(Level::ONE, 4, &[]);
    let (owner, other) = (world.cluster.account.clone(), SecretKey::from_seed(&[1; 32]));
    world.change(Change::Grant { name: "other".into(), key: other.public() }).unwrap();
    world.request(Change::Upgrade(Level::TWO));
    world.settle();
    let second = world.add_key(&owner, grant("second", None, Rights::ALL)).unwrap();
    let narrow = world.add_key(&other, grant("narrow", Some("a"), Rights::READ)).unwrap();
    // Each bucket is read with a token of level 1, which only the last lacks.
    let readable = |world: &mut World, reader: &SecretKey| {
        world.run_for(SECOND / 10);
        ["a", "b", "c"].map(|bucket| {
            let claim =
                ReadToken { owner: owner.public(), bucket: bucket.into(), reader: other.public() };
            let token =
                (bucket != "c").then(|| Signed::new(claim, world.newest().cluster(), &owner));
            let read = Action::DigestRead(Name { bucket: bucket.into(), ..world.name("k") });
            is_allowed(world, reader, token.as_ref(), &read)
        })
    };
    assert_eq!(readable(&mut world, &other), [true, true, false]);
    let (reader, third) =
        (other.public(), world.add_key(&owner, grant("third", None, Rights::ALL)).unwrap());
    // Client 0 carries the requests, and servers do not listen to a retired key.
    world.clients[0].key = third.clone();
    for (change, by, expected) in [
        (AccountChange::Unshare { bucket: "a".into(), reader }, &owner, [false, true, false]),
        (AccountChange::Share { bucket: "c".into(), reader }, &second, [false, true, true]),
        (AccountChange::RetireKey(owner.public()), &third, [false, false, true]),
        (AccountChange::RetireKey(second.public()), &third, [false; 3]),
    ] {
        world.manage(by, change, None).unwrap();
        assert_eq!(readable(&mut world, &other), expected);
        assert_eq!(readable(&mut world, &narrow), [false; 3]);
    }
}

#[test]
fn server_is_given_only_the_ranges_that_it_holds_or_held() {
    let mut world = cluster(8, &["evict_after=5", "tokens=4"]);
    crate::support::fill(&mut world, 200, 8);
    let first = world.newest().ring().clone();
    let (joining, change) = world.new_server(0, None);
    world.change(change).unwrap();
    let (member_only, Change::Add(mut admission)) = world.new_server(0, None) else { panic!() };
    admission.roles.storage = false;
    world.servers[member_only].machine.admission = (*admission).clone();
    world.change(Change::Add(admission)).unwrap();
    let evicted = 1;
    world.crash(evicted);
    world.expect("it is evicted", |world| world.state(evicted) == Some(State::Inactive));
    world.run_for(5 * SECOND);
    // What it has held must not be forgotten.
    world.restart(0);
    world.run_for(SECOND);

    let keys: Vec<_> = (0..200).map(|key| world.name(&key.to_string()).object_key()).collect();
    let on_source = |key: &&ObjectKey| world.newest().ring().group(key.position()).has(world.id(0));
    let (held, never): (Vec<_>, Vec<_>) = keys
        .iter()
        .filter(on_source)
        .partition(|it| first.group(it.position()).has(world.id(evicted)));
    let mut is_given = |server: usize, key: ObjectKey| {
        let (sender, first) = (world.servers[server].machine.key.clone(), world.newest().epoch());
        let range = Range::point(key.position());
        let part = Part { range, count: 1, fingerprint: Default::default() };
        let questions = [
            Question::List(range),
            Question::Compare(vec![part]),
            Question::Fetch(vec![key]),
            Question::Pull { key, have: None },
        ];
        questions.map(|question| {
            let told = answers(&mut world, &sender, Message::Ask { id: 7, first, question }.into());
            let answer = told.into_iter().find_map(|body| match body {
                Body::Sync(Message::Tell { id: 7, answer }) => Some(answer),
                _ => None,
            });
            answer.unwrap() != SyncAnswer::Failed
        })
    };
    assert_eq!(is_given(evicted, held[0]), [true; 4]);
    assert_eq!(is_given(evicted, never[0]), [false; 4]);
    assert_eq!(is_given(joining, held[0]), [false; 4]);
    assert_eq!(is_given(member_only, held[0]), [false; 4]);

    let by_id = Action::Read { target: Target::RecordId(held[0].id), value_up_to: u32::MAX };
    for (server, allowed) in [(2, true), (joining, false), (member_only, false)] {
        let sender = world.servers[server].machine.key.clone();
        assert_eq!(is_allowed(&mut world, &sender, None, &by_id), allowed);
    }
}
