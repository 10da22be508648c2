//! Listing a bucket's versions. Most are entries, but a value that was written without versioning is only a
//! record, so two listings are merged.

use std::pin::Pin;

use dbqs_dht::{
    client::Item,
    protocol::{
        listing::{self, Listing},
        object::VerifiedHeader,
    },
};
use futures_util::{
    Stream, StreamExt, TryStreamExt,
    future::join,
    stream::{self, BoxStream, Peekable},
};

use crate::{Bucket, Error, ListOptions, Result, Version, VersionInfo, list::items};

/// One line of a listing of versions.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum VersionEntry {
    /// A value, or a delete marker.
    Version(Box<VersionInfo>),
    /// One or more keys that have versions begin so. It ends with the delimiter.
    Prefix(String),
}

/// A key with one of its headers, or a common prefix with none.
type Line = (String, Option<VerifiedHeader>);
type Lines = Peekable<BoxStream<'static, Result<Line>>>;

struct Merge {
    bucket: Bucket,
    records: Lines,
    entries: Lines,
    /// The key whose versions are being listed, and its current value.
    key: Option<Line>,
    /// That value is a version without an entry, and has yet to be shown.
    is_record_due: bool,
    /// A version of that key has been shown, here or before the start.
    has_shown: bool,
    /// The listing goes on after this version of its first key.
    resumed: Option<(String, Version)>,
}

fn line(item: Item) -> Result<Line> {
    match item {
        Item::Record(header) => Ok((header.record_key().unwrap_or_default().into(), Some(header))),
        Item::Prefix(path) => match listing::split_entry_path(&path) {
            Some((_, prefix, _)) => Ok((prefix, None)),
            None => Ok((path.split_once('/').map_or("", |it| it.1).into(), None)),
        },
        Item::Disputed(_) => Err(Error::Closed),
    }
}

/// Takes the next line if it is an error, or has this key.
async fn take(lines: &mut Lines, key: &str) -> Result<Option<Line>> {
    Pin::new(lines).next_if(|line| line.as_ref().map_or(true, |it| it.0 == key)).await.transpose()
}

impl Merge {
    /// The next of the present key's versions.
    async fn next_of_key(&mut self) -> Result<Option<VersionInfo>> {
        let Some((key, current)) = &self.key else { return Ok(None) };
        let next = Pin::new(&mut self.entries)
            .peek()
            .await
            .and_then(|it| it.as_ref().ok())
            .filter(|it| it.0 == *key);
        let next = next.and_then(|it| Some(it.1.as_ref()?.stamp().version));
        let record =
            current.as_ref().filter(|it| self.is_record_due && Some(it.stamp().version) >= next);
        self.is_record_due &= record.is_none();
        let header = match record.filter(|it| Some(it.stamp().version) != next) {
            Some(record) => record.clone(),
            None => match take(&mut self.entries, key).await? {
                Some((_, Some(entry))) => entry,
                _ => return Ok(None),
            },
        };
        let info = self.bucket.describe_version(&header)?;
        let is_first = !std::mem::replace(&mut self.has_shown, true);
        let is_current =
            current.as_ref().map_or(is_first && info.deleted, |it| it.tag() == header.tag());
        Ok(Some(VersionInfo { is_current, ..info }))
    }

    async fn next(&mut self) -> Result<Option<VersionEntry>> {
        loop {
            if let Some(info) = self.next_of_key().await? {
                return Ok(Some(VersionEntry::Version(info.into())));
            }
            let heads =
                join(Pin::new(&mut self.records).peek(), Pin::new(&mut self.entries).peek()).await;
            // An error is taken whatever the key.
            let heads = [heads.0, heads.1].into_iter().flatten();
            let heads = heads.map(|line| {
                line.as_ref().map_or((String::new(), false), |it| (it.0.clone(), it.1.is_none()))
            });
            let Some((key, is_prefix)) = heads.min() else { return Ok(None) };
            let current = take(&mut self.records, &key).await?.and_then(|it| it.1);
            if is_prefix {
                take(&mut self.entries, &key).await?;
                return Ok(Some(VersionEntry::Prefix(key)));
            }
            let after = self.resumed.take().filter(|it| it.0 == key).map(|it| it.1.raw);
            self.is_record_due = current.as_ref().is_some_and(|it| {
                it.is_unkept_value() && after.is_none_or(|after| it.stamp().version < after)
            });
            (self.has_shown, self.key) = (after.is_some(), Some((key, current)));
        }
    }
}

