//! What a bad disk does to a server.

use std::sync::Arc;

use dbqs_store::{Batch, MemoryStore, Store, Table};
use rand::{Rng as _, seq::IteratorRandom};

use crate::World;

impl World {
    /// Flips one bit of some object's header or value.
    pub fn rot(&mut self, server: usize) {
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
        self.servers[server].machine.store = Arc::new(backup.clone());
        self.restart(server);
        self.count("synced writes lost");
    }
}
