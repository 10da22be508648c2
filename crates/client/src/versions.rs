//! One kept version at a time: reading, locking and removing it.

use std::time::{Duration, SystemTime};

use dbqs_config::UnixTime;
use dbqs_dht::{
    client::{
        Found,
        jobs::{self, Keep, Which},
    },
    protocol::{entry::UNLOCKED, object::VerifiedHeader},
};
use futures_util::{TryStreamExt, future::BoxFuture};

use crate::{
    Bucket, Condition, Download, Error, Object, ObjectInfo, Result, Rights, Version,
    settings::check_locks_hold,
    write::{check_lockable, is_chunked_at_level_1},
};

/// One version of a key: a value, or a delete marker.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct VersionInfo {
    /// For a delete marker it has no size and no metadata.
    pub object: ObjectInfo,
    /// It is a delete marker.
    pub deleted: bool,
    /// Until when nobody can remove it. The time may have passed.
    pub keep_until: Option<SystemTime>,
    /// When it became a version, by its writer's clock. For one that was restored, that is later than its
    /// object's `modified`.
    pub written: SystemTime,
    /// The name of the account's key that wrote it.
    pub signer: String,
    /// Set only in a listing: it is what a read of the key finds.
    pub is_current: bool,
}

pub(crate) fn system_time(time: UnixTime) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_micros(time.min(UnixTime::LAST).0)
}