impl Bucket {
    /// The versions of the keys that begin with `prefix`: by key in byte order, and for each the newest first.
    pub fn list_versions(
        &self,
        prefix: &str,
    ) -> impl Stream<Item = Result<VersionInfo>> + Send + Unpin + use<> {
        only_versions(self.list_versions_with(ListOptions::default().prefix(prefix)))
    }

    /// The versions of one key, the newest first.
    pub fn versions_of(
        &self,
        key: &str,
    ) -> impl Stream<Item = Result<VersionInfo>> + Send + Unpin + use<> {
        let (bucket, own) = (self.clone(), key.to_owned());
        let record = stream::once(async move {
            Ok(bucket.read_header(&own).await?.map(|it| (own, Some(it.header))))
        });
        let records = record.try_filter_map(|line| std::future::ready(Ok(line))).boxed();
        let prefix = listing::entries_of(&self.namespace.bucket, key);
        let entries = Listing { prefix, ..self.listing(ListOptions::default()) };
        only_versions(self.merge(records, entries, None))
    }

    /// Like [`Bucket::list_versions`], with a delimiter or a starting point.
    pub fn list_versions_with(
        &self,
        options: ListOptions,
    ) -> impl Stream<Item = Result<VersionEntry>> + Send + Unpin + use<> {
        let (bucket, mut records) = (&*self.namespace.bucket, self.listing(options.clone()));
        let mut entries = Listing {
            prefix: listing::entries_from(bucket, &options.prefix),
            delimiter: options.delimiter.as_deref().map(listing::escape),
            start: Vec::new(),
            ..records.clone()
        };
        let mut resumed = None;
        if let Some(key) = options.start_after {
            let path = listing::entries_of(bucket, &key);
            entries.start = match (entries.roll_up(&path), options.after_version) {
                (Some(prefix), _) => listing::after_all(prefix),
                (None, None) => listing::after_all(&path),
                (None, Some(version)) => {
                    records.start = format!("{bucket}/{key}").into();
                    let path = match version.tag {
                        Some(tag) => listing::entry_path(bucket, &key, version.raw, tag),
                        None => listing::entries_at(bucket, &key, version.raw),
                    };
                    resumed = Some((key, version));
                    listing::after_all(&path)
                }
            };
        }
        let records = items(self.client.clone(), records).map(|item| line(item?)).boxed();
        self.merge(records, entries, resumed)
    }

    fn merge(
        &self,
        records: BoxStream<'static, Result<Line>>,
        entries: Listing,
        resumed: Option<(String, Version)>,
    ) -> BoxStream<'static, Result<VersionEntry>> {
        let entries =
            items(self.client.clone(), entries).map(|item| line(item?)).boxed().peekable();
        let (bucket, records) = (self.clone(), records.peekable());
        let merge = Merge {
            bucket,
            records,
            entries,
            key: None,
            is_record_due: false,
            has_shown: false,
            resumed,
        };
        stream::try_unfold(merge, |mut merge| async move {
            Ok(merge.next().await?.map(|entry| (entry, merge)))
        })
        .boxed()
    }
}

fn only_versions(
    entries: impl Stream<Item = Result<VersionEntry>> + Send + Unpin,
) -> impl Stream<Item = Result<VersionInfo>> + Send + Unpin {
    entries.try_filter_map(|entry| {
        std::future::ready(Ok(if let VersionEntry::Version(info) = entry {
            Some(*info)
        } else {
            None
        }))
    })
}
