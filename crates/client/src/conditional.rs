//! Writes that happen only if the key is as the caller expects.

use bytes::Bytes;
use dbqs_config::Level;
use dbqs_dht::{
    client::jobs::{self, ConditionalWrite, Write},
    protocol::{conditional::MAX_PROPOSED_BYTES, manifest::CHUNK_BYTES, object::Draft},
};
use futures_util::future::try_join;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::{Bucket, Error, Metadata, Object, Result, Upload, Version};

pub(crate) const FEATURE: &str = "conditional writes";

/// What a key must hold for a write to happen.
///
/// Of several writes on the same condition at most one succeeds, also across processes and while servers
/// lie. The others fail with [`Error::ConditionFailed`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// The key has no value: it has never been written, or has been deleted.
    Absent,
    /// The key has a value of this version.
    Version(Version),
}

/// What [`Bucket::update`] is to do with a key.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// Stores this value, with the metadata that the key has.
    Put(Bytes),
    /// Deletes the key.
    Delete,
    /// Leaves the key as it is.
    Keep,
}

/// The condition that the key still has this version, or with `None` still has no value.
impl From<Option<Version>> for Condition {
    fn from(version: Option<Version>) -> Self {
        version.map_or(Self::Absent, Self::Version)
    }
}

impl Condition {
    pub(crate) fn for_job(self) -> jobs::Condition {
        match self {
            Self::Absent => jobs::Condition::absent(),
            Self::Version(version) => jobs::Condition::version(version.raw),
        }
    }
}

impl Bucket {
    /// Like [`Bucket::put`], if the condition holds.
    ///
    /// With the right version, a value of up to 96 KiB takes three round trips. A condition that fails
    /// because the key has been written since takes one.
    pub async fn put_if(
        &self,
        key: &str,
        value: impl Into<Bytes>,
        condition: Condition,
    ) -> Result<Version> {
        let (value, metadata) = (value.into(), Metadata::new());
        if value.len() > MAX_PROPOSED_BYTES {
            // Boxed, so that small writes do not carry the state of a large one.
            return Box::pin(self.put_stream_if(key, &value[..], metadata, condition)).await;
        }
        let record = self.draft(self.name_to_write(key)?, &value, metadata)?;
        self.write_in_turn(key, ConditionalWrite::new(record, condition.for_job())).await
    }

    /// Like [`Bucket::put_stream`], if the condition holds once all has been read. For a long value it is
    /// also tested early on.
    pub async fn put_stream_if(
        &self,
        key: &str,
        mut reader: impl AsyncRead + Unpin,
        metadata: Metadata,
        condition: Condition,
    ) -> Result<Version> {
        let mut upload = self.upload(key)?;
        let mut first = (&mut reader).take(CHUNK_BYTES as u64);
        upload.writer.copy_from(&mut first).await?;
        if first.limit() == 0 {
            self.check(key, condition).await?;
            upload.writer.copy_from(reader).await?;
        }
        upload.finish_if(metadata, condition).await
    }

    /// Like [`Bucket::delete`], if the condition holds.
    pub async fn delete_if(&self, key: &str, condition: Condition) -> Result<()> {
        let tombstone = Draft::tombstone(self.name_to_write(key)?);
        if condition == Condition::Absent {
            return self.check(key, condition).await;
        }
        self.write_in_turn(key, ConditionalWrite::new(tombstone, condition.for_job()))
            .await
            .map(drop)
    }

