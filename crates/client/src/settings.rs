//! A bucket's settings: a record in its annex that only keys with `manage` may sign.
//!
//! A writer relies on what it has read for a short lease, and whoever changes the settings waits that long. So a
//! write that begins after the change has returned follows it.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use dbqs_config::{Configuration, Level, Time, account::annexed_to};
use dbqs_crypto::codec;
use dbqs_dht::protocol::signers::SETTINGS_PREFIX;
use tokio::sync::OnceCell;

use crate::{
    Bucket, Client, Error, Metadata, Result, Rights, Version, internal,
    namespace::check_bucket_name,
};

const LEASE: Duration = Duration::from_secs(1);
/// The writers' clocks may run slower than ours.
const LEASE_MARGIN: Duration = Duration::from_millis(50);
/// Leases that are over are dropped once there are so many.
const MOST_LEASES: usize = 1024;
/// A lock cannot be undone, so a slip of the keyboard must not last for ever.
pub(crate) const LONGEST_LOCK: Duration = Duration::from_secs(100 * 366 * 24 * 3600);
/// Every writer of the bucket reads them once in each lease.
const MOST_BYTES: usize = 64 << 10;
const VERSIONING: &str = "versioning";
const LOCK_MS: &str = "lock-ms";
const UNREADABLE: Error =
    Error::Unusable("it holds the bucket's settings and cannot be read; set them again");

/// Whether a bucket keeps the versions that are replaced or deleted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Versioning {
    /// It has never been on.
    #[default]
    Off,
    /// Every write is kept, and a delete adds a delete marker.
    On,
    /// The versions that have been kept stay. Of the writes from now on, only each key's last one does.
    Suspended,
}

impl Versioning {
    /// `off`, `on` or `suspended`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::On => "on",
            Self::Suspended => "suspended",
        }
    }
}

/// How a bucket's objects are kept.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BucketSettings {
    /// Whether versions are kept.
    pub versioning: Versioning,
    /// How long each new version is locked for. It needs versioning to be on.
    pub lock: Option<Duration>,
    /// What a gateway has noted of the bucket, such as its lifecycle rules.
    pub(crate) notes: Arc<Metadata>,
}

impl BucketSettings {
    fn decode(value: &[u8]) -> Option<Self> {
        let mut notes: Metadata = codec::decode(value).ok()?;
        let name = notes.remove(VERSIONING)?;
        let versioning = [Versioning::Off, Versioning::On, Versioning::Suspended]
            .into_iter()
            .find(|it| it.name() == name)?;
        let lock = notes
            .remove(LOCK_MS)
            .map(|it| it.parse().map(Duration::from_millis))
            .transpose()
            .ok()?;
        Some(Self { versioning, lock, notes: notes.into() })
    }

    fn encode(&self) -> Result<Vec<u8>> {
        let mut metadata = Metadata::clone(&self.notes);
        metadata.insert(VERSIONING.into(), self.versioning.name().into());
        metadata.extend(self.lock.map(|lock| (LOCK_MS.into(), lock.as_millis().to_string())));
        let value = Some(codec::encode(&metadata)).filter(|it| it.len() <= MOST_BYTES);
        value.ok_or(Error::TooLarge { what: "bucket's configuration", limit: MOST_BYTES as u64 })
    }

    fn check(&self, configuration: &Configuration) -> Result<()> {
        let Some(lock) = self.lock else { return Ok(()) };
        if self.versioning != Versioning::On {
            return Err(Error::ChangeRefused(
                "a bucket with a lock needs versioning to be on".into(),
            ));
        }
        if !(Duration::from_secs(1)..=LONGEST_LOCK).contains(&lock) {
            return Err(Error::InvalidArgument(
                "a lock must last from a second to 100 years".into(),
            ));
        }
        check_locks_hold(configuration)
    }
}

/// Fails unless as many servers may lie about the time as about data.
pub(crate) fn check_locks_hold(configuration: &Configuration) -> Result<()> {
    let (f, b) = (configuration.policy().ms_faults, configuration.policy().resilience.byzantine);
    match usize::from(f) >= usize::from(b) {
        true => Ok(()),
        false => Err(Error::ChangeRefused(format!(
            "locks need `ms_faults` to be at least `byzantine`, and this cluster has {f} and {b}"
        ))),
    }
}

/// One read of a bucket's settings, which all that need it share.
struct Lease {
    began: Time,
    settings: OnceCell<BucketSettings>,
}

/// Each bucket's last two leases. The earlier one still runs while the later one's read is under way.
#[derive(Default)]
pub(crate) struct Leases(Mutex<BTreeMap<Arc<str>, [Arc<Lease>; 2]>>);

impl Lease {
    fn is_younger_than(&self, age: Duration) -> bool {
        dbqs_net::now() < self.began + age
    }
}

impl Leases {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<Arc<str>, [Arc<Lease>; 2]>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The settings, if they were read at most `age` ago.
    fn known(&self, bucket: &str, age: Option<Duration>) -> Option<BucketSettings> {
        let leases = self.lock();
        let mut running = leases
            .get(bucket)?
            .iter()
            .rev()
            .filter(|it| age.is_none_or(|age| it.is_younger_than(age)));
        running.find_map(|lease| lease.settings.get().cloned())
    }

    /// A lease that is younger than `age`. Its read may be yet to make.
    fn latest(&self, bucket: &Arc<str>, age: Duration) -> Arc<Lease> {
        let mut leases = self.lock();
        let last = leases.get(bucket).map(|[_, last]| last.clone());
        if let Some(last) = last.as_ref().filter(|it| it.is_younger_than(age)) {
            return last.clone();
        }
        if leases.len() >= MOST_LEASES {
            leases.retain(|_, [_, last]| last.is_younger_than(LEASE));
        }
        let new = Arc::new(Lease { began: dbqs_net::now(), settings: OnceCell::new() });
        leases.insert(bucket.clone(), [last.unwrap_or_else(|| new.clone()), new.clone()]);
        new
    }
}

