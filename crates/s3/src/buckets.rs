//! Buckets. One exists if it has been created through S3, holds an object, or is an imported share.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use dbqs_client::ListOptions;
use futures_util::TryStreamExt;
use s3s::dto::*;
use s3s::{S3Error, S3Result, s3_error};

use crate::checksum::Algorithm;
use crate::document::Element;
use crate::error::OrS3;
use crate::reply::{self, Reply, owner};
use crate::request::{Request, header};
use crate::{Gateway, attributes, body};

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
        let (bucket, marking) = self.find_and_mark(name).await?;
        marking.map(|()| bucket).or_s3()
    }

    /// Like `writable_bucket`, but it does without the marker if full disks refuse that.
    pub async fn bucket_to_delete_from(&self, name: &str) -> S3Result<dbqs_client::Bucket> {
        match self.find_and_mark(name).await? {
            (bucket, Ok(()) | Err(dbqs_client::Error::Refused { .. })) => Ok(bucket),
            (_, Err(error)) => Err(error).or_s3(),
        }
    }

    async fn find_and_mark(
        &self,
        name: &str,
    ) -> S3Result<(dbqs_client::Bucket, dbqs_client::Result<()>)> {
        let (bucket, marked) = self.find_bucket(name).await?;
        if bucket.is_read_only() {
            return Err(dbqs_client::Error::ReadOnly).or_s3();
        }
        Ok((bucket, if marked { Ok(()) } else { self.mark(name).await }))
    }

    async fn mark(&self, name: &str) -> dbqs_client::Result<()> {
        self.records.put(&format!("{MARKERS}{name}"), "").await.map(drop)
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

fn check_configuration(document: &[u8]) -> S3Result<()> {
    let mut configuration = Element::parse(document, "CreateBucketConfiguration")?;
    configuration.refuse(&["Tags", "Bucket", "Location"])?;
    // A bucket is in every region.
    configuration.take_text("LocationConstraint")?;
    configuration.finish()
}

pub async fn create(gateway: &Gateway, mut request: Request) -> Reply {
    let algorithm = Algorithm::of_request(&request.headers)?;
    let document = body::document(&mut request, algorithm).await?;
    if !document.is_empty() {
        check_configuration(&document)?;
    }
    let name = request.bucket;
    match gateway.writable_bucket(&name).await {
        Err(error) if *error.code() == s3s::S3ErrorCode::NoSuchBucket => {
            if !s3s::path::check_bucket_name(&name) {
                return Err(s3_error!(InvalidBucketName, "The specified bucket is not valid."));
            }
            gateway.mark(&name).await.or_s3()?;
        }
        other => drop(other?),
    }
    reply::ok(header("location", &format!("/{name}")).into_iter().collect())
}

pub async fn head(gateway: &Gateway, request: Request) -> Reply {
    gateway.existing_bucket(&request.bucket).await?;
    reply::ok(Default::default())
}

pub async fn location(gateway: &Gateway, request: Request) -> Reply {
    gateway.existing_bucket(&request.bucket).await?;
    reply::xml(&GetBucketLocationOutput::default())
}

/// As for a bucket that has never had versioning.
pub async fn versioning(gateway: &Gateway, request: Request) -> Reply {
    gateway.existing_bucket(&request.bucket).await?;
    reply::xml(&GetBucketVersioningOutput::default())
}

pub async fn delete(gateway: &Gateway, request: Request) -> Reply {
    let name = request.bucket;
    if !is_empty(&gateway.bucket_to_delete_from(&name).await?).await? {
        return Err(s3_error!(BucketNotEmpty, "The bucket you tried to delete is not empty."));
    }
    crate::multipart::abort_all(gateway, &name).await?;
    gateway.records.delete(&format!("{MARKERS}{name}")).await.or_s3()?;
    reply::no_content()
}

pub async fn list(gateway: &Gateway, request: Request) -> Reply {
    let (prefix, after) = (request.parameter("prefix"), request.parameter("continuation-token"));
    let limit = request.number("max-buckets")?.map_or(usize::MAX, NonZeroUsize::get);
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
        name.starts_with(prefix.unwrap_or_default()) && Some(name.as_str()) > after
    });
    let continuation_token =
        created.keys().nth(limit - 1).filter(|_| created.len() > limit).cloned();
    let buckets = created.into_iter().take(limit).map(|(name, created)| Bucket {
        name: Some(name),
        creation_date: Some(created),
        bucket_region: None,
    });
    reply::xml(&ListBucketsOutput {
        buckets: Some(buckets.collect()),
        continuation_token,
        owner: owner(),
        prefix: prefix.and_then(reply::echo),
    })
}
