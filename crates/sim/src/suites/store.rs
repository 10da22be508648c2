//! Whole clusters: reads and writes go on while servers join, leave, crash and lie, and the policy
//! changes under them.

use dbqs_config::{Level, Range, ServerId, State, request::Change};
use dbqs_crypto::{Rng, codec};
use dbqs_dht::client::Done;
use dbqs_membership::message::Message as Membership;
use dbqs_wire::Body;
use rand::{
    Rng as _, SeedableRng,
    seq::{IteratorRandom, SliceRandom},
};

use super::Run;
use crate::{
    Host, Setup, Violation, World,
    clients::workload::Workload,
    faults::{liar::Lie, nemesis::Nemesis},
    millis,
};

const MAX_SERVERS: usize = 16;
const LEASE_MS: u64 = 1500;
const ALL_LIES: &[&[Lie]] =
    &[Lie::TO_CLIENTS, Lie::IN_SYNC, Lie::ABOUT_FRAGMENTS, Lie::IN_PBFT, Lie::IN_THE_SERVICE];

#[derive(Clone, Copy, PartialEq)]
enum Adversary {
    /// One of four zones is hostile, so there is a liar in every group.
    Zone,
    /// As many liars in all as one group tolerates.
    Few,
    /// One server runs twice. The policy never drops below one fault.
    Twins,
    /// One server's disk loses writes that it has synced. The same holds for the policy.
    Amnesia,
    /// Bits flip on one correct server's disk, and it must heal them. The same again.
    Rot,
    /// One correct server's disk loses writes, and says so. The same again.
    Gap,
}

/// A run of many seeds must take each of these.
pub const RARE_PATHS: &[&str] = &[
    "base forgotten",
    "bit rot",
    "catch-up by batch",
    "catch-up by checkpoint",
    "client woken among former servers",
    "clock jump",
    "colluding liars",
    "commit lost in a crash",
    "commit torn by a crash",
    "conditional write",
    "conditional write of chunks",
    "conditional write of unknown outcome",
    "conditional write refused",
    "deferred move",
    "download overtaken by collection",
    "eviction",
    "eviction held back",
    "family pulled",
    "fragment acknowledged",
    "fragment cut",
    "fragment cut for a reader",
    "fragments checked",
    "gap in a log",
    "garbled message",
    "digest read",
    "history fetched",
    "lease without an aggregator",
    "liar named",
    "move",
    "new view that carries batches over",
    "object synced ahead or healed",
    "overtaken sync",
    "power cut everywhere",
    "rekey",
    "release reported",
    "reply bound to its epoch",
    "request for a damaged copy",
    "request for an unsynced range",
    "second attempt at a move",
    "share recovery",
    "slice read",
    "sync from the new group",
    "synced writes lost",
    "twins",
    "upgrade",
    "upload expired",
    "view change",
    "wall clock set wrong",
    "write of unknown outcome",
    "write to a full disk",
    "write-back sent",
    "writer outbid",
    "writer that dies",
];

