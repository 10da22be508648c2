use std::{fmt, sync::Arc};

use bytes::Bytes;
use dbqs_config::UnixTime;
use dbqs_dht::{
    client::{Done, Found, Task},
    protocol::{
        manifest::CHUNK_BYTES,
        message::Target,
        object::{Draft, Name, Version as RawVersion},
    },
};
use tokio::io::AsyncRead;

use crate::{
    Client, Download, Error, Location, Metadata, Object, ObjectInfo, ReplicaState, Result, Rights,
    Upload, Version, namespace::Namespace, turns::Turns, upload::SHORTEST_CODED_BYTES,
    write::FirstRound,
};

const MOST_TRIES_OF_A_SHORT_VALUE: u32 = 16;

/// A namespace of keys. Reads and writes of each key are linearizable.
///
/// A key is 1 to 1,024 bytes of UTF-8, kept byte for byte. Servers see keys and sizes, but neither
/// values nor metadata. A value may have up to 5 TiB.
#[derive(Clone)]
pub struct Bucket {
    pub(crate) client: Client,
    pub(crate) namespace: Namespace,
    name: Arc<str>,
    /// For an only writer: the version of each key's last write that succeeded.
    last_versions: Option<Arc<Turns<Option<RawVersion>>>>,
    /// The lock of its writes, in place of the bucket's own.
    pub(crate) keep_until: Option<UnixTime>,
    /// Its writes are copies of null versions that were written at this time.
    pub(crate) null_since: Option<UnixTime>,
}

impl Bucket {
    pub(crate) fn new(client: Client, name: &str, namespace: Namespace) -> Self {
        Self {
            client,
            namespace,
            name: name.into(),
            last_versions: None,
            keep_until: None,
            null_since: None,
        }
    }

    pub(crate) fn with_keep_until(&self, time: UnixTime) -> Self {
        Self { keep_until: Some(time), ..self.clone() }
    }

    pub(crate) fn null_since(self, time: UnixTime) -> Self {
        Self { null_since: Some(time), ..self }
    }

    /// The bucket's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A handle that declares itself, with its clones, the only writer of the keys that it writes.
    ///
    /// Its first write to a key takes two rounds, and later ones of up to 1 MiB take one. Such values
    /// are therefore not erasure-coded. If the
    /// claim is false, a write fails with [`Error::OtherWriter`]; none is lost silently.
    ///
    /// It saves no round in a bucket with versioning. A write must know whether the bucket has that, and so waits
    /// for one more round if this client has not written the bucket within the last second.
    #[must_use]
    pub fn only_writer(&self) -> Self {
        Self { last_versions: Some(Arc::default()), ..self.clone() }
    }

