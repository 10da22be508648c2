//! Buckets. One exists if it has been created through S3, holds an object, or is an imported share.

use std::collections::BTreeMap;

use dbqs_client::ListOptions;
use futures_util::TryStreamExt;
use s3s::dto::*;
use s3s::{S3Error, S3Request, S3Result, s3_error};

use crate::error::OrS3;
use crate::reply::{Reply, owner, reply};
use crate::{Gateway, attributes};

const MARKERS: &str = "bucket/";

async fn is_empty(bucket: &dbqs_client::Bucket) -> S3Result<bool> {
    Ok(bucket.list_with(ListOptions::default().expecting(1)).try_next().await.or_s3()?.is_none())
}

impl Gateway {
    /// Without asking whether it exists.
    pub fn bucket(&self, name: &str) -> S3Result<dbqs_client::Bucket> {
        self.client.bucket(name).map_err(|error| s3_error!(InvalidBucketName, "{error}"))
    }

    /// Also says whether it has a marker.
    async fn find_bucket(&self, name: &str) -> S3Result<(dbqs_client::Bucket, bool)> {
        let bucket = self.bucket(name)?;
        let marked = self.records.head(&format!("{MARKERS}{name}")).await.or_s3()?.is_some();
        if !marked && !bucket.is_read_only() && is_empty(&bucket).await? {
            return Err(s3_error!(NoSuchBucket, "The specified bucket does not exist."));
        }
        Ok((bucket, marked))
    }

    pub async fn existing_bucket(&self, name: &str) -> S3Result<dbqs_client::Bucket> {
        Ok(self.find_bucket(name).await?.0)
    }

    /// A bucket that the SDK began gets a marker, so that it outlives its last object.
    pub async fn writable_bucket(&self, name: &str) -> S3Result<dbqs_client::Bucket> {
        let (bucket, marked) = self.find_bucket(name).await?;
        if bucket.is_read_only() {
            return Err(dbqs_client::Error::ReadOnly).or_s3();
        }
        if !marked {
            self.mark(name).await?;
        }
        Ok(bucket)
    }

    async fn mark(&self, name: &str) -> S3Result<()> {
        self.records.put(&format!("{MARKERS}{name}"), "").await.map(drop).or_s3()
    }

    /// Tells a missing key from a missing bucket.
    pub async fn or_missing<T>(
        &self,
        bucket: &str,
        found: dbqs_client::Result<Option<T>>,
    ) -> S3Result<T> {
        let missing = |_| s3_error!(NoSuchKey, "The specified key does not exist.");
        match found.or_s3()? {
            Some(found) => Ok(found),
            None => {
                Err(self.existing_bucket(bucket).await.map_or_else(|error: S3Error| error, missing))
            }
        }
    }
}

pub async fn create(
    gateway: &Gateway,
    request: S3Request<CreateBucketInput>,
) -> Reply<CreateBucketOutput> {
    let name = request.input.bucket;
    match gateway.writable_bucket(&name).await {
        Err(error) if *error.code() == s3s::S3ErrorCode::NoSuchBucket => {
            if !s3s::path::check_bucket_name(&name) {
                return Err(s3_error!(InvalidBucketName, "The specified bucket is not valid."));
            }
            gateway.mark(&name).await?;
        }
        other => drop(other?),
    }
    reply(CreateBucketOutput { location: Some(format!("/{name}")) })
}

pub async fn head(
    gateway: &Gateway,
    request: S3Request<HeadBucketInput>,
) -> Reply<HeadBucketOutput> {
    gateway.existing_bucket(&request.input.bucket).await?;
    reply(HeadBucketOutput::default())
}

pub async fn location(
    gateway: &Gateway,
    request: S3Request<GetBucketLocationInput>,
) -> Reply<GetBucketLocationOutput> {
    gateway.existing_bucket(&request.input.bucket).await?;
    reply(GetBucketLocationOutput::default())
}

/// As for a bucket that has never had versioning.
pub async fn versioning(
    gateway: &Gateway,
    request: S3Request<GetBucketVersioningInput>,
) -> Reply<GetBucketVersioningOutput> {
    gateway.existing_bucket(&request.input.bucket).await?;
    reply(GetBucketVersioningOutput::default())
}

pub async fn delete(
    gateway: &Gateway,
    request: S3Request<DeleteBucketInput>,
) -> Reply<DeleteBucketOutput> {
    let name = request.input.bucket;
    if !is_empty(&gateway.writable_bucket(&name).await?).await? {
        return Err(s3_error!(BucketNotEmpty, "The bucket you tried to delete is not empty."));
    }
    crate::multipart::abort_all(gateway, &name).await?;
    gateway.records.delete(&format!("{MARKERS}{name}")).await.or_s3()?;
    reply(DeleteBucketOutput {})
}

pub async fn list(
    gateway: &Gateway,
    request: S3Request<ListBucketsInput>,
) -> Reply<ListBucketsOutput> {
    let ListBucketsInput { continuation_token: after, max_buckets, prefix, .. } = request.input;
    let names = gateway.client.buckets().await.or_s3()?;
    let mut created: BTreeMap<_, _> =
        names.into_iter().map(|name| (name, Timestamp::default())).collect();
    let mut markers = gateway.records.list(MARKERS);
    while let Some(marker) = markers.try_next().await.or_s3()? {
        created.extend(
            marker
                .key
                .strip_prefix(MARKERS)
                .map(|name| (name.into(), attributes::modified(&marker))),
        );
    }
    created.retain(|name, _| {
        name.starts_with(prefix.as_deref().unwrap_or_default()) && Some(name) > after.as_ref()
    });
    let limit = max_buckets.map_or(usize::MAX, |it| it.max(1) as usize);
    let continuation_token =
        created.keys().nth(limit - 1).filter(|_| created.len() > limit).cloned();
    let buckets = created.into_iter().take(limit).map(|(name, created)| Bucket {
        name: Some(name),
        creation_date: Some(created),
        bucket_region: None,
    });
    reply(ListBucketsOutput {
        buckets: Some(buckets.collect()),
        continuation_token,
        owner: owner(),
        prefix,
    })
}
