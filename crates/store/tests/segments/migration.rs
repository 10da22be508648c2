//! From the layout of level 1, with a power cut or a full disk at every step.

use std::{io::ErrorKind, path::Path, sync::Arc};

use dbqs_store::{
    FjallStore, SegmentStore, StoreError,
    migration::{self, Obstacle},
    segments::{Device, RealDevice},
};
use tempfile::TempDir;

use crate::{
    disk::{Call, Disk},
    model::{Contents, Workload, contents, copy, files, folder, name_of, options},
};

fn open_old(folder: &Path) -> FjallStore {
    FjallStore::open(&folder.join("data"), &folder.join("keys")).unwrap()
}

fn of_level_1() -> (TempDir, Contents) {
    // Some values are large enough for files of their own.
    let (folder, mut workload) =
        (folder(), Workload { longest_value: 100_000, ..Workload::new(1) });
    workload.run(&open_old(folder.path()), 60);
    // A new journal has a large size, which opening it again cuts down.
    drop(open_old(folder.path()));
    (folder, workload.contents)
}

fn migrate(folder: &Path, device: Arc<dyn Device>) -> Result<SegmentStore, StoreError> {
    migration::open(&folder.join("data"), &folder.join("keys"), options(device), name_of)
}

#[track_caller]
fn assert_finishes(folder: &Path, expected: &Contents) {
    assert!(contents(&migrate(folder, Arc::new(RealDevice)).unwrap()) == *expected);
    let is_new = |file: &Path| {
        ["data/segments", "data/index"].iter().any(|it| file.starts_with(folder.join(it)))
    };
    assert!(files(folder).iter().all(|file| is_new(file)));
}

#[test]
fn migration_goes_on_after_a_power_cut_at_any_step() {
    let (folder, expected) = of_level_1();
    let disk = Arc::new(Disk::new(folder.path(), 1));
    disk.state().cuts = Some(Vec::new());
    drop(migrate(folder.path(), disk.clone()).unwrap());
    let cuts = disk.state().cuts.take().unwrap();
    assert!(cuts.len() > 40);
    cuts.iter().chain([&folder]).for_each(|image| assert_finishes(image.path(), &expected));
}

#[test]
fn migration_goes_on_after_the_disk_was_full_at_any_step() {
    let (folder, expected) = of_level_1();
    for step in 3..40 {
        let image = copy(folder.path());
        let disk = Arc::new(Disk::new(image.path(), 1));
        disk.state().failure = Some((step, &[Call::Create, Call::Write], ErrorKind::StorageFull));
        assert_eq!(migrate(image.path(), disk).err(), Some(StoreError::Full));
        assert_finishes(image.path(), &expected);
    }
}

#[test]
fn migration_is_not_begun_without_room_to_end_it() {
    let (folder, options) = (of_level_1().0, options(Arc::new(RealDevice)));
    let old = open_old(folder.path());
    assert!(matches!(migration::check(&old, 10_000, &options), Err(Obstacle::Space(_))));
    assert_eq!(migration::check(&old, 1 << 20, &options), Ok(()));
    assert!(migration::is_untouched(&folder.path().join("data")));
}
