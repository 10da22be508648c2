//! What the membership service decides and signs at level 1, for one long script.
//!
//! Old and new members run side by side at this level, and each signs on its own execution. So any
//! difference, down to the text of a refusal, gives two certificates for one epoch. `decisions.txt`
//! was recorded from the first release.

use std::{collections::BTreeMap, sync::Arc};

use dbqs_config::{
    Admission, Certificate, Configuration, Delta, Epoch, Policy, Range, Roles, ServerId, State,
    genesis,
    request::{Change, Request},
};
use dbqs_crypto::{
    Hash, Hasher, Purpose, Rng, SecretKey, Signed, codec,
    resharing::{Dealer, combine_rows},
    threshold::{Share, ThresholdSignature},
};
use dbqs_membership::{
    message::{Operation, Statement},
    replicated::{EpochState, Stage},
};
use dbqs_pbft::Machine;
use rand::SeedableRng;
use serde::Serialize;

const EPOCHS: u64 = 400;
const EPOCHS_PER_LINE: u64 = 20;
const SETTINGS: &str = "byzantine=0|byzantine=1|byzantine=2|byzantine=11|crash=0|crash=1|crash=-1\
    |ms_faults=0|ms_faults=1|ms_faults=1|ms_faults=2|ms_faults=7|move_every=0|move_every=3|tokens=1\
    |tokens=3|tokens=0|remove_after=2|remove_after=6|remove_after=30d|servers_per_committee=3\
    |servers_per_committee=1000|epoch_changes=2|evict_after=+7|lease=10M|lease=1H|lease=1.5h\
    |lease= 2h 30min |lease=99ms|lease=1y|epoch_every=1w|epoch_min=0|gc_grace=5µs|upload_lease=1\
    |view_timeout=2sec|probe_every=1e3s|repair_every=365d|freshness=forgetting|freshness=\"lease\"\
    |freshness=Lease|coding=true|level=2|revoke_grace=30d|Lease=1m|epoch=1|lease|=";

/// A request of a kind that level 1 does not have.
#[derive(Serialize)]
struct LaterRequest(Epoch, Epoch, [u8; 16], [u8; 2]);

impl Purpose for LaterRequest {
    const TAG: &str = Request::TAG;
}

#[derive(Serialize)]
struct LaterStatement([u8; 2]);

impl Purpose for LaterStatement {
    const TAG: &str = Statement::TAG;
}

struct Script {
    draws: u64,
    authority: SecretKey,
    keys: BTreeMap<ServerId, SecretKey>,
    configuration: Arc<Configuration>,
    shares: Vec<Share>,
    state: EpochState,
    /// Of every state that the service has passed through, and all that it has signed.
    digest: Hasher,
    seen: BTreeMap<String, u32>,
}

fn key(number: u64) -> SecretKey {
    SecretKey::from_seed(&Hash::of("key", &number).0)
}

fn admission(number: u64) -> Admission {
    Admission {
        salt: [number as u8; 16],
        name: format!("n{number}"),
        key: key(number).public(),
        forward_key: Hash::default(),
        address: format!("n{number}.example.org:7400"),
        zone: (number % 7 != 6).then(|| format!("z{}", number % 4)),
        weight: 1 + (number % 3) as u16,
        roles: Roles { storage: number % 9 != 8, membership: number % 11 != 10 },
        replaces: None,
    }
}

impl Script {
    fn new() -> Self {
        let (authority, rng) = (key(u64::MAX), &mut Rng::seed_from_u64(1));
        let servers: Vec<_> = (0..6).map(admission).collect();
        let keys = servers.iter().zip(0..).map(|(it, number)| (it.id(), key(number))).collect();
        let policy = Policy { tokens: 2, ..Policy::default() };
        let founded =
            genesis::first(&authority, policy, Default::default(), servers, Vec::new(), rng)
                .unwrap();
        let configuration =
            Arc::new(Configuration::from_snapshot(authority.public(), founded.delta).unwrap());
        Self {
            draws: 0,
            authority,
            keys,
            state: EpochState::new(configuration.clone()),
            configuration,
            shares: founded.shares.into_iter().map(|(_, share)| share).collect(),
            digest: Hasher::new("decisions"),
            seen: BTreeMap::new(),
        }
    }

    /// By hashing, so that no release of another crate can change the script.
    fn below(&mut self, bound: usize) -> usize {
        self.draws += 1;
        Hash::of("draw", &self.draws).prefix() as usize % bound
    }

    fn any_server(&mut self) -> ServerId {
        let is_gone_too = self.below(8) == 0;
        let servers = self.configuration.roster().iter_servers();
        let ids: Vec<_> =
            servers.filter(|it| is_gone_too || it.1.state.is_peer()).map(|it| it.0).collect();
        ids[self.below(ids.len())]
    }