    /// Stores a value. It is synced to a quorum's disks when this returns.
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
        let value = value.into();
        if value.len() < SHORTEST_CODED_BYTES {
            let name = self.name_to_write(key)?;
            return self.write(&name, self.draft(name.clone(), &value, metadata)?, None).await;
        }
        // Boxed, so that small writes do not carry the state of a large one.
        Box::pin(async {
            let mut upload = self.upload(key)?;
            if value.len() <= CHUNK_BYTES {
                return upload.finish_short(value, metadata).await;
            }
            upload.write(&value).await?;
            upload.finish(metadata).await
        })
        .await
    }

    /// Stores all that `reader` gives, in bounded memory. If it fails, nothing is stored.
    pub async fn put_stream(
        &self,
        key: &str,
        reader: impl AsyncRead + Unpin,
        metadata: Metadata,
    ) -> Result<Version> {
        let mut upload = self.upload(key)?;
        upload.writer.copy_from(reader).await?;
        upload.finish(metadata).await
    }

    /// Begins a value that is handed over piece by piece, and whose metadata comes last.
    pub fn upload(&self, key: &str) -> Result<Upload> {
        Ok(Upload::new(self.clone(), self.name_to_write(key)?))
    }

    /// Reads a whole value into memory, or gives `None` if the key has none.
    pub async fn get(&self, key: &str) -> Result<Option<Object>> {
        let mut tries = 1..MOST_TRIES_OF_A_SHORT_VALUE;
        loop {
            let Some(Download { info, contents }) = self.open(key).await? else { return Ok(None) };
            match contents.collect().await {
                // A value that a record could hold is read as if one did, however soon it is replaced.
                Err(Error::Changed)
                    if info.size <= CHUNK_BYTES as u64 && tries.next().is_some() => {}
                value => return Ok(Some(Object { value: value?, info })),
            }
        }
    }

    /// Finds the current version of a key, to stream all or part of it.
    pub async fn open(&self, key: &str) -> Result<Option<Download>> {
        let name = self.namespace.name_of(key)?;
        let task = Task::Read { target: Target::Record(name.clone()), with_value: true };
        self.client.read(task).await?.map(|found| Download::new(self, name, *found)).transpose()
    }

    /// Reads all but the value.
    pub async fn head(&self, key: &str) -> Result<Option<ObjectInfo>> {
        let own = Some(&*self.namespace.bucket).filter(|_| !self.is_read_only());
        self.client.demand(Rights::READ, own).await?;
        self.peek(key).await
    }

    /// Like [`Bucket::head`], for a writer that may not read.
    pub(crate) async fn peek(&self, key: &str) -> Result<Option<ObjectInfo>> {
        self.read_header(key).await?.map(|found| self.namespace.describe(&found.header)).transpose()
    }

    /// Like [`Bucket::head`], but it works also for a record that does not decrypt.
    pub(crate) async fn version_of(&self, key: &str) -> Result<Option<Version>> {
        Ok(self.read_header(key).await?.map(|found| Version::of(&found.header)))
    }

    pub(crate) async fn read_header(&self, key: &str) -> Result<Option<Box<Found>>> {
        let target = Target::Record(self.namespace.name_of(key)?);
        self.client.read(Task::Read { target, with_value: false }).await
    }

    /// Deletes a key. It succeeds also if the key has no value. With versioning, it adds a delete marker.
    pub async fn delete(&self, key: &str) -> Result<()> {
        self.delete_after(&self.name_to_write(key)?, None).await.map(drop)
    }

    /// Returns the tombstone's version. An account that is over its quota gets none for a key that has no value,
    /// and needs none.
    pub(crate) async fn delete_after(
        &self,
        name: &Name,
        first: Option<FirstRound>,
    ) -> Result<Option<Version>> {
        match self.write(name, Draft::tombstone(name.clone()), first).await {
            Err(Error::OverQuota { .. })
                if Box::pin(self.version_of(&name.key)).await?.is_none() =>
            {
                Ok(None)
            }
            written => written.map(Some),
        }
    }

    /// Asks each of the key's replicas what it holds. This is for diagnosis: it is not a read.
    pub async fn locate(&self, key: &str) -> Result<Location> {
        let task = Task::Locate(Target::Record(self.namespace.name_of(key)?));
        let Done::Located(located) = self.client.run(task).await? else {
            return Err(Error::Closed);
        };
        let replicas = located.replicas.into_iter().map(|(server, held)| {
            let state = match held {
                Ok(None) => ReplicaState::Absent,
                Ok(Some(it)) if it.is_tombstone() => ReplicaState::Deleted(Version::of(&it)),
                Ok(Some(it)) => ReplicaState::Holds(Version::of(&it)),
                Err(shortfall) => ReplicaState::Unknown(shortfall.to_string()),
            };
            (server, state)
        });
        Ok(Location { epoch: located.epoch.0, replicas: replicas.collect() })
    }

    /// Whether it is another account's bucket, imported from a share.
    pub fn is_read_only(&self) -> bool {
        self.namespace.owner != self.client.shared.profile.account
    }

    pub(crate) fn is_only_writer(&self) -> bool {
        self.last_versions.is_some()
    }

    pub(crate) fn check_own(&self) -> Result<()> {
        if self.is_read_only() { Err(Error::ReadOnly) } else { Ok(()) }
    }

    pub(crate) fn name_to_write(&self, key: &str) -> Result<Name> {
        self.check_own()?;
        self.namespace.name_of(key)
    }

    /// The record for a value of one chunk.
    pub(crate) fn draft(&self, name: Name, value: &[u8], metadata: Metadata) -> Result<Draft> {
        let metadata = self.namespace.encrypt_metadata(&name, metadata)?;
        let stored = self.namespace.encrypt_value(&name, value)?;
        Ok(Draft::record(name, value.len() as u64, metadata, stored))
    }

    /// Makes an only writer's next write of the key read first.
    pub(crate) async fn forget_last_version(&self, key: &str) -> Result<()> {
        if let Some(versions) = &self.last_versions {
            *self.client.in_turn(versions.lock(key)).await? = None;
        }
        Ok(())
    }

    /// Gives `write` the version of this handle's last write, if it is the only writer and knows it.
    pub(crate) async fn in_order<F: Future<Output = Result<RawVersion>>>(
        &self,
        key: &str,
        write: impl FnOnce(Option<RawVersion>) -> F,
    ) -> Result<Version> {
        let Some(versions) = &self.last_versions else {
            return write(None).await.map(Version::plain);
        };
        let mut last = self.client.in_turn(versions.lock(key)).await?;
        // Taken, not read: after a write that failed or was dropped, the next must ask again.
        let version = write(last.take()).await?;
        Ok(Version::plain(*last.insert(version)))
    }
}

impl fmt::Debug for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bucket").field("name", &self.name).finish_non_exhaustive()
    }
}
