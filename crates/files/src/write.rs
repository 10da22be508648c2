use std::{
    fs::{self, DirBuilder, File},
    io::{self, ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use tempfile::{NamedTempFile, TempDir};

use crate::FileError;

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn write_whole(path: &Path, contents: &[u8], overwrite: bool) -> io::Result<()> {
    // The error's own text would name the temporary file, which the user has never heard of.
    let mut file = NamedTempFile::with_prefix_in(".dbqs-", parent(path)).map_err(|it| it.kind())?;
    file.write_all(contents)?;
    file.as_file().sync_all()?;
    if overwrite { file.persist(path) } else { file.persist_noclobber(path) }?;
    File::open(parent(path))?.sync_all()
}

/// Writes a new file that only its owner can read.
pub fn create(path: &Path, contents: &[u8]) -> Result<(), FileError> {
    write_whole(path, contents, false).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => FileError::new(path, "exists already; nothing is overwritten"),
        _ => FileError::new(path, error),
    })
}

/// Writes a file that only its owner can read. A crash leaves the old one or the new one.
pub fn replace(path: &Path, contents: &[u8]) -> Result<(), FileError> {
    write_whole(path, contents, true).map_err(FileError::at(path))
}

pub fn create_private_folder(path: &Path) -> Result<(), FileError> {
    DirBuilder::new().mode(0o700).create(path).map_err(FileError::at(path))
}

/// A string as TOML writes it.
pub fn quote(text: &str) -> String {
    toml::Value::from(text).to_string()
}

/// A folder that is filled aside and put in its place when whole. Dropped, it leaves nothing.
pub struct StagedFolder {
    staging: TempDir,
    target: PathBuf,
}

impl StagedFolder {
    /// The target must be missing or empty.
    pub fn new(target: &Path) -> Result<Self, FileError> {
        match fs::read_dir(target).map(|mut entries| entries.next().is_none()) {
            Ok(true) => {}
            Ok(false) => {
                let cause = "is not empty, and nothing is overwritten; choose a new folder";
                return Err(FileError::new(target, cause));
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(FileError::new(target, error)),
        }
        let nearest = target.ancestors().find(|folder| folder.is_dir()).unwrap_or(Path::new("."));
        let staging = TempDir::with_prefix_in(".dbqs-", nearest).map_err(|error| {
            FileError::new(target, format!("cannot be created: {}", error.kind()))
        })?;
        Ok(Self { staging, target: target.into() })
    }

    pub fn path(&self) -> &Path {
        self.staging.path()
    }

    pub fn finish(self) -> Result<(), FileError> {
        // Entry by entry, since the target may be a mount point or the working folder.
        let move_all = || {
            fs::create_dir_all(&self.target)?;
            for entry in fs::read_dir(self.path())?.collect::<io::Result<Vec<_>>>()? {
                fs::rename(entry.path(), self.target.join(entry.file_name()))?;
            }
            File::open(&self.target)?.sync_all()?;
            File::open(parent(&self.target))?.sync_all()
        };
        move_all().map_err(FileError::at(&self.target))
    }
}
