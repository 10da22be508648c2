//! The segments' files, and the few operations that change them.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{Arc, PoisonError, RwLock},
};

use bytes::Bytes;
use quick_cache::sync::Cache;

use super::item::{self, Item};
use crate::StoreError;

const OPEN_FILES: usize = 256;

/// The calls by which the segments reach the disk. Tests put a faulty disk in their place.
pub trait Device: Send + Sync {
    /// Opens a file for reading.
    fn open(&self, path: &Path) -> io::Result<File> {
        File::open(path)
    }

    /// Makes an empty file, and opens it for writing.
    fn create(&self, path: &Path) -> io::Result<File> {
        File::options().write(true).create(true).truncate(true).open(path)
    }

    fn write(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        file.write_all_at(bytes, offset)
    }

    /// Makes a file's contents durable. `path` leads to it.
    fn flush(&self, file: &File, _path: &Path) -> io::Result<()> {
        file.sync_data()
    }

    /// How much more the disk of this folder can take.
    fn free_bytes(&self, folder: &Path) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(folder)?;
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    /// Makes it durable which files a folder has.
    fn flush_folder(&self, path: &Path) -> io::Result<()> {
        crate::engine::sync_folder(path)
    }
}

/// The disk as it is.
pub struct RealDevice;

impl Device for RealDevice {}

/// Where an item lies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Location {
    pub segment: u32,
    pub offset: u32,
    pub length: u32,
}

/// The segments that exist. A file's name holds its number and its salt, where damage cannot reach.
pub struct Segments {
    pub folder: PathBuf,
    device: Arc<dyn Device>,
    salts: RwLock<BTreeMap<u32, u64>>,
    open: Cache<u32, (Arc<File>, u64)>,
}

fn parse_name(name: &str) -> Option<(u32, u64)> {
    let (number, salt) = name.strip_suffix(".segment")?.split_once('-')?;
    Some((u32::from_str_radix(number, 16).ok()?, u64::from_str_radix(salt, 16).ok()?))
}

fn intact(bytes: &[u8], salt: u64, at: Location) -> Option<Item<'_>> {
    item::decode(bytes, salt, at.offset).filter(|found| found.is_intact).map(|found| found.item)
}

impl Segments {
    pub fn list(folder: PathBuf, device: Arc<dyn Device>) -> io::Result<Self> {
        let entries = fs::read_dir(&folder)?.collect::<io::Result<Vec<_>>>()?;
        let salts = entries.iter().filter_map(|it| parse_name(it.file_name().to_str()?)).collect();
        Ok(Self { folder, device, salts: RwLock::new(salts), open: Cache::new(OPEN_FILES) })
    }

    /// The number and the salt of each, the oldest first.
    pub fn all(&self) -> BTreeMap<u32, u64> {
        self.salts.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn salt(&self, number: u32) -> Option<u64> {
        self.salts.read().unwrap_or_else(PoisonError::into_inner).get(&number).copied()
    }

    pub fn path(&self, number: u32, salt: u64) -> PathBuf {
        self.folder.join(format!("{number:08x}-{salt:016x}.segment"))
    }

    /// Takes note of a file that has just been made.
    pub fn add(&self, number: u32, salt: u64) {
        self.salts.write().unwrap_or_else(PoisonError::into_inner).insert(number, salt);
    }

    /// Durably, since later cleaning drops the removals of what it held.
    pub fn delete(&self, number: u32) -> io::Result<()> {
        let salt = self.salts.write().unwrap_or_else(PoisonError::into_inner).remove(&number);
        self.open.remove(&number);
        match salt.map(|salt| fs::remove_file(self.path(number, salt))) {
            Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => self.device.flush_folder(&self.folder),
        }
    }

    fn file(&self, number: u32) -> Result<(Arc<File>, u64), StoreError> {
        if let Some(open) = self.open.get(&number) {
            return Ok(open);
        }
        // Under the lock, or a segment that is deleted meanwhile would stay open, and keep its space.
        let salts = self.salts.read().unwrap_or_else(PoisonError::into_inner);
        let salt = *salts.get(&number).ok_or(StoreError::Damaged)?;
        let open = (Arc::new(self.device.open(&self.path(number, salt))?), salt);
        self.open.insert(number, open.clone());
        Ok(open)
    }

    /// The bytes at a location, and the segment's salt.
    fn read_bytes(&self, at: Location) -> Result<(Bytes, u64), StoreError> {
        let ((file, salt), length) = (self.file(at.segment)?, at.length as usize);
        let mut bytes = Vec::with_capacity(length);
        // One call nearly always brings it all, and then nothing need be zeroed first.
        rustix::io::pread(&*file, rustix::buffer::spare_capacity(&mut bytes), at.offset.into())
            .ok();
        let read = bytes.len().min(length);
        bytes.resize(length, 0);
        file.read_exact_at(bytes.split_at_mut(read).1, u64::from(at.offset) + read as u64)?;
        Ok((bytes.into(), salt))
    }

    /// Reads one item, and gives its name and its body.
    pub fn read(&self, at: Location) -> Result<(Bytes, Bytes), StoreError> {
        let (bytes, salt) = self.read_bytes(at)?;
        let item = intact(&bytes, salt, at).ok_or(StoreError::Damaged)?;
        Ok((bytes.slice_ref(item.name), bytes.slice_ref(item.body)))
    }

    /// The bodies of two items by one read, if the second follows the first and both are intact.
    pub fn read_adjacent(&self, first: Location, second: Location) -> Option<[Bytes; 2]> {
        let follows =
            (first.segment, first.offset + first.length) == (second.segment, second.offset);
        let both = follows.then_some(Location { length: first.length + second.length, ..first })?;
        let (bytes, salt) = self.read_bytes(both).ok()?;
        let (front, back) = bytes.split_at_checked(first.length as usize)?;
        let items = [intact(front, salt, first)?, intact(back, salt, second)?];
        Some(items.map(|item| bytes.slice_ref(item.body)))
    }

    /// A whole segment. What the disk cannot read is given as zeroes, and so counts as damage.
    pub fn read_whole(&self, number: u32, salt: u64) -> io::Result<Vec<u8>> {
        const PAGE_BYTES: usize = 4096;
        let file = self.device.open(&self.path(number, salt))?;
        let mut bytes = vec![0; file.metadata()?.len() as usize];
        if file.read_exact_at(&mut bytes, 0).is_err() {
            for (page, offset) in bytes.chunks_mut(PAGE_BYTES).zip((0..).step_by(PAGE_BYTES)) {
                file.read_exact_at(page, offset).unwrap_or_else(|_| page.fill(0));
            }
        }
        Ok(bytes)
    }
}
