use std::{fmt, str::FromStr};

use bytes::Bytes;
use dbqs_crypto::Hash;
use dbqs_dht::{
    client::Task,
    message::Target,
    object::{Draft, MAX_VALUE_BYTES},
};

use crate::{Client, Error, Result};

/// Names a blob by its contents: their BLAKE3 hash. It is written as 64 hexadecimal digits.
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

impl Client {
    /// Stores up to 1 MiB for good. A blob is not encrypted, cannot be deleted, and can be read by
    /// any account that knows its id.
    pub async fn put_blob(&self, value: impl Into<Bytes>) -> Result<BlobId> {
        let value = value.into();
        if value.len() > MAX_VALUE_BYTES {
            return Err(Error::TooLarge { what: "blob", limit: MAX_VALUE_BYTES as u64 });
        }
        let draft = Draft::blob(self.shared.account, value);
        let id = BlobId(draft.header().content);
        self.run(Task::Write { draft, after: None }).await?;
        Ok(id)
    }

    /// Reads a blob, or `None` if there is none with this id.
    pub async fn get_blob(&self, id: &BlobId) -> Result<Option<Bytes>> {
        let found = self.read(Task::Read { target: Target::Blob(id.0), with_value: true }).await?;
        Ok(found.and_then(|found| found.value))
    }
}
