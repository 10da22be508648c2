//! The stores on a real disk.
//!
//! A server at level 2 has [`segments`]. One at level 1 has `tables`, the layout of the first release,
//! until [`migration`] converts it. Registers keep that layout.

pub mod migration;
mod miss_rate;
mod row_cache;
mod secrets;
pub mod segments;
mod tables;

use std::{fs::File, io, path::Path};

pub use tables::FjallStore;

use crate::StoreError;

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        // ENFILE and EMFILE, for which the standard library has no kind.
        let lacks_descriptors = matches!(error.raw_os_error(), Some(23 | 24));
        match error.kind() {
            io::ErrorKind::PermissionDenied | io::ErrorKind::OutOfMemory => {}
            _ if lacks_descriptors => {}
            _ => return Self::Io(error.to_string()),
        }
        Self::Unavailable(error.to_string())
    }
}

fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}
