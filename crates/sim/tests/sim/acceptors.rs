//! Promises and proposals as stored state: each request goes to one replica, by hand.

use bytes::Bytes;
use dbqs_config::Level;
use dbqs_dht::{
    client::{Base, Done, Task},
    protocol::{
        conditional::{Backed, Prepare, Propose, Unless, rules::KEPT_PROPOSALS},
        message::{Action, Answer, Intent, Refusal, Request, RequestId},
        object::{Draft, Object, ObjectKey, Version},
    },
    sync::message::{Message, Question},
};
use dbqs_sim::{Host::Client, Packet, World, faults::liar::Lie};
use dbqs_store::{Batch, Space, Store, Table};
use dbqs_wire::Body;
use rand::Rng as _;

use crate::support::{SECOND, cluster, cluster_at, post, sync};

/// The successor with this number, or the ballot.
fn nth(number: usize) -> Version {
    Version { counter: 1 + number as u64, ..Version::ABSENT }
}

fn signed(world: &World, draft: Draft) -> Object {
    let payload =
        Draft::sign_all(vec![draft], world.newest().cluster(), &world.cluster.account).remove(0);
    Object { signed: payload.header.signed().clone(), value: payload.value.unwrap_or_default() }
}

fn record(world: &World, successor: usize) -> Draft {
    Draft::record(world.name("k"), 5, Bytes::new(), "value".into()).at_version(nth(successor))
}

fn promise(world: &World, ballot: usize) -> Object {
    signed(world, Draft::promise(world.name("k"), nth(ballot)))
}

fn prepare(world: &World, successor: usize, ballot: usize) -> Action {
    let (promise, successor) = (promise(world, ballot), nth(successor));
    Action::Prepare(Prepare { promise, successor, unless: Unless::Never }.into())
}

fn proposal(world: &World, successor: usize, ballot: usize) -> Propose {
    let proposal = signed(world, record(world, successor).proposed_under(nth(ballot)));
    let backed = Backed { proposal, record: None };
    Propose { promise: promise(world, ballot), backed, intent: Intent::Write }
}

fn propose(world: &World, successor: usize, ballot: usize) -> Action {
    Action::Propose(proposal(world, successor, ballot).into())
}

