//! Founds a simulated cluster, as `dbqs init` founds a real one.

use std::sync::Arc;

use dbqs_config::{Admission, Delta, Epoch, Level, Parameters, Policy, Roles, genesis};
use dbqs_crypto::{PublicKey, Rng, SecretKey, codec, threshold::Share};
use dbqs_membership::{SHARES_SECRET, Shares};
use dbqs_node::{FORWARD_KEY_SECRET, Provision, folder::Keys};
use dbqs_store::{Disk, MemoryStore, Store};
use rand::Rng as _;

#[derive(Debug, Clone)]
pub struct Setup {
    pub level: Level,
    pub servers: usize,
    /// Servers are dealt to this many zones in turn. Zero means no zones.
    pub zones: usize,
    pub clients: usize,
    /// Each is a `KEY=VALUE`.
    pub settings: Vec<String>,
}

/// A server that is yet to be started.
pub struct Machine {
    pub admission: Admission,
    pub key: SecretKey,
    pub store: Arc<MemoryStore>,
}

pub struct Cluster {
    pub root: PublicKey,
    /// The first of the authority's keys.
    pub authority: SecretKey,
    /// Further keys that sign each request.
    pub cosigners: Vec<SecretKey>,
    /// Clients share it unless they are given another, so that they write the same records.
    pub account: SecretKey,
    pub first: Delta,
}

impl Setup {
    pub fn new(servers: usize, clients: usize, settings: &[&str]) -> Self {
        Self {
            level: Level::HIGHEST,
            servers,
            zones: 0,
            clients,
            settings: settings.iter().map(|it| it.to_string()).collect(),
        }
    }

    pub fn found(&self, rng: &mut Rng) -> (Cluster, Vec<Machine>) {
        let mut policy = Policy { tokens: 2, ..Policy::default() };
        let mut parameters = Parameters::new(self.level);
        parameters.set(&mut policy, &self.settings).unwrap();
        let (authority, account) = (SecretKey::generate(rng), SecretKey::generate(rng));
        let mut machines: Vec<_> =
            (0..self.servers).map(|at| Machine::new(at, self.zones, rng)).collect();
        let admissions = machines.iter().map(|machine| machine.admission.clone()).collect();
        let accounts = vec![("first".into(), account.public())];
        let mut founded =
            genesis::first(&authority, policy, parameters, admissions, accounts, rng).unwrap();
        let cluster = Cluster {
            root: authority.public(),
            authority,
            cosigners: Vec::new(),
            account,
            first: founded.delta,
        };
        for machine in &mut machines {
            let share = founded.shares.extract_if(.., |it| it.0 == machine.admission.id()).next();
            machine.provision(&cluster, cluster.first.clone(), share.map(|(_, share)| share));
        }
        (cluster, machines)
    }
}

impl Machine {
    pub fn new(number: usize, zones: usize, rng: &mut Rng) -> Self {
        let keys = Keys::generate(rng);
        let admission = Admission {
            salt: rng.r#gen(),
            name: format!("n{number}"),
            key: keys.identity.public(),
            forward_key: keys.forward.root(),
            address: format!("n{number}:1"),
            zone: number.checked_rem(zones).map(|zone| format!("z{zone}")),
            weight: 1,
            roles: Roles::ALL,
            replaces: None,
        };
        let store = Arc::new(MemoryStore::default());
        let mut batch = dbqs_store::Batch::default();
        batch.replace_secret(FORWARD_KEY_SECRET, codec::encode(&keys.forward).into());
        store.commit(&batch).unwrap();
        Self { admission, key: keys.identity, store }
    }

    pub fn provision(&self, cluster: &Cluster, first: Delta, share: Option<Share>) {
        let provision = Provision {
            id: self.admission.id(),
            key: self.key.public(),
            authority: cluster.root,
            first,
        };
        let mut batch = provision.batch(&Disk::new(self.store.clone())).unwrap();
        if let Some(share) = share {
            batch.replace_secret(
                SHARES_SECRET,
                codec::encode(&Shares::dealt(Epoch::FIRST, share)).into(),
            );
        }
        self.store.commit(&batch).unwrap();
    }
}
