//! Finds the version of an object that a request names, with all that S3 knows of it.

use std::time::SystemTime;

use dbqs_client::{
    BucketSettings, Download, ObjectInfo, Version, VersionInfo, Versioning, internal,
};
use futures_util::{TryStreamExt, future};
use http::HeaderMap;
use s3s::{S3Error, S3Result, s3_error};

use crate::document::Element;
use crate::error::OrS3;
use crate::reply::{self, Reply};
use crate::request::{Request, header};
use crate::{Gateway, amendments, lock};

/// Which of a key's versions is meant.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    Current,
    Null,
    Version(Version),
}

/// How much of it is needed.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// What a writer may see, even if it may not read.
    Peek,
    Head,
    Value,
}

/// A version that has a value.
pub struct Subject {
    /// With its amendments.
    pub info: ObjectInfo,
    /// Its own lock. For the current version it is looked up only in a bucket with Object Lock.
    pub keep_until: Option<SystemTime>,
    pub settings: BucketSettings,
    /// Present if it was asked for.
    pub download: Option<Download>,
}

impl Wanted {
    pub fn parse(id: Option<&str>) -> S3Result<Self> {
        match id {
            None => Ok(Self::Current),
            Some("null") => Ok(Self::Null),
            Some(id) => id
                .parse()
                .map(Self::Version)
                .map_err(|_| s3_error!(InvalidArgument, "Invalid version id specified.")),
        }
    }

    /// That of a request's `versionId`.
    pub fn of(request: &Request) -> S3Result<Self> {
        Self::parse(request.parameter("versionId"))
    }

    /// Reads the version, which may be a delete marker. It must not be `Current`.
    pub async fn head(
        self,
        bucket: &dbqs_client::Bucket,
        key: &str,
    ) -> S3Result<Option<VersionInfo>> {
        let version = if let Self::Version(version) = self { Some(version) } else { None };
        internal::head_version(bucket, key, version).await.or_s3()
    }
}

pub fn version_id(version: &Version) -> String {
    if internal::is_null(version) { "null".into() } else { version.to_string() }
}

/// The headers that say that a version is a delete marker.
pub fn marker_headers(version: &Version) -> HeaderMap {
    let headers =
        [header("x-amz-delete-marker", "true"), header("x-amz-version-id", &version_id(version))];
    headers.into_iter().flatten().collect()
}

fn at_marker(mut error: S3Error, marker: &VersionInfo) -> S3Error {
    error.set_headers(marker_headers(&marker.object.version));
    error
}

impl Subject {
    /// Its id, unless the bucket has never had versioning.
    pub fn version_id(&self) -> Option<String> {
        let is_shown =
            self.settings.versioning != Versioning::Off || internal::is_kept(&self.info.version);
        is_shown.then(|| version_id(&self.info.version))
    }

    /// Answers with a document about it.
    pub fn reply_with(&self, document: &Element) -> Reply {
        let mut response = reply::document(&document.to_xml())?;
        response.headers_mut().extend(self.version_header());
        Ok(response)
    }

    pub fn version_header(&self) -> HeaderMap {
        self.version_id().and_then(|id| header("x-amz-version-id", &id)).into_iter().collect()
    }
}

type Found = (ObjectInfo, Option<VersionInfo>, Option<Download>);

async fn read(
    bucket: &dbqs_client::Bucket,
    key: &str,
    wanted: Wanted,
    depth: Depth,
) -> S3Result<Option<Found>> {
    let plain = |info| (info, None, None);
    let version = match (wanted, depth) {
        (Wanted::Current, Depth::Peek) => {
            return Ok(internal::peek(bucket, key).await.or_s3()?.map(plain));
        }
        (Wanted::Current, Depth::Head) => return Ok(bucket.head(key).await.or_s3()?.map(plain)),
        (Wanted::Current, Depth::Value) => {
            return Ok(bucket
                .open(key)
                .await
                .or_s3()?
                .map(|it| (it.info().clone(), None, Some(it))));
        }
        _ => Box::pin(wanted.head(bucket, key)).await?,
    };
    let Some(version) = version else { return Ok(None) };
    if version.deleted {
        return Err(at_marker(
            s3_error!(MethodNotAllowed, "The version is a delete marker."),
            &version,
        ));
    }
    let download = match depth {
        Depth::Value => Box::pin(bucket.open_version(key, version.object.version)).await.or_s3()?,
        _ => None,
    };
    Ok((download.is_some() || depth != Depth::Value)
        .then(|| (version.object.clone(), Some(version), download)))
}

/// Tells a missing key from a missing version, a delete marker and a missing bucket.
async fn missing(
    gateway: &Gateway,
    (bucket, key): (&str, &str),
    wanted: Wanted,
    versioning: Versioning,
) -> S3Result<S3Error> {
    let objects = gateway.existing_bucket(bucket).await?;
    if let Some(anonymous) = &gateway.anonymous {
        anonymous.check_absence()?;
    }
    let no_key = s3_error!(NoSuchKey, "The specified key does not exist.");
    Ok(match (wanted, versioning) {
        (Wanted::Current | Wanted::Null, Versioning::Off) => no_key,
        (Wanted::Current, _) => match objects.versions_of(key).try_next().await {
            Ok(Some(newest)) if newest.deleted => at_marker(no_key, &newest),
            _ => no_key,
        },
        _ => s3_error!(NoSuchVersion, "The specified version does not exist."),
    })
}

pub async fn find(
    gateway: &Gateway,
    (bucket, key): (&str, &str),
    wanted: Wanted,
    depth: Depth,
) -> S3Result<Subject> {
    let objects = gateway.bucket(bucket)?;
    let (found, has_flag, settings) = future::join3(
        read(&objects, key, wanted, depth),
        amendments::has_flag(gateway, bucket, key),
        gateway.settings_for_reading(bucket),
    )
    .await;
    let found = found.map_err(|error| {
        gateway.anonymous.as_ref().and_then(|it| it.check_absence().err()).unwrap_or(error)
    })?;
    let settings = settings?;
    let Some((mut info, mut version, download)) = found else {
        return Err(Box::pin(missing(gateway, (bucket, key), wanted, settings.versioning)).await?);
    };
    // The first release sets no flag.
    if has_flag? || internal::is_of_level_1(&info.version) {
        amendments::apply(gateway, bucket, &mut info).await?;
    }
    if let Some(anonymous) = &gateway.anonymous {
        anonymous.check_object(&info)?;
    }
    if version.is_none() && depth != Depth::Peek && lock::is_enabled(&settings) {
        version = Box::pin(objects.head_version(key, info.version)).await.or_s3()?;
    }
    Ok(Subject { info, keep_until: version.and_then(|it| it.keep_until), settings, download })
}

/// The same for the object of a request's URL.
pub async fn named(gateway: &Gateway, request: &Request, depth: Depth) -> S3Result<Subject> {
    find(gateway, (&request.bucket, &request.key), Wanted::of(request)?, depth).await
}
