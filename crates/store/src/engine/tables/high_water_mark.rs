//! A count of commits, kept outside fjall.
//!
//! fjall takes damage in the middle of its journal for a torn end, and drops the rest without a
//! word. The server would then answer "absent" for objects that it acknowledged.

use std::{
    fs::{File, OpenOptions},
    io,
    os::unix::fs::FileExt,
    path::Path,
    time::{Duration, Instant},
};

/// The count is written this long after it was true, so that a copy of a running server's folder
/// does not look damaged.
const LAG: Duration = Duration::from_secs(5);

pub struct HighWaterMark {
    file: File,
    sample: (u64, Instant),
}

impl HighWaterMark {
    /// `None` if the store has fewer commits than it once had.
    pub fn open(path: &Path, commits: u64) -> io::Result<Option<Self>> {
        let file =
            OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path)?;
        let mut bytes = [0; 8];
        let seen = file.read_exact_at(&mut bytes, 0).map_or(0, |()| u64::from_be_bytes(bytes));
        Ok((seen <= commits).then(|| Self { file, sample: (commits, Instant::now()) }))
    }

    /// It needs no sync: losing it only makes the count lower.
    pub fn observe(&mut self, commits: u64) -> io::Result<()> {
        if self.sample.1.elapsed() >= LAG {
            self.write(self.sample.0)?;
            self.sample = (commits, Instant::now());
        }
        Ok(())
    }

    pub fn write(&self, commits: u64) -> io::Result<()> {
        self.file.write_all_at(&commits.to_be_bytes(), 0)
    }
}
