//! What a bad disk does to a server.

use std::{collections::BTreeMap, sync::Arc};

use dbqs_store::{Batch, MemoryStore, Store, Table};
use rand::{Rng as _, seq::IteratorRandom};

use crate::World;

impl World {
    /// Flips one bit of some object's header or value.
    pub fn rot(&mut self, server: usize) {
        self.promises.excused.insert(server);
        let table = [Table::Headers, Table::Names, Table::Values][self.rng.gen_range(0..3)];
        let store = self.servers[server].machine.store.clone();
        let Some(Ok((key, row))) = store.scan(table, &[]).choose(&mut self.rng) else { return };
        let (mut row, mut batch) = (row.to_vec(), Batch::default());
        let at = self.rng.gen_range(0..row.len());
        row[at] ^= 1 << self.rng.gen_range(0..8);
        batch.write(table, &key, Some(row.into()));
        store.commit(&batch).unwrap();
        self.count("bit rot");
    }

    /// Restarts the server without the writes since `backup`, although it has acknowledged them.
    pub fn roll_back(&mut self, server: usize, backup: &MemoryStore) {
        self.crash(server);
        self.promises.excused.insert(server);
        self.servers[server].machine.store = Arc::new(backup.clone());
        self.restart(server);
        self.count("synced writes lost");
    }

    /// Restarts the server after a gap in its log: each row that has changed since `backup` is set
    /// back with this probability. The store knows that it has lost something, and keeps its secrets.
    pub fn tear_gap(&mut self, server: usize, backup: &MemoryStore, probability: f64) {
        self.crash(server);
        self.promises.excused.insert(server);
        let (store, mut batch) = (self.servers[server].machine.store.clone(), Batch::default());
        for table in Table::ALL {
            let rows = store.scan(table, &[]).chain(backup.scan(table, &[]));
            for (key, _) in rows.map(Result::unwrap).collect::<BTreeMap<_, _>>() {
                if self.rng.gen_bool(probability) {
                    batch.write(table, &key, backup.get(table, &key).unwrap());
                }
            }
        }
        store.commit(&batch).unwrap();
        store.commit(&Batch::lost_writes()).unwrap();
        self.restart(server);
        self.count("gap in a log");
    }
}
