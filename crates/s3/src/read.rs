//! GetObject and HeadObject.

use std::ops;

use dbqs_client::{Download, ObjectInfo};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, StatusCode};
use s3s::dto::{Range, TimestampFormat};
use s3s::{Body, S3Result, s3_error};

use crate::conditions::{self, Precondition};
use crate::error::OrS3;
use crate::reply::{self, Reply};
use crate::request::{Request, header};
use crate::{Gateway, attributes, multipart, tags};

/// Which bytes a request gets, and the status and headers that go with them.
fn select(
    request: &Request,
    info: &ObjectInfo,
    tags: &str,
) -> S3Result<(StatusCode, HeaderMap, ops::Range<u64>)> {
    let mut headers = attributes::content_headers(&info.metadata, request)?;
    let mut set = |name: &str, value: &str| headers.extend(header(name, value));
    let mut modified = Vec::new();
    attributes::modified(info).format(TimestampFormat::HttpDate, &mut modified).ok();
    set("last-modified", &String::from_utf8_lossy(&modified));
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
    let chosen = match (range, request.number("partNumber")?) {
        (Some(_), Some(_)) => {
            return Err(s3_error!(InvalidRequest, "Give a range or a part, not both."));
        }
        (Some(range), None) => Some(
            range
                .check(info.size)
                .ok()
                .filter(|it| !it.is_empty())
                .ok_or_else(|| s3_error!(InvalidRange))?,
        ),
        (None, Some(number)) => {
            let (range, count) = multipart::locate_part(info, number)?;
            count.into_iter().for_each(|count| set("x-amz-mp-parts-count", &count.to_string()));
            Some(range).filter(|it| !it.is_empty() || info.size > 0)
        }
        (None, None) => None,
    };
    let mode = request.header("x-amz-checksum-mode");
    let wants_checksum = mode.is_some_and(|it| it.eq_ignore_ascii_case("ENABLED"));
    match (&chosen, attributes::checksum(&info.metadata)) {
        (Some(it), _) => set(
            "content-range",
            &format!("bytes {}-{}/{}", it.start, it.end.saturating_sub(1), info.size),
        ),
        (None, Some(checksum)) if wants_checksum => {
            set(&checksum.algorithm.header(), &checksum.value);
            set("x-amz-checksum-type", checksum.kind().as_str());
        }
        _ => {}
    }
    match attributes::decode_tags(tags).len() {
        0 => {}
        count => set("x-amz-tagging-count", &count.to_string()),
    }
    let status = if chosen.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let range = chosen.unwrap_or(0..info.size);
    set("content-length", &(range.end - range.start).to_string());
    headers.extend(attributes::user_headers(&info.metadata));
    Ok((status, headers, range))
}

pub async fn head(gateway: &Gateway, request: Request) -> Reply {
    let Request { bucket, key, .. } = &request;
    let objects = gateway.bucket(bucket)?;
    let (info, tags) = tags::read_with(gateway, (bucket, key), objects.head(key), |it| it).await?;
    let (status, headers, _) = select(&request, &info, &tags)?;
    Ok(reply::new(status, headers, Body::empty()))
}

pub async fn get(gateway: &Gateway, request: Request) -> Reply {
    let Request { bucket, key, .. } = &request;
    let objects = gateway.bucket(bucket)?;
    let (download, tags) =
        tags::read_with(gateway, (bucket, key), objects.open(key), Download::info).await?;
    let (status, headers, range) = select(&request, download.info(), &tags)?;
    let mut pieces = download.read(range);
    // Until the first byte has left, a failure can still get a status. Later it cuts the body short.
    let Some(first) = pieces.try_next().await.or_s3()? else {
        return Ok(reply::new(status, headers, Body::empty()));
    };
    let rest = pieces.inspect_err(|error| tracing::warn!("a download was cut short: {error}"));
    Ok(reply::new(status, headers, reply::streamed(stream::iter([Ok(first)]).chain(rest))))
}
