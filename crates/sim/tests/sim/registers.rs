//! Each register protocol holds within its bounds, and breaks just past them.

use dbqs_registers::design::{Design, Kind, PROTOCOLS, Protocol};
use dbqs_registers::role::{Change, Client, Task};
use dbqs_registers::views::{Bounds, ViewClient};
use dbqs_sim::registers::churn::Churn;
use dbqs_sim::registers::thresholds::Thresholds;
use dbqs_sim::registers::views::{Lie, Views, least_servers};
use dbqs_sim::registers::{self, ADMINISTRATOR, Stage};
use dbqs_sim::{Host, Violation, millis, suites::run_seeds};

const ONE_LIAR: Bounds = Bounds { byzantine: 1, crash: 0, spread: 0 };

fn protocol(name: &str) -> Protocol {
    name.parse().unwrap()
}

fn write<C: Client>(
    stage: &mut Stage<C>,
    client: usize,
    value: &'static str,
) -> Result<(), Violation> {
    stage.perform(client, Task::Write(value.into()))?.map(drop).map_err(|it| it.to_string())
}

fn read<C: Client>(stage: &mut Stage<C>, client: usize) -> Option<bytes::Bytes> {
    stage.perform(client, Task::Read).unwrap().unwrap()
}

fn replace_all(stage: &mut Views) -> Change {
    let remove: Vec<_> = stage.members().iter().map(usize::to_string).collect();
    Change { add: remove.iter().map(|_| stage.add_server()).collect(), remove, ..Change::default() }
}

#[test]
fn every_protocol_keeps_its_semantics_on_40_seeds() {
    let summary = run_seeds(0..40, registers::run);
    assert_eq!(summary.violations, []);
    let paths = [
        "lie told",
        "read aborted",
        "new generation",
        "view of the same generation",
        "faulty writer",
        "change taken up again",
        "threshold raised",
        "server left",
    ];
    assert!(paths.iter().all(|path| summary.coverage[path] > 0));
    assert_eq!(registers::run(1), registers::run(1));
}

/// The liars are in the overlap of a write's quorum and a read's.
fn write_and_read_past(protocol: Protocol, bounds: Bounds, liars: usize) -> Result<(), Violation> {
    let servers = least_servers(protocol, bounds);
    let mut stage = Views::over_views(1, protocol, bounds, servers);
    let left_out = servers - stage.view().group.quorum;
    stage.cut(Host::Client(1), (1..=left_out).map(Host::Server));
    stage.cut(Host::Client(2), (servers + 1 - left_out..=servers).map(Host::Server));
    (1..=liars).for_each(|liar| stage.corrupt(left_out + liar, Lie::Stale));
    write(&mut stage, 1, "value")?;
    stage.perform(2, Task::Read)?.ok();
    stage.judge()
}

#[test]
fn protocol_over_views_breaks_with_one_liar_too_many() {
    for protocol in PROTOCOLS {
        let Kind::Views { allows_liars, allows_crashes, .. } = protocol.kind else { continue };
        let bounds =
            Bounds { byzantine: allows_liars.into(), crash: allows_crashes.into(), spread: 0 };
        assert_eq!(
            write_and_read_past(protocol, bounds, bounds.byzantine.into()),
            Ok(()),
            "{}",
            protocol.name
        );
        let violation =
            write_and_read_past(protocol, bounds, usize::from(bounds.byzantine) + 1).unwrap_err();
        assert!(violation.contains("the history is not"), "{}: {violation}", protocol.name);
    }
}

#[test]
fn hybrid_stops_with_one_crash_too_many() {
    let bounds = Bounds { crash: 1, ..ONE_LIAR };
    for protocol in ["hybrid-d", "hybrid-m", "hybrid-phalanx"].map(protocol) {
        let mut stage = Views::over_views(1, protocol, bounds, least_servers(protocol, bounds));
        stage.corrupt(1, Lie::Silent);
        stage.nodes[2].server = None;
        assert_eq!(write(&mut stage, 1, "value"), Ok(()));
        stage.nodes[3].server = None;
        assert!(write(&mut stage, 1, "value").unwrap_err().contains("does not end"));
    }
}

#[test]
fn faulty_writer_uses_up_the_timestamps_of_masking_but_not_of_phalanx() {
    let later_write = |name| {
        let mut stage = Views::over_views(1, protocol(name), ONE_LIAR, 5);
        stage.corrupt_client(3);
        (0..10).for_each(|_| drop(write(&mut stage, 3, "tampered with")));
        write(&mut stage, 1, "value").and_then(|()| write(&mut stage, 1, "value"))
    };
    assert!(later_write("u-masking").unwrap_err().contains("used up"));
    assert_eq!(later_write("phalanx"), Ok(()));
}