impl Bucket {
    fn settings_record(&self) -> (Self, String) {
        let annex = self.namespace.annex();
        (
            Self::new(self.client.clone(), &annex.bucket.clone(), annex),
            format!("{SETTINGS_PREFIX}{VERSIONING}"),
        )
    }

    /// The version of the settings' record, and what it says unless it cannot be read.
    async fn read_settings(&self) -> Result<(Option<Version>, Option<BucketSettings>)> {
        let (annex, key) = self.settings_record();
        match annex.get(&key).await {
            Ok(None) => Ok((None, Some(BucketSettings::default()))),
            Ok(Some(found)) => Ok((Some(found.info.version), BucketSettings::decode(&found.value))),
            Err(Error::Unusable(_) | Error::PieceMissing) => {
                Ok((annex.version_of(&key).await?, None))
            }
            Err(error) => Err(error),
        }
    }

    /// Reads the bucket's settings.
    pub async fn settings(&self) -> Result<BucketSettings> {
        self.check_own()?;
        self.read_settings().await?.1.ok_or(UNREADABLE)
    }

    /// Changes the bucket's settings, and returns them. It needs the right `manage`, and takes about a second.
    /// `change` is called again if someone else changes them meanwhile.
    ///
    /// Versioning that has been on is suspended, and never off again. No change touches the locks that are set.
    pub async fn change_settings(
        &self,
        mut change: impl FnMut(&mut BucketSettings),
    ) -> Result<BucketSettings> {
        self.check_own()?;
        self.client.demand(Rights::MANAGE, Some(&self.namespace.bucket)).await?;
        let (annex, key) = self.settings_record();
        let began = dbqs_net::now();
        while dbqs_net::now() - began < self.client.timeout {
            let (version, old) = self.read_settings().await?;
            let configuration = self.client.configuration().await?;
            if configuration.level() < Level::TWO {
                return Err(Error::NeedsUpgrade { feature: "bucket settings" });
            }
            // Settings that cannot be read may have had versioning on.
            let old = old.unwrap_or(BucketSettings {
                versioning: Versioning::Suspended,
                ..Default::default()
            });
            let mut new = old.clone();
            change(&mut new);
            if new.versioning == Versioning::Off && old.versioning != Versioning::Off {
                new.versioning = Versioning::Suspended;
            }
            new.check(&configuration)?;
            match annex.put_if(&key, new.encode()?, version.into()).await {
                Err(
                    Error::ConditionFailed { .. } | Error::Contended { outcome_unknown: false },
                ) => continue,
                written => written?,
            };
            self.client.shared.settings.lock().remove(&self.namespace.bucket);
            if new != old && new.versioning != Versioning::Off {
                tokio::time::sleep(LEASE + LEASE_MARGIN).await;
            }
            return Ok(new);
        }
        Err(Error::Contended { outcome_unknown: false })
    }

    /// Deletes the settings, if there are any, along with the bucket.
    pub(crate) async fn forget_settings(&self) -> Result<()> {
        let (annex, key) = self.settings_record();
        if annex.version_of(&key).await?.is_some() {
            annex.delete(&key).await?;
        }
        self.client.shared.settings.lock().remove(&self.namespace.bucket);
        Ok(())
    }

    /// The settings that a write may rely on, if that takes no read. A hidden bucket has none of its own.
    pub(crate) fn known_settings(&self) -> Option<BucketSettings> {
        let name = &self.namespace.bucket;
        let is_hidden = || annexed_to(name).is_some() || check_bucket_name(name).is_err();
        self.client
            .shared
            .settings
            .known(name, Some(LEASE))
            .or_else(|| is_hidden().then(BucketSettings::default))
    }

    async fn settings_younger_than(&self, age: Duration) -> Result<BucketSettings> {
        let lease = self.client.shared.settings.latest(&self.namespace.bucket, age);
        lease.settings.get_or_try_init(|| Box::pin(self.settings())).await.cloned()
    }

    /// The settings that a write may rely on.
    pub(crate) async fn leased_settings(&self) -> Result<BucketSettings> {
        match self.known_settings() {
            Some(settings) => Ok(settings),
            None => self.settings_younger_than(LEASE).await,
        }
    }

    /// Reads the settings if half of their lease has passed, so that the next write need not wait for that.
    pub(crate) async fn renew_settings(&self) {
        if self.client.shared.settings.known(&self.namespace.bucket, None).is_some() {
            // A failure only leaves the read to that write.
            self.settings_younger_than(LEASE / 2).await.ok();
        }
    }
}

impl Client {
    /// Writes each bucket's settings again. A key that has just been retired can still sign for the epochs before,
    /// so with a faulty server's help it could else turn versioning off.
    pub(crate) async fn confirm_settings(&self) -> Result<()> {
        for name in internal::annexed_buckets(self).await? {
            let Ok(bucket) = self.bucket(&name) else { continue };
            if let (Some(_), Some(settings)) = bucket.read_settings().await? {
                let (annex, key) = bucket.settings_record();
                // A conditional write would stay in the epoch of the version before it.
                let name = annex.name_to_write(&key)?;
                annex
                    .write(
                        &name,
                        annex.draft(name.clone(), &settings.encode()?, Metadata::new())?,
                        None,
                    )
                    .await?;
            }
        }
        Ok(())
    }
}
