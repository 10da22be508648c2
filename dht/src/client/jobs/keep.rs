//! Writing in a bucket with versioning, and locking a version.
//!
//! Invariants:
//! - A value that was written without versioning has an entry at a quorum before a kept write replaces it.
//! - A lock is reported only once its chunks have been sealed after its entry was at a quorum. Garbage collection
//!   may have judged them before, and a seal is what voids that.

use dbqs_config::UnixTime;

use super::{Commit, ConditionalWrite, Refused, Sequence, sequence::Tasks};
use crate::{
    client::{Done, Found, Inspected, OperationError, Task},
    protocol::{
        entry::{Origin, UNLOCKED},
        manifest,
        message::Target,
        object::{Draft, Name, VerifiedHeader},
        upload::UploadName,
    },
};

/// A write of a record, in any of its forms.
pub enum Write {
    /// A tombstone, or a record that holds its value.
    Plain(Box<Draft>),
    Chunked(Box<Commit>),
    Conditional(Box<ConditionalWrite>),
}

impl Write {
    /// Whether it writes a tombstone.
    pub fn is_delete(&self) -> bool {
        match self {
            Self::Plain(draft) => draft.header.is_tombstone(),
            Self::Chunked(_) => false,
            Self::Conditional(write) => write.is_delete(),
        }
    }
}

/// How a write is to be kept.
#[derive(Debug, Clone, Copy)]
pub struct Keeping {
    pub origin: Origin,
    /// [`UNLOCKED`] for no lock.
    pub keep_until: UnixTime,
}

/// How a kept write, or a lock, has ended.
#[derive(Debug, Default)]
pub enum Keep {
    /// A quorum has this version.
    Done(VerifiedHeader),
    Refused(Refused),
    /// Nothing was written, since this value would have to be kept and cannot be: its chunks are of level 1. It
    /// must be uploaded again.
    OfLevel1(VerifiedHeader),
    /// There is no such version.
    #[default]
    Absent,
}

/// Seals a stored version's chunks again.
async fn reseal(tasks: &Tasks, Found { header, value }: &Found) -> Result<(), OperationError> {
    let Some(upload) = UploadName::named_by(header).filter(|_| header.is_manifest()) else {
        return Ok(());
    };
    let links =
        value.as_ref().and_then(|it| manifest::decode(it).ok()).ok_or(OperationError::ChunkLost)?;
    tasks.job(Commit::resealing(upload, header.stamp().version, links)).await.map(drop)
}

async fn set_lock(
    tasks: &Tasks,
    version: Found,
    keep_until: UnixTime,
) -> Result<Keep, OperationError> {
    if version.header.is_manifest() && version.header.upload.is_none() {
        return Ok(Keep::OfLevel1(version.header));
    }
    let object =
        version.value.clone().and_then(|value| version.header.clone().with_value(value).ok());
    let Some(draft) = object.and_then(|it| Draft::locked(&it, keep_until)) else {
        return Ok(Keep::Absent);
    };
    let Done::Kept { stored, .. } = tasks.run(Task::Store(draft)).await else {
        return Ok(Keep::Absent);
    };
    reseal(tasks, &version).await?;
    Ok(stored.header.entry_as_record().map_or(Keep::Absent, Keep::Done))
}

/// Keeps a version until a time, or for longer if it has a later lock. `version` must have its value.
pub fn lock(version: Found, keep_until: UnixTime) -> Sequence<Keep> {
    Sequence::new(move |tasks| async move { set_lock(&tasks, version, keep_until).await })
}

/// Gives the record an entry, if it holds a value that has none.
async fn adopt(tasks: &Tasks, name: Name) -> Result<Keep, OperationError> {
    match tasks.read(Target::Record(name), true).await.filter(|it| it.header.is_unkept_value()) {
        Some(found) => set_lock(tasks, found, UNLOCKED).await,
        None => Ok(Keep::Absent),
    }
}

/// Writes a kept version of the record `name`. It takes the rounds of a write that is not kept, and the caller
/// may have made the first already.
pub fn write(
    name: Name,
    write: Write,
    keeping: Keeping,
    inspected: Option<Inspected>,
) -> Sequence<Keep> {
    let Keeping { origin, keep_until } = keeping;
    let kept = move |draft: Draft| draft.kept(origin, keep_until);
    Sequence::new(move |tasks| async move {
        let Inspected { next, highest } = match inspected {
            Some(inspected) => inspected,
            None => match tasks.run(Task::Inspect(name.clone())).await {
                Done::Inspected(inspected) => *inspected,
                _ => return Ok(Keep::Absent),
            },
        };
        // A null version replaces the one before it.
        if !origin.is_null
            && highest.is_some_and(|it| it.is_unkept_value())
            && let old @ Keep::OfLevel1(_) = adopt(&tasks, name).await?
        {
            return Ok(old);
        }
        let mut written = None;
        let mut watch = |done: &Done| {
            if let Done::Kept { stored, is_overtaken } = done {
                written = Some((stored.clone(), *is_overtaken));
            }
        };
        match write {
            Write::Plain(draft) => {
                watch(&tasks.run(Task::Store(kept(*draft).at_version(next))).await)
            }
            Write::Chunked(commit) => {
                tasks.watched_job(commit.with_record(kept).at_version(next), watch).await?;
            }
            Write::Conditional(write) => {
                if let Err(refused) = tasks.watched_job(write.with_record(kept), watch).await? {
                    return Ok(Keep::Refused(refused));
                }
            }
        }
        let Some((stored, is_overtaken)) = written else { return Ok(Keep::Absent) };
        if is_overtaken || keep_until > UNLOCKED {
            reseal(&tasks, &stored).await?;
        }
        Ok(Keep::Done(stored.header))
    })
}