/// The paper's figure 6 would take the two keys that are left as proof that the view is current.
#[test]
fn former_servers_cannot_answer_for_their_view_though_a_liar_and_a_slow_one_kept_their_keys() {
    let mut stage = Views::over_views(1, protocol("u-dissemination"), ONE_LIAR, 4);
    stage.corrupt(1, Lie::Stale);
    let change = replace_all(&mut stage);
    stage.cut(Host::Server(2), (0..9).map(Host::Server).chain((0..4).map(Host::Client)));
    stage.perform(ADMINISTRATOR, Task::Change(change)).unwrap().unwrap();
    (2..=4).for_each(|server| stage.corrupt(server, Lie::Stale));
    stage.network.cut.clear();
    write(&mut stage, 1, "new").unwrap();
    assert_eq!(read(&mut stage, 2).unwrap(), "new");
}

#[test]
fn slow_joiner_takes_nothing_from_a_view_that_has_been_retired() {
    let mut stage = Views::over_views(1, protocol("u-masking"), ONE_LIAR, 5);
    write(&mut stage, 1, "value").unwrap();
    let (change, slow) = (replace_all(&mut stage), Host::Server(6));
    stage.cut(slow, (1..=5).map(Host::Server));
    stage.start(ADMINISTRATOR, Task::Change(change));
    while dbqs_registers::role::Server::standing(stage.nodes[6].server.as_ref().unwrap())
        != "joining"
    {
        stage.run_for(std::time::Duration::from_micros(50));
    }
    stage.cut(slow, [Host::Client(ADMINISTRATOR)]);
    stage.await_idle(&[ADMINISTRATOR]).unwrap();
    (1..=5).chain([7]).for_each(|server| stage.corrupt(server, Lie::Forged));
    stage.network.cut.clear();
    stage.run_for(millis(1000));
    stage.cut(Host::Client(2), [Host::Server(10)]);
    assert_eq!(read(&mut stage, 2).unwrap(), "value");
}

#[test]
fn hand_over_ends_though_unfinished_writes_have_left_no_value_to_vouch_for() {
    let mut stage = Views::over_views(1, protocol("u-masking"), ONE_LIAR, 5);
    write(&mut stage, 1, "old").unwrap();
    stage.clients.push((ViewClient::new(stage.keys[1].clone(), stage.first_known.clone()), None));
    // Each writer's value reaches one server.
    for client in 1..=4 {
        let is_write = |it: &_| {
            matches!(
                it,
                dbqs_registers::views::Message::Ask {
                    request: dbqs_registers::views::Request::Write(..),
                    ..
                }
            )
        };
        let mut sent = 0;
        stage.liars.insert(
            Host::Client(client),
            Box::new(move |it, _, _| {
                sent += usize::from(is_write(it));
                (!is_write(it) || sent == client).then(|| it.clone())
            }),
        );
        stage.start(client, Task::Write(format!("new {client}").into()));
    }
    stage.run_for(millis(100));
    let change = replace_all(&mut stage);
    stage.perform(ADMINISTRATOR, Task::Change(change)).unwrap().unwrap();
    stage.clients.push((ViewClient::new(stage.keys[1].clone(), stage.first_known.clone()), None));
    assert_eq!(stage.perform(5, Task::Read).unwrap(), Err(dbqs_registers::Error::Aborted));
    stage.liars.clear();
    stage.await_idle(&[1, 2, 3, 4]).unwrap();
    assert!(read(&mut stage, 5).unwrap().starts_with(b"new"));
}

#[test]
fn change_within_the_spread_copies_nothing() {
    let mut stage =
        Views::over_views(1, protocol("u-dissemination"), Bounds { spread: 2, ..ONE_LIAR }, 5);
    write(&mut stage, 1, "value").unwrap();
    let copies = [0; 4].map(|_| {
        let add = vec![stage.add_server()];
        stage
            .perform(ADMINISTRATOR, Task::Change(Change { add, ..Change::default() }))
            .unwrap()
            .unwrap();
        assert_eq!(read(&mut stage, 2).unwrap(), "value");
        stage.view().copies
    });
    // Rounding the quorum up leaves room for a third.
    assert_eq!(copies, [false, false, false, true]);
}

#[test]
fn register_with_a_threshold_breaks_with_more_liars_than_that_and_holds_once_it_is_raised() {
    for (name, read_optimised) in ["threshold", "m-grid", "boost-fpp"]
        .into_iter()
        .flat_map(|name| [(name, false), (name, true)])
    {
        let design =
            Design { byzantine: 1, max_byzantine: Some(2), read_optimised, ..Design::default() };
        let with_two_liars = |threshold| {
            let mut stage = Thresholds::with_threshold(
                1,
                protocol(name),
                &design,
                protocol(name).plan(&design, None).unwrap().0,
            );
            write(&mut stage, 1, "value").unwrap();
            stage
                .perform(
                    ADMINISTRATOR,
                    Task::Change(Change { byzantine: Some(threshold), ..Change::default() }),
                )
                .unwrap()
                .unwrap();
            (0..2).for_each(|server| stage.corrupt(server, Some(1000), 0.0));
            (0..30).for_each(|_| drop(stage.perform(2, Task::Read)));
            stage.judge()
        };
        assert_eq!(
            [with_two_liars(1), with_two_liars(2)],
            [Err("the history is not safe".into()), Ok(())],
            "{name}"
        );
    }
}

