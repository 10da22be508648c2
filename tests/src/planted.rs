//! Planted bugs: small changes to the source that some test must catch.
//!
//! A `.bug` file has a title, a line `Caught by: TARGET TEST`, and edits that are set apart by empty
//! lines. An edit is like a hunk of a diff: lines to keep (` `), to remove (`-`) and to add (`+`).
//! It names no file, and matches whatever the layout and the comments are. So it survives code that
//! is moved, reformatted or explained, and breaks only if the very code that it is about changes.

use std::{
    fs,
    ops::Range,
    path::{Path, PathBuf},
};

/// The folders, in a checkout, under which the code that ships lies.
const SOURCES: [&str; 6] = ["aggregator", "committee", "config", "crates", "dht", "membership"];

/// The source files of a checkout.
pub struct Tree(Vec<Source>);

struct Source {
    path: PathBuf,
    text: String,
    code: Code,
}

/// Source text without its white space, comments and trailing commas.
struct Code {
    bare: String,
    /// Where in the text each byte of `bare` is.
    offsets: Vec<usize>,
}

impl Code {
    fn of(text: &str) -> Self {
        let (mut code, mut start) = (Self { bare: String::new(), offsets: Vec::new() }, 0);
        for line in text.split_inclusive('\n') {
            let is_comment = line.trim_start().starts_with("//");
            for (at, letter) in
                line.char_indices().filter(|it| !is_comment && !it.1.is_whitespace())
            {
                if ")]}".contains(letter) && code.bare.ends_with(',') {
                    code.bare.pop();
                    code.offsets.pop();
                }
                code.bare.push(letter);
                code.offsets.extend((start + at..).take(letter.len_utf8()));
            }
            start += line.len();
        }
        code
    }
}

impl Source {
    fn new(path: PathBuf, text: String) -> Self {
        Self { path, code: Code::of(&text), text }
    }

    fn places<'a>(&'a self, wanted: &'a str) -> impl Iterator<Item = Range<usize>> + 'a {
        let offsets = &self.code.offsets;
        self.code
            .bare
            .match_indices(wanted)
            .map(|(at, it)| offsets[at]..offsets[at + it.len() - 1] + 1)
    }
}

fn collect(folder: &Path, is_source: bool, found: &mut Vec<Source>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            collect(&path, is_source || path.ends_with("src"), found);
        } else if is_source && path.extension().is_some_and(|it| it == "rs") {
            found.push(Source::new(path.clone(), fs::read_to_string(path).unwrap()));
        }
    }
}

/// One side of an edit: the lines to keep, and those marked with `sign`.
fn side(edit: &str, sign: char) -> String {
    let lines = edit.lines().filter_map(|line| line.strip_prefix([' ', sign]));
    lines.collect::<Vec<_>>().join("\n").trim().trim_end_matches(',').into()
}

impl Tree {
    pub fn read(checkout: &Path) -> Self {
        let mut sources = Vec::new();
        SOURCES.iter().for_each(|folder| collect(&checkout.join(folder), false, &mut sources));
        Self(sources)
    }

    /// The files that the bug changes, each with its new text. Fails unless each edit fits one place.
    pub fn with_bug(&self, bug: &str) -> Result<Vec<(PathBuf, String)>, String> {
        let mut changed: Vec<Source> = Vec::new();
        for edit in bug.split("\n\n").skip(1) {
            let wanted = Code::of(&side(edit, '-')).bare;
            let unchanged =
                self.0.iter().filter(|it| changed.iter().all(|other| other.path != it.path));
            let places: Vec<_> = (changed.iter().chain(unchanged))
                .flat_map(|source| source.places(&wanted).map(move |place| (source, place)))
                .collect();
            let [(source, place)] = &places[..] else {
                return Err(format!("this edit fits {} places:\n{edit}", places.len()));
            };
            let (path, mut text) = (source.path.clone(), source.text.clone());
            text.replace_range(place.clone(), &side(edit, '+'));
            changed.retain(|source| source.path != path);
            changed.push(Source::new(path, text));
        }
        match changed.is_empty() {
            true => Err("it has no edit".into()),
            false => Ok(changed.into_iter().map(|source| (source.path, source.text)).collect()),
        }
    }
}
