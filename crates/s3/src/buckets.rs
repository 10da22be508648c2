//! Buckets. One exists if it has been created through S3, holds an object or a version, has settings, or is
//! an imported share.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use dbqs_client::{BucketSettings, Client, Error, ListOptions, Rights, internal};
use futures_util::{StreamExt, TryStreamExt, stream};
use s3s::dto::{Bucket, GetBucketLocationOutput, ListBucketsOutput, Timestamp};
use s3s::{S3Result, s3_error};

use crate::checksum::Algorithm;
use crate::document::Element;
use crate::error::OrS3;
use crate::records::Records;
use crate::reply::{self, Reply, owner};
use crate::request::{Request, header};
use crate::{Gateway, acl, attributes, body, configuration, lock};

const MARKERS: &str = "bucket/";
const MARKERS_READ_AT_ONCE: usize = 32;

async fn is_empty(bucket: &dbqs_client::Bucket) -> S3Result<bool> {
    Ok(bucket
        .list_versions_with(ListOptions::default().expecting(1))
        .try_next()
        .await
        .or_s3()?
        .is_none())
}

/// Without asking whether it exists.
pub fn open(client: &Client, name: &str) -> S3Result<dbqs_client::Bucket> {
    match client.bucket(name) {
        Err(Error::InvalidArgument(why)) => Err(s3_error!(InvalidBucketName, "{why}")),
        other => other.or_s3(),
    }
}

impl Gateway {
    /// Without asking whether it exists.
    pub fn bucket(&self, name: &str) -> S3Result<dbqs_client::Bucket> {
        open(&self.client, name)
    }

