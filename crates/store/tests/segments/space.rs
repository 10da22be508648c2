//! Space returns, and does not grow with what has been overwritten or removed.

use std::{fs, path::Path};

use dbqs_store::{Batch, Store, Table};

use crate::model::{
    IDLE, KEYS, NEARLY_FULL, Workload, contents, files, folder, is_segment, open, settle,
};

fn segment_bytes(folder: &Path) -> u64 {
    files(folder).iter().filter(|it| is_segment(it)).map(|it| fs::metadata(it).unwrap().len()).sum()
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
