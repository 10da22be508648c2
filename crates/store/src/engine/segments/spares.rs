//! A few files that exist to be deleted. When something else has taken the disk's last bytes or
//! inodes, they make room for the deletes, the epochs and the cleaning that get a server out of that.

use std::{
    fs,
    path::{Path, PathBuf},
};

const COUNT: usize = 8;

/// The spare files of one store.
pub struct Spares {
    paths: Vec<PathBuf>,
    bytes_each: usize,
    is_whole: bool,
}

impl Spares {
    pub fn new(folder: &Path, bytes_each: usize) -> Self {
        let paths = (0..COUNT).map(|number| folder.join(format!("spare-{number}"))).collect();
        Self { paths, bytes_each, is_whole: false }
    }

    /// Deletes one, and says whether there was one.
    pub fn release(&mut self) -> bool {
        self.is_whole = false;
        self.paths.iter().any(|path| fs::remove_file(path).is_ok())
    }

    /// Makes those that are missing.
    pub fn refill(&mut self) {
        let make = |path: &PathBuf| {
            // Random, so that a file system that compresses still sets the space aside.
            let mut bytes = vec![0; self.bytes_each];
            rand::Rng::fill(&mut rand::thread_rng(), &mut bytes[..]);
            fs::write(path, bytes).is_ok()
        };
        self.is_whole = self.is_whole || self.paths.iter().all(|path| path.exists() || make(path));
    }
}
