//! Finding one of a key's versions. Each is returned in the form of a record, with the lock of its entry.

use super::{ListPage, Sequence, sequence::Tasks};
use crate::{
    client::{Found, Item, OperationError},
    protocol::{
        entry::Tag,
        listing::{self, Listing, MAX_HEADERS},
        message::Target,
        object::{Name, VerifiedHeader, Version},
    },
};

/// One of a key's versions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Which {
    /// With its tag, it takes one round to read, however many versions there are.
    Version(Version, Option<Tag>),
    /// The newest of those that were written without versioning, or while that was suspended.
    Null,
}

impl Which {
    fn fits(self, header: &VerifiedHeader) -> bool {
        match self {
            Self::Version(version, tag) => {
                header.stamp().version == version && tag.is_none_or(|tag| header.tag() == Some(tag))
            }
            Self::Null => header.is_null(),
        }
    }
}

/// The first live entry from `newest` down for which `stop` holds.
pub(super) async fn first_entry(
    tasks: &Tasks,
    name: &Name,
    newest: Option<Version>,
    stop: impl Fn(&VerifiedHeader) -> bool,
) -> Result<Option<VerifiedHeader>, OperationError> {
    let prefix = listing::entries_of(&name.bucket, &name.key);
    let start = newest
        .map(|it| listing::entries_at(&name.bucket, &name.key, it))
        .unwrap_or_default()
        .into();
    let mut next = Some(Listing {
        account: name.account,
        prefix,
        delimiter: None,
        start,
        limit: 1,
        exhaustive: false,
    });
    while let Some(listing) = next {
        let page = tasks.job(ListPage::new(listing.clone())).await?;
        next = listing
            .after(&page)
            .map(|it| Listing { limit: (it.limit * 16).min(MAX_HEADERS), ..it });
        for item in page.items {
            if let Item::Record(entry) = item
                && stop(&entry)
            {
                return Ok(Some(entry));
            }
        }
    }
    Ok(None)
}

/// The entry that has this version. A thief can sign a second one, which must not pass for the first.
async fn only_entry_at(
    tasks: &Tasks,
    name: &Name,
    version: Version,
) -> Result<Option<VerifiedHeader>, OperationError> {
    let is_at = |entry: &VerifiedHeader| entry.stamp().version == version;
    let Some(first) = first_entry(tasks, name, Some(version), |_| true).await?.filter(is_at) else {
        return Ok(None);
    };
    match first_entry(tasks, name, Some(version), |it| it.key() != first.key()).await?.filter(is_at)
    {
        Some(_) => Err(OperationError::Ambiguous),
        None => Ok(Some(first)),
    }
}

/// The listed entry as a record, with its value if that is wanted. `None` if it has been removed meanwhile.
async fn complete(tasks: &Tasks, entry: VerifiedHeader, with_value: bool) -> Option<Found> {
    let found = match with_value {
        true => tasks.read(Target::of(&entry), true).await?,
        false => Found { header: entry, value: None },
    };
    Some(Found { header: found.header.entry_as_record()?, ..found })
}

/// The version that a pointer stands for, which may be a delete marker.
pub fn resolve(pointer: &VerifiedHeader, with_value: bool) -> Sequence<Option<Found>> {
    let (target, version) = (Target::of(pointer), pointer.stamp().version);
    Sequence::new(move |tasks| async move {
        let Target::Record(name) = target else { return Ok(None) };
        while let Some(entry) = first_entry(&tasks, &name, Some(version), |_| true).await? {
            if let Some(found) = complete(&tasks, entry, with_value).await {
                return Ok(Some(found));
            }
        }
        Ok(None)
    })
}

/// Reads one version, which may be a delete marker. A value that was written without versioning is the record
/// itself, until it is locked or replaced.
pub fn find(name: Name, which: Which, with_value: bool) -> Sequence<Option<Found>> {
    Sequence::new(move |tasks| async move {
        let entry = match which {
            Which::Version(_, Some(tag)) => {
                let found = tasks.read(Target::Entry(name.clone(), tag), with_value).await;
                found.and_then(|it| Some(Found { header: it.header.entry_as_record()?, ..it }))
            }
            Which::Version(version, None) => match only_entry_at(&tasks, &name, version).await? {
                Some(entry) => complete(&tasks, entry, with_value).await,
                None => None,
            },
            Which::Null => match first_entry(&tasks, &name, None, |it| it.is_null()).await? {
                Some(entry) => complete(&tasks, entry, with_value).await,
                None => None,
            },
        };
        let entry = entry.filter(|it| which.fits(&it.header));
        if entry.is_some() && which != Which::Null {
            return Ok(entry);
        }
        let record = tasks.read(Target::Record(name), with_value).await.filter(|it| {
            let is_newer =
                entry.as_ref().is_none_or(|entry| entry.header.stamp() < it.header.stamp());
            it.header.is_version() && which.fits(&it.header) && is_newer
        });
        Ok(record.or(entry))
    })
}