/// The server's answer, if it gives one within a tenth of a second. The filter stays in force.
fn ask(world: &mut World, server: usize, action: impl FnOnce(&World) -> Action) -> Option<Answer> {
    let (id, action) = (RequestId(world.rng.r#gen()), action(world));
    let answer = std::rc::Rc::new(std::cell::RefCell::new((None, world.filter.take())));
    let shared = answer.clone();
    world.filter = Some(Box::new(move |packet: &mut Packet| match &packet.envelope.body {
        Body::Reply(reply) if reply.id == id => {
            shared.borrow_mut().0.replace(reply.answer.clone()).is_some()
        }
        _ => shared.borrow_mut().1.as_mut().is_none_or(|filter| filter(packet)),
    }));
    post(world, Client(0), server, Request { id, has_epoch_key: false, token: None, action });
    world.run_for(SECOND / 10);
    let answered;
    (answered, world.filter) = answer.take();
    answered
}

/// The ballot of the proposal that a promise shows.
#[track_caller]
fn shown(answer: Option<Answer>) -> Option<Version> {
    let Some(Answer::Promised(promised)) = answer else { panic!("{answer:?}") };
    promised.proposal?.proposal.signed.header.ballot()
}

fn is_outbid(answer: Option<Answer>) -> bool {
    matches!(answer, Some(Answer::Outbid(_)))
}

fn key(world: &World) -> ObjectKey {
    world.name("k").object_key()
}

fn rot(world: &World, server: usize, key: ObjectKey) {
    let (store, disk_key) =
        (&world.servers[server].machine.store, [&key.id.0[..], &[key.class as u8]].concat());
    let (mut row, mut batch) =
        (store.get(Table::Headers, &disk_key).unwrap().unwrap().to_vec(), Batch::default());
    *row.last_mut().unwrap() ^= 1;
    batch.write(Table::Headers, &disk_key, Some(row.into()));
    store.commit(&batch).unwrap();
}

const UNREADABLE: Option<Answer> = Some(Answer::Refused(Refusal::Unreadable));
const MALFORMED: Option<Answer> = Some(Answer::Refused(Refusal::Malformed));

#[test]
fn promise_is_on_disk_before_it_is_given() {
    let mut world = cluster(4, &[]);
    world.run_for(SECOND);
    world.servers[0].disk_stalled = true;
    assert_eq!(ask(&mut world, 0, |it| prepare(it, 1, 5)), None);
    assert_eq!(ask(&mut world, 0, |it| propose(it, 1, 5)), None);
    world.restart(0);
    world.servers[0].disk_stalled = false;
    assert_eq!(ask(&mut world, 0, |it| propose(it, 1, 3)), Some(Answer::Accepted));
    world.restart(0);
    assert!(is_outbid(ask(&mut world, 0, |it| prepare(it, 2, 2))));
    assert_eq!(shown(ask(&mut world, 0, |it| prepare(it, 1, 4))), Some(nth(3)));
}

#[test]
fn proposal_that_repair_has_brought_is_no_reason_to_accept_it() {
    let mut world = cluster(4, &["repair_every=1s"]);
    assert_eq!(shown(ask(&mut world, 0, |it| prepare(it, 1, 5))), None);
    assert_eq!(ask(&mut world, 1, |it| propose(it, 1, 3)), Some(Answer::Accepted));
    world.await_no(World::divergence).unwrap();
    assert!(world.header_row(0, &key(&world).proposal(nth(1))).is_some());
    assert!(is_outbid(ask(&mut world, 0, |it| propose(it, 1, 3))));
}

#[test]
fn repair_merges_by_the_rule_that_keeps_the_highest_bases() {
    let mut world = cluster(4, &["repair_every=1s"]);
    world.lose(|it| sync(it).is_some());
    for successor in 1..=KEPT_PROPOSALS + 4 {
        let answer = ask(&mut world, successor % 2, |it| propose(it, successor, successor));
        assert_eq!(answer, Some(Answer::Accepted));
    }
    world.filter = None;
    world.await_no(World::divergence).unwrap();
    assert_eq!(ask(&mut world, 3, |it| prepare(it, 4, 30)), Some(Answer::Forgotten));
    assert_eq!(ask(&mut world, 3, |it| propose(it, 4, 30)), Some(Answer::Forgotten));
    assert_eq!(shown(ask(&mut world, 3, |it| prepare(it, 5, 30))), Some(nth(5)));
}

#[test]
fn new_member_is_ready_for_a_record_only_with_its_promise_and_proposals() {
    for only_pulls in [false, true] {
        let mut world = cluster(4, &[]);
        for server in 0..4 {
            assert_eq!(ask(&mut world, server, |it| propose(it, 1, 3)), Some(Answer::Accepted));
            assert_eq!(shown(ask(&mut world, server, |it| prepare(it, 1, 5))), Some(nth(3)));
        }
        let (new, change) = world.new_server(0, Some(0));
        world.lose(move |packet| match sync(packet) {
            Some(Message::Ask { question, .. }) => {
                matches!(question, Question::Pull { .. }) != only_pulls
            }
            _ => false,
        });
        world.restart(new);
        world.change(change).unwrap();
        world.run_for(SECOND);
        ask(&mut world, new, |it| prepare(it, 1, 4));
        assert!(is_outbid(ask(&mut world, new, |it| prepare(it, 1, 4))), "{only_pulls}");
        assert_eq!(shown(ask(&mut world, new, |it| prepare(it, 1, 6))), Some(nth(3)));
    }
}

#[test]
fn damaged_promise_or_proposal_is_an_error_until_it_is_healed() {
    for damaged in [0..1, 1..2, 0..2] {
        let mut world = cluster(4, &[]);
        (0..4).for_each(|server| _ = ask(&mut world, server, |it| propose(it, 1, 5)));
        let keys = [key(&world).promise(), key(&world).proposal(nth(1))];
        keys[damaged].iter().for_each(|key| rot(&world, 0, *key));
        world.restart(0);
        assert_eq!(ask(&mut world, 0, |it| prepare(it, 2, 6)), UNREADABLE);
        assert_eq!(ask(&mut world, 0, |it| propose(it, 2, 3)), UNREADABLE);
        world.set(&[]).unwrap();
        world.run_for(5 * SECOND);
        assert!(is_outbid(ask(&mut world, 0, |it| prepare(it, 1, 4))));
        assert_eq!(shown(ask(&mut world, 0, |it| prepare(it, 1, 6))), Some(nth(5)));
    }
}

#[test]
fn damaged_proposal_that_the_others_have_forgotten_is_healed_as_forgotten() {
    let mut world = cluster(4, &["repair_every=1h"]);
    world.run_for(3 * SECOND);
    (0..4).for_each(|server| _ = ask(&mut world, server, |it| propose(it, 1, 1)));
    for successor in 2..2 + KEPT_PROPOSALS {
        (1..4)
            .for_each(|server| _ = ask(&mut world, server, |it| propose(it, successor, successor)));
    }
    rot(&world, 0, key(&world).proposal(nth(1)));
    assert_eq!(ask(&mut world, 0, |it| prepare(it, 1, 30)), UNREADABLE);
    world.set(&[]).unwrap();
    world.run_for(3 * SECOND);
    assert_eq!(ask(&mut world, 0, |it| prepare(it, 1, 31)), Some(Answer::Forgotten));
}

#[test]
fn bare_proposal_is_taken_only_with_a_record_that_has_reached_it() {
    let mut world = cluster(4, &["repair_every=1s"]);
    let bare = |successor: Option<usize>| {
        move |world: &World| {
            let mut propose = proposal(world, 2, 1);
            propose.backed.proposal.value.clear();
            propose.backed.record = successor.map(|it| signed(world, record(world, it)));
            Action::Propose(propose.into())
        }
    };
    assert_eq!(ask(&mut world, 0, bare(None)), MALFORMED);
    assert_eq!(ask(&mut world, 0, bare(Some(1))), MALFORMED);
    assert_eq!(ask(&mut world, 0, bare(Some(3))), Some(Answer::Accepted));
    world.await_no(World::divergence).unwrap();

    world.corrupt(0, &[Lie::StripProposals]);
    assert_eq!(ask(&mut world, 0, |it| propose(it, 4, 2)), Some(Answer::Accepted));
    world.run_for(5 * SECOND);
    assert!(world.header_row(1, &key(&world).proposal(nth(4))).is_none());
}

#[test]
fn value_that_a_plain_write_has_outdated_goes_with_the_scrub() {
    let mut world = cluster(4, &["repair_every=1s"]);
    ask(&mut world, 0, |it| propose(it, 1, 1));
    world.restart(0);
    world.put(0, "k", "v").unwrap();
    world.expect("only the record's byte is left", |it| it.node(0).report().stored.bytes == 1);
    assert_eq!(world.node(0).report().stored.records, 1);
}

#[test]
fn ballots_are_refused_at_level_1_and_if_they_are_not_what_they_claim() {
    let mut world = cluster_at(Level::ONE, 4, &[]);
    assert_eq!(ask(&mut world, 0, |it| prepare(it, 1, 1)), MALFORMED);
    let mut world = cluster(4, &[]);
    let under_another_ballot = |it: &World| {
        Action::Propose(Propose { promise: promise(it, 9), ..proposal(it, 1, 1) }.into())
    };
    assert_eq!(ask(&mut world, 0, under_another_ballot), MALFORMED);
    let of_the_next_epoch = |it: &World| {
        let ballot = Version { epoch: it.newest().epoch().next(), ..nth(1) };
        let promise = signed(it, Draft::promise(it.name("k"), ballot));
        Action::Prepare(Prepare { promise, successor: nth(1), unless: Unless::Never }.into())
    };
    assert_eq!(ask(&mut world, 0, of_the_next_epoch), MALFORMED);
    let as_a_write = |it: &World| Action::Write {
        object: proposal(it, 1, 1).backed.proposal,
        intent: Intent::Write,
    };
    assert_eq!(ask(&mut world, 0, as_a_write), Some(Answer::Refused(Refusal::Forbidden)));
}

#[test]
fn ballots_on_a_full_disk_leave_room_for_reads_and_deletes() {
    let mut world = cluster(4, &[]);
    world.put(0, "k", "live").unwrap();
    ask(&mut world, 0, |it| prepare(it, 1, 1));
    world.servers[0].node.as_mut().unwrap().set_disk_space(Space::Exhausted);
    let large = |successor| {
        move |world: &World| {
            let draft = Draft::record(world.name("k"), 0, Bytes::new(), vec![0; 90_000].into());
            let draft = draft.at_version(nth(successor)).proposed_under(nth(successor));
            let backed = Backed { proposal: signed(world, draft), record: None };
            let (promise, intent) = (promise(world, successor), Intent::WriteBack);
            Action::Propose(Propose { promise, backed, intent }.into())
        }
    };
    let is_full = |it: &usize| ask(&mut world, 0, large(*it)) != Some(Answer::Accepted);
    assert!((2..200).find(is_full).is_some_and(|it| it > 50));
    let delete = |world: &World| {
        let draft = Draft::tombstone(world.name("k")).at_version(nth(300));
        let backed =
            Backed { proposal: signed(world, draft.proposed_under(nth(300))), record: None };
        Action::Propose(Propose { backed, ..proposal(world, 300, 300) }.into())
    };
    assert_eq!(ask(&mut world, 0, delete), Some(Answer::Accepted));
    let write_back = |world: &World| {
        let draft = Draft::record(world.name("other"), 0, Bytes::new(), vec![0; 90_000].into());
        Action::Write { object: signed(world, draft.at_version(nth(1))), intent: Intent::WriteBack }
    };
    assert_eq!(ask(&mut world, 0, write_back), Some(Answer::Written { newer: None }));
}

#[test]
fn acceptance_is_no_promise_for_a_version_that_has_a_proposal() {
    let mut world = cluster(4, &[]);
    let first = Version::ABSENT.successor().unwrap();
    let at = |world: &World, version, value: &'static str| {
        Draft::record(world.name("k"), 5, Bytes::new(), value.into()).at_version(version)
    };
    // The second version is decided under a low ballot, and has not been committed.
    let decided = at(&world, first.successor().unwrap(), "older");
    for server in 0..4 {
        let backed = Backed {
            proposal: signed(&world, decided.clone().proposed_under(nth(1))),
            record: None,
        };
        ask(&mut world, server, |it| {
            Action::Propose(Propose { backed, ..proposal(it, 1, 1) }.into())
        });
    }
    let agree = |draft, base| Task::Agree { draft, base: Base::Assumed(base) };
    world.perform(0, agree(at(&world, first, "first"), Version::ABSENT)).unwrap();
    let ended = world.perform(0, agree(at(&world, first.successor().unwrap(), "newer"), first));
    assert!(matches!(ended, Ok(Done::Overtaken)), "{ended:?}");
    assert_eq!(world.get(1, "k").unwrap().unwrap(), "older");
}