    fn execute(&mut self, operation: &[u8]) {
        self.digest.update(&[self.state.wants(operation).into()]);
        self.state.execute(operation);
        self.digest.update(&self.state.snapshot());
    }

    fn say(&mut self, signer: ServerId, statement: Statement) {
        let signed = Signed::new(statement, &self.configuration.scope(), &self.keys[&signer]);
        self.execute(&codec::encode(&Operation::Statement(signer, signed)));
    }

    fn all_members_say(&mut self, statement: &Statement) {
        for member in self.configuration.service().members.clone() {
            self.say(member, statement.clone());
        }
    }

    fn settings(&mut self) -> Vec<String> {
        let all: Vec<_> = SETTINGS.split('|').collect();
        (0..self.below(3)).map(|_| all[self.below(all.len())].into()).collect()
    }

    fn new_server(&mut self) -> Change {
        let (number, other) = (1000 + self.draws, self.any_server());
        let (mut new, old) = (admission(number), self.configuration.server(other).unwrap().clone());
        match self.below(14) {
            0 => new.name = old.name,
            1 => new.address = old.address,
            2 => new.key = old.key,
            3 => new.name = "no name".into(),
            4 => new.address = "no port".into(),
            5 => new.weight = 0,
            6 => new.replaces = Some(other),
            7 => new.address = "127.0.0.300:1".into(),
            8..=10 => {
                (new.name, new.zone, new.roles, new.replaces) =
                    (old.name, old.zone, old.roles, Some(other))
            }
            _ => {}
        }
        self.keys.insert(new.id(), key(number));
        Change::Add(new.into())
    }

    fn request(&mut self) {
        let account = key(500 + self.below(30) as u64).public();
        let change = match self.below(20) {
            0..4 if self.configuration.members().count() < 10 => self.new_server(),
            0..7 => Change::Remove(self.any_server()),
            7..9 => Change::Dismiss(self.any_server()),
            9 => Change::Readdress(
                self.any_server(),
                format!("N{}.example.org:{}", self.below(3), self.below(3)),
            ),
            10..12 => {
                Change::Grant { name: ["a", "A", "b", "-"][self.below(4)].into(), key: account }
            }
            12 => Change::Revoke(account),
            13 => Change::Recover { lost: vec![self.any_server()], settings: self.settings() },
            _ => Change::Set(self.settings()),
        };
        let (epoch, nonce) = (self.configuration.epoch().0, [self.below(256) as u8; 16]);
        let from = Epoch(epoch + u64::from(self.below(20) == 0));
        let request = Request { from, until: Epoch(epoch + self.below(4) as u64), nonce, change };
        let signed = Signed::new(request, self.configuration.cluster(), &self.authority);
        for _ in 0..=self.below(2) {
            self.execute(&codec::encode(&Operation::Request(signed.clone())));
        }
    }

    fn probe(&mut self) {
        let (server, head) = (self.any_server(), self.configuration.head().clone());
        let state = self.configuration.server(server).unwrap().state;
        let report = match state {
            State::Retiring => return self.say(server, Statement::Released),
            State::Active if self.below(3) > 0 => return,
            State::Active => Statement::Probed { silent: vec![server], answering: Vec::new() },
            _ => Statement::Probed { silent: Vec::new(), answering: vec![server] },
        };
        let probers = head.committees.watching(server).unwrap_or(&head.service.members);
        for prober in probers.iter().take(1 + self.below(5)) {
            self.say(*prober, report.clone());
        }
    }

    /// Operations of later levels, which the first release cannot decode, and so skips.
    fn try_later_operations(&mut self) {
        let (epoch, member) = (self.configuration.epoch(), self.configuration.service().members[0]);
        let request = LaterRequest(epoch, epoch, [0; 16], [8, 1]);
        let request = Signed::new(request, self.configuration.cluster(), &self.authority);
        let statement =
            Signed::new(LaterStatement([7, 1]), &self.configuration.scope(), &self.keys[&member]);
        self.execute(&codec::encode(&(0u8, &request)));
        self.execute(&codec::encode(&(3u8, &request, 0u8)));
        self.execute(&codec::encode(&(1u8, member, statement)));
    }

    fn sign(&self, digest: &Hash) -> ThresholdSignature {
        let parts = self.shares.iter().map(|share| share.sign(digest).unwrap());
        self.configuration.service().commitment.combine(digest, parts.enumerate()).unwrap()
    }

