//! Appends batches to the newest segment.
//!
//! Invariants:
//! - A batch lies in one segment, and is durable before the next is begun. So only the last batch of
//!   the last segment can be torn, and a flaw anywhere else is damage.
//! - Only the last segment has anything after its last batch.
//! - Batches are numbered from 1, without gaps.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::{
    Options,
    files::{Device, Location, Segments},
    item::{Item, Kind},
};
use crate::{StoreError, Table};

const MARK: &str = "last-batch";
/// A larger buffer is not kept from one batch to the next.
const KEPT_BUFFER_BYTES: usize = 4 << 20;
const SMALL_BATCHES_PER_PADDING: usize = 16;

/// The end of a batch.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub segment: u32,
    pub offset: u32,
    pub batch: u64,
}

/// The number of the last batch that was durable, in a file of its own. It tells damage at the very
/// end of the log from a torn write. It is never flushed, since a stale one only tells less.
pub fn read_mark(folder: &Path) -> u64 {
    let bytes = fs::read(folder.join(MARK)).unwrap_or_default();
    let intact = bytes
        .split_first_chunk()
        .filter(|(batch, sum)| XxHash3_64::oneshot(*batch).to_le_bytes() == **sum);
    intact.map_or(0, |(batch, _)| u64::from_le_bytes(*batch))
}

/// An error of a write that has changed nothing, and so may be tried again.
pub fn before_flush(error: io::Error) -> StoreError {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => StoreError::Full,
        _ => error.into(),
    }
}

struct Active {
    file: File,
    path: PathBuf,
    salt: u64,
    /// The file may have zeroes up to here, after its last batch.
    padded_to: u32,
}

/// The writing end of the segments.
pub struct Log {
    device: Arc<dyn Device>,
    /// `None` if the next batch begins a segment.
    active: Option<Active>,
    pub end: Position,
    mark: Option<File>,
    buffer: Vec<u8>,
    /// The zeroes that follow a small batch. The next ones then leave the file's size alone, which
    /// saves a third of their flush.
    padding: Vec<u8>,
}

impl Log {
    /// Cuts off whatever follows `end`, and goes on from there.
    pub fn resume(options: &Options, segments: &Segments, end: Position) -> io::Result<Self> {
        let (device, mut active) = (options.device.clone(), None);
        if let Some(salt) = segments.salt(end.segment) {
            let path = segments.path(end.segment, salt);
            let file = File::options().write(true).open(&path)?;
            file.set_len(end.offset.into())?;
            // A killed process leaves batches that can be read, and that are not durable yet.
            device.flush(&file, &path)?;
            active = Some(Active { file, path, salt, padded_to: 0 });
        }
        device.flush_folder(&segments.folder)?;
        let mark = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(segments.folder.join(MARK));
        let padding = vec![0; options.padding_bytes];
        Ok(Self { device, active, end, mark: mark.ok(), buffer: Vec::new(), padding })
    }

    /// Begins a new segment.
    pub fn roll(&mut self, segments: &Segments) -> Result<(), StoreError> {
        if let Some(last) = self.active.as_mut().filter(|it| it.padded_to > self.end.offset) {
            last.file.set_len(self.end.offset.into())?;
            self.device.flush(&last.file, &last.path)?;
            last.padded_to = 0;
        }
        let (number, salt) = (self.end.segment + 1, rand::random());
        let path = segments.path(number, salt);
        let file = self.device.create(&path).map_err(before_flush)?;
        // No error of it may be tried again, since the last segment must now take no further batch.
        self.device
            .flush_folder(&segments.folder)
            .map_err(|error| StoreError::Io(error.to_string()))?;
        segments.add(number, salt);
        self.active = Some(Active { file, path, salt, padded_to: 0 });
        self.end = Position { segment: number, offset: 0, ..self.end };
        Ok(())
    }

    /// Whether a batch can be appended without a `roll`.
    pub fn has_segment(&self) -> bool {
        self.active.is_some()
    }

    /// Makes the items durable as one batch, and gives their locations. `segments` is how many the
    /// store has, so that a rebuild can tell that one is missing.
    pub fn append(&mut self, items: &[Item], segments: u32) -> Result<Vec<Location>, StoreError> {
        let Active { file, path, salt, padded_to } =
            self.active.as_mut().ok_or(StoreError::Full)?;
        let (Position { segment, offset: start, .. }, batch) = (self.end, self.end.batch + 1);
        let count = segments.to_le_bytes();
        let commit = Item::new(Kind::Commit, Table::Meta, &[], &count);
        let length: usize = items.iter().chain([&commit]).map(Item::length).sum();
        let end = u32::try_from(start as usize + length).or(Err(StoreError::Full))?;

        self.buffer.clear();
        self.buffer.reserve(length);
        let mut locations = Vec::with_capacity(items.len() + 1);
        for item in items.iter().chain([&commit]) {
            let offset = start + self.buffer.len() as u32;
            item.encode(&mut self.buffer, *salt, offset, batch);
            locations.push(Location { segment, offset, length: item.length() as u32 });
        }
        let written = self.device.write(file, &self.buffer, start.into());
        if self.buffer.capacity() > KEPT_BUFFER_BYTES {
            self.buffer = Vec::new();
        }
        if let Err(error) = written {
            // Durably, or its remains could be taken for a part of the batch that follows.
            file.set_len(start.into())?;
            self.device.flush(file, path)?;
            return Err(before_flush(error));
        }
        if length <= self.padding.len() / SMALL_BATCHES_PER_PADDING && end > *padded_to {
            *padded_to = end.saturating_add(self.padding.len() as u32);
            self.device.write(file, &self.padding, end.into()).ok();
        }
        self.device.flush(file, path)?;
        self.end = Position { segment, offset: end, batch };
        if let Some(mark) = &self.mark {
            let batch = batch.to_le_bytes();
            mark.write_all_at([batch, XxHash3_64::oneshot(&batch).to_le_bytes()].as_flattened(), 0)
                .ok();
        }
        Ok(locations)
    }
}
