//! Walks a manifest, and fetches several chunks at a time.

use std::{
    fmt,
    ops::{Bound, Range, RangeBounds},
};

use bytes::{Bytes, BytesMut};
use dbqs_crypto::EncryptionKey;
use dbqs_dht::{
    client::{Done, Found, Stretch, Task},
    protocol::{
        manifest::{self, Link},
        message::Target,
        object::{Name, Version, blob_id},
        upload::UploadName,
    },
};
use futures_util::{
    Stream, StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

use crate::{Bucket, Client, Error, ObjectInfo, Result, read_ahead::read_ahead, upload::Home};

/// Far more than any tree that we build has on one path.
const MAX_OPEN_LINKS: usize = 1 << 17;
const BAD_MANIFEST: Error = Error::Unusable("its manifest is malformed");

pub(crate) enum Contents {
    Whole(Bytes),
    Tree { source: Source, links: Vec<Link>, size: u64 },
}

#[derive(Clone)]
pub(crate) struct Source {
    pub client: Client,
    pub home: Home,
    pub version: Version,
}

fn joined(parts: Vec<Bytes>) -> Bytes {
    <[Bytes; 1]>::try_from(parts).map_or_else(|parts| parts.concat().into(), |[only]| only)
}

impl Source {
    /// Runs a task that fetches about so many bytes of a piece, and gives the body that it brings.
    async fn fetch(&self, task: Task, bytes: usize) -> Result<Vec<Bytes>> {
        let (client, window) = (&self.client, &self.client.shared.downloads);
        let place = client.in_turn(window.enter(bytes)).await?;
        match client.run_in(window, place, task).await? {
            Done::Stretch(parts) => Ok(parts),
            Done::Read(Some(found)) => Ok(vec![found.header.body(found.value.unwrap_or_default())]),
            _ => Err(self.explain_absence().await?),
        }
    }

    /// All of the body behind a link, as it is stored.
    async fn body(&self, link: &Link) -> Result<Bytes> {
        let target = match &self.home {
            Home::Record(_, upload) => upload.target(link),
            Home::Blob => Target::Blob(blob_id(link.content, link.is_node)),
        };
        self.fetch(Task::Fetch(target), link.length as usize).await.map(joined)
    }

    /// The plain bytes of a leaf that are `wanted`, verified, in consecutive parts.
    async fn leaf(self, link: Link, wanted: Range<usize>) -> Result<Vec<Bytes>> {
        if link.size > link.length.into() {
            return Err(BAD_MANIFEST);
        }
        let size = link.size as usize;
        let (plain, covered) = match &self.home {
            Home::Record(namespace, upload) if upload.id.is_some() => {
                let [range, covered] = EncryptionKey::blocks_around(&wanted, size);
                let (bytes, body_bytes) = (range.len(), EncryptionKey::blocks_length(size));
                let task = Task::FetchStretch(upload.target(&link), Stretch { body_bytes, range });
                (namespace.decrypt_blocks(&upload.record, self.fetch(task, bytes).await?)?, covered)
            }
            Home::Record(namespace, upload) => {
                (vec![namespace.decrypt_value(&upload.record, self.body(&link).await?)?], 0..size)
            }
            Home::Blob => (vec![self.body(&link).await?], 0..size),
        };
        let range = wanted.start - covered.start..wanted.end - covered.start;
        Stretch { body_bytes: covered.len(), range }.cut(plain).ok_or(BAD_MANIFEST)
    }

    async fn explain_absence(&self) -> Result<Error> {
        let Home::Record(_, UploadName { record: name, .. }) = &self.home else {
            return Ok(Error::PieceMissing);
        };
        let now = self
            .client
            .read(Task::Read { target: Target::Record(name.clone()), with_value: false })
            .await?;
        Ok(if now.is_some_and(|it| it.header.stamp().version == self.version) {
            Error::PieceMissing
        } else {
            Error::Changed
        })
    }

    /// The next leaf that touches `wanted`, with its offset. `open` has the next link last.
    async fn next_leaf(
        &self,
        open: &mut Vec<Link>,
        offset: &mut u64,
        wanted: &Range<u64>,
    ) -> Result<Option<(Link, u64)>> {
        while let Some(link) = open.pop().filter(|_| *offset < wanted.end) {
            let start = *offset;
            if link.is_node && link.size > 0 && start + link.size > wanted.start {
                let links = manifest::decode(&self.body(&link).await?).or(Err(BAD_MANIFEST))?;
                if manifest::size(&links) != Some(link.size) || open.len() > MAX_OPEN_LINKS {
                    return Err(BAD_MANIFEST);
                }
                open.extend(links.into_iter().rev());
                continue;
            }
            *offset += link.size;
            if link.size > 0 && *offset > wanted.start {
                return Ok(Some((link, start)));
            }
        }
        Ok(None)
    }
}

impl Contents {
    pub fn tree(source: Source, manifest: &[u8]) -> Result<Self> {
        let links = manifest::decode(manifest).or(Err(BAD_MANIFEST))?;
        Ok(Self::Tree { size: manifest::size(&links).ok_or(BAD_MANIFEST)?, source, links })
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::Whole(bytes) => bytes.len() as u64,
            Self::Tree { size, .. } => *size,
        }
    }

    pub fn read(&self, range: impl RangeBounds<u64>) -> BoxStream<'static, Result<Bytes>> {
        let end = match range.end_bound() {
            Bound::Included(last) => last.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => u64::MAX,
        };
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = end.min(self.size());
        let (source, links) = match self {
            _ if start >= end => return stream::empty().boxed(),
            Self::Whole(bytes) => {
                return stream::iter([Ok(bytes.slice(start as usize..end as usize))]).boxed();
            }
            Self::Tree { source, links, .. } => {
                (source.clone(), links.iter().rev().copied().collect::<Vec<_>>())
            }
        };
        let client = source.client.clone();
        let fetches = stream::try_unfold(
            (source, links, 0),
            move |(source, mut open, mut offset)| async move {
                let Some((link, at)) =
                    source.next_leaf(&mut open, &mut offset, &(start..end)).await?
                else {
                    return Ok(None);
                };
                let part = start.saturating_sub(at) as usize..(end - at).min(link.size) as usize;
                let fetched = source.clone().leaf(link, part);
                Result::Ok(Some((fetched, (source, open, offset))))
            },
        );
        let leaves = read_ahead(fetches.boxed(), client);
        leaves.map_ok(|parts| stream::iter(parts).map(Ok)).try_flatten().boxed()
    }

    pub async fn collect(&self) -> Result<Bytes> {
        if let Self::Whole(bytes) = self {
            return Ok(bytes.clone());
        }
        if let Self::Tree { source, links, .. } = self
            && let [link @ Link { is_node: false, .. }] = links[..]
        {
            return Box::pin(source.clone().leaf(link, 0..link.size as usize)).await.map(joined);
        }
        let (mut whole, mut pieces) =
            (BytesMut::with_capacity(self.size().min(1 << 28) as usize), self.read(..));
        while let Some(piece) = pieces.try_next().await? {
            whole.extend_from_slice(&piece);
        }
        Ok(whole.freeze())
    }
}

