//! fjall's keyspaces, and when they are flushed and compacted.

use std::{collections::BTreeMap, path::Path, sync::Arc, thread::JoinHandle};

use fjall::{
    Database, Keyspace, KeyspaceCreateOptions, compaction::Leveled, config::RestartIntervalPolicy,
};

use crate::{StoreError, Table};

const CACHE_BYTES: u64 = 64 << 20;
const JOURNAL_BYTES: u64 = 128 << 20;
const MEMTABLE_BYTES: usize = 16 << 20;
const MEMTABLE_BYTES_PER_ROW: usize = 128;

pub struct Tables {
    pub database: Database,
    keyspaces: BTreeMap<Table, Keyspace>,
    /// The number of each large value's file. It is apart from the small values, so that a write
    /// need not read the value that it replaces.
    pub files: Keyspace,
}

#[derive(Default)]
pub struct Upkeep {
    unflushed_bytes: BTreeMap<Table, usize>,
    compaction: Option<JoinHandle<()>>,
}

fn keyspace_name(table: Table) -> &'static str {
    match table {
        Table::Meta => "meta",
        Table::Counters => "counters",
        Table::Epochs => "epochs",
        Table::Log => "log",
        Table::Headers => "headers",
        Table::Values => "values",
        Table::Names => "names",
        Table::Chunks => "chunks",
        Table::Watermarks => "verdicts",
    }
}

/// fjall stores them when it creates the keyspace, so a change reaches only new servers.
fn options(table: Table) -> KeyspaceCreateOptions {
    let options = KeyspaceCreateOptions::default()
        .data_block_restart_interval_policy(RestartIntervalPolicy::all(4));
    match table {
        // Only what a header names is looked up, so the last level needs no filter.
        Table::Names | Table::Values => {
            let seldom = Leveled::default().with_l0_threshold(8).with_table_target_size(32 << 20);
            options.expect_point_read_hits(true).compaction_strategy(Arc::new(seldom))
        }
        _ => options,
    }
}

impl Tables {
    pub fn open(folder: &Path) -> Result<Self, StoreError> {
        // With more workers, the first spins for as long as the others are compacting.
        let database = Database::builder(folder)
            .worker_threads(1)
            .cache_size(CACHE_BYTES)
            .max_journaling_size(JOURNAL_BYTES)
            .open()?;
        let mut keyspaces = BTreeMap::new();
        for table in Table::ALL {
            keyspaces.insert(table, database.keyspace(keyspace_name(table), || options(table))?);
        }
        let files = database.keyspace("files", KeyspaceCreateOptions::default)?;
        Ok(Self { database, keyspaces, files })
    }

    pub fn get(&self, table: Table) -> Result<&Keyspace, StoreError> {
        self.keyspaces.get(&table).ok_or(StoreError::Damaged)
    }
}

impl Upkeep {
    pub fn count(&mut self, table: Table, row_bytes: usize) {
        *self.unflushed_bytes.entry(table).or_default() += MEMTABLE_BYTES_PER_ROW + row_bytes;
    }

    pub fn after_commit(&mut self, tables: &Tables, reclaim: bool) -> Result<(), StoreError> {
        // fjall leaves this to its worker. While that compacts, memtables would grow without bound,
        // and the requests to seal them would fill the queue that it must itself send to.
        for (table, unflushed) in &mut self.unflushed_bytes {
            if *unflushed >= MEMTABLE_BYTES {
                *unflushed = 0;
                tables.get(*table)?.rotate_memtable()?;
                if *table == Table::Values {
                    tables.files.rotate_memtable()?;
                }
            }
        }
        if reclaim { self.reclaim(tables) } else { Ok(()) }
    }

    /// Flushes and compacts the object tables in the background, after any earlier such work.
    fn reclaim(&mut self, tables: &Tables) -> Result<(), StoreError> {
        let before = self.compaction.take();
        let tables =
            [Table::Values, Table::Headers, Table::Names].map(|it| tables.get(it).cloned());
        let tables = tables.into_iter().collect::<Result<Vec<_>, _>>()?;
        self.compaction = Some(std::thread::spawn(move || {
            before.map(JoinHandle::join);
            for table in tables {
                if let Err(error) =
                    table.rotate_memtable_and_wait().and_then(|()| table.major_compact())
                {
                    tracing::warn!(%error, "could not give back the space of removed objects");
                }
            }
        }));
        Ok(())
    }
}
