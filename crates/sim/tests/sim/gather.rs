//! Whom a reader asks for fragments.

use dbqs_dht::{
    client::{Done, Task},
    protocol::{
        coding::{Fragment, Label, Layout},
        message::{Action, Answer, Reply, Request, Target},
        object::{Draft, Object},
    },
};
use dbqs_sim::{
    Host::{self, Client, Server},
    Packet, World,
    clients::jobs::Upload,
    faults::liar::Lie,
};
use dbqs_wire::Body;

use crate::support::{SECOND, cluster, hold, is_write, pieces, record, upload_pieces};

/// A stored chunk, with the members that have its data fragments.
struct Chunk {
    draft: Draft,
    holders: Vec<Host>,
}

/// Who is asked for a fragment, and whether that is one of data.
fn ask(packet: &Packet) -> Option<(Host, bool)> {
    match &packet.envelope.body {
        Body::Request(Request { action: Action::ReadFragment { label, .. }, .. }) => {
            Some((packet.to, label.is_data()))
        }
        _ => None,
    }
}

fn fetch(draft: &Draft) -> Task {
    Task::Fetch(Target::of(&draft.header))
}

/// Fetches a chunk, and gives whom that has asked.
fn asked_for(world: &mut World, draft: &Draft) -> Vec<(Host, bool)> {
    let asked = record(world, ask);
    assert!(matches!(world.perform(1, fetch(draft)), Ok(Done::Read(Some(_)))));
    asked.take()
}

fn cluster_with_chunks() -> (World, Vec<Chunk>) {
    let (mut world, pieces) = (cluster(4, &[]), pieces(0, 16, 9000));
    let drafts = Upload::new(&world, world.name("k"), pieces.clone(), 1000).chunks;
    upload_pieces(&mut world, &pieces);
    let chunk = |draft| {
        let (holders, are_data): (_, Vec<_>) = asked_for(&mut world, &draft).into_iter().unzip();
        assert_eq!(are_data, [true, true]);
        Chunk { draft, holders }
    };
    let chunks = drafts.into_iter().map(chunk).collect();
    (world, chunks)
}

fn has_fragment(packet: &Packet) -> bool {
    matches!(
        packet.envelope.body,
        Body::Reply(Reply { answer: Answer::Found { value: Some(_), .. }, .. })
    )
}

#[test]
fn member_that_lacks_its_fragments_is_asked_only_once() {
    let (mut world, chunks) = cluster_with_chunks();
    world.corrupt(0, &[Lie::Deny]);
    let asked = chunks.iter().flat_map(|it| asked_for(&mut world, &it.draft));
    assert_eq!(asked.filter(|it| it.0 == Server(0)).count(), 1);
}

#[test]
fn member_that_stands_in_for_a_late_liar_is_not_blamed() {
    let (mut world, chunks) = cluster_with_chunks();
    let Chunk { draft, holders } = &chunks[0];
    let (honest, liar) = (holders[0], holders[1]);
    let answers = hold(&mut world, has_fragment);
    let ticket = world.start(1, fetch(draft), World::TIMEOUT);
    world.run_for(SECOND / 100);
    let [first, late] =
        [honest, liar].map(|host| answers.borrow().iter().find(|it| it.from == host).cloned());
    let (first, mut late) = (first.unwrap(), late.unwrap());
    if let (Body::Reply(own), Body::Reply(other)) = (&mut late.envelope.body, &first.envelope.body)
    {
        own.answer = other.answer.clone();
    }
    world.filter = None;
    world.deliver(first);
    world.run_for(SECOND / 5);
    world.deliver(late);
    world.finish(ticket).unwrap();
    for Chunk { draft, holders } in &chunks {
        let asked = asked_for(&mut world, draft);
        let of_data = asked.iter().filter(|it| it.1).count();
        assert!(asked.iter().all(|it| it.0 != liar));
        assert_eq!(of_data, 2 - usize::from(holders.contains(&liar)));
    }
}

