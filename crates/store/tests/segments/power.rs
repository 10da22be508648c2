//! Power cuts, full disks and failed flushes, at every step of a workload.

use std::{fs, io::ErrorKind, path::Path, sync::Arc};

use dbqs_store::{Load, Space, Store, StoreError};

use crate::{
    damage::open_whole,
    disk::{Call, Disk},
    model::{
        Contents, IDLE, NEARLY_FULL, Workload, all_keys, contents, copy, folder, open, open_on,
        settle,
    },
};

/// The store opens with one of these states, also without its index, and goes on from there.
#[track_caller]
fn assert_recovers(image: &Path, states: [&Contents; 2]) {
    let without_index = copy(image);
    fs::remove_dir_all(without_index.path().join("data/index")).ok();
    for folder in [image, without_index.path()] {
        let store = open_whole(folder).unwrap();
        let mut workload = Workload { contents: contents(&store), ..Workload::new(9) };
        assert!(states.contains(&&workload.contents));
        workload.run(&store, 2);
        store.wait_for_background();
        assert!(contents(&open(copy(folder).path()).unwrap()) == workload.contents);
    }
}

#[test]
fn power_cut_at_any_write_or_flush_loses_no_batch_that_was_committed() {
    let mut cuts = 0;
    for seed in 0..2 {
        let (folder, mut workload) = (folder(), Workload::new(seed));
        let disk = Arc::new(Disk::new(folder.path(), seed));
        disk.state().cuts = Some(Vec::new());
        let store = open_on(folder.path(), disk.clone()).unwrap();
        let mut check = |states: [&Contents; 2]| {
            let mut images = disk.state().cuts.replace(Vec::new()).unwrap();
            images.push(disk.state().power_cut());
            let (last, earlier) = images.split_last().unwrap();
            earlier.iter().for_each(|image| assert_recovers(image.path(), states));
            assert_recovers(last.path(), [states[1]; 2]);
            cuts += images.len();
        };
        for _ in 0..60 {
            let before = workload.contents.clone();
            store.commit(&workload.batch()).unwrap();
            check([&before, &workload.contents]);
            (0..4).for_each(|_| _ = store.maintain(NEARLY_FULL).unwrap());
            check([&workload.contents; 2]);
        }
    }
    assert!(cuts > 600, "{cuts}");
}

#[test]
fn disk_that_fills_at_any_step_loses_nothing_and_goes_on_once_there_is_room() {
    let failures: [&[Call]; 2] = [&[Call::Create, Call::Write], &[Call::Create]];
    for (step, calls) in (3..160).flat_map(|step| failures.map(|calls| (step, calls))) {
        let (folder, mut workload) = (folder(), Workload::new(1));
        let disk = Arc::new(Disk::new(folder.path(), step as u64));
        let store = open_on(folder.path(), disk.clone()).unwrap();
        disk.state().failure = Some((step, calls, ErrorKind::StorageFull));
        for _ in 0..40 {
            let (before, batch) = (workload.contents.clone(), workload.batch());
            if let Err(error) = store.commit(&batch) {
                assert_eq!(error, StoreError::Full);
                store.maintain(NEARLY_FULL).unwrap();
                assert!(contents(&store) == before);
                assert_recovers(disk.state().power_cut().path(), [&before; 2]);
                disk.state().failure = None;
                store.commit(&batch).unwrap();
            }
            (0..4).for_each(|_| _ = store.maintain(NEARLY_FULL).unwrap());
        }
        assert!(contents(&store) == workload.contents);
        assert_recovers(disk.state().power_cut().path(), [&workload.contents; 2]);
    }
}

#[test]
fn failed_flush_at_any_step_is_an_error_and_loses_no_earlier_batch() {
    for step in 3..120 {
        let (folder, mut workload) = (folder(), Workload::new(2));
        let disk = Arc::new(Disk::new(folder.path(), step as u64));
        let store = open_on(folder.path(), disk.clone()).unwrap();
        // As a file system does that finds out only now. The pages may be gone, so it is no `Full`.
        disk.state().failure = Some((step, &[Call::Flush], ErrorKind::StorageFull));
        let (before, error) = loop {
            let before = workload.contents.clone();
            let worked = store.commit(&workload.batch()).and_then(|()| store.maintain(NEARLY_FULL));
            if let Err(error) = worked {
                break (before, error);
            }
            assert!(disk.state().calls <= step + 2);
        };
        assert!(matches!(error, StoreError::Io(_)));
        assert_recovers(disk.state().power_cut().path(), [&before, &workload.contents]);
    }
}

#[test]
fn segments_that_cannot_be_opened_for_a_while_are_not_taken_for_damaged() {
    let (folder, mut workload) = (folder(), Workload::new(1));
    workload.run(&open(folder.path()).unwrap(), 100);
    let disk = Arc::new(Disk::new(folder.path(), 1));
    let store = open_on(folder.path(), disk.clone()).unwrap();
    disk.state().failure = Some((0, &[Call::Open], ErrorKind::PermissionDenied));
    assert!(all_keys().filter(|(table, key)| store.get(*table, key).is_err()).count() > 10);
    settle(&store, NEARLY_FULL);
    disk.state().failure = None;
    assert!(contents(&store) == workload.contents);
}

#[test]
fn cleaning_gives_way_on_a_disk_that_is_full_although_it_seems_to_have_room() {
    let (folder, mut workload) = (folder(), Workload::new(1));
    let disk = Arc::new(Disk::new(folder.path(), 1));
    let store = open_on(folder.path(), disk.clone()).unwrap();
    (0..100).for_each(|_| store.commit(&workload.batch()).unwrap());
    disk.state().failure = Some((0, &[Call::Create, Call::Write], ErrorKind::QuotaExceeded));
    settle(&store, IDLE);
    assert!(contents(&store) == workload.contents);
}

#[test]
fn index_opens_again_after_many_checkpoints_on_an_exhausted_disk() {
    let (folder, mut workload) = (folder(), Workload { longest_value: 9, ..Workload::new(1) });
    let store = open(folder.path()).unwrap();
    for _ in 0..300 {
        store.commit(&workload.batch()).unwrap();
        store.maintain(Load { is_idle: true, space: Space::Exhausted, ..Load::BUSY }).unwrap();
        store.wait_for_background();
    }
    drop(store);
    let kept = folder.path().join("data/index/kept");
    fs::write(&kept, "").unwrap();
    assert!(contents(&open(folder.path()).unwrap()) == workload.contents && kept.exists());
}
