//! What can change of a version after it was written: its tags, its ACL, and the locks that the gateway enforces.
//!
//! Those of a write are in the object's metadata. Later ones go in a record of their own, named after the object's
//! version, since writing the object again could undo a concurrent write. A key that has ever had such a record also
//! has a *flag*. That can be read beside the object, before its version is known, so most reads need no second
//! round trip.

use dbqs_client::{Error, Metadata, ObjectInfo, Version, Versioning, internal};
use futures_util::TryStreamExt;
use s3s::S3Result;
use s3s::crypto::{Checksum as _, Sha256};

use crate::Gateway;
use crate::attributes::{GOVERNANCE, LEGAL_HOLD, PUBLIC, TAGS};
use crate::error::{OrS3, conflict};

/// A record's value has the tags. Its metadata has these, if it has `WHOLE`; the first release knew only tags.
const FIELDS: [&str; 3] = [PUBLIC, GOVERNANCE, LEGAL_HOLD];
const WHOLE: &str = "s3:whole";
const MOST_TRIES: usize = 16;

/// The key goes in by its hash, as it may be too long for a record's name.
fn flag_of(bucket: &str, key: &str) -> String {
    format!("tags/{bucket}/{}", hex::encode(Sha256::checksum(key.as_bytes())))
}

fn record_of(bucket: &str, info: &ObjectInfo) -> String {
    format!("{}/{}", flag_of(bucket, &info.key), internal::untagged(&info.version))
}

pub async fn has_flag(gateway: &Gateway, bucket: &str, key: &str) -> S3Result<bool> {
    Ok(gateway.records(bucket)?.head(&flag_of(bucket, key)).await.or_s3()?.is_some())
}

/// Brings a version's metadata up to date. Returns the version of the record that has amended it.
pub async fn apply(
    gateway: &Gateway,
    bucket: &str,
    info: &mut ObjectInfo,
) -> S3Result<Option<Version>> {
    let Some(record) = gateway.records(bucket)?.get(&record_of(bucket, info)).await.or_s3()? else {
        return Ok(None);
    };
    info.metadata.insert(TAGS.into(), String::from_utf8_lossy(record.bytes()).into());
    if record.info().metadata.contains_key(WHOLE) {
        info.metadata.retain(|name, _| !FIELDS.contains(&name.as_str()));
        info.metadata.extend(fields_of(&record.info().metadata));
    }
    Ok(Some(record.info().version))
}

fn fields_of(metadata: &Metadata) -> Metadata {
    FIELDS.into_iter().filter_map(|name| Some((name.into(), metadata.get(name)?.clone()))).collect()
}

/// Amends a version. `change` gets its metadata as it is now, and is called again if that changes meanwhile.
pub async fn change(
    gateway: &Gateway,
    bucket: &str,
    info: &ObjectInfo,
    change: impl Fn(&mut Metadata) -> S3Result<()>,
) -> S3Result<()> {
    let (records, record) = (gateway.records(bucket)?, record_of(bucket, info));
    gateway.writable_bucket(bucket).await?;
    drop_outdated(gateway, bucket, &info.key).await?;
    records.put(&flag_of(bucket, &info.key), "").await.or_s3()?;
    for _ in 0..MOST_TRIES {
        let mut current = info.clone();
        let base = apply(gateway, bucket, &mut current).await?;
        change(&mut current.metadata)?;
        let tags = current.metadata.remove(TAGS).unwrap_or_default();
        let mut fields = fields_of(&current.metadata);
        fields.insert(WHOLE.into(), String::new());
        let written = match records
            .put_stream_if(&record, tags.as_bytes(), fields.clone(), base.into())
            .await
        {
            Err(Error::NeedsUpgrade { .. }) => {
                records.put_with_metadata(&record, tags, fields).await
            }
            Err(Error::ConditionFailed { .. }) => continue,
            written => written,
        };
        return written.map(drop).or_s3();
    }
    Err(conflict("Too many others are changing this version."))
}

/// Deletes the records of versions that are gone because the bucket keeps none.
async fn drop_outdated(gateway: &Gateway, bucket: &str, key: &str) -> S3Result<()> {
    let records = gateway.records(bucket)?;
    // Listed first, so that none of them can be for a later version than the one that we read.
    let earlier: Vec<_> =
        records.list(&format!("{}/", flag_of(bucket, key))).try_collect().await.or_s3()?;
    if earlier.is_empty() {
        return Ok(());
    }
    let current = internal::peek(&gateway.bucket(bucket)?, key)
        .await
        .or_s3()?
        .map(|it| record_of(bucket, &it));
    if gateway.settings(bucket).await?.versioning == Versioning::Off {
        for outdated in earlier.iter().filter(|it| Some(&it.key) != current.as_ref()) {
            records.delete(&outdated.key).await.or_s3()?;
        }
    }
    Ok(())
}

/// Deletes the record of a version that has been removed.
pub async fn forget(gateway: &Gateway, bucket: &str, info: &ObjectInfo) -> S3Result<()> {
    gateway.records(bucket)?.delete(&record_of(bucket, info)).await.or_s3()
}
