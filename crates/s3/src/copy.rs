//! CopyObject and UploadPartCopy. Chunks belong to one record, so a copy passes through the gateway.

use std::{ops, time::SystemTime};

use dbqs_client::{Upload, Versioning};
use futures_util::TryStreamExt;
use http::HeaderMap;
use s3s::dto::{CopyObjectResult, CopyPartResult, ETag, Range};
use s3s::{S3Result, s3_error};

use crate::checksum::{Algorithm, Checksum, Digester, Digests, with_checksum};
use crate::conditions::{self, Precondition};
use crate::encryption::{self, CustomerKey, Writer};
use crate::error::OrS3;
use crate::escape::unescape;
use crate::lookup::{self, Depth, Subject, Wanted};
use crate::multipart::{self, Pending};
use crate::reply::{self, Reply};
use crate::request::{Request, header};
use crate::write::{self, Ending};
use crate::{Gateway, attributes, date, write_conditions};

/// The version that is copied.
struct Source {
    subject: Subject,
    key: Option<CustomerKey>,
    /// It is the current version of the very key that is written.
    is_target: bool,
}

/// Opens the source, if it meets the request's conditions.
async fn open(gateway: &Gateway, request: &Request) -> S3Result<Source> {
    let source = request.header("x-amz-copy-source").unwrap_or_default();
    let (path, version) = source.split_once("?versionId=").unzip();
    let wanted = Wanted::parse(version)?;
    let invalid = || s3_error!(InvalidArgument, "The source must be BUCKET/KEY, URL-encoded.");
    let path = unescape(path.unwrap_or(source)).ok_or_else(invalid)?;
    let path = path.strip_prefix('/').unwrap_or(&path);
    if path.starts_with("arn:") {
        return Err(s3_error!(NotImplemented, "Access points are not supported."));
    }
    let (bucket, key) = path.split_once('/').ok_or_else(invalid)?;
    // A read passes over a date that it cannot understand. A copy would overwrite something.
    for name in ["x-amz-copy-source-if-modified-since", "x-amz-copy-source-if-unmodified-since"] {
        if request.header(name).is_some_and(|it| date::parse(it).is_none()) {
            return Err(s3_error!(InvalidArgument, "{name} is not a date."));
        }
    }
    let subject =
        lookup::find(gateway, (bucket, key), wanted, Depth::Value).await.map_err(|error| {
            match error.code() {
                s3s::S3ErrorCode::MethodNotAllowed => {
                    s3_error!(InvalidRequest, "The source is a delete marker.")
                }
                _ => error,
            }
        })?;
    let is_target = (bucket, key, wanted) == (&request.bucket, &request.key, Wanted::Current);
    let key = CustomerKey::for_object(request, encryption::SOURCE, &subject.info.metadata)?;
    match conditions::judge(request, "x-amz-copy-source-", &subject.info) {
        Precondition::Holds => Ok(Source { subject, key, is_target }),
        _ => Err(s3_error!(PreconditionFailed)),
    }
}

impl Source {
    /// Those of an answer whose target is encrypted with `key`.
    fn headers(&self, key: Option<&CustomerKey>) -> HeaderMap {
        let mut headers = encryption::headers(key);
        headers.extend(
            self.subject.version_id().and_then(|id| header("x-amz-copy-source-version-id", &id)),
        );
        headers
    }

    async fn pour(
        self,
        range: ops::Range<u64>,
        (algorithm, key): (Option<Algorithm>, Option<&CustomerKey>),
        upload: &mut Upload,
    ) -> S3Result<Digests> {
        let mut pieces = encryption::read(
            self.subject.download.ok_or_else(|| s3_error!(InternalError))?,
            self.key,
            range,
        );
        let (mut digester, mut writer) =
            (Digester::new(algorithm), Writer::begin(upload, key).await?);
        while let Some(piece) = pieces.try_next().await.or_s3()? {
            digester.update(&piece);
            writer.write(&piece).await?;
        }
        Ok(writer.finish(digester.finish()))
    }
}

fn replaces(request: &Request, directive: &str) -> S3Result<bool> {
    match request.header(directive) {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "{directive} must be COPY or REPLACE.")),
    }
}

