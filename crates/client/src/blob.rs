use std::{fmt, ops::RangeBounds, str::FromStr};

use bytes::Bytes;
use dbqs_crypto::Hash;
use dbqs_dht::{
    client::Task,
    protocol::{message::Target, object::blob_id},
};
use futures_util::Stream;
use tokio::io::AsyncRead;

use crate::{
    Client, Error, Result,
    download::{Contents, Source},
    upload::{Home, Writer},
};

/// Names a blob by its contents. Up to 1 MiB it is their BLAKE3 hash. It is written as 64
/// hexadecimal digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlobId(Hash);

impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for BlobId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let invalid = |it| Error::InvalidArgument(format!("{text:?} is not a blob id: {it}"));
        text.parse().map(Self).map_err(invalid)
    }
}

/// A blob that has been found.
pub struct Blob(Contents);

impl Blob {
    /// In bytes.
    pub fn size(&self) -> u64 {
        self.0.size()
    }

    /// Like [`Download::read`](crate::Download::read).
    pub fn read<R: RangeBounds<u64>>(
        &self,
        range: R,
    ) -> impl Stream<Item = Result<Bytes>> + Send + Unpin + use<R> {
        self.0.read(range)
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Blob").field("size", &self.size()).finish_non_exhaustive()
    }
}

impl Client {
    /// Stores bytes for good. A blob is not encrypted, cannot be deleted, and can be read by any
    /// account that knows its id.
    pub async fn put_blob(&self, value: impl Into<Bytes>) -> Result<BlobId> {
        self.put_blob_stream(value.into().as_ref()).await
    }

    /// Like [`Client::put_blob`], for all that `reader` gives, in bounded memory.
    pub async fn put_blob_stream(&self, reader: impl AsyncRead + Unpin) -> Result<BlobId> {
        let mut writer = Writer::new(self.clone(), Home::Blob);
        writer.copy_from(reader).await?;
        let root = writer.finish(1).await?.pop().ok_or(Error::Closed)?;
        Ok(BlobId(blob_id(root.content, root.is_node)))
    }

    /// Reads a whole blob into memory, or gives `None` if there is none with this id.
    pub async fn get_blob(&self, id: &BlobId) -> Result<Option<Bytes>> {
        let Some(blob) = self.open_blob(id).await? else { return Ok(None) };
        blob.0.collect().await.map(Some)
    }

    /// Finds a blob, to stream all or part of it.
    pub async fn open_blob(&self, id: &BlobId) -> Result<Option<Blob>> {
        let task = Task::Read { target: Target::Blob(id.0), with_value: true };
        let Some(found) = self.read(task).await? else { return Ok(None) };
        let (source, value) = (
            Source { client: self.clone(), home: Home::Blob, version: Default::default() },
            found.value.unwrap_or_default(),
        );
        Ok(Some(Blob(if found.header.is_manifest() {
            Contents::tree(source, &value)?
        } else {
            Contents::Whole(value)
        })))
    }
}