fn draw_setup(adversary: Adversary, rng: &mut Rng) -> Setup {
    let (byzantine, crash) = match adversary {
        Adversary::Few => *[(1, 0), (1, 0), (0, 1), (1, 1), (2, 0)].choose(rng).unwrap(),
        _ => (1, 0),
    };
    let faults = if byzantine == 2 || rng.gen_bool(0.08) { 2 } else { 1 };
    let least = (3 * byzantine + 2 * crash + 1).max(3 * faults + 1);
    let servers = if rng.gen_bool(0.03) {
        rng.gen_range(12..=MAX_SERVERS)
    } else {
        least + rng.gen_range(0..5)
    };
    // Healing may have to wait for the next epoch.
    let epoch_lengths = if matches!(adversary, Adversary::Rot | Adversary::Gap) {
        &[700, 3000][..]
    } else {
        &[700, 3000, 60_000]
    };
    let settings = vec![
        format!("byzantine={byzantine}"),
        format!("crash={crash}"),
        format!("ms_faults={faults}"),
        format!("epoch_every={}ms", epoch_lengths.choose(rng).unwrap()),
        format!("epoch_min={}ms", [0, 100, 400].choose(rng).unwrap()),
        format!("move_every={}", [0, 0, 3, 1].choose(rng).unwrap()),
        format!("evict_after={}", rng.gen_range(4..16)),
        format!("remove_after={}", [3, 720].choose(rng).unwrap()),
        format!("servers_per_committee={}", [4, 1000].choose(rng).unwrap()),
        format!("freshness={}", ["lease", "forgetting"].choose(rng).unwrap()),
        format!("tokens={}", rng.gen_range(1..4)),
        format!("gc_grace={}ms", [0, 0, 400].choose(rng).unwrap()),
        format!("upload_lease={}ms", [100, 1500].choose(rng).unwrap()),
        format!("lease={LEASE_MS}ms"),
        "probe_every=100ms".into(),
        "view_timeout=250ms".into(),
        "repair_every=3s".into(),
    ];
    let zones = if adversary == Adversary::Zone { 4 } else { *[0, 0, 2, 3].choose(rng).unwrap() };
    // The last client sleeps through most of the run.
    let level = if rng.gen_bool(0.4) { Level::ONE } else { Level::TWO };
    Setup { level, servers, zones, clients: rng.gen_range(3..5), settings }
}

/// Keeps the run within the fault model. If a new configuration would put more liars together than
/// it tolerates, all of them are honest from then on.
fn keep_liars_within_bounds(world: &mut World) {
    let configuration = world.newest().clone();
    let liars: Vec<ServerId> = (0..world.servers.len())
        .filter(|it| world.servers[*it].liar.is_some())
        .map(|it| world.id(it))
        .collect();
    let among =
        |members: &[ServerId]| members.iter().filter(|member| liars.contains(member)).count();
    let (service, groups) = (configuration.service(), configuration.ring().groups_over(Range::ALL));
    if groups.iter().any(|(_, group)| among(&group.members) > group.resilience.byzantine.into())
        || configuration
            .head()
            .committees
            .seats
            .iter()
            .chain([&service.members])
            .any(|it| among(it) > service.faults())
    {
        world.servers.iter_mut().for_each(|server| server.liar = None);
        world.count("liars reformed to stay within bounds");
    }
}

fn operate(world: &mut World, adversary: Adversary, zones: usize, rng: &mut Rng) {
    let member = (0..world.servers.len())
        .filter(|it| world.state(*it).is_some_and(State::is_member))
        .choose(rng)
        .unwrap();
    let change = match rng.gen_range(0..10) {
        0..5 if world.servers.len() < MAX_SERVERS => {
            let (server, change) = world.new_server(zones, rng.gen_bool(0.5).then_some(member));
            world.restart(server);
            change
        }
        0..7 => Change::Remove(world.id(member)),
        7 if world.newest().level() >= Level::TWO => {
            let (size, newest) = (world.newest().policy().service_size(), world.newest().clone());
            let fit = newest.members().filter(|it| it.1.may_serve_membership());
            let members = fit.map(|it| world.index_of(it.0)).choose_multiple(rng, size);
            Change::Rekey(world.charter(&members))
        }
        _ => {
            let tolerant = [
                "byzantine=1 crash=0",
                "byzantine=2 crash=0",
                "ms_faults=1",
                "ms_faults=2",
                "freshness=lease",
                "freshness=forgetting",
                "tokens=2",
                "coding=false",
                "coding=true",
            ];
            let others = [
                "byzantine=1 crash=1",
                "byzantine=0 crash=1",
                "byzantine=0 crash=3",
                "ms_faults=0",
            ];
            let choices =
                tolerant.iter().chain(others.iter().filter(|_| adversary == Adversary::Few));
            world.count("policy change asked for");
            Change::Set(choices.choose(rng).unwrap().split(' ').map(String::from).collect())
        }
    };
    world.request(change);
}

