//! The one way by which a record is written: plainly, or as a kept version if the bucket's settings say so.

use dbqs_config::UnixTime;
use dbqs_dht::{
    client::{
        Done, Inspected, Task,
        jobs::{self, Keep, Keeping, Refused, Write},
    },
    protocol::{
        entry::{Origin, UNLOCKED},
        object::{Draft, Name, VerifiedHeader},
    },
};
use futures_util::future::{join, try_join};

use crate::{
    Bucket, BucketSettings, Error, Result, Rights, Version, Versioning, settings::check_locks_hold,
};

/// What a write knows after its first round.
pub(crate) struct FirstRound {
    settings: BucketSettings,
    inspected: Inspected,
}

impl From<Refused> for Error {
    fn from(Refused(record): Refused) -> Self {
        Self::ConditionFailed { current: record.as_ref().map(Version::of) }
    }
}

impl Bucket {
    async fn inspect(&self, name: &Name, is_plain: bool) -> Result<Inspected> {
        // A stamp alone is cheaper, and a write that is not kept needs no more.
        let task =
            if is_plain { Task::NextVersion(name.clone()) } else { Task::Inspect(name.clone()) };
        match self.client.run(task).await? {
            Done::Inspected(inspected) => Ok(*inspected),
            Done::NextVersion(next) => Ok(Inspected { next, highest: None }),
            _ => Err(Error::Closed),
        }
    }

    /// Picks a write's version, and reads the bucket's settings alongside if need be.
    pub(crate) async fn first_round(&self, name: &Name) -> Result<FirstRound> {
        let (settings, inspected) = match self.known_settings() {
            Some(settings) => {
                let inspected = self.inspect(name, settings.versioning == Versioning::Off).await?;
                (settings, inspected)
            }
            None => try_join(self.leased_settings(), self.inspect(name, false)).await?,
        };
        Ok(FirstRound { settings, inspected })
    }

    /// Writes a tombstone, or a record that holds its value.
    pub(crate) async fn write(
        &self,
        name: &Name,
        draft: Draft,
        first: Option<FirstRound>,
    ) -> Result<Version> {
        self.store(name, Write::Plain(draft.into()), first).await
    }

    /// Writes the record `name`. `first` is the write's first round, if that has been made.
    pub(crate) async fn store(
        &self,
        name: &Name,
        write: Write,
        first: Option<FirstRound>,
    ) -> Result<Version> {
        let is_plain = |it: BucketSettings| {
            it.versioning == Versioning::Off && self.keep_until <= Some(UNLOCKED)
        };
        if first.is_none() && self.known_settings().is_some_and(is_plain) {
            return self.store_plainly(name, write, None).await;
        }
        // Boxed, so that the usual write does not carry the state of the others.
        Box::pin(async move {
            // An only writer's own last version takes the place of a first round.
            if first.is_none() && self.is_only_writer() && is_plain(self.leased_settings().await?) {
                return self.store_plainly(name, write, None).await;
            }
            let FirstRound { settings, inspected } = match first {
                Some(first) => first,
                None => self.first_round(name).await?,
            };
            match is_plain(settings.clone()) {
                true => self.store_plainly(name, write, Some(inspected)).await,
                false => self.keep(name, write, &settings, inspected).await,
            }
        })
        .await
    }

    async fn store_plainly(
        &self,
        name: &Name,
        write: Write,
        inspected: Option<Inspected>,
    ) -> Result<Version> {
        let (client, picked) = (&self.client, inspected.map(|it| it.next));
        self.in_order(&name.key, |after| async move {
            // An only writer's earlier write may have ended after the version was picked.
            let picked = picked.filter(|picked| Some(*picked) > after);
            match write {
                Write::Plain(draft) => {
                    let task = match picked {
                        Some(version) => Task::Store(draft.at_version(version)),
                        None => Task::Write { draft: *draft, after },
                    };
                    let done = match after {
                        Some(_) => Box::pin(join(client.run(task), self.renew_settings())).await.0,
                        None => client.run(task).await,
                    };
                    let Done::Written(version) = done? else { return Err(Error::Closed) };
                    Ok(version)
                }
                Write::Chunked(commit) => {
                    let commit = picked.into_iter().fold(*commit, jobs::Commit::at_version);
                    Box::pin(client.run_job(commit)).await
                }
                Write::Conditional(write) => {
                    Ok(Box::pin(join(client.run_job(*write), self.renew_settings())).await.0??)
                }
            }
        })
        .await
    }

