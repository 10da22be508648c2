//! GetObject, HeadObject and GetObjectAttributes.

use std::ops;

use dbqs_client::ObjectInfo;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, StatusCode};
use s3s::dto::{Range, TimestampFormat};
use s3s::{Body, S3Result, s3_error};

use crate::conditions::{self, Precondition};
use crate::document::Element;
use crate::encryption::{self, CustomerKey};
use crate::error::OrS3;
use crate::lookup::{self, Depth, Subject};
use crate::reply::{self, Reply};
use crate::request::{Request, header};
use crate::{Gateway, attributes, lifecycle, listing, lock, multipart};

const ATTRIBUTES: [&str; 5] = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"];

fn last_modified(info: &ObjectInfo) -> String {
    let mut modified = Vec::new();
    attributes::modified(info).format(TimestampFormat::HttpDate, &mut modified).ok();
    String::from_utf8_lossy(&modified).into()
}

/// Which bytes a request gets, and the status and headers that go with them.
fn select(
    request: &Request,
    subject: &Subject,
    key: Option<&CustomerKey>,
) -> S3Result<(StatusCode, HeaderMap, ops::Range<u64>)> {
    let (info, size) = (&subject.info, attributes::size(&subject.info));
    let mut headers = attributes::content_headers(&info.metadata, request)?;
    headers.extend(subject.version_header());
    let mut set = |name: &str, value: &str| headers.extend(header(name, value));
    set("last-modified", &last_modified(info));
    set("etag", &format!("\"{}\"", attributes::etag(info).value()));
    set("accept-ranges", "bytes");
    match conditions::judge(request, "", info) {
        Precondition::Holds => {}
        Precondition::Failed => return Err(s3_error!(PreconditionFailed)),
        Precondition::NotModified => return Ok((StatusCode::NOT_MODIFIED, headers, 0..0)),
    }
    // For several ranges, or one that cannot be read, Amazon gives the whole object. The status
    // tells the client so.
    let range = request.header("range").and_then(|it| Range::parse(it).ok());
    let range = range.filter(|_| conditions::range_applies(request, info));
    let mut checksum = attributes::checksum(&info.metadata);
    let kind = checksum.as_ref().map(|it| it.kind());
    let chosen = match (range, request.number("partNumber")?) {
        (Some(_), Some(_)) => {
            return Err(s3_error!(InvalidRequest, "Give a range or a part, not both."));
        }
        (Some(range), None) => {
            checksum = None;
            Some(
                range
                    .check(size)
                    .ok()
                    .filter(|it| !it.is_empty())
                    .ok_or_else(|| s3_error!(InvalidRange))?,
            )
        }
        (None, Some(number)) => {
            let (range, count) = multipart::locate_part(info, number)?;
            count.into_iter().for_each(|count| set("x-amz-mp-parts-count", &count.to_string()));
            if count.is_some() {
                checksum =
                    multipart::part_checksums(&info.metadata).into_iter().nth(number as usize - 1);
            }
            Some(range).filter(|it| !it.is_empty() || size > 0)
        }
        (None, None) => None,
    };
    let mode = request.header("x-amz-checksum-mode");
    let wants_checksum = mode.is_some_and(|it| it.eq_ignore_ascii_case("ENABLED"));
    if let Some(it) = &chosen {
        set("content-range", &format!("bytes {}-{}/{size}", it.start, it.end.saturating_sub(1)));
    }
    if let Some((checksum, kind)) = checksum.zip(kind).filter(|_| wants_checksum) {
        set(&checksum.algorithm.header(), &checksum.value);
        set("x-amz-checksum-type", kind.as_str());
    }
    match attributes::tags(&info.metadata).len() {
        0 => {}
        count => set("x-amz-tagging-count", &count.to_string()),
    }
    let status = if chosen.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let range = chosen.unwrap_or(0..size);
    set("content-length", &(range.end - range.start).to_string());
    headers.extend(attributes::user_headers(&info.metadata));
    headers.extend(encryption::headers(key));
    headers.extend(lock::headers(subject));
    if request.parameter("versionId").is_none() {
        headers.extend(lifecycle::expiration(
            &subject.settings,
            &info.key,
            (size, info.modified),
            &info.metadata,
        ));
    }
    Ok((status, headers, range))
}

