//! `messages.txt` has a frame on each line, and then the names of its variants and fields, in order.

use std::{cell::RefCell, collections::BTreeSet, rc::Rc};

use dbqs_config::{accusation::Offence, follow, request};
use dbqs_crypto::codec;
use dbqs_dht::{protocol::message, sync::message as sync};
use dbqs_membership::message as membership;
use dbqs_sim::{Setup, World, clients::workload::Workload, millis};
use dbqs_wire::{Body, Envelope, report};
use serde_json::json;

use crate::names::{assert_extends, collect_names, variants};

fn names(envelope: &Envelope) -> Vec<String> {
    let mut names = Vec::new();
    collect_names(&json!(envelope), &mut names);
    if let Body::Membership(opaque) = &envelope.body {
        let message: membership::Message = codec::decode(&opaque.bytes).unwrap();
        assert_eq!(codec::encode(&message), opaque.bytes);
        collect_names(&json!(message), &mut names);
    }
    names
}

#[test]
fn each_recorded_frame_means_what_it_meant_and_encodes_to_the_same_bytes() {
    let lines: Vec<_> = include_str!("messages.txt").lines().collect();
    assert!(lines.len() > 40);
    for (frame, meaning) in lines.iter().map(|line| line.split_once(' ').unwrap()) {
        let envelope = Envelope::decode(&hex::decode(frame).unwrap()).expect(meaning);
        assert_eq!(names(&envelope).join(" "), meaning);
        assert_eq!(hex::encode(envelope.encode()), frame, "{meaning}");
    }
}

fn all_variants() -> Vec<String> {
    macro_rules! of {
        ($($enum:ty),*) => { vec![$(variants::<$enum>()),*] };
    }
    of![
        Body,
        Offence,
        follow::Message,
        report::Message,
        request::Message,
        request::Change,
        request::Refusal,
        dbqs_config::Entry,
        dbqs_config::Freshness,
        dbqs_config::Page,
        dbqs_config::State,
        message::Action,
        message::Answer,
        message::Intent,
        message::Refusal,
        message::Target,
        dbqs_dht::protocol::object::Class,
        dbqs_dht::protocol::object::Kind,
        sync::Message,
        sync::Question,
        sync::Answer,
        sync::SourceStatus,
        membership::Message,
        membership::Operation,
        membership::Statement,
        membership::Subject,
        dbqs_pbft::message::Message,
        dbqs_aggregator::Message,
        dbqs_committee::Message
    ]
}

#[test]
fn variants_keep_their_numbers_and_new_ones_come_last() {
    let (now, pinned) = (all_variants(), include_str!("variants.txt").lines());
    assert_eq!(now.len(), pinned.clone().count());
    for (now, pinned) in now.iter().zip(pinned) {
        assert_extends(now, pinned);
    }
}

#[test]
#[ignore = "records the files for a new format"]
fn record() {
    let settings =
        ["epoch_min=1s", "probe_every=200ms", "evict_after=10", "move_every=1", "gc_grace=0s"];
    let (mut world, seen) =
        (World::new(1, &Setup::new(5, 2, &settings)), Rc::new(RefCell::new(Vec::new())));
    let recorded = seen.clone();
    world.lose(move |packet| (recorded.borrow_mut().push(packet.envelope.clone()), false).1);
    let mut workload = Workload::new(&world, 4, millis(40));
    workload.jobs = 0.3;
    workload.run_for(&mut world, millis(1000));
    world.join(Some(1));
    workload.run_for(&mut world, millis(1500));
    for member in [0, 1] {
        let member = world.service()[member];
        world.crash(member);
        world.request(request::Change::Set(vec!["freshness=forgetting".into()]));
        workload.run_for(&mut world, millis(4000));
        world.restart(member);
        workload.run_for(&mut world, millis(2000));
    }
    let (mut report, configuration) = (world.node(0).report(), world.newest());
    report.suspects.push(("n2".into(), Offence::TwoVotes));
    let by_hand: [Body; 7] = [
        report::Message::Ask.into(),
        report::Message::Tell(report.into()).into(),
        report::Message::Complain(world.id(0)).into(),
        follow::Message::Stranger.into(),
        follow::Message::pages(configuration, 0).into(),
        follow::Message::WantPages { root: configuration.certificate().claim.root, first: 1 }
            .into(),
        follow::Message::WantHistory(configuration.epoch()).into(),
    ];
    let mut envelopes = seen.take();
    envelopes.extend(by_hand.map(|body| Envelope { tip: configuration.tip(), body }));
    envelopes.sort_by_cached_key(|it| it.encode().len());

    // The shortest that shows each name within each kind of message.
    let (mut shown, mut lines) = (BTreeSet::new(), BTreeSet::new());
    for envelope in envelopes {
        let names = names(&envelope);
        let kind: Vec<_> =
            names.iter().filter(|it| it.starts_with(char::is_uppercase)).take(2).cloned().collect();
        if names.iter().filter(|name| shown.insert((kind.clone(), (*name).clone()))).count() > 0 {
            lines.insert(format!("{} {}\n", hex::encode(envelope.encode()), names.join(" ")));
        }
    }
    let folder = std::path::PathBuf::from(env!("CARGO_TARGET_TMPDIR"));
    std::fs::write(folder.join("messages.txt"), String::from_iter(lines)).unwrap();
    std::fs::write(folder.join("variants.txt"), all_variants().join("\n") + "\n").unwrap();
    std::fs::write(
        folder.join("configuration.txt"),
        format!(
            "{}\n{}\n",
            configuration.root(),
            hex::encode(codec::encode(&configuration.snapshot()))
        ),
    )
    .unwrap();
    println!("The files are in {}.", folder.display());
}