pub async fn object(gateway: &Gateway, request: Request) -> Reply {
    let bucket = gateway.writable_bucket(&request.bucket).await?;
    let mut upload = bucket.upload(&request.key).or_s3()?;
    let mut requested = write::admitted_metadata(gateway, &request).await?;
    let source = open(gateway, &request).await?;
    let (info, algorithm) = (&source.subject.info, Algorithm::of_request(&request.headers)?);
    let tagged =
        if replaces(&request, "x-amz-tagging-directive")? { &requested } else { &info.metadata };
    let tags = tagged.get(attributes::TAGS).cloned().unwrap_or_default();
    let key = CustomerKey::of(&request, encryption::OWN)?;
    let names_encryption = key.is_some()
        || source.key.is_some()
        || request.header("x-amz-server-side-encryption").is_some();
    let mut metadata = match replaces(&request, "x-amz-metadata-directive")? {
        true => requested,
        false if source.is_target && algorithm.is_none() && !names_encryption => {
            return Err(s3_error!(
                InvalidRequest,
                "This would copy an object to itself, and change nothing."
            ));
        }
        false => {
            let is_copied = |name: &String| {
                !attributes::is_protection(name) && name != attributes::CUSTOMER_KEY
            };
            requested.retain(|name, _| !is_copied(name));
            info.metadata
                .clone()
                .into_iter()
                .filter(|it| is_copied(&it.0))
                .chain(requested)
                .collect()
        }
    };
    metadata.remove(attributes::TAGS);
    metadata.extend((!tags.is_empty()).then(|| (attributes::TAGS.into(), tags)));
    let algorithm = algorithm.or(attributes::checksum(&info.metadata).map(|it| it.algorithm));
    attributes::check_room_for_digests(&metadata, algorithm)?;

    let (test, settings) = (
        write_conditions::check(&request, &bucket).await?,
        gateway.settings(&request.bucket).await?,
    );
    let (size, headers) = (attributes::size(info), source.headers(key.as_ref()));
    reply::kept_alive_with(settings.versioning == Versioning::On, headers, async move {
        let digests = source.pour(0..size, (algorithm, key.as_ref()), &mut upload).await?;
        digests.check_checksum(&request.headers, &HeaderMap::new())?;
        let metadata = attributes::with_digests(metadata, &digests);
        let headers = Ending { settings, key: request.key, size, metadata, test }
            .finish(upload)
            .await
            .or_s3()?;
        let result = CopyObjectResult {
            e_tag: Some(ETag::Strong(hex::encode(digests.md5))),
            last_modified: Some(SystemTime::now().into()),
            checksum_type: digests.checksum.as_ref().map(Checksum::kind),
            ..Default::default()
        };
        Ok((with_checksum!(digests.checksum, result), headers))
    })
    .await
}

pub async fn part(gateway: &Gateway, request: Request) -> Reply {
    let number = multipart::part_number(&request)?;
    let pending = Pending::find(gateway, &request).await?;
    let (key, source) = (pending.customer_key(&request)?, open(gateway, &request).await?);
    let size = attributes::size(&source.subject.info);
    let range = match request.header("x-amz-copy-source-range").map(Range::parse) {
        None => 0..size,
        Some(Ok(Range::Int { first, last: Some(last) })) if last < size => first..last + 1,
        Some(Ok(Range::Int { last: Some(_), .. })) => return Err(s3_error!(InvalidRange)),
        Some(_) => return Err(s3_error!(InvalidArgument, "The range must be bytes=FIRST-LAST.")),
    };
    let mut upload = pending.begin_part()?;
    reply::kept_alive_with(false, source.headers(key.as_ref()), async move {
        let digests =
            source.pour(range.clone(), (pending.algorithm(), key.as_ref()), &mut upload).await?;
        pending.store_part(number, upload, &digests, range.end - range.start).await?;
        let result = CopyPartResult {
            e_tag: Some(ETag::Strong(hex::encode(digests.md5))),
            last_modified: Some(SystemTime::now().into()),
            ..Default::default()
        };
        Ok((with_checksum!(digests.checksum, result), HeaderMap::new()))
    })
    .await
}
