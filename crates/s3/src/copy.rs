//! CopyObject and UploadPartCopy. Chunks belong to one record, so a copy passes through the gateway.

use std::ops;
use std::time::SystemTime;

use dbqs_client::{Download, Upload};
use futures_util::TryStreamExt;
use http::HeaderMap;
use s3s::dto::{CopyObjectResult, CopyPartResult, ETag, Range};
use s3s::{S3Result, s3_error};

use crate::checksum::{Algorithm, Checksum, Digester, Digests, with_checksum};
use crate::conditions::{self, Precondition};
use crate::error::OrS3;
use crate::escape::unescape;
use crate::multipart::{self, Pending};
use crate::reply::{self, Reply};
use crate::request::Request;
use crate::{Gateway, attributes, date, guard, tags, write_conditions};

/// Opens the source, if it meets the request's conditions. Also gives its bucket.
async fn open(gateway: &Gateway, request: &Request) -> S3Result<(String, Download)> {
    let source = request.header("x-amz-copy-source").unwrap_or_default();
    let (path, version) = source.split_once("?versionId=").unzip();
    guard::check_version(version)?;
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
    let download = gateway.or_missing(bucket, gateway.bucket(bucket)?.open(key).await).await?;
    match conditions::judge(request, "x-amz-copy-source-", download.info()) {
        Precondition::Holds => Ok((bucket.into(), download)),
        _ => Err(s3_error!(PreconditionFailed)),
    }
}

async fn pour(
    source: &Download,
    range: ops::Range<u64>,
    algorithm: Option<Algorithm>,
    upload: &mut Upload,
) -> S3Result<Digests> {
    let (mut pieces, mut digester) = (source.read(range), Digester::new(algorithm));
    while let Some(piece) = pieces.try_next().await.or_s3()? {
        digester.update(&piece);
        upload.write(&piece).await.or_s3()?;
    }
    Ok(digester.finish())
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
    let (from, source) = open(gateway, &request).await?;
    let (info, algorithm) = (source.info(), Algorithm::of_request(&request.headers)?);

    let requested = attributes::requested(&request)?;
    let tags = match replaces(&request, "x-amz-tagging-directive")? {
        true => requested.get(attributes::TAGS).cloned().unwrap_or_default(),
        false => tags::current(gateway, &from, info).await?,
    };
    let is_itself = from == request.bucket && info.key == request.key;
    let mut metadata = match replaces(&request, "x-amz-metadata-directive")? {
        true => requested,
        false if is_itself && algorithm.is_none() => {
            return Err(s3_error!(
                InvalidRequest,
                "This would copy an object to itself, and change nothing."
            ));
        }
        false => info.metadata.clone(),
    };
    metadata.remove(attributes::TAGS);
    metadata.extend((!tags.is_empty()).then(|| (attributes::TAGS.into(), tags)));
    let algorithm = algorithm.or(attributes::checksum(&info.metadata).map(|it| it.algorithm));
    attributes::check_room_for_digests(&metadata, algorithm)?;

    let (test, headers) = (write_conditions::check(&request, &bucket).await?, request.headers);
    reply::kept_alive(async move {
        let digests = pour(&source, 0..source.info().size, algorithm, &mut upload).await?;
        digests.check_checksum(&headers, &HeaderMap::new())?;
        write_conditions::finish(upload, attributes::with_digests(metadata, &digests), test)
            .await
            .or_s3()?;
        let result = CopyObjectResult {
            e_tag: Some(ETag::Strong(hex::encode(digests.md5))),
            last_modified: Some(SystemTime::now().into()),
            checksum_type: digests.checksum.as_ref().map(Checksum::kind),
            ..Default::default()
        };
        Ok(with_checksum!(digests.checksum, result))
    })
    .await
}

pub async fn part(gateway: &Gateway, request: Request) -> Reply {
    let number = multipart::part_number(&request)?;
    let pending = Pending::find(gateway, &request).await?;
    let (_, source) = open(gateway, &request).await?;
    let size = source.info().size;
    let range = match request.header("x-amz-copy-source-range").map(Range::parse) {
        None => 0..size,
        Some(Ok(Range::Int { first, last: Some(last) })) if last < size => first..last + 1,
        Some(Ok(Range::Int { last: Some(_), .. })) => return Err(s3_error!(InvalidRange)),
        Some(_) => return Err(s3_error!(InvalidArgument, "The range must be bytes=FIRST-LAST.")),
    };
    let mut upload = pending.begin_part()?;
    reply::kept_alive(async move {
        let digests = pour(&source, range.clone(), pending.algorithm(), &mut upload).await?;
        pending.store_part(number, upload, &digests, range.end - range.start).await?;
        let result = CopyPartResult {
            e_tag: Some(ETag::Strong(hex::encode(digests.md5))),
            last_modified: Some(SystemTime::now().into()),
            ..Default::default()
        };
        Ok(with_checksum!(digests.checksum, result))
    })
    .await
}