/// Loses every row for longer than three attempts take.
fn obstruct_a_move(world: &mut World) {
    world.lose(|packet| match &packet.envelope.body {
        Body::Membership(encoded) => {
            matches!(codec::decode(&encoded.bytes), Ok(Membership::Row { .. }))
        }
        _ => false,
    });
    world.request(Change::Set(vec!["move_every=1".into()]));
    _ = world.run_until(millis(70_000), |world| world.newest().service().move_deferred);
    world.filter = None;
    world.request(Change::Set(vec!["move_every=0".into()]));
}

fn switch_off_released(world: &mut World) {
    let released = |it: &usize| {
        world.state(*it) == Some(State::Removed) && world.node(*it).report().can_switch_off
    };
    for server in world.correct_servers().filter(released).collect::<Vec<_>>() {
        world.crash(server);
        world.count("server switched off");
    }
}

/// An operator removes whom `dbqs status` names, so no correct process may name a correct server.
fn check_accusations(world: &mut World, liars: &[usize]) -> Result<(), Violation> {
    let is_liar = |name: &String| liars.iter().any(|liar| *name == format!("n{liar}"));
    let never_lied = world.correct_servers().filter(|server| !liars.contains(server));
    for server in never_lied.collect::<Vec<_>>() {
        let (node, now) = (world.node(server), world.clock(Host::Server(server)));
        let (report, details) = (node.report(), node.details(now));
        if details.contradicted || details.outvoted_in.or(details.two_certificates_in).is_some() {
            return Err(format!("n{server} raises a false alarm: {details:?}"));
        }
        let heard = report.complaints.into_iter().filter(|(_, witness)| !is_liar(witness));
        for (name, why) in heard
            .chain(report.suspects.into_iter().map(|(name, offence)| (name, offence.to_string())))
        {
            if !is_liar(&name) {
                return Err(format!("the correct server {name} is accused: {why}"));
            }
            world.count("liar named");
        }
    }
    Ok(())
}

