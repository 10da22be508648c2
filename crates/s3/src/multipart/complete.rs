//! Makes one object of the parts, and finds a part in it again.

use std::ops;

use dbqs_client::{ObjectInfo, internal};
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use http::HeaderMap;
use s3s::crypto::{Checksum as _, Md5};
use s3s::dto::*;
use s3s::{S3ErrorCode, S3Request, S3Result, s3_error};

use super::{ALGORITHM, CHECKSUM_TYPE, KEY, Pending, part_record, size_of_part};
use crate::checksum::{Algorithm, Checksum, with_checksum};
use crate::error::OrS3;
use crate::reply::{Reply, reply};
use crate::{Gateway, attributes, guard};

const MIN_PART_BYTES: u64 = 5 << 20;
const READS_IN_FLIGHT: usize = 64;
/// Sealing more than this may outlast a client's patience, so the answer is kept alive meanwhile.
const SLOW_BYTES: u64 = 1 << 30;
/// The parts' sizes are kept as runs of `SIZExCOUNT`, unless there are more runs than this.
const MAX_RUNS: usize = 64;

async fn fetch(pending: &Pending, named: CompletedPart) -> S3Result<dbqs_client::Object> {
    let record = part_record(pending.id(), named.part_number.unwrap_or(0));
    let claimed = [
        named.checksum_crc32,
        named.checksum_crc32c,
        named.checksum_crc64nvme,
        named.checksum_sha1,
        named.checksum_sha256,
    ];
    let is_named = |part: &dbqs_client::Object| {
        let checksum = attributes::checksum(&part.info().metadata).map(|it| it.value);
        !pending.has_expired(part.info())
            && named.e_tag.is_some_and(|tag| tag.value() == attributes::etag(part.info()).value())
            && claimed.iter().all(|claimed| claimed.is_none() || *claimed == checksum)
    };
    let part = pending.gateway.records.get(&record).await.or_s3()?.filter(is_named);
    part.ok_or_else(|| {
        s3_error!(
            InvalidPart,
            "A part was not uploaded, has outlived upload_lease, or has another ETag or checksum."
        )
    })
}

fn checksum_of(
    pending: &Pending,
    parts: &[&ObjectInfo],
    headers: &HeaderMap,
) -> S3Result<Option<Checksum>> {
    let claimed = Algorithm::of_request(headers)?;
    let Some(algorithm) = pending.algorithm().or(claimed) else { return Ok(None) };
    let kind = pending.checksum_type();
    let asked = guard::text(headers, "x-amz-checksum-type");
    let full_object =
        kind.as_ref().map(ChecksumType::as_str).or(asked) != Some(ChecksumType::COMPOSITE);
    let each = parts.iter().map(|part| {
        Some((
            attributes::checksum(&part.metadata).filter(|it| it.algorithm == algorithm)?,
            size_of_part(part),
        ))
    });
    let whole = each
        .collect::<Option<Vec<_>>>()
        .and_then(|each| Checksum::of_parts(algorithm, full_object, &each));
    let whole = whole.filter(|it| {
        claimed.is_none_or(|claimed| claimed == algorithm)
            && asked.is_none_or(|asked| asked == it.kind().as_str())
    });
    let whole = whole
        .ok_or_else(|| s3_error!(InvalidRequest, "The upload was created for another checksum."))?;
    match guard::text(headers, &algorithm.header()) {
        Some(claimed)
            if claimed != whole.value && Some(claimed) != whole.value.split('-').next() =>
        {
            Err(s3_error!(BadDigest, "The {} does not match the parts.", algorithm.name()))
        }
        _ => Ok(Some(whole)),
    }
}

fn metadata_of(
    pending: &Pending,
    parts: &[&ObjectInfo],
    checksum: Option<Checksum>,
) -> dbqs_client::Metadata {
    let mut metadata = pending.record.metadata.clone();
    metadata.retain(|name, _| ![KEY, ALGORITHM, CHECKSUM_TYPE].contains(&name.as_str()));
    let tags: Vec<u8> = parts
        .iter()
        .flat_map(|part| hex::decode(attributes::etag(part).value()).unwrap_or_default())
        .collect();
    metadata.insert(
        attributes::ETAG.into(),
        format!("{}-{}", hex::encode(Md5::checksum(&tags)), parts.len()),
    );
    metadata.insert(attributes::UPLOAD.into(), pending.id().into());
    metadata.extend(checksum.map(|it| (attributes::CHECKSUM.into(), it.to_string())));
    let sizes: Vec<_> = parts.iter().map(|part| size_of_part(part)).collect();
    let runs = sizes
        .chunk_by(|a, b| a == b)
        .filter_map(|run| Some(format!("{}x{}", run.first()?, run.len())));
    let runs: Vec<_> = runs.collect();
    metadata.extend((runs.len() <= MAX_RUNS).then(|| (attributes::PARTS.into(), runs.join(","))));
    metadata
}

