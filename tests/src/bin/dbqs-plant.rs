//! `dbqs-plant BUG CHECKOUT`: plants the bug of a `.bug` file in a scratch copy of the source.

use std::{fs, path::PathBuf};

use clap::Parser;
use dbqs_tests::planted::Tree;

/// Plants a bug in a scratch copy of the source
#[derive(Parser)]
struct Arguments {
    bug: PathBuf,
    checkout: PathBuf,
}

fn main() {
    let Arguments { bug, checkout } = Arguments::parse();
    let changed = Tree::read(&checkout).with_bug(&fs::read_to_string(bug).unwrap());
    for (path, text) in changed.unwrap_or_else(|error| panic!("{error}")) {
        fs::write(path, text).unwrap();
    }
}
