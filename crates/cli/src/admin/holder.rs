//! The folder of one of the authority's keys.
//!
//! One from `dbqs init` or `dbqs found` has a profile of its own. One from `dbqs keygen` has only the key, and
//! takes the cluster and the epoch from the profile in use.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use dbqs_client::{
    Client,
    internal::{self, Cluster, Profile},
};
use dbqs_config::{
    Configuration, Cosigned, Epoch, UnixTime,
    request::{Change, Request},
};
use dbqs_crypto::SecretKey;

use crate::{
    arguments::Global,
    connect,
    init::{AUTHORITY_PROFILE, AUTHORITY_TITLE, FIRST_EPOCH, KEY_FILE},
    output, passphrase,
};

pub struct Holder {
    folder: PathBuf,
    pub key: SecretKey,
    /// Its own, if it has one.
    profile: Option<Profile>,
    /// For how many epochs its requests can run.
    pub valid_for: u32,
}

/// What this machine's clock shows.
pub fn now() -> UnixTime {
    UnixTime::default().plus(std::time::UNIX_EPOCH.elapsed().unwrap_or_default())
}

impl Holder {
    pub fn open(folder: &Path) -> Result<Self> {
        let (path, key_file) = (folder.join(AUTHORITY_PROFILE), folder.join(KEY_FILE));
        ensure!(
            path.exists() || key_file.exists(),
            "{} is not an authority's folder, as it has no {AUTHORITY_PROFILE}, and no key from `dbqs keygen`",
            folder.display()
        );
        let profile =
            path.exists().then(|| Profile::read_with(&path, passphrase::read_key)).transpose()?;
        let key = match &profile {
            Some(profile) => profile.key.clone(),
            None => passphrase::read_key(&key_file)?,
        };
        Ok(Self { folder: folder.into(), key, profile, valid_for: 0 })
    }

    /// Takes the key out of its profile, if it has one.
    pub fn point_to_key_file(&self) -> Result<()> {
        let Some(profile) = &self.profile else { return Ok(()) };
        let text = profile.cluster.render(AUTHORITY_TITLE, Err(KEY_FILE));
        Ok(dbqs_files::replace(&self.folder.join(AUTHORITY_PROFILE), text.as_bytes())?)
    }

    fn profile_path(&self, global: &Global) -> Result<PathBuf> {
        match self.profile {
            Some(_) => Ok(self.folder.join(AUTHORITY_PROFILE)),
            None => connect::find_profile(global),
        }
    }

    /// What its profile says of the cluster.
    pub fn cluster(&self, global: &Global) -> Result<Cluster> {
        Ok(Cluster::read(&self.profile_path(global)?)?)
    }

    pub async fn with_client(
        &self,
        global: &Global,
        work: impl AsyncFnOnce(&Client) -> Result<()>,
    ) -> Result<()> {
        let path = self.profile_path(global)?;
        let Some(profile) = self.profile.clone() else {
            return connect::with_profile(global, &path, work).await;
        };
        let client = internal::open(connect::builder(global), &path, profile)?;
        connect::with_open(global, &path, client, work).await.map_err(|error| {
            match error.downcast_ref() {
                Some(dbqs_client::Error::UnknownAccount { .. }) => {
                    error.context("the secret key is not the authority's, or is no longer")
                }
                _ => error,
            }
        })
    }

    pub fn first_epoch(&self, cluster: &Cluster) -> Result<Configuration> {
        let path = self.folder.join(FIRST_EPOCH);
        let bytes =
            std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        Configuration::from_file(cluster.root, &bytes).with_context(|| {
            format!(
                "{} is damaged, or needs a newer dbqs; restore it from a backup, or upgrade",
                path.display()
            )
        })
    }

    /// The newest configuration that it has seen.
    pub fn recall(&self, global: &Global) -> Result<Configuration> {
        let path = self.profile_path(global)?;
        match internal::recall(&path)? {
            Some(configuration) => Ok(configuration),
            None if self.folder.join(FIRST_EPOCH).exists() => {
                self.first_epoch(&self.cluster(global)?)
            }
            None => anyhow::bail!(
                "no configuration is stored beside {}; run `dbqs status` with it first",
                path.display()
            ),
        }
    }

    /// A generation that no cluster key has had, even one whose making was cut short.
    pub fn next_generation(&self, configuration: &Configuration) -> Result<u32> {
        let path = self.folder.join("last-generation");
        let used = std::fs::read_to_string(&path).ok().and_then(|text| text.trim().parse().ok());
        let next = configuration.warrant().unverified().generation.max(used.unwrap_or(0)) + 1;
        dbqs_files::replace(&path, format!("{next}\n").as_bytes())?;
        Ok(next)
    }

    /// Like `check`. A key from `dbqs keygen` gets only a warning, as it may have joined the authority since.
    pub fn check_offline(&self, configuration: &Configuration) -> Result<()> {
        let checked = self.check(configuration);
        if checked.is_err() && self.profile.is_none() {
            let epoch = configuration.epoch();
            output::warn(&format!("as of epoch {epoch}, this key is not one of the authority's"));
            return Ok(());
        }
        checked
    }

    /// Fails unless the key is the authority's.
    pub fn check(&self, configuration: &Configuration) -> Result<()> {
        ensure!(
            configuration.authority().keys.contains(&self.key.public()),
            "{}: the secret key is not the authority's, or is no longer",
            self.folder.display()
        );
        Ok(())
    }

    pub fn sign(&self, configuration: &Configuration, change: Change) -> Result<Cosigned<Request>> {
        let from = configuration.epoch();
        let until = Epoch(from.0 + u64::from(self.valid_for));
        let request = Request {
            from,
            until,
            nonce: Request::nonce(now(), dbqs_crypto::system_bytes()?),
            change,
        };
        Ok(Cosigned::unsigned(request).signed_by(configuration.cluster(), &self.key))
    }
}
