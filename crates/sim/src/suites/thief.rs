//! An account goes on working, with two of its keys, while a thief holds two others. Servers crash and are
//! replaced meanwhile.

use dbqs_config::{
    account::{Grant, Rights},
    request::Change,
};
use dbqs_crypto::{Rng, SecretKey};
use dbqs_dht::{
    client::{Done, Task},
    protocol::{
        message::Target,
        object::{Draft, Name},
    },
};
use rand::{Rng as _, SeedableRng};

use super::Run;
use crate::{
    Setup, Violation, World,
    clients::workload::Workload,
    faults::{
        nemesis::Nemesis,
        thief::{OWN_BUCKET, Thief},
    },
    millis,
};

const KEYS: usize = 3;
const SETTINGS: &[&str] = &[
    "epoch_every=1s",
    "epoch_min=100ms",
    "move_every=0",
    "evict_after=1000000",
    "gc_grace=0s",
    "upload_lease=1500ms",
    "probe_every=100ms",
    "view_timeout=250ms",
    "repair_every=1s",
];

pub fn run(seed: u64) -> Result<Run, Violation> {
    let rng = &mut Rng::seed_from_u64(!seed);
    let mut world = World::new(seed, &Setup::new(rng.gen_range(4..7), 1, SETTINGS));
    let (first, bystander) = (world.cluster.account.clone(), SecretKey::generate(rng));
    let rights = Rights::READ | Rights::WRITE | Rights::DELETE | Rights::BLOBS;
    let second = world.add_key(&first, Grant { name: "second".into(), buckets: None, rights });
    world.add_client_with(second.unwrap());
    let mut workload = Workload::new(&world, KEYS, millis(rng.gen_range(20..150)));
    (workload.jobs, workload.swaps) = (0.3, 0.4);

    world.change(Change::Grant { name: "bystander".into(), key: bystander.public() }).unwrap();
    let theirs = Name { account: bystander.public(), ..world.name("key0") };
    let client = world.add_client_with(bystander);
    let draft = Draft::record(theirs.clone(), 6, Default::default(), "theirs".into());
    let written = world.perform(client, Task::Write { draft, after: None });
    assert!(matches!(written, Ok(Done::Written(_))));

    let mut thief = Thief::new(&mut world, theirs.account);
    // Until its next plain write, the retired key and the accomplice can replace a record.
    (0..KEYS).for_each(|key| _ = world.put(0, &format!("key{key}"), format!("{key:8}")).unwrap());
    let roster = world.newest().roster().clone();

    let mut nemesis = Nemesis::begin(&mut world);
    for _ in 0..12 {
        match rng.gen_range(0..6) {
            0 => {
                let (server, change) = world.new_server(0, Some(rng.gen_range(1..4)));
                world.restart(server);
                world.request(change);
            }
            1 | 2 => nemesis.strike(&mut world),
            _ => {}
        }
        (0..3).for_each(|_| thief.strike(&mut world, KEYS));
        workload.run_for(&mut world, millis(rng.gen_range(100..600)));
        thief.check(&mut world)?;
    }
    nemesis.heal(&mut world);
    // The accomplice still offers all that the thief has signed.
    world.await_no(World::why_unsettled)?;
    workload.run_for(&mut world, millis(2500));
    workload.demand_progress(&mut world)?;
    thief.check(&mut world)?;
    if world.read(client, Target::Record(theirs)).ok() != Some(Some("theirs".into())) {
        return Err("another account has been harmed".into());
    }
    let now = world.newest().roster();
    if (&now.keys, &now.accounts) != (&roster.keys, &roster.accounts) {
        return Err("the thief has changed an account".into());
    }

    world.filter = None;
    workload.outdate_all_chunks(&mut world)?;
    world.await_no(|world| {
        let mut garbage =
            world.chunks().filter(|it| ![OWN_BUCKET, "+bucket"].contains(&&*it.1.bucket));
        garbage.next().map(|(server, it)| format!("n{server} keeps {it:?}"))
    })?;
    world.history.check()?;
    Ok(Run::of(world))
}
