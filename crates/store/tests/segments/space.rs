//! Space returns, and does not grow with what has been overwritten or removed.

use std::{fs, path::Path, sync::Arc};

use dbqs_store::{
    Batch, SegmentStore, Store, Table,
    segments::{Device, Options, RealDevice},
};

use crate::model::{
    IDLE, KEYS, NEARLY_FULL, Workload, contents, files, folder, is_segment, open, open_on, options,
    settle,
};

/// Without the padding of the last one.
fn segment_bytes(folder: &Path) -> u64 {
    let segments = files(folder).into_iter().filter(|it| is_segment(it));
    let all: Vec<u8> = segments.flat_map(|it| fs::read(it).unwrap()).collect();
    all.iter().rposition(|byte| *byte != 0).unwrap_or(0) as u64
}

#[test]
fn space_follows_what_is_stored() {
    let (folder, mut workload) = (folder(), Workload::new(1));
    let store = open(folder.path()).unwrap();
    for _ in 0..10 {
        workload.run(&store, 300);
        settle(&store, NEARLY_FULL);
        let stored: usize = workload.contents.values().map(|row| row.len() + 64).sum();
        assert!(segment_bytes(folder.path()) < stored as u64 * 5 / 4);
    }
    let mut batch = Batch::default();
    (0..KEYS).for_each(|key| workload.remove_object(&mut batch, &[key]));
    store.commit(&batch).unwrap();
    settle(&store, IDLE);
    assert!(segment_bytes(folder.path()) < 10_000);
    assert!(contents(&store) == workload.contents);
}

#[test]
fn removal_outlives_cleaning_while_an_older_segment_holds_the_row() {
    let folder = folder();
    let store = open(folder.path()).unwrap();
    let write = |key: &[u8], bytes: Option<usize>| {
        let mut batch = Batch::default();
        batch.write(Table::Meta, key, bytes.map(|bytes| vec![1; bytes].into()));
        store.commit(&batch).unwrap();
    };
    write(b"removed", Some(1));
    // It fills the first segment, which so is not worth cleaning.
    write(b"kept", Some(40_000));
    write(b"removed", None);
    write(b"garbage", Some(40_000));
    write(b"garbage", Some(1));
    settle(&store, IDLE);
    assert!(segment_bytes(folder.path()) < 50_000);
    drop(store);
    fs::remove_dir_all(folder.path().join("data/index")).unwrap();
    assert_eq!(open(folder.path()).unwrap().get(Table::Meta, b"removed"), Ok(None));
}

#[test]
fn removals_do_not_pile_up_behind_a_segment_that_stays_live() {
    let folder = folder();
    let store = open(folder.path()).unwrap();
    let write = |key: u32, row: Option<Vec<u8>>| {
        let mut batch = Batch::default();
        batch.write(Table::Meta, &key.to_be_bytes(), row.map(Into::into));
        store.commit(&batch).unwrap();
    };
    write(0, Some(vec![1; 40_000]));
    (1..5000).for_each(|key| [Some(Vec::new()), None].into_iter().for_each(|row| write(key, row)));
    settle(&store, IDLE);
    assert!(segment_bytes(folder.path()) < 80_000);
}

#[test]
fn index_forgets_rows_that_have_been_removed() {
    let folder = folder();
    let options = Options { flush_bytes: 16 << 20, ..options(Arc::new(RealDevice)) };
    let store =
        SegmentStore::open(&folder.path().join("data"), &folder.path().join("keys"), options)
            .unwrap();
    for row in [Some("row".into()), None] {
        let mut batch = Batch::default();
        (0..20_000u32).for_each(|key| batch.write(Table::Meta, &key.to_be_bytes(), row.clone()));
        store.commit(&batch).unwrap();
        (0..3).for_each(|_| settle(&store, IDLE));
    }
    drop(store);
    drop(open(folder.path()).unwrap());
    let tables = files(&folder.path().join("data/index/tables"));
    assert!(tables.iter().map(|it| fs::metadata(it).unwrap().len()).sum::<u64>() < 20_000);
}

/// A disk that says that it has so many bytes free.
struct Cramped(u64);

impl Device for Cramped {
    fn free_bytes(&self, _: &Path) -> std::io::Result<u64> {
        Ok(self.0)
    }
}

#[test]
fn cleaning_that_could_not_finish_is_not_begun() {
    for (free, is_cleaned) in [(10_000, false), (30_000, true)] {
        let folder = folder();
        let store = open_on(folder.path(), Arc::new(Cramped(free))).unwrap();
        for (key, bytes) in [(b"kept", Some(20_000)), (b"gone", Some(20_000)), (b"gone", None)] {
            let mut batch = Batch::default();
            batch.write(Table::Meta, key, bytes.map(|bytes| vec![1; bytes].into()));
            store.commit(&batch).unwrap();
        }
        settle(&store, NEARLY_FULL);
        assert_eq!(segment_bytes(folder.path()) < 30_000, is_cleaned);
    }
}
