//! A seeded workload, and what a store must hold after it.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use dbqs_store::{
    Batch, Load, SegmentStore, Space, Store, StoreError, Table,
    segments::{Device, Options, RealDevice},
};
use rand::{Rng, SeedableRng, rngs::StdRng};
use tempfile::TempDir;

pub const KEYS: u8 = 24;
pub const IDLE: Load = Load { is_idle: true, ..Load::BUSY };
pub const NEARLY_FULL: Load = Load { is_idle: false, space: Space::Reserve, ..Load::BUSY };
const PLAIN: [Table; 2] = [Table::Meta, Table::Chunks];

pub type Contents = BTreeMap<(Table, Vec<u8>), Bytes>;

/// In memory where there is that, since thousands of stores are opened. `disk` models the flushes.
pub fn folder() -> TempDir {
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    ["data", "keys"].iter().for_each(|it| fs::create_dir(folder.path().join(it)).unwrap());
    folder
}

pub fn options(device: Arc<dyn Device>) -> Options {
    Options {
        segment_bytes: 32 << 10,
        flush_bytes: 8 << 10,
        spare_bytes: 16,
        padding_bytes: 24 << 10,
        device,
    }
}

pub fn open_on(folder: &Path, device: Arc<dyn Device>) -> Result<SegmentStore, StoreError> {
    SegmentStore::open(&folder.join("data"), &folder.join("keys"), options(device))
}

pub fn open(folder: &Path) -> Result<SegmentStore, StoreError> {
    open_on(folder, Arc::new(RealDevice))
}

pub fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|it| it.path());
    let mut files: Vec<_> =
        entries.flat_map(|it| if it.is_dir() { files(&it) } else { vec![it] }).collect();
    files.sort();
    files
}

pub fn is_segment(path: &Path) -> bool {
    path.extension().is_some_and(|it| it == "segment")
}

/// What a killed process leaves.
pub fn copy(from: &Path) -> TempDir {
    let copy = folder();
    for file in files(from) {
        let to = copy.path().join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        // The index may have deleted it meanwhile.
        fs::copy(&file, to).ok();
    }
    copy
}

/// Even keys have a name, unless their row says otherwise, as a confirmed tombstone's does.
pub fn name_of(key: &[u8], row: &[u8]) -> Option<Vec<u8>> {
    (key[0].is_multiple_of(2) && row.first().is_none_or(|it| *it > 60))
        .then(|| vec![b'n', u8::MAX - key[0]])
}

pub struct Workload {
    pub rng: StdRng,
    pub contents: Contents,
    pub longest_value: usize,
}

impl Workload {
    pub fn new(seed: u64) -> Self {
        Self { rng: StdRng::seed_from_u64(seed), contents: Contents::new(), longest_value: 6000 }
    }

    fn bytes(&mut self, most: usize) -> Bytes {
        let mut bytes = vec![0; self.rng.gen_range(8..most)];
        self.rng.fill(&mut bytes[..]);
        bytes.into()
    }

    fn write(&mut self, batch: &mut Batch, table: Table, key: &[u8], row: Option<Bytes>) {
        batch.write(table, key, row.clone());
        match row {
            Some(row) => self.contents.insert((table, key.into()), row),
            None => self.contents.remove(&(table, key.into())),
        };
    }

    pub fn remove_object(&mut self, batch: &mut Batch, key: &[u8]) {
        self.write(batch, Table::Headers, key, None);
        self.write(batch, Table::Values, key, None);
        name_of(key, &[]).into_iter().for_each(|name| self.write(batch, Table::Names, &name, None));
    }

    fn write_header(&mut self, batch: &mut Batch, key: &[u8]) {
        let (row, name_row) = (self.bytes(100), self.bytes(400));
        self.write(batch, Table::Headers, key, Some(row.clone()));
        if let Some(name) = name_of(key, &row) {
            self.write(batch, Table::Names, &name, Some(name_row.clone()));
            batch.write_named((key, row), (name, name_row));
        } else if let Some(name) = name_of(key, &[]) {
            self.write(batch, Table::Names, &name, None);
        }
    }

