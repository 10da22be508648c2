//! `put -r` and `get -r`. A file that cannot be copied is named and skipped, and fails the command.

use std::{cell::Cell, os::unix::ffi::OsStringExt, path::Path};

use anyhow::{Context, Result, ensure};
use dbqs_client::{Bucket, Error, ObjectInfo};
use futures_util::{Stream, TryStreamExt, stream};
use tokio::io::AsyncReadExt;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Progress;
use super::attributes::Attributes;
use super::streams::{self, Input};
use super::tree::{self, Tree};
use crate::exit::Exit;

const MAX_LINK_BYTES: u64 = 4096;
/// A file takes one place for each `PLACE_BYTES` that it can have in memory. So many small ones are
/// in flight that a long link is filled.
const PLACES: usize = 1024;
const PLACE_BYTES: u64 = 16 << 10;
const MOST_PLACES_PER_FILE: u64 = 256;
const OPEN_FILES: usize = 48;

/// The copying of many files between a folder and the keys under a prefix.
pub struct Copying<'a> {
    pub bucket: &'a Bucket,
    pub prefix: &'a str,
    pub folder: &'a Path,
    progress: Progress,
    places: Semaphore,
    open_files: Semaphore,
    skipped: Cell<u64>,
}

impl<'a> Copying<'a> {
    pub fn new(bucket: &'a Bucket, prefix: &'a str, folder: &'a Path) -> Result<Self, Exit> {
        if streams::is_standard(folder) {
            return Err(Exit::Usage("give a folder, and not `-`".into()));
        }
        Ok(Self {
            bucket,
            prefix,
            folder,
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
    pub fn note(&self, outcome: Result<()>) -> Result<()> {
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

    pub fn finish(self) -> Result<()> {
        ensure!(
            self.skipped.get() == 0,
            "{} files were skipped; the others were copied",
            self.skipped.get()
        );
        Ok(())
    }

    async fn put_one(&self, relative: &str, attributes: Attributes) -> Result<()> {
        let (path, key) = (self.folder.join(relative), format!("{}{relative}", self.prefix));
        let (bucket, metadata) = (self.bucket, attributes.to_metadata());
        let _room = self.room_for(attributes.size).await?;
        let stored = if relative.ends_with('/') {
            bucket.put_with_metadata(&key, "", metadata).await
        } else if attributes.is_link() {
            let target =
                path.read_link().with_context(|| format!("cannot read {}", path.display()))?;
            bucket.put_with_metadata(&key, target.into_os_string().into_vec(), metadata).await
        } else {
            let open = self.open_files.acquire().await?;
            let mut input = Input::open_counted(&path, &self.progress).await?;
            let mut start = Vec::with_capacity(attributes.size.min(PLACE_BYTES) as usize + 1);
            (&mut input).take(PLACE_BYTES).read_to_end(&mut start).await?;
            // A small file is closed before it travels.
            if (start.len() as u64) < PLACE_BYTES {
                drop((input, open));
                bucket.put_with_metadata(&key, start, metadata).await
            } else {
                bucket.put_stream(&key, start.chain(input), metadata).await
            }
        };
        stored.map(drop).with_context(|| format!("cannot store {}", path.display()))
    }

    /// Stores a tree, and counts what it has left out as skipped.
    pub async fn put_all(&self, tree: Tree) -> Result<()> {
        tree.problems.into_iter().try_for_each(|problem| self.note(Err(problem)))?;
        tree.entries.values().for_each(|it| self.progress.expect(it.size));
        let put = async |(relative, attributes): (String, _)| {
            self.note(self.put_one(&relative, attributes).await)
        };
        stream::iter(tree.entries.into_iter().map(Ok)).try_for_each_concurrent(PLACES, &put).await
    }

    async fn get_one(&self, info: &ObjectInfo) -> Result<()> {
        let _room = self.room_for(info.size).await?;
        let relative = info.key.strip_prefix(self.prefix).unwrap_or_default();
        let path = tree::place(self.folder, relative)?;
        if info.key.ends_with('/') {
            ensure!(info.size == 0, "its key ends with a slash, which no file's name can");
            return if relative.is_empty() {
                Ok(())
            } else {
                tree::finish_folder(&path, Attributes::of_object(info))
            };
        }
        // It may have been deleted since it was listed.
        let Some(download) = self.bucket.open(&info.key).await? else { return Ok(()) };
        let attributes = Attributes::of_object(download.info());
        if attributes.is_link() {
            ensure!(attributes.size <= MAX_LINK_BYTES, "it is too long for a link");
            let target: Vec<_> = download.read(..).try_collect().await?;
            return tree::write_link(&path, &target.concat(), attributes);
        }
        let _open = self.open_files.acquire().await?;
        streams::replace(&path, download.read(..), &self.progress, Some(attributes)).await
    }

    pub async fn get_all(
        &self,
        objects: impl Stream<Item = dbqs_client::Result<ObjectInfo>>,
    ) -> Result<()> {
        let objects = objects.err_into().inspect_ok(|info| self.progress.expect(info.size));
        let get = async |info: ObjectInfo| {
            self.note(
                self.get_one(&info).await.with_context(|| format!("cannot copy {}", info.key)),
            )
        };
        objects.try_for_each_concurrent(PLACES, &get).await
    }

    pub fn not_found(&self) -> Exit {
        Exit::NotFound(format!("{}/{}", self.bucket.name(), self.prefix))
    }
}

pub async fn put(bucket: &Bucket, prefix: &str, folder: &Path, follows_links: bool) -> Result<()> {
    let copying = Copying::new(bucket, prefix, folder)?;
    copying.put_all(Tree::read(folder, follows_links)?).await?;
    copying.finish()
}

pub async fn get(bucket: &Bucket, prefix: &str, folder: &Path) -> Result<()> {
    let (copying, found) = (Copying::new(bucket, prefix, folder)?, Cell::new(false));
    copying.get_all(bucket.list(prefix).inspect_ok(|_| found.set(true))).await?;
    ensure!(found.get(), copying.not_found());
    copying.finish()
}