#[test]
fn fragment_that_claims_a_wide_layout_makes_the_reader_ask_nobody_else() {
    let (mut world, chunks) = cluster_with_chunks();
    let Chunk { draft, holders } = &chunks[0];
    let label = Label { layout: Layout { data: 9, total: 10 }, index: 0 };
    let wide = Fragment::cut(&draft.header, draft.value.as_ref().unwrap(), label).unwrap();
    let answers = hold(&mut world, |packet| {
        packet.to == Client(1) && matches!(packet.envelope.body, Body::Reply(_))
    });
    let ticket = world.start(1, fetch(draft), World::TIMEOUT);
    world.run_for(SECOND / 100);
    let (asked, mut answers) = (record(&mut world, ask), answers.take());
    answers.sort_by_key(|it| holders.contains(&it.from));
    let Body::Reply(Reply { answer, .. }) = &mut answers[0].envelope.body else { unreachable!() };
    let Answer::Found { signed, .. } = answer.clone() else { unreachable!() };
    *answer = Answer::Cut(Object { signed, value: wide });
    for answer in answers {
        world.deliver(answer);
        world.run_for(SECOND / 200);
    }
    world.finish(ticket).unwrap();
    assert_eq!(asked.take(), []);
}

#[test]
fn member_is_not_late_for_working_off_a_queue_and_a_long_one_makes_parity_pay() {
    let (mut world, chunks) = cluster_with_chunks();
    let queued = &chunks[0];
    let is_shared = |host: &&Host| queued.holders.contains(host);
    let last = chunks.iter().find(|it| it.holders.iter().filter(is_shared).count() == 1).unwrap();
    let start = |world: &mut World, chunk: &Chunk| world.start(1, fetch(&chunk.draft), SECOND);

    // Each member sends one fragment every 10 ms.
    let held = hold(&mut world, has_fragment);
    let mut tickets = Vec::from_iter((0..7).map(|_| start(&mut world, queued)));
    world.run_for(SECOND / 200);
    tickets.push(start(&mut world, last));
    while !held.borrow().is_empty() {
        world.run_for(SECOND / 100);
        for member in (0..4).map(Server) {
            let next = held.borrow().iter().position(|it| it.from == member);
            let next = next.map(|at| held.borrow_mut().remove(at));
            next.into_iter().for_each(|packet| world.deliver(packet));
        }
    }
    tickets.into_iter().for_each(|ticket| drop(world.finish(ticket).unwrap()));
    assert!(asked_for(&mut world, &last.draft).iter().all(|it| it.1));

    let asked = record(&mut world, ask);
    let tickets = Vec::from_iter((0..10).map(|_| start(&mut world, queued)));
    tickets.into_iter().for_each(|ticket| drop(world.finish(ticket).unwrap()));
    let first_of_parity = asked.take().iter().position(|it| !it.1).unwrap();
    assert!(first_of_parity >= 2 * 8, "{first_of_parity}");
}

#[test]
fn members_are_not_blamed_for_lacking_a_chunk_that_was_never_complete() {
    let (mut world, chunks) = cluster_with_chunks();
    let lone = Upload::new(&world, world.name("lone"), pieces(1, 1, 9000), 1).chunks.remove(0);
    let asked = record(&mut world, ask);
    world.perform(1, fetch(&lone)).unwrap();
    let holder = asked.borrow()[0].0;
    world.lose(move |packet| is_write(packet) && packet.to != holder);
    world.perform(0, Task::Store(lone.clone())).unwrap_err();
    // So the one fragment arrives before a quorum has said "absent".
    world.network.slow.extend((0..4).map(Server).filter(|it| *it != holder));
    world.filter = None;
    assert!(matches!(world.perform(1, fetch(&lone)), Ok(Done::Read(None))));
    world.network.slow.clear();
    for chunk in &chunks {
        assert!(asked_for(&mut world, &chunk.draft).iter().all(|it| it.1));
    }
}
