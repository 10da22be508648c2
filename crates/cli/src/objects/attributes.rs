//! What is kept of a file beside its bytes: its kind, its permissions and its time. They are the metadata `mode` and
//! `mtime`, spelled as rclone spells them.

use std::{
    os::unix::fs::MetadataExt,
    time::{Duration, SystemTime},
};

use dbqs_client::{Metadata, ObjectInfo};

const KIND_BITS: u32 = 0o170_000;
const LINK: u32 = 0o120_000;
/// Whoever can write the bucket must not be able to plant a file that runs as its owner.
const PERMISSION_BITS: u32 = 0o777;

#[derive(Debug, Clone, Copy)]
pub struct Attributes {
    /// `None` for an object that was not stored from a file.
    mode: Option<u32>,
    pub modified: SystemTime,
    pub size: u64,
}

fn parse_time(text: &str) -> Option<SystemTime> {
    let (seconds, fraction) = text.split_once('.').unwrap_or((text, ""));
    let nanos = format!("{fraction:0<9}").get(..9)?.parse::<u32>().ok()?;
    SystemTime::UNIX_EPOCH.checked_add(Duration::new(seconds.parse::<u32>().ok()?.into(), nanos))
}

impl Attributes {
    pub fn of_file(file: &std::fs::Metadata) -> Self {
        let modified =
            file.modified().unwrap_or(SystemTime::UNIX_EPOCH).max(SystemTime::UNIX_EPOCH);
        Self { mode: Some(file.mode()), modified, size: if file.is_dir() { 0 } else { file.len() } }
    }

    pub fn of_object(info: &ObjectInfo) -> Self {
        let mode = info.metadata.get("mode").and_then(|it| u32::from_str_radix(it, 8).ok());
        let modified =
            info.metadata.get("mtime").and_then(|it| parse_time(it)).unwrap_or(info.modified);
        Self { mode, modified, size: info.size }
    }

    pub fn to_metadata(self) -> Metadata {
        let time = self.modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let mtime = ("mtime".into(), format!("{}.{:09}", time.as_secs(), time.subsec_nanos()));
        self.mode
            .map(|mode| ("mode".into(), format!("{mode:o}")))
            .into_iter()
            .chain([mtime])
            .collect()
    }

    /// Whether the object's value is the target of a symbolic link.
    pub fn is_link(self) -> bool {
        self.mode.is_some_and(|mode| mode & KIND_BITS == LINK)
    }

    pub fn permissions(self) -> Option<u32> {
        self.mode.map(|mode| mode & PERMISSION_BITS)
    }

    /// Whether a file that has these can be taken to equal the object. Some file systems keep only whole seconds.
    pub fn match_object(self, object: Self) -> bool {
        let [own, other] = [self, object]
            .map(|it| it.modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default());
        (own == other || own == Duration::from_secs(other.as_secs()))
            && (self.size, self.is_link()) == (object.size, object.is_link())
            && object
                .permissions()
                .is_none_or(|it| self.is_link() || Some(it) == self.permissions())
    }
}
