#![cfg(test)]
#![cfg(feature = "engine")]

use std::{fs, path::Path, sync::Arc};

use bytes::Bytes;
use dbqs_store::{Batch, Disk, FjallStore, MemoryStore, Store, StoreError, Table};

fn open(folder: &Path) -> Result<FjallStore, StoreError> {
    fs::create_dir_all(folder.join("keys")).unwrap();
    FjallStore::open(&folder.join("data"), &folder.join("keys"))
}

fn keys(disk: &Disk, start: &[u8]) -> Vec<u8> {
    disk.scan(Table::Headers, start).map(|entry| entry.unwrap().0[0]).collect()
}

#[test]
fn disk_shows_unsynced_writes_and_a_crash_loses_them() {
    let folder = tempfile::tempdir().unwrap();
    let stores: [Arc<dyn Store>; 2] =
        [Arc::new(MemoryStore::default()), Arc::new(open(folder.path()).unwrap())];
    for store in stores {
        let mut disk = Disk::new(store.clone());
        [1, 3, 5].iter().for_each(|key| disk.put(Table::Headers, &[*key], Bytes::new()));
        store.commit(&disk.poll_batch().unwrap()).unwrap();
        disk.handle_synced();
        disk.remove(Table::Headers, &[3]);
        disk.put(Table::Headers, &[4], Bytes::new());
        let _never_committed = disk.poll_batch().unwrap();
        disk.remove(Table::Headers, &[4]);
        disk.put(Table::Headers, &[6], Bytes::new());

        assert!(disk.poll_batch().is_none());
        assert_eq!((keys(&disk, &[]), keys(&disk, &[2])), (vec![1, 5, 6], vec![5, 6]));
        assert!(disk.is_settled(Table::Headers, &[1]) && !disk.is_settled(Table::Headers, &[3]));
        assert_eq!(keys(&Disk::new(store), &[]), [1, 3, 5]);
    }
}

#[test]
fn large_value_survives_reopening_and_leaves_no_file_behind() {
    let folder = tempfile::tempdir().unwrap();
    let files = || fs::read_dir(folder.path().join("data/values/0")).unwrap().count();
    let commit = |store: &FjallStore, value: Option<Bytes>| {
        let mut batch = Batch::default();
        batch.write(Table::Values, b"key", value);
        store.commit(&batch).unwrap();
    };
    let store = open(folder.path()).unwrap();
    commit(&store, Some(vec![1; 100_000].into()));
    commit(&store, Some(vec![2; 100_000].into()));
    assert_eq!(open(folder.path()).err(), Some(StoreError::Locked));
    drop(store);
    fs::write(folder.path().join("data/values/0/2"), "of a batch that never committed").unwrap();

    let store = open(folder.path()).unwrap();
    assert_eq!(store.get(Table::Values, b"key").unwrap().unwrap(), vec![2; 100_000]);
    assert_eq!(files(), 1);
    for value in [Some(vec![3; 10]), Some(vec![4; 100_000]), None].map(|it| it.map(Bytes::from)) {
        commit(&store, value.clone());
        assert_eq!(store.get(Table::Values, b"key").unwrap(), value);
        assert_eq!(files(), usize::from(value.is_some_and(|it| it.len() > 10)));
    }
}

#[test]
fn cached_header_follows_every_commit() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path()).unwrap();
    for row in [Some("first"), Some("second"), None, Some("third")].map(|it| it.map(Bytes::from)) {
        let mut batch = Batch::default();
        batch.write(Table::Headers, b"key", row.clone());
        store.commit(&batch).unwrap();
        assert_eq!(store.get(Table::Headers, b"key").unwrap(), row);
    }
}

#[test]
fn replaced_secret_is_overwritten_wherever_a_crash_stopped_the_replacement() {
    let crashes: [(&[(&str, &str)], &str); 3] = [
        (&[("share", "before"), ("share.being-written", "aft")], "before"),
        (&[("share.being-erased", "before"), ("share.being-written", "after")], "after"),
        (&[("share.being-erased", "before"), ("share", "after")], "after"),
    ];
    for (files, expected) in crashes {
        let folder = tempfile::tempdir().unwrap();
        let keys = folder.path().join("keys");
        fs::create_dir(&keys).unwrap();
        for (name, contents) in files {
            fs::write(keys.join(name), contents).unwrap();
            // A second name for the same blocks shows whether they were overwritten.
            fs::hard_link(keys.join(name), folder.path().join(contents)).unwrap();
        }
        let store = open(folder.path()).unwrap();
        assert_eq!(*store.secret("share").unwrap().unwrap(), expected.as_bytes());

        let mut batch = Batch::default();
        batch.replace_secret("share", b"last".to_vec().into());
        store.commit(&batch).unwrap();
        assert_eq!(fs::read_dir(&keys).unwrap().count(), 1);
        for (_, contents) in files {
            assert!(fs::read(folder.path().join(contents)).unwrap().iter().all(|byte| *byte == 0));
        }
    }
}

#[test]
fn damage_within_the_journal_is_not_taken_for_an_earlier_state() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path()).unwrap();
    for key in 0..100 {
        let mut batch = Batch::default();
        batch.write(Table::Headers, &[key], Some(vec![key; 100].into()));
        store.commit(&batch).unwrap();
    }
    drop(store);
    let journal =
        fs::File::options().write(true).open(folder.path().join("data/tables/0.jnl")).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&journal, &[0; 4096], 4096).unwrap();
    assert!(open(folder.path()).is_err());
}

#[test]
fn client_that_fills_the_backlog_waits_while_the_others_go_on() {
    let [busy, quiet] = [1, 2].map(|byte| dbqs_crypto::PublicKey([byte; 32]));
    let (mut disk, value) =
        (Disk::new(Arc::new(MemoryStore::default())), Bytes::from(vec![0; 1 << 20]));
    let mut taken = |client| {
        let is_taken = |number: &u32| {
            let is_taken = !disk.is_backlogged_for(client);
            if is_taken {
                disk.charge(client, value.len());
                disk.put(
                    Table::Values,
                    &[&client.0[..], &number.to_be_bytes()].concat(),
                    value.clone(),
                );
            }
            is_taken
        };
        (0..1000).take_while(is_taken).count()
    };
    assert_eq!([&busy, &quiet].map(&mut taken), [64, 22]);
}
