//! An account writes and locks versions while a thief with its first key attacks them. Servers crash and are replaced
//! meanwhile. Each version whose lock was acknowledged must be whole until its time, and take no room once it is gone.

use std::time::Duration;

use bytes::Bytes;
use dbqs_config::{State, UnixTime, request::Change};
use dbqs_crypto::Rng;
use dbqs_dht::{
    client::{
        Found,
        jobs::{self, Job, Keep},
    },
    protocol::object::{ObjectKey, VerifiedHeader},
};
use rand::{Rng as _, SeedableRng, seq::SliceRandom};

use super::Run;
use crate::{
    Setup, Violation, World,
    clients::{jobs::Runner, kept::chunks_of},
    faults::{extortionist::Extortionist, nemesis::Nemesis},
    millis,
};

const KEYS: usize = 2;
const SETTINGS: &[&str] = &[
    "epoch_every=1s",
    "epoch_min=100ms",
    "move_every=0",
    "evict_after=1000000",
    "gc_grace=0s",
    "upload_lease=3s",
    "revoke_grace=1s",
    "probe_every=100ms",
    "view_timeout=250ms",
    "repair_every=1s",
];

/// A version whose lock was acknowledged.
struct Locked {
    version: VerifiedHeader,
    pieces: Vec<Bytes>,
    keep_until: UnixTime,
}

struct Victim {
    thief: Extortionist,
    locked: Vec<Locked>,
}

impl Victim {
    /// Runs a job to its end, while the thief strikes.
    fn run<J: Job>(&mut self, world: &mut World, job: J) -> Option<J::Output> {
        let mut runner = Runner::new(world, 0, Duration::from_secs(2), job);
        loop {
            let strike_at = world.now() + millis(world.rng.gen_range(20..400));
            loop {
                if let Some(result) = runner.poll(world) {
                    return result.ok();
                }
                if !world.step(strike_at) {
                    break;
                }
            }
            self.thief.strike(world);
        }
    }

