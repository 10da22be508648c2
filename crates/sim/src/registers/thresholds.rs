//! The threshold goes up and down under load, and the number of liars follows it.

use dbqs_crypto::Rng;
use dbqs_registers::design::{Design, Kind, Known, Protocol};
use dbqs_registers::entry::Entry;
use dbqs_registers::role::{Change, Task};
use dbqs_registers::thresholds::{Message, ThresholdClient, Variable};
use rand::{Rng as _, SeedableRng, seq::index::sample};

use super::{ADMINISTRATOR, Stage, forged};
use crate::{Host, Network, Violation, millis, suites::Run};

pub type Thresholds = Stage<ThresholdClient>;

const EVERYONE: [usize; 4] = [0, 1, 2, 3];

impl Thresholds {
    pub fn with_threshold(seed: u64, protocol: Protocol, design: &Design, servers: usize) -> Self {
        Self::new(seed, protocol, design, [0, servers], |known| {
            if let Known::Thresholds(it) = known { Some(it) } else { None }
        })
    }

    /// With no counter it shows the first state. Else it shows a forged value, and the lowest threshold.
    /// It stores what it is sent, as the paper demands of a server that is repaired.
    pub fn corrupt(&mut self, server: usize, counter: Option<u64>, silence: f64) {
        let least = self.first_known.scheme.least;
        let liar = move |heard: &Message, _, rng: &mut Rng| {
            let Message::Ask { nonce, variable, .. } = heard else { return None };
            let value =
                if *variable == Variable::Threshold { vec![least] } else { b"forged".into() };
            let entry = counter.map_or_else(Entry::default, |counter| forged(counter, value));
            (!rng.gen_bool(silence)).then_some(Message::Answer(*nonce, entry))
        };
        self.liars.insert(Host::Server(server), Box::new(liar));
    }

    /// No operation meets both the old liars and the new ones.
    fn choose_liars(&mut self, count: u8) -> Result<(), Violation> {
        self.await_idle(&EVERYONE)?;
        self.liars.clear();
        let counter = [None, Some(1000), Some(u64::MAX)][self.rng.gen_range(0..3)];
        for server in sample(&mut self.rng, self.nodes.len(), count.into()) {
            let silence = [0.0, 0.0, 0.5, 1.0][self.rng.gen_range(0..4)];
            self.corrupt(server, counter, silence);
        }
        Ok(())
    }
}

pub fn run(protocol: Protocol, read_optimised: bool, seed: u64) -> Result<Run, Violation> {
    let rng = &mut Rng::seed_from_u64(!seed);
    let ranges: &[_] = if protocol.kind == Kind::Plane {
        &[(0, 1), (1, 2)]
    } else {
        &[(0, 1), (0, 2), (1, 2), (1, 3)]
    };
    let (least, most) = ranges[rng.gen_range(0..ranges.len())];
    let mut b = rng.gen_range(least..=most);
    let design = Design {
        byzantine: b,
        min_byzantine: Some(least),
        max_byzantine: Some(most),
        read_optimised,
        ..Design::default()
    };
    let spare = if protocol.kind == Kind::Threshold { rng.gen_range(0..4) } else { 0 };
    let mut stage = Thresholds::with_threshold(
        seed,
        protocol,
        &design,
        protocol.plan(&design, None).unwrap().0 + spare,
    );
    stage.network = Network::hostile(rng);
    for _ in 0..3 {
        let next = rng.gen_range(least..=most);
        // Assumption 1, or for section 7.2 the weaker assumption 3.
        stage.choose_liars(if read_optimised { b.max(next) } else { b.min(next) })?;
        stage.start(
            ADMINISTRATOR,
            Task::Change(Change { byzantine: Some(next), ..Change::default() }),
        );
        if read_optimised {
            (1..4).for_each(|client| {
                _ = stage.start(
                    client,
                    Task::Write(format!("during {} {client}", stage.history.len()).into()),
                )
            });
        } else {
            stage.work(millis(5));
        }
        stage.count(if next > b { "threshold raised" } else { "threshold kept or lowered" });
        b = next;
        stage.choose_liars(b)?;
        let restarted = rng.gen_range(0..stage.nodes.len());
        stage.restart(restarted);
        // Values that were written under the old threshold, with as many liars as the new one allows.
        stage.perform(1, Task::Read)?.ok();
        stage.work(millis([5, 500][rng.gen_range(0..2)]));
    }
    stage.finish()
}
