//! Lets another account read a bucket. Imported shares are kept beside the profile.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use dbqs_config::{
    Configuration,
    account::{AccountChange, Credential, Rights, ShareName},
    cluster_id,
};
use dbqs_crypto::{EncryptionKey, Hash, PublicKey, Purpose, SecretKey, Signed};
use dbqs_dht::protocol::message::ReadToken;
use dbqs_files::{FileError, from_token, to_token};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};

use crate::{
    Bucket, Client, Error, ListOptions, Result,
    driver::{self, Input},
    exchange::Exchange,
    namespace::{Namespace, check_bucket_name},
    profile::Profile,
};

/// The format of a token that a first key has signed, which is the only one of level 1. Servers are shown it.
const SIGNED_FORMAT: &str = "dbqs-share-1";
/// That of a listed share, where the configuration holds the permission.
const LISTED_FORMAT: &str = "dbqs-share-2";
/// An account that was granted a moment ago may be in an epoch that we have yet to hear of.
const NEW_ACCOUNT_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct SignedShare {
    token: Signed<ReadToken>,
    /// The bucket's key, which only the reader can unwrap.
    wrapped_key: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct ListedShare {
    cluster: Hash,
    claim: ReadToken,
    /// The key that has made it.
    sharer: PublicKey,
    /// The bucket's key, for each key of the reader that may use it.
    wrapped_keys: BTreeMap<PublicKey, Vec<u8>>,
}

/// A bucket that this account lets another read.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ShareInfo {
    /// The bucket's name.
    pub bucket: String,
    /// The name of the account that may read it.
    pub reader: String,
    /// The name of the key that has shared it, with which the share ends.
    pub key: String,
}

pub(crate) struct Shares {
    path: PathBuf,
    cluster: Hash,
    imported: Mutex<BTreeMap<String, Namespace>>,
}

/// Gives the bucket that a token is for, and the permission that servers must be shown, if any.
pub fn open(
    cluster: &Hash,
    text: &str,
    reader: &SecretKey,
) -> Result<(Option<Signed<ReadToken>>, Namespace)> {
    let invalid = |why: &str| Error::InvalidArgument(format!("the token {why}"));
    let (token, mut share) = match from_token(SIGNED_FORMAT, text) {
        Some(SignedShare { token, wrapped_key }) => {
            let claim = token.check(cluster, &token.unverified().owner).cloned();
            let claim = claim.map_err(|_| invalid("is not of this cluster"))?;
            let (sharer, wrapped_keys) = (claim.owner, [(claim.reader, wrapped_key)].into());
            (Some(token), ListedShare { cluster: *cluster, claim, sharer, wrapped_keys })
        }
        None => {
            let share = from_token(LISTED_FORMAT, text);
            (None, share.ok_or_else(|| invalid("is not whole, or not from `dbqs share`"))?)
        }
    };
    if share.cluster != *cluster {
        return Err(invalid("is not of this cluster"));
    }
    let unwrap =
        |it| EncryptionKey::unwrap(&share.claim.digest(cluster), &share.sharer, reader, it).ok();
    let key = share.wrapped_keys.remove(&reader.public()).and_then(unwrap);
    let key = key.ok_or_else(|| {
        invalid("was made for another account, or before this key; ask for a new one")
    })?;
    Ok((
        token,
        Namespace { owner: share.claim.owner, bucket: share.claim.bucket.as_str().into(), key },
    ))
}

impl Shares {
    pub fn load(profile_path: &Path, profile: &Profile, driver: &driver::Handle) -> Result<Self> {
        let shares = Self {
            path: profile_path.with_added_extension("shares"),
            cluster: cluster_id(&profile.cluster.root),
            imported: Mutex::default(),
        };
        for (line, number) in
            shares.text()?.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty())
        {
            let (name, token) = line.trim().split_once(char::is_whitespace).unwrap_or_default();
            let at_line = |error: Error| FileError {
                line: Some(number),
                ..FileError::new(&shares.path, error)
            };
            let (token, namespace) = open(&shares.cluster, token, &profile.key).map_err(at_line)?;
            shares.add(name, token, namespace, driver);
        }
        Ok(shares)
    }

    fn text(&self) -> Result<String> {
        Ok(if self.path.exists() {
            dbqs_files::read_text(&self.path)?.to_string()
        } else {
            String::new()
        })
    }

    fn imported(&self) -> MutexGuard<'_, BTreeMap<String, Namespace>> {
        self.imported.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get(&self, name: &str) -> Option<Namespace> {
        self.imported().get(name).cloned()
    }

    pub fn names(&self) -> Vec<String> {
        self.imported().keys().cloned().collect()
    }

    fn add(
        &self,
        name: &str,
        token: Option<Signed<ReadToken>>,
        namespace: Namespace,
        driver: &driver::Handle,
    ) {
        token.map(|token| driver.inputs.send(Input::AddToken(token.into())));
        self.imported().insert(name.into(), namespace);
    }
}

impl Bucket {
    /// Lets the account of this name read and list the bucket, now and later, and gives the token for that.
    ///
    /// The token is of use only to the keys that the reader has now, and that may read all its buckets. So it
    /// needs no secret channel.
    ///
    /// Between two accounts that have only their first keys, the token itself is the permission, as at level 1: it
    /// works at once, and is on no list. Otherwise this is [`share_listed`](Self::share_listed).
    pub async fn share(&self, account: &str) -> Result<String> {
        self.share_as(account, false).await
    }

