//! Large values, one to a file. They are written once, never compacted, and their space is free as
//! soon as they are removed.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, ErrorKind, Write},
    path::PathBuf,
};

use bytes::{Buf, Bytes};
use serde::{Deserialize, Serialize};

use super::sync_folder;
use crate::StoreError;

pub const SMALLEST_FILE_BYTES: usize = 64 << 10;
const FILES_PER_FOLDER: u64 = 4096;
const INLINE: u8 = 0;
const IN_FILE: u8 = 1;

/// What the table holds for a value.
pub enum Slot {
    Inline(Bytes),
    File(u64),
}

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

impl Slot {
    pub fn decode(mut stored: Bytes) -> Result<Self, StoreError> {
        match stored.try_get_u8() {
            Ok(INLINE) => Ok(Self::Inline(stored)),
            Ok(IN_FILE) => stored.try_get_u64().map(Self::File).map_err(|_| StoreError::Damaged),
            _ => Err(StoreError::Damaged),
        }
    }
}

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

    pub fn read(&self, slot: Slot) -> Result<Bytes, StoreError> {
        match slot {
            Slot::Inline(value) => Ok(value),
            Slot::File(number) => Ok(fs::read(self.path(number))?.into()),
        }
    }

    /// Gives the slot for `value`, having written and synced a file if it is large.
    pub fn write(&self, value: Bytes, next: &mut u64) -> io::Result<Bytes> {
        if value.len() < SMALLEST_FILE_BYTES {
            return Ok([&[INLINE], value.as_ref()].concat().into());
        }
        let number = *next;
        *next += 1;
        if !self.folder(number).exists() || number.is_multiple_of(FILES_PER_FOLDER) {
            fs::create_dir_all(self.folder(number))?;
            sync_folder(&self.0)?;
        }
        let mut file = File::create(self.path(number))?;
        file.write_all(&value)?;
        file.sync_data()?;
        Ok([[IN_FILE].as_slice(), &number.to_be_bytes()].concat().into())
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