    /// One attempt at a move. Gives the new shares if it succeeds.
    fn attempt_move(&mut self) -> Option<Vec<Share>> {
        let handover = |script: &Self| match script.state.stage() {
            Stage::Moving(handover) => handover.clone(),
            _ => unreachable!(),
        };
        let beacon = self.sign(&handover(self).beacon_digest(&self.configuration));
        self.execute(&codec::encode(&Operation::Beacon(beacon)));
        let attempt = handover(self).attempt;
        let Some(draw) = handover(self).draw.filter(|_| self.below(5) > 1) else {
            self.all_members_say(&Statement::GiveUp { attempt });
            return None;
        };
        draw.candidates.iter().for_each(|it| self.say(*it, Statement::Present { attempt }));
        let (service, mut dealers) = (self.configuration.service().clone(), Vec::new());
        for (dealer, signer) in service.members.iter().enumerate().rev().take(service.faults() + 1)
        {
            let occasion = Hash::of("occasion", &self.draws);
            let dealt = Dealer::new(&self.shares[dealer], &occasion, draw.new_faults()).unwrap();
            self.say(*signer, Statement::Dealt { attempt, dealing: dealt.dealing() });
            for (member, candidate) in draw.candidates.iter().enumerate() {
                let dealing = dealt.dealing().hash();
                self.say(*candidate, Statement::Acknowledged { attempt, dealer, member, dealing });
            }
            dealers.push((dealer, dealt));
        }
        let share = |member| {
            let rows: Vec<_> =
                dealers.iter().map(|(dealer, it)| (*dealer, it.row(member))).collect();
            combine_rows(&Vec::from_iter(rows.iter().map(|(dealer, row)| (*dealer, row)))).unwrap()
        };
        Some((0..draw.candidates.len()).map(share).collect())
    }

    fn run_epoch(&mut self) {
        for _ in 0..self.below(14) {
            match self.below(12) {
                0 => self.try_later_operations(),
                1..6 => self.request(),
                _ => self.probe(),
            }
        }
        let (redraw_committees, mut shares) = (self.below(4) == 0, None);
        self.all_members_say(&Statement::EndEpoch { redraw_committees });
        let head = loop {
            match self.state.stage() {
                Stage::Closed(head) => break head.clone(),
                _ => shares = self.attempt_move(),
            }
        };
        let (claim, changes) = self.state.claim(&head);
        let signature = self.sign(&claim.digest(self.configuration.cluster()));
        let founding = self.configuration.certificate().founding.clone();
        let delta =
            Delta { certificate: Certificate { founding, claim, signature }, head, changes };
        self.digest.update(&codec::encode(&delta));
        self.note_what_happened(&delta, shares.is_some());
        self.configuration = self.configuration.apply(delta).unwrap().into();
        self.digest.update(&codec::encode(&self.configuration.ring().groups_over(Range::ALL)));
        self.digest.update(&self.configuration.scope().0);
        self.state = EpochState::new(self.configuration.clone());
        self.shares = shares.unwrap_or(std::mem::take(&mut self.shares));
    }

    fn note_what_happened(&mut self, delta: &Delta, has_moved: bool) {
        let changes = delta.changes.iter().filter_map(|entry| match entry {
            dbqs_config::Entry::Server(_, server) => Some(format!("{:?}", server.state)),
            dbqs_config::Entry::Request(_, request) => {
                Some(format!("{:?}", request.outcome.as_ref().err()?))
            }
            _ => None,
        });
        let others = [
            (has_moved, "Moved"),
            (delta.head.service.move_deferred, "Deferred"),
            (!delta.head.committees.seats.is_empty(), "Committee"),
        ];
        for event in changes.chain(others.iter().filter(|it| it.0).map(|it| it.1.into())) {
            *self.seen.entry(event.split(['(', ' ']).next().unwrap().into()).or_default() += 1;
        }
    }
}

#[test]
fn service_decides_and_signs_as_the_first_release_did() {
    let (mut script, mut lines) = (Script::new(), String::new());
    for epoch in 1..=EPOCHS {
        script.run_epoch();
        if epoch % EPOCHS_PER_LINE == 0 {
            lines += &format!("{epoch} {}\n", script.digest.finish());
        }
    }
    println!("{:?}\n{lines}", script.seen);
    let expected = "Joining Active Unreachable Inactive Retiring Removed Lost Moved Deferred Committee \
        Invalid NameTaken AddressTaken KeyUsed NoSuchServer NoSuchAccount AlreadyReplaced \
        TooFewForGroups TooFewForService EmptiesZone StillInService";
    let missed: Vec<_> = expected.split(' ').filter(|it| !script.seen.contains_key(*it)).collect();
    assert_eq!(missed, [""; 0]);
    assert_eq!(lines, include_str!("decisions.txt"));
}
