//! CopyObject and UploadPartCopy. Chunks belong to one record, so a copy passes through the gateway.

use std::ops;
use std::time::SystemTime;

use dbqs_client::{Download, Upload};
use futures_util::TryStreamExt;
use http::HeaderMap;
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use crate::checksum::{Algorithm, Checksum, Digester, Digests, with_checksum};
use crate::conditions::{self, Verdict};
use crate::error::OrS3;
use crate::multipart::{self, Pending};
use crate::reply::{Reply, reply};
use crate::{Gateway, attributes, guard, tags};

/// Also gives the bucket.
async fn open<'a>(
    gateway: &Gateway,
    source: &'a CopySource,
    headers: &HeaderMap,
) -> S3Result<(&'a str, Download)> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return Err(s3_error!(NotImplemented, "Access points are not supported."));
    };
    guard::check_version(version_id.as_deref())?;
    let download = gateway.or_missing(bucket, gateway.bucket(bucket)?.open(key).await).await?;
    match conditions::judge(headers, "x-amz-copy-source-", download.info()) {
        Verdict::Holds => Ok((bucket, download)),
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

fn replaces(headers: &HeaderMap, directive: &str) -> S3Result<bool> {
    match guard::text(headers, directive) {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "{directive} must be COPY or REPLACE.")),
    }
}

pub async fn object(
    gateway: &Gateway,
    mut request: S3Request<CopyObjectInput>,
) -> Reply<CopyObjectOutput> {
    let user = request.input.metadata.take();
    let (headers, CopyObjectInput { bucket, key, copy_source, .. }) =
        (&request.headers, &request.input);
    let mut upload = gateway.writable_bucket(bucket).await?.upload(key).or_s3()?;
    let (from, source) = open(gateway, copy_source, headers).await?;
    let (info, algorithm) = (source.info(), Algorithm::of_request(headers)?);

    let requested = attributes::requested(&request, user)?;
    let tags = match replaces(headers, "x-amz-tagging-directive")? {
        true => requested.get(attributes::TAGS).cloned().unwrap_or_default(),
        false => tags::current(gateway, from, info).await?,
    };
    let is_itself = from == bucket && info.key == *key;
    let mut metadata = match replaces(headers, "x-amz-metadata-directive")? {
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
    let digests = pour(&source, 0..info.size, algorithm, &mut upload).await?;
    upload.finish(attributes::with_digests(metadata, &digests)).await.or_s3()?;
    let result = CopyObjectResult {
        e_tag: Some(ETag::Strong(hex::encode(digests.md5))),
        last_modified: Some(SystemTime::now().into()),
        checksum_type: digests.checksum.as_ref().map(Checksum::kind),
        ..Default::default()
    };
    reply(CopyObjectOutput {
        copy_object_result: Some(with_checksum!(digests.checksum, result)),
        ..Default::default()
    })
}

pub async fn part(
    gateway: &Gateway,
    request: S3Request<UploadPartCopyInput>,
) -> Reply<UploadPartCopyOutput> {
    let input = &request.input;
    let number = multipart::check_part_number(input.part_number)?;
    let pending = Pending::find(gateway, &input.bucket, &input.key, &input.upload_id).await?;
    let (_, source) = open(gateway, &input.copy_source, &request.headers).await?;
    let size = source.info().size;
    let range = match input.copy_source_range.as_deref().map(Range::parse) {
        None => 0..size,
        Some(Ok(Range::Int { first, last: Some(last) })) if last < size => first..last + 1,
        Some(Ok(Range::Int { last: Some(_), .. })) => return Err(s3_error!(InvalidRange)),
        Some(_) => return Err(s3_error!(InvalidArgument, "The range must be bytes=FIRST-LAST.")),
    };
    let mut upload = pending.begin_part()?;
    let digests = pour(&source, range.clone(), pending.algorithm(), &mut upload).await?;
    pending.store_part(number, upload, &digests, range.end - range.start).await?;
    let result = CopyPartResult {
        e_tag: Some(ETag::Strong(hex::encode(digests.md5))),
        last_modified: Some(SystemTime::now().into()),
        ..Default::default()
    };
    reply(UploadPartCopyOutput {
        copy_part_result: Some(with_checksum!(digests.checksum, result)),
        ..Default::default()
    })
}
