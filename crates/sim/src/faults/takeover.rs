//! What a thief can do with a server's keys and disk.

use std::sync::Arc;

use dbqs_membership::SHARES_SECRET;
use dbqs_node::FORWARD_KEY_SECRET;
use dbqs_store::Store;

use crate::{Machine, World};

impl World {
    /// Turns every server into what a thief would have who took it over now, together with a backup
    /// of its data from `past`. Those in `unforgetting` never erased a secret either.
    pub fn haunt(&mut self, past: &[dbqs_store::MemoryStore], unforgetting: &[usize]) {
        for server in 0..self.servers.len() {
            self.crash(server);
            let Some(backup) = past.get(server).cloned() else { continue };
            let mut batch = dbqs_store::Batch::default();
            for name in [FORWARD_KEY_SECRET, SHARES_SECRET]
                .into_iter()
                .filter(|_| !unforgetting.contains(&server))
            {
                if let Some(secret) = self.servers[server].machine.store.secret(name).unwrap() {
                    batch.replace_secret(name, secret);
                }
            }
            backup.commit(&batch).unwrap();
            self.servers[server].machine.store = Arc::new(backup);
            self.corrupt(server, &[crate::faults::liar::Lie::Truth]);
            self.restart(server);
        }
        self.haunted = true;
    }

    pub fn backups(&self) -> Vec<dbqs_store::MemoryStore> {
        self.servers.iter().map(|server| (*server.machine.store).clone()).collect()
    }

    /// Runs a second copy of a server, from a copy of its disk.
    pub fn twin(&mut self, server: usize) {
        let Machine { admission, key, store } = &self.servers[server].machine;
        let copy = Machine {
            admission: admission.clone(),
            key: key.clone(),
            store: Arc::new((**store).clone()),
        };
        let twin = self.add_machine(copy);
        for half in [server, twin] {
            self.corrupt(half, &[crate::faults::liar::Lie::Truth]);
        }
        self.restart(twin);
        self.count("twins");
    }
}
