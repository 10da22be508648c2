//! Secrets that must be forgotten, each in a file of its own, outside the tables and their journal.

use std::{
    fs::{self, OpenOptions},
    io::{self, ErrorKind, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use zeroize::Zeroizing;

use super::sync_folder;

/// Extensions that no operator would choose for a copy, since such files are erased.
const NEW: &str = "being-written";
const OLD: &str = "being-erased";

pub struct SecretFiles(PathBuf);

/// Overwrites a file where it lies, then removes it.
fn erase(path: &Path) -> io::Result<()> {
    let mut file = match OpenOptions::new().write(true).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        other => other?,
    };
    file.write_all(&vec![0; file.metadata()?.len() as usize])?;
    file.sync_data()?;
    fs::remove_file(path)
}

impl SecretFiles {
    /// Finishes any replacement that a crash cut short.
    pub fn open(folder: &Path) -> io::Result<Self> {
        for entry in fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()? {
            let path = entry.path();
            if path.extension().is_some_and(|it| it == NEW || it == OLD) {
                let (current, new) = (path.with_extension(""), path.with_extension(NEW));
                // The old file is moved aside only once the new one is whole.
                if path.with_extension(OLD).exists() && !current.exists() {
                    fs::rename(&new, &current)?;
                    sync_folder(folder)?;
                }
                erase(&new)?;
                erase(&path.with_extension(OLD))?;
            }
        }
        sync_folder(folder)?;
        Ok(Self(folder.into()))
    }

    pub fn read(&self, name: &str) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        match fs::read(self.0.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => Ok(Some(Zeroizing::new(other?))),
        }
    }

    pub fn replace(&self, name: &str, secret: &[u8]) -> io::Result<()> {
        let current = self.0.join(name);
        let (new, old) = (current.with_extension(NEW), current.with_extension(OLD));
        // A full disk may have cut an earlier attempt short.
        erase(&new)?;
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&new)?;
        file.write_all(secret)?;
        file.sync_all()?;
        // Renaming over the old file would free its blocks with the secret still in them.
        if current.exists() {
            fs::rename(&current, &old)?;
        }
        fs::rename(&new, &current)?;
        sync_folder(&self.0)?;
        erase(&old)
    }
}
