//! The switch from level 1 to level 2.

use std::sync::Arc;

use dbqs_config::{
    Configuration, Epoch, Level, State, follow,
    request::{Change, Flaw, Message, Refusal, Request},
    upgrade::{Gathering, Support, Upgrade},
};
use dbqs_crypto::{Rng, Signed, codec};
use dbqs_membership::{
    message::{Operation, Statement},
    replicated::EpochState,
};
use dbqs_pbft::{Machine as _, message::MAX_OPERATION_BYTES};
use dbqs_sim::{Host::Server, Machine, Setup, World, faults::liar::Lie};
use dbqs_wire::Body;
use rand::SeedableRng;

use crate::support::{SECOND, assert_whole, cluster_at, fill, setup};

const UPGRADE: Change = Change::Upgrade(Level::TWO);

/// Like the first release, the server drops what it cannot decode.
fn run_old_release_on(world: &mut World, server: usize) {
    let level_1_ends = world.newest().epoch();
    world.filter = Some(Box::new(move |packet| match &mut packet.envelope.body {
        _ if packet.to != Server(server) => true,
        Body::Authority(message) => matches!(message, Message::Submit(_)),
        Body::Follow(follow::Message::Deltas(deltas)) => {
            deltas.retain(|it| it.certificate.claim.tip.epoch <= level_1_ends);
            true
        }
        _ => true,
    }));
}

#[test]
fn upgrade_waits_for_every_active_server_and_keeps_the_data() {
    for is_member in [true, false] {
        let mut world = cluster_at(Level::ONE, 6, &[]);
        fill(&mut world, 30, 8);
        let old = (0..6).find(|it| world.service().contains(it) == is_member).unwrap();
        run_old_release_on(&mut world, old);
        world.request(UPGRADE);
        world.run_for(10 * SECOND);
        assert_eq!(world.newest().level(), Level::ONE);
        world.filter = None;
        world.settle();
        assert_eq!(world.newest().level(), Level::TWO);
        assert_whole(&mut world, 30, 8);
    }
}

#[test]
fn upgrade_completes_beside_a_liar_although_the_power_fails_at_any_moment_of_it() {
    for moment in 0..40 {
        let mut world =
            World::new(moment, &Setup { level: Level::ONE, ..setup(5, &["move_every=1"]) });
        fill(&mut world, 5, 8);
        let liar = world.service()[moment as usize % 4];
        world
            .corrupt(liar, &[Lie::Equivocate, Lie::Censor, Lie::FalseReports, Lie::ReplayRequests]);
        world.request(UPGRADE);
        world.run_for(SECOND / 100 * moment as u32);
        (0..5).for_each(|server| world.restart(server));
        world.expect("the cluster is at level 2", |world| world.newest().level() == Level::TWO);
        world.set(&["lease=1m"]).unwrap();
        assert_whole(&mut world, 5, 8);
    }
}

#[test]
fn evicted_server_of_the_old_release_is_not_reconnected_after_the_upgrade() {
    let mut world = cluster_at(Level::ONE, 6, &["evict_after=5"]);
    let old = (0..6).find(|it| !world.service().contains(it)).unwrap();
    world.crash(old);
    world.expect("it is evicted", |world| world.state(old) == Some(State::Inactive));
    run_old_release_on(&mut world, old);
    world.change(UPGRADE).unwrap();
    world.restart(old);
    // It gets as far as the last epoch of level 1, and answers probes.
    world.run_for(10 * SECOND);
    assert_eq!(world.node(old).configuration().epoch().next(), world.newest().epoch());
    assert_eq!(world.state(old), Some(State::Inactive));
    world.filter = None;
    world.expect("it is back", |world| world.state(old) == Some(State::Active));
}

#[test]
fn refusals_are_text_at_level_1_and_codes_from_level_2() {
    let mut world = cluster_at(Level::ONE, 4, &["epoch_every=1s"]);
    let bad = ["lease=1m", "nonsense=1"];
    assert!(matches!(world.set(&bad), Err(Refusal::Invalid(text)) if text.contains("nonsense")));
    assert!(matches!(world.set(&["remove_after=30d"]), Err(Refusal::Invalid(_))));
    world.change(UPGRADE).unwrap();
    assert_eq!(world.set(&bad), Err(Refusal::Malformed(Flaw::Setting(1))));
    let readdress = Change::Readdress(world.id(0), "no port".into());
    assert_eq!(world.change(readdress), Err(Refusal::Malformed(Flaw::Address)));
    assert_eq!(world.set(&["remove_after=30d"]), Ok(()));
}

