//! How full the disk is, counting the writes that are still on their way to it.

use std::path::PathBuf;

use dbqs_store::{Room, Space};

const LAST_RESERVE_BYTES: u64 = 128 << 20;
const RESERVE_INODES: u64 = 128;
/// Measuring only by the clock would let fast writers run far into the reserve, which cleaning needs.
const MEASURE_EVERY_BYTES: usize = 512 << 10;

/// The last measurement of the data folder's disk.
pub struct FreeSpace {
    folder: PathBuf,
    reserve_bytes: u64,
    pub bytes: u64,
    inodes: u64,
    /// What has been handed to the store since.
    written: usize,
    /// What cleaning has taken for the moment. The reserve is there for that, so it refuses no write.
    freeing_bytes: u64,
}

impl FreeSpace {
    pub fn new(folder: PathBuf, reserve_bytes: u64) -> Self {
        Self {
            folder,
            reserve_bytes,
            bytes: u64::MAX,
            inodes: u64::MAX,
            written: 0,
            freeing_bytes: 0,
        }
    }

    pub fn measure(&mut self) {
        if let Ok(disk) = rustix::fs::statvfs(&self.folder) {
            self.bytes = disk.f_bavail.saturating_mul(disk.f_frsize);
            // A file system that makes inodes as it needs them says that it has none.
            self.inodes = if disk.f_files == 0 { u64::MAX } else { disk.f_favail };
        }
    }

    /// Counts a batch that is about to be committed.
    pub fn handle_batch(&mut self, bytes: usize) {
        self.written += bytes;
    }

    pub fn handle_synced(&mut self) {
        if self.written >= MEASURE_EVERY_BYTES {
            self.written = 0;
            self.measure();
        }
    }

    /// Takes how far cleaning has come.
    pub fn handle_cleaning(&mut self, freeing_bytes: u64) {
        if std::mem::replace(&mut self.freeing_bytes, freeing_bytes) != freeing_bytes {
            self.measure();
        }
    }

    pub fn lacks_inodes(&self) -> bool {
        self.inodes < RESERVE_INODES
    }

    /// What will be free once `backlog` more bytes have reached the disk.
    pub fn room(&self, backlog: usize) -> Room {
        let signed = |bytes: u64| i64::try_from(bytes).unwrap_or(i64::MAX);
        let (free, reserve_bytes) =
            (self.bytes.saturating_sub(backlog as u64), signed(self.reserve_bytes));
        Room { spare_bytes: signed(free) - reserve_bytes, reserve_bytes, is_cleaning: false }
    }

    /// How full the disk will be once `backlog` more bytes have reached it.
    pub fn space(&self, backlog: usize) -> Space {
        let free = self.bytes.saturating_sub(backlog as u64);
        let last_reserve = (self.reserve_bytes / 2).min(LAST_RESERVE_BYTES);
        match () {
            () if free < last_reserve || self.inodes < RESERVE_INODES / 2 => Space::Exhausted,
            () if free.saturating_add(self.freeing_bytes) < self.reserve_bytes
                || self.lacks_inodes() =>
            {
                Space::Reserve
            }
            () => Space::Enough,
        }
    }
}
