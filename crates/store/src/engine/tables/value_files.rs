//! Large values, one to a file. They are written once, never compacted, and their space is free as
//! soon as they are removed.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, ErrorKind, Write},
    path::PathBuf,
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::engine::sync_folder;

pub const SMALLEST_FILE_BYTES: usize = 64 << 10;
const FILES_PER_FOLDER: u64 = 4096;
/// Committed with each batch, so that a crash leaves no file that nothing names.
#[derive(Default, Serialize, Deserialize)]
pub struct Journal {
    pub commits: u64,
    /// Files from this number on belong to a batch that was never committed.
    pub next: u64,
    /// Files that the batch made needless.
    pub doomed: Vec<u64>,
}

pub struct ValueFiles(PathBuf);

impl ValueFiles {
    pub fn open(root: PathBuf) -> io::Result<Self> {
        fs::create_dir_all(&root)?;
        Ok(Self(root))
    }

    fn folder(&self, number: u64) -> PathBuf {
        self.0.join((number / FILES_PER_FOLDER).to_string())
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder(number).join(number.to_string())
    }

    pub fn recover(&self, journal: &Journal) -> io::Result<()> {
        let uncommitted = (journal.next..).take_while(|number| self.path(*number).exists());
        self.delete(journal.doomed.iter().copied().chain(uncommitted).collect())
    }

    pub fn read(&self, number: u64) -> io::Result<Bytes> {
        Ok(fs::read(self.path(number))?.into())
    }

    /// The file is synced, but not yet its folder.
    pub fn write(&self, number: u64, value: &[u8]) -> io::Result<()> {
        if !self.folder(number).exists() || number.is_multiple_of(FILES_PER_FOLDER) {
            fs::create_dir_all(self.folder(number))?;
            sync_folder(&self.0)?;
        }
        let mut file = File::create(self.path(number))?;
        file.write_all(value)?;
        file.sync_data()
    }

    pub fn sync_folders(&self, numbers: impl IntoIterator<Item = u64>) -> io::Result<()> {
        let folders: BTreeSet<_> = numbers.into_iter().map(|number| self.folder(number)).collect();
        folders.iter().try_for_each(|folder| sync_folder(folder))
    }

    pub fn delete(&self, numbers: Vec<u64>) -> io::Result<()> {
        let mut deleted = Vec::new();
        for number in numbers {
            match fs::remove_file(self.path(number)) {
                Ok(()) => deleted.push(number),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        self.sync_folders(deleted)
    }
}
