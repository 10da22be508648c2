//! Tags. Those of a write are in the object's metadata. Later ones go in a record of their own,
//! named after the object's version, since writing the object again could undo a concurrent write.
//! A key that has ever had such a record also has a *flag*. That can be read beside the object,
//! before its version is known, so most reads need no second round trip.

use dbqs_client::{
    ObjectInfo,
    internal::{self, is_of_level_1},
};
use futures_util::{TryStreamExt, future};
use s3s::S3Result;
use s3s::crypto::{Checksum as _, Sha256};
use s3s::dto::{GetObjectTaggingOutput, Tag};

use crate::checksum::Algorithm;
use crate::document::{Element, malformed};
use crate::error::OrS3;
use crate::reply::{self, Reply};
use crate::request::Request;
use crate::{Gateway, attributes, body};

/// The key goes in by its hash, as it may be too long for a record's name.
fn flag_of(bucket: &str, key: &str) -> String {
    format!("tags/{bucket}/{}", hex::encode(Sha256::checksum(key.as_bytes())))
}

fn records_of(bucket: &str, key: &str) -> String {
    format!("{}/", flag_of(bucket, key))
}

fn record_of(bucket: &str, info: &ObjectInfo) -> String {
    format!("{}{}", records_of(bucket, &info.key), info.version)
}

fn of_write(info: &ObjectInfo) -> String {
    info.metadata.get(attributes::TAGS).cloned().unwrap_or_default()
}

/// Runs `read` for an object, and gives its result with the object's current tags.
pub async fn read_with<T>(
    gateway: &Gateway,
    (bucket, key): (&str, &str),
    read: impl Future<Output = dbqs_client::Result<Option<T>>>,
    info: fn(&T) -> &ObjectInfo,
) -> S3Result<(T, String)> {
    let records = gateway.records(bucket)?;
    let (found, flag) = future::join(read, records.head(&flag_of(bucket, key))).await;
    let found = gateway.or_missing(bucket, found).await?;
    // The first release sets no flag.
    let tags = match flag.or_s3()?.is_some() || is_of_level_1(&info(&found).version) {
        true => current(gateway, bucket, info(&found)).await?,
        false => of_write(info(&found)),
    };
    Ok((found, tags))
}

/// As a query string.
pub async fn current(gateway: &Gateway, bucket: &str, info: &ObjectInfo) -> S3Result<String> {
    Ok(match gateway.records(bucket)?.get(&record_of(bucket, info)).await.or_s3()? {
        Some(later) => String::from_utf8_lossy(later.bytes()).into(),
        None => of_write(info),
    })
}

async fn set(gateway: &Gateway, bucket: &str, key: &str, tags: String) -> S3Result<()> {
    let (objects, records) = (gateway.writable_bucket(bucket).await?, gateway.records(bucket)?);
    // Listed first, so that none of them can be for a later version than the one that we read.
    let earlier: Vec<_> = records.list(&records_of(bucket, key)).try_collect().await.or_s3()?;
    let record =
        record_of(bucket, &gateway.or_missing(bucket, internal::peek(&objects, key).await).await?);
    for outdated in earlier.iter().filter(|it| it.key != record) {
        records.delete(&outdated.key).await.or_s3()?;
    }
    records.put(&flag_of(bucket, key), "").await.or_s3()?;
    records.put(&record, tags).await.map(drop).or_s3()
}

pub async fn get(gateway: &Gateway, request: Request) -> Reply {
    let Request { bucket, key, .. } = &request;
    let objects = gateway.bucket(bucket)?;
    let (_, tags) = read_with(gateway, (bucket, key), objects.head(key), |info| info).await?;
    let tags = attributes::decode_tags(&tags).into_iter();
    let tag_set = tags.map(|(key, value)| Tag { key: Some(key), value: Some(value) }).collect();
    reply::xml(&GetObjectTaggingOutput { tag_set, version_id: None })
}

fn read_tag(mut tag: Element) -> S3Result<(String, String)> {
    let pair = (tag.require_text("Key")?, tag.take_text("Value")?.unwrap_or_default());
    tag.finish().map(|()| pair)
}

pub async fn put(gateway: &Gateway, mut request: Request) -> Reply {
    let algorithm = Algorithm::of_request(&request.headers)?;
    let mut root = Element::parse(&body::document(&mut request, algorithm).await?, "Tagging")?;
    let mut tag_set = root.take("TagSet")?.ok_or_else(|| malformed("expected <TagSet>"))?;
    let tags = tag_set.take_all("Tag").into_iter().map(read_tag).collect::<S3Result<_>>()?;
    tag_set.finish()?;
    root.finish()?;
    set(gateway, &request.bucket, &request.key, attributes::encode_tags(tags)?).await?;
    reply::ok(Default::default())
}

pub async fn delete(gateway: &Gateway, request: Request) -> Reply {
    set(gateway, &request.bucket, &request.key, String::new()).await?;
    reply::no_content()
}
