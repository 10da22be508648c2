//! The planted bugs still fit the source. `tests/planted/run` shows that tests catch them.

use std::{fs, path::Path};

use dbqs_tests::planted::Tree;

#[test]
fn every_planted_bug_fits_one_place() {
    let tests = Path::new(env!("CARGO_MANIFEST_DIR"));
    let tree = Tree::read(tests.parent().unwrap());
    let files =
        ["planted", "upgrade"].into_iter().flat_map(|it| fs::read_dir(tests.join(it)).unwrap());
    let bugs: Vec<_> = files
        .map(|it| it.unwrap().path())
        .filter(|it| it.extension().is_some_and(|it| it == "bug"))
        .collect();
    assert!(bugs.len() > 42);
    let misfits = bugs.iter().filter_map(|bug| {
        let error = tree.with_bug(&fs::read_to_string(bug).unwrap()).err()?;
        Some(format!("{}: {error}\n", bug.display()))
    });
    let misfits: String = misfits.collect();
    assert!(misfits.is_empty(), "{misfits}");
}
