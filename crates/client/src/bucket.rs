use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use dbqs_crypto::{EncryptionKey, Hash, codec};
use dbqs_dht::{
    client::{Done, Task},
    message::Target,
    object::{self, Draft, Header, Name},
};
use serde::{Deserialize, Serialize};

use crate::{
    Client, Error, Location, Metadata, Object, ObjectInfo, ReplicaState, Result, Version,
    only_writer::LastVersions,
};

const UNREADABLE: Error = Error::Unusable("does not decrypt with this account's key");

/// A namespace of keys. Reads and writes of each key are linearizable.
///
/// A key is 1 to 1,024 bytes of UTF-8, kept byte for byte. Servers see keys and sizes, but neither
/// values nor metadata.
#[derive(Clone)]
pub struct Bucket {
    client: Client,
    name: Arc<str>,
    encryption: EncryptionKey,
    last_versions: Option<Arc<LastVersions>>,
}

/// The plain text of a record's metadata.
#[derive(Serialize, Deserialize)]
struct Details {
    modified_ms: u64,
    metadata: Metadata,
}

/// Binds a ciphertext to its record, and to its place there.
fn context(name: &Name, part: &str) -> Hash {
    Hash::of("dbqs encryption context", &(name, part))
}

impl Bucket {
    pub(crate) fn new(client: Client, name: &str) -> Result<Self> {
        dbqs_config::check_name(name)
            .map_err(|it| Error::InvalidArgument(format!("bucket {it}")))?;
        let encryption = EncryptionKey::for_bucket(&client.shared.key, name);
        Ok(Self { client, name: name.into(), encryption, last_versions: None })
    }

    /// The bucket's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A handle that declares itself, with its clones, the only writer of the keys that it writes.
    ///
    /// Its first write to a key takes two rounds, and later ones take one. If the claim is false, a
    /// write fails with [`Error::OtherWriter`]; none is lost silently.
    #[must_use]
    pub fn only_writer(&self) -> Self {
        Self { last_versions: Some(Arc::default()), ..self.clone() }
    }

    /// Stores a value of up to 1 MiB. It is synced to a quorum's disks when this returns.
    pub async fn put(&self, key: &str, value: impl Into<Bytes>) -> Result<Version> {
        self.put_with_metadata(key, value, Metadata::new()).await
    }

    /// Like [`Bucket::put`], with metadata.
    pub async fn put_with_metadata(
        &self,
        key: &str,
        value: impl Into<Bytes>,
        metadata: Metadata,
    ) -> Result<Version> {
        let (name, value) = (self.name_of(key)?, value.into());
        if value.len() > object::MAX_VALUE_BYTES {
            return Err(Error::TooLarge { what: "value", limit: object::MAX_VALUE_BYTES as u64 });
        }
        if codec::encode(&metadata).len() > object::MAX_METADATA_BYTES {
            let limit = object::MAX_METADATA_BYTES as u64;
            return Err(Error::TooLarge { what: "metadata", limit });
        }
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let details = Details { modified_ms: since_1970.as_millis() as u64, metadata };
        let details = self.encrypt(&context(&name, "metadata"), &codec::encode(&details))?;
        let stored = self.encrypt(&context(&name, "value"), &value)?;
        self.write(key, Draft::record(name, value.len() as u64, details, stored)).await
    }

    /// Reads a value, or `None` if the key has none.
    pub async fn get(&self, key: &str) -> Result<Option<Object>> {
        let name = self.name_of(key)?;
        let task = Task::Read { target: Target::Record(name.clone()), with_value: true };
        let Some(found) = self.client.read(task).await? else { return Ok(None) };
        let stored = found.value.unwrap_or_default().into();
        let value =
            self.encryption.decrypt(&context(&name, "value"), stored).or(Err(UNREADABLE))?;
        Ok(Some(Object { info: self.describe(name, &found.header)?, value: value.into() }))
    }

    /// Reads all but the value.
    pub async fn head(&self, key: &str) -> Result<Option<ObjectInfo>> {
        let name = self.name_of(key)?;
        let task = Task::Read { target: Target::Record(name.clone()), with_value: false };
        self.client.read(task).await?.map(|found| self.describe(name, &found.header)).transpose()
    }

    /// Deletes a key. It succeeds also if the key has no value.
    pub async fn delete(&self, key: &str) -> Result<()> {
        self.write(key, Draft::tombstone(self.name_of(key)?)).await.map(drop)
    }

    /// Asks each of the key's replicas what it holds. This is for diagnosis: it is not a read.
    pub async fn locate(&self, key: &str) -> Result<Location> {
        let task = Task::Locate(Target::Record(self.name_of(key)?));
        let Done::Located(located) = self.client.run(task).await? else {
            return Err(Error::Closed);
        };
        let replicas = located.replicas.into_iter().map(|(server, held)| {
            let state = match held {
                Ok(None) => ReplicaState::Absent,
                Ok(Some(it)) if it.is_tombstone() => {
                    ReplicaState::Deleted(Version(it.stamp().version))
                }
                Ok(Some(it)) => ReplicaState::Holds(Version(it.stamp().version)),
                Err(shortfall) => ReplicaState::Unknown(shortfall.to_string()),
            };
            (server, state)
        });
        Ok(Location { epoch: located.epoch.0, replicas: replicas.collect() })
    }

    fn name_of(&self, key: &str) -> Result<Name> {
        if !(1..=object::MAX_KEY_BYTES).contains(&key.len()) {
            return Err(Error::InvalidArgument(format!(
                "a key must be 1 to {} bytes long, and this one has {}",
                object::MAX_KEY_BYTES,
                key.len()
            )));
        }
        let account = self.client.shared.account;
        Ok(Name { account, bucket: self.name.to_string(), key: key.into() })
    }

    fn encrypt(&self, context: &Hash, plain: &[u8]) -> Result<Bytes> {
        let sealed = self.encryption.encrypt(context, plain, rand::random());
        Ok(sealed.or(Err(Error::Unusable("cannot be encrypted")))?.into())
    }

    fn describe(&self, name: Name, header: &Header) -> Result<ObjectInfo> {
        let record = header.record().ok_or(UNREADABLE)?;
        let plain = self.encryption.decrypt(&context(&name, "metadata"), record.metadata.to_vec());
        let details: Details = codec::decode(&plain.or(Err(UNREADABLE))?).or(Err(UNREADABLE))?;
        let modified =
            SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(details.modified_ms));
        Ok(ObjectInfo {
            key: name.key,
            size: record.size,
            version: Version(record.version),
            modified: modified.unwrap_or(SystemTime::UNIX_EPOCH),
            metadata: details.metadata,
        })
    }

    async fn write(&self, key: &str, draft: Draft) -> Result<Version> {
        let mut last = match &self.last_versions {
            Some(versions) => Some(self.client.in_turn(versions.lock(key)).await?),
            None => None,
        };
        // Taken, not read: after a write that failed or was dropped, the next must ask again.
        let after = last.as_mut().and_then(|last| last.take());
        let Done::Written(version) = self.client.run(Task::Write { draft, after }).await? else {
            return Err(Error::Closed);
        };
        if let Some(last) = &mut last {
            **last = Some(version);
        }
        Ok(Version(version))
    }
}

impl fmt::Debug for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bucket").field("name", &self.name).finish_non_exhaustive()
    }
}