/// Within one message delay, a write ends among old servers, and a read among two others and the newcomers.
fn write_and_read_while_servers_enter(newcomers: usize) -> Result<(), Violation> {
    let design = Design { byzantine: 1, churn_rate: Some(0.02), ..Design::default() };
    let mut stage = Churn::under_churn(1, protocol("abcc"), &design, 13);
    (0..newcomers).for_each(|_| drop(stage.add_server()));
    let apart: Vec<_> = (11..13 + newcomers).map(Host::Server).chain([Host::Client(2)]).collect();
    (0..11)
        .map(Host::Server)
        .chain([Host::Client(1)])
        .for_each(|host| stage.cut(host, apart.clone()));
    stage.run_for(millis(100));
    write(&mut stage, 1, "value")?;
    stage.start(2, Task::Read);
    stage.run_for(millis(100));
    stage.network.cut.clear();
    stage.await_idle(&[2])?;
    stage.judge()
}

#[test]
fn abcc_breaks_when_servers_enter_too_fast() {
    assert_eq!(write_and_read_while_servers_enter(0), Ok(()));
    assert_eq!(write_and_read_while_servers_enter(55), Err("the history is not atomic".into()));
}

#[test]
fn abcc_value_outlives_every_first_server() {
    let mut stage = Churn::under_churn(1, protocol("abcc"), &Design::default(), 21);
    write(&mut stage, 1, "value").unwrap();
    for first in 0..21 {
        let add = vec![stage.add_server()];
        for change in [
            Change { add, ..Change::default() },
            Change { remove: vec![first.to_string()], ..Change::default() },
        ] {
            stage.perform(ADMINISTRATOR, Task::Change(change)).unwrap().unwrap();
        }
    }
    (0..21).for_each(|first| stage.nodes[first].server = None);
    stage.clients[2].0 =
        Client::new(stage.keys[1].clone(), stage.clients[ADMINISTRATOR].0.known().clone());
    assert_eq!(read(&mut stage, 2).unwrap(), "value");
}

#[test]
fn call_that_spans_the_end_of_its_view_takes_nothing_from_the_keys_that_outlive_it() {
    for task in [Task::Read, Task::Write("new".into())] {
        let mut stage = Views::over_views(1, protocol("u-masking"), ONE_LIAR, 5);
        write(&mut stage, 1, "old").unwrap();
        stage.corrupt(1, Lie::Forged);
        // Two correct servers answer in time. The liar and a slow server answer after the change.
        stage.cut(Host::Client(2), [0, 1, 2, 3].map(Host::Server));
        let operation = stage.start(2, task);
        stage.run_for(millis(20));
        stage.cut(Host::Client(2), [4, 5].map(Host::Server));
        let change = replace_all(&mut stage);
        stage.cut(Host::Server(2), (0..11).map(Host::Server).chain([Host::Client(ADMINISTRATOR)]));
        // The liar plays along, but keeps its keys.
        let liar = stage.liars.remove(&Host::Server(1)).unwrap();
        stage.perform(ADMINISTRATOR, Task::Change(change)).unwrap().unwrap();
        stage.liars.insert(Host::Server(1), liar);
        stage.corrupt(2, Lie::Forged);
        stage.network.cut.retain(|ends| {
            ![1, 2].map(Host::Server).iter().any(|it| [ends.0, ends.1].contains(it))
        });
        stage.run_for(millis(1000));
        stage.network.cut.clear();
        stage.await_idle(&[2]).unwrap();
        assert!(matches!(stage.history[operation].ended, Some((_, Ok(_)))));
        assert_eq!(stage.finish().map(drop), Ok(()));
    }
}

#[test]
fn change_ends_though_the_publisher_is_dead_and_it_catches_up_later() {
    let mut stage = Views::over_views(1, protocol("u-dissemination"), ONE_LIAR, 4);
    write(&mut stage, 1, "value").unwrap();
    stage.nodes[0].server = None;
    let change = replace_all(&mut stage);
    stage.perform(ADMINISTRATOR, Task::Change(change)).unwrap().unwrap();
    (1..=4).for_each(|server| stage.nodes[server].server = None);
    stage.restart(0);
    assert_eq!(read(&mut stage, 2).unwrap(), "value");
}

#[test]
fn threshold_write_that_was_cut_short_does_not_outrank_the_next() {
    for seed in 0..8 {
        let design = Design { max_byzantine: Some(1), ..Design::default() };
        let mut stage = Thresholds::with_threshold(seed, protocol("threshold"), &design, 7);
        let set = |b| Task::Change(Change { byzantine: Some(b), ..Change::default() });
        let sent = std::rc::Rc::new(std::cell::RefCell::new(Vec::new()));
        let seen = sent.clone();
        stage.liars.insert(
            Host::Client(ADMINISTRATOR),
            Box::new(move |message, _, _| match message {
                dbqs_registers::thresholds::Message::Ask { write: Some(entry), .. } => {
                    (seen.borrow_mut().push(entry.stamp), None).1
                }
                other => Some(other.clone()),
            }),
        );
        let stamps = [0, 1].map(|b| {
            stage.start(ADMINISTRATOR, set(b));
            stage.run_for(millis(50));
            sent.take()[0]
        });
        assert!(stamps[0] < stamps[1]);
    }
}
