//! Files that people edit, and files that must be written whole or not at all.
//!
//! Internal to dbqs. Start with [`read_toml`] and [`replace`].

mod read;
mod token;
mod typed;
mod write;

use std::{
    fmt, io,
    path::{Path, PathBuf},
};

pub use read::{
    Format, Parsed, ParsedList, StoredKey, decode_text, read_key, read_text, read_toml,
    unknown_key, warn_if_shared,
};
pub use token::{from_token, to_token, unwrap_token};
pub use typed::{Rate, Size, Socket, expand_home};
pub use write::{StagedFolder, create, create_private_folder, quote, replace};

/// One line that names the file, and the cause.
#[derive(Debug, thiserror::Error)]
pub struct FileError {
    pub path: PathBuf,
    pub line: Option<usize>,
    pub cause: String,
}

impl FileError {
    pub fn new(path: &Path, cause: impl fmt::Display) -> Self {
        Self { path: path.into(), line: None, cause: cause.to_string() }
    }

    /// For `map_err`.
    pub fn at(path: &Path) -> impl Fn(io::Error) -> Self + '_ {
        move |error| Self::new(path, error)
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}, line {line}: {}", self.path.display(), self.cause),
            None => write!(f, "{}: {}", self.path.display(), self.cause),
        }
    }
}