pub(crate) fn unix_time(time: SystemTime) -> UnixTime {
    UnixTime::default().plus(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
}

impl From<Version> for Which {
    fn from(version: Version) -> Self {
        Self::Version(version.raw, version.tag)
    }
}

impl Bucket {
    /// A handle whose writes are locked until `time`, in place of the bucket's own lock. That needs versioning to be
    /// on, and the right `lock`.
    #[must_use]
    pub fn locked_until(&self, time: SystemTime) -> Self {
        // Even a time long past asks for a lock, and so for versioning.
        self.with_keep_until(unix_time(time).max(UNLOCKED.plus(Duration::from_micros(1))))
    }

    pub(crate) async fn find(
        &self,
        key: &str,
        which: Which,
        with_value: bool,
    ) -> Result<Option<Found>> {
        let name = self.namespace.name_of(key)?;
        let which = match which {
            // Servers of level 1 know no entries.
            Which::Version(version, Some(_))
                if !crate::internal::has_level_2(&self.client).await? =>
            {
                Which::Version(version, None)
            }
            which => which,
        };
        self.client.run_job(jobs::find(name, which, with_value)).await
    }

    pub(crate) fn describe_version(&self, header: &VerifiedHeader) -> Result<VersionInfo> {
        let deleted = header.record_or_entry().is_some_and(|it| it.tombstone);
        let mut object = self.namespace.describe_listed(header)?;
        let written = header.origin().map_or(object.modified, |origin| system_time(origin.written));
        if deleted {
            (object.modified, object.unreadable) = (written, false);
        }
        let keep_until =
            Some(header.signed().keep_until()).filter(|it| *it > UNLOCKED).map(system_time);
        let (author, configuration) =
            (header.signed().author(), self.client.shared.driver.configuration.borrow());
        let name = configuration
            .as_ref()
            .and_then(|it| Some(it.roster().credential(&author)?.grant.name.clone()));
        Ok(VersionInfo {
            object,
            deleted,
            keep_until,
            written,
            signer: name.unwrap_or_default(),
            is_current: false,
        })
    }

    /// Reads all of a version but its value, or gives `None` if the key has no such version.
    pub async fn head_version(&self, key: &str, version: Version) -> Result<Option<VersionInfo>> {
        crate::internal::head_version(self, key, Some(version)).await
    }

    /// Like [`Bucket::open`], for one version. A delete marker gives `None`.
    pub async fn open_version(&self, key: &str, version: Version) -> Result<Option<Download>> {
        let found =
            self.find(key, version.into(), true).await?.filter(|it| !it.header.is_tombstone());
        found.map(|found| Download::new(self, self.namespace.name_of(key)?, found)).transpose()
    }

    /// Like [`Bucket::get`], for one version. A delete marker gives `None`.
    pub async fn get_version(&self, key: &str, version: Version) -> Result<Option<Object>> {
        let Some(Download { info, contents }) = self.open_version(key, version).await? else {
            return Ok(None);
        };
        Ok(Some(Object { value: contents.collect().await?, info }))
    }

    /// Removes a version for good, and returns whether the key had it. If it was the current one, the one before
    /// takes its place. It needs the rights `read` and `purge`.
    ///
    /// It fails with [`Error::Locked`] until the cluster's agreed time has reached the version's lock. Just after
    /// the lock has ended, it waits for an epoch that says so.
    pub async fn remove_version(&self, key: &str, version: Version) -> Result<bool> {
        self.check_own()?;
        self.client.demand(Rights::PURGE, Some(&self.namespace.bucket)).await?;
        self.demand_level_2(key, "versions").await?;
        let Some(Found { header, .. }) = self.find(key, version.into(), false).await? else {
            return Ok(false);
        };
        let locked = |until| Error::Locked { until: system_time(until) };
        let keep_until = header.signed().keep_until();
        if keep_until > UNLOCKED && !self.client.await_agreed_time(keep_until).await? {
            return Err(locked(keep_until));
        }
        self.client
            .run_job(jobs::remove(header))
            .await?
            .map_or(Ok(true), |until| Err(locked(until)))
    }

    /// Keeps a version until `time`: no key and no `b` servers can remove it before. It needs the rights `read` and
    /// `lock`, and fails with [`Error::Locked`] if the version is locked for longer.
    ///
    /// It returns the version, or `None` if the key has no such value. A value of several pieces that was written
    /// at level 1 is uploaded again, and so gets a new version.
    pub async fn lock_version(
        &self,
        key: &str,
        version: Version,
        time: SystemTime,
    ) -> Result<Option<Version>> {
        self.check_own()?;
        self.client.demand(Rights::LOCK, Some(&self.namespace.bucket)).await?;
        let keep_until = unix_time(time);
        if keep_until <= dbqs_net::wall_clock() {
            return Err(Error::InvalidArgument("a lock must end in the future".into()));
        }
        check_lockable(&self.leased_settings().await?, keep_until)?;
        check_locks_hold(&*self.client.configuration().await?)?;
        self.set_lock(key, version, keep_until).await
    }

    pub(crate) async fn set_lock(
        &self,
        key: &str,
        version: Version,
        keep_until: UnixTime,
    ) -> Result<Option<Version>> {
        let found = self.find(key, version.into(), true).await?;
        let Some(found) = found.filter(|it| !it.header.is_tombstone()) else { return Ok(None) };
        if found.header.signed().keep_until() > keep_until {
            return Err(Error::Locked { until: system_time(found.header.signed().keep_until()) });
        }
        if is_chunked_at_level_1(&found.header) {
            return self.upload_again(key, version, keep_until).await;
        }
        Ok(match self.client.run_job(jobs::lock(found, keep_until)).await? {
            Keep::Done(header) => Some(Version::of(&header)),
            _ => None,
        })
    }

    /// Replaces a value of level 1 by a kept copy of itself, unless the key has been written meanwhile.
    /// It is boxed, since a write may need it, and it writes.
    pub(crate) fn upload_again<'a>(
        &'a self,
        key: &'a str,
        version: Version,
        keep_until: UnixTime,
    ) -> BoxFuture<'a, Result<Option<Version>>> {
        Box::pin(self.copy_in_place(key, version, keep_until))
    }

    async fn copy_in_place(
        &self,
        key: &str,
        version: Version,
        keep_until: UnixTime,
    ) -> Result<Option<Version>> {
        let Some(download) = self.open(key).await?.filter(|it| it.info.version == version) else {
            return Ok(None);
        };
        let copying =
            self.with_keep_until(keep_until).null_since(unix_time(download.info.modified));
        let (mut upload, mut pieces) = (copying.upload(key)?, download.read(..));
        while let Some(piece) = pieces.try_next().await? {
            upload.write(&piece).await?;
        }
        let metadata = download.info.metadata.clone();
        // The caller may hold the key's turn.
        let write =
            upload.into_conditional(metadata, Condition::Version(version).for_job()).await?;
        match copying.write_if(key, write).await {
            Err(Error::ConditionFailed { .. }) => Ok(None),
            written => written.map(Some),
        }
    }

    /// Removes the null versions that a write under suspended versioning replaces.
    pub(crate) async fn remove_null_versions_below(
        &self,
        key: &str,
        newest: Version,
    ) -> Result<()> {
        let mut versions = self.versions_of(key);
        while let Some(VersionInfo { object: ObjectInfo { version, .. }, .. }) =
            versions.try_next().await?
        {
            if !version.is_versioned && version < newest {
                self.remove_version(key, version).await?;
            }
        }
        Ok(())
    }
}
