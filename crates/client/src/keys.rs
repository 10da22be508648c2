//! An account's keys: making, listing and retiring them.

use std::{collections::BTreeSet, path::Path};

use dbqs_config::{
    Configuration,
    account::{AccountChange, AccountRequest, Credential, Grant, Rights},
    request::{Flaw, Refusal},
};
use dbqs_crypto::PublicKey;

use crate::{Client, Error, Result, namespace::check_bucket_name, profile::Cluster, remembered};

/// What a new key may do. The default is to read, write and delete, in all buckets.
#[derive(Debug, Clone)]
#[must_use]
pub struct KeyOptions {
    buckets: Option<BTreeSet<String>>,
    rights: Rights,
}

/// One key of an account.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyInfo {
    /// The account's name.
    pub account: String,
    /// The key's name. An account's first key is `first`.
    pub name: String,
    /// In hexadecimal.
    pub public_key: String,
    /// Its buckets, or `None` if it is for all.
    pub buckets: Option<Vec<String>>,
    /// What it may do there.
    pub rights: Rights,
    /// The first epoch in which it no longer counts, if it has been retired.
    pub retired_in: Option<u64>,
}

impl Default for KeyOptions {
    fn default() -> Self {
        Self { buckets: None, rights: Rights::READ | Rights::WRITE | Rights::DELETE }
    }
}

impl KeyOptions {
    /// Confines the key to this bucket, and to any others that are named so. It can have 16.
    pub fn bucket(mut self, name: impl Into<String>) -> Self {
        self.buckets.get_or_insert_default().insert(name.into());
        self
    }

    /// Gives it these rights, and no others.
    pub fn rights(self, rights: Rights) -> Self {
        Self { rights, ..self }
    }

    pub(crate) fn into_grant(self, name: &str) -> Result<Grant> {
        dbqs_config::check_name(name).map_err(|error| Error::InvalidArgument(error.to_string()))?;
        self.buckets.iter().flatten().try_for_each(|it| check_bucket_name(it))?;
        let grant = Grant { name: name.into(), buckets: self.buckets, rights: self.rights };
        if grant.is_valid() {
            Ok(grant)
        } else {
            Err(Error::InvalidArgument(Flaw::Grant.to_string()))
        }
    }
}

fn describe(configuration: &Configuration, key: PublicKey, credential: Credential) -> KeyInfo {
    let Credential { account, grant, retired, .. } = credential;
    KeyInfo {
        account: configuration
            .roster()
            .accounts
            .get(&account)
            .map(|it| it.name.clone())
            .unwrap_or_default(),
        name: grant.name.clone(),
        public_key: key.to_string(),
        buckets: grant.buckets.clone().map(Vec::from_iter),
        rights: grant.rights,
        retired_in: retired.map(|epoch| epoch.0),
    }
}

impl Client {
    /// The key that this client acts with.
    pub async fn whoami(&self) -> Result<KeyInfo> {
        let (configuration, key) =
            (self.fresh_configuration().await?, self.shared.profile.key.public());
        let credential = configuration.roster().live_credential(&key);
        credential
            .map(|it| describe(&configuration, key, it))
            .ok_or(Error::UnknownAccount { outcome_unknown: false })
    }

    /// Every key that the account has or had: the first, and then the others by name.
    pub async fn keys(&self) -> Result<Vec<KeyInfo>> {
        let configuration = self.fresh_configuration().await?;
        let keys = configuration.roster().keys_of(self.shared.profile.account);
        let mut keys = Vec::from_iter(keys.map(|(key, it)| describe(&configuration, key, it)));
        if let Some((_, later)) = keys.split_first_mut() {
            later.sort_by(|a, b| {
                (&a.name, b.retired_in.is_some()).cmp(&(&b.name, a.retired_in.is_some()))
            });
        }
        Ok(keys)
    }

    /// Adds a key to the account, and writes its profile to a new file. It returns once an epoch holds the key.
    ///
    /// This client's key needs [`Rights::MANAGE`], and can hand on only rights and buckets that it has itself.
    /// The profile is left in place unless the key is known to be refused.
    pub async fn create_key(
        &self,
        name: &str,
        options: KeyOptions,
        profile: impl AsRef<Path>,
    ) -> Result<()> {
        let (grant, path) = (options.into_grant(name)?, profile.as_ref());
        let configuration = self.configuration_for_managing("keys").await?;
        let mut new = self.shared.profile.for_new_key(&grant).ok_or(Refusal::BeyondOwnRights)?;
        new.cluster = Cluster::of(&configuration);
        new.create(path, name)?;
        let consent = Some(AccountRequest::consent(&new.key, &new.account));
        let added = self.manage(AccountChange::AddKey(new.key.public(), grant), consent).await;
        match &added {
            Ok(configuration) => remembered::store(&remembered::path_for(path), configuration),
            Err(error) if !error.outcome_unknown() => drop(std::fs::remove_file(path)),
            Err(_) => {}
        }
        added.map(drop)
    }

    /// Retires a key for good, which may be this client's own. It returns once an epoch holds the change.
    ///
    /// All that the key has written stays. The shares that it has made end, and keys that it has made do not.
    pub async fn retire_key(&self, name: &str) -> Result<()> {
        let configuration = self.configuration_for_managing("keys").await?;
        let mut keys = configuration.roster().keys_of(self.shared.profile.account);
        let live = keys.find(|(_, it)| it.grant.name == name && it.retired.is_none());
        let key = live.ok_or(Refusal::NoSuchKey)?.0;
        match self.manage(AccountChange::RetireKey(key), None).await {
            // No server tells a retired key of the epoch that has retired it.
            Err(Error::UnknownAccount { outcome_unknown: true })
                if key == self.shared.profile.key.public() =>
            {
                Ok(())
            }
            Ok(_) => {
                // The key is retired whether or not this key can reach every bucket.
                self.confirm_settings().await.ok();
                Ok(())
            }
            Err(error) => Err(error),
        }
    }
}