    /// How a write is kept under these settings.
    async fn keeping(&self, settings: &BucketSettings, is_delete: bool) -> Result<Keeping> {
        let now = dbqs_net::wall_clock();
        let keep_until = self.keep_until.or(settings.lock.map(|lock| now.plus(lock)));
        // A delete marker holds nothing that a lock could save.
        let keep_until = keep_until.filter(|_| !is_delete).unwrap_or(UNLOCKED);
        if self.keep_until > Some(UNLOCKED) {
            check_lockable(settings, keep_until)?;
        }
        if keep_until > UNLOCKED {
            check_locks_hold(&*self.client.configuration().await?)?;
            self.client.demand(Rights::LOCK, Some(&self.namespace.bucket)).await?;
        }
        let is_null = settings.versioning != Versioning::On || self.null_since.is_some();
        let written = self.null_since.unwrap_or(now);
        Ok(Keeping {
            origin: Origin { author: self.client.shared.public_key, written, is_null },
            keep_until,
        })
    }

    async fn keep(
        &self,
        name: &Name,
        write: Write,
        settings: &BucketSettings,
        inspected: Inspected,
    ) -> Result<Version> {
        let keeping = self.keeping(settings, write.is_delete()).await?;
        let unkept =
            inspected.highest.clone().filter(|it| it.is_unkept_value() && !keeping.origin.is_null);
        let mut inspected = Some(inspected);
        if let Some(unkept) = unkept {
            self.demand_to_adopt().await?;
            if is_chunked_at_level_1(&unkept) {
                self.upload_again(&name.key, Version::of(&unkept), UNLOCKED).await?;
                inspected = None;
            }
        }
        self.forget_last_version(&name.key).await?;
        let version = match self
            .client
            .run_job(jobs::write(name.clone(), write, keeping, inspected))
            .await?
        {
            Keep::Done(header) => Version::of(&header),
            Keep::Refused(refused) => return Err(refused.into()),
            Keep::OfLevel1(_) | Keep::Absent => {
                return Err(Error::Contended { outcome_unknown: false });
            }
        };
        if settings.versioning == Versioning::Suspended {
            // A key that may not remove them leaves them, and so does a lock.
            self.remove_null_versions_below(&name.key, version).await.ok();
        }
        Ok(version)
    }

    async fn demand_to_adopt(&self) -> Result<()> {
        self.client.demand(Rights::READ, Some(&self.namespace.bucket)).await.map_err(|error| match error {
            Error::MissingRight { .. } => Error::ChangeRefused(
                "the key's value is from before versioning, and keeping it needs the right read; nothing was written".into(),
            ),
            other => other,
        })
    }
}

/// Whether the value has chunks that no entry can keep.
pub(crate) fn is_chunked_at_level_1(header: &VerifiedHeader) -> bool {
    header.is_manifest() && header.upload.is_none()
}

/// Fails unless a caller may ask for this lock.
pub(crate) fn check_lockable(settings: &BucketSettings, keep_until: UnixTime) -> Result<()> {
    if keep_until > dbqs_net::wall_clock().plus(crate::settings::LONGEST_LOCK) {
        return Err(Error::InvalidArgument("a lock may last for at most 100 years".into()));
    }
    match settings.versioning {
        Versioning::On => Ok(()),
        _ => Err(Error::ChangeRefused(
            "a lock needs versioning to be on; see `dbqs bucket set`".into(),
        )),
    }
}
