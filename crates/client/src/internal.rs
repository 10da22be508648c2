//! For the `dbqs` command and the S3 gateway. Nothing here is part of the SDK, and any of it may change.
#![allow(missing_docs)]

use std::path::Path;

use dbqs_config::{
    Configuration, Level,
    account::{Grant, annexed_to},
};
use dbqs_dht::{
    client::jobs::{Condition, ConditionalWrite, Which},
    protocol::{entry::UNLOCKED, manifest, object::Draft, upload::UploadId},
};

use crate::{
    Bucket, BucketSettings, Bytes, Client, ClientBuilder, Error, KeyOptions, Metadata, Object,
    ObjectInfo, Result, Rights, Upload, Version, VersionInfo, namespace::Namespace, remembered,
};
pub use crate::{
    diagnosis::Diagnosis,
    driver::Notice,
    exchange::Exchange,
    prepared::PreparedWrite,
    profile::{Cluster, Profile, Secrets},
};

/// Stores a configuration beside a profile, as a client that used the profile would.
pub fn remember(profile: &Path, configuration: &Configuration) {
    remembered::store(&remembered::path_for(profile), configuration);
}

/// The configuration that is stored beside a profile, without asking any server.
pub fn recall(profile: &Path) -> Result<Option<Configuration>> {
    Ok(remembered::load(&remembered::path_for(profile), &Cluster::read(profile)?))
}

/// Opens a client with a profile that has been read from `path`.
pub fn open(builder: ClientBuilder, path: &Path, profile: Profile) -> Result<Client> {
    builder.open_with(path, profile)
}

/// The checked form of a new key's name and options.
pub fn grant(name: &str, options: KeyOptions) -> Result<Grant> {
    options.into_grant(name)
}

/// Whether the client's key has all these rights in the bucket, or with `None` in all.
pub async fn may(client: &Client, rights: Rights, bucket: Option<&str>) -> Result<bool> {
    Ok(client.grant().await?.is_none_or(|it| it.rights.has_all(rights) && it.covers(bucket)))
}

/// A bucket that users cannot name, and that listings of buckets leave out. Only keys for all buckets have it.
pub fn reserved_bucket(client: &Client, purpose: &str) -> Option<Bucket> {
    let name = format!(".{purpose}");
    Some(Bucket::new(client.clone(), &name, Namespace::own(&client.shared.profile, &name)?))
}

/// From level 2: the annex of the account's bucket with this name.
pub fn annex(client: &Client, bucket: &str) -> Result<Bucket> {
    let own = Namespace::own(&client.shared.profile, bucket);
    let annex = own.ok_or_else(|| Error::OutOfScope { bucket: Some(bucket.into()) })?.annex();
    Ok(Bucket::new(client.clone(), &annex.bucket.clone(), annex))
}

/// The buckets in the key's scope that may have something in their annex.
pub async fn annexed_buckets(client: &Client) -> Result<Vec<String>> {
    if let Secrets::Buckets(scope) = &client.shared.profile.secrets {
        return Ok(scope.keys().cloned().collect());
    }
    Ok(client
        .all_buckets()
        .await?
        .iter()
        .filter_map(|it| annexed_to(it))
        .map(String::from)
        .collect())
}

/// Stores a copy of an object, with its time, unless the key has a value in that bucket. The copy's version is
/// of level 1 if the key has never had one.
pub async fn copy_if_absent(object: &Object, to: &Bucket) -> Result<()> {
    let (ObjectInfo { key, metadata, modified, .. }, value) = (&object.info, object.bytes());
    let (name, namespace) = (to.name_to_write(key)?, &to.namespace);
    let modified_ms =
        modified.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().as_millis();
    let metadata = namespace.encrypt_metadata_at(&name, metadata.clone(), modified_ms as u64)?;
    let stored = namespace.encrypt_value(&name, value)?;
    let record = Draft::record(name, value.len() as u64, metadata, stored);
    match to.write_in_turn(key, ConditionalWrite::new(record, Condition::absent())).await {
        Err(Error::ConditionFailed { .. }) => Ok(()),
        written => written.map(drop),
    }
}

/// Like [`Bucket::head`], for a writer that may not read.
pub async fn peek(bucket: &Bucket, key: &str) -> Result<Option<ObjectInfo>> {
    bucket.peek(key).await
}

/// Whether the cluster has level 2. Unless that is known, it asks the servers.
pub async fn has_level_2(client: &Client) -> Result<bool> {
    let is_known = client.level() >= Some(Level::TWO);
    Ok(is_known || client.fresh_configuration().await?.level() >= Level::TWO)
}

/// Begins a part of an upload in parts, or its completion. All must have the same `id`, and the same
/// `began`: a version that was picked when the first began.
pub fn upload_in_parts(bucket: &Bucket, key: &str, id: &str, began: &Version) -> Result<Upload> {
    let (mut upload, digest) =
        (bucket.upload(key)?, dbqs_crypto::Hash::of("dbqs upload in parts", id));
    let id = digest.0.first_chunk().copied().map(UploadId);
    upload.writer.name(id.filter(|_| !is_of_level_1(began)));
    Ok(upload)
}