    /// Writes a locked version, or makes a lock longer, or brings back a version whose lock has ended.
    fn act(&mut self, world: &mut World) -> Option<()> {
        let seconds = *[1, 3, 40].choose(&mut world.rng)?;
        let keep_until = world.agreed_time().plus(Duration::from_secs(seconds));
        let old = self.locked.choose(&mut world.rng).filter(|_| world.rng.gen_bool(0.3));
        let (kept, pieces) = match old.map(|it| (it.version.clone(), it.pieces.clone())) {
            Some((version, pieces)) => {
                let found = world.find(0, &version).ok()??;
                world.count("lock extended");
                (self.run(world, jobs::lock(found, keep_until))?, pieces)
            }
            None => {
                let (count, length) = *[(1, 9), (2, 9), (2, 70_000)].choose(&mut world.rng)?;
                let pieces = Vec::from_iter(
                    (0..count)
                        .map(|_| Bytes::from(world.rng.r#gen::<[u8; 8]>().repeat(length / 8))),
                );
                let key = format!("key{}", world.rng.gen_range(0..KEYS));
                (
                    self.run(world, world.kept_write(&key, &pieces, world.keeping(0, keep_until)))?,
                    pieces,
                )
            }
        };
        if let Keep::Done(version) = kept {
            self.locked.push(Locked { version, pieces, keep_until });
        }
        Some(())
    }
}

/// Reads each version whose lock still runs, and gives those.
fn check(world: &mut World, locked: &[Locked]) -> Result<Vec<(Found, UnixTime)>, Violation> {
    let mut whole = Vec::new();
    for Locked { version, pieces, keep_until } in locked {
        if *keep_until <= world.agreed_time() {
            continue;
        }
        let (found, read) = (world.find(0, version), world.read_version(0, version));
        match (found, read) {
            _ if *keep_until <= world.agreed_time() => {}
            (Ok(Some(found)), Ok(Some(read)))
                if read == *pieces && found.header.signed().keep_until() >= *keep_until =>
            {
                world.count("locked version read back");
                whole.push((found, *keep_until));
            }
            (found, read) => {
                let (found, read) =
                    (found.map(|it| it.map(|it| it.header.stamp())), read.map(|it| it.is_some()));
                return Err(format!(
                    "{:?} is locked, but is found as {found:?}, and read as {read:?}",
                    version.stamp()
                ));
            }
        }
    }
    Ok(whole)
}

fn replace_a_server(world: &mut World) {
    let replaced = (1..world.servers.len())
        .filter(|it| world.state(*it) == Some(State::Active))
        .collect::<Vec<_>>();
    let replaced = replaced.choose(&mut world.rng).copied();
    let (server, change) = world.new_server(0, replaced);
    world.restart(server);
    world.request(change);
}

/// Gives the account up. Nobody can read its versions then, so the disks must show that the locked ones stay.
fn revoke(world: &mut World, locked: Vec<(Found, UnixTime)>) -> Result<(), Violation> {
    let account = world.cluster.account.public();
    world.change(Change::Revoke(account)).map_err(|it| it.to_string())?;
    world.await_no(|world| {
        (!world.newest().roster().is_given_up(&account)).then(|| "not given up".into())
    })?;
    replace_a_server(world);
    world.run_for(millis(2500));
    world.await_no(World::why_unsettled)?;
    for (found, _) in locked.iter().filter(|it| it.1 > world.agreed_time()).collect::<Vec<_>>() {
        let entry = found.header.key().entry(found.header.tag().unwrap());
        let holders = |key: &ObjectKey| {
            world.correct_servers().filter(|it| world.header_row(*it, key).is_some()).count()
        };
        if let Some(key) = chunks_of(found).into_iter().chain([entry]).find(|key| holders(key) < 2)
        {
            return Err(format!("{key:?} has gone with its account, although it is locked"));
        }
        world.count("locked version outlasts its account");
    }
    Ok(())
}

/// Removes every version, and deletes each key by a write that is not kept.
fn remove_all(world: &mut World) -> Result<(), Violation> {
    for entry in world.entries(0, "", 4).map_err(|error| format!("{error:?}"))? {
        match world.run_job(0, jobs::remove(entry.clone())) {
            Ok(None) => {}
            other => return Err(format!("{:?} cannot be removed: {other:?}", entry.stamp())),
        }
    }
    for key in 0..KEYS {
        world
            .perform(0, world.delete_task(&format!("key{key}")))
            .map_err(|error| format!("{error:?}"))?;
    }
    Ok(())
}

pub fn run(seed: u64) -> Result<Run, Violation> {
    let rng = &mut Rng::seed_from_u64(!seed);
    let mut world = World::new(seed, &Setup::new(rng.gen_range(4..7), 1, SETTINGS));
    world.await_no(|world| {
        world.newest().parameters().time.is_none().then(|| "no agreed time".into())
    })?;
    let mut victim = Victim { thief: Extortionist::new(&mut world), locked: Vec::new() };
    let mut nemesis = Nemesis::begin(&mut world);
    for _ in 0..10 {
        match rng.gen_range(0..8) {
            0 => replace_a_server(&mut world),
            1 | 2 => nemesis.strike(&mut world),
            _ => {}
        }
        victim.act(&mut world);
        victim.thief.strike(&mut world);
        world.run_for(millis(rng.gen_range(50..500)));
    }
    nemesis.heal(&mut world);
    world.await_no(World::why_unsettled)?;
    for _ in 0..8 {
        victim.thief.strike(&mut world);
        world.run_for(millis(500));
    }
    let Victim { thief, locked } = victim;
    let whole = check(&mut world, &locked)?;
    thief.turn_to_hoarding();
    let is_revoked = rng.gen_bool(0.3);
    if is_revoked {
        revoke(&mut world, whole)?;
    }
    // Writes that failed may have left locks too.
    if !world.await_agreed_time(world.agreed_time().plus(Duration::from_secs(40))) {
        return Err("the agreed time stands still".into());
    }
    if !is_revoked {
        remove_all(&mut world)?;
    }
    world.await_no(|world| {
        world.chunks().next().map(|(server, it)| format!("n{server} keeps {it:?}"))
    })?;
    Ok(Run::of(world))
}