fn output(
    bucket: String,
    key: String,
    metadata: &dbqs_client::Metadata,
) -> CompleteMultipartUploadOutput {
    let checksum = attributes::checksum(metadata);
    let output = CompleteMultipartUploadOutput {
        location: Some(format!("/{bucket}/{}", crate::escape::escape(&key))),
        bucket: Some(bucket),
        key: Some(key),
        e_tag: metadata.get(attributes::ETAG).cloned().map(ETag::Strong),
        checksum_type: checksum.as_ref().map(Checksum::kind),
        ..Default::default()
    };
    with_checksum!(checksum, output)
}

pub async fn complete(
    gateway: &Gateway,
    request: S3Request<CompleteMultipartUploadInput>,
) -> Reply<CompleteMultipartUploadOutput> {
    let CompleteMultipartUploadInput {
        bucket,
        key,
        upload_id,
        multipart_upload,
        mpu_object_size,
        ..
    } = request.input;
    let pending = match Pending::find(gateway, &bucket, &key, &upload_id).await {
        // A client that missed the answer asks again.
        Err(error) if *error.code() == S3ErrorCode::NoSuchUpload => {
            let current = gateway.bucket(&bucket)?.head(&key).await.or_s3()?;
            let done = current.filter(|it| it.metadata.get(attributes::UPLOAD) == Some(&upload_id));
            return reply(output(bucket, key, &done.ok_or(error)?.metadata));
        }
        found => found?,
    };
    let named = multipart_upload.and_then(|it| it.parts).filter(|parts| !parts.is_empty());
    let named = named.ok_or_else(|| s3_error!(MalformedXML, "Name at least one part."))?;
    if !named.is_sorted_by(|a, b| a.part_number < b.part_number) {
        return Err(s3_error!(InvalidPartOrder));
    }
    let fetches = stream::iter(named).map(|named| fetch(&pending, named)).buffered(READS_IN_FLIGHT);
    let parts: Vec<_> = fetches.boxed().try_collect().await?;
    let described: Vec<_> = parts.iter().map(dbqs_client::Object::info).collect();
    if described.iter().rev().skip(1).any(|part| size_of_part(part) < MIN_PART_BYTES) {
        return Err(s3_error!(EntityTooSmall, "Every part but the last needs at least 5 MiB."));
    }
    let size: u64 = described.iter().map(|part| size_of_part(part)).sum();
    if mpu_object_size.is_some_and(|claimed| claimed != size as i64) {
        return Err(s3_error!(InvalidRequest, "The parts have {size} bytes in all."));
    }
    let metadata =
        metadata_of(&pending, &described, checksum_of(&pending, &described, &request.headers)?);

    let commit = async move {
        let mut upload = pending.begin_part()?;
        for part in &parts {
            internal::append_part(&mut upload, part.bytes()).await.or_s3()?;
        }
        upload.finish(metadata.clone()).await.or_s3()?;
        if let Err(error) = pending.forget().await {
            tracing::warn!(%error, "an upload is complete, but may still be listed");
        }
        Ok(output(bucket, key, &metadata))
    };
    match size {
        ..SLOW_BYTES => reply(commit.await?),
        _ => reply(CompleteMultipartUploadOutput {
            future: Some(commit.boxed()),
            ..Default::default()
        }),
    }
}

/// The bytes of a part, and the number of parts if the object was uploaded in parts.
pub fn locate_part(info: &ObjectInfo, number: i32) -> S3Result<(ops::Range<u64>, Option<usize>)> {
    let runs = match info.metadata.get(attributes::PARTS) {
        None if info.metadata.contains_key(attributes::UPLOAD) => {
            return Err(s3_error!(
                NotImplemented,
                "The parts differ too much in size to be found again."
            ));
        }
        runs => runs,
    };
    let run = |run: &str| {
        run.split_once('x').and_then(|(size, count)| {
            Some(std::iter::repeat_n(size.parse().ok()?, count.parse().ok()?))
        })
    };
    let sizes: Vec<u64> = match runs {
        Some(runs) => {
            runs.split(',').filter_map(run).flatten().take(super::MAX_PARTS as usize).collect()
        }
        None => vec![info.size],
    };
    let index = super::check_part_number(number)? as usize - 1;
    let size =
        sizes.get(index).ok_or_else(|| s3_error!(InvalidPart, "The object has no such part."))?;
    let start =
        sizes.iter().take(index).fold(0, |sum, size| size.saturating_add(sum)).min(info.size);
    Ok((start..size.saturating_add(start).min(info.size), runs.map(|_| sizes.len())))
}