    /// Writes objects as a replica does, and other rows.
    pub fn batch(&mut self) -> Batch {
        let mut batch = Batch::default();
        for _ in 0..self.rng.gen_range(1..6) {
            let (key, plain) = ([self.rng.gen_range(0..KEYS)], PLAIN[self.rng.gen_range(0..2)]);
            match self.rng.gen_range(0..10) {
                0..5 => {
                    let value = Some(self.bytes(self.longest_value)).filter(|it| it[0] > 30);
                    self.write(&mut batch, Table::Values, &key, value);
                    self.write_header(&mut batch, &key);
                }
                5 => self.write_header(&mut batch, &key),
                6 => self.remove_object(&mut batch, &key),
                7 => self.write(&mut batch, plain, &key, None),
                _ => {
                    let row = self.bytes(200);
                    self.write(&mut batch, plain, &key, Some(row));
                }
            }
        }
        batch
    }

    /// Commits so many batches, with a step of the store's own work after each.
    pub fn run(&mut self, store: &dyn Store, batches: usize) {
        for _ in 0..batches {
            store.commit(&self.batch()).unwrap();
            store.maintain(Load { is_idle: self.rng.gen_bool(0.1), ..Load::BUSY }).unwrap();
        }
    }
}

/// Every key that the workload may write.
pub fn all_keys() -> impl Iterator<Item = (Table, Vec<u8>)> {
    let tables = PLAIN.into_iter().chain([Table::Headers, Table::Values]);
    let names = (0..KEYS).filter_map(|key| Some((Table::Names, name_of(&[key], &[])?)));
    tables.flat_map(|table| (0..KEYS).map(move |key| (table, vec![key]))).chain(names)
}

/// All that a sound store holds. Its scans must show the same as its lookups.
#[track_caller]
pub fn contents(store: &dyn Store) -> Contents {
    let found = all_keys()
        .filter_map(|(table, key)| Some(((table, key.clone()), store.get(table, &key).unwrap()?)));
    let contents: Contents = found.collect();
    for table in PLAIN.into_iter().chain([Table::Headers, Table::Names]) {
        let scanned = store
            .scan(table, &[])
            .map(Result::unwrap)
            .map(|(key, row)| ((table, key.to_vec()), row));
        assert!(scanned.eq(contents.clone().into_iter().filter(|it| it.0.0 == table)), "{table:?}");
    }
    for (key, name) in (0..KEYS).filter_map(|key| Some(([key], name_of(&[key], &[])?))) {
        let rows = [(Table::Names, name.clone()), (Table::Values, key.into())];
        assert_eq!(
            store.name_row_and_value(&key, &name),
            Ok(rows.map(|it| contents.get(&it).cloned()))
        );
    }
    contents
}

/// Until the store has nothing more to do.
pub fn settle(store: &SegmentStore, load: Load) {
    for _ in 0..2 {
        assert!((0..100_000).any(|_| !store.maintain(load).unwrap()));
        store.wait_for_background();
    }
}

#[test]
fn store_holds_what_was_written_across_cleaning_restarts_and_rebuilds() {
    for seed in 0..6 {
        let (folder, mut workload) = (folder(), Workload::new(seed));
        for round in 0..6 {
            if round % 3 == 2 {
                fs::remove_dir_all(folder.path().join("data/index")).unwrap();
            }
            let store = open(folder.path()).unwrap();
            assert!(contents(&store) == workload.contents);
            workload.run(&store, 100);
            settle(&store, [IDLE, NEARLY_FULL][round % 2]);
            assert!(contents(&store) == workload.contents);
            assert_eq!(open(folder.path()).err(), Some(StoreError::Locked));
        }
    }
}

#[test]
fn reads_beside_cleaning_never_fail() {
    let (folder, mut workload) = (folder(), Workload::new(1));
    let (store, mut batch) = (open(folder.path()).unwrap(), Batch::default());
    batch.write(Table::Values, b"still", Some("value".into()));
    store.commit(&batch).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| workload.run(&store, 1500));
        while !writer.is_finished() {
            assert_eq!(store.get(Table::Values, b"still"), Ok(Some("value".into())));
        }
    });
}

#[test]
fn start_after_a_clean_stop_needs_no_rebuild() {
    let (folder, mut workload) = (folder(), Workload::new(1));
    workload.run(&open(folder.path()).unwrap(), 50);
    let kept = folder.path().join("data/index/kept");
    fs::write(&kept, "").unwrap();
    assert!(contents(&open(folder.path()).unwrap()) == workload.contents && kept.exists());
}