    /// Like [`share`](Self::share), and always enters the share in the list of [`Client::shares`]. It needs
    /// level 2 and [`Rights::MANAGE`], and waits for an epoch.
    pub async fn share_listed(&self, account: &str) -> Result<String> {
        self.share_as(account, true).await
    }

    async fn share_as(&self, account: &str, must_list: bool) -> Result<String> {
        self.check_own()?;
        let (mut configuration, reader) = self.client.find_account(account).await?;
        let (bucket, sharer) = (self.namespace.bucket.to_string(), &self.client.shared.profile.key);
        let (roster, owner) = (configuration.roster(), self.namespace.owner);
        let is_listed = must_list
            || roster.keys.values().any(|key| [owner, reader].contains(&key.account))
            || roster.is_shared(&ShareName { owner, bucket: bucket.clone(), reader }).is_some();
        if is_listed {
            self.client.configuration_for_managing("listed shares").await?;
            let change = AccountChange::Share { bucket: bucket.clone(), reader };
            configuration = self.client.manage(change, None).await?;
        }
        let (cluster, claim) = (*configuration.cluster(), ReadToken { owner, bucket, reader });
        let wrap = |key: PublicKey| {
            let wrapped = self.namespace.key.wrap(
                &claim.digest(&cluster),
                sharer,
                &key,
                dbqs_crypto::system_bytes()?,
            );
            wrapped
                .map_err(|_| Error::InvalidArgument(format!("a key of {account:?} is not valid")))
        };
        if !is_listed {
            let wrapped_key = wrap(reader)?;
            return Ok(to_token(
                SIGNED_FORMAT,
                &SignedShare { token: Signed::new(claim, &cluster, sharer), wrapped_key },
            ));
        }
        let may_use = |it: &Credential| it.retired.is_none() && it.grant.allows(Rights::READ, None);
        let keys = configuration.roster().keys_of(reader).filter(|it| may_use(&it.1));
        let wrapped_keys = keys.map(|(key, _)| Ok((key, wrap(key)?))).collect::<Result<_>>()?;
        Ok(to_token(
            LISTED_FORMAT,
            &ListedShare { cluster, claim, sharer: sharer.public(), wrapped_keys },
        ))
    }

    /// Takes a share back, also one that is on no list. It returns once an epoch holds the change.
    ///
    /// The reader keeps the bucket's encryption key, so it can still read what a faulty server hands it.
    pub async fn unshare(&self, account: &str) -> Result<()> {
        self.check_own()?;
        self.client.configuration_for_managing("listed shares").await?;
        let (_, reader) = self.client.find_account(account).await?;
        let change = AccountChange::Unshare { bucket: self.namespace.bucket.to_string(), reader };
        self.client.manage(change, None).await.map(drop)
    }
}

impl Client {
    /// The configuration is fresh, so the name is not that of a revoked account.
    async fn find_account(&self, name: &str) -> Result<(Arc<Configuration>, PublicKey)> {
        let mut exchange = Exchange::new(self);
        self.fresh_configuration().await?;
        let deadline = tokio::time::Instant::now() + NEW_ACCOUNT_PATIENCE;
        loop {
            let configuration = exchange.configuration().await?;
            if let Some(account) = configuration.roster().account_named(name) {
                return Ok((configuration, account));
            }
            let unknown =
                |_| Error::InvalidArgument(format!("there is no such account as {name:?}"));
            tokio::time::timeout_at(deadline, exchange.next()).await.map_err(unknown)??;
        }
    }

    /// The shares that the account has made and that are in force, as far as they are listed. See
    /// [`Bucket::share`].
    pub async fn shares(&self) -> Result<Vec<ShareInfo>> {
        let configuration = self.fresh_configuration().await?;
        let roster = configuration.roster();
        let own = roster.shares.iter().filter(|it| it.0.owner == self.shared.profile.account);
        let described = own.filter_map(|(name, share)| {
            let key = roster.live_credential(&share.by?)?.grant.name.clone();
            let reader = roster.accounts.get(&name.reader).filter(|it| !it.revoked)?.name.clone();
            Some(ShareInfo { bucket: name.bucket.clone(), reader, key })
        });
        Ok(described.collect())
    }

    /// Makes a bucket that was shared with this account readable under `name`, also for later
    /// clients of the same profile. The name must not be in use.
    pub async fn import_share(&self, token: &str, name: &str) -> Result<Bucket> {
        check_bucket_name(name)?;
        let shares = &self.shared.shares;
        let (signed, namespace) = open(&shares.cluster, token, &self.shared.profile.key)?;
        match shares.get(name) {
            Some(known) if (known.owner, &known.bucket) == (namespace.owner, &namespace.bucket) => {
            }
            None if self
                .bucket(name)?
                .list_with(ListOptions::default().expecting(1))
                .try_next()
                .await?
                .is_none() =>
            {
                let earlier: String =
                    shares.text()?.lines().flat_map(|line| [line, "\n"]).collect();
                dbqs_files::replace(
                    &shares.path,
                    format!("{earlier}{name} {}\n", *dbqs_files::unwrap_token(token)).as_bytes(),
                )?;
                shares.add(name, signed, namespace, &self.shared.driver);
            }
            _ => {
                return Err(Error::InvalidArgument(format!(
                    "the name {name} is in use; choose another"
                )));
            }
        }
        self.bucket(name)
    }
}
