//! `put -r` and `get -r`. A file that cannot be copied is named and skipped, and fails the command.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use dbqs_client::{Bucket, Error, Metadata, ObjectInfo};
use futures_util::{TryStreamExt, stream};
use tokio::io::AsyncReadExt;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Progress;
use super::streams::{self, Input};
use crate::exit::Exit;

/// A file takes one place for each `PLACE_BYTES` that it can have in memory. So many small ones are
/// in flight that a long link is filled.
const PLACES: usize = 1024;
const PLACE_BYTES: u64 = 16 << 10;
const MOST_PLACES_PER_FILE: u64 = 256;
const OPEN_FILES: usize = 48;

struct Copying {
    progress: Progress,
    places: Semaphore,
    open_files: Semaphore,
    skipped: Cell<u64>,
}

impl Copying {
    fn new(folder: &Path) -> Result<Self, Exit> {
        if streams::is_standard(folder) {
            return Err(Exit::Usage("-r needs a folder".into()));
        }
        Ok(Self {
            progress: Progress::new(),
            places: Semaphore::new(PLACES),
            open_files: Semaphore::new(OPEN_FILES),
            skipped: Cell::new(0),
        })
    }

    async fn room_for(&self, bytes: u64) -> Result<SemaphorePermit<'_>> {
        Ok(self
            .places
            .acquire_many((1 + bytes / PLACE_BYTES).min(MOST_PLACES_PER_FILE) as u32)
            .await?)
    }

    /// Passes on only an error that the other files would meet too.
    fn note(&self, outcome: Result<()>) -> Result<()> {
        let Err(error) = outcome else { return Ok(()) };
        match error.downcast_ref::<Error>() {
            None
            | Some(
                Error::Io(_)
                | Error::InvalidArgument(_)
                | Error::Changed
                | Error::PieceMissing
                | Error::Unusable(_),
            ) => {
                self.progress.warn(&format!("{error:#}"));
                self.skipped.update(|skipped| skipped + 1);
                Ok(())
            }
            Some(_) => Err(error),
        }
    }

    fn finish(self) -> Result<()> {
        ensure!(
            self.skipped.get() == 0,
            "{} files were skipped; the others were copied",
            self.skipped.get()
        );
        Ok(())
    }

    /// Adds the files under `folder`, each with its key and size. Links to folders are not followed.
    fn walk(
        &self,
        folder: &Path,
        prefix: &str,
        files: &mut Vec<(PathBuf, String, u64)>,
    ) -> Result<()> {
        let unreadable = |path: &Path| format!("cannot read {}", path.display());
        for entry in folder.read_dir().with_context(|| unreadable(folder))? {
            let entry = entry.with_context(|| unreadable(folder))?;
            let path = entry.path();
            let mut visit = || {
                let name = entry.file_name().into_string().ok();
                let name =
                    name.with_context(|| format!("the name {} is not UTF-8", path.display()))?;
                if entry.file_type()?.is_dir() {
                    return self.walk(&path, &format!("{prefix}{name}/"), files);
                }
                let found = path.metadata().with_context(|| unreadable(&path))?;
                ensure!(found.is_file(), "{} is not a plain file", path.display());
                self.progress.expect(found.len());
                files.push((path.clone(), format!("{prefix}{name}"), found.len()));
                Ok(())
            };
            self.note(visit())?;
        }
        Ok(())
    }
}

pub async fn put(bucket: &Bucket, prefix: &str, folder: &Path) -> Result<()> {
    let (copying, mut files) = (Copying::new(folder)?, Vec::new());
    copying.walk(folder, prefix, &mut files)?;
    let put = async |(path, key, size): (PathBuf, String, u64)| {
        let _room = copying.room_for(size).await?;
        let open = copying.open_files.acquire().await?;
        let mut input = Input::open_counted(&path, &copying.progress).await?;
        let mut start = Vec::with_capacity(size.min(PLACE_BYTES) as usize + 1);
        (&mut input).take(PLACE_BYTES).read_to_end(&mut start).await?;
        // A small file is closed before it travels.
        let stored = if (start.len() as u64) < PLACE_BYTES {
            drop((input, open));
            bucket.put(&key, start).await
        } else {
            bucket.put_stream(&key, start.chain(input), Metadata::new()).await
        };
        stored.with_context(|| format!("cannot store {}", path.display()))?;
        Ok(())
    };
    let files = stream::iter(files.into_iter().map(Ok));
    files.try_for_each_concurrent(PLACES, async |file| copying.note(put(file).await)).await?;
    copying.finish()
}

/// Makes the folders on the way, and gives the file's path, or none for a key that ends with a slash.
/// Keys come from whoever wrote them, so none may lead out of `root`, by its name or by a link.
fn place(root: &Path, relative: &str) -> Result<Option<PathBuf>> {
    let (mut path, mut names) = (root.to_path_buf(), relative.split('/').collect::<Vec<_>>());
    let file = names.pop().filter(|name| !name.is_empty());
    if names.iter().chain(&file).any(|name| ["", ".", ".."].contains(name) || name.contains('\0')) {
        bail!("its key is not a path within the folder");
    }
    std::fs::create_dir_all(root)?;
    for name in names {
        path.push(name);
        let made = std::fs::create_dir(&path);
        if !path.symlink_metadata().is_ok_and(|it| it.is_dir()) {
            return made
                .map(|()| None)
                .with_context(|| format!("cannot make the folder {}", path.display()));
        }
    }
    Ok(file.map(|name| path.join(name)))
}

pub async fn get(bucket: &Bucket, prefix: &str, folder: &Path) -> Result<()> {
    let (copying, found) = (Copying::new(folder)?, Cell::new(false));
    let get = async |info: &ObjectInfo| {
        let _room = copying.room_for(info.size).await?;
        let Some(path) = place(folder, info.key.strip_prefix(prefix).unwrap_or_default())? else {
            ensure!(info.size == 0, "its key ends with a slash, which no file's name can");
            return Ok(());
        };
        // It may have been deleted since it was listed.
        let Some(download) = bucket.open(&info.key).await? else { return Ok(()) };
        let _open = copying.open_files.acquire().await?;
        streams::replace(&path, download.read(..), &copying.progress).await
    };
    let objects = bucket.list(prefix).err_into().inspect_ok(|info| {
        found.set(true);
        copying.progress.expect(info.size);
    });
    let copy = async |info: ObjectInfo| {
        copying.note(get(&info).await.with_context(|| format!("cannot copy {}", info.key)))
    };
    objects.try_for_each_concurrent(PLACES, &copy).await?;
    ensure!(found.get(), Exit::NotFound(format!("{}/{prefix}", bucket.name())));
    copying.finish()
}