pub fn run(seed: u64) -> Result<Run, Violation> {
    let rng = &mut Rng::seed_from_u64(!seed);
    let adversary = match rng.gen_range(0..10) {
        0..3 => Adversary::Zone,
        3..7 => Adversary::Few,
        7 => Adversary::Twins,
        8 => Adversary::Amnesia,
        _ if seed.is_multiple_of(2) => Adversary::Rot,
        _ => Adversary::Gap,
    };
    let setup = draw_setup(adversary, rng);
    let mut world = World::new(seed, &setup);
    let tolerated =
        world.newest().policy().resilience.byzantine.min(world.newest().policy().ms_faults);
    let liars: Vec<usize> = match adversary {
        Adversary::Zone => (0..setup.servers).step_by(4).collect(),
        Adversary::Few => (0..setup.servers).choose_multiple(rng, tolerated.into()),
        Adversary::Twins | Adversary::Amnesia => vec![0],
        Adversary::Rot | Adversary::Gap => Vec::new(),
    };
    match adversary {
        Adversary::Twins => world.twin(0),
        Adversary::Amnesia => world.corrupt(0, &[Lie::Truth]),
        _ if liars.len() > 1 && rng.gen_bool(0.6) => {
            world.collude(&liars, &Lie::draw(ALL_LIES, rng))
        }
        _ => liars.iter().for_each(|liar| world.corrupt(*liar, &Lie::draw(ALL_LIES, rng))),
    }
    world.on_configuration = Some(keep_liars_within_bounds);
    keep_liars_within_bounds(&mut world);

    let mut workload = Workload::new(&world, rng.gen_range(2..9), millis(rng.gen_range(20..150)));
    workload.jobs = *[0.0, 0.2, 0.6].choose(rng).unwrap();
    workload.swaps = *[0.0, 0.3, 0.9].choose(rng).unwrap();
    workload.run_for(&mut world, millis(300));
    let sleeper = workload.retire_last_client(&mut world);
    let (past, then) = (world.backups(), world.newest().tip());
    world.pause(Host::Client(sleeper), millis(u32::MAX.into()));

    let mut nemesis = Nemesis::begin(&mut world);
    // A third of the clusters that begin at level 1 stay there.
    let upgrade_at = (setup.level == Level::ONE).then(|| rng.gen_range(0..15));
    for step in 0..10 {
        if upgrade_at == Some(step) {
            world.request(Change::Upgrade(Level::TWO));
        }
        match rng.gen_range(0..5) {
            0..2 => operate(&mut world, adversary, setup.zones, rng),
            _ => nemesis.strike(&mut world),
        }
        workload.run_for(&mut world, millis(rng.gen_range(100..1200)));
        match adversary {
            Adversary::Amnesia if rng.gen_bool(0.3) => world.roll_back(0, &past[0]),
            Adversary::Rot => world.rot(0),
            Adversary::Gap if rng.gen_bool(0.3) => world.tear_gap(0, &past[0], 1.0),
            _ => {}
        }
        check_accusations(&mut world, &liars)?;
        switch_off_released(&mut world);
    }
    nemesis.heal(&mut world);
    if rng.gen_bool(0.03) {
        obstruct_a_move(&mut world);
    }
    workload.run_for(&mut world, millis(LEASE_MS));
    world.await_no(World::why_unsettled)?;
    demand_shrinking(&mut world)?;
    workload.demand_progress(&mut world)?;
    workload.outdate_all_chunks(&mut world)?;
    let garbage =
        |world: &World| world.chunks().next().map(|(server, it)| format!("n{server} keeps {it:?}"));
    world.await_no(|world| {
        world.why_unsettled().or_else(|| garbage(world)).or_else(|| world.divergence())
    })?;

    if world.newest().parameters().time > Some(world.latest_reading) {
        return Err("the agreed time is ahead of every clock".into());
    }
    if world.newest().tip() > then {
        world.run_for(millis(LEASE_MS));
        wake_among_ghosts(&mut world, sleeper, &past, &liars, tolerated.into())?;
    }
    world.history.check()?;
    Ok(Run::of(world))
}

/// Space must return to that of fragments. One liar can prevent that, so all are honest meanwhile.
fn demand_shrinking(world: &mut World) -> Result<(), Violation> {
    let has_twin = |server: &usize| {
        (0..world.servers.len()).any(|it| it != *server && world.id(it) == world.id(*server))
    };
    let single: Vec<_> = (0..world.servers.len()).filter(|it| !has_twin(it)).collect();
    let liars: Vec<_> = single.iter().map(|server| world.servers[*server].liar.take()).collect();
    let hook = world.on_configuration.take();
    world.await_no(World::unshrunk)?;
    single.into_iter().zip(liars).for_each(|(server, liar)| world.servers[server].liar = liar);
    world.on_configuration = hook;
    keep_liars_within_bounds(world);
    Ok(())
}

/// All the servers of the sleeper's epoch turn hostile, and show it the data of that time.
fn wake_among_ghosts(
    world: &mut World,
    sleeper: usize,
    past: &[dbqs_store::MemoryStore],
    liars: &[usize],
    tolerated: usize,
) -> Result<(), Violation> {
    // A server that was removed unheard, or never came back, has had no chance to forget.
    let known = world.clients[sleeper].core.configuration().map_or(0, |it| it.epoch().0);
    if (0..past.len())
        .any(|server| !liars.contains(&server) && world.forward_key(server).epoch() <= known + 1)
    {
        return Ok(());
    }
    world.on_configuration = None;
    world.haunt(past, &liars[..tolerated.min(liars.len())]);
    world.pause(Host::Client(sleeper), millis(0));
    world.count("client woken among former servers");
    let ticket = world.start(sleeper, world.read_task("key0"), millis(1500));
    match world.finish(ticket) {
        Ok(Done::Read(_)) => Err("former servers fooled a client".into()),
        _ => Ok(()),
    }
}
