//! A flipped bit or a zeroed page in each file, and each file missing.

use std::{collections::BTreeSet, fs, path::Path, sync::Arc};

use dbqs_store::{Batch, Disk, SegmentStore, Store, Table};
use rand::{Rng, rngs::StdRng};

use crate::{
    disk,
    model::{
        Contents, IDLE, Workload, all_keys, contents, copy, files, folder, is_segment, name_of,
        open, open_on, settle,
    },
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Damage {
    Bit,
    Page,
    Missing,
    Emptied,
}

fn inflict(damage: Damage, file: &Path, rng: &mut StdRng) {
    let mut bytes = fs::read(file).unwrap();
    let at = rng.gen_range(0..bytes.len().max(1));
    match damage {
        Damage::Bit => {
            bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= 1 << rng.gen_range(0..8))
        }
        Damage::Page => bytes.chunks_mut(4096).nth(at / 4096).into_iter().for_each(|it| it.fill(0)),
        Damage::Emptied => bytes.clear(),
        Damage::Missing => return fs::remove_file(file).unwrap(),
    }
    fs::write(file, bytes).unwrap();
}

/// The keys that the store knows to be damaged. It must be right about all the others.
#[track_caller]
fn known_damage(store: &SegmentStore, expected: &Contents) -> BTreeSet<(Table, Vec<u8>)> {
    let is_damaged = |(table, key): &(Table, Vec<u8>)| match store.get(*table, key) {
        Ok(row) if row.as_ref() == expected.get(&(*table, key.clone())) => false,
        // A row that nothing decodes.
        Ok(Some(row)) if row.is_empty() => true,
        // The object's header row says that it has a value.
        Ok(None) if *table == Table::Values => store.get(Table::Headers, key) != Ok(None),
        Err(_) => true,
        other => panic!("{table:?} {key:?} reads as {other:?}"),
    };
    all_keys().filter(is_damaged).collect()
}

/// Writes the damaged keys again, as healing does.
fn heal(store: &SegmentStore, expected: &Contents, damaged: &BTreeSet<(Table, Vec<u8>)>) {
    let (mut batch, row) =
        (Batch::default(), |table, key: &[u8]| expected.get(&(table, key.into())).cloned());
    for (table, key) in damaged {
        match table {
            Table::Names | Table::Headers => {
                let key = if *table == Table::Names { [u8::MAX - key[1]] } else { [key[0]] };
                let header = row(Table::Headers, &key);
                match (header.clone(), header.and_then(|it| name_of(&key, &it))) {
                    (Some(header), Some(name)) => batch.write_named(
                        (&key, header),
                        (name.clone(), row(Table::Names, &name).unwrap()),
                    ),
                    (header, _) => batch.write(Table::Headers, &key, header),
                }
            }
            _ => batch.write(*table, key, row(*table, key)),
        }
    }
    store.commit(&batch).unwrap();
}

/// Opens the store, unless it says that it has lost writes.
pub fn open_whole(folder: &Path) -> Option<SegmentStore> {
    let store = Arc::new(open(folder).unwrap());
    let ask = || Disk::new(store.clone()).has_lost_writes();
    // A read may meet damage in the index, which the next step mends.
    let has_lost_writes = ask().or_else(|_| store.maintain(IDLE).and_then(|_| ask())).unwrap();
    Arc::into_inner(store).filter(|_| !has_lost_writes)
}

/// A power cut at any step of the start that finds a gap leaves a sign of it.
#[track_caller]
fn assert_gap_outlasts_power_cuts(folder: &Path) {
    let image = copy(folder);
    let disk = Arc::new(disk::Disk::over_durable(image.path(), 1));
    disk.state().cuts = Some(Vec::new());
    drop(open_on(image.path(), disk.clone()).unwrap());
    let cuts = disk.state().cuts.take().unwrap();
    assert!(cuts.len() > 2 && cuts.iter().all(|cut| open_whole(cut.path()).is_none()));
}

/// The store goes on saying that it has lost writes. Once they are written again and it is told so,
/// it is sound, also if it is built again from its segments.
#[track_caller]
fn assert_mends_gap(folder: &Path, expected: &Contents) {
    let store = Arc::new(open(folder).unwrap());
    let mut disk = Disk::new(store.clone());
    assert!(disk.has_lost_writes().unwrap());
    let differs = |(table, key): &(Table, Vec<u8>)| {
        store.get(*table, key) != Ok(expected.get(&(*table, key.clone())).cloned())
    };
    heal(&store, expected, &all_keys().filter(differs).collect());
    settle(&store, IDLE);
    disk.clear_lost_writes();
    store.commit(&disk.poll_batch().unwrap()).unwrap();
    assert!(!all_keys().any(|key| differs(&key)));
    drop((disk, store));
    fs::remove_dir_all(folder.join("data/index")).unwrap();
    let rebuilt = open_whole(folder).unwrap();
    assert!(
        expected
            .iter()
            .all(|((table, key), row)| rebuilt.get(*table, key) == Ok(Some(row.clone())))
    );
}