    /// Reads a key, and does what `change` says unless someone has written it meanwhile. Then it reads again,
    /// so `change` may be called several times. It returns the version that the key is left with, or `None`
    /// if that has no value.
    ///
    /// It fails with [`Error::Contended`] if others still get in first after the client's time-out. It never
    /// goes on after a write whose outcome is unknown, so a change is made at most once.
    pub async fn update(
        &self,
        key: &str,
        mut change: impl FnMut(Option<&Object>) -> Change,
    ) -> Result<Option<Version>> {
        let tombstone = Draft::tombstone(self.name_to_write(key)?);
        let _turn = self.take_turn(key).await?;
        let began = dbqs_net::now();
        while dbqs_net::now() - began < self.client.timeout {
            let current = try_join(self.get(key), self.leased_settings()).await?.0;
            let version = current.as_ref().map(|it| it.info.version);
            let condition = Condition::from(version).for_job();
            let (write, has_value) = match change(current.as_ref()) {
                Change::Put(value) => {
                    let mut upload = self.upload(key)?;
                    upload.write(&value).await?;
                    let metadata = current.map(|it| it.info.metadata).unwrap_or_default();
                    (upload.into_conditional(metadata, condition).await?, true)
                }
                Change::Delete if version.is_some() => {
                    (ConditionalWrite::new(tombstone.clone(), condition), false)
                }
                Change::Delete | Change::Keep => return Ok(version),
            };
            match self.write_if(key, write).await {
                Err(
                    Error::ConditionFailed { .. } | Error::Contended { outcome_unknown: false },
                ) => {}
                written => return written.map(|version| has_value.then_some(version)),
            }
        }
        Err(Error::Contended { outcome_unknown: false })
    }

    /// Fails as a write on this condition would now.
    async fn check(&self, key: &str, condition: Condition) -> Result<()> {
        self.demand_level_2(key, FEATURE).await?;
        let current = self.version_of(key).await?;
        if Condition::from(current) == condition {
            Ok(())
        } else {
            Err(Error::ConditionFailed { current })
        }
    }

    /// Fails unless the cluster has the level that `feature` needs.
    pub(crate) async fn demand_level_2(&self, key: &str, feature: &'static str) -> Result<()> {
        let is_reached = || self.client.level() >= Some(Level::TWO);
        // What the client remembers may be old, and any operation brings the current configuration.
        if !is_reached() {
            self.version_of(key).await?;
        }
        if is_reached() { Ok(()) } else { Err(Error::NeedsUpgrade { feature }) }
    }

    async fn take_turn(&self, key: &str) -> Result<tokio::sync::OwnedMutexGuard<()>> {
        let path = format!("{}/{key}", self.name());
        self.client.in_turn(self.client.shared.conditional_turns.lock(&path)).await
    }

    /// Runs a conditional write behind this client's others of the key.
    pub(crate) async fn write_in_turn(
        &self,
        key: &str,
        write: ConditionalWrite,
    ) -> Result<Version> {
        let _turn = self.take_turn(key).await?;
        self.write_if(key, write).await
    }

    pub(crate) async fn write_if(&self, key: &str, write: ConditionalWrite) -> Result<Version> {
        self.demand_level_2(key, FEATURE).await?;
        self.store(&self.name_to_write(key)?, Write::Conditional(write.into()), None).await
    }
}

impl Upload {
    /// Like [`Upload::finish`], if the condition holds.
    pub async fn finish_if(self, metadata: Metadata, condition: Condition) -> Result<Version> {
        self.finish_on(metadata, condition.for_job()).await
    }

    pub(crate) async fn finish_on(
        self,
        metadata: Metadata,
        condition: jobs::Condition,
    ) -> Result<Version> {
        let (bucket, key) = (self.bucket.clone(), self.name.key.clone());
        bucket.write_in_turn(&key, self.into_conditional(metadata, condition).await?).await
    }

    /// Stores what chunks are left, and returns the write that makes them the key's value.
    pub(crate) async fn into_conditional(
        mut self,
        metadata: Metadata,
        condition: jobs::Condition,
    ) -> Result<ConditionalWrite> {
        self.bucket.demand_level_2(&self.name.key, FEATURE).await?;
        let commit = match self.writer.take_only_chunk()? {
            Some(value) if value.len() <= MAX_PROPOSED_BYTES => {
                let record = self.bucket.draft(self.name, &value, metadata)?;
                return Ok(ConditionalWrite::new(record, condition));
            }
            Some(value) => self.commit_of_one_chunk(value, metadata).await?,
            None => self.commit_of_all_chunks(metadata).await?,
        };
        Ok(ConditionalWrite::of_chunks(commit, condition))
    }
}
