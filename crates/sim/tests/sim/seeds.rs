use dbqs_dht::message::{Answer, Reply};
use dbqs_sim::{
    Packet,
    suites::{quorum, run_seeds},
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
fn one_seed_gives_one_digest() {
    assert_eq!(quorum::run(1), quorum::run(1));
    assert_ne!(quorum::run(1).unwrap().digest, quorum::run(2).unwrap().digest);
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