#[test]
fn damage_to_any_file_is_known_and_can_be_healed() {
    let (mut healed, mut gaps) = (0, 0);
    for (seed, is_killed) in [(1, false), (2, true), (3, true)] {
        let (folder, mut workload) = (folder(), Workload::new(seed));
        let store = open(folder.path()).unwrap();
        workload.run(&store, 150);
        settle(&store, IDLE);
        (0..5).for_each(|_| store.commit(&workload.batch()).unwrap());
        store.wait_for_background();
        let left_by_kill = copy(folder.path());
        drop(store);
        let original = if is_killed { left_by_kill } else { folder };
        for file in files(original.path()) {
            for damage in
                [[Damage::Bit; 12].as_slice(), &[Damage::Page; 4], &[Damage::Missing]].concat()
            {
                let image = copy(original.path());
                inflict(
                    damage,
                    &image.path().join(file.strip_prefix(original.path()).unwrap()),
                    &mut workload.rng,
                );
                let Some(store) = open_whole(image.path()) else {
                    // Only what the index has not reached is in one place alone.
                    assert!(is_killed && is_segment(&file), "{damage:?} {file:?}");
                    assert_mends_gap(image.path(), &workload.contents);
                    gaps += 1;
                    continue;
                };
                known_damage(&store, &workload.contents);
                all_keys().for_each(|(table, _)| _ = store.scan(table, &[]).count());
                settle(&store, IDLE);
                let damaged = known_damage(&store, &workload.contents);
                assert!(damaged.is_empty() || is_segment(&file), "{damage:?} {file:?}");
                assert!(damage != Damage::Bit || damaged.len() <= 2, "{damaged:?}");
                heal(&store, &workload.contents, &damaged);
                assert!(contents(&store) == workload.contents, "{damage:?} {file:?}");
                if !damaged.is_empty() {
                    // The damage has left the log too, so the index can be built from that again.
                    healed += 1;
                    drop(store);
                    fs::remove_dir_all(image.path().join("data/index")).unwrap();
                    let rebuilt = contents(&open(image.path()).unwrap());
                    assert!(
                        workload.contents.iter().all(|(key, row)| rebuilt.get(key) == Some(row))
                    );
                }
            }
        }
    }
    assert!(healed > 50 && gaps > 0, "{healed} {gaps}");
}

#[test]
fn rebuild_notices_a_log_that_lacks_a_segment_or_a_page() {
    let (folder, mut workload) = (folder(), Workload::new(1));
    workload.run(&open(folder.path()).unwrap(), 150);
    fs::remove_dir_all(folder.path().join("data/index")).unwrap();
    for segment in files(folder.path())
        .into_iter()
        .filter(|it| is_segment(it) && fs::metadata(it).unwrap().len() > 0)
    {
        for damage in [Damage::Missing, Damage::Emptied, Damage::Page] {
            let image = copy(folder.path());
            inflict(
                damage,
                &image.path().join(segment.strip_prefix(folder.path()).unwrap()),
                &mut workload.rng,
            );
            match open_whole(image.path()) {
                // The page lay within one value.
                Some(store) if damage == Damage::Page => {
                    _ = known_damage(&store, &workload.contents)
                }
                Some(_) => panic!("{damage:?} {segment:?}"),
                None => assert_mends_gap(image.path(), &workload.contents),
            }
        }
    }
}

#[test]
fn gap_before_a_later_batch_is_never_taken_for_a_torn_write() {
    let (folder, mut workload) = (folder(), Workload { longest_value: 100, ..Workload::new(1) });
    let store = open(folder.path()).unwrap();
    (0..3).for_each(|_| store.commit(&workload.batch()).unwrap());
    let image = copy(folder.path());
    // A power cut may lose this file, and then only the later batches tell.
    fs::remove_file(image.path().join("data/segments/last-batch")).unwrap();
    let segment = files(image.path()).into_iter().find(|it| is_segment(it)).unwrap();
    let mut bytes = fs::read(&segment).unwrap();
    bytes[..8].fill(0);
    fs::write(segment, bytes).unwrap();
    assert_gap_outlasts_power_cuts(image.path());
    assert_mends_gap(image.path(), &workload.contents);
}

#[test]
fn index_alone_does_not_pass_for_a_store() {
    let folder = folder();
    Workload::new(1).run(&open(folder.path()).unwrap(), 10);
    fs::remove_dir_all(folder.path().join("data/segments")).unwrap();
    assert!(open_whole(folder.path()).is_none());
}