/// One version of an object. All its reads are of that version, whatever is written meanwhile; once
/// it has been replaced for longer than the cluster's `gc_grace`, they fail with [`Error::Changed`].
pub struct Download {
    pub(crate) info: ObjectInfo,
    pub(crate) contents: Contents,
}

impl Download {
    pub(crate) fn new(bucket: &Bucket, name: Name, Found { header, value }: Found) -> Result<Self> {
        let (info, stored) = (bucket.namespace.describe(&header)?, value.unwrap_or_default());
        let contents = if header.is_manifest() {
            let home = Home::Record(
                bucket.namespace.clone(),
                UploadName { record: name, id: header.upload },
            );
            Contents::tree(
                Source { client: bucket.client.clone(), home, version: info.version.raw },
                &stored,
            )?
        } else {
            Contents::Whole(bucket.namespace.decrypt_value(&name, stored)?)
        };
        if contents.size() == info.size { Ok(Self { info, contents }) } else { Err(BAD_MANIFEST) }
    }

    /// Its size, version and metadata.
    pub fn info(&self) -> &ObjectInfo {
        &self.info
    }

    /// The bytes within `range`, or all with `..`. Each piece is verified before it is handed over,
    /// and the part of the range past the end is left out.
    pub fn read<R: RangeBounds<u64>>(
        &self,
        range: R,
    ) -> impl Stream<Item = Result<Bytes>> + Send + Unpin + use<R> {
        self.contents.read(range)
    }
}

impl fmt::Debug for Download {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Download").field("key", &self.info.key).finish_non_exhaustive()
    }
}
