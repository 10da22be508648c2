//! The authority's folder.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use dbqs_client::internal::{self, Profile};
use dbqs_config::{
    Configuration, Epoch,
    request::{Change, Request},
};
use dbqs_crypto::{SecretKey, Signed};

use crate::init::{AUTHORITY_PROFILE, FIRST_EPOCH};

pub struct Authority {
    folder: PathBuf,
    pub key: SecretKey,
    valid_for: u32,
}

impl Authority {
    pub fn open(folder: &Path, valid_for: u32) -> Result<Self> {
        let path = folder.join(AUTHORITY_PROFILE);
        ensure!(
            path.exists(),
            "{} is not an authority's folder, as it has no {AUTHORITY_PROFILE}",
            folder.display()
        );
        let Profile { authority, key, .. } = Profile::read(&path)?;
        ensure!(
            key.public() == authority,
            "{}: the secret key is not the authority's",
            path.display()
        );
        Ok(Self { folder: folder.into(), key, valid_for })
    }

    pub fn profile_path(&self) -> PathBuf {
        self.folder.join(AUTHORITY_PROFILE)
    }

    pub fn first_epoch(&self) -> Result<Configuration> {
        let path = self.folder.join(FIRST_EPOCH);
        let bytes =
            std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        Configuration::from_file(self.key.public(), &bytes).with_context(|| {
            format!(
                "{} is damaged, or needs a newer dbqs; restore it from a backup, or upgrade",
                path.display()
            )
        })
    }

    /// The newest configuration that it has seen.
    pub fn recall(&self) -> Result<Configuration> {
        match internal::recall(&self.profile_path())? {
            Some(configuration) => Ok(configuration),
            None => self.first_epoch(),
        }
    }

    /// A generation that no cluster key has had, even one whose recovery was cut short.
    pub fn next_generation(&self, configuration: &Configuration) -> Result<u32> {
        let path = self.folder.join("last-generation");
        let used = std::fs::read_to_string(&path).ok().and_then(|text| text.trim().parse().ok());
        let next = configuration.tip().generation.max(used.unwrap_or(0)) + 1;
        dbqs_files::replace(&path, format!("{next}\n").as_bytes())?;
        Ok(next)
    }

    pub fn sign(&self, configuration: &Configuration, change: Change) -> Result<Signed<Request>> {
        let from = configuration.epoch();
        let until = Epoch(from.0 + u64::from(self.valid_for));
        let request = Request { from, until, nonce: dbqs_crypto::system_bytes()?, change };
        Ok(Signed::new(request, configuration.cluster(), &self.key))
    }
}
