//! Removing one version for good.
//!
//! Invariant: the record has moved off a version before its entry is removed, so no read returns a removed version.

use dbqs_config::UnixTime;

use super::{Sequence, conditional::MOST_TRIES, find::first_entry, sequence::Tasks};
use crate::{
    client::{Base, Done, OperationError, Task},
    protocol::{
        message::Target,
        object::{Draft, Name, VerifiedHeader},
    },
};

/// Replaces the record by a pointer, if `is_due` holds for it.
async fn point(
    tasks: &Tasks,
    name: &Name,
    has_entry: bool,
    is_due: impl Fn(&VerifiedHeader) -> bool,
) -> Result<(), OperationError> {
    let mut last = None;
    for _ in 0..MOST_TRIES {
        let record = tasks.read(Target::Record(name.clone()), false).await;
        let Some(version) =
            record.filter(|it| is_due(&it.header)).map(|it| it.header.stamp().version)
        else {
            return Ok(());
        };
        let successor = version.successor().ok_or(OperationError::VersionsExhausted)?;
        let base = if last.replace(version) == Some(version) { Base::Disputed } else { Base::Read };
        let draft = Draft::pointer(name.clone(), has_entry).at_version(successor);
        if let Done::Written(_) = tasks.run(Task::Agree { draft, base }).await {
            return Ok(());
        }
    }
    Err(OperationError::Contended)
}

/// Removes a version, whose lock the agreed time must have reached. If the lock has been extended meanwhile, the
/// version stays, and the job returns the new time.
pub fn remove(version: VerifiedHeader) -> Sequence<Option<UnixTime>> {
    Sequence::new(move |tasks| async move {
        let (Target::Record(name) | Target::Entry(name, _), Some(removal)) =
            (Target::of(&version), Draft::removal(version.signed()))
        else {
            return Ok(None);
        };
        let (tag, entry) = (version.tag(), Target::of(&removal.header));
        point(&tasks, &name, true, |record| record.tag() == tag).await?;
        tasks.run(Task::Store(removal)).await;
        if let Some(live) = tasks.read(entry, false).await.filter(|it| it.header.entry().is_some())
        {
            return Ok(Some(live.header.signed().keep_until()));
        }
        // A key with no version left must not cost every listing a search.
        let record = tasks.read(Target::Record(name.clone()), false).await;
        if let Some(pointer) =
            record.filter(|it| it.header.is_pointer()).map(|it| it.header.stamp())
            && first_entry(&tasks, &name, Some(pointer.version), |_| true).await?.is_none()
        {
            point(&tasks, &name, false, |record| record.stamp() == pointer).await?;
        }
        Ok(None)
    })
}