#[test]
fn from_level_2_the_service_refuses_a_second_spelling_of_a_zone() {
    for (level, is_refused) in [(Level::ONE, false), (Level::TWO, true)] {
        let mut world = cluster_at(level, 4, &["epoch_every=1s"]);
        let outcomes = ["north", "north", "North"].map(|zone| {
            let (_, Change::Add(mut admission)) = world.new_server(0, None) else { unreachable!() };
            admission.zone = Some(zone.into());
            world.change(Change::Add(admission)).is_err()
        });
        assert_eq!(outcomes, [false, false, is_refused]);
    }
}

/// A cluster at level 1 whose replicated state the test drives by hand.
struct Bench {
    configuration: Arc<Configuration>,
    machines: Vec<Machine>,
    request: Signed<Request>,
    state: EpochState,
}

impl Bench {
    fn new(servers: usize, settings: &[&str]) -> Self {
        let setup = Setup { level: Level::ONE, ..Setup::new(servers, 0, settings) };
        let (cluster, machines) = setup.found(&mut Rng::seed_from_u64(1));
        let configuration = Arc::new(
            Configuration::from_snapshot(cluster.authority.public(), cluster.first).unwrap(),
        );
        let request = Request { from: Epoch(1), until: Epoch(9), nonce: [0; 16], change: UPGRADE };
        let request = Signed::new(request, configuration.cluster(), &cluster.authority);
        Self { state: EpochState::new(configuration.clone()), configuration, machines, request }
    }

    /// What the operator sends to each member, once all servers have answered.
    fn upgrades(&self) -> Vec<Upgrade> {
        let (mut gathering, mut sent) = (Gathering::new(&self.request).unwrap(), Vec::new());
        for Machine { key, .. } in &self.machines {
            let support = Signed::new(Support(Level::TWO), self.configuration.cluster(), key);
            gathering.handle_support(&self.configuration, &key.public(), support);
        }
        gathering.resend(&self.configuration, &mut sent);
        let member = self.configuration.service_peers().next().unwrap();
        let to_one = sent.iter().filter(|(to, _)| *to == member);
        let upgrade = |(_, message): &(_, Message)| match message {
            Message::Upgrade(upgrade) => (**upgrade).clone(),
            other => panic!("{other:?}"),
        };
        to_one.map(upgrade).collect()
    }

    fn execute(&mut self, operation: &Operation) {
        let encoded = codec::encode(operation);
        assert!(encoded.len() <= MAX_OPERATION_BYTES);
        self.state.execute(&encoded);
    }
}

#[test]
fn upgrade_that_an_old_member_might_skip_changes_nothing() {
    let mut bench = Bench::new(6, &[]);
    let (whole, before) = (bench.upgrades().remove(0), bench.state.snapshot());
    let members = bench.configuration.service().members.clone();
    let (mut lacking, mut forged) = (whole.clone(), whole.clone());
    lacking.support.remove(&members[0]);
    forged.support.insert(members[0], whole.support[&members[1]].clone());
    let plain = Operation::Request(bench.request.clone());
    for operation in [plain, Operation::Upgrade(lacking.into()), Operation::Upgrade(forged.into())]
    {
        bench.execute(&operation);
        assert_eq!(bench.state.snapshot(), before);
    }
    bench.execute(&Operation::Upgrade(whole.into()));
    assert_eq!(bench.state.level(), Level::TWO);
}

#[test]
fn support_of_a_large_cluster_adds_up_over_several_operations_and_checkpoints() {
    let mut bench = Bench::new(300, &["ms_faults=7"]);
    let upgrades = bench.upgrades();
    assert_eq!(upgrades.len(), 3);
    for upgrade in upgrades {
        assert_eq!(bench.state.level(), Level::ONE);
        bench.execute(&Operation::Upgrade(upgrade.into()));
        let snapshot = bench.state.snapshot();
        bench.state = EpochState::new(bench.configuration.clone());
        bench.state.restore(&snapshot).unwrap();
    }
    assert_eq!(bench.state.level(), Level::TWO);
}

#[test]
fn server_that_answered_at_level_1_is_not_activated_behind_the_upgrade() {
    let mut world = cluster_at(Level::ONE, 4, &[]);
    let (joining, add) = world.new_server(0, None);
    world.change(add).unwrap();
    let (joining, configuration) = (world.id(joining), world.newest().clone());
    let request = world.request(UPGRADE).to_single(&world.cluster.root).unwrap();
    let state = EpochState::new(configuration.clone());
    let machines = world.servers.into_iter().take(4).map(|server| server.machine).collect();
    let mut bench = Bench { configuration, machines, request, state };
    let (prober, upgrade) = (bench.machines[0].admission.id(), bench.upgrades().remove(0));
    let report = Statement::Probed { silent: Vec::new(), answering: vec![joining] };
    assert!(bench.state.wants_statement(prober, &report));
    bench.execute(&Operation::Upgrade(upgrade.into()));
    assert!(!bench.state.wants_statement(prober, &report));
}