/// Stores what was written as a part of a later upload to the same key, and describes it. The part
/// lasts for the cluster's `upload_lease`.
pub async fn into_part(mut upload: Upload) -> Result<Bytes> {
    Ok(manifest::encode(&upload.writer.finish(manifest::LINKS_PER_RECORD).await?))
}

/// For an upload to which nothing has been written.
pub async fn append_part(upload: &mut Upload, part: &[u8]) -> Result<()> {
    upload
        .writer
        .append(manifest::decode(part).or(Err(Error::Unusable("its part is malformed")))?)
        .await
}

/// A condition on anything that is known of an object, such as its ETag.
pub struct Test(Condition);

impl Test {
    /// `holds` gets the key's object, or `None` if it has no value. It must hold for the version that the
    /// caller has `seen`.
    pub fn new(
        bucket: &Bucket,
        seen: Option<Version>,
        holds: impl Fn(Option<&ObjectInfo>) -> bool + Send + Sync + 'static,
    ) -> Self {
        let namespace = bucket.namespace.clone();
        Self(Condition::tested(seen.map(|it| it.raw), move |record| {
            let info = record.map(|it| namespace.describe_listed(it)).transpose();
            info.is_ok_and(|info| holds(info.as_ref()))
        }))
    }

    /// Like [`Upload::finish_if`].
    pub async fn finish(self, upload: Upload, metadata: Metadata) -> Result<Version> {
        upload.finish_on(metadata, self.0).await
    }

    /// Like [`Bucket::delete_if`].
    pub async fn delete(self, bucket: &Bucket, key: &str) -> Result<Version> {
        let write = ConditionalWrite::new(Draft::tombstone(bucket.name_to_write(key)?), self.0);
        bucket.write_in_turn(key, write).await
    }
}

/// Fails unless the cluster has conditional writes. It may read `key` to find out.
pub async fn demand_level_2(bucket: &Bucket, key: &str) -> Result<()> {
    bucket.demand_level_2(key, crate::conditional::FEATURE).await
}

/// Whether the version was picked at level 1, where the first release may have been in use.
pub fn is_of_level_1(version: &Version) -> bool {
    version.raw.is_of_level_1()
}

/// As far as the client knows.
pub fn upload_lease(client: &Client) -> Option<std::time::Duration> {
    client.shared.driver.configuration.borrow().as_ref().map(|it| it.policy().upload_lease)
}

/// Checks a token from [`Bucket::share`], and gives the bucket that it is for.
pub fn open_share(
    authority: &dbqs_crypto::PublicKey,
    reader: &dbqs_crypto::SecretKey,
    token: &str,
) -> Result<String> {
    let (_, namespace) = crate::share::open(&dbqs_config::cluster_id(authority), token, reader)?;
    Ok(namespace.bucket.to_string())
}

/// Whether the version is one that S3 calls null. It must come from a read or a write, and not from text.
pub fn is_null(version: &Version) -> bool {
    !version.is_versioned
}

/// The version's text without its tag, which it may get later.
pub fn untagged(version: &Version) -> String {
    version.raw.to_string()
}

/// Whether the version has an entry.
pub fn is_kept(version: &Version) -> bool {
    version.tag.is_some()
}

/// Gives an upload this lock, or none, whatever the bucket's settings say.
pub fn lock_upload(upload: &mut Upload, until: Option<std::time::SystemTime>) {
    upload.bucket = until.map_or_else(
        || upload.bucket.with_keep_until(UNLOCKED),
        |it| upload.bucket.locked_until(it),
    );
}

/// Like [`Bucket::delete`], and gives the version of the tombstone or the delete marker.
pub async fn delete(bucket: &Bucket, key: &str) -> Result<Option<Version>> {
    bucket.delete_after(&bucket.name_to_write(key)?, None).await
}

/// Deletes the bucket's settings.
pub async fn forget_settings(bucket: &Bucket) -> Result<()> {
    bucket.forget_settings().await
}

/// Like [`Bucket::head_version`], for the key's null version if `version` is `None`.
pub async fn head_version(
    bucket: &Bucket,
    key: &str,
    version: Option<Version>,
) -> Result<Option<VersionInfo>> {
    let found = bucket.find(key, version.map_or(Which::Null, Which::from), false).await?;
    found.map(|it| bucket.describe_version(&it.header)).transpose()
}

/// The bucket's settings as a write would see them now, with what a gateway has noted among them.
pub async fn leased_settings(bucket: &Bucket) -> Result<BucketSettings> {
    bucket.leased_settings().await
}

/// What a gateway has noted among the settings.
pub fn notes(settings: &BucketSettings) -> &Metadata {
    &settings.notes
}

/// Sets or removes one of those.
pub fn set_note(settings: &mut BucketSettings, name: &str, value: Option<String>) {
    let notes = std::sync::Arc::make_mut(&mut settings.notes);
    notes.remove(name);
    notes.extend(value.map(|value| (name.into(), value)));
}
