use dbqs_dht::protocol::message::{Answer, Reply};
use dbqs_sim::{
    Packet,
    suites::{pbft, quorum, ransom, run_seeds, store, thief},
};
use dbqs_wire::Body;

#[test]
fn quorum_suite_is_linearizable_on_500_seeds() {
    let summary = run_seeds(0..500, quorum::run);
    assert_eq!(summary.violations, []);
    for path in ["write-back sent", "lie told", "write of unknown outcome", "power cut everywhere"]
    {
        assert!(summary.coverage[path] > 0, "{path}");
    }
}

#[test]
fn pbft_suite_agrees_and_progresses_on_500_seeds() {
    assert_eq!(run_seeds(0..500, pbft::run).violations, []);
}

#[test]
fn store_suite_keeps_every_promise_on_200_seeds() {
    let summary = run_seeds(0..200, store::run);
    assert_eq!(summary.violations, []);
    let missed = store::RARE_PATHS
        .iter()
        .filter(|path| summary.coverage.get(*path).is_none_or(|count| *count == 0));
    assert_eq!(missed.collect::<Vec<_>>(), [&""; 0]);
}

#[test]
fn locked_versions_outlast_a_thief_with_every_key_on_20_seeds() {
    let summary = run_seeds(0..20, ransom::run);
    assert_eq!(summary.violations, []);
    let paths = [
        "locked version read back",
        "locked version outlasts its account",
        "lock extended",
        "copy without its lock delivered first",
        "removal of a locked version",
        "locked chunks sealed again",
        "entry added and removed under a locked upload",
    ];
    paths.iter().for_each(|path| assert!(summary.coverage[path] > 0, "{path}"));
}

#[test]
fn thief_gains_only_what_the_design_concedes_on_30_seeds() {
    let summary = run_seeds(0..30, thief::run);
    assert_eq!(summary.violations, []);
    assert!(summary.coverage["retired key's object spread by the accomplice"] > 0);
}

#[test]
fn one_seed_gives_one_digest() {
    for suite in [quorum::run, pbft::run, store::run] {
        assert_eq!(suite(1), suite(1));
        assert_ne!(suite(1).unwrap().digest, suite(2).unwrap().digest);
    }
}

/// Turns each write-back around at the client's door, as an acknowledgement that no server gave.
fn swallow_write_back(packet: &mut Packet) -> bool {
    if let (true, Body::Request(request)) = (packet.is_write_back(), &packet.envelope.body) {
        packet.envelope.body =
            Reply { id: request.id, answer: Answer::Written { newer: None }, binding: None }.into();
        (packet.from, packet.to, packet.is_reply) = (packet.to, packet.from, true);
    }
    true
}

#[test]
fn without_the_write_back_some_seeds_are_not_linearizable() {
    let crippled =
        |seed| quorum::run_altered(seed, |it| it.filter = Some(Box::new(swallow_write_back)));
    let violations = run_seeds(0..60, crippled).violations;
    assert!(violations.iter().any(|(_, it)| it.contains("not linearizable")), "{violations:?}");
}
