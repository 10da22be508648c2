//! The membership's own costs: the real code on one core, without sockets.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dbqs_aggregator::{Aggregator, Message as Freshness, vouch};
use dbqs_committee::{Message as Probe, Prober};
use dbqs_config::{
    Admission, Configuration, Epoch, Peer, Policy, Range, Roles, State, Time, genesis,
};
use dbqs_crypto::{Hash, PublicKey, Rng, SecretKey, codec, forward::ForwardKey};
use dbqs_wire::{Body, Envelope, Outbox};
use rand::Rng as _;

use crate::Arguments;
use crate::table::Table;

struct Founder {
    authority: SecretKey,
    /// All servers share it, since making one takes milliseconds.
    forward: ForwardKey,
    rng: Rng,
}

impl Founder {
    fn admissions(&mut self, numbers: std::ops::Range<usize>) -> Vec<Admission> {
        let forward_key = self.forward.root();
        let admission = |number| Admission {
            salt: self.rng.r#gen(),
            name: format!("n{number}"),
            key: PublicKey(self.rng.r#gen()),
            forward_key,
            address: format!("n{number}.example.org:7400"),
            zone: Some(format!("z{}", number % 20)),
            weight: 1,
            roles: Roles::ALL,
            replaces: None,
        };
        numbers.map(admission).collect()
    }

    /// The first configuration, encoded.
    fn found(&mut self, servers: usize) -> Result<Vec<u8>> {
        let admissions = self.admissions(0..servers);
        Ok(codec::encode(
            &genesis::first(
                &self.authority,
                Policy::default(),
                dbqs_config::Parameters::new(dbqs_config::Level::HIGHEST),
                admissions,
                Vec::new(),
                &mut self.rng,
            )?
            .delta,
        ))
    }

    fn load(&self, encoded: &[u8]) -> Result<Configuration> {
        Ok(Configuration::from_snapshot(self.authority.public(), codec::decode(encoded)?)?)
    }
}

/// Three samples, in milliseconds.
fn timed<T>(mut work: impl FnMut() -> Result<T>) -> Result<Vec<f64>> {
    let once = |_| {
        let began = Instant::now();
        work().map(|result| (began.elapsed().as_secs_f64() * 1e3, black_box(result)).0)
    };
    (0..3).map(once).collect()
}

pub fn run(arguments: &Arguments) -> Result<Table> {
    let (servers, mut rng) = (arguments.pick(100_000, 10_000), dbqs_crypto::system_rng());
    let mut founder = Founder {
        authority: SecretKey::generate(&mut rng),
        forward: ForwardKey::generate(&mut rng),
        rng,
    };
    let mut table = Table::new(format!(
        "{servers} servers in 20 zones. Messages are encoded and decoded, but cross no socket."
    ));
    let encoded = founder.found(servers)?;
    table.note("configuration_size", "MB", vec![encoded.len() as f64 / 1e6]);
    table.note("configuration_load", "ms", timed(|| founder.load(&encoded))?);
    let configuration = founder.load(&encoded)?;
    let lookups = || {
        Ok((0..1000)
            .map(|_| configuration.ring().group(founder.rng.r#gen()).members.len())
            .sum::<usize>())
    };
    table.note("group_lookup", "us", timed(lookups)?);

    let (mut roster, changed) = (configuration.roster().clone(), servers / 200);
    roster
        .servers
        .values_mut()
        .take(changed)
        .for_each(|it| std::sync::Arc::make_mut(it).state = State::Inactive);
    for admission in founder.admissions(servers..servers + changed) {
        roster
            .servers
            .insert(admission.id(), admission.into_server(State::Active, Epoch(2)).into());
    }
    let delta = genesis::found(
        &founder.authority,
        Some(&configuration),
        1,
        Policy::default(),
        &roster,
        &mut founder.rng,
    )?
    .delta;
    table.note("delta_of_1_percent", "ms", timed(|| Ok(configuration.apply(delta.clone())?))?);

    table.note("probes", "1/s", (0..3).map(|_| probes(&configuration)).collect::<Result<_>>()?);
    founder.forward.advance(1);
    table.note(
        "challenges",
        "1/s",
        (0..3).map(|_| challenges(&configuration, &founder.forward)).collect::<Result<_>>()?,
    );
    let busiest = (0..15)
        .map(|_| founder.found(100).and_then(|it| founder.load(&it)).map(|it| busiest_share(&it)));
    table.note("busiest_of_100", "x the mean", busiest.collect::<Result<_>>()?);
    Ok(table)
}

/// What is in the outbox, as its receivers would see it.
fn deliver(out: &mut Outbox) -> Vec<(Peer, Body)> {
    out.transmits
        .drain(..)
        .map(|it| (it.to, Envelope::decode(&it.envelope.encode()).unwrap().body))
        .collect()
}

fn probes(configuration: &Configuration) -> Result<f64> {
    let mut prober = Prober::new(configuration.head().committees.seats[0][0]);
    let (mut now, mut out, mut answered) = (Time::ZERO, Outbox::default(), 0);
    prober.enter(now, configuration);
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(1) {
        now += configuration.policy().probe_every;
        prober.handle_tick(now, configuration, &mut out);
        for (server, _) in deliver(&mut out) {
            prober.handle_message(
                now,
                configuration,
                server,
                configuration.tip(),
                Probe::Alive,
                &mut out,
            );
            answered += 1;
        }
        ensure!(
            prober.findings(configuration).silent.is_empty(),
            "a server that answers was reported"
        );
    }
    Ok(f64::from(answered) / began.elapsed().as_secs_f64())
}

/// In batches of a thousand. The members' signing is counted too.
fn challenges(configuration: &Configuration, forward: &ForwardKey) -> Result<f64> {
    let (signer, mut aggregator) = (forward.signer(1).unwrap(), Aggregator::default());
    let (mut now, mut out, mut granted, began) = (Time::ZERO, Outbox::default(), 0, Instant::now());
    while began.elapsed() < Duration::from_secs(1) {
        now += Duration::from_secs(1);
        for link in 1..=1000 {
            aggregator
                .handle_challenge(Peer { key: PublicKey([0; 32]), link }, Hash(rand::random()));
        }
        aggregator.poll(now, configuration, &mut out);
        for (member, body) in deliver(&mut out) {
            if let Body::Freshness(Freshness::Vouch(root)) = body
                && let Freshness::Vouched(root, voucher) = vouch(configuration, &signer, root)
            {
                aggregator.handle_voucher(configuration, member, root, *voucher);
            }
        }
        aggregator.poll(now, configuration, &mut out);
        granted += deliver(&mut out).len();
    }
    ensure!(granted > 0 && granted % 1000 == 0, "a challenge got no grant");
    Ok(granted as f64 / began.elapsed().as_secs_f64())
}

fn busiest_share(configuration: &Configuration) -> f64 {
    let mut shares = BTreeMap::<_, f64>::new();
    for (range, group) in configuration.ring().groups_over(Range::ALL) {
        group
            .members
            .into_iter()
            .for_each(|member| *shares.entry(member).or_default() += range.share());
    }
    shares.values().copied().fold(0.0, f64::max) * shares.len() as f64
        / shares.values().sum::<f64>()
}
