//! ListParts and ListMultipartUploads.

use std::collections::BTreeMap;

use futures_util::{StreamExt, TryStreamExt};
use s3s::dto::*;

use super::{Pending, last_segment, size_of_part};
use crate::checksum::with_checksum;
use crate::error::OrS3;
use crate::listing::{Spelling, page_size};
use crate::reply::{self, Reply, owner};
use crate::request::Request;
use crate::{Gateway, attributes};

fn describe(pending: &Pending) -> MultipartUpload {
    MultipartUpload {
        key: Some(pending.key().into()),
        upload_id: Some(pending.id().into()),
        initiated: pending.began().map(Into::into),
        initiator: owner().map(|Owner { display_name, id }| Initiator { display_name, id }),
        owner: owner(),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        checksum_algorithm: pending.algorithm().map(|it| ChecksumAlgorithm::from_static(it.name())),
        checksum_type: pending.checksum_type(),
    }
}

pub async fn list_parts(gateway: &Gateway, request: Request) -> Reply {
    let pending = Pending::find(gateway, &request).await?;
    let size = page_size(request.number("max-parts")?)?;
    let after = request.number("part-number-marker")?.unwrap_or(0).clamp(0, super::MAX_PARTS);
    let found: Vec<_> = pending
        .parts_after(after)
        .try_filter(|part| std::future::ready(!pending.has_expired(part)))
        .take(size + 1)
        .boxed()
        .try_collect()
        .await
        .or_s3()?;
    let parts = found.iter().take(size).map(|info| {
        let part = Part {
            part_number: last_segment(info).parse().ok(),
            size: Some(size_of_part(info) as i64),
            e_tag: Some(attributes::etag(info)),
            last_modified: Some(attributes::modified(info)),
            ..Default::default()
        };
        with_checksum!(attributes::checksum(&info.metadata), part)
    });
    let (parts, upload): (Vec<_>, _) = (parts.collect(), describe(&pending));
    reply::xml(&ListPartsOutput {
        bucket: Some(request.bucket.clone()),
        key: reply::echo(&request.key),
        upload_id: upload.upload_id,
        initiator: upload.initiator,
        owner: upload.owner,
        storage_class: upload.storage_class,
        checksum_algorithm: upload.checksum_algorithm,
        checksum_type: upload.checksum_type,
        max_parts: Some(size as i32),
        part_number_marker: Some(after),
        is_truncated: Some(size > 0 && found.len() > size),
        next_part_number_marker: parts.last().and_then(|part| part.part_number),
        parts: Some(parts),
        ..Default::default()
    })
}

pub async fn list_uploads(gateway: &Gateway, request: Request) -> Reply {
    gateway.existing_bucket(&request.bucket).await?;
    let (size, spelling) = (page_size(request.number("max-uploads")?)?, Spelling::new(&request)?);
    let given = |name| request.parameter(name).filter(|it| !it.is_empty());
    let (prefix, delimiter) = (given("prefix").unwrap_or_default(), given("delimiter"));
    let (after_key, after_id) =
        (given("key-marker").unwrap_or_default(), given("upload-id-marker"));

    // Records are in the order of their ids, as a key may be too long to go in a record's name.
    // So each page sorts them all, and keeps the first. A common prefix has no id and no upload.
    let (mut page, mut all) = (BTreeMap::new(), Pending::all(gateway, &request.bucket)?.boxed());
    while let Some(pending) = all.try_next().await.or_s3()? {
        // A record that cannot be read has no key, and nobody could go on with its upload.
        let key = Some(pending.key()).filter(|key| !key.is_empty());
        let Some(rest) = key.and_then(|key| key.strip_prefix(prefix)) else { continue };
        let (place, upload) = match delimiter.and_then(|it| Some((rest.split_once(it)?.0, it))) {
            Some((folder, delimiter)) => ((format!("{prefix}{folder}{delimiter}"), None), None),
            None => (
                (pending.key().to_owned(), Some(pending.id().to_owned())),
                Some(describe(&pending)),
            ),
        };
        if place.0.as_str() > after_key
            || (place.0 == after_key && after_id.is_some() && place.1.as_deref() > after_id)
        {
            page.insert(place, upload);
        }
        if page.len() > size + 1 {
            page.pop_last();
        }
    }
    drop(all);
    let more = page.len() > size && page.pop_last().is_some();
    let (next_key, next_id) = page.keys().next_back().filter(|_| more).cloned().unzip();
    let (mut uploads, mut prefixes) = (Vec::new(), Vec::new());
    for ((key, _), upload) in page {
        match upload {
            Some(upload) => {
                uploads.push(MultipartUpload { key: spelling.of(Some(&key)), ..upload })
            }
            None => prefixes.push(CommonPrefix { prefix: spelling.of(Some(&key)) }),
        }
    }
    reply::xml(&ListMultipartUploadsOutput {
        bucket: Some(request.bucket.clone()),
        prefix: spelling.of(request.parameter("prefix")),
        delimiter: spelling.of(request.parameter("delimiter")),
        key_marker: spelling.of(request.parameter("key-marker")),
        upload_id_marker: request.parameter("upload-id-marker").and_then(reply::echo),
        max_uploads: Some(size as i32),
        is_truncated: Some(next_key.is_some()),
        next_key_marker: spelling.of(next_key.as_deref()),
        next_upload_id_marker: next_id.flatten(),
        uploads: Some(uploads),
        common_prefixes: Some(prefixes),
        encoding_type: spelling.encoding_type(),
        ..Default::default()
    })
}
