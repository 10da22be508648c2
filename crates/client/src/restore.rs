//! Bringing keys back to what they held at a time. It only adds versions, so it can itself be undone.

use std::{future::ready, time::SystemTime};

use dbqs_dht::{
    client::{
        Found,
        jobs::{Commit, Write},
    },
    protocol::{manifest, object::Draft, upload::UploadName},
};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};

use crate::{Bucket, Error, Result, Version, VersionInfo, Versioning};

const KEYS_AT_ONCE: usize = 32;

/// What [`Bucket::restore`] is to bring back.
#[derive(Debug, Clone)]
pub struct RestoreOptions {
    at: SystemTime,
    prefix: String,
    except: Vec<String>,
    is_dry_run: bool,
}

impl RestoreOptions {
    /// Each key's newest version whose writer signed it for this time or an earlier one.
    pub fn at(time: SystemTime) -> Self {
        Self { at: time, prefix: String::new(), except: Vec::new(), is_dry_run: false }
    }

    /// Only keys that begin so.
    #[must_use]
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: prefix.into(), ..self }
    }

    /// Leaves out all that the account's key with this name has written. A thief can sign any time.
    #[must_use]
    pub fn except_key(mut self, name: impl Into<String>) -> Self {
        self.except.push(name.into());
        self
    }

    /// Only says what would change.
    #[must_use]
    pub fn dry_run(self, is_dry_run: bool) -> Self {
        Self { is_dry_run, ..self }
    }

    fn takes(&self, version: &VersionInfo) -> bool {
        version.written <= self.at
            && !version.object.unreadable
            && !self.except.contains(&version.signer)
    }
}

/// A key that a restore has changed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// The key within its bucket.
    pub key: String,
    /// The version whose value it has again. `None` if it had none then, and so has been deleted.
    pub from: Option<Version>,
}

/// What the versions of one key have shown so far.
struct History {
    key: String,
    chosen: Option<VersionInfo>,
    has_value: bool,
}

impl History {
    fn change(self) -> Option<Restored> {
        match self.chosen.filter(|it| !it.deleted) {
            Some(chosen) if chosen.is_current => None,
            None if !self.has_value => None,
            chosen => Some(Restored { key: self.key, from: chosen.map(|it| it.object.version) }),
        }
    }
}

impl Bucket {
    /// Writes each key's old value again as a new version, or deletes the key if it had none. No value is
    /// transferred, but for those that a record holds. The stream gives each key once it is changed, and nothing
    /// happens unless it is read.
    pub fn restore(
        &self,
        options: RestoreOptions,
    ) -> impl Stream<Item = Result<Restored>> + Send + Unpin + use<> {
        let (bucket, is_dry_run) = (self.clone(), options.is_dry_run);
        let changes = stream::once(self.clone().plan_restore(options)).try_flatten();
        let apply = move |change| {
            let bucket = bucket.clone();
            async move { if is_dry_run { Ok(change) } else { bucket.apply(change).await } }
        };
        changes.map_ok(apply).try_buffered(KEYS_AT_ONCE).boxed()
    }

    async fn plan_restore(
        self,
        options: RestoreOptions,
    ) -> Result<impl Stream<Item = Result<Restored>>> {
        if self.settings().await?.versioning != Versioning::On {
            let text = "a restore needs versioning to be on, or it would lose what it replaces; see `dbqs bucket set`";
            return Err(Error::ChangeRefused(text.into()));
        }
        let configuration = self.client.configuration().await?;
        let keys = || configuration.roster().keys_of(self.namespace.owner);
        let is_known = |name: &str| {
            name == dbqs_config::account::Grant::FIRST || keys().any(|key| key.1.grant.name == name)
        };
        if let Some(name) = options.except.iter().find(|name| !is_known(name)) {
            return Err(Error::InvalidArgument(format!(
                "the account has no key `{name}`; see `dbqs key list`"
            )));
        }
        let mut open: Option<History> = None;
        let versions =
            self.list_versions(&options.prefix).map_ok(Some).chain(stream::once(ready(Ok(None))));
        Ok(versions.try_filter_map(move |version| {
            let ended =
                open.take_if(|it| version.as_ref().is_none_or(|next| next.object.key != it.key));
            if let Some(version) = version {
                let key = || version.object.key.clone();
                let history = open.get_or_insert_with(|| History {
                    key: key(),
                    chosen: None,
                    has_value: false,
                });
                history.has_value |= version.is_current && !version.deleted;
                history.chosen =
                    history.chosen.take().or(Some(version).filter(|it| options.takes(it)));
            }
            ready(Ok(ended.and_then(History::change)))
        }))
    }

    async fn apply(&self, change: Restored) -> Result<Restored> {
        let Some(version) = change.from else {
            return self.delete(&change.key).await.map(|()| change);
        };
        let name = self.name_to_write(&change.key)?;
        let Found { header, value } =
            self.find(&change.key, version.into(), true).await?.ok_or(Error::Changed)?;
        let (record, value) = (header.record().ok_or(Error::Closed)?, value.unwrap_or_default());
        let metadata = record.metadata.clone();
        let write = if record.chunked {
            let links =
                manifest::decode(&value).or(Err(Error::Unusable("its manifest is malformed")))?;
            Write::Chunked(
                Commit::new(
                    UploadName { record: name.clone(), id: header.upload },
                    metadata,
                    links,
                )
                .into(),
            )
        } else {
            Write::Plain(Draft::record(name.clone(), record.size, metadata, value).into())
        };
        self.store(&name, write, None).await.map(|_| change)
    }
}
