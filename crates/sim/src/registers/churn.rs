//! Servers enter and leave all the time, as fast as the churn rate allows.

use dbqs_crypto::Rng;
use dbqs_registers::churn::{ChurnClient, Message};
use dbqs_registers::design::{Design, Known, Protocol};
use dbqs_registers::entry::Entry;
use dbqs_registers::role::{Change, Client, Task};
use rand::{Rng as _, seq::IteratorRandom};

use super::{ADMINISTRATOR, Stage, forged};
use crate::{Host, Network, Violation, millis, suites::Run};

pub type Churn = Stage<ChurnClient>;

/// The fewest at which one liar and one change in each message delay are allowed.
const SERVERS: usize = 28;
const LONGEST_DELAY_MS: u64 = 12;

impl Churn {
    pub fn under_churn(seed: u64, protocol: Protocol, design: &Design, servers: usize) -> Self {
        Self::new(seed, protocol, design, [0, servers], |known| {
            if let Known::Churn(it) = known { Some(it) } else { None }
        })
    }

    /// It hides changes and values, claims that it has joined, and with `forges` makes up both.
    pub fn corrupt(&mut self, server: usize, forges: bool) {
        let mut departure = self.first_known.records.values().next().cloned().unwrap();
        departure.left = Some(departure.entered);
        let liar = move |heard: &Message, _, rng: &mut Rng| {
            let forges = forges && rng.r#gen();
            let entry = if forges { forged(u64::MAX, "forged") } else { Entry::default() };
            match heard {
                Message::Enter { nonce, .. } => Some(Message::EnterEcho {
                    nonce: *nonce,
                    changes: Vec::from_iter(forges.then(|| departure.clone())),
                    entry,
                    is_joined: true,
                }),
                Message::Ask(nonce, _) => Some(Message::Answer(*nonce, entry)),
                _ => None,
            }
        };
        self.liars.insert(Host::Server(server), Box::new(liar));
    }
}

pub fn run(protocol: Protocol, seed: u64) -> Result<Run, Violation> {
    let mut stage =
        Churn::under_churn(seed, protocol, &Design { byzantine: 1, ..Design::default() }, SERVERS);
    // The model loses no message.
    let stragglers = stage.rng.gen_range(0.0..1.0);
    stage.network =
        Network { stragglers, longest_delay: millis(LONGEST_DELAY_MS - 2), ..Network::default() };
    // It may be one that enters later.
    let (liar, forges) = (stage.rng.gen_range(0..SERVERS + 2), stage.rng.r#gen());
    stage.corrupt(liar, forges);
    for _ in 0..3 {
        // A server enters by itself, so the next change does not wait for it to join.
        stage.add_server();
        stage.run_for(dbqs_registers::role::TICK - millis(LONGEST_DELAY_MS));
        stage.work(millis(LONGEST_DELAY_MS));
        stage.perform(ADMINISTRATOR, Task::Read)?.ok();
        let present = stage.clients[ADMINISTRATOR].0.known().present();
        if present.count() > SERVERS {
            let leaving = stage.clients[ADMINISTRATOR]
                .0
                .known()
                .present()
                .choose(&mut stage.rng)
                .cloned()
                .unwrap();
            stage.start(
                ADMINISTRATOR,
                Task::Change(Change {
                    remove: vec![leaving.name.to_string()],
                    ..Change::default()
                }),
            );
            stage.work(millis(LONGEST_DELAY_MS));
            stage.await_idle(&[ADMINISTRATOR])?;
            let leaving = stage.number_of(&leaving);
            stage.nodes[leaving].server = None;
            stage.count("server left");
        }
        stage.run_for(millis(LONGEST_DELAY_MS));
    }
    stage.finish()
}
