//! Lets another account read a bucket. Imported shares are kept beside the profile.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use dbqs_config::cluster_id;
use dbqs_crypto::{EncryptionKey, Hash, Purpose, SecretKey, Signed, codec};
use dbqs_dht::protocol::message::ReadToken;
use dbqs_files::FileError;
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};

use crate::{
    Bucket, Client, Error, ListOptions, Result,
    driver::{self, Input},
    exchange::Exchange,
    namespace::{Namespace, check_bucket_name},
    profile::Profile,
};

/// Begins the text of a token, and names its format.
const PREFIX: &str = "dbqs-share-1:";
/// An account that was granted a moment ago may be in an epoch that we have yet to hear of.
const NEW_ACCOUNT_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Share {
    token: Signed<ReadToken>,
    /// The bucket's key, which only the reader can unwrap.
    wrapped_key: Vec<u8>,
}

pub(crate) struct Shares {
    path: PathBuf,
    cluster: Hash,
    imported: Mutex<BTreeMap<String, Namespace>>,
}

pub fn open(
    cluster: &Hash,
    text: &str,
    reader: &SecretKey,
) -> Result<(Signed<ReadToken>, Namespace)> {
    let invalid = |why: &str| Error::InvalidArgument(format!("the token {why}"));
    let text = dbqs_files::unwrap_token(text);
    let decoded =
        text.strip_prefix(PREFIX).and_then(|it| codec::decode(&hex::decode(it).ok()?).ok());
    let Share { token, wrapped_key } =
        decoded.ok_or_else(|| invalid("is not whole, or not from `dbqs share`"))?;
    let claim = token
        .check(cluster, &token.unverified().owner)
        .map_err(|_| invalid("is not of this cluster"))?;
    let key = EncryptionKey::unwrap(&claim.digest(cluster), &claim.owner, reader, wrapped_key).ok();
    let key = key
        .filter(|_| claim.reader == reader.public())
        .ok_or_else(|| invalid("was made for another account"))?;
    let namespace = Namespace { owner: claim.owner, bucket: claim.bucket.as_str().into(), key };
    Ok((token, namespace))
}

impl Shares {
    pub fn load(profile_path: &Path, profile: &Profile, driver: &driver::Handle) -> Result<Self> {
        let shares = Self {
            path: profile_path.with_added_extension("shares"),
            cluster: cluster_id(&profile.authority),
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
        token: Signed<ReadToken>,
        namespace: Namespace,
        driver: &driver::Handle,
    ) {
        driver.inputs.send(Input::AddToken(token.into())).ok();
        self.imported().insert(name.into(), namespace);
    }
}

impl Bucket {
    /// A token with which the account of this name can read and list the bucket, now and later.
    ///
    /// It is of no use to anyone else, so it needs no secret channel. It cannot be taken back,
    /// except by revoking that account.
    pub async fn share(&self, account: &str) -> Result<String> {
        self.check_own()?;
        let mut exchange = Exchange::new(&self.client);
        // A read proves the configuration fresh, so that the name is not that of a revoked key.
        self.head(account).await?;
        let deadline = tokio::time::Instant::now() + NEW_ACCOUNT_PATIENCE;
        let (reader, cluster) = loop {
            let configuration = exchange.configuration().await?;
            let mut accounts = configuration.roster().accounts.iter();
            if let Some((key, _)) = accounts.find(|(_, it)| it.name == account && !it.revoked) {
                break (*key, *configuration.cluster());
            }
            let unknown =
                |_| Error::InvalidArgument(format!("there is no such account as {account:?}"));
            tokio::time::timeout_at(deadline, exchange.next()).await.map_err(unknown)??;
        };
        let (owner, claim) = (
            &self.client.shared.key,
            ReadToken {
                owner: self.namespace.owner,
                bucket: self.namespace.bucket.to_string(),
                reader,
            },
        );
        let salt = dbqs_crypto::system_bytes()?;
        let wrapped_key = self.namespace.key.wrap(&claim.digest(&cluster), owner, &reader, salt);
        let wrapped_key = wrapped_key
            .map_err(|_| Error::InvalidArgument(format!("the key of {account:?} is not valid")))?;
        let share = Share { token: Signed::new(claim, &cluster, owner), wrapped_key };
        Ok(format!("{PREFIX}{}", hex::encode(codec::encode(&share))))
    }
}

impl Client {
    /// Makes a bucket that was shared with this account readable under `name`, also for later
    /// clients of the same profile. The name must not be in use.
    pub async fn import_share(&self, token: &str, name: &str) -> Result<Bucket> {
        check_bucket_name(name)?;
        let shares = &self.shared.shares;
        let (signed, namespace) = open(&shares.cluster, token, &self.shared.key)?;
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