/// The version that a request names, and the customer's key that it needs, if any.
async fn open(
    gateway: &Gateway,
    request: &Request,
    depth: Depth,
) -> S3Result<(Subject, Option<CustomerKey>)> {
    let subject = lookup::named(gateway, request, depth).await?;
    CustomerKey::for_object(request, encryption::OWN, &subject.info.metadata)
        .map(|key| (subject, key))
}

pub async fn head(gateway: &Gateway, request: Request) -> Reply {
    let (subject, key) = open(gateway, &request, Depth::Head).await?;
    let (status, headers, _) = select(&request, &subject, key.as_ref())?;
    Ok(reply::new(status, headers, Body::empty()))
}

pub async fn get(gateway: &Gateway, request: Request) -> Reply {
    let (subject, key) = open(gateway, &request, Depth::Value).await?;
    let (status, headers, range) = select(&request, &subject, key.as_ref())?;
    let mut pieces =
        encryption::read(subject.download.ok_or_else(|| s3_error!(InternalError))?, key, range);
    // Until the first byte has left, a failure can still get a status. Later it cuts the body short.
    let Some(first) = pieces.try_next().await.or_s3()? else {
        return Ok(reply::new(status, headers, Body::empty()));
    };
    let rest = pieces.inspect_err(|error| tracing::warn!("a download was cut short: {error}"));
    Ok(reply::new(status, headers, reply::streamed(stream::iter([Ok(first)]).chain(rest))))
}

/// One page of an object's parts, if it was uploaded in parts.
fn parts(request: &Request, info: &ObjectInfo) -> S3Result<Option<Element>> {
    let Some(sizes) = multipart::part_sizes(&info.metadata) else { return Ok(None) };
    let asked =
        request.number_in_header("x-amz-max-parts")?.map(|it| it.try_into().unwrap_or(i32::MAX));
    let after = request.number_in_header("x-amz-part-number-marker")?.unwrap_or(0) as usize;
    let (most, checksums) = (listing::page_size(asked)?, multipart::part_checksums(&info.metadata));
    let page = sizes.iter().enumerate().skip(after).take(most).map(|(index, size)| {
        let part = Element::new("Part").with_text("PartNumber", index + 1).with_text("Size", size);
        checksums.get(index).into_iter().fold(part, |part, it| {
            part.with_text(&format!("Checksum{}", it.algorithm.name()), &it.value)
        })
    });
    let last = after.saturating_add(most).min(sizes.len());
    let parts = Element::new("ObjectParts")
        .with_text("PartsCount", sizes.len())
        .with_text("MaxParts", most);
    let parts = parts.with_text("PartNumberMarker", after).with_text("NextPartNumberMarker", last);
    Ok(Some(parts.with_text("IsTruncated", last < sizes.len()).with(page)))
}

pub async fn attributes(gateway: &Gateway, request: Request) -> Reply {
    let names = Vec::from_iter(
        request.header("x-amz-object-attributes").unwrap_or_default().split(',').map(str::trim),
    );
    if !names.iter().all(|name| ATTRIBUTES.contains(name)) {
        return Err(s3_error!(InvalidArgument, "Ask for some of {}.", ATTRIBUTES.join(", ")));
    }
    let (subject, _) = open(gateway, &request, Depth::Head).await?;
    let (info, wants) = (&subject.info, |name| names.contains(&name));
    let checksum = attributes::checksum(&info.metadata).filter(|_| wants("Checksum")).map(|it| {
        // Here Amazon leaves out the number of parts.
        let value = it.value.split('-').next().unwrap_or_default();
        Element::new("Checksum")
            .with_text(&format!("Checksum{}", it.algorithm.name()), value)
            .with_text("ChecksumType", it.kind().as_str())
    });
    let document = Element::new("GetObjectAttributesResponse")
        .with_any("ETag", wants("ETag").then(|| attributes::etag(info).value().to_owned()))
        .with(checksum)
        .with(parts(&request, info)?.filter(|_| wants("ObjectParts")))
        .with_any("StorageClass", wants("StorageClass").then_some("STANDARD"))
        .with_any("ObjectSize", wants("ObjectSize").then(|| attributes::size(info)));
    reply::with_headers(
        subject.reply_with(&document),
        header("last-modified", &last_modified(info)),
    )
}