    /// Also says whether it has a marker.
    async fn find_bucket(&self, name: &str) -> S3Result<(dbqs_client::Bucket, bool)> {
        let bucket = self.bucket(name)?;
        let marked = self.records(name)?.head(&format!("{MARKERS}{name}")).await.or_s3()?.is_some();
        // A key that may not list cannot tell, and takes the bucket to exist.
        let may_list = internal::may(&self.client, Rights::READ, Some(name));
        if !marked
            && !bucket.is_read_only()
            && may_list.await.or_s3()?
            && is_empty(&bucket).await?
            && self.settings(name).await? == BucketSettings::default()
        {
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

    /// Like `writable_bucket`, but it does without the marker if full disks, the quota or the key's rights forbid that.
    pub async fn bucket_to_delete_from(&self, name: &str) -> S3Result<dbqs_client::Bucket> {
        match self.find_and_mark(name).await? {
            (
                bucket,
                Ok(())
                | Err(Error::Refused { .. } | Error::OverQuota { .. } | Error::MissingRight { .. }),
            ) => Ok(bucket),
            (_, Err(error)) => Err(error).or_s3(),
        }
    }

    async fn find_and_mark(
        &self,
        name: &str,
    ) -> S3Result<(dbqs_client::Bucket, dbqs_client::Result<()>)> {
        let (bucket, marked) = self.find_bucket(name).await?;
        if bucket.is_read_only() {
            return Err(Error::ReadOnly).or_s3();
        }
        Ok((bucket, if marked { Ok(()) } else { mark(&self.records(name)?, name).await }))
    }

    /// The buckets that have a marker, each with its time.
    async fn marked_buckets(&self) -> dbqs_client::Result<Vec<(String, Timestamp)>> {
        let markers: Vec<_> = match &self.records {
            Records::Reserved(reserved) => reserved.list(MARKERS).try_collect().await?,
            Records::Annexes => {
                let read = |name: String| {
                    let annex = internal::annex(&self.client, &name);
                    async move { annex?.head(&format!("{MARKERS}{name}")).await }
                };
                let reads = stream::iter(internal::annexed_buckets(&self.client).await?).map(read);
                let found: Vec<_> =
                    reads.buffered(MARKERS_READ_AT_ONCE).boxed().try_collect().await?;
                found.into_iter().flatten().collect()
            }
        };
        Ok(markers
            .iter()
            .filter_map(|it| Some((it.key.strip_prefix(MARKERS)?.into(), attributes::modified(it))))
            .collect())
    }
}

async fn mark(records: &dbqs_client::Bucket, name: &str) -> dbqs_client::Result<()> {
    records.put(&format!("{MARKERS}{name}"), "").await.map(drop)
}

fn check_configuration(document: &[u8]) -> S3Result<()> {
    let mut configuration = Element::parse(document, "CreateBucketConfiguration")?;
    configuration.refuse(&["Tags", "Bucket", "Location"])?;
    // A bucket is in every region.
    configuration.take_text("LocationConstraint")?;
    configuration.finish()
}

/// Gives a new bucket the settings that the headers ask for.
fn apply_headers(
    gateway: &Gateway,
    request: &Request,
    settings: &mut BucketSettings,
) -> S3Result<()> {
    match request.header("x-amz-bucket-object-lock-enabled").map(str::to_lowercase).as_deref() {
        Some("true") => lock::enable(settings),
        None | Some("false") => {}
        Some(_) => {
            return Err(s3_error!(
                InvalidArgument,
                "x-amz-bucket-object-lock-enabled is true or false."
            ));
        }
    }
    if acl::is_public_in(request)? {
        acl::set_on_bucket(gateway, settings, true)?;
    }
    let controls = request.header("x-amz-object-ownership").map(acl::ownership_controls);
    controls.map_or(Ok(()), |controls| configuration::OWNERSHIP.store(settings, controls))
}

pub async fn create(gateway: &Gateway, mut request: Request) -> Reply {
    let algorithm = Algorithm::of_request(&request.headers)?;
    let document = body::document(&mut request, algorithm).await?;
    if !document.is_empty() {
        check_configuration(&document)?;
    }
    let name = request.bucket.clone();
    // Tried first, so that a request which is refused makes no bucket.
    let mut tried = BucketSettings::default();
    apply_headers(gateway, &request, &mut tried)?;
    let may_set = internal::may(&gateway.client, Rights::MANAGE, Some(&name)).await.or_s3()?
        && matches!(gateway.records, Records::Annexes);
    // Ownership controls alone are no reason to refuse, as they were accepted before they could be stored.
    let is_needed = lock::is_enabled(&tried) || acl::is_bucket_public(&tried);
    if is_needed && !may_set {
        gateway.demand(Rights::MANAGE, &name).await?;
        return Err(s3_error!(
            NotImplemented,
            "Bucket settings need level 2; see `dbqs admin upgrade`."
        ));
    }
    let has_settings = may_set && tried != BucketSettings::default();
    match gateway.writable_bucket(&name).await {
        Err(error) if *error.code() == s3s::S3ErrorCode::NoSuchBucket => {
            if !s3s::path::check_bucket_name(&name) {
                return Err(s3_error!(InvalidBucketName, "The specified bucket is not valid."));
            }
            mark(&gateway.records(&name)?, &name).await.or_s3()?;
        }
        Ok(_) if is_needed => {
            return Err(s3_error!(
                BucketAlreadyOwnedByYou,
                "The bucket exists, and keeps its settings."
            ));
        }
        other => drop(other?),
    }
    if has_settings {
        gateway.configure(&name, |settings| apply_headers(gateway, &request, settings)).await?;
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

pub async fn delete(gateway: &Gateway, request: Request) -> Reply {
    let name = request.bucket;
    // Any writer may tidy the annex up, so the servers would not refuse this.
    if !internal::may(&gateway.client, Rights::DELETE, Some(&name)).await.or_s3()? {
        return Err(s3_error!(AccessDenied, "This key lacks the right delete."));
    }
    if !is_empty(&gateway.bucket_to_delete_from(&name).await?).await? {
        return Err(s3_error!(BucketNotEmpty, "The bucket you tried to delete is not empty."));
    }
    internal::forget_settings(&gateway.bucket(&name)?).await.or_s3()?;
    crate::multipart::abort_where(gateway, &name, |_, _| true).await?;
    gateway.records(&name)?.delete(&format!("{MARKERS}{name}")).await.or_s3()?;
    reply::no_content()
}

pub async fn list(gateway: &Gateway, request: Request) -> Reply {
    let (prefix, after) = (request.parameter("prefix"), request.parameter("continuation-token"));
    let limit = request.number("max-buckets")?.map_or(usize::MAX, NonZeroUsize::get);
    let names = gateway.client.buckets().await.or_s3()?;
    let mut created: BTreeMap<_, _> =
        names.into_iter().map(|name| (name, Timestamp::default())).collect();
    created.extend(gateway.marked_buckets().await.or_s3()?);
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
