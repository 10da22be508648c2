//! Tags. Those of a write are in the object's metadata. Later ones go in a record of their own,
//! named after the object's version, since writing the object again could undo a concurrent write.

use dbqs_client::ObjectInfo;
use futures_util::TryStreamExt;
use s3s::crypto::{Checksum as _, Sha256};
use s3s::dto::*;
use s3s::{S3Request, S3Result};

use crate::error::OrS3;
use crate::reply::{Reply, reply};
use crate::{Gateway, attributes, body, guard};

/// The key goes in by its hash, as it may be too long for a record's name.
fn records_of(bucket: &str, key: &str) -> String {
    format!("tags/{bucket}/{}/", hex::encode(Sha256::checksum(key.as_bytes())))
}

fn record_of(bucket: &str, info: &ObjectInfo) -> String {
    format!("{}{}", records_of(bucket, &info.key), info.version)
}

/// As a query string.
pub async fn current(gateway: &Gateway, bucket: &str, info: &ObjectInfo) -> S3Result<String> {
    Ok(match gateway.records.get(&record_of(bucket, info)).await.or_s3()? {
        Some(later) => String::from_utf8_lossy(later.bytes()).into(),
        None => info.metadata.get(attributes::TAGS).cloned().unwrap_or_default(),
    })
}

async fn set(gateway: &Gateway, bucket: &str, key: &str, tags: String) -> S3Result<()> {
    let objects = gateway.writable_bucket(bucket).await?;
    // Listed first, so that none of them can be for a later version than the one that we read.
    let earlier: Vec<_> =
        gateway.records.list(&records_of(bucket, key)).try_collect().await.or_s3()?;
    let record = record_of(bucket, &gateway.or_missing(bucket, objects.head(key).await).await?);
    for outdated in earlier.iter().filter(|it| it.key != record) {
        gateway.records.delete(&outdated.key).await.or_s3()?;
    }
    gateway.records.put(&record, tags).await.map(drop).or_s3()
}

pub async fn get(
    gateway: &Gateway,
    request: S3Request<GetObjectTaggingInput>,
) -> Reply<GetObjectTaggingOutput> {
    let GetObjectTaggingInput { bucket, key, .. } = &request.input;
    let info = gateway.or_missing(bucket, gateway.bucket(bucket)?.head(key).await).await?;
    let tags = current(gateway, bucket, &info).await?;
    let tag_set = guard::decode_pairs(&tags)
        .map(|(key, value)| Tag { key: Some(key), value: Some(value) })
        .collect();
    reply(GetObjectTaggingOutput { tag_set, version_id: None })
}

pub async fn put(
    gateway: &Gateway,
    request: S3Request<PutObjectTaggingInput>,
) -> Reply<PutObjectTaggingOutput> {
    body::check_document(&request)?;
    let PutObjectTaggingInput { bucket, key, tagging, .. } = request.input;
    let tags = tagging
        .tag_set
        .into_iter()
        .map(|it| (it.key.unwrap_or_default(), it.value.unwrap_or_default()));
    set(gateway, &bucket, &key, attributes::encode_tags(tags.collect())?).await?;
    reply(PutObjectTaggingOutput::default())
}

pub async fn delete(
    gateway: &Gateway,
    request: S3Request<DeleteObjectTaggingInput>,
) -> Reply<DeleteObjectTaggingOutput> {
    set(gateway, &request.input.bucket, &request.input.key, String::new()).await?;
    reply(DeleteObjectTaggingOutput::default())
}
